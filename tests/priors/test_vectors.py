"""Vector energies on finite elements."""

import json

import numpy as np
import pandas as pd
import problems
import pytest
import shapely
from helpers import fixed, probes, rms, unit_box, wave, wave_gradient
from numpy.testing import assert_allclose

import fem_fit as ff
from fem_fit.cli import main

SQUARE = shapely.box(0, 0, 1, 1)


def eddies(points):
    """The curl of `wave`, as a stream function or as the z component of a vector potential."""
    gradient = wave_gradient(points)
    return np.column_stack([gradient[:, 1], -gradient[:, 0], 0 * points[:, 2:]])


def mixed(points):
    return wave_gradient(points) + eddies(points[:, ::-1] * 1.3)[:, [1, 0, 2][: points.shape[1]]]


def difference(fit, reference, at):
    return np.linalg.norm(fit(at) - reference(at)) / np.linalg.norm(reference(at))


@pytest.mark.parametrize(
    ("rho", "exact"), [(1e-6, 0), (1, 0), (1e6, 0), (1e-8, 0), (1e8, 0), (1, 1)]
)
def test_div_curl_is_close_to_the_exact_kernel(rho, exact):
    points = np.random.default_rng(0).random((60, 2))
    data = ff.Values(points, mixed(points), exact=bool(exact))
    settings = {
        "domain": ff.Box((-1, -1), (2, 2)),
        "energy": ff.DivCurl(rho),
        "smoothing": 1e-4 / min(rho, 1),
    }
    elements, kernels = (ff.fit(data, space=s, **settings) for s in (ff.Splines(90), ff.Meshless()))
    assert difference(elements, kernels, probes()) < 0.015


def test_div_curl_approaches_the_exact_kernel_in_3d(rng):
    points = rng.random((30, 3))
    data = ff.Values(points, mixed(points))
    settings = {
        "domain": ff.Box([-1] * 3, [2] * 3),
        "energy": ff.DivCurl(100),
        "smoothing": 1e-2,
    }
    kernels = ff.fit(data, space=ff.Meshless(), **settings)
    gaps = [
        difference(ff.fit(data, space=ff.Splines(n), **settings), kernels, probes(3))
        for n in (2, 4, 8)
    ]
    assert gaps[2] < 0.8 * gaps[1] < 0.64 * gaps[0]


@pytest.mark.parametrize(
    ("space", "order", "tolerance"),
    [(ff.Argyris(0.15), 2, 1e-3), (ff.Lagrange(3, 0.06), 2, 0.02), (ff.Splines(10, 5), 3, 1e-4)],
    ids=repr,
)
@pytest.mark.parametrize("rho", [1e-8, 1, 1e8])
def test_no_space_locks(space, order, tolerance, rho):
    data = ff.Values(probes(), mixed(probes()))
    settings = {"energy": ff.DivCurl(rho, order), "smoothing": 10.0 ** (-2 * order) / min(rho, 1)}
    reference = ff.fit(data, domain=unit_box(), space=ff.Splines(16, 4), **settings)
    gap = difference(ff.fit(data, domain=SQUARE, space=space, **settings), reference, probes())
    assert gap < (tolerance if rho == 1 else 0.03)  # the limits are rough on these data


@pytest.mark.parametrize("length", [None, 0.5])
@pytest.mark.parametrize(
    ("dim", "space", "order"),
    [
        (2, ff.Splines(8), 2),
        (2, ff.Argyris(0.3), 2),
        (3, ff.Splines(4), 2),
        (3, ff.Lagrange(2, 0.25), 1),
    ],
    ids=repr,
)
def test_the_constraints_hold_everywhere(dim, space, order, length, rng):
    points, at = rng.random((500, dim)), probes(dim)
    settings = fixed(dim, smoothing=1e-4 if order == 2 else 0.01) | {"space": space}
    for kind, truth, zero in (
        (ff.DivergenceFree, eddies, "divergence"),
        (ff.CurlFree, wave_gradient, "curl"),
    ):
        data = ff.Values(points, truth(points) + 3 + 0.01 * rng.normal(size=(500, dim)))
        fit = ff.fit(data, **settings | {"energy": kind(order, length)})
        assert np.abs(getattr(fit, zero)(at)).max() < 1e-9 * rms(fit.gradient(at))
        assert rms(fit(at) - 3 - truth(at)) < (0.03 if order == 2 else 0.2)


