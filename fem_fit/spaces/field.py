"""A function of a basis, ready to evaluate."""

import numpy as np
from dolfinx import fem

from fem_fit.arrays import Floats, chunks
from fem_fit.spaces.basis import Basis
from fem_fit.spaces.layout import Layout
from fem_fit.spaces.placement import Placement


class Field:
    """The field with these owned `coefficients`, laid out as the system's solution is."""

    def __init__(self, basis: Basis, layout: Layout, coefficients: Floats) -> None:
        self.basis, self.layout = basis, layout
        self._local = basis.localise(coefficients.reshape(len(basis.owned), layout.components))

    def __call__(
        self, points: Floats, derivative: int = 0, anchors: Floats | None = None
    ) -> Floats:
        """(points, components, dim ** derivative), NaN outside the domain. Collective."""
        placed = Placement(self.basis, points, anchors)
        shape = (self.layout.components, self.basis.domain.dim**derivative)
        result = np.empty((len(placed.cells), *shape))
        for part in chunks(len(result), max(shape) * self.basis.cell_dofs.shape[1]):
            cells = placed.cells[part]
            table = self.basis.tabulate(cells, placed.points[part], derivative)
            result[part] = np.einsum(
                "nqj,njk->nkq", table, self._local[self.basis.local_dofs[cells]]
            )
        return placed.reply(result)

    def to_function(self, name: str) -> fem.Function:
        """The same field in a DOLFINx Lagrange space. Collective."""
        function = fem.Function(self.basis.lagrange_space(self.layout.shape), name=name)
        space, dim = function.function_space, self.basis.domain.dim
        nodes, cells = space.tabulate_dof_coordinates()[:, :dim], space.dofmap.list
        anchors = np.empty_like(nodes)
        anchors[cells] = nodes[cells].mean(axis=1, keepdims=True)
        function.x.array[:] = self(nodes, anchors=anchors).ravel()
        return function
