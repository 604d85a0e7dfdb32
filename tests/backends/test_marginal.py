"""The marginal likelihood and its gradient, against dense algebra and finite differences."""

from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest
from dense import Dense
from helpers import fixed, noisy_wave, probes, wave_gradient
from numpy.testing import assert_allclose

import fem_fit as ff
from fem_fit.backends import Solver
from fem_fit.backends.marginal import SparseMarginal
from fem_fit.inference.selection.hyperparameters import Scales, hyperparameters
from fem_fit.priors.broad import cosines, precisions

POINTS, VALUES = noisy_wave(120, 0.1)
STRETCH = ((1.25, 0.75), (0.75, 1.25))


def opened(data, **settings):
    model = ff.fit(data, **fixed() | settings)._posterior.model
    return model.prior, Solver.named().problem(model, 0)


@pytest.mark.parametrize(
    ("energy", "space", "names"),
    [
        (
            ff.Smoothness(3, 0.3, weights=(200, 50), anisotropy=STRETCH),
            ff.Splines(6),
            ("weights", "anisotropy"),
        ),
        (ff.Smoothness(2, 0.1, broad=(50, 0.2)), ff.Splines(6), ("length", "broad")),
        (ff.Smoothness(2, 0.3, anisotropy=STRETCH), ff.Lagrange(2, 0.25), ("length", "anisotropy")),
        (ff.Smoothness(2, 0.3, stiffness=[[1, 9], [4, 2]]), ff.Splines(6), ("length",)),
        (ff.DivCurl(3, 2, length=0.4), ff.Splines(4), ("length", "rho")),
    ],
    ids=["weights", "broad", "triangles", "stiffness", "div-curl"],
)
def test_the_gradient_is_that_of_the_likelihood(energy, space, names):
    data = ff.Values(POINTS, wave_gradient(POINTS) + VALUES[:, None] if energy.depth else VALUES)
    prior, problem = opened(data, energy=energy, space=space)
    free, step = hyperparameters(energy, names, Scales(np.eye(2))), 1e-3
    with problem, closing(SparseMarginal(problem, rescale=False)) as marginal:
        marginal.solve(prior)
        up, down = (
            marginal.derivatives([each.moved(prior, s) for each in free]) for s in (step, -step)
        )
        ahead, behind = (
            [marginal.solve(each.moved(prior, s))[1] for each in free] for s in (step, -step)
        )
    for name, figure in (("objective", "objective"), ("determinant", "log_determinant")):
        changes = [
            (getattr(a, figure) - getattr(b, figure)) / 2
            for a, b in zip(ahead, behind, strict=True)
        ]
        assert_allclose((getattr(up, name) - getattr(down, name)) / 2, changes, rtol=1e-3)


def test_the_likelihood_and_the_degrees_of_freedom_are_those_of_dense_algebra():
    prior, problem = opened(ff.Values(POINTS, VALUES), energy=ff.Smoothness(2, 0.3))
    ours, theirs = [], []
    with problem, closing(SparseMarginal(problem, rescale=False)) as marginal:
        for length, smoothing in [(0.3, 1e-3), (0.1, 1e-3), (0.6, 1e-2)]:
            other = replace(prior, energy=ff.Smoothness(2, length), smoothing=smoothing)
            trial, dense = marginal.solve(other)[1], Dense(6, 2, length)
            ours.append(np.log(trial.objective) + trial.log_determinant / 119)
            theirs.append(dense.reml(rows := dense.rows(POINTS), VALUES, smoothing, 1))
            edf = marginal.derivatives([prior]).leverages.sum()
            assert edf == pytest.approx(np.trace(dense.hat(rows, smoothing)), rel=1e-6)
    assert_allclose(np.diff(ours), np.diff(theirs), atol=1e-7)


def test_a_broad_field_adds_its_covariance_to_that_of_the_fine_one():
    energy, dense = ff.Smoothness(2, 0.05, broad=(50, 0.2)), Dense(20, 2, 0.05)
    fit = ff.fit(ff.Values(POINTS, VALUES), **fixed(cells=20) | {"energy": energy})
    rows, at = (np.c_[dense.rows(p), cosines(fit.domain, p)] for p in (POINTS, probes()))
    size, amplitudes = len(dense.energy), precisions(50, 0.2, 2)
    penalty = np.diag(np.r_[np.zeros(size), amplitudes])
    penalty[:size, :size] = dense.energy
    expected = at @ np.linalg.solve(rows.T @ rows + 1e-3 * penalty, rows.T @ VALUES)
    plain = ff.fit(ff.Values(POINTS, VALUES), **fixed(cells=20, length=0.05))
    # The splines hold the cosines only to their own accuracy.
    assert np.abs(fit(probes()) - expected).max() < 0.01 * np.abs(plain(probes()) - expected).max()
