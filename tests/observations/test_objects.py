"""The kinds of array and table that observations and queries take."""

from copy import deepcopy

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from helpers import fixed
from numpy.testing import assert_array_equal

import fem_fit as ff
from fem_fit.support.arrays import as_points

XY = np.random.default_rng(0).integers(0, 100, (30, 2)).astype(float)
Z = np.where(np.arange(30) == 4, np.nan, XY @ [1, 2])
FRAME = pd.DataFrame(XY, columns=["x", "y"])
CODED = np.nan_to_num(Z, nan=-9999)
POINTS = {
    "list": XY.tolist(),
    "uint8": XY.astype(np.uint8),
    "float32": np.asfortranarray(XY, np.float32),
    "structured": FRAME.to_records(index=False),
    "DataFrame": FRAME,
    "nullable": FRAME.astype({"x": "Int64", "y": "Float32"}),
    "DataArray": xr.DataArray(XY, dims=("site", "axis"), name="position"),
    "Dataset": FRAME.to_xarray(),
    "Shapely array": shapely.points(XY),
    "Shapely list": list(shapely.points(XY)),
    "zero heights": shapely.points(np.pad(XY, ((0, 0), (0, 1)))),
    "Series of points": pd.Series(shapely.points(XY)),
    "GeometryArray": gpd.points_from_xy(*XY.T),
    "GeoSeries": gpd.GeoSeries(shapely.points(XY)),
    "GeoDataFrame": gpd.GeoDataFrame({"a": Z, "b": Z}, geometry=shapely.points(XY)),
}
VALUES = {
    "None": [None if np.isnan(z) else z for z in Z],
    "NA": pd.array(Z, "Int64").tolist(),
    "float32": Z.astype(np.float32),
    "masked integers": np.ma.masked_equal(CODED.astype(int), -9999),
    "masked floats": np.ma.masked_equal(CODED, -9999),
    "list from a masked array": list(np.ma.masked_equal(CODED, -9999)),
    "Int64": pd.Series(Z, dtype="Int64"),
    "Arrow": pd.Series(Z, dtype="float32[pyarrow]"),
    "categories": pd.Series(Z, dtype="category"),
    "DataArray": xr.DataArray(Z),
}


def fitted(points, values):
    with pytest.warns(ff.FitWarning, match="Dropped 1 of 30"):
        return ff.fit(ff.Values(points, values), **fixed() | {"domain": ff.Box((0, 0), (99, 99))})


@pytest.fixture(scope="module")
def reference():
    return fitted(XY, Z)


@pytest.mark.parametrize("kind", POINTS)
def test_points_of_any_kind(kind, reference):
    points = POINTS[kind]
    data = ff.Values(points, Z)
    assert_array_equal(data.block.points, XY)
    assert data.coordinate_names in (None, ("x", "y"))
    assert_array_equal(reference(points), reference(XY))


@pytest.mark.parametrize("kind", VALUES)
def test_values_of_any_kind_stay_as_they_are(kind, reference):
    points, before = XY.copy(), deepcopy(VALUES[kind])
    assert_array_equal(fitted(points, VALUES[kind]).residuals, reference.residuals)
    assert repr(VALUES[kind]) == repr(before)
    assert_array_equal(points, XY)


def test_later_changes_do_not_reach_an_observation():
    points, slopes = XY.copy(), FRAME.copy()
    data = ff.Gradients(points, slopes)
    points[:], slopes.iloc[:] = 0, 0
    assert_array_equal(data.block.points, XY)
    assert_array_equal(data.block.data[:, 0], XY)


def test_only_geopandas_gives_a_crs():
    assert ff.Values(POINTS["GeoDataFrame"].set_crs(28992), Z).crs.to_epsg() == 28992
    assert ff.Gradients(POINTS["GeoSeries"].set_crs(4326), XY).crs.to_epsg() == 4326
    assert ff.Values(POINTS["DataArray"].assign_attrs(crs="none"), Z).crs is None


def test_heights_and_absent_shapes(reference):
    shapes = [None, shapely.Point(1, 2, 3), shapely.Point()]
    expected = [[np.nan] * 3, [1, 2, 3], [np.nan] * 3]
    assert_array_equal(ff.Values(shapes, [1, 2, 3]).block.points, expected)
    assert_array_equal(reference(shapes), [np.nan, reference([1, 2]), np.nan])
    assert reference(shapes[1]) == reference([1, 2])


def test_named_query_columns_are_put_in_order():
    assert_array_equal(as_points(FRAME[["y", "x"]], 2, ("X", "Y"))[0], XY)
    assert_array_equal(as_points(FRAME, 2, ("east", "north"))[0], XY)


@pytest.mark.parametrize(
    ("points", "values", "message"),
    [
        (FRAME, pd.Series(Z).sort_values(), "different orders"),
        (FRAME, pd.Series(Z).sort_values().to_xarray(), "different orders"),
        (FRAME.assign(y=pd.Timestamp("2020")), Z, "dates"),
        (FRAME.assign(y=pd.Timestamp("2020", tz="UTC")), Z, "real numbers"),
        (FRAME.assign(y="north"), Z, "real numbers"),
        (shapely.buffer(shapely.points(XY), 1), Z, "Polygon"),
    ],
)
def test_what_would_be_misread_is_refused(points, values, message):
    with pytest.raises(ff.InputError, match=message):
        ff.Values(points, values)
