"""The paths that large fits take, against the direct solver on small ones."""

import numpy as np
import pytest
import shapely
from census import districts
from helpers import fixed, noisy_wave, probes, rms, unit_box, wave, wave_gradient
from numpy.testing import assert_allclose

import fem_fit as ff

PLANE, SPACE = noisy_wave(4000), noisy_wave(1500, dim=3)
FLOW = ff.Values(SPACE[0], wave_gradient(SPACE[0])[:, ::-1] + SPACE[1][:, None])


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("space", [ff.Splines, ff.BognerFoxSchmit], ids=lambda kind: kind.__name__)
def test_sums_in_cells_give_the_equations_of_the_points(space, dim, rng):
    """Data with directions are assembled point by point, and these are the same data."""
    points, sigma = probes(dim, 400), rng.uniform(0.5, 2, 400)
    vectors = wave_gradient(points)
    settings = fixed(dim) | {"space": space((3, 5, 2)[:dim])}
    for kind, energy in ((ff.Gradients, ff.Smoothness(2)), (ff.Values, ff.DivCurl(3, order=1))):
        parts = [kind(points, vectors @ e, directions=e, sigma=sigma) for e in np.eye(dim)]
        whole = ff.fit(kind(points, vectors, sigma=sigma), **settings | {"energy": energy})
        assert_allclose(
            whole(points), ff.fit(*parts, **settings | {"energy": energy})(points), atol=1e-8
        )


@pytest.mark.parametrize(
    ("data", "options"),
    [
        ([ff.Values(*PLANE)], {"space": ff.Splines((61, 70))}),
        (
            [ff.Values(*PLANE)],
            {"space": ff.BognerFoxSchmit(31), "energy": ff.Smoothness(2, 0.3), "domain": None},
        ),
        ([ff.Gradients(PLANE[0], wave_gradient(PLANE[0]))], {"space": ff.Splines(40)}),
        ([ff.Values(*SPACE)], fixed(3, 9)),
    ],
)
def test_multigrid(data, options):
    direct, multigrid = (
        ff.fit(*data, solver=s, **fixed() | options) for s in ("direct", "multigrid")
    )
    assert multigrid.info["solver"] == "cg mg" and multigrid.info["iterations"] < 40
    at = probes(direct.domain.dim)
    assert_allclose(multigrid(at), direct(at), atol=1e-7)
    assert multigrid.edf == pytest.approx(direct.edf, rel=0.1)


def test_a_stalled_multigrid_gives_way_to_the_direct_solver():
    settings = fixed(cells=40, smoothing=1e-9)
    fit = ff.fit(
        ff.Values(*noisy_wave()), solver="multigrid", petsc_options={"ksp_max_it": 2}, **settings
    )
    assert fit.info["solver"] == "cholesky mumps"
    assert_allclose(
        fit(probes()), ff.fit(ff.Values(*noisy_wave()), **settings)(probes()), atol=1e-8
    )


def test_gmres_solves_the_saddle_point_of_totals():
    data = ff.Totals(*districts(40))
    direct, gmres = (
        ff.fit(data, space=ff.Lagrange(1, 0.05), solver=s) for s in ("direct", "iterative")
    )
    assert gmres.info["solver"] == "gmres jor"
    assert_allclose(gmres(probes()), direct(probes()), atol=1e-7)


@pytest.mark.parametrize(
    "energy",
    [
        ff.DivergenceFree(2),
        ff.DivergenceFree(2, 0.3),
        ff.CurlFree(2),
        ff.DivCurl(10),
        ff.Smoothness(2, 0.3),
    ],
    ids=repr,
)
def test_matrix_free(energy):
    settings = fixed(3, (5, 6, 4), smoothing=1e-2) | {"energy": energy}
    direct, free = (ff.fit(FLOW, solver=s, **settings) for s in ("direct", "matrix-free"))
    assert free.info["iterations"] < 150
    assert_allclose(free(probes(3)), direct(probes(3)), atol=1e-5)
    assert free.edf == pytest.approx(direct.edf, abs=4 * np.sqrt(2 * direct.edf))
    if energy.depth:
        assert_allclose(free.potential(probes(3)), direct.potential(probes(3)), atol=1e-4)


