"""Fitted fields, ready to evaluate."""

from abc import ABC, abstractmethod

import numpy as np
from dolfinx import fem

from fem_fit.arrays import Floats, Ints, chunks
from fem_fit.spaces.basis import Basis
from fem_fit.spaces.layout import Layout
from fem_fit.spaces.placement import Placement


class Field(ABC):
    """What the results ask of a field. Every method is collective."""

    layout: Layout
    unknowns: int
    cell_size: float  # of the finest detail that it can have

    @abstractmethod
    def __call__(
        self, points: Floats, derivative: int = 0, anchors: Floats | None = None
    ) -> Floats:
        """(points, components, dim ** derivative), NaN outside the domain.

        Derivative -1 gives the potentials. `anchors` are `Placement`'s.
        """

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
    """The field with these owned `coefficients`, laid out as the system's solution is."""

    def __init__(self, basis: Basis, layout: Layout, coefficients: Floats) -> None:
        self.basis, self.layout = basis, layout
        self.unknowns, self.cell_size = basis.size * layout.block, basis.cell_size
        functions = layout.block * layout.columns
        self._local = basis.localise(coefficients.reshape(len(basis.owned), functions))

    def __call__(
        self, points: Floats, derivative: int = 0, anchors: Floats | None = None
    ) -> Floats:
        functions = self._functions(points, derivative + self.layout.depth, anchors)
        return self.layout.combine(functions, derivative)

    def irrotational(self, points: Floats, anchors: Floats | None = None) -> Floats:
        return self._functions(points, 1, anchors)[:, 0]

    def to_function(self, name: str) -> fem.Function:
        function = fem.Function(self.basis.lagrange_space(self.layout.shape), name=name)
        space, dim = function.function_space, self.basis.domain.dim
        nodes, cells = space.tabulate_dof_coordinates()[:, :dim], space.dofmap.list
        anchors = np.empty_like(nodes)
        anchors[cells] = nodes[cells].mean(axis=1, keepdims=True)
        function.x.array[:] = self(nodes, anchors=anchors).ravel()
        return function

    def display_mesh(self, spacing: float) -> tuple[Floats, Ints, Floats] | None:
        return self.basis.display_mesh(spacing)

    def _functions(self, points: Floats, derivative: int, anchors: Floats | None) -> Floats:
        basis, placed = self.basis, Placement(self.basis, points, anchors)
        shape = (self._local.shape[1], basis.domain.dim**derivative)
        result = np.empty((len(placed.cells), *shape))
        for part in chunks(len(result), max(shape) * basis.cell_dofs.shape[1]):
            cells = placed.cells[part]
            table = basis.tabulate(cells, placed.points[part], derivative)
            result[part] = np.einsum("nqj,njk->nkq", table, self._local[basis.local_dofs[cells]])
        return placed.reply(result)
