"""Conditions on the edge of the domain, as users state them."""

from collections.abc import Callable, Sequence

from numpy.typing import ArrayLike

from fem_fit.arrays import Floats
from fem_fit.priors.coefficients import Given

type Where = Callable[[Floats], ArrayLike] | int | str | Sequence[int | str] | None


class Boundary:
    """The field's value, its outward normal derivative, or both, on the edge of the domain.

    Parameters
    ----------
    value, normal_derivative
        Constants, or functions of (N, d) points. With neither, this part of the edge is free.
    where
        A function of (N, d) points that is true on this part of the edge, or the tags or names
        of a mesh's facets. Default: all of the edge.
    """

    def __init__(
        self,
        value: Given | None = None,
        normal_derivative: Given | None = None,
        where: Where = None,
    ) -> None:
        self.value, self.normal_derivative, self.where = value, normal_derivative, where


class NoFlow:
    """The vector field runs along the edge of the domain, islands included.

    Its normal component is held near zero by a penalty. An exact constraint would stop the flow
    altogether at each corner of a polygonal coast.

    Parameters
    ----------
    where
        The walls, as for `Boundary`; elsewhere the water is open.
    """

    def __init__(self, where: Where = None) -> None:
        self.where = where


type Condition = Boundary | NoFlow
