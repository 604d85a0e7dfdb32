"""Faults and creases."""

import geopandas
import numpy as np
import pandas as pd
import pytest
import pyvista
import shapely
from helpers import noisy_wave, probes, rms, unit_box, wave
from numpy.testing import assert_allclose
from shapely import LineString

import fem_fit as ff

POINTS, NOISY = noisy_wave(300)
AT = np.random.default_rng(1).random((500, 2))
LINE = LineString([(0.4, 0), (0.6, 1)])
PLATE = {"energy": ff.Smoothness(2), "space": ff.Lagrange(2, 0.15), "smoothing": 1e-3}
IN_BOX = PLATE | {"domain": unit_box()}


def across(points):
    return points[:, 0] - 0.4 - 0.2 * points[:, 1]


def sides(points, east):
    return np.where(east, 3 + points[:, 0], -points[:, 1])


def step(points):
    return sides(points, across(points) > 0)


def roof(points):
    return np.abs(across(points)) + points[:, 1]


def values(field, points=POINTS, **options):
    return ff.Values(points, field(points), **options)


@pytest.mark.parametrize("settings", [{}, PLATE, IN_BOX], ids=["automatic", "margin", "box"])
@pytest.mark.parametrize(("field", "kind"), [(step, "faults"), (roof, "creases")])
def test_planes_on_each_side_are_reproduced(field, kind, settings):
    fit = ff.fit(values(field), **{kind: LINE}, **settings)
    assert_allclose(fit(AT), field(AT), atol=1e-9)


@pytest.mark.parametrize(("kind", "free"), [("faults", 6), ("creases", 4)])
def test_a_stiff_plate_is_the_regression_on_its_null_modes(kind, free):
    def design(points):
        plane, east = np.c_[np.ones(len(points)), points], across(points)[:, None] > 0
        return np.c_[plane, east * (plane if kind == "faults" else across(points)[:, None])]

    fit = ff.fit(ff.Values(POINTS, NOISY), **{kind: LINE}, **IN_BOX | {"smoothing": 1e4})
    effects, (squares,) = np.linalg.lstsq(x := design(POINTS), NOISY)[:2]
    spread = np.sum(design(AT) @ np.linalg.inv(x.T @ x) * design(AT), axis=1)
    assert fit.edf == pytest.approx(free, abs=0.02)
    assert_allclose(fit(AT), design(AT) @ effects, atol=2e-3)
    assert_allclose(fit.std(AT), np.sqrt(spread * squares / (len(x) - free)), rtol=5e-3)


def test_the_search_resolves_a_fault_with_two_tips(rng):
    def slip(points):
        w = ((points - 0.5) @ [1, 1j]) / (0.1 + 0.3j)
        return (w - np.sqrt(w - 1) * np.sqrt(w + 1)).imag

    data = ff.Values(points := rng.random((1000, 2)), rng.normal(slip(points), 0.01))
    fit = ff.fit(data, faults=LineString([(0.4, 0.2), (0.6, 0.8)]), domain=unit_box())
    assert rms(fit(AT) - slip(AT)) < 0.02  # it is 0.13 without the fault
    # Past a tip, the field is continuous again.
    assert np.ptp(fit([[0.65 - 1e-6, 0.95], [0.65 + 1e-6, 0.95]])) < 1e-4


def test_no_datum_changes_sides_when_a_trace_is_simplified(rng):
    y = np.linspace(0, 1, 4000)
    x = 0.5 + 0.1 * np.sin(6 * y) + rng.normal(0, 5e-5, len(y))

    def field(points):
        return sides(points, points[:, 0] > np.interp(points[:, 1], y, x))

    beside = np.c_[x + rng.choice([-1e-6, 1e-6], len(y)), y][1:-1]
    data = values(field, np.r_[POINTS, beside[::2]])
    fit = ff.fit(data, faults=LineString(np.c_[x, y]), **IN_BOX)
    assert fit.info["unknowns"] < 4000
    assert_allclose(fit(beside), field(beside), atol=1e-9)


