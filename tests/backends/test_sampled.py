"""The error map of a fit that is too large to invert, against the exact one of a small fit."""

import numpy as np
import pytest
from helpers import fixed, noisy_wave, probes, wave_gradient

import fem_fit as ff
from fem_fit.backends.draws import sampled, samplers

(POINTS, VALUES), SPACE = noisy_wave(600), probes(3, 400)
MESH, GRID = fixed() | {"space": ff.Lagrange(2, 0.1)}, fixed(cells=12)
SLOPES = wave_gradient(POINTS) + VALUES[::-1, None]
CASES = {
    "mesh": (ff.Values(POINTS, VALUES), MESH),
    "mesh of order 1": (
        ff.Values(POINTS, SLOPES),
        MESH | {"energy": ff.Smoothness(1, 0.3, anisotropy=[[2, 1], [1, 2]]), "smoothing": 1.0},
    ),
    "directions": (ff.Values(POINTS, SLOPES, sigma=[1, 3]), GRID),
    "covariates": (ff.Values(POINTS, VALUES, covariates={"a": np.sin(40 * POINTS[:, 0])}), GRID),
    "matrix-free": (
        ff.Values(SPACE, wave_gradient(SPACE)),
        fixed(3, 2, smoothing=0.01) | {"energy": ff.DivergenceFree(2), "solver": "matrix-free"},
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_draws_give_the_exact_std_to_their_stated_accuracy(name, monkeypatch):
    data, settings = CASES[name]
    fit = ff.fit(data, **{"solver": "multigrid"} | settings)
    at = probes(fit.domain.dim, 500)
    given = {"covariates": {"a": np.full(len(at), 4.0)}} if name == "covariates" else {}
    exact = fit.std(at, **given)
    del fit._posterior.__dict__["covariance"]
    monkeypatch.setattr(samplers, "MOST_WHOLE", 0)
    with pytest.warns(ff.FitWarning, match="off by about 9%"):
        ratios = fit.std(at, **given) / exact
    assert np.sqrt(np.mean((ratios - 1) ** 2)) < 1.5 * (2 * sampled.DRAWS) ** -0.5
