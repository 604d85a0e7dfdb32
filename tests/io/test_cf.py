"""NetCDF as the CF conventions define it. The netCDF4 library writes the files."""

from pathlib import Path

import netCDF4
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pyproj import CRS, Transformer
from reading import read

from fem_fit import InputError

pytestmark = pytest.mark.usefixtures("folder")
X, Y = np.arange(4.0), np.arange(3.0)
FIELD = 10 + X + 4 * Y[:, None]
UTM = {key: value for key, value in CRS(32618).to_cf().items() if key != "crs_wkt"}
ROTATED = {
    "grid_mapping_name": "rotated_latitude_longitude",
    "grid_north_pole_latitude": 39.25,
    "grid_north_pole_longitude": -162.0,
}


def write(values=FIELD, about=(), kind="f4", axes=None, mapping=None, form="NETCDF4", record=False):
    """`axes` has the numbers and the attributes of each, by name."""
    axes = axes or {"x": (X, {}), "y": (Y, {})}
    with netCDF4.Dataset("a.nc", "w", format=form) as file:
        for i, (name, (numbers, attributes)) in enumerate(axes.items()):
            file.createDimension(name, None if record and i else len(numbers))
            file.createVariable(name, "f8", name).setncatts(attributes)
            file[name][:] = numbers
        if mapping:
            file.createVariable("crs", "i4").setncatts(mapping)
        variable = file.createVariable("t", kind, list(axes)[::-1])
        variable.setncatts(dict(about) | ({"grid_mapping": "crs"} if mapping else {}))
        variable.set_auto_maskandscale(False)
        variable[: len(values)] = values


def in_degrees(columns):
    change = Transformer.from_crs(columns.crs, 4326, always_xy=True)
    return np.transpose(change.transform(*columns.points.to_numpy().T))


@pytest.mark.parametrize(
    ("values", "about", "kind"),
    [
        (FIELD, {"valid_range": np.float32([11, 20])}, "f4"),
        (FIELD, {"valid_min": np.float32(12)}, "f4"),
        (FIELD, {"valid_max": np.int16(15), "scale_factor": 0.5, "add_offset": 100.0}, "i2"),
        (FIELD, {"valid_range": np.int16([12, 15]), "scale_factor": -2.0}, "i2"),
        *((FIELD[:2], {"scale_factor": 0.01}, kind) for kind in ("i2", "u2", "i4", "u4", "i8")),
        (FIELD[:2], {"missing_value": np.int16(11)}, "i2"),
        (FIELD[:2], {"scale_factor": 2.0}, "f8"),
    ],
)
def test_missing_values_are_those_of_the_netcdf_library(values, about, kind):
    write(values, about, kind)
    with netCDF4.Dataset("a.nc") as file:
        expected = file["t"][:].astype(float).filled(np.nan).ravel()
    assert 0 < np.isnan(expected).sum() < 12
    assert_allclose(read("a.nc").values["t"], expected, rtol=1e-6)


def test_limits_in_unpacked_units_or_in_another_precision():
    write(FIELD, {"scale_factor": 10.0, "valid_range": [110.0, 200.0]}, "i2")
    assert_array_equal(read("a.nc").values["t"], [np.nan, *range(110, 201, 10), np.nan])
    write(-FIELD, {"_Unsigned": "true", "valid_range": np.int8([0, -12])}, "i1")
    assert_array_equal(read("a.nc").values["t"], [np.nan] * 2 + [*range(244, 234, -1)])
    write(FIELD / 100, {"valid_range": [0.1, 0.2]})
    assert read("a.nc").values["t"].isna().tolist() == [False] * 11 + [True]


@pytest.mark.parametrize(
    ("east", "north", "size"),
    [
        *((f"degree{s}E", f"degree{s}N", 1) for s in ("", "_", "s", "s_")),
        ("degree_east", "degree_north", 1),
        ("Degrees East", "Degrees North", 1),
        ("degrees_west", "degrees_south", -1),
    ],
)
def test_every_spelling_of_degrees(east, north, size):
    write(axes={"i": (X, {"units": east}), "j": (Y, {"units": north})})
    columns = read("a.nc")
    assert columns.crs == "EPSG:4326"
    assert_allclose(10 + columns.points @ [size, 4 * size], columns.values["t"])


