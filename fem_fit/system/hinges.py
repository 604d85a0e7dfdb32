"""The null modes that creases add to a thin plate.

Creases divide a piece of the domain into panels. A field that is linear on each panel, and
continuous, has no energy: the plate folds along a straight crease as along a hinge.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import linalg, sparse

from fem_fit.observations import PointBlock
from fem_fit.spaces import Basis, Layout
from fem_fit.spaces.simplex import SimplexBasis
from fem_fit.support.arrays import Floats, Ints, chunks
from fem_fit.support.parallel import total

# Mean squared mismatches along the creases, for a fold of size 1. Up to the first, a fold is free.
# Up to the second, the crease is so nearly straight that a panel without data would swing wildly.
EXACT, LOOSE = 1e-13, 1e-3
SEEN = 1e-10  # the least sum of squares by which data fix such a fold


@dataclass(frozen=True)
class Hinges:
    """Each panel has three linear functions, which are orthonormal over its vertices."""

    basis: SimplexBasis
    of_cells: Ints  # the panel of each of this rank's cells
    pieces: Ints  # the piece of each panel
    maps: Floats  # (panel, monomial, function)
    mismatch: sparse.csr_array  # the quadratic form of those functions' jumps at the creases

    @classmethod
    def of(cls, basis: Basis) -> Self | None:
        """None if no crease divides a piece."""
        breaks = basis.domain.breaks
        if not (breaks and breaks.has_creases and isinstance(basis, SimplexBasis)):
            return None
        mesh = basis.triangulation
        panels = breaks.panels(mesh)
        if panels.max() == mesh.pieces.max():
            return None
        pieces = mesh.pieces[np.unique(panels, return_index=True)[1]]
        vertex, panel = np.unique([mesh.cells.ravel(), panels.repeat(3)], axis=1)
        table = _monomials(basis, mesh.points[vertex])
        own = np.split(table[np.argsort(panel)], np.cumsum(np.bincount(panel))[:-1])
        maps = np.linalg.inv([np.linalg.qr(rows / len(rows) ** 0.5, "r") for rows in own])
        values = _spread(np.einsum("nm,nmf->nf", table, maps[panel]), panel, len(maps))
        shared = np.flatnonzero(np.diff(vertex) == 0)
        pairs = panel[shared] * len(maps) + panel[shared + 1]
        _, pair, counts = np.unique(pairs, return_inverse=True, return_counts=True)
        jumps = (values[shared] - values[shared + 1]) * counts[pair, None] ** -0.5
        return cls(basis, panels[basis.originals], pieces, maps, (jumps.T @ jumps).tocsr())

    def folds(self, piece: int) -> Floats:
        """The owned coefficients of its free folds, with its first panel at 0. Collective."""
        basis, moving = self.basis, self._functions(piece)[3:]
        values, vectors = np.linalg.eigh(self.mismatch[moving][:, moving].toarray())
        free = basis.comm.bcast(vectors[:, values < EXACT])
        panel = basis.to_owned(np.broadcast_to(self.of_cells[:, None], basis.cell_dofs.shape))
        # The Bernstein coefficients of a linear function are its values at their positions.
        rows = np.einsum("nm,nmf->nf", _monomials(basis, basis.positions()), self.maps[panel])
        return _spread(rows, panel, len(self.maps))[:, moving] @ free

    def are_fixed(
        self, piece: int, blocks: list[tuple[PointBlock, Ints]], layout: Layout, lowest: int
    ) -> bool:
        """Whether the piece's data, with the cell of each, fix all its folds. Collective."""
        if len(functions := self._functions(piece)) == 3:
            return True
        domain, width = self.basis.domain, 3 * layout.block
        grams = np.zeros((len(self.maps), width, width))
        maps = np.kron(self.maps, np.eye(layout.block))
        for block, cells in blocks:
            for part in chunks(len(block), width**2):
                some, panel = block[part], self.of_cells[cells[part]]
                unit = (some.points - domain.centre) / domain.extent
                rows = some.measure(layout.tabulate_monomials(unit, 1, some.derivative))
                rows = rows.reshape(len(some), -1, width) @ maps[panel]
                np.add.at(grams, panel, rows.mT @ rows)
        values, vectors = np.linalg.eigh(total(self.basis.comm, grams)[self.pieces == piece])
        seen = (
            vectors * (values > SEEN * np.maximum(values[:, -1:] * 1e-3, 1))[:, None] @ vectors.mT
        )
        stiffness = np.kron(self.mismatch[functions][:, functions].toarray(), np.eye(layout.block))
        loose = np.linalg.eigvalsh(stiffness + linalg.block_diag(*seen)) < LOOSE
        return bool(self.basis.comm.bcast(loose.sum() <= lowest * layout.block))

    def _functions(self, piece: int) -> Ints:
        return np.flatnonzero(self.pieces.repeat(3) == piece)


def _monomials(basis: Basis, points: Floats) -> Floats:
    unit = (points - basis.domain.centre) / basis.domain.extent
    return Layout((), False).tabulate_monomials(unit, 1, 0)[:, 0, 0]


def _spread(rows: Floats, panel: Ints, count: int) -> sparse.csr_array:
    """The values of each row's own panel's functions, as a row over those of all panels."""
    columns = (3 * panel[:, None] + np.arange(3)).ravel()
    return sparse.csr_array(
        (rows.ravel(), columns, 3 * np.arange(len(rows) + 1)), (len(rows), 3 * count)
    )
