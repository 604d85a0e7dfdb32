"""The answers that a summary begins with, and the line that repeats a fit."""

import json
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import fixed, noisy_wave, probes, rms, wave
from numpy.testing import assert_allclose

import fem_fit as ff
from fem_fit.cli import main
from fem_fit.report.wording import digits

pytestmark = pytest.mark.filterwarnings("ignore::fem_fit.FitWarning")


def rows_of(text):
    return {line[:11].strip(): line[11:] for line in text.splitlines()}


@pytest.mark.parametrize(("smoothing", "method"), [("reml", "leave-one-out"), (1e-3, "gcv")])
def test_the_expected_error_is_that_of_new_data(smoothing, method):
    (points, values), (new, measured) = noisy_wave(600), noisy_wave(3000, seed=1)
    fit = ff.fit(
        ff.Values(points, pd.Series(values, name="depth (m)")), **fixed(smoothing=smoothing)
    )
    assert fit.info["expected_error_by"] == method
    assert fit.info["expected_error"][0] == pytest.approx(rms(fit(new) - measured), rel=0.1)
    rows = rows_of(fit.summary())
    assert list(rows)[:4] == ["error", "noise", "varies", "points"]
    assert rows["noise"].startswith(f"{fit.noise:.3g} m rms")


def test_tracks_get_the_error_between_them_too(rng):
    points = np.c_[np.repeat([0, 0.5, 1], 100), rng.random(300)]
    data = ff.Values(points, np.sin(9 * points[:, 1] + 5 * points[:, 0]) + rng.normal(0, 0.01, 300))
    fit = ff.fit(data, **fixed(cells=16, smoothing="reml"))
    assert fit.info["expected_error_in_gaps"] > 10 * fit.info["expected_error"][0]
    assert "in the gaps" in fit.summary()


def test_the_reach_of_waves_is_a_sixth_of_their_length(rng):
    """Their correlation is a cosine. Along their crests, the anisotropy sets the distance."""
    points, grain = rng.random((3000, 2)), np.array([[0.6, 0.8], [-0.8, 0.6]])
    data = ff.Values(1e5 * points, np.sin(2 * np.pi * points @ grain[1] / 0.3))
    energy = ff.Smoothness(2, anisotropy=grain * [[30], [1]])
    fit = ff.fit(data, energy=energy, space=ff.Splines(24), smoothing=1.0, crs=32614)
    along, across = fit.info["correlation_axes"]
    assert_allclose([along["direction"], across["direction"]], grain * [[1], [-1]], atol=1e-9)
    assert across["distance"] == pytest.approx(3e4 / 6, rel=0.15)
    assert " km NE-SW, " in rows_of(fit.summary())["varies"]


def test_a_level_field_has_no_reach():
    fit = ff.fit(ff.Values(probes(), np.full(200, 3.0)), **fixed())
    assert fit.info["correlation_axes"] == [] and "varies" not in fit.summary()


def test_three_digits():
    found = [*map(digits, (2406069.51, 999.7, 12.345, 0.00012345, 3e-9))]
    assert found == ["2,410,000", "1,000", "12.3", "0.000123", "3e-09"]


def test_an_old_file_gives_the_answers_too():
    fit = ff.load(Path(__file__).parents[1] / "saved" / "splines.fit")
    assert list(rows_of(fit.summary()))[:3] == ["error", "noise", "varies"]


def test_the_line_that_repeats_a_fit(folder, run, capsys):
    points, values = noisy_wave(60)
    points = np.r_[points * [100, 1], [[1e7, 0]]]  # a slender survey with a stray
    pd.DataFrame({"x": points[:, 0], "y": points[:, 1], "z": np.r_[values, 0]}).to_csv(
        "a.csv", index=False
    )
    line = "values a.csv --values z -o out.csv --shape 9"
    assert main(f"{line} --order=auto --smoothing auto --save a.fit".split()) == 0
    repeat, first = rows_of(capsys.readouterr().out)["repeat"], pd.read_csv("out.csv")
    assert repeat == f"fem-fit {line} --settings a.fit"
    info = run(shlex.join(shlex.split(repeat)[1:]))
    assert info["criterion"] is None
    assert_allclose(pd.read_csv("out.csv"), first, atol=1e-7)
    Path("a.json").write_text(json.dumps(info))
    run(f"{line} --settings a.json")
    assert_allclose(pd.read_csv("out.csv"), first, atol=1e-7)
    Path("b.json").write_text("[]")
    for flags, cause in (("a.fit --order 2", "place of --order"), ("b.json", "holds no settings")):
        assert main(f"{line} --settings {flags}".split()) == 1
        assert cause in capsys.readouterr().err


def test_refinements_and_a_series_pass_through_json(folder, run):
    points = np.tile(probes(2, 12), (3, 1))
    space = ff.Lagrange(2, 0.5, refinements=[([[0.3, 0.3]], 30)])
    energy = ff.Smoothness(2, 0.5, weights=(3.0,), duration=2.0, static=(1.0, 0.5))
    table = pd.DataFrame({"x": points[:, 0], "y": points[:, 1], "t": np.arange(36) // 12})
    table["z"] = wave(points) + np.sin(np.arange(36)) / 9
    table.to_csv("a.csv", index=False)
    data = ff.Values(points, table["z"], time=table["t"])
    (fit := ff.fit(data, energy=energy, space=space, smoothing=0.01)).save("a.fit")
    line = "values a.csv --coords x,y --values z --time t"
    Path("a.json").write_text(json.dumps(run(f"{line} --settings a.fit")))
    run(f"{line} --settings a.json --save b.fit")
    assert_allclose(
        ff.load("b.fit")(points + 0.01, time=0.5), fit(points + 0.01, time=0.5), atol=1e-7
    )


def test_the_error_in_gaps_is_given_for_several_observations_too(rng):
    points = np.c_[rng.random(300), np.repeat([0, 0.5, 1], 100)]
    values = np.sin(9 * points[:, 0]) * np.cos(7 * points[:, 1]) + rng.normal(0, 0.01, 300)
    halves = (ff.Values(points[i::2], values[i::2]) for i in (0, 1))
    fit = ff.fit(*halves, energy=ff.Smoothness(2), space=ff.Splines(8))
    assert "rms in the gaps between them" in fit.summary()
