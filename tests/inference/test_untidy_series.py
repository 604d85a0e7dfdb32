"""Series as networks log them: positions that wander, readings off the hour, and gaps."""

import json
import sys
import zipfile

from mpi4py import MPI

import numpy as np
import pandas as pd
import pytest
from helpers import mpirun, probes, unit_box, wave
from numpy.testing import assert_allclose

import fem_fit as ff
from fem_fit.spaces.stations import Wander
from fem_fit.spaces.timeline import Timeline
from fem_fit.times import as_times

RNG = np.random.default_rng(0)
SITES = 0.1 + 0.2 * np.indices((5, 4)).reshape(2, -1).T + RNG.uniform(-0.05, 0.05, (20, 2))
HOUR, SITE = np.divmod(np.arange(240), 20)
POINTS, START = SITES[SITE], pd.Timestamp("2024-06-01")
VALUES = wave(POINTS) * np.cos(HOUR / 3) + RNG.normal(0, 0.5, 20)[SITE] + RNG.normal(0, 0.05, 240)
JITTER = RNG.normal(0, 1e-5, POINTS.shape)


def fitted(points=POINTS, minutes=60 * HOUR, **options):
    data = ff.Values(points, VALUES, time=START + pd.to_timedelta(minutes, "min"))
    energy = ff.Smoothness(2, 0.5, duration=0.2, static=(0.7, 50))
    return ff.fit(
        data, domain=unit_box(), space=ff.Splines(5), energy=energy, smoothing=1e-3, **options
    )


def test_stations_that_wander_give_the_map_of_fixed_ones(tmp_path):
    fixed, loose, at = fitted(), fitted(POINTS + JITTER), np.r_[SITES, probes()]
    loose.save(tmp_path / "a.fit")
    when = {"time": "2024-06-01 05:00"}
    for each in (loose, ff.load(tmp_path / "a.fit")):
        assert_allclose(each(at, **when), fixed(at, **when), atol=2e-3)
        assert_allclose(each.std(at, **when), fixed.std(at, **when), rtol=2e-3)
        assert_allclose(each.residuals, fixed.residuals, atol=2e-3)
        assert "20 stations whose positions wander" in each.summary()
    assert json.loads(zipfile.ZipFile(tmp_path / "a.fit").read("fit.json"))["version"] == 3


def test_a_fit_saved_with_its_positions_apart_keeps_them_apart(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(Wander, "among", lambda *_: None)
        (fit := fitted(POINTS + JITTER)).save(tmp_path / "a.fit")
    loaded, when = ff.load(tmp_path / "a.fit"), {"time": "2024-06-01 05:00"}
    assert_allclose(loaded.std(SITES, **when), fit.std(SITES, **when), rtol=1e-7)


def test_only_positions_that_scatter_about_a_station_are_merged():
    twins = np.where((SITE == 1)[:, None], SITES[0] + 1e-4, POINTS)
    moved = POINTS + 1e-3 * ((SITE == 0) & (HOUR > 5))[:, None]
    for points in (POINTS, twins, moved):
        assert Wander.among(points, HOUR) is None
    rng = np.random.default_rng(1)
    for frames in (3, 100, 1000):  # a survey at new places each time
        assert Wander.among(rng.random((20 * frames, 2)), np.arange(20 * frames) // 20) is None
    one = Wander.among((POINTS + JITTER * (SITE == 7)[:, None]).round(5), HOUR)
    assert_allclose(one.centres, SITES[[7]], atol=1e-4)


def test_readings_near_the_hour_belong_to_it():
    exact, early = fitted(), fitted(minutes=60 * HOUR - 4 - SITE % 6)
    assert list(early.times) == list(pd.date_range(START, periods=12, freq="h"))
    for time in early.times[[0, 5, -1]]:
        assert_allclose(early(probes(), time=time), exact(probes(), time=time), atol=1e-8)
    assert "up to 9 min away" in early.summary() and "away" not in exact.summary()


@pytest.mark.parametrize(
    ("minutes", "first", "count"),
    [
        (60 * HOUR + 18 + SITE % 5, "00:20", 12),
        (1440 * HOUR + 405 + 2 * SITE, "07:00", 12),
        (10 * HOUR + SITE / 60, "00:00", 12),
        (60 * HOUR + np.where(np.arange(240) % 17, -7, 25), "00:00", 12),  # with special reports
        (60 * HOUR + 53, "00:53", 12),  # all agree already
        (60 * HOUR + 30 * (SITE % 2), "00:00", 24),  # two networks in turn
        (1440 * (HOUR // 3) + 5 * (HOUR % 3), "00:00", 12),  # bursts
    ],
)
def test_the_schedule_is_found_from_each_stations_own_record(minutes, first, count):
    times = as_times(START + pd.to_timedelta(minutes, "min")).values
    timeline = Timeline.of(MPI.COMM_SELF, POINTS + JITTER, times, times, True)
    assert timeline.shown(timeline.frames)[0] == pd.Timestamp(f"2024-06-01 {first}")
    assert len(timeline.frames) == count


def test_a_long_gap_is_left_out_or_marked(tmp_path):
    hours = np.r_[0:3, 4:7, 30:36]
    fit = fitted(minutes=60 * hours[HOUR])
    assert list(fit.times) == list(START + pd.to_timedelta(np.r_[0:7, 30:36], "h"))
    assert "from their neighbours: 1" in fit.summary()
    assert "from 2024-06-01 06:00 to 2024-06-02 06:00" in fit.summary()
    with pytest.warns(ff.FitWarning, match="no data between 2024-06-01 06:00 and 2024-06-02"):
        fit(SITES, time="2024-06-01 12:00")
    with pytest.warns(ff.FitWarning, match="no data between"):
        fit.to_xarray(shape=4, times="..@6h")
    (grid,) = fit.to_xarray(shape=4, times="..@6h", mask=True).data_vars.values()
    assert list(grid.isnull().all(grid.dims[1:])) == [False, False, True, True, True, False]
    for suffix in ("png", "pvd", "xdmf", "geojson", "csv"):
        fit.write(tmp_path / f"a.{suffix}", shape=4, times="2024-06-01 06:00..@18h", mask=True)


def test_ranks_agree_on_stations_and_hours():
    script = (
        f"import runpy; t = runpy.run_path({__file__!r})\n"
        "data = t['POINTS'] + t['JITTER'], 60 * t['HOUR'] - t['SITE'] % 6\n"
        "fits = t['fitted'](*data), t['fitted'](*data, comm=t['MPI'].COMM_SELF)\n"
        "t['assert_allclose'](*(fit.residuals for fit in fits), atol=1e-8)\n"
        "assert len(fits[0].info['series_notes']) == 2"
    )
    done = mpirun(2, "-c", f"import sys; sys.path[:0] = {[*map(str, sys.path)]!r}\n{script}")
    assert done.returncode == 0, done.stderr