def test_matrix_free_is_quick_on_quartics_with_a_margin_and_little_smoothing():
    settings = {"energy": ff.DivergenceFree(3), "space": ff.Splines(6, 4), "smoothing": 1e-5}
    assert ff.fit(FLOW, solver="matrix-free", **settings).info["iterations"] < 200


def test_the_degrees_of_freedom_of_a_fine_grid_are_those_of_a_coarse_one():
    fine, coarse = (ff.fit(ff.Values(*PLANE), **fixed(cells=n, smoothing=0.1)) for n in (240, 40))
    assert fine.info["solver"] == "cg mg"
    assert fine.edf == pytest.approx(coarse.edf, rel=0.1)


def test_a_tile_of_dense_data_chooses_for_the_whole(rng, monkeypatch):
    """Most of this field is calm, and would choose a mesh that is too coarse for its corner."""
    from fem_fit.inference.selection import pilots

    def field(p):
        return wave(p) + np.sin(70 * p[:, 0]) * np.sin(60 * p[:, 1]) * (0.2 + p.prod(axis=1))

    def recorded(*arguments):
        tiles.append(roughest(*arguments))
        return tiles[-1]

    points, tiles, roughest = rng.random((100_000, 2)), [], pilots.roughest_tile
    monkeypatch.setattr(pilots, "roughest_tile", recorded)
    fit = ff.fit(ff.Values(points, rng.normal(field(points), 0.02)))
    assert_allclose(tiles[0].dataset.span, [[0.75, 0.75], [1, 1]], atol=0.01)
    assert rms(fit(probes(count=3000)) - field(probes(count=3000))) < 0.005


def test_the_components_choose_for_a_divergence_free_fit_in_3d(rng):
    points = rng.random((400, 3))

    def flow(p):
        return np.sin(4 * p[:, [2, 0, 1]]) + np.cos(4 * p[:, [1, 2, 0]])

    data = ff.Values(points, rng.normal(flow(points), 0.2))
    errors = [
        rms(ff.fit(data, energy=e)(probes(3)) - flow(probes(3)))
        for e in (ff.DivergenceFree(), None)
    ]
    assert errors[0] < 0.9 * errors[1]


def test_huge_arrays_are_borrowed_and_never_changed(monkeypatch):
    from fem_fit.observations import point_checks

    monkeypatch.setattr(point_checks, "BORROWED_FROM", 100)
    points, values = (array.copy() for array in PLANE)
    points.flags.writeable = values.flags.writeable = False
    data = ff.Values(points, values)
    assert np.shares_memory(data.block.points, points)
    assert_allclose(
        ff.fit(data, **fixed())(probes()), ff.fit(ff.Values(*PLANE[:2]), **fixed())(probes())
    )


REFUSALS = {
    "GB": lambda: ff.fit(ff.Values(*PLANE), space=ff.Splines(13_000, 5)),
    "past the limit": lambda: ff.fit(ff.Values(*SPACE), space=ff.Splines(1000)),
    "Multigrid does not support Splines in an outline": lambda: ff.fit(
        ff.Values(*PLANE), solver="multigrid", **fixed() | {"domain": shapely.box(0, 0, 1, 1)}
    ),
    "matrix-free solver does not support a resolution": lambda: ff.fit(
        ff.Values(*PLANE), domain=unit_box(), solver="matrix-free"
    ),
    "solver must be": lambda: ff.fit(ff.Values(*PLANE), solver="fast"),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_refusals(message):
    with pytest.raises(ff.InputError, match=message):
        REFUSALS[message]()


def test_a_matrix_past_32_bits_is_refused(monkeypatch):
    from fem_fit.system import capacity

    monkeypatch.setattr(capacity, "free_memory", lambda comm: 1e13)
    with pytest.raises(ff.InputError, match="32-bit"):
        ff.fit(ff.Values(*PLANE), space=ff.Splines(7000))
