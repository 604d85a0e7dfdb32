"""Files from instruments and archives fit from the command line as they are."""

import json
import shlex

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from fem_fit.cli import main
from fem_fit.io.table import Table

QUICK = "--cells 12 --order 2 --smoothing 1e-3 --json"
RADIALS = "--values VELO --bearing HEAD --convention towards"
# The flags; the coordinates that are found; the rows used, missing and removed by --where.
FILES = {
    "baja-bathymetry/*.csv": ("", "longitude latitude", (82970, 0, 0)),
    "texas-wind/*.csv": (
        "--values wind_speed_east_knots,wind_speed_north_knots",
        "longitude latitude",
        (186, 0, 0),
    ),
    "california-gps/*.csv": (
        "--values velocity_up --sigma std_up",
        "longitude latitude",
        (2458, 0, 0),
    ),
    "western-us-gps/*.txt": (
        "--coords 1,2 --values 3,4 --sigma column_5,column_6",
        "column_1 column_2",
        (3168, 0, 0),
    ),
    "davis-topography/*.txt": ("", "column_1 column_2", (52, 0, 0)),
    "meuse/*.txt": ("--values om", "x y", (153, 2, 0)),
    "piv-davis/*.txt": ("--values u,v --where 'u != 0 or v != 0'", "x y", (1566, 0, 2530)),
    "piv-tip-vortex/*.txt": ("--values u,v --where 'mask == 0'", "x y", (4977, 0, 0)),
    "chesapeake-bay/*.nc": ("", "lon lat", (7258, 0, 0)),
}


@pytest.fixture
def run(capsys):
    def run(path, flags):
        status = main(["values", str(path), *shlex.split(f"{flags} {QUICK}")])
        printed = capsys.readouterr()
        assert status == 0, printed.err
        return json.loads(printed.out)

    return run


@pytest.mark.parametrize("pattern", FILES)
def test_files_fit_unedited(pattern, data_folder, run):
    flags, coords, counts = FILES[pattern]
    (path,) = data_folder.glob(pattern)
    info = run(path, flags)
    assert info["coords"] == coords.split()
    assert (info["points"], info["missing"], info["filtered"]) == counts


def test_masked_vectors_are_noticed(data_folder, run):
    warnings = run(data_folder / "piv-davis/B00001.txt", "--values u,v")["warnings"]
    assert "2,530 of 4,096 vectors are exactly zero" in warnings[0]


@pytest.mark.parametrize("frame", [1, 2])
def test_insight_frames_fit_their_valid_vectors(frame, data_folder, run, tmp_path):
    (path,) = data_folder.glob(f"piv-soap-film/Run00000{frame}*.vec")
    run(path, f"--values u,v --where 'CHC > 0' --residuals {tmp_path}/used.csv")
    rows = np.loadtxt(path, delimiter=",", skiprows=1)
    used = pd.read_csv(tmp_path / "used.csv")
    assert_allclose(used[["X mm", "Y mm", "U m/s", "V m/s"]], rows[rows[:, 4] > 0, :4])
    assert "--where 'CHC > 0'" in run(path, "--values u,v")["warnings"][0]


def test_codar_radials_are_read_by_name(data_folder, run):
    paths = sorted(data_folder.glob("hfradar-monterey/*.ruv"))
    assert len(paths) == 11
    for path in paths:
        table = Table(path)
        speed, heading, east = (table.numbers(table.find(n)) for n in ("VELO", "HEAD", "VELU"))
        assert_allclose(speed * np.sin(np.radians(heading)), east, atol=0.2)
        info = run(path, RADIALS)
        assert info["coords"] == ["LOND", "LATD"]
        assert f"%TableRows: {info['points']}\n" in path.read_text("latin-1")
