"""`Fit`: a fitted field, and all that can be asked of it."""

from copy import copy
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike

from fem_fit import saving
from fem_fit.arguments import queries
from fem_fit.arguments.charting import as_crs, same
from fem_fit.errors import InputError
from fem_fit.export import Exporter, GridSpec
from fem_fit.export.naming import Names
from fem_fit.export.uncertain import Wanted
from fem_fit.geometry import Box
from fem_fit.inference import draws, quantities
from fem_fit.inference.left_out import LeftOut, leave_one_out
from fem_fit.inference.noise import std_of_measurement
from fem_fit.inference.posterior import Findings, Posterior
from fem_fit.mechanics import Mechanics
from fem_fit.priors import DivCurl
from fem_fit.report import summary, wording
from fem_fit.report.answers import answers
from fem_fit.support.arrays import Floats, as_points, crs_of
from fem_fit.support.parallel import Comm, together

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr
    from matplotlib.figure import Figure


class Fit(Mechanics):
    """A fitted field, as `fem_fit.fit` and `fem_fit.load` return it.

    Attributes
    ----------
    domain
        Where the field is defined. Passed back to `fit` with the next three, which have all that
        was automatic filled in, it gives the same field with no search.
    energy
        The measure of roughness.
    space
        The finite elements, at their resolution.
    smoothing
        The weight of the energy against the misfit.
    std_factor
        By how much `std` and the draws were widened to cover held-out gaps. Pass it back too.
    edf
        The effective degrees of freedom of each component, or of all if they are coupled.
    residuals
        Data minus fit, NaN for dropped rows; a tuple of arrays if there are several observations.
    outliers
        With `robust=True`, which points are suspect, arranged like `residuals`; otherwise None.
    multipliers
        The Lagrange multipliers m of exact data and totals, arranged like `residuals`, with None
        for noisy points. They make half the objective plus sum(m * (L u - z)) stationary.
    crs
        The system of the coordinates, if it is known.
    cv_error
        With `groups`, the rms error of predicting whole groups from the rest; otherwise None.
    info
        The figures of `summary` and the exact settings, as a dictionary.

    Raises
    ------
    InputError
        From any method, if its points, times or covariates do not suit the fit, or if it asks for
        something that this kind of fit lacks.

    Notes
    -----
    Under MPI, call the methods on every rank. `summary` and the attributes may be used on one.

    Examples
    --------
    The examples of the methods use these two fits, of a sloping plane and of a spiral flow.

    >>> rng = np.random.default_rng(0)
    >>> x, y = rng.uniform(0, 10, (2, 200))
    >>> data = ff.Values(np.c_[x, y], 20 + 3 * x + rng.normal(0, 0.1, 200))
    >>> fit = ff.fit(data, energy=ff.Smoothness(2), space=ff.Splines(3), smoothing=1e3)
    >>> spiral = ff.Values(np.c_[x, y], np.c_[x - 2 * y, y + 2 * x])
    >>> flow = ff.fit(spiral, energy=ff.DivCurl(rho=1), space=ff.Splines(2), smoothing=1)
    >>> print(fit([5, 5]).round(), flow([5, 5]).round())
    35.0 [-5. 15.]
    """

    def __init__(
        self,
        posterior: Posterior,
        findings: Findings,
        seconds: float,
        recorded: dict[str, Any] | None = None,
    ) -> None:
        self._posterior, self._findings, model = posterior, findings, posterior.model
        self._exporter = Exporter(posterior, findings)
        self._field = self._exporter.field
        self.info = summary.describe(posterior, findings, seconds)
        if not recorded or "expected_error" not in recorded:  # an older file lacks these
            self.info |= answers(posterior, findings, is_new=not recorded)
        self.info |= recorded or {}
        self._names: Names = self._exporter.names
        self.domain, self.space = model.dataset.domain, model.space
        self.energy, self.smoothing = model.energy, model.prior.weight
        self.std_factor = posterior.std_factor
        self.edf: float = self.info["edf"]
        self.cv_error: float | None = self.info["cv_error"]
        self.crs = model.dataset.chart.crs
        self.residuals = _unpacked(findings.residuals)
        self.outliers = None if findings.outliers is None else _unpacked(findings.outliers)
        self.multipliers = (
            None if posterior.multipliers is None else _unpacked(posterior.multipliers)
        )

    def __repr__(self) -> str:
        return f"<Fit of {self.info['points'] + self.info['regions']} data on {self.space}>"

    def __call__(self, points: ArrayLike, *, covariates: Any = None, time: Any = None) -> Floats:
        """The field at points of shape (..., d).

        `covariates` is a table with a row for each point. It must have those that the fit knows
        only at the data, and takes the place of the others. A series needs a `time`: one for all
        the points, or one for each. So do all the methods that take points.

        Returns
        -------
        ndarray
            Of shape (...), or (..., k) for k components. It is NaN outside the domain.

        Raises
        ------
        InputError
            If the points have the wrong number of coordinates or are in another coordinate system,
            or if a covariate or the time is missing.

        Examples
        --------
        >>> fit([[5, 5], [50, 5]]).round()  # the second point is outside the domain
        array([35., nan])
        """
        flat, shape = self._queries(points)
        return self._at(time, flat).prediction(self._given(covariates, flat))(flat).reshape(shape)

    def smooth(self, points: ArrayLike, *, time: Any = None) -> Floats:
        """The smooth part alone: what the fit would be with the data's average covariates.

        Returns
        -------
        ndarray
            Shaped as a call's result is. With no covariates or land cover, it is the same.
        """
        flat, shape = self._queries(points)
        return self._posterior.dataset.link.inverse(
            self._at(time, flat).prediction().smooth(flat)
        ).reshape(shape)

    @property
    def times(self) -> np.ndarray | None:
        """The times of a series' frames, with any that a regular one skips; otherwise None."""
        timeline = self._posterior.dataset.timeline
        return timeline.shown(timeline.usual_times) if timeline else None

    def at(self, time: Any) -> "Fit":
        """One map of a series, whose methods need no `time`.

        Returns
        -------
        Fit
            The field at that time. Its summary and residuals are still those of the whole series.

        Raises
        ------
        InputError
            If this fit is not a series, or the time is outside the span of its data.

        Examples
        --------
        >>> days = np.arange(200) % 2
        >>> rising = ff.Values(np.c_[x, y], 20 + 4 * days + rng.normal(0, 0.1, 200), time=days)
        >>> energy = ff.Smoothness(2, length=5, duration=1, static=(1, 0.1))
        >>> series = ff.fit(rising, energy=energy, space=ff.Splines(2), smoothing=1)
        >>> print(series.times, series.at(1)([5, 5]).round())
        [0. 1.] 24.0
        """
        frame = copy(self)
        vars(frame).pop("function", None)
        frame._posterior = self._at(time)
        frame._exporter = Exporter(frame._posterior, self._findings)
        return frame

    @property
    def effects(self) -> "pd.DataFrame":
        """The `estimate` of each fixed effect and its standard error `std`, indexed by name.

        A level of a factor, `name[level]`, is measured from the factor's first level. With counts
        or a transform, effects are on the scale of the link. For totals with `classes`, they are
        the densities of the classes.

        Returns
        -------
        pandas.DataFrame
            It has no rows if the fit has neither covariates nor classes.

        Examples
        --------
        >>> height = rng.uniform(0, 2, 200)
        >>> air = ff.Values(np.c_[x, y], 15 + y - 6.5 * height, covariates={"height": height})
        >>> cooling = ff.fit(air, energy=ff.Smoothness(2), space=ff.Splines(2), smoothing=1)
        >>> print(cooling.effects.loc["height", "estimate"].round(2))
        -6.5
        """
        return _estimates(self.info["effects"])

    @property
    def coefficients(self) -> "pd.DataFrame":
        """The `estimate` and `std` of each coefficient of `PDE.residual` that was "auto".

        Returns
        -------
        pandas.DataFrame
            Indexed by name. Where only ratios can be known, the speed is 1.
        """
        return _estimates(self.info["coefficients"])

    def gradient(self, points: ArrayLike, *, time: Any = None) -> Floats:
        """The slopes of the field at points. For data in degrees, they are to the east and north.

        Returns
        -------
        ndarray
            The first derivatives, of shape (..., d) or (..., k, d). For data in degrees they are
            per metre, or in a fit to totals per kilometre.

        Raises
        ------
        InputError
            If the fit has covariates, whose own slopes are unknown.

        Examples
        --------
        >>> abs(fit.gradient([5, 5])).round(1)
        array([3., 0.])
        """
        return self._quantity("gradient", points, time)

    def divergence(self, points: ArrayLike, *, time: Any = None) -> Floats:
        """The divergence of a vector field at points, which is positive where the flow spreads.

        Returns
        -------
        ndarray
            Of shape (...), for points of shape (..., d).

        Raises
        ------
        InputError
            If the field is not a vector with one component for each axis.

        Examples
        --------
        >>> print(flow.divergence([5, 5]).round(2))
        2.0
        """
        return self._quantity("divergence", points, time)

    def curl(self, points: ArrayLike, *, time: Any = None) -> Floats:
        """The curl of a vector field at points. In 2D it is the vorticity, dv/dx - du/dy.

        Returns
        -------
        ndarray
            Of shape (...) in 2D, and (..., 3) in 3D.

        Raises
        ------
        InputError
            If the field is not a vector with one component for each axis, or has more than three.

        Examples
        --------
        >>> print(flow.curl([5, 5]).round(2))
        4.0
        """
        return self._quantity("curl", points, time)

    def potential(self, points: ArrayLike, *, time: Any = None) -> Floats:
        """What the field is the gradient or the curl of.

        Returns
        -------
        ndarray
            Of shape (...) for `CurlFree`, and for the stream function of `DivergenceFree` in 2D;
            (..., 3) for its vector potential in 3D. For `DivCurl`, the last axis holds the scalar
            potential and then the other.

        Raises
        ------
        InputError
            If the energy is none of those three, or the space is `Meshless`.

        Examples
        --------
        >>> flow.potential([[5, 5], [6, 5], [7, 5]]).shape
        (3, 2)
        """
        flat, shape = self._vector_queries(points)
        if not self.energy.depth:
            raise InputError("This fit has no potential. Use CurlFree, DivergenceFree or DivCurl.")
        result = self._at(time, flat).prediction()(flat, -1)[:, :, 0]
        return result.reshape(shape + result.shape[1:] * (result.shape[1] > 1))

    def helmholtz(self, points: ArrayLike, *, time: Any = None) -> tuple[Floats, Floats]:
        """Split a `DivCurl` fit into two parts, which add up to it.

        Returns
        -------
        tuple of ndarray
            The curl-free part and then the divergence-free part, each of shape (..., d).

        Raises
        ------
        InputError
            If the energy is not `DivCurl`.

        Examples
        --------
        >>> divergent, rotational = flow.helmholtz([5, 5])
        >>> (divergent + rotational).round()
        array([-5., 15.])
        """
        flat, shape = self._queries(points)
        if not isinstance(self.energy, DivCurl):
            raise InputError("Only a fit with energy=DivCurl() has two parts. Fit with that.")
        part = self._at(time, flat).prediction().irrotational(flat).reshape(shape)
        return part, self(points, time=time) - part

    def integrate(self, regions: Any, *, time: Any = None) -> Floats:
        """The integral of the field over the part of each region that is in the domain.

        `regions` is as for `Totals`, or the path of a GIS file. A single one gives () or (k,).

        Returns
        -------
        ndarray
            Of shape (n,) or (n, k) for n regions.

        Raises
        ------
        InputError
            If the regions are not areas or volumes, or the space is `Meshless`.

        Examples
        --------
        >>> print(fit.integrate(ff.Box([4, 4], [6, 6])).round())
        140.0
        """
        found, mine = queries.regions(self._posterior.dataset, regions)
        sums = self._at(time).prediction().integrate(found)
        return sums.reshape(len(found), *self._field.layout.shape)[mine]

    def std(
        self,
        points: ArrayLike,
        *,
        noise: bool = False,
        covariates: Any = None,
        time: Any = None,
        of: str | None = None,
    ) -> Floats:
        """How far the true field may be from the fit, as a standard deviation.

        With `noise`, it is how far a new measurement may be. It includes the uncertainty of the
        effects of `covariates`, which are as for a call.

        `of` names another method, for the error of what that gives: "gradient", "hessian",
        "divergence", "curl", "strain", "pressure", "stress" or "wall_shear". Unless the fit is
        under a law, it comes from draws, to about 4%.

        Returns
        -------
        ndarray
            In the data's units, and shaped like the field at those points.

        Raises
        ------
        InputError
            If `noise` is asked of a fit with no values or counts, or if the fit was loaded from a
            file that could not hold its Python functions.
        SolverError
            If the fit's equations are too close to singular.

        Examples
        --------
        >>> print(fit.std([5, 5]).round(2), fit.std([5, 5], noise=True).round(1))
        0.01 0.1
        """
        self._require_std()
        if of is not None:
            if noise or covariates is not None:
                raise InputError("noise and covariates are for the field itself. Leave `of` out.")
            return self._quantity(of, points, time, std=True)
        flat, shape = self._queries(points)
        posterior, given = self._at(time, flat), self._given(covariates, flat)
        if noise:
            return std_of_measurement(posterior, flat, None, given).reshape(shape)
        return posterior.std(flat, None, given).reshape(shape)

    def sample(
        self,
        points: ArrayLike,
        count: int,
        seed: int | None = None,
        *,
        covariates: Any = None,
        time: Any = None,
    ) -> Floats:
        """`count` random fields that could each have given the data, at these points.

        Their mean is the fit and their spread its `std`. A `seed` repeats them.

        Returns
        -------
        ndarray
            Of shape (count, ...) or (count, ..., k).

        Raises
        ------
        InputError
            If `count` is not a whole number from 1, or `seed` one from 0, or if the fit was loaded
            from a file that could not hold its Python functions.

        Examples
        --------
        How much higher is the field at the second point than at the first, and how sure is that?

        >>> draws = fit.sample([[4, 5], [6, 5]], count=100, seed=0)
        >>> print(np.diff(draws).mean().round(1), np.diff(draws).std() < 0.1)
        6.0 True
        """
        flat, shape = self._queries(points)
        self._require_std()
        posterior, given = self._at(time, flat), self._given(covariates, flat)
        return draws.at_points(posterior, flat, count, seed, None, given).reshape(count, *shape)

    def sample_integrals(
        self, regions: Any, count: int, seed: int | None = None, *, time: Any = None
    ) -> Floats:
        """What `integrate` gives for each of `count` draws. Their spread is the error of a total.

        Returns
        -------
        ndarray
            Of shape (count, n) or (count, n, k) for n regions. A single one has no axis n.

        Raises
        ------
        InputError
            For any of the causes that `integrate` and `sample` have.

        Examples
        --------
        >>> volumes = fit.sample_integrals(ff.Box([4, 4], [6, 6]), count=100, seed=0)
        >>> print(volumes.mean().round(), volumes.std() < 0.2)
        140.0 True
        """
        self._require_std()
        found, mine = queries.regions(self._posterior.dataset, regions)
        sums = draws.over_regions(self._at(time), found, count, seed)
        return sums.reshape(count, len(found), *self._field.layout.shape)[:, mine]

    def exceedance(
        self, points: ArrayLike, level: float, *, covariates: Any = None, time: Any = None
    ) -> Floats:
        """The probability that the field is above `level`, in the data's units.

        Returns
        -------
        ndarray
            From 0 to 1, and shaped like the field at those points.

        Raises
        ------
        InputError
            If `level` is not one finite number, or if the fit was loaded from a file that could not
            hold its Python functions.

        Examples
        --------
        >>> fit.exceedance([[4, 5], [6, 5]], 35).round(2)
        array([0., 1.])
        """
        flat, shape = self._queries(points)
        self._require_std()
        posterior, given = self._at(time, flat), self._given(covariates, flat)
        return draws.exceedance(posterior, flat, level, None, given).reshape(shape)

    @property
    def noise(self) -> Any:
        """The rms error of the measurements, in their units.

        Returns
        -------
        float or ndarray
            A number, or one for each component. Several observations give a tuple of those.

        Examples
        --------
        >>> print(fit.noise.round(1))
        0.1
        """
        return _unpacked([np.array(each)[()] for each in self.info["noise"]])

    @property
    def loo_residuals(self) -> Any:
        """Each datum less what all the others predict for it, with the settings as they are.

        They need no refitting. The first use is collective.

        Returns
        -------
        ndarray
            Shaped like the data, as `residuals` is. Several observations give a tuple.

        Raises
        ------
        InputError
            For a series whose components are fitted together, or if the fit was loaded from a file
            that could not hold its Python functions.

        Examples
        --------
        >>> print(fit.loo_residuals.std() > fit.residuals.std())
        True
        """
        return _unpacked(self._left_out.residuals)

    @cached_property
    def _left_out(self) -> LeftOut:
        self._require_std()
        return leave_one_out(self._posterior.series or self._posterior)

    def _require_std(self, wanted: bool = True) -> None:
        """Refuse at once if it was loaded without Python functions that `std` depends on."""
        if wanted:
            saving.require_functions(self._posterior.model)

    def _wanted(self, *options: Any, **named: Any) -> Wanted:
        with together(self._posterior.dataset.comm):
            wanted = Wanted.of(*options, **named)
        self._require_std(wanted.needs_model)
        return wanted

    def summary(self) -> str:
        """The error to expect, the noise and the field's reach; then what was fitted, and how.

        Returns
        -------
        str
            The lines that the command line prints. `info` has the same figures unrounded.

        Examples
        --------
        >>> "200 used, none dropped" in fit.summary()
        True
        """
        return wording.as_text(wording.as_rows(self.info))

    @cached_property
    def function(self) -> fem.Function:
        """The same field in a DOLFINx Lagrange space. The first use is collective.

        Returns
        -------
        dolfinx.fem.Function
            With covariates, counts or a transform, it is exact only at its nodes.

        Raises
        ------
        InputError
            If the fit has land cover, or is `Meshless`, or is a series. For a series, use
            `fit.at(time).function`.
        """
        names = self._exporter.names
        return self._at(None).prediction().to_function(names.vector or names.components[0])

    def to_xarray(
        self,
        *,
        shape: int | ArrayLike | None = None,
        spacing: float | ArrayLike | None = None,
        region: Box | None = None,
        std: bool = False,
        noise: bool = False,
        exceedance: ArrayLike | None = None,
        sample: int | None = None,
        seed: int | None = None,
        mask: Any = None,
        times: Any = None,
    ) -> "xr.Dataset":
        """The field on a grid, on every rank.

        Parameters
        ----------
        shape, spacing
            The number of nodes, or their distance, for each axis or for all. Give at most one.
        region
            Default: the domain if one was given, or else the data's bounding box.
        std
            Whether to add the standard deviation of each component, as `<name>_std`.
        noise
            Whether that is of a new measurement.
        exceedance
            A level, or several. Each adds the probability that the field is above it.
        sample, seed
            Add so many draws, as `<name>_draw_1` and so on. The default seed is 0.
        mask
            Blank the places where the data say little: True, or limits such as "std=0.5",
            "distance=20km" or {"std": 0.5}. Pictures fade such places unless it is False.
        times
            Of a series: a list of times, or `slice(first, last)` for the frames between the two,
            or `slice(first, last, step)`. Default: all of `fit.times`.

        Returns
        -------
        xarray.Dataset
            With a variable for each component, which is NaN outside the domain.

        Raises
        ------
        InputError
            If an option does not suit this fit, or the grid would have over 200 million nodes.

        Examples
        --------
        >>> grid = fit.to_xarray(shape=(30, 20), std=True)
        >>> list(grid), grid["value"].shape
        (['value', 'value_std'], (20, 30))
        """
        wanted = self._wanted(std, noise, exceedance, sample, seed, mask)
        return self._exporter.to_xarray(GridSpec(shape, spacing, region), wanted, times)

    def write(
        self,
        path: str | PathLike[str],
        *,
        shape: int | ArrayLike | None = None,
        spacing: float | ArrayLike | None = None,
        region: Box | None = None,
        std: bool = False,
        noise: bool = False,
        exceedance: ArrayLike | None = None,
        sample: int | None = None,
        seed: int | None = None,
        mask: Any = None,
        times: Any = None,
        levels: Any = None,
    ) -> None:
        """Write .nc, .tif, .csv, .vtu, .pvtu, .pvd, .xdmf or .png, with `to_xarray`'s options.

        Contour lines go to .gpkg, .geojson, .shp or .fgb, and lines or isosurfaces to .vtp. Their
        `levels`, and those of a picture, are a list, or `slice(first, last, step)`.

        Raises
        ------
        InputError
            If the format is unknown or does not suit this fit, or the file cannot be written.
        DependencyError
            If the format needs an optional package that is not installed.

        Examples
        --------
        >>> fit.write("plane.nc", spacing=0.5, std=True)
        >>> fit.write("contours.vtp", levels=[25, 35, 45])
        """
        wanted = self._wanted(std, noise, exceedance, sample, seed, mask)
        self._exporter.write(path, GridSpec(shape, spacing, region, levels), wanted, times)

    def plot(
        self,
        *,
        region: Box | None = None,
        std: bool = False,
        mask: Any = None,
        times: Any = None,
        levels: Any = None,
    ) -> "Figure | None":
        """Draw the field and the data, as `write` does in a .png file. A series gets small maps.

        The options are those of `to_xarray` and `write`.

        Returns
        -------
        matplotlib.figure.Figure or None
            A pyplot figure, which you may change, show or save. Ranks other than 0 get None.

        Raises
        ------
        InputError
            If an option does not suit this fit.
        """
        wanted = self._wanted(std, mask=mask)
        return self._exporter.plot(GridSpec(region=region, levels=levels), wanted, times)

    def to_dataframe(self, *, gather: bool = True) -> "pd.DataFrame":
        """The data with their residuals and outlier flags, indexed by row, on every rank.

        With `gather=False`, each rank of a distributed fit gets only the rows that it passed.

        Returns
        -------
        pandas.DataFrame
            With columns for the coordinates, the data and their residuals.

        Examples
        --------
        >>> list(fit.to_dataframe())
        ['x', 'y', 'value', 'value_residual']
        """
        return self._exporter.data_table(gather)

    def report(self, path: str | PathLike[str]) -> None:
        """Write one .html or .png page: field, error map, residuals and held-out data.

        Raises
        ------
        InputError
            If the name has another ending or the file cannot be written, if the domain is a surface
            in space, or if the fit was loaded from a file that could not hold its Python functions.
        """
        self._require_std()
        self._exporter.report(path, wording.as_rows(self.info))

    def save(self, path: str | PathLike[str]) -> None:
        """Write the fit and its data to one file, such as `depth.fit`, for `fem_fit.load`.

        Python functions are left out; a fit that had any loads without `std` and `report`.

        Raises
        ------
        InputError
            If the file cannot be written, or its name ends as that of an output format does.
        """
        contents = saving.Contents(
            self._posterior.series or self._posterior, self._findings, self.info
        )
        saving.save(Path(path), contents)

    def _at(self, time: Any, points: Floats | None = None) -> Posterior:
        return queries.at_time(self._posterior, time, points)

    def _quantity(self, name: str, points: ArrayLike, time: Any, std: bool = False) -> Floats:
        flat, shape = self._queries(points)
        found = quantities.at_points(self._at(time, flat), name, flat, std=std)
        return found.reshape(shape[: len(shape) - len(self._field.layout.shape)] + found.shape[1:])

    def _over_edge(self, name: str, where: Any, time: Any, std: bool) -> Any:
        self._require_std(std)
        return quantities.over_edge(self._at(time), name, where, std)

    def _given(self, covariates: Any, points: Floats) -> dict[str, Floats]:
        return queries.covariates(self._posterior.dataset, covariates, points)

    def _vector_queries(self, points: ArrayLike) -> tuple[Floats, tuple[int, ...]]:
        quantities.require_vector(self._field, self.domain.dim)
        flat, shape = self._queries(points)
        return flat, shape[:-1]

    def _queries(self, points: ArrayLike) -> tuple[Floats, tuple[int, ...]]:
        with together(self._posterior.dataset.comm):
            flat, leading = as_points(points, self.domain.dim, self._exporter.names.coordinates)
            if (crs := as_crs(crs_of(points))) and self.crs and not same(crs, self.crs):
                raise InputError(
                    f"The fit is in {self.crs:.60}. Bring the points there with to_crs."
                )
        return flat, leading + self._field.layout.shape


