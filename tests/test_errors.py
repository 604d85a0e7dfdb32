"""Bad input names its cause and a remedy."""

import numpy as np
import pytest
from helpers import fixed, noisy_wave, probes, rms, unit_box

import fem_fit as ff

POINTS, VALUES = noisy_wave(40)
LINE = np.linspace(0, 1, 40)[:, None] * [1, 2]
PLANE = np.column_stack([POINTS, POINTS @ [0.3, 0.5]])
DATA = ff.Values(POINTS, VALUES)
TWICE = np.vstack([POINTS, POINTS[:1]])

CASES = {
    "one row of values for each point": lambda: ff.Values(POINTS, VALUES[1:]),
    "column_stack": lambda: ff.Values(POINTS.T, VALUES),
    "infinite in row 2": lambda: ff.Values(POINTS[:3], [0, 1, np.inf]),
    "real numbers": lambda: ff.Values(POINTS[:2], ["a", "b"]),
    "sigma has shape": lambda: ff.Values(POINTS, VALUES, sigma=[1, 2]),
    "sigma is not a positive": lambda: ff.Values(POINTS, VALUES, sigma=0),
    "not both": lambda: ff.Values(POINTS, VALUES, sigma=1, exact=True),
    "direction is zero": lambda: ff.Values(POINTS, VALUES, directions=[0, 0]),
    "together with directions": lambda: ff.Gradients(POINTS, VALUES),
    "must be observations": lambda: ff.fit(POINTS, VALUES),
    "no data .no rows": lambda: ff.fit(ff.Values(POINTS[:0], VALUES[:0])),
    "all 40 rows have missing": lambda: ff.fit(ff.Values(POINTS, VALUES * np.nan)),
    "one position": lambda: ff.fit(ff.Values(0 * POINTS, VALUES)),
    "too few": lambda: ff.fit(ff.Values(POINTS[:2], VALUES[:2])),
    "collinear": lambda: ff.fit(ff.Values(LINE, VALUES)),
    "coplanar": lambda: ff.fit(ff.Values(PLANE, VALUES)),
    "use order=2": lambda: ff.fit(ff.Values(POINTS[:5], VALUES[:5]), energy=ff.Smoothness(3)),
    "directions are all alike": lambda: ff.fit(ff.Values(POINTS, VALUES, directions=[1, 0])),
    "mix 2D and 3D": lambda: ff.fit(DATA, domain=unit_box(3)),
    "No data are inside": lambda: ff.fit(DATA, domain=ff.Box((5, 5), (6, 6))),
    "use Gradients": lambda: ff.fit(DATA, ff.Values(POINTS, POINTS)),
    "rows 0 and 40": lambda: ff.fit(ff.Values(TWICE, np.r_[VALUES, 9], exact=True)),
    "outnumber the 25 unknowns": lambda: ff.fit(
        ff.Values(POINTS, VALUES, exact=True), **fixed(cells=2)
    ),
    "exact data conflict": lambda: ff.fit(
        ff.Values(POINTS, VALUES, exact=True),
        ff.Values(POINTS[:1], [9], exact=True),
        **fixed(cells=12),
    ),
    "more continuity": lambda: ff.fit(DATA, space=ff.BognerFoxSchmit(4), energy=ff.Smoothness(3)),
    "smoothing must be": lambda: ff.fit(DATA, smoothing=-1),
    "energy cannot be": lambda: ff.fit(DATA, energy=ff.Smoothness),
    "order must be": lambda: ff.Smoothness(2.5),
    "cells must be": lambda: ff.Splines(0),
    "is empty": lambda: ff.Box((1, 0), (0, 1)),
    "at least 2 groups": lambda: ff.fit(DATA, groups=np.zeros(40)),
    "one label for each point": lambda: ff.fit(DATA, groups=[1, 2]),
    "The fit is in 2D": lambda: ff.fit(DATA, **fixed())(PLANE),
    "Correct petsc_options": lambda: ff.fit(DATA, **fixed(), petsc_options={"pc_type": "magic"}),
    "Use fewer cells": lambda: ff.fit(DATA, space=ff.Splines(100_000)),
}


