"""Under MPI the command line reads and writes in shares, and nothing else differs."""

import json
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import pyvista
from helpers import mpirun, noisy_wave, wave_gradient
from numpy.testing import assert_allclose

from fem_fit.cli import main

MODEL = "--cells 6 --order 2 --shape 9 --json --quiet"
COMMANDS = [
    f"values in.csv --values z --where 'track > 3' --groups track {MODEL} -o @0.csv "
    "--residuals @1.csv",
    f"values in.csv --values z --robust --smoothing 1e-3 {MODEL} --outliers @2.csv "
    "--residuals @.pvtu --report @.html",
    f"gradients in.parquet --coords x,y --values sx,sy --sigma a,b --where 'track < 6' {MODEL} "
    "--smoothing 1e-3 -o @3.csv --residuals @.vtu",
    "values in.csv --coords x,y --values note",
    f"values angles.csv --values wd --where 'n > 250' {MODEL} --smoothing 1e9 -o @4.csv",
    f"values angles.csv --bearing wd {MODEL} --smoothing 1e6 -o @5.csv -o @.tif",
    f"values in.csv in.parquet --values z --groups file {MODEL} --smoothing 1 --residuals @6.csv",
    f"values in.csv --coords x,y --values rain --where 'track > 3' {MODEL} --smoothing 1e-4",
    f"values polar.csv --speed s --bearing b --convention from --crs EPSG:3413 {MODEL} "
    "--smoothing 1 --where 's > 3' -o @7.csv --residuals @8.csv",
]


def test_three_ranks_give_what_one_does(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    points, z = noisy_wave(600)
    z[[10, 590]], z[400] = 9, np.nan
    table = pd.DataFrame(np.c_[points, z, wave_gradient(points)], columns=[*"xyz", "sx", "sy"])
    rows = np.arange(600)
    # The sigmas of the components differ in one share only, and --where empties another.
    table = table.assign(track=rows // 60, a=1, b=1 + (rows > 250), note=[*["1"] * 599, "lost"])
    table["rain"] = np.maximum(0, 1 - 9 * np.linalg.norm(points - 0.5, axis=1))
    table.to_csv("in.csv", index=False)
    table.to_parquet("in.parquet", row_group_size=250)
    west, minutes = ([f"{60 * a:.2f}" for a in axis] for axis in points.T)
    angles = {"lon": [f"3°{m}'W" for m in west], "lat_deg": 40, "lat_min": minutes, "n": rows}
    pd.DataFrame(angles | {"wd": 90 * points[:, 0] - 45}).to_csv("angles.csv", index=False)

    polar = {
        "x": points[:, 0] - 0.5,
        "y": points[:, 1] - 0.5,
        "s": rows / 60,
        "b": 99 * points[:, 0],
    }
    pd.DataFrame(polar).to_csv("polar.csv", index=False)

    script = Path(__file__).parents[1] / "support/shared_tables.py"
    lines = [line.replace("@", "many") for line in COMMANDS]
    done = mpirun(3, "-m", "mpi4py", script, *lines)
    assert done.returncode == 0, done.stderr
    assert done.stderr.count("fem-fit: error") == 1
    for line, many in zip(COMMANDS, json.loads(done.stdout), strict=True):
        status = main(shlex.split(line.replace("@", "one")))
        out, err = capsys.readouterr()
        assert many["statuses"] == [status] * 3
        assert err in done.stderr
        if "note" in line:
            assert "line 601" in err
            continue
        ours, theirs = json.loads(out), json.loads(many["out"])
        assert theirs["warnings"] == ours["warnings"]
        assert ("never negative" in err) == ("rain" in line)
        for key in ("points", "filtered", "comments", "smoothing", "cv_error"):
            assert theirs[key] == (ours[key] and pytest.approx(ours[key], rel=1e-5)), key

    for i in range(9):
        one, many = (pd.read_csv(f"{name}{i}.csv") for name in ("one", "many"))
        pd.testing.assert_frame_equal(many, one, atol=1e-6)
    assert {12, 592} <= set(pd.read_csv("many2.csv")["line"])
    for suffix in ("vtu", "pvtu"):
        one, many = (pyvista.read(f"{name}.{suffix}") for name in ("one", "many"))
        assert one.n_points > 300
        for name in one.point_data:
            assert_allclose(many[name], one[name], atol=1e-6)
    one, many = (Path(f"{name}.html").read_text().split("<h2>")[-1] for name in ("one", "many"))
    assert one.count("<tr>") == many.count("<tr>") >= 2