def test_divergence_and_curl_of_a_linear_field():
    matrix = np.array([[1.0, 2, 3], [5, 7, 11], [13, 17, 19]])
    fit = ff.fit(ff.Values(probes(3), probes(3) @ matrix.T), **fixed(3, 2))
    assert_allclose(fit.divergence([0.5] * 3), 27)
    assert_allclose(fit.curl([0.5] * 3), [6, -10, 3])


@pytest.mark.parametrize(
    ("kind", "truth"), [(ff.CurlFree, wave_gradient), (ff.DivergenceFree, eddies)]
)
@pytest.mark.parametrize("length", [None, 1.0])
def test_the_potential_can_be_read_and_pinned(kind, truth, length):
    data, settings = ff.Values(probes(), truth(probes())), fixed(cells=12, smoothing=1e-6)
    settings["energy"] = kind(2, length)
    free = ff.fit(data, **settings)
    assert np.std(free.potential(probes()) - wave(probes())) < 1e-3
    assert abs(free.to_xarray()[kind().potential_names(2)[0]].mean()) < 5e-3
    pinned = ff.fit(
        data, ff.Potentials(probes()[:2], wave(probes()[:2]) + 10, exact=True), **settings
    )
    assert rms(pinned.potential(probes()) - wave(probes()) - 10) < 1e-3
    assert np.abs(pinned.residuals[1]).max() < 1e-8


def test_helmholtz_parts_of_a_source_and_an_eddy(rng):
    def blob(points, centre):
        return (points - centre) * np.exp(
            -30 * np.sum((points - centre) ** 2, axis=1, keepdims=True)
        )

    points = rng.random((1500, 2))
    source, eddy = blob(points, [0.45, 0.5]), blob(points, [0.55, 0.5])[:, ::-1] * [1, -1]
    fit = ff.fit(
        ff.Values(points, source + eddy),
        **fixed(cells=25, smoothing=1e-7) | {"energy": ff.DivCurl(1)},
    )
    for found, truth in zip(fit.helmholtz(points), (source, eddy), strict=True):
        assert rms(found - truth) < 0.05 * rms(truth)
    assert {"u_irrotational", "v_solenoidal", "stream_function", "curl"} <= set(
        fit.to_xarray(shape=3)
    )


@pytest.mark.parametrize("space", [ff.Splines(12), ff.Meshless()], ids=repr)
def test_rho_follows_the_data(space, rng):
    points, noise = rng.random((150, 2)), 0.05 * rng.normal(size=(150, 2))
    rhos = [
        ff.fit(
            ff.Values(points, field(points) + noise), energy=ff.DivCurl(), space=space
        ).energy.rho
        for field in (wave_gradient, mixed, eddies)
    ]
    assert rhos[0] < 0.03 < 0.1 < rhos[1] < 10 < 30 < rhos[2]


def test_a_stated_ratio_is_met():
    fit = ff.fit(
        ff.Values(probes(), mixed(probes())), **fixed(cells=10) | {"energy": ff.DivCurl(ratio=0.1)}
    )
    assert np.sqrt(fit.info["div_energy"] / fit.info["curl_energy"]) == pytest.approx(0.1, rel=2e-3)


def test_the_automatic_divergence_free_fit_beats_components():
    problem = problems.vortex2d(1)
    data = ff.Values(problem.points, problem.values)
    fit = ff.fit(data, energy=ff.DivergenceFree())
    assert problem.error(fit(problem.test)) < 0.9 * problem.error(ff.fit(data)(problem.test))
    covered = np.abs(fit(problem.test) - problem.truth) < 1.96 * fit.std(problem.test)
    assert 0.9 < covered.mean() < 0.995


def test_lines_of_sight_and_a_sigma_for_each_component(rng):
    points, directions = rng.random((300, 2)), rng.normal(size=(300, 2))
    radials = np.sum(eddies(points) * directions, axis=1) / np.linalg.norm(directions, axis=1)
    settings = fixed(cells=10, smoothing=1e-5) | {"energy": ff.DivergenceFree(2)}
    fit = ff.fit(ff.Values(points, radials, directions=directions), **settings)
    assert rms(fit(probes()) - eddies(probes())) < 0.02
    spoilt = eddies(points) + [0, 1] * rng.normal(size=(300, 2))
    weighted, plain = (
        ff.fit(ff.Values(points, spoilt, sigma=s), **settings) for s in ([1, 100], 1)
    )
    assert rms(weighted(probes()) - eddies(probes())) < 0.7 * rms(
        plain(probes()) - eddies(probes())
    )


