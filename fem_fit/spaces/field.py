"""Fitted fields, ready to evaluate."""

from abc import ABC, abstractmethod
from dataclasses import replace

import numpy as np
from dolfinx import fem

from fem_fit.spaces.basis import Basis
from fem_fit.spaces.design import Effects
from fem_fit.spaces.layout import Layout
from fem_fit.spaces.placement import Placement, rounds_for
from fem_fit.support.arrays import Floats, Ints


class Field(ABC):
    """What the results ask of a field. Every method is collective."""

    layout: Layout
    unknowns: int
    cell_size: float  # of the finest detail that it can have
    effects: Effects | None = None  # of covariates, which its values leave out
    draws = 1  # with more, it is that many fields, whose values lie along the last axis

    @abstractmethod
    def __call__(
        self, points: Floats, derivative: int = 0, anchors: Floats | None = None
    ) -> Floats:
        """(points, components, dim ** derivative), NaN outside the domain.

        Derivative -1 gives the potentials. `anchors` are `Placement`'s.
        """

    def at(self, times: float | Floats) -> "Field":
        """At one time, or at one for each point of the next query."""
        return self

    def strain(self, points: Floats, anchors: Floats | None = None) -> Floats:
        """The derivatives of a vector from which its divergence and curl follow."""
        return self(points, 1, anchors)

    @abstractmethod
    def irrotational(self, points: Floats, anchors: Floats | None = None) -> Floats:
        """(points, components): the part that is the gradient of the first potential."""

    @abstractmethod
    def to_function(self, name: str) -> fem.Function:
        """The same field in a DOLFINx Lagrange space."""

    def display_mesh(self, spacing: float) -> tuple[Floats, Ints, Floats] | None:
        """As `Basis.display_mesh`."""
        return None


class ElementField(Field):
    """The field with these owned `coefficients`, laid out as the system's solution is.

    Values are kept within `bounds`, which rounding or a point just off the mesh could cross.
    """

    def __init__(
        self,
        basis: Basis,
        layout: Layout,
        coefficients: Floats,
        bounds: Floats | None = None,
        effects: Effects | None = None,
        draws: int = 1,
    ) -> None:
        self.basis, self.layout, self.bounds, self.effects = basis, layout, bounds, effects
        self.unknowns, self.cell_size = basis.size * layout.block, basis.cell_size
        self._count, self.draws = layout.block * layout.columns, draws  # of its functions
        self.coefficients = coefficients.reshape(len(basis.owned), self._count * draws)
        self._local = basis.localise(self.coefficients)

    def __call__(
        self, points: Floats, derivative: int = 0, anchors: Floats | None = None
    ) -> Floats:
        functions = self._functions(points, derivative + self.layout.depth, anchors)
        if self.bounds is not None and not derivative:
            functions = np.clip(functions, *self.bounds)
        return self.layout.combine(functions, derivative)

    def in_cells(self, cells: Ints, points: Floats, derivative: int) -> Floats:
        """Its functions (points, function, derivatives) in known cells of this rank, alone."""
        values = self.basis.evaluate(cells, points, derivative, self._local)
        count, _, width = values.shape
        by_draw = values.reshape(count, self._count, self.draws, width).mT
        return by_draw.reshape(count, self._count, width * self.draws)

    def plus(self, errors: Floats, effects: Floats, draws: int) -> "ElementField":
        """As many `draws`: it plus errors in its coefficients, and in its `effects`."""
        found = self.coefficients.repeat(draws, axis=1)
        moved = self.effects and replace(
            self.effects,
            estimates=self.effects.estimates.repeat(draws, axis=1)
            + np.reshape(effects, (len(self.effects.estimates), -1)),
        )
        found += errors.reshape(found.shape)
        return ElementField(self.basis, self.layout, found, self.bounds, moved, draws)

    def towards(self, other: "ElementField", share: float) -> "ElementField":
        ours, theirs = (
            each.effects.estimates if each.effects else np.empty(0) for each in (self, other)
        )
        return self.plus(
            share * (other.coefficients - self.coefficients), share * (theirs - ours), 1
        )

    def irrotational(self, points: Floats, anchors: Floats | None = None) -> Floats:
        return self._functions(points, 1, anchors)[:, 0]

    def to_function(self, name: str) -> fem.Function:
        space = self.basis.lagrange_space(self.layout.shape and (self.layout.components,))
        function, own = fem.Function(space, name=name), self.basis.domain.from_mesh
        nodes, cells = space.tabulate_dof_coordinates(), space.dofmap.list
        anchors = np.empty_like(nodes)
        anchors[cells] = nodes[cells].mean(axis=1, keepdims=True)
        function.x.array[:] = self(own(nodes), anchors=own(anchors)).ravel()
        return function

    def display_mesh(self, spacing: float) -> tuple[Floats, Ints, Floats] | None:
        return self.basis.display_mesh(spacing)

    def _functions(self, points: Floats, derivative: int, anchors: Floats | None) -> Floats:
        result = np.empty(
            (len(points), self._count, self.basis.domain.dim**derivative * self.draws)
        )
        for part in rounds_for(self.basis, len(points)):
            placed = Placement(self.basis, points[part], None if anchors is None else anchors[part])
            result[part] = placed.reply(self._placed(placed, part, derivative))
        return result

    def _placed(self, placed: Placement, part: slice, derivative: int) -> Floats:
        """Its functions at the points that arrived, which were this `part` of a query."""
        return self.in_cells(placed.cells, placed.points, derivative)
