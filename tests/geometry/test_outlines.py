"""Domains in every form, and that nothing leaks across land."""

import json
from pathlib import Path

from mpi4py import MPI

import numpy as np
import problems
import pyogrio
import pytest
import pyvista
import shapely
from dolfinx import io, mesh
from helpers import noisy_wave, probes, rms, wave
from numpy.testing import assert_allclose

import fem_fit as ff
from fem_fit.cli import main
from fem_fit.geometry import Chart, Outline, mesher
from fem_fit.observations import Dataset

MESHES = Path(__file__).parents[2] / "meshes"
LAKE = shapely.box(0, 0, 1, 1) - shapely.box(0.4, 0.4, 0.6, 0.6)
PLAIN = {"energy": ff.Smoothness(2), "smoothing": 1e-3}
SPACES = [ff.Lagrange(2, 0.15), ff.Argyris(0.3), ff.Splines(30)]


def inside(area, count=300, seed=0):
    points = np.random.default_rng(seed).uniform(area.bounds[:2], area.bounds[2:], (30 * count, 2))
    return points[shapely.contains_xy(area, points)][:count]


def mesh_of(area, points, size):
    site = Dataset.of([ff.Values(points, points[:, 0])], Outline(area), Chart(), MPI.COMM_SELF)
    return site.domain.triangulate(site, size)


def saved(form, folder):
    shell, hole = (np.array(ring.coords) for ring in (LAKE.exterior, *LAKE.interiors))
    path = folder / f"lake{form}"
    if form in (".shp", ".gpkg"):
        pyogrio.raw.write(
            path, shapely.to_wkb([LAKE]), [], [], geometry_type="Polygon", crs="EPSG:32618"
        )
    elif form.endswith(".geojson"):
        path.write_text(shapely.to_geojson(LAKE.boundary if "lines" in form else LAKE))
    elif form == "-closed.csv":
        np.savetxt(path, np.vstack([shell, hole]), delimiter=",", header="X,Y", comments="")
    elif form == "-open.txt":
        path.write_text(
            "".join(">\n" + "".join(f"{x} {y}\n" for x, y in r[:-1]) for r in (shell, hole))
        )
    else:
        return np.vstack([shell[:-1], [np.nan] * 2, hole[:-1]])
    return path


@pytest.mark.parametrize(
    "form", [".shp", ".gpkg", ".geojson", "-lines.geojson", "-closed.csv", "-open.txt", "array"]
)
def test_outlines_in_every_form(form, tmp_path):
    points = inside(LAKE)
    fit = ff.fit(
        ff.Values(points, wave(points)), domain=saved(form, tmp_path), space=SPACES[0], **PLAIN
    )
    assert fit.domain.polygon.equals(LAKE)
    assert np.isnan(fit([[0.5, 0.5], [0.3, 0.5], [1.1, 0.5]])).tolist() == [True, False, True]


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("form", ["dolfinx", ".xdmf", ".msh", ".geo"])
def test_meshes_in_every_form(form, dim, tmp_path):
    domain = path = tmp_path / f"mesh{form}"
    shape = (
        "Rectangle(1) = {0,0,0,1,1}; Recombine Surface{1};"
        if dim == 2
        else "Box(1) = {0,0,0,1,1,1};"
    )
    script = f'SetFactory("OpenCASCADE"); {shape} Mesh.MeshSizeMin = 0.4;\n'
    if form == ".geo":
        path.write_text(script)
    elif form == ".msh":
        (tmp_path / "make.geo").write_text(f'{script}Mesh 3; SetOrder 2; Save "{path}";\n')
        mesher.read_gmsh(tmp_path / "make.geo")
    else:
        square = mesh.create_unit_square(MPI.COMM_SELF, 3, 3, mesh.CellType.quadrilateral)
        domain = square if dim == 2 else mesh.create_unit_cube(MPI.COMM_SELF, 2, 2, 2)
        if form == ".xdmf":
            with io.XDMFFile(MPI.COMM_SELF, path, "w") as file:
                domain = file.write_mesh(domain) or path
    points = probes(dim)
    fit = ff.fit(ff.Values(points, points.sum(axis=1)), domain=domain, **PLAIN)
    corners = np.array([[0.0] * dim, [1.0] * dim, [0.5] * dim, [1.01] * dim])
    assert_allclose(fit(corners), [0, dim, dim / 2, np.nan], atol=1e-8)
    assert fit.domain.measure == pytest.approx(1)


@pytest.mark.parametrize(
    ("name", "measure"), [("horseshoe", 6.56), ("channel", 7.5), ("vessel", 2.46)]
)
def test_the_shipped_geometries(name, measure):
    from fem_fit.arguments.sources import placed

    assert placed([], MESHES / f"{name}.geo", None, False, MPI.COMM_SELF)[
        0
    ].measure == pytest.approx(measure, rel=0.07)


