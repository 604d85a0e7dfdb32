"""Numbers, functions of position and other fits, as coefficients in UFL."""

from collections.abc import Callable, Sequence
from typing import Any

import basix
import basix.ufl
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from fem_fit.errors import InputError
from fem_fit.geometry import Domain, Projection
from fem_fit.support.arrays import Floats, as_floats
from fem_fit.support.parallel import joined, together

type Given = ArrayLike | Callable[[Floats], ArrayLike]

UNDEFINED = 0.02  # the share of the domain, along a simplified coast, where NaN is filled in


def values_at(given: Given, points: Floats, name: str, shapes: Sequence[tuple[int, ...]]) -> Floats:
    """One of `shapes` for each of the user's `points`."""
    values = as_floats(given(points) if callable(given) else given, name)
    if callable(given) and values.shape[:1] == (len(points),) and values.shape[1:] in shapes:
        return values
    if values.shape not in shapes:
        wanted = " or ".join(str(shape) if shape else "a number" for shape in shapes)
        raise InputError(
            f"{name} has shape {values.shape} for {len(points)} points. Give {wanted}, or a "
            "function that takes (N, d) points and returns that for each."
        )
    return np.broadcast_to(values, (len(points), *values.shape))


def coefficient(
    given: Given,
    name: str,
    mesh: Mesh,
    domain: Domain,
    shapes: Sequence[tuple[int, ...]] = ((),),
    degree: int = 3,
) -> Any:
    """A constant, or a polynomial of `degree` in each cell. Collective."""
    chart, comm = domain.chart, mesh.comm
    turns = chart.projects and list(shapes) == [(domain.dim,)]
    if not callable(given) and not turns:
        constant = values_at(given, np.empty((1, 0)), name, shapes)[0]
        if not np.isfinite(constant).all():
            raise InputError(f"{name} is not finite. Correct it.")
        return fem.Constant(mesh, np.array(constant))

    def space_of(shape: tuple[int, ...]) -> fem.FunctionSpace:
        # Nodes inside the cells, so that each takes its own side of a jump along its edge.
        variant = basix.LagrangeVariant.gl_centroid
        element = basix.ufl.element("DG", mesh.basix_cell(), degree, variant, shape=shape or None)
        return fem.functionspace(mesh, element)

    plane = space_of(()).tabulate_dof_coordinates()[:, : domain.dim]
    points = chart.to_user(plane)
    with together(comm):
        values = np.array(values_at(given, points, name, shapes))
    if turns and isinstance(chart, Projection):
        values = (chart.jacobians(points) @ values[:, :, None])[:, :, 0]
    unknown = ~np.isfinite(values).all(axis=tuple(range(1, values.ndim)))
    if comm.allreduce(int(unknown.sum())):
        share = comm.allreduce(int(domain.contains(plane[unknown]).sum())) / comm.allreduce(
            len(plane)
        )
        if share > UNDEFINED or not comm.allreduce(int((~unknown).sum())):
            raise InputError(
                f"{name} is not finite on {share:.0%} of the domain. Define it everywhere; if it "
                "is a Fit, make it on the same domain."
            )
        nearest = KDTree(joined(comm, plane[~unknown])).query(plane[unknown])[1]
        values[unknown] = joined(comm, values[~unknown])[nearest]
    function = fem.Function(space_of(values.shape[1:]))
    function.x.array[:] = values.ravel()
    return function
