"""Operators on a whole grid that act along one axis at a time, and so need no matrix."""

from collections.abc import Sequence
from functools import reduce

import numpy as np
from scipy import linalg

from fem_fit.arrays import Floats
from fem_fit.parallel import offsets, on_root, total
from fem_fit.spaces.basis import Form, Products
from fem_fit.spaces.bspline import spline_count
from fem_fit.spaces.grid import GridBasis
from fem_fit.spaces.grid_cell import line_matrices

type Factors = Sequence[Floats]  # a dense matrix for each axis, slowest first


class Kronecker:
    """Arrays hold this rank's splines as rows, with any columns. Every method is collective."""

    def __init__(self, basis: GridBasis) -> None:
        assert basis.grid.is_uniform
        self._basis, self._comm, self._planes = basis, basis.comm, basis.lines[0].rows
        self._shape = (len(self._planes), *(line.count for line in basis.lines[1:]))
        self._starts = offsets(basis.comm, len(self._planes))

    def terms(self, form: Form) -> list[Factors]:
        """A form with constant coefficients, as a sum of products."""
        basis, factors = self._basis, self._basis.factors(form)
        assert factors
        return [[self._whole(term[axis]) for axis in basis.axes] for term in factors]

    def apply(self, factors: Factors, rows: Floats) -> Floats:
        tensor = self._inner(factors[1:], rows.reshape(*self._shape, rows.shape[1]))
        flat, result = (
            tensor.reshape(len(tensor), int(np.prod(tensor.shape[1:]))),
            np.empty_like(tensor),
        )
        for rank in range(self._comm.size):
            block = factors[0][self._starts[rank] : self._starts[rank + 1], self._planes]
            self._comm.Reduce(block @ flat, result if rank == self._comm.rank else None, root=rank)
        return result.reshape(rows.shape)

    def restrict(self, factors: Factors, rows: Floats) -> Floats:
        """The transposes of `factors` applied, with a small result that every rank gets whole."""
        tensor = self._inner([f.T for f in factors[1:]], rows.reshape(*self._shape, rows.shape[1]))
        return total(self._comm, np.tensordot(factors[0][self._planes].T, tensor, 1))

    def prolong(self, factors: Factors, whole: Floats) -> Floats:
        """The reverse."""
        tensor = self._inner(factors[1:], np.tensordot(factors[0][self._planes], whole, 1))
        return tensor.reshape(-1, whole.shape[-1])

    def slopes(self) -> Factors:
        """Along each axis, the integrals of the splines times each other's derivatives."""
        basis, ones = self._basis, (1,) * self._basis.domain.dim
        products: Products = {((0,) * len(ones), ones): 1.0}
        (term,) = on_root(self._comm, lambda: line_matrices(products, basis.splines, 0))
        return [self._whole(term[axis]) for axis in basis.axes]

    def diagonal(self, terms: Sequence[Factors], modes: Factors) -> Floats:
        """Of a sum of products in the basis `modes`, for this rank's rows."""
        result = np.zeros(self._shape)
        for term in terms:
            first, *rest = (
                np.einsum("im,ij,jm->m", v, f, v, optimize=True)
                for v, f in zip(modes, term, strict=True)
            )
            result += reduce(np.multiply.outer, rest, first[self._planes])
        return result.reshape(-1, 1)

    def projections(self, coarse: GridBasis) -> Factors:
        """The nearest of these splines to each of a coarser grid's on the same box."""
        result = []
        for axis in self._basis.axes:
            x = np.linspace(0, self._basis.domain.sides[axis], 12 * self._basis.cells[axis] + 1)
            tables = (b.splines[axis].table(x) for b in (self._basis, coarse))
            result.append(linalg.lstsq(*tables)[0])
        return result

    def _inner(self, factors: Factors, tensor: Floats) -> Floats:
        for axis, factor in enumerate(factors, 1):
            tensor = np.moveaxis(np.tensordot(factor, tensor, (1, axis)), 0, axis)
        return np.ascontiguousarray(tensor)

    def _whole(self, blocks: Floats) -> Floats:
        degree, continuity = self._basis.degree, self._basis.continuity
        matrix = np.zeros((spline_count(degree, continuity, len(blocks)),) * 2)
        for cell, block in enumerate(blocks):
            first = (degree - continuity) * cell
            matrix[first : first + len(block), first : first + len(block)] += block
        return matrix
