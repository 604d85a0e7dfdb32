"""The unknown coefficients of a transport equation, and their errors. All is collective."""

from collections.abc import Callable
from itertools import combinations_with_replacement, product

import numpy as np
from scipy.optimize import minimize

from fem_fit.backends.laws.backend import LawProblem
from fem_fit.errors import InputError, warn
from fem_fit.priors.coefficients import values_at
from fem_fit.priors.laws import Law, Transport
from fem_fit.support.arrays import Floats

type Estimates = dict[str, list[float]]  # each with its standard error

FARTHEST = 9.0  # in the logarithm of a Péclet number, beyond which no mesh resolves a solution
WIDE = 0.6  # an error of a logarithm, from which a coefficient is little more than a guess


def estimated(problem: LawProblem, law: Law, score: Callable[[], float]) -> tuple[Law, Estimates]:
    """`score` gives -2 log likelihood for the problem's present modes."""
    assert isinstance(law, Transport)
    unknowns = _Unknowns(law, problem)

    def scored(numbers: Floats) -> float:
        problem.linearise(unknowns.law(numbers).changed(slack=0))
        return score()

    start = min(unknowns.starts(), key=scored)
    simplex = np.vstack([start, start + 0.5 * np.eye(len(start))])
    options = {"initial_simplex": simplex, "xatol": 0.02, "fatol": 0.1}
    limits = [(-FARTHEST, FARTHEST)] * len(start)
    found = minimize(scored, start, method="Nelder-Mead", bounds=limits, options=options)
    covariance = 2 * np.linalg.pinv(_curvature(scored, found.x, found.fun))
    if np.sqrt(covariance.diagonal().max()) > WIDE or not found.success:
        warn(
            "The data hardly determine the equation's coefficients: see their errors in "
            "fit.coefficients. Add data, or give those that are known."
        )
    at = unknowns.named(found.x)
    moved = [list(unknowns.named(found.x + step).values()) for step in 1e-5 * np.eye(len(start))]
    slopes = (np.array(moved) - list(at.values())) / 1e-5
    errors = np.sqrt(np.sum(slopes * (covariance @ slopes), axis=0))
    estimates = {name: [at[name], float(e)] for name, e in zip(at, errors, strict=True)}
    return unknowns.law(found.x), estimates


class _Unknowns:
    """Dimensionless numbers for what is open: a logarithm for the diffusivity, and the inverse
    hyperbolic sines of the Péclet vector and of the reaction's like number.
    """

    def __init__(self, law: Transport, problem: LawProblem) -> None:
        self._law, domain = law, problem.basis.domain
        self._extent, self._dim = domain.extent, domain.dim
        self._open = [name for name in law.constants if name in law.open]
        data = np.concatenate([block.data.ravel() for block in problem.model.dataset.points])
        spread = np.std(np.concatenate(problem.basis.comm.allgather(data))) or 1.0
        # The diffusivity at which each term that is given would balance the diffusion.
        units = [1, self._extent, self._extent**2, self._extent**2 / spread]
        points = domain.chart.to_user(problem.solutions.system.points)
        shapes = [(), (self._dim,), (self._dim, self._dim)]
        self._unit = next(
            (
                size * unit
                for name, unit in zip(law.constants, units, strict=True)
                if name not in self._open and getattr(law, name) is not None
                if (size := np.nanmax(np.abs(values_at(getattr(law, name), points, name, shapes))))
            ),
            0.0,
        )
        # With nothing given, only ratios can be known.
        self._sizes = {"diffusivity": int(self._unit > 0), "velocity": self._dim, "reaction": 1}
        if not sum(self._sizes[name] for name in self._open):
            raise InputError(
                "With no other term, every diffusivity gives the same field. Give a velocity, a "
                "reaction or a source too, or use Harmonic()."
            )

    def starts(self) -> list[Floats]:
        directions = np.array([each for each in product((-1, 0, 1), repeat=self._dim) if any(each)])
        directions = directions / np.linalg.norm(directions, axis=1, keepdims=True)
        # A narrow plume is likely only within a few degrees of its true direction.
        angles = np.arange(24 * (self._dim == 2)) * np.pi / 12
        narrow = np.column_stack([np.cos(angles), np.sin(angles), 0 * angles])[:, : self._dim]
        each = {
            "diffusivity": [[-5.0], [-2.5], [0.0], [2.5]] if self._unit else [[]],
            "velocity": [*(3 * directions), *(5.5 * narrow)],
            "reaction": [[0.0]] if len(self._open) > 1 else [[0.0], [3.0], [6.0]],
        }
        return [np.concatenate(parts) for parts in product(*(each[name] for name in self._open))]

    def law(self, numbers: Floats) -> Law:
        ends = np.cumsum([self._sizes[name] for name in self._open])
        parts = dict(zip(self._open, np.split(numbers, ends), strict=False))
        found = {"diffusivity": (self._unit or 1.0) * np.exp(np.sum(parts.get("diffusivity", 0)))}
        for name, power in (("velocity", 1), ("reaction", 2)):
            size = np.linalg.norm(part := parts.get(name, np.zeros(1))) or 1.0
            found[name] = part * np.sinh(size) / size * found["diffusivity"] / self._extent**power
        speed = (not self._unit and np.linalg.norm(found["velocity"])) or 1.0
        return self._law.changed(**{n: np.squeeze(found[n] / speed).tolist() for n in self._open})

    def named(self, numbers: Floats) -> dict[str, float]:
        law, result = self.law(numbers), dict[str, float]()
        for name in self._open:
            labels = [f"velocity_{x}" for x in "xyz"] if name == "velocity" else [name]
            result |= dict(zip(labels, np.ravel(getattr(law, name)).tolist(), strict=False))
        return result


def _curvature(score: Callable[[Floats], float], best: Floats, least: float) -> Floats:
    """By differences over steps that are far above the tolerance of the inner search."""

    def over(steps: Floats) -> Floats:
        result = np.zeros((len(best), len(best)))
        for i, j in sorted(combinations_with_replacement(range(len(best)), 2), key=np.ptp):
            step = steps[:, i] + (i != j) * steps[:, j]
            rise = score(best + step) + score(best - step) - 2 * least
            result[i, j] = result[j, i] = (
                rise if i == j else (rise - result[i, i] - result[j, j]) / 2
            )
        return result

    # The second time, each step is about one and a half standard errors along a principal axis.
    values, vectors = np.linalg.eigh(over(0.1 * np.eye(len(best))) / 0.01)
    steps = vectors * np.sqrt(4.5 / np.maximum(values, 4.5))
    values, vectors = np.linalg.eigh(over(steps))
    axes = np.linalg.inv(steps).T @ vectors
    return axes * np.maximum(values, 0.1) @ axes.T