@pytest.mark.parametrize("message", CASES)
def test_bad_input(message):
    with pytest.raises(ValueError, match=message) as caught:
        CASES[message]()
    assert isinstance(caught.value, ff.FitError)


def test_a_solver_that_does_not_converge():
    with pytest.raises(ff.SolverError, match=r"did not converge.*ksp_max_it"):
        ff.fit(DATA, **fixed(), petsc_options={"pc_type": "none", "ksp_max_it": 2})


def test_a_misspelt_option_is_named():
    with pytest.warns(ff.FitWarning, match="ksp_rtoll"):
        ff.fit(DATA, **fixed(), petsc_options={"ksp_rtoll": 1e-3})


def test_exact_data_may_repeat():
    once = ff.fit(ff.Values(POINTS, VALUES, exact=True), **fixed(cells=20))
    repeats = ff.Values(TWICE, np.r_[VALUES, VALUES[0]], exact=True)
    again = ff.fit(repeats, ff.Values(POINTS[:3], VALUES[:3], exact=True), **fixed(cells=20))
    assert rms(again(probes()) - once(probes())) < 1e-8


def test_points_outside_are_dropped_and_counted():
    left = POINTS[:, 0] <= 0.5
    settings = fixed() | {"domain": ff.Box((0, 0), (0.5, 1))}
    with pytest.warns(ff.FitWarning, match=f"Dropped {np.sum(~left)} of 40 points.*outside"):
        fit = ff.fit(DATA, **settings)
    assert np.isfinite(fit.residuals).tolist() == left.tolist()
    alone = ff.fit(ff.Values(POINTS[left], VALUES[left]), **settings)
    assert rms(fit.residuals[left] - alone.residuals) < 1e-12


@pytest.mark.parametrize("smoothing", [1e-30, 1e30])
def test_an_extreme_smoothing_gives_its_limit(smoothing):
    with pytest.warns(ff.FitWarning, match="so it was made with"):
        fit = ff.fit(DATA, **fixed(cells=20, smoothing=smoothing))
    design = np.column_stack([np.ones(40), POINTS])
    plane = VALUES - design @ np.linalg.lstsq(design, VALUES)[0]
    assert rms(fit.residuals - (plane if smoothing > 1 else 0)) < 1e-6
    assert np.abs(fit(probes())).max() < 2


def with_one_sigma(sigma):
    return ff.Values(POINTS, VALUES, sigma=np.r_[sigma, np.ones(39)])


@pytest.mark.parametrize("sigma", [1e-7, 1e-30])
@pytest.mark.parametrize(("smoothing", "tolerance"), [(1e-3, 1e-6), ("reml", 0.05)])
def test_a_sigma_that_stands_for_zero_is_noticed(sigma, smoothing, tolerance):
    with pytest.warns(ff.FitWarning, match="sigma of 1 of 40 points.*exact=True"):
        fit = ff.fit(with_one_sigma(sigma), **fixed(smoothing=smoothing))
    apart = ff.Values(POINTS[:1], VALUES[:1], exact=True), ff.Values(POINTS[1:], VALUES[1:])
    limit = ff.fit(*apart, **fixed(smoothing=smoothing))
    assert rms(fit(probes()) - limit(probes())) < tolerance


def test_one_precise_value_does_not_flatten_the_field():
    fits = [ff.fit(with_one_sigma(sigma), **fixed(smoothing="reml")) for sigma in (1e-2, 1e-3)]
    assert rms(fits[0](probes()) - fits[1](probes())) < 0.05


def test_sigmas_that_mask_most_rows_leave_the_rest_as_they_are():
    points, values = noisy_wave(400)
    masked = ff.Values(points, values, sigma=np.r_[np.ones(20), np.full(380, 1e30)])
    with pytest.warns(ff.FitWarning, match="Some sigmas"):
        fit = ff.fit(masked, **fixed())
    alone = ff.fit(ff.Values(points[:20], values[:20]), **fixed())
    assert rms(fit(probes()) - alone(probes())) < 1e-8
