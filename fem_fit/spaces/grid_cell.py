"""The matrix of a seminorm on one cell of a uniform grid, which every other cell repeats."""

from functools import cache
from itertools import product
from math import factorial

from mpi4py import MPI

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh

from fem_fit.arrays import Floats
from fem_fit.spaces.basis import Form
from fem_fit.spaces.bspline import BSplines
from fem_fit.spaces.jit import compile_form


def cell_matrix(form: Form, splines: BSplines, sides: Floats) -> Floats:
    """`form` between the B-splines of a cell with these `sides`, last axis fastest.

    On a box it is a sum of products of the same forms on intervals. Those compile in moments,
    where a high order on a hexahedron takes minutes.
    """
    change, total = splines.in_legendre(), np.zeros(())
    for orders in product(range(form.order + 1), repeat=len(sides)):
        if sum(orders) == form.order:
            term = np.full((1, 1), float(factorial(form.order)))
            for order, side in zip(orders, sides, strict=True):
                line = change.T @ _on_unit_interval(form.of_order(order), splines.degree) @ change
                term = np.kron(term, line * side ** (1.0 - 2 * order) / factorial(order))
            total = total + term
    return (total + total.T) / 2


@cache
def _on_unit_interval(form: Form, degree: int) -> Floats:
    # In the Legendre basis the polynomials that an energy ignores have rows of exact zeros.
    # Any rounding there would be multiplied by the smoothing and swamp the data.
    element = basix.ufl.element(
        "P", "interval", degree, basix.LagrangeVariant.legendre, discontinuous=True
    )
    space = fem.functionspace(mesh.create_unit_interval(MPI.COMM_SELF, 1), element)
    compiled = compile_form(form(ufl.TrialFunction(space), ufl.TestFunction(space)))
    return fem.assemble_matrix(compiled).to_dense()
