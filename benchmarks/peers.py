"""The peers that are Python packages. Each takes a problem and settings, and returns the field."""

from functools import reduce
from typing import Any

import numpy as np
import shapely
from problems import RASTER_WIDTH, ArealProblem, Array, Field, Problem
from scipy import interpolate, linalg, ndimage, sparse


def scipy_rbf(p: Problem, **settings: Any) -> Field:
    return interpolate.RBFInterpolator(p.points, p.values, **settings)


def scipy_lsq(p: Problem, cells: int, degree: int) -> Field:
    knots = np.linspace(0, 1, cells + 1)[1:-1]
    spline = interpolate.LSQBivariateSpline(
        *p.points.T, p.values, knots, knots, bbox=[0, 1, 0, 1], kx=degree, ky=degree
    )
    return lambda x: spline(*p.axes).ravel() if x is p.test else spline.ev(*x.T)


def scipy_pspline(p: Problem, cells: int, penalty: float, order: int) -> Field:
    """Not a ready-made peer: a cubic P-spline assembled from SciPy's design matrix."""
    dim, n = len(p.axes), cells + 3
    knots = tuple(a[0] + (a[-1] - a[0]) * np.arange(-3, cells + 4) / cells for a in p.axes)
    basis = interpolate.NdBSpline.design_matrix(p.points, knots, 3)
    basis.resize(len(p.points), n**dim)
    step, eye = sparse.csr_array(np.diff(np.eye(n), order, axis=0)), sparse.eye_array(n)
    terms = (
        reduce(sparse.kron, [step.T @ step if i == j else eye for j in range(dim)])
        for i in range(dim)
    )
    upper = sparse.triu(basis.T @ basis + penalty * sum(terms)).tocoo()
    offset = upper.col - upper.row
    band = np.zeros((offset.max() + 1, n**dim), order="F")
    band[offset, upper.row] = upper.data
    coefficients = linalg.solveh_banded(band, basis.T @ p.values, overwrite_ab=True, lower=True)
    return interpolate.NdBSpline(knots, coefficients.reshape((n,) * dim + p.values.shape[1:]), 3)


def verde_spline(p: Problem, damping: float, blocks: int = 0) -> Field:
    import verde

    spline = verde.Spline(damping=damping).fit(*_block_means(p, blocks))
    return lambda x: spline.predict(tuple(x.T))


def verde_cv(p: Problem, blocks: int = 0) -> Field:
    import verde

    spline = verde.SplineCV(dampings=10.0 ** np.arange(-6, 2)).fit(*_block_means(p, blocks))
    return lambda x: spline.predict(tuple(x.T))


def verde_vector(p: Problem, **settings: float) -> Field:
    import verde

    spline = verde.VectorSpline2D(**settings).fit(tuple(p.points.T), tuple(p.values.T))
    return lambda x: np.column_stack(spline.predict(tuple(x.T)))


def ferreus(p: Problem, nugget: float, kernel: str, tolerance: float, blocks: int = 0) -> Field:
    from ferreus_rbf import RBFInterpolator
    from ferreus_rbf import interpolant_config as config

    accuracy = config.FittingAccuracy(tolerance, config.FittingAccuracyType.Relative)
    settings = config.InterpolantSettings(
        getattr(config.RBFKernelType, kernel), nugget=nugget, fitting_accuracy=accuracy
    )
    coordinates, values = _block_means(p, blocks)
    return RBFInterpolator(np.column_stack(coordinates), values, settings).evaluate


def tobler_pycno(p: ArealProblem, width: int, converge: float, handle_null: bool) -> Field:
    """The raster behind pycno_interpolate; one coarser than the output is resampled linearly."""
    import geopandas
    from tobler.pycno.pycno import pycno

    frame = geopandas.GeoDataFrame({"total": p.totals}, geometry=p.polygons)
    counts, *_ = pycno(
        frame, "total", 1 / width, handle_null=handle_null, converge=converge, verbose=False
    )
    density = counts[::-1].T * width**2
    nearest = ndimage.distance_transform_edt(
        np.isnan(density), return_distances=False, return_indices=True
    )
    density, order = density[tuple(nearest)], int(width < RASTER_WIDTH)
    return lambda x: ndimage.map_coordinates(
        density, x.T * width - 0.5, order=order, mode="nearest"
    )


def area_weighting(p: ArealProblem) -> Field:
    """Each polygon's total spread evenly over it."""
    density = p.totals / shapely.area(p.polygons)

    def predict(x: Array) -> Array:
        owner, point = shapely.STRtree(shapely.points(x)).query(p.polygons, "dwithin", 1e-12)
        out = np.full(len(x), np.nan)
        out[point] = density[owner]
        return out

    return predict


def _block_means(p: Problem, blocks: int) -> tuple[tuple[Array, ...], Array]:
    """In `blocks` blocks a side; with 0, the data themselves."""
    if not blocks:
        return tuple(p.points.T), p.values
    import verde

    reducer = verde.BlockReduce("mean", spacing=1 / blocks, region=(0, 1, 0, 1))
    return reducer.filter(tuple(p.points.T), p.values)
