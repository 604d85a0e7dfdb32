"""Conditions on the edge of the domain, as users state them."""

from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from fem_fit.priors.coefficients import Given
from fem_fit.support.arrays import Floats
from fem_fit.support.records import FUNCTION, Saved, Tree, restore_given, store_given

type Where = Callable[[Floats], ArrayLike] | int | str | Sequence[int | str] | None


class Condition(Saved):
    """A condition on the part `where` of the boundary."""

    where: Where
    value: Any = None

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
        of a mesh's facets. Any domain also has "holes", and the sides "xmin", "xmax", "ymin" and
        so on. Default: all of the edge.

    Examples
    --------
    A plate that is held at the height 2 all round its edge lies flat at that height.

    >>> fit = ff.fit(
    ...     domain=ff.Box([0, 0], [1, 1]),
    ...     boundary=ff.Boundary(value=2),
    ...     energy=ff.Smoothness(2),
    ...     space=ff.Splines(4),
    ... )
    >>> print(fit([0.5, 0.5]).round(2))
    2.0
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

    Examples
    --------
    The current is measured as north-eastward, but at the northern wall it cannot go north.

    >>> fit = ff.fit(
    ...     ff.Values([[0.3, 0.3], [0.7, 0.3], [0.5, 0.6]], [[1, 1]] * 3),
    ...     domain=ff.Box([0, 0], [1, 1]),
    ...     boundary=ff.NoFlow(where=lambda points: points[:, 1] > 0.999),
    ...     energy=ff.DivergenceFree(2),
    ...     space=ff.Splines(4),
    ...     smoothing=1e-4,
    ... )
    >>> print(abs(fit([0.5, 1])[1]) < 0.01)
    True
    """

    kind = "no-flow"

    def __init__(self, where: Where = None) -> None:
        self.where = where


class NoSlip(Condition):
    """A wall, to which a fluid sticks or a solid is fixed.

    Parameters
    ----------
    where
        The walls, as for `Boundary`. Under a law, an edge with no condition is open.
    velocity
        Of the wall: a vector, or a function of (N, d) points.

    Examples
    --------
    A lid slides over a still floor, and the stress on that is the viscosity times the shear.

    >>> floor, lid = ff.NoSlip("ymin"), ff.NoSlip("ymax", velocity=[3, 0])
    >>> x, y = np.random.default_rng(0).random((2, 40))
    >>> data = ff.Values(np.c_[x, y], np.c_[3 * y, 0 * y])
    >>> oil = ff.Flow(2, 0, length=1, decay=3, slack=0)
    >>> options = {"domain": ff.Box([0, 0], [1, 1]), "space": ff.Lagrange(2, 0.3)}
    >>> fit = ff.fit(data, energy=oil, boundary=[floor, lid], smoothing=1e-6, **options)
    >>> print(fit.wall_shear([0.5, 0])[0].round(1))
    6.0
    """

    kind, saved_keys, format_version = "no-slip", ("velocity",), 3

    def __init__(self, where: Where = None, velocity: Given = 0) -> None:
        self.where, self.value, self.velocity = where, velocity, velocity


class Traction(Condition):
    """The force on each unit of area of a part of the edge, under `Elastic` or `Flow`.

    Parameters
    ----------
    value
        A vector, or a function of (N, d) points. 0 is a free edge, such as that of a hole.
    where
        As for `Boundary`.

    Examples
    --------
    >>> hole = ff.Traction(0, where="holes")
    """

    kind, saved_keys, format_version = "traction", ("value",), 3

    def __init__(self, value: Given = 0, where: Where = None) -> None:
        self.value, self.where = value, where