@pytest.mark.parametrize(
    "options",
    [
        {"energy": ff.DivergenceFree(2), "space": ff.Argyris(0.4)},
        {"energy": ff.CurlFree(2), "space": ff.Splines(48)},
        {"energy": ff.Smoothness(2), "space": ff.Lagrange(2, 0.25)},
    ],
    ids=repr,
)
@pytest.mark.usefixtures("optimised_forms")
def test_flow_goes_round_an_island(options, rng):
    def flow(points):
        """Potential flow round a cylinder of radius 0.5."""
        conjugate = 1 - 0.25 / (points @ [1, 1j]) ** 2
        return np.column_stack([conjugate.real, -conjugate.imag])

    sea = shapely.box(-2, -2, 2, 2) - shapely.Point(0, 0).buffer(0.5, 8)
    points = rng.uniform(-2, 2, (150, 2))
    points = points[np.linalg.norm(points, axis=1) > 0.9]
    data = ff.Values(points, flow(points) + 0.01 * rng.normal(size=points.shape))
    island = ff.NoFlow(lambda at: np.linalg.norm(at, axis=1) < 1)
    walled, open_water = (ff.fit(data, domain=sea, boundary=b, **options) for b in (island, None))
    angles = np.linspace(0, 2 * np.pi, 200)
    normals = np.column_stack([np.cos(angles), np.sin(angles)])
    leaks = [rms(np.sum(fit(0.5001 * normals) * normals, axis=1)) for fit in (walled, open_water)]
    assert leaks[0] < min(0.02, 0.2 * leaks[1])
    if options["energy"].depth:  # then the physics carries the flow up to the shore
        assert rms(walled(0.6 * normals) - flow(0.6 * normals)) < 0.35


def test_walls_in_3d():
    data = ff.Values(probes(3), np.ones((200, 3)))
    fit = ff.fit(data, boundary=ff.NoFlow(lambda at: at[:, 2] == 0), **fixed(3, 4))
    floor = fit(probes(3) * [1, 1, 0])
    assert_allclose(floor, np.tile([1, 1, 0], (200, 1)), atol=0.05)


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ("--speed speed --bearing from_deg --convention from --divergence-free", [3, 4]),
        ("--speed speed --bearing from_deg --convention towards --rho 2", [-3, -4]),
        ("--values radial --bearing beam --convention towards --curl-free", [3, 4]),
        ("--values radial --directions dx,dy --space meshless --rho 1", [3, 4]),
    ],
)
def test_bearings_on_the_command_line(flags, expected, tmp_path, capsys, rng):
    table = pd.DataFrame(probes(), columns=["x", "y"]).assign(
        speed=5, beam=rng.uniform(0, 360, 200)
    )
    table["from_deg"] = 180 + np.degrees(np.arctan2(3, 4))
    table["dx"], table["dy"] = np.sin(np.radians(table.beam)), np.cos(np.radians(table.beam))
    table.assign(radial=3 * table.dx + 4 * table.dy).to_csv(tmp_path / "in.csv")
    assert (
        main(f"values {tmp_path}/in.csv {flags} -o {tmp_path}/out.csv --shape 3 --json".split())
        == 0
    )
    assert json.loads(capsys.readouterr().out)["points"] == 200
    assert_allclose(
        pd.read_csv(tmp_path / "out.csv").iloc[:, 2:4], np.tile(expected, (9, 1)), atol=1e-6
    )


VECTORS, SCALARS = ff.Values(probes(), probes()), ff.Values(probes(), wave(probes()))
REFUSALS = {
    "one component along each": lambda: ff.fit(SCALARS, energy=ff.DivergenceFree()),
    "Potentials need": lambda: ff.fit(VECTORS, ff.Potentials(probes(), wave(probes()))),
    "needs a domain": lambda: ff.fit(VECTORS, boundary=ff.NoFlow()),
    "more continuity": lambda: ff.fit(VECTORS, energy=ff.CurlFree(3), space=ff.Splines(4)),
    "For its limits": lambda: ff.DivCurl(0),
    "has no potential": lambda: ff.fit(VECTORS, **fixed()).potential(probes()),
    "needs a vector": lambda: ff.fit(SCALARS, **fixed()).curl(probes()),
    "level open": lambda: ff.fit(
        ff.Gradients(probes(), np.ones((200, 2, 2))), energy=ff.CurlFree()
    ),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_refusals(message):
    with pytest.raises(ff.InputError, match=message):
        REFUSALS[message]()
