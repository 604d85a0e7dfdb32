"""The flags of laws, and `fem-fit tracks`."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from fem_fit.cli import main

pytestmark = pytest.mark.usefixtures("folder", "coarse_grids")


def test_a_channel_from_its_file_to_its_walls(run, rng):
    x, y = rng.uniform((0, -1), (2, 1), (80, 2)).T
    pd.DataFrame({"x": x, "y": y, "u": 1 - y**2, "v": 0 * y}).to_csv("piv.csv", index=False)
    pd.DataFrame({"x": [0, 2, 2, 0], "y": [-1, -1, 1, 1]}).to_csv("channel.csv", index=False)
    pd.DataFrame({"x": [0.5, 1.5], "y": [1, -1]}).to_csv("taps.csv", index=False)
    law = "--viscosity 3 --density 0 --length 1 --decay 3 --slack 0 --smoothing 1e-9 --size 0.5"
    walls = "--domain channel.csv --no-slip --open xmin,xmax"
    info = run(f"values piv.csv {law} {walls} --force ymax --flux xmax -o a.vtu --save a.fit")
    assert_allclose([*info["force"], info["flux"]], [12, 0, 4 / 3], atol=0.01)
    run("eval a.fit taps.csv --derive wall_shear,pressure --std -o b.csv")
    found = pd.read_csv("b.csv")
    assert_allclose(found[["wall_shear_x", "pressure"]], [[6, 3], [6, -3]], atol=0.01)
    assert found["pressure_std"].max() < 0.01
    wall = pytest.importorskip("pyvista").read("a_wall.vtu")
    assert_allclose(wall["wall_shear"][:, 0], 6, atol=0.01)
    assert_allclose(abs(wall.points[:, 1]), 1)


@pytest.fixture
def whirl(folder, rng):
    """Particles that circle the origin at 2 radians a second, in no order."""
    times, starts = np.arange(9) / 100, rng.uniform(-1, 1, (150, 2)) @ [1, 1j]
    z = (starts[:, None] * np.exp(2j * times)).ravel() + rng.normal(0, 1e-5, (1350, 2)) @ [1, 1j]
    table = pd.DataFrame(
        {"id": np.arange(1350) // 9, "t": np.tile(times, 150), "x": z.real, "y": z.imag}
    )
    table.assign(run=1).sample(frac=0.9, random_state=0).to_csv("tracks.csv", index=False)
    pd.DataFrame({"x": [0, 0.5], "y": [0, 0.5]}).to_csv("taps.csv", index=False)


@pytest.mark.usefixtures("whirl")
def test_tracks_give_velocity_and_pressure(run):
    info = run("tracks tracks.csv --id id --time t --viscosity 0.01 --density 3 --save a.fit")
    run("eval a.fit taps.csv -o b.csv")
    found = pd.read_csv("b.csv")
    assert info["instant"] == 0.04
    assert_allclose(found[["u", "v"]], [[0, 0], [-1, 1]], atol=0.01)
    assert found["pressure"].diff()[1] == pytest.approx(3, rel=0.02)


@pytest.mark.usefixtures("whirl")
@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("tracks tracks.csv --id id --time t --instant 5", "No track has three"),
        ("tracks tracks.csv --id run --time t", "two positions at one time"),
        ("values tracks.csv --values id,t --density 2", "--viscosity"),
        ("values tracks.csv --values id,t --viscosity 1 --order 2", "--order does not go"),
        ("values tracks.csv --values id,t --poisson 0.3 --traction xmax=a", "takes numbers"),
    ],
)
def test_errors(line, words, capsys):
    assert main(line.split()) == 1
    assert words in capsys.readouterr().err
