"""Energies on elements that are not smooth enough for them."""

from collections.abc import Callable

import ufl
from dolfinx.mesh import Mesh

SAFETY = 2  # times the least penalty that is sure to keep the form positive


def facet_penalty(mesh: Mesh, degree: int) -> ufl.core.expr.Expr:
    """For derivatives of this `degree`, by a trace inequality that holds on thin cells too."""
    return penalty_factor(mesh.topology.dim, degree) * thinness(mesh)


def penalty_factor(dim: int, degree: int) -> float:
    return SAFETY * (dim + 1) / 4 * (degree + 1) * (degree + dim) / dim


def interior_penalty(
    mesh: Mesh,
    tu: ufl.Argument,
    tv: ufl.Argument,
    degree: int,
    gap: int,
    along: Callable[[ufl.Argument], ufl.Argument],
    weight: ufl.Coefficient | None = None,
) -> ufl.Form:
    """The symmetric facet terms for the jumps of tu and tv, `gap` derivatives below the energy.

    `degree` is that of the energy's own derivatives, and `along` stretches the last axis.
    With a `weight` in each cell, the penalty takes the larger and each flux that of its own side.
    """
    normal, jump_u, jump_v = along(ufl.FacetNormal(mesh)("+")), ufl.jump(tu), ufl.jump(tv)
    across = ufl.dot(normal, normal)
    larger = 1 if weight is None else ufl.max_value(weight("+"), weight("-"))
    if gap > 1:  # the matching flux is zero for cubics
        penalty = larger * across**gap * thinness(mesh) ** (2 * gap - 1)
        return penalty * ufl.inner(jump_u, jump_v) * ufl.dS
    own = 1 if weight is None else weight
    flux_u, flux_v = (ufl.dot(ufl.avg(own * along(ufl.grad(t))), normal) for t in (tu, tv))
    penalty = larger * across * facet_penalty(mesh, degree)
    return (ufl.inner(penalty * jump_u - flux_u, jump_v) - ufl.inner(jump_u, flux_v)) * ufl.dS


def thinness(mesh: Mesh) -> ufl.core.expr.Expr:
    """A facet's area over the volume of the cells beside it."""
    return 2 * ufl.avg(1 / ufl.CellVolume(mesh)) * ufl.FacetArea(mesh)("+")