@pytest.mark.parametrize(("units", "size"), [("radian", 180 / np.pi), ("degrees", 1)])
def test_longitudes_known_by_their_standard_name(units, size):
    about = [{"standard_name": name, "units": units} for name in ("longitude", "latitude")]
    write(axes={"i": (X / size, about[0]), "j": (Y / size, about[1])})
    assert_allclose(in_degrees(read("a.nc")) @ [1, 4] + 10, FIELD.ravel())


@pytest.mark.parametrize("mapping", [UTM, CRS(32618).to_cf()], ids=["parameters", "text"])
@pytest.mark.parametrize(
    ("units", "metres"),
    [("km", 1e3), ("1000 m", 1e3), ("100km", 1e5), ("ft", 0.3048), ("US_survey_foot", 1200 / 3937)],
)
def test_axes_in_any_length_lie_where_they_should(units, metres, mapping):
    x, y = 6e5 + 100 * X, 4e6 + 100 * Y
    axes = {"x": (x / metres, {"units": units}), "y": (y / 1000, {"units": "kilometres"})}
    write(axes=axes, mapping=mapping)
    expected = Transformer.from_crs(32618, 4326, always_xy=True).transform(*np.meshgrid(x, y))
    assert_allclose(in_degrees(read("a.nc")), np.reshape(expected, (2, -1)).T, atol=1e-7)


def test_a_false_origin_is_in_the_unit_of_the_axes():
    mapping = {
        "grid_mapping_name": "lambert_azimuthal_equal_area",
        "longitude_of_projection_origin": 12.0,
        "latitude_of_projection_origin": 47.0,
        "false_easting": 400.0,
        "false_northing": 300.0,
    }
    write(axes={"x": (400 + X, {"units": "km"}), "y": (300 + Y, {"units": "km"})}, mapping=mapping)
    assert_allclose(in_degrees(read("a.nc"))[0], [12, 47])


def test_a_satellites_angles_and_units_that_mean_nothing():
    satellite = CRS("+proj=geos +h=35786023 +lon_0=-75 +sweep=x +ellps=GRS80")
    axes = {"x": (X / 100, {"units": "rad"}), "y": (Y / 100, {"units": "rad"})}
    write(axes=axes, mapping=satellite.to_cf())
    # Along the equator, by the law of sines.
    expected = np.degrees(np.arcsin(np.sin(X / 100) * (1 + 35786023 / 6378137)) - X / 100) - 75
    assert_allclose(in_degrees(read("a.nc"))[:4, 0], expected)
    write(axes=axes, mapping=UTM)
    with pytest.raises(InputError, match="in 'rad', which is no length"):
        read("a.nc")
    write(mapping={"grid_mapping_name": "unheard_of"})
    assert "cannot be read" in read("a.nc").warnings[0]


def test_a_rotated_pole():
    about = [{"standard_name": f"grid_{n}", "units": "degrees"} for n in ("longitude", "latitude")]
    write(axes={"i": (X, about[0]), "j": (Y, about[1])}, mapping=ROTATED)
    assert_allclose(in_degrees(read("a.nc"))[0], [18, 50.75])


def test_staggered_grids_each_have_their_own_positions():
    with netCDF4.Dataset("a.nc", "w") as file:
        for name, count in (("rho", 5), ("u", 4)):
            file.createDimension(name, count)
            for axis, units in (("lon", "degree_east"), ("lat", "degree_north")):
                file.createVariable(f"{axis}_{name}", "f8", name).units = units
                file[f"{axis}_{name}"][:] = count
            file.createVariable(f"on_{name}", "f8", name)[:] = 1
    columns = read("a.nc:on_u")
    assert (columns.crs, columns.points.to_numpy().tolist()) == ("EPSG:4326", [[4, 4]] * 4)


@pytest.mark.parametrize("record", [False, True])
@pytest.mark.parametrize(
    "form", ["NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA", "NETCDF4"]
)
def test_a_file_that_lacks_even_its_last_byte_is_refused(form, record):
    write(about={"units": "K"}, form=form, record=record)
    assert_array_equal(read("a.nc").values["t"], FIELD.ravel())
    whole = Path("a.nc").read_bytes()
    for length in (30, len(whole) - 40, len(whole) - 1):
        Path("a.nc").write_bytes(whole[:length])
        with pytest.raises(InputError, match="Cannot read"):
            read("a.nc")
