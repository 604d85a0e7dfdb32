"""The figures of an independent implementation of Le Guyader, Apprato and Gout's experiments."""

import gradient_field as demo
import numpy as np
import pytest


@pytest.mark.parametrize(
    ("field", "expected"), [(demo.bump, 4.03253e-4), (demo.franke, 3.21317e-3)]
)
def test_relative_residual(field, expected):
    fit = demo.fit(field, demo.POINTS)
    assert fit.info["unknowns"] == 324
    assert demo.relative_error(fit, field, demo.POINTS) == pytest.approx(expected, rel=2e-6)


@pytest.mark.parametrize(
    ("percent", "expected"), [(75, 5.1e-4), (50, 6.2e-4), (25, 2.6e-3), (15, 6.2e-3)]
)
def test_median_held_out_error(percent, expected):
    # The medians are over different random subsets.
    assert demo.held_out_error(demo.bump, percent) == pytest.approx(expected, rel=0.2)


def test_convergence_slope():
    slope = np.median([demo.convergence_slope(seed, printed_gaps=True) for seed in range(5)])
    assert slope == pytest.approx(3.5, abs=0.5)  # the order of their Theorem 3.5
