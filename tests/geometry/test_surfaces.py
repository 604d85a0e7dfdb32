"""Fits on triangulated surfaces in space."""

import os
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest

import fem_fit as ff
from fem_fit.geometry import Triangulation
from fem_fit.geometry.surface import NearestLocator, closest

pyvista = pytest.importorskip("pyvista")


def folded(along, across):
    """A sheet that runs out, turns through two right angles, and comes back 0.1 above itself."""
    x, z = (np.interp(along, [0, 1, 1.1, 2.1], v) for v in ([0, 1, 1, 0], [0, 0, 0.1, 0.1]))
    return np.c_[x, across, z]


def sheet():
    flat = Triangulation.of_grid([np.linspace(0, 2.1, 22), np.linspace(0, 1, 6)])
    return folded(*flat.points.T), flat.cells


def surface(points, cells):
    return pyvista.PolyData.from_regular_faces(points, cells)


def unfolded(count, seed=0):
    return np.random.default_rng(seed).random((count, 2)) * [2.1, 1]


def fitted(points, values, domain, order=2):
    options = {"energy": ff.Smoothness(order), "space": ff.Lagrange(2, 1.0), "smoothing": 1e-2}
    return ff.fit(ff.Values(points, values), domain=domain, **options)


@pytest.mark.parametrize("order", [1, 2])
def test_a_folded_sheet_gives_the_fit_of_the_flat_one(order):
    flat, probes = unfolded(200), unfolded(100, 1)
    values, (points, cells) = np.sin(3 * flat[:, 0]) + flat[:, 1] ** 2, sheet()
    mesh = Triangulation.of_grid([np.linspace(0, 2.1, 22), np.linspace(0, 1, 6)])
    plane = fitted(flat, values, mesh.to_dolfinx(MPI.COMM_SELF), order)
    cells[::3] = cells[::3, ::-1]  # flipped normals
    fit = fitted(folded(*flat.T), values, surface(points, cells), order)
    assert fit(folded(*probes.T)) == pytest.approx(plane(probes), abs=1e-7)
    assert fit.std(folded(*probes.T)) == pytest.approx(plane.std(probes), rel=1e-3)


def test_near_points_are_projected_and_far_ones_dropped(tmp_path):
    flat = unfolded(200) * [0.4, 1]
    points = folded(*flat.T) - [0, 0, 0.02]
    points[:7, 2] = -0.5
    with pytest.warns(ff.FitWarning, match="Dropped 7 of 200"):
        fit = fitted(points, flat[:, 0], surface(*sheet()))
    # The line runs on round the fold, and does not cross the gap.
    probes = [[0.5, 0.5, 0.01], [0.5, 0.5, 0.11]]
    assert fit(probes) == pytest.approx([0.5, 1.6], abs=1e-6) and np.isnan(fit([0.5, 0.5, 1]))
    assert fit.gradient(probes) == pytest.approx(np.array([[1, 0, 0], [-1, 0, 0]]), abs=1e-6)
    fit.save(tmp_path / "sheet.fit")
    assert ff.load(tmp_path / "sheet.fit")(probes) == pytest.approx(fit(probes))
    fit.write(tmp_path / "sheet.vtu")
    shown = pyvista.read(tmp_path / "sheet.vtu")
    assert shown.area == pytest.approx(2.1) and shown["value"].max() == pytest.approx(2.1)
    with pytest.raises(ff.InputError, match="no grid"):
        fit.write(tmp_path / "sheet.nc")


@pytest.mark.parametrize("kind", ["stl", "ply", "obj", "vtk", "vtp", "msh", "dolfinx"])
def test_every_source_of_a_surface(kind, tmp_path):
    (points, cells), domain, flat = sheet(), tmp_path / f"sheet.{kind}", unfolded(30)
    if kind == "dolfinx":
        domain = Triangulation(points, cells).to_dolfinx(MPI.COMM_SELF)
    elif kind == "msh":
        nodes = [f"{i} {x} {y} {z}" for i, (x, y, z) in enumerate(points, 1)]
        faces = [f"{i} 2 2 1 1 {a} {b} {c}" for i, (a, b, c) in enumerate(cells + 1, 1)]
        lines = ["$MeshFormat", "2.2 0 8", "$EndMeshFormat", "$Nodes", len(nodes), *nodes]
        lines += ["$EndNodes", "$Elements", len(faces), *faces, "$EndElements", ""]
        domain.write_text("\n".join(map(str, lines)))
    else:
        surface(points, cells).save(domain)
    fit = fitted(folded(*flat.T), flat[:, 0], domain)
    assert fit([0, 0.5, 0.1]) == pytest.approx(2.1, abs=1e-4)


