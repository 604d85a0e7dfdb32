"""The observation operator A, which takes a field's coefficients to what is measured of it."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import singledispatch

import numpy as np
from scipy import sparse

from fem_fit.observations.block import Block
from fem_fit.solvers import NormalEquations
from fem_fit.spaces import Basis, Layout
from fem_fit.spaces.design import Design
from fem_fit.support.arrays import Floats, Ints, Mask


@dataclass(frozen=True)
class Rows:
    """This rank's rows of A, scaled to unit length."""

    matrix: sparse.csr_array
    targets: Floats  # (row, column of the data or of X)
    variances: Floats  # of the targets; 0 for exact data
    lengths: Floats  # before scaling
    labels: Ints  # which block each row is from, which row of the user's, and which equation of it

    @classmethod
    def scaled(
        cls, matrix: sparse.csr_array, targets: Floats, variances: Floats, labels: Ints
    ) -> "Rows":
        lengths = np.sqrt(matrix.power(2).sum(axis=1))
        lengths[lengths == 0] = 1
        matrix.data /= lengths.repeat(np.diff(matrix.indptr))
        return cls(matrix, targets / lengths[:, None], variances / lengths**2, lengths, labels)

    @classmethod
    def stacked(cls, parts: list["Rows"], size: int, columns: int) -> "Rows":
        """For a system of this `size`, with so many `columns` of targets."""
        nothing = sparse.csr_array((0, size)), np.empty((0, columns))
        parts = [cls(*nothing, np.empty(0), np.empty(0), np.empty((0, 3), int)), *parts]
        names = ("targets", "variances", "lengths", "labels")
        arrays = (np.concatenate([getattr(part, name) for part in parts]) for name in names)
        return cls(sparse.vstack([part.matrix for part in parts], format="csr"), *arrays)


class Operator[B: Block](ABC):
    """A for one block on one basis, be it of points, regions or the boundary. All is collective.

    With a `design`, what each of its effects adds to a row is a further column of the targets.
    """

    def __init__(
        self, block: B, basis: Basis, layout: Layout, design: Design | None = None
    ) -> None:
        self.block, self.basis, self.layout, self.design = block, basis, layout, design
        self.columns = layout.columns + layout.effects(design)

    @abstractmethod
    def rows(self, number: int) -> Rows:
        """A itself, labelled as block `number`."""

    def normal_equations(self, occupied: Mask) -> NormalEquations:
        """A'WA and A'Wz, unless the block stays apart. Marks the cells with data in `occupied`."""
        raise NotImplementedError(f"the rows of a {type(self.block).__name__} stay apart")


@singledispatch
def operator_for(block: Block, basis: Basis, layout: Layout, design: Design | None) -> Operator:
    """Each kind of block registers its operator here. Collective."""
    raise NotImplementedError(f"no operator is registered for {type(block).__name__}")