AWKWARD = {
    "short of the edge": [LINE.intersection(shapely.box(0, 0.003, 1, 0.999))],
    "in two, with a gap": [LINE - shapely.Point(0.5, 0.5).buffer(0.001)],
    "repeated": [LINE, LINE, LINE.reverse(), shapely.transform(LINE, lambda p: p + 1e-11)],
    "crossed": [LINE, LineString([(-1, 0.5), (2, 0.5)]), LineString([(0, 0), (1, 1)])],
    "nearly touched": [LINE, LineString([(0.1, 0.3), (0.5 - 1e-8, 0.5), (0.1, 0.7)])],
    "along the edge": [LINE, LineString([(0, 0), (0.3, 1e-9), (0.3, 0.2)])],
    "with a speck": [LINE, LineString([(0.1, 0.1), (0.1, 0.1 + 1e-7)]), LineString(), None],
}


@pytest.mark.parametrize("name", AWKWARD)
def test_awkward_traces(name):
    fit = ff.fit(values(step), faults=AWKWARD[name], **IN_BOX)
    assert_allclose(fit(AT), step(AT), atol=1e-8)


def test_faults_and_creases_in_an_outline_with_a_hole():
    def field(points):
        return step(points) + np.abs(points[:, 1] - 0.3)

    lake = shapely.Point(0.5, 0.5).buffer(0.5, 100) - shapely.Point(0.55, 0.7).buffer(0.1)
    inside, at = (p[shapely.contains_xy(lake, p)] for p in (POINTS, AT))
    lines = {"faults": LINE & lake, "creases": LineString([(0, 0.3), (1, 0.3)]) & lake}
    fit = ff.fit(values(field, inside), domain=lake, **lines, **PLATE)
    assert_allclose(fit(at), field(at), atol=1e-8)
    fine = np.mgrid[0.001:1:0.002, 0.001:1:0.002].reshape(2, -1).T
    expected = np.mean(field(fine) * shapely.contains_xy(lake, fine))
    assert fit.integrate(lake) == pytest.approx(expected, rel=3e-3)


def test_a_thin_section_is_meshed_in_its_frame():
    units = np.array([4e5, 150])
    space = ff.Lagrange(2, 0.15, frame=np.diag(1 / units))
    fit = ff.fit(
        ff.Values(POINTS * units, roof(POINTS)),
        creases=shapely.transform(LINE, lambda p: p * units),
        domain=ff.Box((0, 0), units),
        **PLATE
        | {"space": space, "energy": ff.Smoothness(2, anisotropy=units), "smoothing": "gcv"},
    )
    assert_allclose(fit(AT * units), roof(AT), atol=1e-8)


def test_a_block_with_no_data_is_level():
    west = across(POINTS) < 0
    with pytest.warns(ff.FitWarning, match="too few data"):
        fit = ff.fit(ff.Values(POINTS[west], NOISY[west]), faults=LINE, **IN_BOX)
    assert_allclose(fit(AT[across(AT) > 0]), np.median(NOISY[west]), atol=1e-9)


@pytest.mark.parametrize("bend", [0, 0.003, 0.05])
def test_a_flap_with_no_data_does_not_swing(bend):
    creases = [LineString([(x, 0), (x + bend, 0.5), (x, 1)]) for x in (0.5, 0.8)]
    data = values(wave, POINTS[POINTS[:, 0] < 0.45])
    with pytest.warns(ff.FitWarning, match="no data beyond a crease"):
        fit = ff.fit(data, creases=creases, **IN_BOX)
    assert_allclose(fit(AT), ff.fit(data, **IN_BOX)(AT), atol=0.1)


def test_the_data_on_both_sides_fix_a_bank_and_one_more_fold_is_reported():
    def bank(points):
        return np.clip(points[:, 0], 0.4, 0.6)

    data = values(bank, POINTS[np.abs(POINTS[:, 0] - 0.5) > 0.1])
    toe, crest, middle = (LineString([(x, 0), (x, 1)]) for x in (0.4, 0.6, 0.5))
    assert_allclose(ff.fit(data, creases=[toe, crest], **IN_BOX)(AT), bank(AT), atol=1e-9)
    with pytest.warns(ff.FitWarning, match="too few data"):
        fit = ff.fit(data, creases=[toe, crest, middle], **IN_BOX)
    assert_allclose(fit(AT), bank(AT), atol=0.02)


