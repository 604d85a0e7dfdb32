"""Operators on a whole grid that act along one axis at a time, and so need no matrix."""

from collections.abc import Sequence
from functools import reduce

import numpy as np
from scipy import linalg

from fem_fit.spaces.basis import Form, Products
from fem_fit.spaces.bspline import spline_count
from fem_fit.spaces.grid import GridBasis
from fem_fit.spaces.grid_cell import line_matrices
from fem_fit.support.arrays import Floats
from fem_fit.support.parallel import offsets, on_root, total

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

    def apply(self, terms: Sequence[Factors], rows: Floats) -> Floats:
        """The sum of these products."""
        tensor, comm = self._columns_second(rows), self._comm
        inner = np.empty((len(terms), *tensor.shape))
        for term, target in zip(terms, inner, strict=True):
            _along_last(term[1:], tensor, target)
        flat = inner.reshape(len(terms) * len(tensor), int(np.prod(tensor.shape[1:])))
        first, result = np.hstack([t[0][:, self._planes] for t in terms]), np.empty_like(tensor)
        for rank in range(comm.size):
            block = first[self._starts[rank] : self._starts[rank + 1]]
            comm.Reduce(block @ flat, result if rank == comm.rank else None, root=rank)
        return np.moveaxis(result, 1, -1).reshape(rows.shape)

    def restrict(self, factors: Factors, rows: Floats) -> Floats:
        """The transposes of `factors` applied, with a small result that every rank gets whole."""
        tensor = _along_last([f.T for f in factors[1:]], self._columns_second(rows))
        whole = np.tensordot(factors[0][self._planes].T, tensor, 1)
        return total(self._comm, np.moveaxis(whole, 1, -1))

    def prolong(self, factors: Factors, whole: Floats) -> Floats:
        """The reverse."""
        own = np.tensordot(factors[0][self._planes], np.moveaxis(whole, -1, 1), 1)
        return np.moveaxis(_along_last(factors[1:], own), 1, -1).reshape(-1, whole.shape[-1])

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

    def _columns_second(self, rows: Floats) -> Floats:
        """In which order every axis is multiplied by BLAS, with no further copy."""
        tensor = rows.reshape(*self._shape, rows.shape[1])
        return np.ascontiguousarray(np.moveaxis(tensor, -1, 1))

    def _whole(self, blocks: Floats) -> Floats:
        degree, continuity = self._basis.degree, self._basis.continuity
        matrix = np.zeros((spline_count(degree, continuity, len(blocks)),) * 2)
        for cell, block in enumerate(blocks):
            first = (degree - continuity) * cell
            matrix[first : first + len(block), first : first + len(block)] += block
        return matrix


def merged(terms: Sequence[Factors]) -> list[Factors]:
    """The same sum, with one term for all that differ only in size and along the last axis."""
    result: list[list[Floats]] = []
    for *others, last in terms:
        sizes = [np.linalg.norm(factor) or 1.0 for factor in others]
        units = [factor / size for factor, size in zip(others, sizes, strict=True)]
        for term in result:
            if all(np.abs(a - b).max() < 1e-15 for a, b in zip(units, term, strict=False)):
                term[-1] = term[-1] + np.prod(sizes) * last
                break
        else:
            result.append([*units, np.prod(sizes) * last])
    return [*result]


def _along_last(factors: Factors, tensor: Floats, target: Floats | None = None) -> Floats:
    """One or two factors, applied along as many last axes."""
    *others, last = factors
    if not others:
        return np.matmul(tensor, last.T, out=target)
    flat = tensor.reshape(-1, tensor.shape[-1]) @ last.T
    return np.matmul(others[0], flat.reshape(*tensor.shape[:-1], len(last)), out=target)
