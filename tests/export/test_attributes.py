"""Units, long names, directions and signs of the data reach the user."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr
from helpers import fixed, rms
from numpy.testing import assert_allclose
from reading import read

import fem_fit as ff

pytestmark = pytest.mark.usefixtures("folder")
QUICK = "--cells 4 --order 2 --smoothing 1e-3 --shape 5"
HEAT = {"units": "K", "long_name": "Sea temperature", "standard_name": "sea_water_temperature"}


def bearing(x, y):
    return (350 + 60 * (x - 0.5) + 10 * y) % 360


def off(first, second):
    return np.degrees(np.angle(np.exp(1j * np.radians(first - second))))


def test_units_and_names_pass_through_a_saved_fit(run, rng):
    axes = {
        "lon": ("lon", [1.0, 2, 3], {"units": "degreesE"}),
        "lat": ("lat", [50.0, 51, 52], {"units": "degreesN"}),
        "level": ("level", [0.0, 10, 20], {"units": "dbar", "positive": "down"}),
    }
    about = HEAT | {"valid_max": 400.0}
    xr.Dataset({"t": (list(axes), 280 + rng.random((3, 3, 3)), about)}, axes).to_netcdf("in.nc")
    run(f"values in.nc --where level==0 {QUICK} --save a.fit")
    run("eval a.fit --shape 4 --std -o out.nc -o out.tif")
    grid = xr.load_dataset("out.nc")
    assert HEAT.items() <= grid.t.attrs.items() and "valid_max" not in grid.t.attrs
    assert grid.t_std.standard_name == "sea_water_temperature standard_error"
    with rasterio.open("out.tif") as file:
        assert (file.units, file.tags(1)["long_name"]) == (("K", "K"), "Sea temperature")
    run(f"values in.nc --coords lon,lat,level {QUICK.replace('4', '1')} -o out.nc")
    level = xr.load_dataset("out.nc").level
    assert (level.units, level.positive, level.axis) == ("dbar", "down", "Z")


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("z", {"axis": "Z", "positive": "up", "units": "m"}),
        ("Depth (ft)", {"axis": "Z", "positive": "down", "units": "ft"}),
        ("pressure", {"axis": "Z", "positive": "down"}),
        ("year", {}),
    ],
)
def test_a_third_axis_on_a_map(name, expected, rng):
    points = pd.DataFrame(rng.random((30, 3)), columns=["x", "y", name])
    fit = ff.fit(ff.Values(points, points["x"]), crs=32618, **fixed(3, cells=1))
    found = fit.to_xarray(shape=2)[name].attrs
    assert {key: found[key] for key in ("axis", "positive", "units") if key in found} == expected


def test_units_of_what_is_derived(rng):
    points = rng.random((30, 2))
    flow = xr.Dataset({n: ("i", points[:, i], {"units": "m s-1"}) for i, n in enumerate("uv")})
    grid = ff.fit(ff.Values(points, flow), crs=32618, **fixed(cells=2)).to_xarray(shape=2)
    assert (grid.u.units, grid.divergence.units) == ("m s-1", "m s-1 m-1")
    for name, units in (("zinc (total)", None), ("zinc (mg/kg)", "mg/kg"), ("zinc [1]", "1")):
        fit = ff.fit(ff.Values(points, pd.Series(points[:, 0], name=name)), **fixed(cells=2))
        assert fit.to_xarray(shape=2)[name].attrs.get("units") == units


@pytest.mark.parametrize("flags", ["", "--convention from", "--convention towards --values wd"])
def test_a_bearing_alone_is_fitted_across_north(flags, run, rng):
    x, y = rng.random((2, 200))
    measured = (bearing(x, y) + rng.normal(0, 3, 200)) % 360
    pd.DataFrame({"x": x, "y": y, "wd": measured}).to_csv("in.csv", index=False)
    model = "--cells 3 --order 2 --smoothing 1 --shape 7 --std --save a.fit"
    info = run(f"values in.csv --bearing wd {flags} {model} -o a.csv --residuals r.csv")
    assert info["warnings"] == []
    grid, rows = pd.read_csv("a.csv"), pd.read_csv("r.csv")
    error = rms(off(grid.wd, bearing(grid.x, grid.y)))
    assert error < 2 and grid.wd.between(0, 360).all()
    assert 0.3 < rms(grid.wd_std) / error < 3
    assert np.sign(grid.wd_north.mean()) == (-1 if "from" in flags else 1)
    run("eval a.fit in.csv -o at.csv")
    assert_allclose(rows.wd_residual, off(measured, pd.read_csv("at.csv").wd_fit), atol=1e-8)


def test_what_looks_like_an_angle_gets_a_hint(rng):
    x, y = rng.random((2, 150))
    table = {"x": x, "y": y, "a": bearing(x, y), "b": off(bearing(x, y), 180), "WindDir": 90 + x}
    table |= {"height": 360 * x, "noise": rng.uniform(0, 360, 150), "direct_sun": 100 * x}
    pd.DataFrame(table).to_csv("in.csv", index=False)
    hinted = [name for name in list(table)[2:] if read(f"in.csv --values {name}").warnings]
    assert hinted == ["a", "b", "WindDir"]
    assert "--bearing 'a'" in read("in.csv --values a").warnings[0]


def test_a_column_beside_a_bearing_is_still_its_component_and_advice_names_the_speed(run):
    rows = "".join(f"{i % 5},{i // 5},{max(i - 5, 0)},{40 * i % 360}\n" for i in range(25))
    Path("in.csv").write_text(f"x,y,s,head\n{rows}")
    columns = read("in.csv --bearing head --convention towards")
    assert (list(columns.values), columns.directions.shape) == (["s"], (25, 2))
    assert "--speed" in columns.warnings[0]
    info = run(f"values in.csv --speed s --bearing head --convention from {QUICK}")
    assert info["warnings"][0].endswith("--where 's != 0'")


def test_rain_that_goes_negative_gets_a_hint_of_bounds(rng):
    points = rng.random((150, 2))
    storm = np.maximum(0, 60 * np.exp(-30 * np.sum((points - 0.5) ** 2, axis=1)) - 5)
    rain = storm * rng.lognormal(0, 0.15, 150)
    with pytest.warns(ff.FitWarning, match=r"never negative.*bounds=\(0, None\)"):
        ff.fit(ff.Values(points, rain), **fixed())
    # Any warning would be an error: of bounds, or of errors that the dry gauges seem to share.
    ff.fit(ff.Values(points, rain - 0.1), **fixed())
    bounded = ff.fit(ff.Values(points, rain), bounds=(0, None), **fixed(cells=24, smoothing="reml"))
    assert bounded(rng.random((500, 2))).min() >= 0
