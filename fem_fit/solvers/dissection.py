"""Nested dissection: an order of the unknowns in which Cholesky's method works on dense blocks."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from fem_fit.arrays import Floats, Ints
from fem_fit.native import native

LEAF = 80  # unknowns that are eliminated at once, without dissecting them further


@dataclass(frozen=True, eq=False)
class Front:
    """Unknowns that are eliminated together, and the later ones that they reach.

    Its block holds the pivots' own square and then the border's rows below it, each by columns.
    """

    pivots: slice  # in the order of elimination
    border: Ints  # in the same numbering, ascending
    children: list["Front"]
    within: list[Ints]  # where each child's border is, among the pivots and then the border
    stored: Ints  # the matrix's entries that belong in the block,
    mirrored: Ints  # their transposes,
    places: Ints  # and where in it they go

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.border), self.pivots.stop - self.pivots.start

    def family(self) -> Iterator["Front"]:
        """Its descendants and then itself, children first."""
        for child in self.children:
            yield from child.family()
        yield self


class Dissection:
    """Of a symmetric `pattern`. The unknowns' `positions` only guide it: any give a valid order."""

    def __init__(self, pattern: sparse.csr_array, positions: Floats) -> None:
        self.starts, self.columns, size = pattern.indptr, pattern.indices, pattern.shape[0]
        self._positions = np.ascontiguousarray(positions.T)
        # How far each unknown's neighbours reach along each axis.
        self._reaches = np.array(
            [np.maximum.reduceat(x[self.columns], self.starts[:-1]) for x in self._positions]
        )
        numbers = sparse.csr_array((np.arange(pattern.nnz), self.columns, self.starts))
        self._mirror, self._slots = numbers.tocsc().data, np.full(size, -1)
        self.order, self.place = np.arange(size), np.arange(size)
        self.root = self._front(np.arange(size), 0)

    def suits(self, pattern: sparse.csr_array) -> bool:
        pairs = (self.starts, pattern.indptr), (self.columns, pattern.indices)
        return all(np.array_equal(*pair) for pair in pairs)

    def _front(self, nodes: Ints, first: int) -> Front:
        """For `nodes`, which take the places from `first` on. Those of their border are known."""
        pivots, halves = self._cut(nodes)
        span = slice(first + len(nodes) - len(pivots), first + len(nodes))
        self.order[span], self.place[pivots] = pivots, np.arange(span.start, span.stop)
        firsts = (first, first + len(halves[0])) if halves else ()
        children = [*map(self._front, halves, firsts)]
        inherited = np.concatenate([pivots[:0], *(child.border for child in children)])
        border, stored, places = _reached(
            self.starts, self.columns, pivots, self.place, span.start, inherited, self._slots
        )
        members = np.concatenate([np.arange(span.start, span.stop), border])
        within: list[Ints] = [np.searchsorted(members, child.border) for child in children]
        return Front(span, border, children, within, stored, self._mirror[stored], places)

    def _cut(self, nodes: Ints) -> tuple[Ints, list[Ints]]:
        """The smallest separator across any axis, and the two sets that it keeps apart."""
        best: tuple[Ints, list[Ints]] = nodes, []
        if len(nodes) <= LEAF:
            return best
        for along, reach in zip(self._positions[:, nodes], self._reaches[:, nodes], strict=True):
            middle = np.partition(np.concatenate([along, reach]), len(nodes))[len(nodes)]
            low, high = reach < middle, along >= middle
            cut = nodes[~(low | high)]
            if low.any() and high.any() and len(cut) < len(best[0]):
                best = cut, [nodes[low], nodes[high]]
        return best


@native()
def _reached(
    starts: Ints, columns: Ints, pivots: Ints, place: Ints, first: int, inherited: Ints, slots: Ints
) -> tuple[Ints, Ints, Ints]:
    """A front's border, and its block's entries with their places. `slots` is -1 between uses."""
    count, most = len(pivots), 0
    for row in pivots:
        most += starts[row + 1] - starts[row]
    stored, places = np.empty(most, np.int64), np.empty(most, np.int64)
    found, size, end = np.empty(most + len(inherited), np.int64), 0, first + count
    for later in inherited:
        if later >= end and slots[later] < 0:
            slots[later], found[size], size = 0, later, size + 1
    for row in pivots:
        for at in range(starts[row], starts[row + 1]):
            later = place[columns[at]]
            if later >= end and slots[later] < 0:
                slots[later], found[size], size = 0, later, size + 1
    border, used = np.sort(found[:size]), 0
    for i in range(size):
        slots[border[i]] = i
    for j in range(count):
        for at in range(starts[pivots[j]], starts[pivots[j] + 1]):
            later = place[columns[at]]
            if later >= first + j:
                below = count * count + j * size + slots[later]
                stored[used], places[used] = (
                    at,
                    below if later >= end else j * count + later - first,
                )
                used += 1
    for later in border:
        slots[later] = -1
    return border, stored[:used].copy(), places[:used].copy()