def test_the_horseshoe_is_far_better_than_on_a_box():
    problem = problems.horseshoe()
    data = ff.Values(problem.points, problem.values)
    assert problem.error(ff.fit(data, domain=problem.boundary)(problem.test)) < 0.04
    assert problem.error(ff.fit(data, space=ff.Splines(20), **PLAIN)(problem.test)) > 0.1


@pytest.mark.parametrize("space", SPACES, ids=repr)
def test_nothing_leaks_across_a_wall(space):
    """The wall wiggles, so simplifying it carelessly would put points on the wrong side."""
    y = np.linspace(0.1, 1.1, 300)
    width = 0.04 if isinstance(space, ff.Splines) else 1e-4
    wall = shapely.LineString(np.column_stack([0.5 + 8e-4 * np.sin(60 * y), y]))
    area = shapely.box(0, 0, 1, 1) - wall.buffer(width, cap_style="flat")

    def step(points):
        side = np.sign(points[:, 0] - np.interp(points[:, 1], y, 0.5 + 8e-4 * np.sin(60 * y)))
        return side * np.maximum(points[:, 1] - 0.2, 0) ** 2

    beside = np.array(wall.coords)[150:260]
    beside = np.vstack([beside + np.array([sign * 1.5 * width, 0]) for sign in (1, -1)])
    points = inside(area, 600)
    fit = ff.fit(
        ff.Values(points, step(points)), domain=area, space=space, **PLAIN | {"smoothing": 1e-5}
    )
    assert np.abs(fit(beside) - step(beside)).max() < 0.02


@pytest.mark.parametrize("space", SPACES, ids=repr)
@pytest.mark.parametrize("energy", [ff.Smoothness(2), ff.Smoothness(2, 0.5)], ids=repr)
def test_pieces_are_fitted_apart_and_starved_ones_are_level(space, energy):
    pieces = shapely.box([0, 1.2, 0, 0.6], [0, 0, 1.2, 1.2], [1, 2, 0.2, 0.601], [1, 1, 1.4, 1.201])
    first, second = inside(pieces[0], 101), inside(pieces[1], 20)
    data = ff.Values(np.vstack([first, second, [[0.1, 1.3]]]), [5] * 101 + [-3] * 20 + [7])
    with pytest.warns(ff.FitWarning, match=r"too few data to fix a trend \(2 in all"):
        fit = ff.fit(
            data, domain=shapely.multipolygons(pieces), space=space, energy=energy, smoothing=1e-3
        )
    at = [[1, 1], [1.2, 0], [0.2, 1.4], [0.6005, 1.2005]]
    assert_allclose(fit(at), [5, -3, 7, 5], atol=1e-3)
    assert np.isfinite(fit.std(at)).all()


def test_slopes_give_each_piece_a_mean_of_zero():
    pieces = shapely.multipolygons(shapely.box([0, 2], 0, [1, 4], 1))
    points = inside(pieces)
    fit = ff.fit(
        ff.Gradients(points, np.tile([1, 0], (300, 1))), domain=pieces, space=SPACES[0], **PLAIN
    )
    assert_allclose(fit([[0, 0], [4, 1]]), [-0.5, 1], atol=1e-8)


def test_a_messy_outline_loses_no_data(rng):
    angles = np.linspace(0, 2 * np.pi, 6000, endpoint=False)
    radii = (
        1 + 0.2 * np.sin(5 * angles) + np.convolve(rng.normal(0, 3e-4, 6000), np.ones(9), "same")
    )
    ring = np.repeat(radii[:, None] * np.column_stack([np.cos(angles), np.sin(angles)]), 2, axis=0)
    ring[::2] += 1e-12
    ring = np.insert(ring, 101, [[2, 0.1], ring[100] + [0, 1e-7]], axis=0)  # a spike
    ring = np.insert(ring, 6001, [[-1.5, 0.2], [-1.5, -0.2], ring[6000]], axis=0)  # a loop
    area = shapely.Polygon(ring * 1000 + [5e5, 5e6])
    valid = shapely.make_valid(area, method="structure", keep_collapsed=False)
    points = np.vstack([inside(valid), shapely.get_coordinates(valid)])
    truth = (points[:, 0] - 5e5) / 1000
    fit = ff.fit(ff.Values(points, truth), domain=area, space=ff.Lagrange(2, 200), **PLAIN)
    assert fit.info["points"] == len(points)
    assert np.quantile(np.abs(fit.residuals), 0.99) < 0.01
    assert fit.info["unknowns"] < 30_000


