"""The matrix of a form on one cell of a uniform grid, which every other cell repeats."""

from functools import cache, reduce

from mpi4py import MPI

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh

from fem_fit.arrays import Floats, grid_nodes
from fem_fit.spaces.basis import Form
from fem_fit.spaces.bspline import BSplines
from fem_fit.spaces.jit import compile_form

CELL_TYPES = {2: "quadrilateral", 3: "hexahedron"}


def cell_matrix(form: Form, splines: BSplines, sides: Floats) -> Floats:
    """`form` between the B-splines of a cell with these `sides`, last axis fastest."""
    compiled, cell, corners = _on_unit_cell(form, len(sides), splines.degree)
    cell.geometry.x[:, : len(sides)] = corners * sides
    change = reduce(
        lambda a, b: np.asarray(np.kron(a, b), float), [splines.in_legendre()] * len(sides)
    )
    dofs = compiled.function_spaces[0].dofmap.cell_dofs(0)
    matrix = change.T @ fem.assemble_matrix(compiled).to_dense()[np.ix_(dofs, dofs)] @ change
    return (matrix + matrix.T) / 2


@cache
def _on_unit_cell(form: Form, dim: int, degree: int) -> tuple[fem.Form, mesh.Mesh, Floats]:
    # In the Legendre basis the polynomials that an energy ignores have rows of exact zeros.
    # Any rounding there would be multiplied by the smoothing and swamp the data.
    element = basix.ufl.element(
        "P", CELL_TYPES[dim], degree, basix.LagrangeVariant.legendre, discontinuous=True
    )
    corners = np.ascontiguousarray(grid_nodes([np.arange(2.0)] * dim)[:, ::-1])
    geometry = ufl.Mesh(basix.ufl.element("P", CELL_TYPES[dim], 1, shape=(dim,)))
    cell = mesh.create_mesh(MPI.COMM_SELF, np.arange(2**dim)[None], geometry, corners)
    space = fem.functionspace(cell, element)
    # On a box, degree + 1 Gauss points an axis are exact; UFL's estimate is far higher.
    integrals = form(ufl.TrialFunction(space), ufl.TestFunction(space)).integrals()
    exact = ufl.Form([i.reconstruct(metadata={"quadrature_degree": 2 * degree}) for i in integrals])
    return compile_form(exact), cell, cell.geometry.x[:, :dim].copy()