def test_the_nearest_of_very_unequal_triangles():
    rng = np.random.default_rng(0)
    corners = rng.random((200, 1, 3)) + rng.normal(size=(200, 3, 3)) * rng.random((200, 1, 1)) ** 4
    mesh, points = (
        Triangulation(corners.reshape(-1, 3), np.arange(600).reshape(-1, 3)),
        rng.random((300, 3)),
    )
    feet = surface(mesh.points, mesh.cells).find_closest_cell(points, return_closest_point=True)[1]
    distances = NearestLocator(mesh).search(points, np.inf)[1]
    assert distances == pytest.approx(np.linalg.norm(feet - points, axis=1), abs=1e-6)


def pipe(sides=300):
    """As a CAD program writes it: each triangle runs its whole length."""
    flat = Triangulation.of_grid([np.linspace(0, 6, sides + 1), np.array([0, 10])])
    return Triangulation(on_pipe(flat.points), flat.cells)


def on_pipe(places, radius=1.0):
    return np.c_[radius * np.cos(places[:, 0]), radius * np.sin(places[:, 0]), places[:, 1]]


def test_the_nearest_of_thin_triangles_is_found_among_a_few(rng, monkeypatch):
    mesh, tried = pipe(), []
    points = on_pipe(rng.random((200, 2)) * [6, 10], rng.uniform(0.9, 1.1, 200))
    feet = surface(mesh.points, mesh.cells).find_closest_cell(points, return_closest_point=True)[1]
    monkeypatch.setattr(
        "fem_fit.geometry.surface.closest", lambda c, p: tried.append(len(p)) or closest(c, p)
    )
    distances = NearestLocator(mesh).search(points, np.inf)[1]
    assert distances == pytest.approx(np.linalg.norm(feet - points, axis=1), abs=1e-9)
    assert sum(tried) < 30 * len(points)


def test_thin_triangles_make_no_huge_file(rng, tmp_path):
    mesh, points = pipe(), on_pipe(rng.random((100, 2)) * [6, 10])
    options = {"energy": ff.Smoothness(1), "space": ff.Lagrange(2, 20.0), "smoothing": 1e-6}
    fit = ff.fit(
        ff.Values(points, points[:, 2]), domain=surface(mesh.points, mesh.cells), **options
    )
    fit.write(tmp_path / "pipe.vtu")
    shown = pyvista.read(tmp_path / "pipe.vtu")
    assert 50_000 < shown.n_cells < 250_000 and shown.area == pytest.approx(fit.domain.measure)
    assert shown["value"][::99] == pytest.approx(fit(shown.points[::99]), abs=1e-5)


def test_bad_meshes_are_repaired_or_refused_by_name():
    (points, cells), flat = sheet(), unfolded(30)

    def fit(points, cells):
        return fitted(folded(*flat.T), flat[:, 0], surface(points, cells))

    soup = points[np.vstack([cells, cells[:2], [0, 0, 1]])].reshape(-1, 3)
    with pytest.warns(ff.FitWarning, match="Dropped 3 triangles"):
        mended = fit(soup, np.arange(len(soup)).reshape(-1, 3))
    assert mended([0, 0.5, 0.1]) == pytest.approx(2.1)
    with pytest.raises(ff.InputError, match="not a manifold"):
        fit(np.vstack([points, [0, 0, -1]]), np.vstack([cells, [7, 8, len(points)]]))
    with pytest.raises(ff.InputError, match=f"degenerate.* number {len(cells)}"):
        fit(points, np.vstack([cells, [0, 1, 2]]))


@pytest.mark.skipif("FEM_FIT_DATA" not in os.environ, reason="needs FEM_FIT_DATA")
def test_the_horseshoe_beats_a_fit_through_space():
    folder, rng = Path(os.environ["FEM_FIT_DATA"], "hub-mesh"), np.random.default_rng(0)
    nodes, cells = (
        np.loadtxt(folder / f"horseshoe_{name}.csv", kind, delimiter=",", skiprows=1)
        for name, kind in (("nodes", float), ("triangles", int))
    )
    x, _, z = nodes.T
    along = np.where(x > 0, np.sign(z) * (1.25 * np.pi / 2 + x), 1.25 * np.arctan2(z, np.abs(x)))
    seen = rng.choice(len(nodes), 200, replace=False)
    data = ff.Values(nodes[seen], along[seen] + rng.normal(0, 0.1, 200))
    on, through = (
        np.sqrt(np.mean((ff.fit(data, domain=domain, **options)(nodes) - along) ** 2))
        for domain, options in (
            (surface(nodes, cells), {"energy": ff.Smoothness(2)}),
            (ff.Box(nodes.min(axis=0), nodes.max(axis=0)), {"space": ff.Meshless()}),
        )
    )
    assert on < 0.5 * through and on < 0.1