def test_rings_that_touch():
    bow_tie = shapely.Polygon([(0, 0), (1, 1), (1, 0), (0, 1)])
    pinched = shapely.Polygon(LAKE.exterior, [[(0, 0.5), (0.5, 0.3), (0.5, 0.7)]])
    for area, measure in ((bow_tie, 0.5), (pinched, 0.9)):
        cells = mesh_of(area, np.array([[0.9, 0.5], [0.95, 0.6]]), 0.2)
        assert np.abs(cells.signed_volumes).sum() == pytest.approx(measure, rel=1e-3)


def test_cells_are_smaller_where_the_data_are_dense(rng):
    points = np.vstack([rng.random((500, 2)), rng.normal(0.2, 0.03, (3000, 2))])
    cells = mesh_of(shapely.box(0, 0, 1, 1), points, 0.1)
    distances, sizes = (
        np.linalg.norm(cells.centroids - 0.2, axis=1),
        cells.edge_lengths.mean(axis=1),
    )
    assert np.median(sizes[distances < 0.04]) < 0.025
    assert np.median(sizes[distances > 0.6]) == pytest.approx(0.1, rel=0.15)


def test_the_automatic_fit_ignores_the_origin_and_can_be_repeated():
    points = inside(LAKE, 200)
    values = wave(points) + noisy_wave()[1] - wave(noisy_wave()[0])
    fit = ff.fit(ff.Values(points, values), domain=LAKE)
    far = shapely.transform(LAKE, lambda p: 1000 * p + [5e5, 5e6])
    moved = ff.fit(ff.Values(1000 * points + [5e5, 5e6], values), domain=far)
    assert_allclose(moved(1000 * points + [5e5, 5e6]), fit(points), atol=1e-8)
    settings = {name: getattr(fit, name) for name in ("domain", "energy", "space", "smoothing")}
    assert_allclose(ff.fit(ff.Values(points, values), **settings)(points), fit(points), atol=1e-10)


@pytest.mark.parametrize("space", SPACES, ids=repr)
def test_outputs_show_the_smooth_field_inside_the_domain(space, tmp_path):
    points = inside(LAKE)
    fit = ff.fit(ff.Values(points, wave(points)), domain=LAKE, space=space, **PLAIN)
    fit.write(tmp_path / "out.vtu", std=True)
    grid = pyvista.read(tmp_path / "out.vtu")
    assert grid.compute_cell_sizes()["Area"].sum() == pytest.approx(LAKE.area, rel=0.005)
    sampled = pyvista.PolyData(np.pad(points, ((0, 0), (0, 1)))).sample(grid)
    assert np.median(np.abs(sampled["value"] - fit(points))) < 1e-4
    assert int(fit.to_xarray(shape=11)["value"].isnull().sum()) == 1
    nodes = fit.function.function_space.tabulate_dof_coordinates()[:, :2]
    assert rms(fit.function.x.array - wave(nodes)) < 0.02


def test_the_command_line_takes_an_outline(tmp_path, capsys):
    points, values = noisy_wave()
    np.savetxt(tmp_path / "in.txt", np.column_stack([points, values]))
    flags = f"--domain {saved('.geojson', tmp_path)} --space argyris --size 0.3 --json"
    assert main(f"values {tmp_path}/in.txt {flags} -o {tmp_path}/out.png".split()) == 0
    info = json.loads(capsys.readouterr().out)
    assert (info["outside"], info["order"]) == (np.sum(~shapely.contains_xy(LAKE, points)), 3)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("absent.shp", None, "no such file"),
        ("a.geojson", "{", "Cannot read"),
        ("a.geojson", '{"type": "LineString", "coordinates": [[0,0],[1,1]]}', "encloses no area"),
        ("a.geo", "Point(1) = {0,0;", "Gmsh could not read"),
        ("a.geo", "Point(1) = {0,0,0};", "no surface or volume"),
        ("a.xdmf", "<a>", "no XDMF grid"),
        ("a.txt", "0 0 1\n1 0 1\n1 1 1\n", "needs two columns"),
    ],
)
def test_domains_that_cannot_be_used(name, content, message, tmp_path):
    if content:
        (tmp_path / name).write_text(content)
    with pytest.raises(ff.InputError, match=message):
        ff.fit(ff.Values(*noisy_wave()), domain=tmp_path / name)


def test_meshing_that_does_not_end_is_stopped(tmp_path, monkeypatch):
    monkeypatch.setattr(mesher, "SECONDS", 1)
    (tmp_path / "slow.geo").write_text("Sleep 60;\n")
    with pytest.raises(ff.InputError, match="within 1 s"):
        ff.fit(ff.Values(*noisy_wave()), domain=tmp_path / "slow.geo")
