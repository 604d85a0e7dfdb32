"""The part of `Fit` that gives strain, stress and what else follows from motion."""

from abc import ABC, abstractmethod
from typing import Any

from numpy.typing import ArrayLike

from fem_fit.observations.boundary import Where
from fem_fit.support.arrays import Floats


class Mechanics(ABC):
    """`Fit.std` gives the error of each quantity at points, as in `std(points, of="pressure")`."""

    def pressure(self, points: ArrayLike, *, time: Any = None) -> Floats:
        """The pressure of a `Flow`. Its mean over the domain is 0, unless a `Traction` sets it.

        Returns
        -------
        ndarray
            Of shape (...), for points of shape (..., d).

        Raises
        ------
        InputError
            If the fit is not of a `Flow`.
        """
        return self._quantity("pressure", points, time)

    def strain(self, points: ArrayLike, *, time: Any = None) -> Floats:
        """The symmetric part of a vector's gradient: the strain, or for a velocity its rate.

        Returns
        -------
        ndarray
            Of shape (..., d, d).

        Raises
        ------
        InputError
            If the field is not a vector with one component for each axis.
        """
        return self._quantity("strain", points, time)

    def stress(self, points: ArrayLike, *, time: Any = None) -> Floats:
        """Cauchy's stress in an `Elastic` solid or a `Flow`, with tension positive.

        Returns
        -------
        ndarray
            Of shape (..., d, d).

        Raises
        ------
        InputError
            If the fit is of neither.
        """
        return self._quantity("stress", points, time)

    def hessian(self, points: ArrayLike, *, time: Any = None) -> Floats:
        """The second derivatives of the field.

        Returns
        -------
        ndarray
            Of shape (..., d, d), or (..., k, d, d) for k components.

        Raises
        ------
        InputError
            If the elements have too low a degree, or the fit has covariates, a link or degrees.
        """
        return self._quantity("hessian", points, time)

    def wall_shear(self, points: ArrayLike, *, time: Any = None) -> Floats:
        """The force along the nearest wall that the fluid exerts on each unit of its area.

        Returns
        -------
        ndarray
            Of shape (..., d).

        Raises
        ------
        InputError
            If the fit is not of a steady `Flow` with a `NoSlip` wall.
        """
        return self._quantity("wall_shear", points, time)

    def force(self, where: Where = None, *, std: bool = False, time: Any = None) -> Any:
        """The force on the part `where` of the edge, as for `Boundary`. Default: on all walls.

        Returns
        -------
        ndarray
            Of shape (d,), and in 2D for a unit of depth.
            With `std`, a pair of that and its standard deviation.

        Raises
        ------
        InputError
            If the fit has no stress or no domain of its own, or `where` picks nothing.
        """
        return self._over_edge("force", where, time, std)

    def flux(self, where: Where = None, *, std: bool = False, time: Any = None) -> Any:
        """The integral of the outward component over the part `where` of the edge, or all of it.

        Returns
        -------
        float
            For a velocity, the volume that leaves in a unit of time.
            With `std`, a pair of that and its standard deviation.

        Raises
        ------
        InputError
            If the field is no vector or has no domain of its own, or `where` picks nothing.
        """
        return self._over_edge("flux", where, time, std)

    @abstractmethod
    def _quantity(self, name: str, points: ArrayLike, time: Any, std: bool = False) -> Floats: ...

    @abstractmethod
    def _over_edge(self, name: str, where: Where, time: Any, std: bool) -> Any: ...
