"""The matrices of a form on the cells of a grid."""

from collections.abc import Sequence
from functools import cache, reduce

from mpi4py import MPI

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh

from fem_fit.errors import InputError
from fem_fit.spaces.basis import Form, Products
from fem_fit.spaces.bspline import BSplines
from fem_fit.spaces.jit import compile_form
from fem_fit.spaces.knots import Grid
from fem_fit.support.arrays import Floats, Ints, chunks


def line_matrices(
    products: Products, splines: Sequence[BSplines], weighted: int
) -> list[list[Floats]]:
    """A form with constant coefficients, as a sum of Kronecker products of forms on intervals,
    which compile in moments. Each factor is (cell, spline, spline) along one axis, and those
    along the axis `weighted` carry the coefficients.
    """

    @cache
    def along(axis: int, left: int, right: int) -> Floats:
        change, widths = splines[axis].in_legendre(), splines[axis].widths[:, None, None]
        unit = _on_unit_interval(left, right, splines[axis].degree)
        return change.mT @ unit @ change * widths ** (1.0 - left - right)

    terms = []
    for (left, right), weight in products.items():
        term = list(map(along, range(len(splines)), left, right))
        term[weighted] = weight * term[weighted]
        terms.append(term)
    return terms


def cell_matrices(factors: Sequence[Floats], indices: Ints) -> Floats:
    """Sums of Kronecker products, for the cells at these `indices` along each axis.

    Each of `factors` is (cell, term, row, column) along one axis.
    """
    first, *others = (factor[at] for factor, at in zip(factors, indices.T, strict=True))
    rest, (count, terms, width, _) = reduce(_kron, others), first.shape
    sums = first.reshape(count, terms, width**2).mT @ rest.reshape(count, terms, -1)
    size = rest.shape[-1]
    return (
        sums.reshape(count, width, width, size, size)
        .swapaxes(2, 3)
        .reshape(count, width * size, width * size)
    )


def cell_by_cell(
    form: Form, splines: Sequence[BSplines], grid: Grid, cells: mesh.Mesh, at: Ints, load: bool
) -> Floats | None:
    """Any form's matrix, or its load, between the B-splines of each cell that a rank owns.

    `at` has the indices of those cells along each axis.
    """
    space, dim = _legendre(cells, splines[0].degree), cells.topology.dim
    width, dofs = (splines[0].degree + 1) ** dim, space.dofmap.list[: len(at)]
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    if not load:
        bilinear = form(u, v)
        if grid.is_framed and bilinear.integrals_by_type("exterior_facet"):
            raise InputError(
                "Splines with a frame do not follow the edge, so they take no ds term. "
                "Leave out the frame."
            )
        result = fem.assemble_matrix(compile_form(bilinear)).data.reshape(-1, width)[dofs]
    elif linear := form.load(v):
        result = fem.assemble_vector(compile_form(linear)).array[dofs][:, None]
    else:
        return None
    order = np.arange(width).reshape([splines[0].degree + 1] * dim)
    if len(at):  # the reference cell's axes may be in any order
        corners = cells.geometry.x[cells.geometry.dofmaps[0][0], :dim]
        steps = (corners[2 ** np.arange(dim)] - corners[0]) @ grid.frame.T
        widths = [line.widths[i] for line, i in zip(splines, at[0], strict=True)]
        order = order.transpose((steps / widths).argmax(axis=1))
    changes = [line.in_legendre()[:, None] for line in splines]
    for part in chunks(len(at), width**2):
        change = cell_matrices(changes, at[part])[:, order.ravel()]
        result[part] = result[part] @ change if load else change.mT @ result[part] @ change
    return result


def _kron(left: Floats, right: Floats) -> Floats:
    """Over the last two axes."""
    size = left.shape[-1] * right.shape[-1]
    outer = left[..., :, None, :, None] * right[..., None, :, None, :]
    return outer.reshape(*left.shape[:-2], size, size)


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
