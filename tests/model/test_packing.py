"""The automatic fit does not depend on how the same measurements are packed."""

from functools import cache

import numpy as np
import pytest
import shapely
from helpers import fixed, noisy_wave, probes, rms, unit_box, wave, wave_gradient
from numpy.testing import assert_allclose

import fem_fit as ff

SEEDS = (11, 12)
# How the rows of a table are dealt to observations.
PACKINGS = {
    "split": lambda rows: [rows[::3], rows[rows % 3 > 0]],
    "overlapping": lambda rows: [rows[: 2 * len(rows) // 3], rows[len(rows) // 3 :]],
    "twice in one": lambda rows: [np.r_[rows, rows]],
    "twice in two": lambda rows: [rows, rows[::-1]],
}


def values(seed):
    points, data = noisy_wave(150, 0.2, seed=seed)
    return 150, lambda rows, plus=0, **more: ff.Values(points[rows], data[rows] + plus, **more)


def rounded(seed):
    axis = np.linspace(0, 1, 30)
    points = np.stack(np.meshgrid(axis, axis), -1).reshape(-1, 2)
    data = np.round(2.5 * wave(points) + seed / 7)
    return 900, lambda rows, plus=0, **more: ff.Values(points[rows], data[rows] + plus, **more)


def counts(seed):
    rng = np.random.default_rng(seed)
    events = rng.poisson(5 * np.exp(wave(points := rng.random((150, 2)))))
    return 150, lambda rows, **more: ff.Counts(points[rows], events[rows], exposure=5, **more)


def totals(seed, sigma=0.002):
    rng, edges = np.random.default_rng(seed), np.linspace(0, 1, 8)
    corners = np.stack(np.meshgrid(edges[:-1], edges[:-1]), -1).reshape(-1, 2)
    boxes = shapely.box(*corners.T, *(corners + 1 / 7).T)
    sums = rng.normal((2 + wave(corners + 1 / 14)) / 49, sigma or 0.002)
    return 49, lambda rows, plus=0: ff.Totals(boxes[rows], sums[rows] + plus / 49, sigma=sigma)


def exact_totals(seed):
    return totals(seed, None)


def fitted(kind, *data):
    """The mesh is given to save time, and all else is chosen."""
    return ff.fit(*data, domain=unit_box(), space=ff.Splines(14 if kind is rounded else 10))


@cache
def plain(kind, seed):
    count, table = kind(seed)
    return fitted(kind, table(np.arange(count)))


def assert_alike(other, fit, share=0.05, plus=0, **known):
    """The fields agree to a small `share` of their standard deviation, and so do their errors."""
    when = {key: known[key] for key in known.keys() & {"time"}}
    std = fit.std(probes(), **when)
    assert rms(other(probes(), **known) - plus - fit(probes(), **when)) < share * rms(std)
    assert rms(other.std(probes(), **known)) == pytest.approx(rms(std), rel=share)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("packing", PACKINGS)
@pytest.mark.parametrize("kind", [values, rounded, counts, totals, exact_totals])
def test_rows_may_be_split_or_repeated(kind, packing, seed):
    count, table = kind(seed)
    fit = fitted(kind, *map(table, PACKINGS[packing](np.arange(count))))
    assert_alike(fit, plain(kind, seed), 0.1)
    if kind is values:
        assert_allclose(fit.noise, plain(kind, seed).noise, rtol=0.05)
        new = [each.std(probes(), noise=True) for each in (fit, plain(kind, seed))]
        assert_allclose(*new, rtol=0.05)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("kind", [values, rounded, counts])
def test_an_idle_covariate_changes_little(kind, seed):
    count, table = kind(seed)
    idle = np.random.default_rng(seed + 50).normal(size=count)
    fit = fitted(kind, table(np.arange(count), covariates={"idle": idle}))
    assert_alike(fit, plain(kind, seed), 0.4, covariates={"idle": idle.mean()})


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("kind", [values, rounded, totals, exact_totals])
def test_a_constant_is_only_added(kind, seed):
    count, table = kind(seed)
    assert_alike(fitted(kind, table(np.arange(count), plus=1e5)), plain(kind, seed), plus=1e5)


@pytest.mark.parametrize("reaction", [None, 2.0])
def test_a_constant_is_only_added_to_the_solution_of_an_equation(reaction):
    points, data = noisy_wave(150)
    small, large = (
        ff.fit(
            ff.Values(points, data + level),
            domain=unit_box(),
            space=ff.Splines(6),
            smoothing=0.01,
            energy=ff.PDE.residual(0.1, (1, 0), reaction, source=reaction and reaction * level),
        )
        for level in (0, 1e6)
    )
    assert_alike(large, small, 0.01, plus=1e6)


def test_a_term_on_the_edge_holds_the_level_too():
    """The edge pulls towards 0 as hard as the one datum, which is 2, pulls towards itself."""
    import ufl

    edge = ff.PDE(lambda u, v: 1e4 * ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx + u * v * ufl.ds)
    fit = ff.fit(ff.Values([[0.5, 0.5]], [2]), **fixed(smoothing=0.25) | {"energy": edge})
    assert_allclose(fit(probes()), 1, atol=1e-3)


@pytest.mark.parametrize("second", ["slopes", "instrument"])
def test_observations_may_share_their_points(second, rng):
    points, data = noisy_wave(150, 0.2)
    other = ff.Values(points, rng.normal(wave(points), 0.1), sigma=0.1)
    if second == "slopes":
        other = ff.Gradients(points, rng.normal(wave_gradient(points), 0.3), sigma=0.3)
    fit = ff.fit(ff.Values(points, data, sigma=0.2), other)
    assert rms(fit(probes()) - wave(probes())) < 0.04


def test_exact_data_may_be_listed_in_two_observations_if_they_agree():
    points, data = noisy_wave(20)
    once, other = ff.Values(points, data, exact=True), ff.Values(points[:9], data[:9], exact=True)
    assert_alike(ff.fit(once, other, **fixed()), ff.fit(once, **fixed()), 1e-5)
    with pytest.raises(ff.InputError, match="rows 0 and 0 of observations 0 and 1"):
        ff.fit(once, ff.Values(points[:1], [5], exact=True), **fixed())


def test_replicates_that_differ_in_a_covariate_are_no_copies(rng):
    points, treated = np.repeat(rng.random((60, 2)), 4, axis=0), np.tile([0.0, 0, 0, 1], 60)
    data = np.round(rng.normal(5 * wave(points), 0.3))
    without, shifted = (
        ff.fit(ff.Values(points, data + effect * treated, covariates={"t": treated}), **fixed())
        for effect in (0, 4)
    )
    assert shifted.noise == pytest.approx(without.noise, rel=1e-6)


def test_rare_events_that_tie_at_0_are_no_copies(rng):
    """Summing the visits to each site loses nothing."""
    sites, events = rng.random((80, 2)), rng.poisson(0.05, (80, 6))
    each = ff.fit(ff.Counts(sites.repeat(6, axis=0), events.ravel()), **fixed(smoothing=0.1))
    summed = ff.fit(ff.Counts(sites, events.sum(axis=1), exposure=6), **fixed(smoothing=0.1))
    assert_allclose(each.std(probes()), summed.std(probes()), rtol=0.15)


def test_sigmas_give_the_error_where_no_freedom_is_left():
    wells = [[0, 0], [100, 0], [0, 100]]
    fit = ff.fit(ff.Values(wells, [2, 3, 7], sigma=0.5), energy=ff.Smoothness(2))
    assert_allclose(fit.std([[0, 0], [100, 100]]), [0.5, 0.5 * 3**0.5], rtol=0.02)
    total = ff.fit(ff.Totals([shapely.box(0, 0, 1, 1)], [5], sigma=1), space=ff.Splines(3))
    assert total.std([0.3, 0.3]) == pytest.approx(1, rel=0.02)
    with pytest.warns(ff.FitWarning, match="cannot be estimated"):
        ff.fit(ff.Values(wells, [2, 3, 7]), energy=ff.Smoothness(2)).std([0, 0])


def test_data_that_break_their_bounds_are_named_as_the_cause():
    points, data = noisy_wave(60)
    with pytest.warns(ff.FitWarning, match="60 of the 60 values are below the bound of 0"):
        ff.fit(ff.Values(points, data - 3), bounds=(0, None), **fixed(smoothing="auto"))


@pytest.mark.parametrize(
    "more", [{}, {"time": np.arange(300) % 3}, {"robust": True}], ids=["map", "series", "robust"]
)
def test_a_poor_source_does_not_spoil_a_precise_one(more, tmp_path):
    (precise, first), (poor, second) = noisy_wave(300, 0.02, seed=1), noisy_wave(300, 0.5, seed=2)
    more, when = dict(more), {"time": 1} if "time" in more else {}
    options = {"space": ff.Splines(8), "robust": more.pop("robust", False)}
    found, known = (
        ff.fit(
            ff.Values(precise, first, sigma=a, **more),
            ff.Values(poor, second, sigma=b, **more),
            **options,
        )
        for a, b in ((None, None), (0.02, 0.5))
    )
    assert_allclose(found.noise, (0.02, 0.5), rtol=0.2)
    assert_alike(found, known, 0.25, **when)
    found.save(tmp_path / "a.fit")
    for noise in (False, True):
        asked = (
            each.std(probes(), noise=noise, **when) for each in (found, ff.load(tmp_path / "a.fit"))
        )
        assert_allclose(*asked, rtol=1e-6)


def test_the_noises_of_sources_can_be_passed_back():
    sources = noisy_wave(200, 0.02, seed=1), noisy_wave(200, 0.5, seed=2)
    found = ff.fit(*(ff.Values(*each) for each in sources), **fixed(cells=12, smoothing="auto"))
    sigmas = np.divide(found.noise, found.noise[0])
    again = ff.fit(
        *(ff.Values(*each, sigma=sigma) for each, sigma in zip(sources, sigmas, strict=True)),
        **fixed(cells=12, smoothing=found.smoothing),
    )
    assert_allclose(again(probes()), found(probes()), atol=1e-8)