def test_slopes_alone_give_a_roof():
    slopes = np.sign(across(POINTS))[:, None] * [1, -0.2] + [0, 1]
    fit = ff.fit(ff.Gradients(POINTS, slopes), creases=LINE, **IN_BOX)
    assert np.ptp(fit(AT) - roof(AT)) < 1e-8


def test_vectors_slip_along_a_fault():
    def slip(points):
        return np.sign(across(points))[:, None] * [0.2, 1]

    for more in ({}, {"energy": ff.DivergenceFree(2), "space": ff.Argyris(0.3)}):
        fit = ff.fit(values(slip), faults=LINE, **IN_BOX | more)
        assert_allclose(fit(AT), slip(AT), atol=1e-7)


def test_a_boundary_condition_leaves_the_sides_of_a_fault_free():
    held = ff.Boundary(value=0)
    fault, sides_ = LineString([(0.5, 0.2), (0.5, 0.8)]), [[0.499, 0.5], [0.501, 0.5]]
    data = ff.Values([[0.45, 0.5], [0.55, 0.5]], [1, -1], exact=True)
    fit = ff.fit(data, faults=fault, boundary=held, **IN_BOX)
    assert fit(sides_)[0] > 0.9 and fit(sides_)[1] < -0.9
    assert_allclose(fit([[0, 0.3], [0.5, 1]]), 0, atol=1e-9)


def test_totals_and_bounds():
    x, y = np.mgrid[0:1:0.25, 0:1:0.25].reshape(2, -1)
    totals = ff.Totals(shapely.box(x, y, x + 0.25, y + 0.25), (x >= 0.5) / 2 + 1 / 16)
    settings = {"space": ff.Lagrange(1, 0.1), "bounds": (0, None)}
    fit = ff.fit(totals, faults=LineString([(0.5, 0), (0.5, 1)]), **settings)
    assert_allclose(fit(AT), 1 + 8 * (AT[:, 0] > 0.5), atol=1e-7)
    with pytest.raises(ff.InputError, match="centre of no region"):
        ff.fit(totals, faults=LineString([(0, 0.1), (0.1, 0)]), **settings)


def test_points_on_a_fault_are_reported_and_take_one_side():
    on = np.c_[0.4 + 0.2 * AT[:, 1], AT[:, 1]]
    with pytest.warns(ff.FitWarning, match=r"on a fault \(3 in all"):
        data = ff.Values(np.r_[POINTS, on[:3]], np.r_[step(POINTS), sides(on[:3], True)])
        fit = ff.fit(data, faults=LINE, **IN_BOX)
    assert_allclose(fit(on), sides(on, True), atol=1e-8)


def test_a_saved_fit_keeps_its_lines(tmp_path):
    lines = {"faults": shapely.Point(0.2, 0.5).buffer(0.15), "creases": LINE}
    fit = ff.fit(data := ff.Values(POINTS, NOISY), **lines, **PLATE)
    fit.save(tmp_path / "a.fit")
    loaded, at = ff.load(tmp_path / "a.fit"), probes()
    assert b'"version": 2' in np.load(tmp_path / "a.fit")["fit.json"].replace(b'":2', b'": 2')
    assert_allclose([loaded(at), loaded.std(at)], [fit(at), fit.std(at)], atol=1e-9)
    for again in ({}, lines):
        assert_allclose(
            ff.fit(data, domain=loaded.domain, **again, **PLATE)(at), fit(at), atol=1e-9
        )