def load(path: str | PathLike[str], *, comm: Comm | None = None) -> Fit:
    """The fit that `Fit.save` wrote, on any number of ranks. Collective.

    Every rank gets all of the residuals, also of a fit that was made with `distributed=True`.

    Returns
    -------
    Fit
        It gives the same results as the fit that was saved.

    Raises
    ------
    InputError
        If the file is missing, damaged, not a saved fit, or from a newer release.

    Examples
    --------
    >>> data = ff.Values([[0, 0], [1, 0], [0, 1], [1, 1]], [10, 12, 14, 16])
    >>> ff.fit(data, energy=ff.Smoothness(2), space=ff.Splines(2), smoothing=1).save("depth.fit")
    >>> print(ff.load("depth.fit")([0.5, 0.5]).round(2))
    13.0
    """
    with saving.loading(Path(path), MPI.COMM_WORLD if comm is None else comm) as found:
        fit = Fit(found.posterior, found.findings, 0.0, found.info)
        fit.summary()  # the recorded figures come from the file too
        return fit


def _unpacked(arrays: list[Any]) -> Any:
    return arrays[0] if len(arrays) == 1 else tuple(arrays)


def _estimates(rows: dict[str, list[float]]) -> "pd.DataFrame":
    import pandas as pd

    names = pd.Index(list(rows), name="name")
    return pd.DataFrame(list(rows.values()), names, ["estimate", "std"], float)
