"""Totals over regions."""

from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike

from fem_fit.arrays import Floats, as_floats
from fem_fit.errors import InputError
from fem_fit.observations.regions import Regions


class Totals:
    """Known integrals of a scalar field, such as census counts, whose density is sought.

    Parameters
    ----------
    regions
        Shapely polygons or multipolygons, a GeoPandas object, or the tags of cells in the mesh
        that is the domain. They may overlap or leave gaps, and are repaired if invalid.
    totals
        One for each region. Regions with NaN are left unconstrained.
    weight
        A function of (N, d) points that multiplies the field in every integral.
    sigma
        Standard errors: one number, or one for each region. Default: the totals are exact.
    """

    kind, coordinate_names = "totals", None

    def __init__(
        self,
        regions: Any,
        totals: ArrayLike,
        *,
        weight: Callable[[Floats], ArrayLike] | None = None,
        sigma: ArrayLike | None = None,
    ) -> None:
        self.crs, self.weight = getattr(regions, "crs", None), weight
        name = getattr(totals, "name", None)
        self.name = name if isinstance(name, str) else None
        self._error: InputError | None = None
        try:
            self._parse(regions, totals, sigma)
        except InputError as error:
            if MPI.COMM_WORLD.size == 1:
                raise
            self._error = error  # raised in fit(), on every rank

    def __repr__(self) -> str:
        return f"<Totals over {'?' if self._error else len(self.totals)} regions>"

    @property
    def regions(self) -> Regions:
        if self._error:
            raise self._error
        return self._regions

    def _parse(self, regions: Any, totals: ArrayLike, sigma: ArrayLike | None) -> None:
        self._regions = found = Regions.of(regions, totals)
        self.totals = as_floats(totals, "totals").reshape(np.shape(totals) or 1)
        if self.totals.shape != (len(found),):
            raise InputError(
                f"There are {len(found)} regions but totals has shape {self.totals.shape}. "
                "Give one total for each region, and fit each quantity on its own."
            )
        if self.weight is not None and not callable(self.weight):
            raise InputError("weight must be a function of (N, d) points. For errors, use sigma.")
        errors = as_floats(0.0 if sigma is None else sigma, "sigma")
        if errors.shape not in ((), self.totals.shape):
            raise InputError(f"sigma must be one number or {len(found)}, not {errors.shape}.")
        self.variances = np.broadcast_to(errors**2, self.totals.shape)
        for bad, problem in (
            (np.isinf(self.totals), "The total is infinite"),
            (np.broadcast_to((errors < 0) | np.isinf(errors), len(found)), "sigma is not usable"),
        ):
            if bad.any():
                raise InputError(f"{problem} for {found.named(bad)}. Correct it, or use NaN.")
