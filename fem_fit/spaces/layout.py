"""How the components of a field are made of scalar basis functions."""

from dataclasses import dataclass

import numpy as np

from fem_fit.arrays import Floats, Ints
from fem_fit.spaces.basis import Basis


@dataclass(frozen=True)
class Layout:
    """Each component of a field with values of `shape` is one function of the basis.

    Components that nothing couples are columns of the right-hand side, and share one
    factorisation. Coupled ones are interleaved in one system.
    """

    shape: tuple[int, ...]
    coupled: bool

    @property
    def components(self) -> int:
        return int(np.prod(self.shape))

    @property
    def block(self) -> int:
        """The unknowns of the linear system for each basis function."""
        return self.components if self.coupled else 1

    @property
    def columns(self) -> int:
        """The right-hand sides of the linear system."""
        return self.components // self.block

    def unknowns(self, dofs: Ints) -> Ints:
        """The system's unknowns for rows of basis functions."""
        spread = dofs[:, :, None] * self.block + np.arange(self.block)
        return spread.reshape(len(dofs), dofs.shape[1] * self.block)

    def spread(self, table: Floats) -> Floats:
        """A table of scalar functions (n, q, functions) as (n, block, q, functions * block)."""
        if self.block == 1:
            return table[:, None]
        n, q, functions = table.shape
        blocks = table[:, None, :, :, None] * np.eye(self.block)[:, None, None, :]
        return blocks.reshape(n, self.block, q, functions * self.block)

    def tabulate(self, basis: Basis, cells: Ints, points: Floats, derivative: int) -> Floats:
        """What each unknown of a cell contributes: (n, block, dim ** derivative, unknowns)."""
        return self.spread(basis.tabulate(cells, points, derivative))
