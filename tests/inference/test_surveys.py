"""The defaults on surveys as people lay them out, against linear interpolation and the truth."""

import numpy as np
import pytest
from helpers import noisy_wave, probes, rms, unit_box, wave
from layouts import SURVEYS, Survey
from numpy.testing import assert_allclose
from scipy.ndimage import gaussian_filter
from surveys import REAL, default, linear, stretched, turned

import fem_fit as ff
from fem_fit.inference.selection.families import Families


def fitted(survey, **settings):
    return ff.fit(ff.Values(survey.points, survey.values), **settings)


@pytest.fixture(scope="module")
def section():
    return (survey := SURVEYS["section"](3)), fitted(survey)


@pytest.mark.parametrize(
    ("name", "share"),
    [("ridges", 0.5), ("front", 0.8), ("rounded", 0.6), ("towns", 0.8), ("flight_lines", 0.5)],
)
def test_the_default_beats_linear_interpolation(name, share):
    survey = SURVEYS[name](3)
    assert survey.error(default(survey)) < share * survey.error(linear(survey))


def test_a_section_in_metres_gets_its_stretch_and_cells_along_both_axes(section):
    survey, fit = section
    assert survey.error(fit(survey.test)) < 0.5 * survey.error(linear(survey))
    (along, _), (_, down) = fit.energy.anisotropy
    assert along / down > 100
    assert min(fit.space.cells) > 15
    assert min(fit.to_xarray()["value"].shape) > 100


def test_the_unit_of_an_axis_hardly_matters(section):
    survey, fit = section
    other = stretched(survey)
    assert other.error(default(other)) == pytest.approx(survey.error(fit(survey.test)), rel=0.1)


def test_a_corridor_at_an_angle_gets_a_frame_and_the_same_error(rng):
    points, test = (rng.random((count, 2)) * [100, 1] for count in (600, 2000))
    truth = [np.sin(p[:, 0] / 2) + np.cos(2 * p[:, 1]) for p in (points, test)]
    survey = Survey(points, rng.normal(truth[0], 0.05), test, truth[1])
    fit = fitted(other := turned(survey))
    assert fit.space.frame
    assert other.error(fit(other.test)) == pytest.approx(survey.error(default(survey)), rel=0.1)


def test_what_was_chosen_gives_the_same_field_again_and_from_a_file(section, tmp_path):
    survey, fit = section
    again = fitted(survey, energy=fit.energy, space=fit.space, smoothing=fit.smoothing)
    fit.save(tmp_path / "section.fit")
    for other in (again, ff.load(tmp_path / "section.fit")):
        assert_allclose(other(survey.test), fit(survey.test), atol=1e-6)
        assert other.energy == fit.energy


def test_the_direction_of_a_grain_is_found(rng):
    points, along, across = rng.random((400, 2)), np.array([0.8, 0.6]), np.array([-0.6, 0.8])
    values = np.sin(25 * points @ across + np.sin(3 * points @ along)) + rng.normal(0, 0.05, 400)
    reaches, axes = np.linalg.eigh(ff.fit(ff.Values(points, values)).energy.anisotropy)
    assert reaches[1] > 3 * reaches[0]
    assert abs(axes[:, 1] @ along) > 0.99


@pytest.mark.parametrize("space", [None, ff.Lagrange(3)], ids=["splines", "triangles"])
def test_a_dense_site_is_resolved_without_a_fine_mesh_everywhere(space, rng):
    def field(p):
        near = np.exp(-np.sum((p - 0.4) ** 2, axis=1) / 0.03**2)
        return wave(p) + 0.3 * near * np.sin(250 * p[:, 0]) * np.cos(200 * p[:, 1])

    points = np.r_[rng.random((150, 2)), rng.uniform(0.37, 0.43, (700, 2))]
    data = ff.Values(points, rng.normal(field(points), 0.01))
    fit, site = ff.fit(data, domain=unit_box(), space=space), rng.uniform(0.375, 0.425, (500, 2))
    assert rms(fit(site) - field(site)) < 0.008
    assert fit.info["unknowns"] < 20_000  # even cells of that size would need 90,000


def test_a_hole_in_a_textured_image_is_filled_with_the_broad_pattern(rng):
    axis = np.linspace(0, 1, 64)
    nodes = np.stack(np.meshgrid(axis, axis), -1).reshape(-1, 2)
    texture = gaussian_filter(rng.normal(size=(64, 64)), 1.2).ravel()
    values = 6 * wave(nodes) + texture / texture.std()
    cover = gaussian_filter(rng.normal(size=(64, 64)), 3.5).ravel()
    seen = cover < np.quantile(cover, 0.67)
    noisy = rng.normal(values[seen], 0.1)
    survey = Survey(nodes[seen], noisy, nodes[~seen], values[~seen])
    assert survey.error(default(survey)) < survey.error(linear(survey))


def test_a_candidate_for_the_gaps_that_cannot_be_solved_is_passed_over(monkeypatch):
    points, values = noisy_wave(500)
    seen, tried = np.abs(points[:, 0] - 0.5) > 0.15, []

    def singular(self, best):
        tried.append(best)
        raise ff.SolverError("singular")

    monkeypatch.setattr(Families, "two_scales", lambda self, best: [])
    monkeypatch.setattr(Families, "thin_plate", singular)
    fit = ff.fit(ff.Values(points[seen], values[seen]), space=ff.Splines(8))
    assert tried
    assert rms(fit(points[seen]) - wave(points[seen])) < rms(values - wave(points))


def test_three_terraces_are_rounding_and_three_classes_are_not():
    axis = np.linspace(0, 1, 40)
    nodes = np.stack(np.meshgrid(axis, axis), -1).reshape(-1, 2)
    fit = ff.fit(ff.Values(nodes, terraces := np.round(ground := 5 + wave(1.5 * nodes))))
    assert rms(fit(nodes) - ground) < 0.6 * rms(terraces - ground)
    classes = np.floor(6.5 + 1.5 / np.pi * np.arctan2(*(nodes - 0.51).T))
    assert rms(ff.fit(ff.Values(nodes, classes)).residuals) < 0.15


def test_slopes_find_a_stretch_too(rng):
    points, values = noisy_wave(300, 0)
    a, b = 3 * points[:, 0] + 0.5, 2 * points[:, 1]
    slopes = np.c_[3 * np.cos(a) * np.cos(b), -2 * np.sin(a) * np.sin(b)]
    units = np.array([1000, 1])
    data = ff.Gradients(points * units, rng.normal(slopes, 0.1) / units, sigma=0.1 / units)
    assert np.std(ff.fit(data)(probes() * units) - wave(probes())) < 0.005 * np.ptp(values)


@pytest.mark.usefixtures("data_folder")
@pytest.mark.parametrize("axis", ["m", "lon"])
def test_the_atlantic_section(axis):
    survey = REAL[f"atlantic-{axis}"](0)
    assert survey.error(default(survey)) < 0.52
