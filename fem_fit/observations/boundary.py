"""Conditions on the edge of the domain, as users state them."""

from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from fem_fit.arrays import Floats
from fem_fit.priors.coefficients import Given
from fem_fit.records import FUNCTION, Saved, Tree, restore_given, store_given

type Where = Callable[[Floats], ArrayLike] | int | str | Sequence[int | str] | None


class Condition(Saved):
    """A condition on the part `where` of the boundary."""

    where: Where

    def to_tree(self) -> Tree:
        where: Any = self.where
        if where is not None:
            where = FUNCTION if callable(where) else np.array(where, object).ravel().tolist()
        given = {key: store_given(getattr(self, key)) for key in self.saved_keys}
        return super().to_tree() | given | {"where": where}

    @classmethod
    def from_tree(cls, tree: Tree) -> Self:
        return cls(**{key: restore_given(tree[key]) for key in (*cls.saved_keys, "where")})


class Boundary(Condition):
    """The field's value, its outward normal derivative, or both, on the edge of the domain.

    Parameters
    ----------
    value, normal_derivative
        Constants, or functions of (N, d) points. With neither, this part of the edge is free.
    where
        A function of (N, d) points that is true on this part of the edge, or the tags or names
        of a mesh's facets. Default: all of the edge.
    """

    kind, saved_keys = "boundary", ("value", "normal_derivative")

    def __init__(
        self,
        value: Given | None = None,
        normal_derivative: Given | None = None,
        where: Where = None,
    ) -> None:
        self.value, self.normal_derivative, self.where = value, normal_derivative, where


class NoFlow(Condition):
    """The vector field runs along the edge of the domain, islands included.

    Its normal component is held near zero by a penalty. An exact constraint would stop the flow
    altogether at each corner of a polygonal coast.

    Parameters
    ----------
    where
        The walls, as for `Boundary`; elsewhere the water is open.
    """

    kind = "no-flow"

    def __init__(self, where: Where = None) -> None:
        self.where = where
