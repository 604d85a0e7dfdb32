"""Fixed effects, against dense generalised least squares."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from dense import Dense
from helpers import fixed, noisy_wave, probes, rms, wave
from numpy.testing import assert_allclose
from scipy import linalg

import fem_fit as ff
from fem_fit.backends import Solver
from fem_fit.backends.marginal import SparseMarginal
from fem_fit.inference.selection.hyperparameters import Scales, hyperparameters

SOILS = np.array(["clay", "loam", "sand"])


def height(points):
    return 1500 + 400 * np.sin(23 * points[:, 0]) * np.cos(19 * points[:, 1])


def table_at(points, seed=0):
    soils = np.random.default_rng(seed).choice(SOILS, len(points))
    return pd.DataFrame({"elev": height(points), "soil": soils})


def columns(table):
    return np.c_[table["elev"], table["soil"] == "loam", table["soil"] == "sand"].astype(float)


EFFECTS = np.array([-0.006, 0.5, -0.3])
POINTS, VALUES = noisy_wave(120)
TABLE = table_at(POINTS)
VALUES = VALUES + columns(TABLE) @ EFFECTS


@pytest.mark.parametrize("length", [None, 0.4])
def test_effects_and_errors_are_those_of_generalised_least_squares(length):
    sigma = np.linspace(1, 2, len(POINTS))
    data = ff.Values(POINTS, VALUES, sigma=sigma, covariates=TABLE)
    fit, dense = ff.fit(data, **fixed(length=length)), Dense(6, 2, length)
    # Universal kriging: the energy's inverse is the covariance, and its null space the drift.
    values, vectors = np.linalg.eigh(1e-3 * dense.energy)
    free, at, new = 1 if length else 3, probes(), table_at(probes(), 1)
    prior = vectors[:, free:] / values[free:] @ vectors[:, free:].T
    rows, new_rows = dense.rows(POINTS), dense.rows(at)
    drift, new_drift = (
        np.c_[columns(t), a @ vectors[:, :free]] for t, a in ((TABLE, rows), (new, new_rows))
    )
    inverse = np.linalg.inv(rows @ prior @ rows.T + np.diag(sigma**2))
    spread = np.linalg.inv(drift.T @ inverse @ drift)
    beta = spread @ drift.T @ inverse @ VALUES
    left = inverse - inverse @ drift @ spread @ drift.T @ inverse
    rest = np.sum(sigma**2 * np.diag(left))
    variance = np.sum((sigma * (left @ VALUES)) ** 2) / rest
    cross = new_rows @ prior @ rows.T
    beyond = new_drift - cross @ inverse @ drift
    errors = new_rows @ prior @ new_rows.T - cross @ inverse @ cross.T + beyond @ spread @ beyond.T

    assert list(fit.effects.index) == ["elev", "soil[loam]", "soil[sand]"]
    assert_allclose(fit.effects["estimate"], beta[:3], rtol=1e-7)
    assert_allclose(fit.effects["std"], np.sqrt(variance * np.diag(spread)[:3]), rtol=1e-3)
    assert_allclose(fit(at, covariates=new), new_drift @ beta + cross @ left @ VALUES, atol=1e-7)
    assert_allclose(fit.std(at, covariates=new), np.sqrt(variance * np.diag(errors)), rtol=1e-3)
    assert_allclose(fit.residuals, sigma**2 * (left @ VALUES), atol=1e-7)
    assert fit.edf == pytest.approx(len(POINTS) - rest, rel=1e-2)
    assert "soil[sand]" in fit.summary()


def test_exact_data_take_effects_too():
    some, dense = slice(40), Dense(8, 2)
    data = ff.Values(POINTS[some], VALUES[some], exact=True, covariates=TABLE[some])
    fit = ff.fit(data, **fixed(cells=8))
    held = np.c_[dense.rows(POINTS[some]), columns(TABLE[some])]
    energy = linalg.block_diag(dense.energy, np.zeros((3, 3)))
    system = np.block([[energy, held.T], [held, np.zeros((40, 40))]])
    expected = np.linalg.solve(system, np.r_[np.zeros(len(energy)), VALUES[some]])
    assert_allclose(fit.effects["estimate"], expected[len(energy) - 3 : len(energy)], rtol=1e-6)
    assert np.abs(fit.residuals).max() < 1e-8


def test_the_gradient_of_the_likelihood_allows_for_the_effects():
    fit = ff.fit(ff.Values(POINTS, VALUES, covariates=TABLE), **fixed(length=0.4))
    model = fit._posterior.model
    moved = hyperparameters(model.energy, ("length",), Scales(np.eye(2)))[1].moved
    with Solver.named().problem(model) as problem:
        marginal = SparseMarginal(problem, rescale=False)
        ahead, here = (marginal.solve(moved(model.prior, step))[1] for step in (1e-4, 0))
        found = marginal.derivatives([moved(model.prior, 1e-4)])
        marginal.close()
    assert found.determinant[0] == pytest.approx(ahead.log_determinant - here.log_determinant, 1e-2)
    assert found.objective[0] == pytest.approx(ahead.objective - here.objective, 1e-2)


def test_intervals_of_the_effects_cover():
    """Each column is a data set of its own, drawn from the prior."""
    rng, dense = np.random.default_rng(0), Dense(6, 2)
    values, vectors = np.linalg.eigh(1e-3 * dense.energy)
    fields = vectors[:, 3:] / np.sqrt(values[3:]) @ rng.normal(size=(len(values) - 3, 300))
    data = dense.rows(POINTS) @ fields + rng.normal(size=(len(POINTS), 300))
    data += (columns(TABLE) @ EFFECTS)[:, None]
    effects = ff.fit(ff.Values(POINTS, data, covariates=TABLE), **fixed()).effects
    scores = (effects["estimate"] - np.tile(EFFECTS, 300)) / effects["std"]
    assert 0.92 < np.mean(np.abs(scores) < 1.96) < 0.98


def test_the_automatic_fit_gains_from_a_function_and_resists_an_outlier():
    values = wave(POINTS) - 0.006 * height(POINTS) + np.random.default_rng(1).normal(0, 0.05, 120)
    values[7] += 3
    fit = ff.fit(ff.Values(POINTS, values), covariates={"elev": height}, robust=True)
    at = 0.1 + 0.8 * probes()
    assert fit.outliers[7]
    assert rms(fit(at) - wave(at) + 0.006 * height(at)) < 0.05
    assert_allclose(fit.smooth(at), fit(at, covariates={"elev": height(POINTS).mean()}), atol=1e-9)


def test_data_that_the_effects_explain_exactly_are_reproduced():
    fit = ff.fit(ff.Values(POINTS, 3 + columns(TABLE) @ EFFECTS, covariates=TABLE))
    assert_allclose(fit.effects["estimate"], EFFECTS, rtol=1e-7)


def test_a_saved_fit_holds_its_raster(tmp_path):
    axis = np.linspace(0, 1, 41)
    nodes = np.stack(np.meshgrid(axis, axis, indexing="ij"), -1).reshape(-1, 2)
    dem = xr.DataArray(height(nodes).reshape(41, 41), {"x": axis, "y": axis})
    data = ff.Values(POINTS, np.exp(VALUES), sigma=1e-5, covariates=TABLE[["soil"]])
    fit = ff.fit(data, covariates={"elev": dem}, transform="log", **fixed(smoothing=1.0))
    fit.save(tmp_path / "a.fit")
    loaded, soil = ff.load(tmp_path / "a.fit"), {"covariates": {"soil": "sand"}}
    assert_allclose(loaded(probes(), **soil), fit(probes(), **soil), rtol=1e-9)
    assert_allclose(loaded.std(probes(), **soil), fit.std(probes(), **soil), rtol=1e-7)
    assert loaded.effects.equals(fit.effects) and loaded.summary() == fit.summary()
    assert b'"version": 2' in np.load(tmp_path / "a.fit")["fit.json"]


def test_rows_with_a_missing_covariate_are_dropped_with_their_level():
    table = TABLE.assign(soil=TABLE["soil"].astype(object))
    table.loc[0, "soil"], table.loc[1] = None, (np.nan, "peat")
    with pytest.warns(ff.FitWarning, match="Dropped 2 of 120"):
        fit = ff.fit(ff.Values(POINTS, VALUES, covariates=table), **fixed())
    rest = ff.fit(ff.Values(POINTS[2:], VALUES[2:], covariates=TABLE[2:]), **fixed())
    assert_allclose(fit.effects, rest.effects, rtol=1e-7)
    assert np.isnan(fit.residuals[:2]).all()


@pytest.mark.parametrize(
    ("more", "options", "words"),
    [
        ({"flat": 7.0}, {}, "flat is constant"),
        ({"feet": TABLE["elev"] / 0.3048 + 5}, {}, "elev and feet are collinear"),
        ({"east": POINTS[:, 0]}, {}, "east is collinear with a trend"),
        ({"name": np.arange(120).astype(str)}, {}, "factor name has 120 levels"),
        ({}, {"bounds": (0, None)}, "Bounds cannot hold"),
        ({}, {"space": ff.Meshless()}, "does not support covariates"),
        ({}, {"covariates": {"elev": TABLE["elev"].to_numpy()}}, "known everywhere"),
        (
            {},
            {"covariates": {"dem": xr.DataArray(np.eye(5), {k: np.arange(5) / 9 for k in "xy"})}},
            "does not cover",
        ),
    ],
)
def test_covariates_that_cannot_serve_are_named(more, options, words):
    with pytest.raises(ff.InputError, match=words):
        ff.fit(ff.Values(POINTS, VALUES, covariates=TABLE.assign(**more)), **fixed() | options)


@pytest.mark.parametrize(
    ("table", "words"),
    [
        (None, "elev is missing"),
        ({"elev": [np.nan], "soil": ["clay"]}, "elev is missing in row 0"),
        ({"elev": [1.0], "soil": ["peat"]}, "level 'peat' of the factor soil"),
        ({"elev": ["high"], "soil": ["clay"]}, "fitted as a number"),
        ({"elev": [1.0, 2.0], "soil": "clay"}, "2 values for 1 points"),
    ],
)
def test_a_query_needs_its_covariates(table, words):
    fit = ff.fit(ff.Values(POINTS, VALUES, covariates=TABLE), **fixed())
    for method in (fit, fit.std):
        with pytest.raises(ff.InputError, match=words):
            method([[0.5, 0.5]], covariates=table)
