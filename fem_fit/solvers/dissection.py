"""Nested dissection: an order of the unknowns in which Cholesky's method works on dense blocks."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from fem_fit.support.arrays import Floats, Ints
from fem_fit.support.native import native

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
        self._mirror, self._slots = numbers.tocsc().data, np.empty(size, int)
        self.order, self.place = np.arange(size), np.arange(size)
        self.root = self._front(np.arange(size), 0)
        del self._mirror  # which is as large as the matrix

    def suits(self, rows: sparse.csr_array, first: int) -> bool:
        """Whether it has these `rows`, from the `first` on."""
        starts = self.starts[first : first + rows.shape[0] + 1]
        pairs = (
            (starts - starts[0], rows.indptr),
            (self.columns[starts[0] : starts[-1]], rows.indices),
        )
        return all(np.array_equal(*pair) for pair in pairs)

    def _front(self, nodes: Ints, first: int) -> Front:
        """For `nodes`, which take the places from `first` on. Those of their border are known."""
        pivots, halves = self._cut(nodes)
        span = slice(first + len(nodes) - len(pivots), first + len(nodes))
        self.order[span], self.place[pivots] = pivots, np.arange(span.start, span.stop)
        firsts = (first, first + len(halves[0])) if halves else ()
        children = [*map(self._front, halves, firsts)]
        found = np.empty((3, np.sum(self.starts[pivots + 1] - self.starts[pivots])), int)
        used = _entries(self.starts, self.columns, pivots, self.place, found)
        stored, own, reached = found[:, :used]
        every = np.concatenate([self.place[pivots], reached, *(each.border for each in children)])
        self._slots[every] = np.arange(len(every))  # one of each unknown's copies is left there
        members = np.sort(every[self._slots[every] == np.arange(len(every))])
        self._slots[members], count = np.arange(len(members)), len(pivots)
        slots, border = self._slots[reached], members[count:]
        places = slots + np.where(
            slots < count, own * count, count * (count - 1) + own * len(border)
        )
        within: list[Ints] = [self._slots[child.border] for child in children]
        return Front(span, border, children, within, stored.copy(), self._mirror[stored], places)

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
def _entries(starts: Ints, columns: Ints, pivots: Ints, place: Ints, found: Ints) -> int:
    """How many entries the pivots have on or below the diagonal. For each, `found` gets where it is
    stored, which of the pivots it belongs to, and the place of its other unknown.
    """
    count = 0
    for j in range(len(pivots)):
        row = pivots[j]
        for at in range(starts[row], starts[row + 1]):
            if place[columns[at]] >= place[row]:
                found[0, count], found[1, count], found[2, count] = at, j, place[columns[at]]
                count += 1
    return count
