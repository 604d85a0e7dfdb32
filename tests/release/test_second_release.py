"""A program written against release f01ef1e. It must pass for good.

It passes there too, but for `reserved_names.fit`, which that release wrote and could not open.
"""

import json
from pathlib import Path

import models
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from models import CHOSEN, FOLDER, GIVEN, PROBES, XY
from numpy.testing import assert_allclose

import fem_fit as ff

RELEASED = json.loads(Path(__file__).with_name("interface_f01ef1e.json").read_text())
AT = PROBES[:, :2]
SETTINGS = "--order 2 --cells 4 --smoothing 1e-3 --std-factor 1"

pytestmark = pytest.mark.filterwarnings("ignore::fem_fit.FitWarning")  # a release may add advice


def assert_answers(name, fit, of_field, of_spread, only=None):
    """The tolerances are shares of each answer's largest value."""
    expected, questions = models.answers_of_the_release(name), models.questions(name, fit)
    assert {"values", "std", "residuals"} <= set(expected)
    size = np.nanmax(np.abs(expected["values"]))
    for key in only or expected:
        right = expected[key]
        share = of_field if key in models.OF_THE_FIELD else of_spread
        largest = np.nanmax(np.abs(right))
        if key == "residuals":  # those of exact data are rounding alone
            largest = max(largest, size)
        found = np.asarray(questions[key](), float)
        assert_allclose(found, right, rtol=0, atol=share * largest, err_msg=key, strict=True)


@pytest.mark.parametrize("name", GIVEN | CHOSEN)
def test_a_file_of_format_2_gives_what_its_fit_gave(name):
    fit = ff.load(FOLDER / f"{name}.fit")
    assert_answers(name, fit, 1e-9, 1e-6)
    assert set(RELEASED["info"]) <= set(fit.info) and "edf" in fit.summary()


@pytest.mark.parametrize("name", GIVEN | CHOSEN)
def test_a_file_of_format_2_can_be_saved_again(name, tmp_path):
    ff.load(FOLDER / f"{name}.fit").save(tmp_path / "again.fit")
    assert_answers(name, ff.load(tmp_path / "again.fit"), 1e-9, 1e-6, only=("values", "std"))


@pytest.mark.parametrize("name", GIVEN)
def test_given_settings_give_the_field_of_the_release(name):
    fit = models.made(name)
    assert_answers(name, fit, 1e-6, 1e-5)
    assert set(RELEASED["info"]) <= set(fit.info)


@pytest.mark.parametrize(("name", "data"), [("automatic", "BUMPY"), ("refinements", "PEAK")])
def test_the_settings_that_the_release_chose_can_be_passed_back(name, data):
    old = ff.load(FOLDER / f"{name}.fit")
    given = {key: getattr(old, key) for key in ("domain", "energy", "space", "smoothing")}
    again = ff.fit(getattr(models, data), std_factor=old.std_factor, **given)
    assert_allclose(again(AT), old(AT), atol=1e-7)


def test_draws_and_files(folder):
    fit = ff.load(FOLDER / "std_factor.fit")
    draws = fit.sample(AT, count=200, seed=1)
    assert draws.shape == (200, 12) and np.array_equal(draws, fit.sample(AT, 200, 1))
    assert_allclose(draws.std(axis=0), fit.std(AT), rtol=0.3)
    assert fit.sample_integrals(models.BLOCKS, count=3, seed=0).shape == (3, 6)
    options = {"std": True, "noise": True, "exceedance": 0.2, "sample": 1, "seed": 3}
    fit.write("a.nc", shape=4, mask="std=5", **options)
    assert set(RELEASED["variables"]) <= set(xr.load_dataset("a.nc"))
    fit.write("a.geojson", shape=20, levels=[0, 0.5])
    assert json.loads(Path("a.geojson").read_text())["features"]


def test_a_series_by_its_frames():
    fit = ff.load(FOLDER / "series_at_stations.fit")
    assert list(fit.times) == list(pd.date_range("2024-02-27", "2024-03-04"))
    assert_allclose(fit.at("2024-02-29 12:00")(AT), fit(AT, time="2024-02-29 12:00"))
    assert fit.energy.duration == 3 and tuple(fit.energy.static) == (0.7, 0.5)
    maps = fit.to_xarray(shape=3, times=slice("2024-02-28", "2024-03-01"))
    assert maps["value"].dims == ("time", "y", "x") and maps["value"].shape == (3, 3, 3)


def test_effects_keep_their_labels():
    for name, labels in RELEASED["effects"].items():
        assert list(ff.load(FOLDER / f"{name}.fit").effects.index) == labels
        assert name not in GIVEN or list(models.made(name).effects.index) == labels


@pytest.mark.parametrize(
    ("name", "line"),
    [
        ("covariates", "values --values z --sigma s --covariate height --covariate soil"),
        ("log", "values --values skewed --transform log --covariate height --covariate soil"),
        ("poisson", "counts --counts events --exposure hours --smoothing 0.1"),
        ("broad", "values --values plain --length 0.2 --broad 0.5,0.6"),
    ],
)
def test_the_command_line_gives_the_same_field(name, line, run, folder):
    columns = {"x": XY[:, 0], "y": XY[:, 1], "z": models.SHIFTED, "s": 1 + XY[:, 0]}
    columns |= {"plain": models.Z, "skewed": np.exp(models.SHIFTED)}
    columns |= {"events": models.EVENTS, "hours": 1 + models.HEIGHT}
    models.TABLE.assign(**columns).to_csv("in.csv", index=False)
    command, _, flags = line.partition(" ")
    Path("box.csv").write_text("x,y\n0,0\n1,0\n1,1\n0,1\n")
    run(f"{command} in.csv --coords x,y {SETTINGS} {flags} --domain box.csv --save a.fit")
    at = {"x": AT[:, 0], "y": AT[:, 1], "height": PROBES[:, 2], "soil": models.SOIL[:12]}
    pd.DataFrame(at).to_csv("at.csv", index=False)
    expected = models.answers_of_the_release(name)
    for path in ("a.fit", FOLDER / f"{name}.fit"):
        run(f"eval {path} at.csv --std -o out.csv")
        found = pd.read_csv("out.csv").iloc[:, 4:].to_numpy().T
        assert_allclose(found, [expected["values"], expected["std"]], rtol=1e-5, atol=1e-6)
