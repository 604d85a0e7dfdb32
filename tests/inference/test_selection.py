"""What is chosen automatically."""

import numpy as np
import pytest
from dense import Dense
from helpers import fixed, noisy_wave, probes, rms, unit_box, wave, wave_gradient
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import fem_fit as ff


@pytest.fixture(scope="module")
def automatic():
    return ff.fit(ff.Values(*noisy_wave()))


@pytest.mark.parametrize("length", [None, 0.3])
@pytest.mark.parametrize("criterion", ["gcv", "reml"])
def test_the_smoothing_minimises_the_dense_criterion(criterion, length):
    points, values = noisy_wave(150, 0.2)
    fit = ff.fit(ff.Values(points, values), **fixed(length=length, smoothing=criterion))
    dense, tried = Dense(6, 2, length), np.geomspace(1e-6, 1, 241)
    rows = dense.rows(points)
    if criterion == "gcv":
        scores = [dense.gcv(rows, values, smoothing) for smoothing in tried]
    else:
        scores = [dense.reml(rows, values, smoothing, 1 if length else 3) for smoothing in tried]
    assert abs(np.log10(fit.smoothing / tried[np.argmin(scores)])) <= 1 / 8
    assert fit.info["criterion"] == criterion


def test_the_default_fit_is_accurate_and_says_what_it_chose(automatic):
    assert rms(automatic(probes()) - wave(probes())) < 0.02
    assert automatic.energy.order == 3
    for name in ("space", "energy"):
        assert repr(getattr(automatic, name)) == automatic.info[name]
    assert automatic.smoothing == automatic.info["smoothing"]


@pytest.mark.parametrize("names", [("smoothing",), ("domain", "energy", "space", "smoothing")])
def test_passing_the_choices_back_gives_the_same_field(automatic, names):
    again = ff.fit(ff.Values(*noisy_wave()), **{name: getattr(automatic, name) for name in names})
    assert_allclose(again(probes()), automatic(probes()), atol=1e-10)


@pytest.mark.parametrize(
    ("shift", "scale", "offset", "gain"),
    [((5e5, 5e6), 1000, 0, 1), ((0, 0), 1e-3, 0, 1), ((0, 0), 1, 1e6, 1), ((0, 0), 1, 0, 1e-12)],
)
def test_the_origin_and_the_units_do_not_matter(automatic, shift, scale, offset, gain):
    points, values = noisy_wave()
    moved = ff.fit(ff.Values(points[::-1] * scale + shift, values[::-1] * gain + offset))
    assert_allclose(
        (moved(probes() * scale + shift) - offset) / gain, automatic(probes()), atol=1e-8
    )


def test_a_rough_field_gets_a_low_order(rng):
    points = rng.random((400, 2))
    covariance = np.exp(-np.linalg.norm(points[:, None] - points, axis=2) / 0.3)
    values = np.linalg.cholesky(covariance) @ rng.normal(size=400)
    assert ff.fit(ff.Values(points, values), space=ff.Splines(40)).energy.order < 3


def test_fine_detail_gets_a_fine_mesh_and_a_coarse_one_says_so(rng):
    points = rng.random((20_000, 2))
    data = ff.Values(points, wave(20 * points) + 0.05 * rng.normal(size=20_000))
    fit = ff.fit(data, energy=ff.Smoothness(3))
    assert rms(fit(probes()) - wave(20 * probes())) < 0.02
    assert not fit.info["limited_by_mesh"]
    with pytest.warns(ff.FitWarning) as caught:
        coarse = ff.fit(data, space=ff.Splines(22), energy=ff.Smoothness(2))
    assert "The mesh limits this fit" in str(caught[0].message)
    assert "too coarse" in coarse.summary()


@pytest.mark.parametrize("exact", [False, True])
@pytest.mark.parametrize(
    "field",
    [
        lambda p: 0 * p[:, 0],
        lambda p: 7.1 + 0 * p[:, 0],
        lambda p: p @ [2, -1],
        lambda p: p.prod(1),
    ],
)
def test_constants_and_polynomials_end_cleanly(field, exact, rng):
    points = rng.random((50, 2))
    fit = ff.fit(ff.Values(points, field(points), exact=exact))
    assert_allclose(fit(probes()), field(probes()), atol=1e-9)
    assert np.all(fit.std(probes()) < 1e-5)


