"""A pollutant measured at a few wells in a known groundwater flow, beside a plain spline."""

import numpy as np
from scipy.special import k0e

import fem_fit as ff

FIELD = ff.Box([0, 0], [200, 100])  # metres
FLOW, DISPERSION, DECAY = np.array([0.5, 0.1]), 1.0, 0.002  # a day
LEAK = np.array([-20.0, 30.0])  # upstream of the field, and unknown to the fit


def plume(points: np.ndarray) -> np.ndarray:
    """The steady plume of a point source, in mg/l."""
    rate = np.sqrt(FLOW @ FLOW / (4 * DISPERSION**2) + DECAY / DISPERSION)
    distance = rate * np.linalg.norm(points - LEAK, axis=1)
    return 20 * k0e(distance) * np.exp((points - LEAK) @ FLOW / (2 * DISPERSION) - distance)


def survey(seed: int, wells: int = 20) -> ff.Values:
    rng = np.random.default_rng(seed)
    points = rng.uniform(FIELD.lower, FIELD.upper, (wells, 2))
    return ff.Values(points, plume(points) + rng.normal(0, 0.1, wells))


def fits(seed: int) -> dict[str, ff.Fit]:
    transport = ff.PDE.residual(diffusivity=DISPERSION, velocity=FLOW, reaction=DECAY)
    return {
        "transport": ff.fit(survey(seed), domain=FIELD, energy=transport),
        "plain": ff.fit(survey(seed), domain=FIELD),
    }


def error(fit: ff.Fit) -> float:
    points = np.random.default_rng(99).uniform(FIELD.lower, FIELD.upper, (5000, 2))
    return float(np.sqrt(np.mean((fit(points) - plume(points)) ** 2)))


if __name__ == "__main__":
    trials = [fits(seed) for seed in range(10)]
    for name, fit in trials[0].items():
        print(f"{name}: {np.mean([error(trial[name]) for trial in trials]):.3f} mg/l rms")
        fit.write(f"wells_{name}.png")
