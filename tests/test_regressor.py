"""The scikit-learn regressor."""

import pickle

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
from helpers import fixed, noisy_wave, probes, unit_box, wave_gradient
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV, KFold, cross_val_predict
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import fem_fit as ff
from fem_fit.regressor import SplineRegressor

X, Y = noisy_wave()


def quick(**changes):
    return SplineRegressor(**{"order": 2, "cells": 6, "smoothing": 1e-3} | changes)


@pytest.mark.parametrize("y", [Y, Y[:, None], wave_gradient(X)], ids=["(N,)", "(N, 1)", "(N, 2)"])
def test_it_gives_what_fit_gives(y, rng):
    sigma = rng.uniform(0.5, 2, len(X))
    fit = ff.fit(ff.Values(X, y, sigma=sigma), **fixed())
    model = clone(quick(domain=unit_box())).fit(X, y, sample_weight=sigma**-2)
    mean, std = model.predict(probes(), return_std=True)
    assert mean.shape == std.shape == (200, *y.shape[1:])
    assert_allclose(mean, fit(probes()), atol=1e-9)
    assert_allclose(std, fit.std(probes()), rtol=1e-6)


def test_a_weight_counts_as_repeats_of_its_row():
    counts = np.arange(len(X)) % 3
    weighted = quick(domain=unit_box()).fit(X, Y, sample_weight=counts)
    repeated = quick(domain=unit_box()).fit(X.repeat(counts, axis=0), Y.repeat(counts))
    assert_allclose(weighted.predict(probes()), repeated.predict(probes()), atol=1e-9)


def test_a_grid_search_over_a_pipeline():
    pipeline = make_pipeline(StandardScaler(), quick())
    grid = {"splineregressor__smoothing": [1e3, 1e-2]}
    search = GridSearchCV(pipeline, grid, cv=3, error_score="raise").fit(X * [1e4, 1], Y)
    assert search.best_estimator_[-1].smoothing_ == 1e-2
    assert search.best_score_ > 0.95


def test_folds_beyond_the_training_box_are_predicted_with_a_warning():
    order = np.argsort(X[:, 0])
    with pytest.warns(ff.FitWarning, match="outside the fitted domain"):
        predicted = cross_val_predict(quick(), X[order], X[order, 0], cv=KFold(3))
    assert np.abs(predicted - X[order, 0]).max() < 0.3


@pytest.mark.parametrize("domain", [unit_box(), shapely.box(0, 0, 1, 1)], ids=["box", "outline"])
def test_what_a_point_outside_gets(domain):
    model, points = quick(domain=domain).fit(X, X[:, 0]), np.array([[3, 0.5], [0.5, 0.5]])
    with pytest.warns(ff.FitWarning, match="1 of 2 points"):
        mean, std = model.predict(points, return_std=True)
    assert_allclose(mean, [1, 0.5], atol=1e-6)
    assert np.isfinite(std).all()
    assert points[0, 0] == 3
    assert_allclose(model.set_params(outside="nan").predict(points), [np.nan, 0.5])
    with pytest.raises(ff.InputError, match="outside"):
        model.set_params(outside="error").predict(points)


def test_a_pickled_model_predicts_the_same():
    model = quick(smoothing="auto").fit(X, Y, groups=np.arange(len(X)) % 7)
    loaded = pickle.loads(pickle.dumps(model))
    assert loaded.fit_.cv_error == pytest.approx(model.fit_.cv_error)
    assert_allclose(loaded.predict(probes()), model.predict(probes()), atol=1e-9)


def test_tables_shapes_and_masks():
    table, shapes = pd.DataFrame(X, columns=["x", "y"]), gpd.GeoSeries(shapely.points(X))
    model = quick().fit(table, Y)
    assert_allclose(quick().fit(shapes, Y).predict(shapes), model.predict(table))
    with pytest.raises(ValueError, match="same order"):
        model.predict(table[["y", "x"]])
    with pytest.warns(ff.FitWarning, match=f"Dropped {sum(Y > 0.5)} of"):
        quick().fit(X, np.ma.masked_greater(Y, 0.5))


def test_misuse_is_named():
    with pytest.raises(NotFittedError):
        quick().predict(X)
    with pytest.raises(ff.InputError, match="sample_weight"):
        quick().fit(X, Y, sample_weight=-np.ones(len(X)))
    with pytest.raises(ff.InputError, match="not both"):
        quick(energy=ff.Smoothness(3)).fit(X, Y)
    with pytest.raises(ValueError, match="1 feature"):
        quick().fit(X[:, :1], Y)


@pytest.mark.parametrize(
    "energy",
    [
        ff.PDE.biharmonic(2.0),
        ff.PDE.elliptic({((1, 0), (1, 0)): 1, ((0, 1), (0, 1)): 2.5}),
        ff.PDE.residual(0.5, (1, 0), source=1) + 0.1 * ff.Smoothness(1),
        ff.DivergenceFree(2),
        ff.CurlFree(2),
        ff.DivCurl(10),
    ],
    ids=repr,
)
def test_every_energy_pickles(energy, rng):
    points = rng.random((30, 2))
    values = np.sin(3 * points) if energy.depth else np.sin(3 * points[:, 0])
    model = ff.SplineRegressor(energy=energy, cells=3, smoothing=1e-3).fit(points, values)
    model.set_params(energy=model.fit_.energy)  # as it is after a fit has settled it
    assert_allclose(pickle.loads(pickle.dumps(model)).predict(points), model.predict(points))
