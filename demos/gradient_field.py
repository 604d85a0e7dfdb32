"""The synthetic experiments of Le Guyader, Apprato and Gout (2014): a sampled gradient field."""

from collections.abc import Callable

import numpy as np
from scipy.spatial import KDTree

import fem_fit as ff

type VectorField = Callable[[np.ndarray], np.ndarray]


def lattice(count: int) -> np.ndarray:
    return np.stack(np.meshgrid(*[np.linspace(0, 1, count)] * 2), axis=-1).reshape(-1, 2)


POINTS = lattice(41)
# The paper's d for each percentage of the data. The full grid's true gap is 0.0177.
PRINTED_GAPS = {100: 0.0442, 75: 0.063, 50: 0.0718, 25: 0.0954, 15: 0.1063, 5: 0.1978, 1: 0.3815}


def bump(points: np.ndarray) -> np.ndarray:
    """The gradient of exp(-(3x - 1)^2 - (3y - 1)^2)."""
    shifted = 3 * points - 1
    return -6 * shifted * np.exp(-np.sum(shifted**2, axis=1, keepdims=True))


def franke(points: np.ndarray) -> np.ndarray:
    """The gradient of Franke's function in its standard form, which the paper misprints."""

    def height(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return (
            0.75 * np.exp(-((x - 2) ** 2 + (y - 2) ** 2) / 4)
            + 0.75 * np.exp(-((x + 1) ** 2) / 49 - (y + 1) / 10)
            + 0.5 * np.exp(-((x - 7) ** 2 + (y - 3) ** 2) / 4)
            - 0.2 * np.exp(-((x - 4) ** 2) - (y - 7) ** 2)
        )

    steps = 1e-30j * np.eye(2)  # the complex step differentiates to full precision
    return np.column_stack([height(*(9 * (points + step)).T).imag / 1e-30 for step in steps])


def fit(field: VectorField, points: np.ndarray, smoothing: float = 1e-6) -> ff.Fit:
    return ff.fit(
        ff.Values(points, field(points)),
        domain=ff.Box((0, 0), (1, 1)),
        space=ff.BognerFoxSchmit(8),
        energy=ff.Smoothness(order=2),
        smoothing=smoothing,
    )


def relative_error(result: ff.Fit, field: VectorField, points: np.ndarray) -> float:
    return float(np.linalg.norm(result(points) - field(points)) / np.linalg.norm(field(points)))


def split(percent: int, seed: int) -> list[np.ndarray]:
    """The points kept, and those removed."""
    return np.split(np.random.default_rng(seed).permutation(POINTS), [len(POINTS) * percent // 100])


def held_out_error(field: VectorField, percent: int, seeds: int = 31) -> float:
    """The median, over random choices of the points kept."""
    splits = (split(percent, seed) for seed in range(seeds))
    return float(
        np.median([relative_error(fit(field, kept), field, rest) for kept, rest in splits])
    )


def convergence_slope(seed: int, printed_gaps: bool) -> float:
    """Of the error against the radius d of the largest gap in the data, with smoothing d^5."""
    dense, gaps, errors = lattice(161), [], []
    for percent, printed in PRINTED_GAPS.items():
        kept = split(percent, seed)[0]
        gaps.append(printed if printed_gaps else KDTree(kept).query(dense)[0].max())
        errors.append(relative_error(fit(bump, kept, gaps[-1] ** 5), bump, dense))
    return float(np.polyfit(np.log(gaps), np.log(errors), 1)[0])


if __name__ == "__main__":
    for field, printed in ((bump, 3.947e-4), (franke, 3.518e-3)):
        residual = relative_error(fit(field, POINTS), field, POINTS)
        print(f"{field.__name__}: relative residual {residual:.5e} (paper: {printed:.3e})")
        for percent in (75, 50, 25, 15):
            print(f"  held out, with {percent}% kept: {held_out_error(field, percent):.1e}")
    for label, printed_gaps in (("the paper's", True), ("measured", False)):
        slope = np.median([convergence_slope(seed, printed_gaps) for seed in range(11)])
        print(f"convergence slope with {label} gaps: {slope:.2f} (paper: 3.42)")
    fit(bump, split(15, 0)[0]).write("gradient_field.png")
