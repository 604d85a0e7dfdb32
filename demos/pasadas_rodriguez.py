"""Pasadas and Rodríguez's two examples: biharmonic splines on Bogner-Fox-Schmit cells."""

from collections.abc import Callable

import numpy as np

import fem_fit as ff

type Field = Callable[[np.ndarray], np.ndarray]

SQUARE = ff.Box([0, 0], [1, 1])
GRID = np.stack(np.meshgrid(*[np.linspace(0, 1, 40)] * 2), axis=-1).reshape(-1, 2)


def nielson(p: np.ndarray) -> np.ndarray:
    return p[:, 1] / 2 * np.cos(4 * (p[:, 0] ** 2 + p[:, 1] - 1)) ** 4


def laplacian(f: Field, h: float = 2e-3) -> Field:
    """By central differences of fourth order."""
    stencil = {-2: -1, -1: 16, 0: -30, 1: 16, 2: -1}
    return lambda p: (
        sum(w * f(p + k * h * e) for k, w in stencil.items() for e in np.eye(2)) / (12 * h**2)
    )


def outward(p: np.ndarray) -> np.ndarray:
    return np.isclose(p, 1) * 1.0 - np.isclose(p, 0)


def normal_derivative(f: Field) -> Field:
    return lambda p: (f(p + 1e-6 * outward(p)) - f(p - 1e-6 * outward(p))) / 2e-6


def at_edge_nodes(f: Field, cells: int) -> list[ff.Values | ff.Gradients]:
    """The paper's conditions: value and normal derivative at the edge's nodes, corners aside."""
    t = np.arange(1, cells) / cells
    nodes = np.vstack([np.c_[0 * t + side, t][:, ::axis] for side in (0, 1) for axis in (1, -1)])
    slopes = normal_derivative(f)(nodes)
    return [
        ff.Values(nodes, f(nodes), exact=True),
        ff.Gradients(nodes, slopes, directions=outward(nodes), exact=True),
    ]


def error(fit: ff.Fit) -> float:
    return float(np.linalg.norm(fit(GRID) - nielson(GRID)) / np.linalg.norm(nielson(GRID)))


def galerkin(cells: int) -> ff.Fit:
    """The source that Nielson's function has, and its whole edge clamped."""
    return ff.fit(
        domain=SQUARE,
        space=ff.BognerFoxSchmit(cells),
        energy=ff.PDE.biharmonic(laplacian(laplacian(nielson))),
        boundary=ff.Boundary(nielson, normal_derivative(nielson)),
    )


def as_printed(cells: int) -> ff.Fit:
    """No source, and only the nodes of the edge."""
    space, energy = ff.BognerFoxSchmit(cells), ff.PDE.biharmonic()
    return ff.fit(*at_edge_nodes(nielson, cells), domain=SQUARE, space=space, energy=energy)


def dome(count: int, smoothing: float) -> ff.Fit:
    """The first example: a cap of a sphere, blended into a given rim."""
    rng = np.random.default_rng(0)
    radius, angle = 0.2 * np.sqrt(rng.random(count)), rng.uniform(0, 2 * np.pi, count)
    points = 0.5 + radius[:, None] * np.column_stack([np.cos(angle), np.sin(angle)])
    return ff.fit(
        ff.Values(points, 3 * np.sqrt(0.2 - radius**2) - 2.3),
        *at_edge_nodes(lambda p: -np.prod((p - 0.5) ** 2 + 1, axis=1), 5),
        domain=SQUARE,
        space=ff.BognerFoxSchmit(5),
        energy=ff.PDE.biharmonic(),
        smoothing=smoothing,
    )


if __name__ == "__main__":
    for count, smoothing in ((225, 1e-5), (900, 1e-9)):
        fit = dome(count, smoothing)
        print(f"dome, smoothing {smoothing:g}: residual {fit.info['residual_rms'][0]:.2g}")
    fit.write("dome.png")
    print("cells  paper   with the source, clamped   as printed")
    for cells, printed in ((5, 4.11e-2), (7, 2.17e-2), (10, 8.61e-3)):
        clamped, bare = error(galerkin(cells)), error(as_printed(cells))
        print(f"{cells:5}  {printed:.4f}  {clamped:<25.4f}  {bare:.2f}")
    galerkin(10).write("nielson.png")