@pytest.mark.parametrize("options", [{}, {"smoothing": "gcv"}, {"exact": True}])
def test_noise_free_data_are_followed_closely(options):
    points, values = noisy_wave(150, 0)
    data = ff.Values(points, values, exact="exact" in options)
    fit = ff.fit(data, smoothing=options.get("smoothing", "auto"))
    assert rms(fit(probes()) - wave(probes())) < 1e-3
    assert np.abs(fit.residuals).max() < (1e-9 if "exact" in options else 1e-3)


def test_pure_noise_gives_a_flat_field(rng):
    with pytest.warns(ff.FitWarning, match="collapsed to a constant"):
        fit = ff.fit(ff.Values(rng.random((500, 2)), rng.normal(size=500)))
    assert rms(fit(probes())) < 0.2


def test_repeated_positions_are_averaged(rng):
    points = np.repeat(rng.random((60, 2)), 10, axis=0)
    fit = ff.fit(ff.Values(points, wave(points) + 0.1 * rng.normal(size=600)))
    assert rms(fit(points) - wave(points)) < 0.1 / np.sqrt(10)


@pytest.mark.parametrize("count", [3, 4, 7])
def test_a_handful_of_points_shows_their_trend(count):
    points, noise = noisy_wave(count)[0], np.random.default_rng(1).normal(0, 0.01, count)
    fit = ff.fit(ff.Values(points, points @ [2, -1] + noise))
    assert rms(fit.residuals) < 0.03


def test_slopes_give_the_surface(rng):
    points = rng.random((300, 2))
    fit = ff.fit(ff.Gradients(points, wave_gradient(points) + 0.1 * rng.normal(size=(300, 2))))
    assert np.std(fit(probes()) - wave(probes())) < 0.006


def test_3d():
    fit = ff.fit(ff.Values(*noisy_wave(800, dim=3)))
    assert rms(fit(probes(3)) - wave(probes(3))) < 0.025


def tracks(crossing):
    """20 lines with errors of sd 0.1 that are correlated along each."""
    rng, along = np.random.default_rng(1), np.linspace(0, 1, 100)
    ends = rng.random((20, 2)) if crossing else np.repeat(np.linspace(0, 1, 10), 2).reshape(-1, 2)
    lines = [np.column_stack([along, a + (b - a) * along]) for a, b in ends]
    points = np.vstack([p[:, ::-1] if crossing and i % 2 else p for i, p in enumerate(lines)])
    errors = lfilter([0.06], [1, -0.8], rng.normal(size=len(points)))
    return points, wave(points) + errors, np.repeat([f"line {i}" for i in range(len(ends))], 100)


@pytest.mark.parametrize("crossing", [True, False])
@pytest.mark.filterwarnings("ignore:The errors are correlated")
def test_groups_keep_correlated_errors_out(crossing):
    points, values, labels = tracks(crossing)
    naive = ff.fit(data := ff.Values(points, values))
    for groups in (labels, 0.25):
        fit = ff.fit(data, space=ff.Splines(20), groups=groups)
        assert rms(fit(probes()) - wave(probes())) < 0.75 * rms(naive(probes()) - wave(probes()))
        assert 0.08 < fit.cv_error < 0.16


def test_the_held_out_error_is_that_of_refitting_without_each_group():
    points, values = noisy_wave()
    labels, errors = np.arange(200) % 4, []
    for label in range(4):
        out = labels == label
        errors += [
            *ff.fit(ff.Values(points[~out], values[~out]), **fixed())(points[out]) - values[out]
        ]
    fit = ff.fit(ff.Values(points, values), groups=labels, **fixed())
    assert fit.cv_error == pytest.approx(rms(errors), rel=1e-8)


def test_unweighted_values_and_slopes_of_different_size_are_noticed(rng):
    points, values = noisy_wave(noise=0.01)
    slopes = ff.Gradients(points, wave_gradient(points) + 5 * rng.normal(size=(200, 2)))
    with pytest.warns(ff.FitWarning, match="Give each its sigma"):
        ff.fit(
            ff.Values(points, values),
            slopes,
            domain=unit_box(),
            space=ff.Splines(5),
            smoothing=0.1,
            energy=ff.Smoothness(2),
        )


def test_rows_listed_twice_do_not_pass_for_noise_free_data():
    points, values = noisy_wave()
    once = ff.fit(ff.Values(points, values))
    twice = ff.fit(ff.Values(np.r_[points, points + 1e-7], np.r_[values, values]))
    assert twice.edf == pytest.approx(once.edf, rel=0.1)
    assert rms(twice(probes()) - once(probes())) < 0.003