def test_files_keep_the_step_sharp(tmp_path):
    fit = ff.fit(values(step), faults=LINE, **IN_BOX)
    fit.write(tmp_path / "a.vtu")
    cells = pyvista.read(tmp_path / "a.vtu").point_data_to_cell_data()
    assert_allclose(cells["value"], step(cells.cell_centers().points), atol=1e-5)
    grid = fit.to_xarray(shape=(14, 12))["value"].to_dataframe().reset_index()
    assert_allclose(grid["value"], step(grid[["x", "y"]].to_numpy()), atol=1e-9)
    drawn = [s for c in fit.plot().axes[0].collections[:3] for s in c.get_segments()]
    assert [LineString(line).hausdorff_distance(LINE) < 1e-9 for line in drawn] == [True]


def test_a_projected_file_serves_data_in_degrees_across_the_antimeridian(folder, run):
    def placed(points):
        return points + np.array([179.5, -40])

    lon, lat = placed(POINTS).T
    table = {"lon": (lon + 180) % 360 - 180, "lat": lat, "z": 1.0 * (across(POINTS) > 0)}
    pd.DataFrame(table).to_csv("picks.csv", index=False)
    trace = geopandas.GeoSeries([shapely.transform(LINE, placed).segmentize(0.01)], crs=4326)
    trace.to_crs(32760).to_file("faults.gpkg")
    flags = "--order 2 --size 20000 --smoothing 1e6 --save a.fit"
    assert run(f"values picks.csv --values z --faults faults.gpkg {flags}")["breaks"] == "1 fault"
    assert_allclose(ff.load("a.fit")(placed(probes())), across(probes()) > 0, atol=1e-8)


def test_a_damaged_file_loses_no_fault_without_a_word(tmp_path):
    path, good = tmp_path / "a.geojson", shapely.to_geojson(LINE)

    def fitted(*shapes, encoding="utf-8"):
        form = '{"type": "Feature", "properties": {"name": "Côte"}, "geometry": %s}'
        features = ",".join(form % shape for shape in shapes)
        path.write_text(f'{{"type": "FeatureCollection", "features": [{features}]}}', encoding)
        return ff.fit(values(step), faults=path, **IN_BOX)

    with pytest.warns(ff.FitWarning, match="Dropped 1 of 2 faults"):
        assert_allclose(fitted(good, good.replace("0.4", "null"))(AT), step(AT), atol=1e-9)
    with pytest.raises(ff.InputError, match="no faults that can be read"):
        fitted(good.replace("LineString", "Line String"))
    with pytest.raises(ff.InputError, match="UTF-8"):
        fitted(good, encoding="cp1252")


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"faults": LINE, "space": ff.Splines(4)}, "cannot follow"),
        ({"faults": LINE, "space": ff.Meshless()}, "cannot follow"),
        ({"creases": LINE, "space": ff.Argyris()}, "cannot follow"),
        ({"creases": LINE, "energy": ff.Smoothness(3)}, "order 1 or 2"),
        ({"creases": LINE, "energy": ff.PDE.biharmonic()}, "order 1 or 2"),
        ({"faults": LINE, "energy": ff.PDE.residual()}, "condition along each fault"),
        ({"faults": [(0, 0), (1, 1)]}, "Pass Shapely lines"),
        ({"faults": shapely.points(POINTS)}, "are points"),
        ({"faults": LINE, "domain": "globe", "crs": 4326}, "in place of the globe"),
        ({"faults": __file__}, "GIS file"),
        ({"faults": LineString([(0, 0), (1, np.inf)])}, "not finite"),
        ({"creases": LineString([(5, 5), (6, 6)])}, "No creases are inside"),
    ],
)
def test_refusals(settings, message):
    with pytest.raises(ff.InputError, match=message):
        ff.fit(values(step), **settings)


def test_there_are_no_faults_in_3d():
    with pytest.raises(ff.InputError, match="2D"):
        ff.fit(ff.Values(*noisy_wave(dim=3)), faults=LINE)


def test_the_search_finds_a_noisy_roof_to_be_two_planes(rng):
    points = rng.random((300, 2))
    fit = ff.fit(ff.Values(points, rng.normal(np.abs(across(points)), 0.01)), creases=LINE)
    assert fit.edf < 10
    assert rms(fit(AT) - np.abs(across(AT))) < 0.005
