"""`fem-fit doctor --compile`: tiny fits of each common kind, to fill FFCx's and Numba's caches."""

import logging
import time
import warnings
from argparse import Namespace
from collections.abc import Callable, Iterator
from functools import partial

from mpi4py import MPI

import numpy as np
import shapely
from dolfinx import mesh

import fem_fit as ff
from fem_fit.cli.console import Outcome
from fem_fit.support.arrays import Floats

COUNT = 60

logger = logging.getLogger(__name__)


def compile_kernels(_: Namespace) -> Outcome:
    """Run each fit, and time it. Collective."""
    seconds: dict[str, float] = {}
    skipped: dict[str, str] = {}
    for kind, task in _kinds():
        logger.info("compiling for %s", kind)
        started = time.perf_counter()
        try:
            # So few points draw warnings, which say nothing about the installation.
            with warnings.catch_warnings(action="ignore", category=ff.FitWarning):
                task()
        except ff.DependencyError as error:
            skipped[kind] = str(error)
            logger.warning("Nothing was compiled for %s: %s", kind, error)
        else:
            seconds[kind] = time.perf_counter() - started
    rows = {"compiled": "; ".join(seconds), "time": f"{sum(seconds.values()):.0f} s"}
    return Outcome({"seconds": seconds, "skipped": skipped}, rows)


def _kinds() -> Iterator[tuple[str, Callable[[], None]]]:
    for dim in (2, 3):
        yield f"values and gradients in {dim}D", partial(_scalars, dim)
        yield f"vectors in {dim}D", partial(_vectors, dim)
    yield "totals", _totals
    yield "outlines", _outlines
    yield "tetrahedra", _tetrahedra
    yield "the globe", _globe


def _scalars(dim: int) -> None:
    points = _points(dim)
    values, slopes = ff.Values(points, _wave(points)), ff.Gradients(points, np.cos(3 * points))
    for order, degree in ((1, 3), (2, 3), (3, 3), (3, 4), (3, 5)):
        space, energy = ff.Splines(2, degree), ff.Smoothness(order, length=1.0)
        _use(ff.fit(values, space=space, energy=energy, smoothing=1e-3), points)
    _use(ff.fit(slopes, space=ff.Splines(2)), points)
    if dim == 2:
        _use(ff.fit(values, robust=True), points)


def _vectors(dim: int) -> None:
    points = _points(dim)
    vectors = ff.Values(points, np.sin(3 * np.roll(points, 1, axis=1)))
    for energy in (ff.Smoothness(2), ff.DivergenceFree(), ff.CurlFree(), ff.DivCurl(rho=10.0)):
        _use(ff.fit(vectors, space=ff.Splines(2), energy=energy, smoothing=1e-3), points)


def _totals() -> None:
    regions = [shapely.box(x, y, x + 0.5, y + 0.5) for x in (0, 0.5) for y in (0, 0.5)]
    totals = ff.Totals(regions, [1.0, 2.0, 3.0, 4.0])
    for energy in (None, ff.Smoothness(2)):
        fit = ff.fit(totals, energy=energy, bounds=(0, None))
        fit.integrate(regions)
        fit.to_xarray(shape=4)


def _outlines() -> None:
    points = _points(2)
    outline = shapely.Polygon([(-0.1, -0.1), (1.2, -0.1), (1.1, 1.1), (-0.1, 1.2)])
    fit = partial(ff.fit, domain=outline, smoothing=1e-3)
    values = ff.Values(points, _wave(points))
    _use(ff.fit(values, domain=outline), points)
    for order in (1, 2, 3):
        fit(values, energy=ff.Smoothness(order))
        fit(values, energy=ff.Smoothness(order, length=1.0))
    for energy in (ff.DivergenceFree(), ff.CurlFree()):
        _use(fit(ff.Values(points, np.sin(3 * points[:, ::-1])), energy=energy), points)


def _tetrahedra() -> None:
    points, cube = _points(3), mesh.create_unit_cube(MPI.COMM_WORLD, 2, 2, 2)
    _use(ff.fit(ff.Values(points, _wave(points)), domain=cube), points)


def _globe() -> None:
    places = 160 * _points(2) - 80
    wind = ff.Values(places, np.sin(places / 30))
    for energy in (ff.Smoothness(2, length=1e6), ff.DivergenceFree(2, length=1e6)):
        _use(ff.fit(wind, domain="globe", energy=energy), places)


def _use(fit: "ff.Fit", points: Floats) -> None:
    """Evaluation has kernels of its own."""
    fit(points)
    fit.gradient(points)
    fit.std(points)


def _points(dim: int) -> Floats:
    return np.random.default_rng(0).random((COUNT, dim))


def _wave(points: Floats) -> Floats:
    return np.sin(3 * points).sum(axis=1) + np.random.default_rng(1).normal(0, 0.05, len(points))
