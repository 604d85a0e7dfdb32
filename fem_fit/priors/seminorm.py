"""The Sobolev seminorms."""

from collections import defaultdict
from dataclasses import dataclass
from functools import lru_cache
from itertools import product

import numpy as np
import ufl
from dolfinx import fem

from fem_fit.priors import curved
from fem_fit.priors.interior_penalty import interior_penalty
from fem_fit.priors.stiffness import Stiffness
from fem_fit.spaces.basis import Products
from fem_fit.support.arrays import Floats

type Stretch = tuple[tuple[float, ...], ...]


@dataclass(frozen=True)
class Seminorm:
    """The integral of all squared derivatives of one `order`: u_xx^2 + 2 u_xy^2 + u_yy^2 for 2.

    With a `stretch`, that matrix times the gradient takes the gradient's place.
    """

    order: int
    stretch: Stretch | None = None
    stiffness: Stiffness | None = None  # for whoever assembles it, to weigh each cell

    def products(self, dim: int, frame: Floats | None = None) -> Products:
        stretch = np.eye(dim) if self.stretch is None else np.array(self.stretch)
        stretch = stretch if frame is None else stretch @ frame.T
        return dict(_products(self.order, tuple(map(tuple, (stretch.T @ stretch).tolist()))))

    def __call__(
        self,
        u: ufl.Argument,
        v: ufl.Argument,
        continuity: int | None = None,
        weight: fem.Function | None = None,
    ) -> ufl.Form:
        space = u.ufl_function_space()
        stretch = self.stretch and fem.Constant(space.mesh, np.array(self.stretch).T.copy())

        def along(tensor: ufl.Argument) -> ufl.Argument:
            return tensor if stretch is None else ufl.dot(tensor, stretch)

        def derivatives(w: ufl.Argument, order: int) -> ufl.Argument:
            return along(ufl.grad(derivatives(w, order - 1))) if order else w

        density = ufl.inner(derivatives(u, self.order), derivatives(v, self.order))
        form = (density if weight is None else weight * density) * ufl.dx
        for order in range(self.order if continuity is None else continuity + 1, self.order):
            tu, tv = derivatives(u, order), derivatives(v, order)  # they jump
            degree = space.ufl_element().degree - self.order
            form += interior_penalty(space.mesh, tu, tv, degree, self.order - order, along, weight)
        return form

    @property
    def reaches(self) -> Floats:
        return np.diag(self.stretch or np.eye(2))

    def on_surface(
        self,
        space: fem.FunctionSpace,
        sphere: tuple[fem.Constant, fem.Constant] | None,
        weight: fem.Function | None,
    ) -> ufl.Form:
        return curved.seminorm(space, self.order, sphere, weight)

    def load(self, v: ufl.Argument, continuity: int | None = None) -> None:
        return None


@lru_cache(256)  # the search asks for each several times
def _products(order: int, metric: Stretch) -> Products:
    """Each order is the one below, with one more derivative on either side."""
    if not order:
        return {((0,) * len(metric),) * 2: 1.0}
    result: Products = defaultdict(float)
    for (left, right), weight in _products(order - 1, metric).items():
        for i, j in product(range(len(metric)), repeat=2):
            if metric[i][j]:
                result[_raised(left, i), _raised(right, j)] += weight * metric[i][j]
    return dict(result)


def _raised(orders: tuple[int, ...], axis: int) -> tuple[int, ...]:
    return (*orders[:axis], orders[axis] + 1, *orders[axis + 1 :])
