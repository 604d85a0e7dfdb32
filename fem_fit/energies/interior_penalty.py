"""Energies on elements that are not smooth enough for them."""

import ufl

SAFETY = 2  # times the least penalty that is sure to keep the form positive


def interior_penalty(
    u: ufl.Argument, tu: ufl.Argument, tv: ufl.Argument, degree: int, gap: int
) -> ufl.Form:
    """The symmetric facet terms for the jumps of tu and tv, `gap` derivatives below the energy.

    `degree` is that of the energy's own derivatives. The penalty follows from the trace
    inequality on a simplex, which holds for thin cells.
    """
    mesh = u.ufl_function_space().ufl_domain()
    dim, normal = mesh.geometric_dimension, ufl.FacetNormal(mesh)("+")
    thinness = 2 * ufl.avg(1 / ufl.CellVolume(mesh)) * ufl.FacetArea(mesh)("+")
    penalty = SAFETY * (dim + 1) / 4 * (degree + 1) * (degree + dim) / dim * thinness
    if gap > 1:  # the matching flux is zero for cubics
        return thinness ** (2 * gap - 1) * ufl.inner(ufl.jump(tu), ufl.jump(tv)) * ufl.dS
    flux_u, flux_v = (ufl.dot(ufl.avg(ufl.grad(t)), normal) for t in (tu, tv))
    jump_u, jump_v = ufl.jump(tu), ufl.jump(tv)
    return (ufl.inner(penalty * jump_u - flux_u, jump_v) - ufl.inner(jump_u, flux_v)) * ufl.dS
