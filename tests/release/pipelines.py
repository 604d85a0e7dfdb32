"""One fit through each pipeline, with every setting given.

`pinned.npz` holds their figures from release 69de8c2, and must never be written again.
"""

import numpy as np
import shapely
from census import THREE, districts
from helpers import fixed, noisy_wave, probes, unit_box, wave, wave_gradient

import fem_fit as ff

POINTS, VALUES = noisy_wave()
SCALARS = ff.Values(POINTS, VALUES)
FLOW = ff.Values(POINTS, wave_gradient(POINTS) + (VALUES - wave(POINTS))[:, None])
SOLID = noisy_wave(600, dim=3)
SOLID_FLOW = ff.Values(SOLID[0], wave_gradient(SOLID[0])[:, ::-1] + SOLID[1][:, None])
EXACT = ff.Values(POINTS[:5], wave(POINTS[:5]), exact=True)
SPIKED = ff.Values(POINTS, VALUES + 3 * (np.arange(200) % 29 == 0))
DISC = shapely.Point(0.5, 0.5).buffer(0.75, 8)
LAKES = shapely.box(-0.1, -0.1, 1.1, 1.1) | shapely.box(1.3, 0, 1.6, 0.3)
TIGHT = {"ksp_rtol": 1e-12}


def fit(*data, dim=2, **changes):
    return ff.fit(*data, **fixed(dim) | changes)


def west(points):
    return np.isclose(points[:, 0], 0)


PIPELINES = {
    "splines": lambda: fit(SCALARS),
    "default_domain": lambda: fit(SCALARS, domain=None),
    "length": lambda: fit(SCALARS, energy=ff.Smoothness(3, 0.3), smoothing=1e-5),
    "anisotropy": lambda: fit(SCALARS, energy=ff.Smoothness(2, anisotropy=[[2, 1], [0, 1]])),
    "tension": lambda: fit(SCALARS, energy=ff.Smoothness(tension=0.3)),
    "interpolation": lambda: fit(
        ff.Values(POINTS[:20], VALUES[:20]), space=ff.Splines(10), smoothing=1e-8
    ),
    "components": lambda: fit(FLOW),
    "sigmas": lambda: fit(ff.Values(POINTS, wave_gradient(POINTS), sigma=[0.5, 2])),
    "slopes": lambda: fit(ff.Gradients(POINTS, wave_gradient(POINTS) + VALUES[:, None] / 9)),
    "exact": lambda: fit(SCALARS, EXACT, space=ff.Splines(12)),
    "copies": lambda: fit(ff.Values(np.r_[POINTS, POINTS], np.r_[VALUES, VALUES])),
    "groups": lambda: fit(SCALARS, groups=np.arange(200) % 7),
    "lagrange": lambda: fit(SCALARS, domain=DISC, space=ff.Lagrange(2, 0.25)),
    "argyris": lambda: fit(SCALARS, space=ff.Argyris(0.4)),
    "trimmed": lambda: fit(SCALARS, domain=DISC, space=ff.Splines(9)),
    "island": lambda: fit(SCALARS, domain=LAKES, space=ff.Splines(20)),
    "tetrahedra": lambda: fit(ff.Values(*SOLID), dim=3, space=ff.Lagrange(2, 0.5)),
    "divergence_free": lambda: fit(FLOW, energy=ff.DivergenceFree(2, 0.4)),
    "curl_free": lambda: fit(
        FLOW, ff.Potentials(POINTS[:9], VALUES[:9]), energy=ff.CurlFree(2), smoothing=1e-4
    ),
    "div_curl": lambda: fit(FLOW, energy=ff.DivCurl(0.1)),
    "walls": lambda: fit(FLOW, energy=ff.DivergenceFree(2), boundary=ff.NoFlow(west)),
    "totals": lambda: fit(ff.Totals(*districts()), space=ff.Splines(14)),
    "noisy_totals": lambda: fit(ff.Totals(*districts(), sigma=0.002), SCALARS),
    "jor": lambda: fit(
        ff.Totals(THREE, [4, 8, 2]),
        space=ff.Lagrange(1, 0.25),
        energy=ff.Smoothness(1),
        solver="jor",
    ),
    "bounds": lambda: fit(SCALARS, bounds=(0, 0.7)),
    "robust": lambda: fit(SPIKED, robust=True),
    "robust_bounded": lambda: fit(SPIKED, EXACT, robust=True, bounds=(-0.9, 0.9)),
    "source": lambda: fit(SCALARS, energy=ff.PDE.biharmonic(300)),
    "boundary_value": lambda: fit(SCALARS, boundary=ff.Boundary(wave, where=west)),
    "clamped": lambda: fit(SCALARS, boundary=ff.Boundary(0, 0), space=ff.Argyris(0.3)),
    "curved_boundary": lambda: fit(
        SCALARS, boundary=ff.Boundary(0), domain=DISC, space=ff.Lagrange(3, 0.3)
    ),
    "transport": lambda: fit(SCALARS, energy=ff.PDE.residual(0.1, (1, 0)), smoothing=1.0),
    "multigrid": lambda: fit(
        SCALARS, space=ff.Splines(60), smoothing=0.1, solver="multigrid", petsc_options=TIGHT
    ),
    "matrix_free": lambda: fit(
        SOLID_FLOW,
        dim=3,
        space=ff.Splines((4, 5, 3)),
        energy=ff.DivergenceFree(2, 0.5),
        smoothing=0.01,
        solver="matrix-free",
        petsc_options=TIGHT,
    ),
    "kernels": lambda: fit(SCALARS, EXACT, space=ff.Meshless()),
    "kernels_for_flow": lambda: fit(FLOW, space=ff.Meshless(0.05), energy=ff.DivCurl(5)),
    "map": lambda: ff.fit(
        ff.Values(POINTS, VALUES),
        crs=4326,
        domain=unit_box(),
        space=ff.Splines(7),
        energy=ff.Smoothness(2),
        smoothing=1e7,
    ),
}


def figures(name):
    found = PIPELINES[name]()
    at = probes(found.domain.dim, 12)
    return {"field": found(at), "edf": np.array(found.edf), "std": found.std(at)}
