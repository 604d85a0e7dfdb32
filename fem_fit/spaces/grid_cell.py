"""The matrices of a form on the cells of a uniform grid."""

from functools import cache, reduce
from typing import Any

from mpi4py import MPI

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh

from fem_fit.arrays import Floats
from fem_fit.spaces.basis import Form, Products
from fem_fit.spaces.bspline import BSplines
from fem_fit.spaces.jit import compile_form


def line_matrices(products: Products, splines: BSplines, sides: Floats) -> list[list[Floats]]:
    """A form with constant coefficients between the B-splines of any cell, as a sum of Kronecker
    products of forms on intervals. Those compile in moments.
    """
    change, terms = splines.in_legendre(), []
    for (left, right), weight in products.items():
        lines = [
            change.T @ _on_unit_interval(a, b, splines.degree) @ change * side ** (1.0 - a - b)
            for a, b, side in zip(left, right, sides, strict=True)
        ]
        terms.append([weight * lines[0], *lines[1:]])
    return terms


def cell_by_cell(form: Form, splines: BSplines, grid: mesh.Mesh, load: bool) -> Any:
    """Any form's matrix, or its load, between the B-splines of each cell that a rank owns."""
    space, dim = _legendre(grid, splines.degree), grid.topology.dim
    change: Any = reduce(np.kron, [splines.in_legendre()] * dim)  # type: ignore[arg-type]
    if len(cells := grid.geometry.dofmaps[0]):  # the reference cell's axes may be in any order
        corners = grid.geometry.x[cells[0]]
        axes = (corners[2 ** np.arange(dim)] - corners[0]).argmax(axis=1)
        change = (
            change.reshape(*[splines.degree + 1] * dim, -1)
            .transpose(*axes, dim)
            .reshape(change.shape)
        )
    count, width = grid.topology.index_map(dim).size_local, len(change)
    u, v, dofs = ufl.TrialFunction(space), ufl.TestFunction(space), space.dofmap.list[:count]
    if load:
        linear = form.load(v)
        return linear and fem.assemble_vector(compile_form(linear)).array[dofs] @ change
    matrix = fem.assemble_matrix(compile_form(form(u, v)))
    return change.T @ matrix.data.reshape(-1, width)[dofs] @ change


@cache
def _on_unit_interval(left: int, right: int, degree: int) -> Floats:
    space = _legendre(mesh.create_unit_interval(MPI.COMM_SELF, 1), degree)
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    for _ in range(left):
        v = v.dx(0)
    for _ in range(right):
        u = u.dx(0)
    return fem.assemble_matrix(compile_form(u * v * ufl.dx)).to_dense()


def _legendre(grid: mesh.Mesh, degree: int) -> fem.FunctionSpace:
    # In the Legendre basis the polynomials that an energy ignores have rows of exact zeros.
    # Any rounding there would be multiplied by the smoothing and swamp the data.
    variant = basix.LagrangeVariant.legendre
    element = basix.ufl.element("P", grid.basix_cell(), degree, variant, discontinuous=True)
    return fem.functionspace(grid, element)
