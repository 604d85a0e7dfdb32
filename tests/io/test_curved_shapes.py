"""Layers may hold arcs, which Shapely cannot."""

import struct

import numpy as np
import pyarrow
import pyogrio
import pytest
import shapely
from numpy.testing import assert_allclose

import fem_fit as ff
from fem_fit.io.gis import read_features

pytestmark = pytest.mark.filterwarnings("ignore:Registering non-standard")


def made_of(code, *parts):
    return struct.pack("<BII", 1, code, len(parts)) + b"".join(parts)


def arc(*points):
    return made_of(8, *(struct.pack("<2d", *point) for point in points))


def layer(path, *shapes):
    table = {"people": 10.0 * np.arange(1, len(shapes) + 1), "g": pyarrow.array(shapes, "binary")}
    pyogrio.write_arrow(
        pyarrow.table(table), path, geometry_name="g", geometry_type="Unknown", crs="EPSG:32632"
    )
    return path


DISC = made_of(10, arc((1, 0), (-1, 0), (1, 0)))  # a CurvePolygon
SQUARE = shapely.box(2, 0, 3, 1).wkb
BOW = arc((0, 0), (1, 1), (2, 0))
TRIANGLE = made_of(17, struct.pack("<I8d", 4, 0, 0, 1, 0, 0, 1, 0, 0))


@pytest.mark.parametrize("suffix", [".gpkg", ".fgb"])
def test_arcs_become_short_edges_and_keep_their_rows(suffix, tmp_path):
    shapes = DISC, made_of(12, DISC, SQUARE), SQUARE, BOW, made_of(11, made_of(9, BOW))
    found = read_features(layer(tmp_path / f"a{suffix}", *shapes))
    shapes = found.shapes[np.argsort(found.table["people"])]
    assert_allclose(shapely.area(shapes), [np.pi, np.pi + 1, 1, 0, 0], rtol=1e-3)
    assert_allclose(shapely.length(shapes[3:]), np.pi, rtol=1e-3)


def test_totals_over_curved_regions(run, folder):
    layer("a.gpkg", made_of(12, DISC), None, made_of(12, SQUARE))
    run("totals a.gpkg --values people --size 0.7 --save a.fit")
    assert_allclose(ff.load("a.fit").integrate("a.gpkg"), [10, 0, 30])


@pytest.mark.parametrize(
    ("shape", "words"), [(made_of(7, DISC), "with arcs"), (made_of(16, TRIANGLE), "triangulated")]
)
def test_shapes_that_gdal_leaves_as_they_are_get_refused(shape, words, tmp_path):
    with pytest.raises(ff.InputError, match=f"{words}.*ogr2ogr"):
        read_features(layer(tmp_path / "a.gpkg", SQUARE, shape))
