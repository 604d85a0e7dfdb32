"""A field on triangles or tetrahedra, with its numbers in an order that the mesh alone defines."""

from itertools import combinations_with_replacement

import numpy as np

from fem_fit.geometry import Domain, Meshed, Surface
from fem_fit.geometry.frame import as_frame, frame_matrix
from fem_fit.saving.gathering import placed
from fem_fit.saving.geometry import restore_mesh, store_mesh
from fem_fit.spaces import Basis, Lagrange
from fem_fit.spaces.argyris import ArgyrisBasis
from fem_fit.spaces.curved import lagrange_on
from fem_fit.spaces.simplex import SimplexBasis
from fem_fit.support.arrays import Floats, Ints, distinct_rows
from fem_fit.support.parallel import Comm
from fem_fit.support.records import Tree, checked

_EDGES = [[1, 2], [0, 2], [0, 1]]
_JET_ORDERS = np.array([0, 1, 1, 2, 2, 2])  # of u, u_x, u_y, u_xx, u_xy and u_yy


def store_simplices(basis: SimplexBasis, owned: Floats) -> Tree:
    """Collective; whole on rank 0."""
    places, scales, count = _order(basis)
    shared = isinstance(basis.domain, Meshed | Surface) and basis.triangulation is basis.domain.mesh
    tree = {
        "kind": "argyris" if isinstance(basis, ArgyrisBasis) else "bernstein",
        "degree": basis.degree,
        "mesh": None if shared else store_mesh(basis.triangulation),
        "coefficients": placed(basis.comm, places, owned / scales[:, None], count),
    }
    return tree | {"frame": basis.frame} if basis.is_framed else tree


def restore_simplices(
    tree: Tree, domain: Domain, functions: int, comm: Comm
) -> tuple[Basis, Floats]:
    """The basis and this rank's coefficients. Collective."""
    stored = tree["mesh"]
    if isinstance(domain, Meshed | Surface) and not stored:
        mesh = domain.mesh
    else:
        mesh = restore_mesh(stored, domain.is_curved)
    checked(mesh.cells, mesh.cells.dtype.type, None, domain.tdim + 1)
    frame = frame_matrix(as_frame(tree.get("frame")), domain.dim)
    basis = (
        ArgyrisBasis(domain, mesh, comm, frame)
        if tree["kind"] == "argyris"
        else lagrange_on(domain)(domain, mesh, Lagrange(tree["degree"]).degree, comm, frame)
    )
    return basis, owned_rows(basis, tree["coefficients"], functions)


def owned_rows(basis: SimplexBasis, stored: Floats, functions: int) -> Floats:
    places, scales, count = _order(basis)
    return checked(stored, np.float64, count, functions)[places] * scales[:, None]


def _order(basis: SimplexBasis) -> tuple[Ints, Floats, int]:
    """Each owned unknown's row in the file and its ratio to that row, and the count of rows."""
    mesh, vertices = basis.in_frame, basis.cell_vertices()
    if not isinstance(basis, ArgyrisBasis):
        corners = range(mesh.dim + 1)
        every = list(combinations_with_replacement(corners, basis.degree))
        ours = [np.repeat(corners, powers) for powers in basis.bernstein_powers()]
        places, count = _ranked(basis.to_owned(vertices[:, ours]), mesh.cells[:, every])
        return places, np.ones(len(places)), count
    edges, count = _ranked(vertices[:, _EDGES], mesh.cells[:, _EDGES])
    ends, first = mesh.points[vertices[:, _EDGES]], 6 * len(mesh.points)
    places = np.hstack([(6 * vertices[:, :, None] + np.arange(6)).reshape(-1, 18), first + edges])
    sizes = (basis.vertex_sizes[vertices, None] ** _JET_ORDERS).reshape(-1, 18)
    scales = np.hstack([sizes, np.linalg.norm(ends[:, :, 0] - ends[:, :, 1], axis=2)])
    return basis.to_owned(places), basis.to_owned(scales), first + count


def _ranked(some: Ints, every: Ints) -> tuple[Ints, int]:
    """Where `some` sets of vertices come among `every` one, sorted and without repeats."""
    rows = [np.sort(sets, axis=-1).reshape(-1, sets.shape[-1]) for sets in (some, every)]
    first, numbers = distinct_rows(np.concatenate(rows))
    return numbers[: len(rows[0])].reshape(some.shape[:-1]), len(first)
