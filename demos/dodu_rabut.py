"""The two experiments of Dodu and Rabut (2002): interpolating vectors in 3D."""

import numpy as np

import fem_fit as ff

CUBE = ff.Box([-np.pi] * 3, [np.pi] * 3)
TANK = ff.Box((0.1, -3, -3), (10, 3, 3))


def lattice(box: ff.Box, count: int) -> np.ndarray:
    axes = np.linspace(box.lower, box.upper, count).T
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, 3)


def ripple(points: np.ndarray) -> np.ndarray:
    """The gradient of sin |x|, which has no curl."""
    radii = np.linalg.norm(points, axis=1, keepdims=True)
    return np.cos(radii) * points / radii


def jet(points: np.ndarray, width: float = 2.0) -> np.ndarray:
    """The Landau-Squire jet along x from a source at (-1, 0, 0), which has no divergence."""
    offsets = points + np.array([1.0, 0, 0])
    radii = np.linalg.norm(offsets, axis=1, keepdims=True)
    outward = offsets / radii
    cosine = outward[:, :1]
    radial = (width**2 - 1) / (width - cosine) ** 2 - 1
    return 2 / radii * (radial * outward + (np.eye(3)[0] - cosine * outward) / (width - cosine))


def interpolate(field: object, box: ff.Box, count: int, energy: object) -> tuple[ff.Fit, float]:
    """The fit to count^3 points, and its relative error on 20^3."""
    points, test = lattice(box, count), lattice(box, 20)
    data = ff.Values(points, field(points), exact=True)
    fit = ff.fit(data, domain=box, energy=energy, space=ff.Meshless())
    return fit, float(np.linalg.norm(fit(test) - field(test)) / np.linalg.norm(field(test)))


if __name__ == "__main__":
    for rho in (1e-8, 1, 1e8):
        print(f"ripple, rho {rho:g}: error {interpolate(ripple, CUBE, 6, ff.DivCurl(rho))[1]:.4f}")
    for energy in (ff.DivCurl(1), ff.DivCurl(ratio=0.05), ff.DivCurl(), ff.DivergenceFree(2)):
        fit, error = interpolate(jet, TANK, 5, energy)
        print(f"jet, {fit.energy}: error {error:.4f}")
    fit.write("jet.png")
