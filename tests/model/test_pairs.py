"""Every pair of features gives the dense reference's fit, or is refused as the manual says."""

from itertools import combinations

import combining
import numpy as np
import pytest
from helpers import rms
from numpy.testing import assert_allclose
from pairs import Case
from reference import Reference

import fem_fit as ff

PAIRS = [pair for pair in combinations(combining.TOPICS, 2) if set(pair) != combining.ONE_ENERGY]
TRIPLES = [
    ("covariates", "transform", "totals"),
    ("covariates", "exact data", "time"),
    ("covariates", "flows", "globe"),
    ("bounds", "transform", "totals"),
    ("bounds", "exact data", "time"),
    ("PDE", "boundary", "time"),
    ("exact data", "boundary", "time"),
]
pytestmark = pytest.mark.filterwarnings("ignore::fem_fit.FitWarning")


def test_the_manual_has_the_table():
    assert combining.table() in combining.PAGE.read_text()


@pytest.mark.parametrize("pair", [p for p in PAIRS if not combining.combines(*p)], ids=" + ".join)
def test_the_refusals_are_those_of_the_table(pair):
    with pytest.raises(ff.InputError) as caught:
        Case(*pair).fit()
    assert caught.traceback[-1].name in ("refuse", "together")


@pytest.mark.parametrize(
    "features", [p for p in PAIRS if combining.combines(*p)] + TRIPLES, ids=" + ".join
)
def test_the_fit_is_that_of_the_dense_reference(features, tmp_path):
    fit = (case := Case(*features)).fit()
    posterior = fit._posterior
    reference = Reference(posterior.solved, posterior.field.basis).solve()
    mean, variance = reference.predict(case.sites, **case.when)
    link, std = posterior.dataset.link, np.sqrt(posterior.variance * variance)
    found = fit(case.sites, **case.when), fit.std(case.sites, **case.when)
    # Under bounds, counts keep their unbounded weights, and penalties hold the boundary.
    nearly = case.has("bounds") and (case.has("counts") or case.has("boundary"))
    on_scale, errors = link(found[0]).reshape(std.shape), found[1].reshape(std.shape)
    if case.has("robust"):  # whose weights are only nearly those of leaving out its outliers
        assert rms(on_scale.ravel() - mean.ravel()) < 2 * rms(std)
    else:
        assert_allclose(on_scale.ravel(), mean.ravel(), atol=(0.1 if nearly else 1e-3) * rms(std))
    assert_allclose(
        errors, link.spread(on_scale, std), 0.05 if nearly and case.has("counts") else 2e-3
    )

    fit.save(tmp_path / "a.fit")
    loaded = ff.load(tmp_path / "a.fit")
    known = {"covariates": {"c": case.covariate(case.sites)}} if case.has("covariates") else {}
    assert_allclose(loaded(case.sites, **case.when, **known), found[0], atol=1e-10)
    if case.has("covariates") and (case.has("gradients") or case.has("totals")):
        with pytest.raises(ff.InputError, match="Python functions in c"):
            loaded.std(case.sites, **known)
    else:
        assert_allclose(loaded.std(case.sites, **case.when, **known), found[1], rtol=1e-5)


@pytest.mark.parametrize(
    "features",
    [
        *(("time", other) for other in ("exact data", "PDE", "boundary")),
        *(("covariates", other) for other in ("gradients", "totals", "flows")),
        ("transform", "totals"),
    ],
    ids=" + ".join,
)
def test_draws_scatter_as_the_std_says(features):
    fit = (case := Case(*features)).fit()
    draws, std = fit.sample(case.sites, 2000, seed=0, **case.when), fit.std(case.sites, **case.when)
    assert rms((draws.mean(axis=0) - fit(case.sites, **case.when)) / std) < 0.1
    assert_allclose(draws.std(axis=0), std, rtol=0.1)


@pytest.mark.parametrize("other", ["time", "covariates", "exact data"])
def test_the_held_out_error_is_that_of_the_reference(other):
    posterior = (fit := Case("groups", other).fit())._posterior
    reference, blocks = Reference(posterior.solved, posterior.field.basis), posterior.dataset.points
    misses = []
    for fold in range(posterior.dataset.folds):
        reference.solve([(block.folds != fold) | block.exact for block in blocks])
        rows, base = reference.rows(held := blocks[0][blocks[0].folds == fold])
        misses += [*(rows @ reference.x + base - held.data[:, 0] - posterior.dataset.offset)]
    assert fit.cv_error == pytest.approx(rms(misses), rel=1e-5)
