"""Coarse levels for any mesh of simplices: ever coarser B-splines, laid over it.

They are smooth, so they suit an energy of order 2, which coarser meshes of the same elements would
not: their kinks cost ever more. They need no hierarchy of meshes, either. A spline that lies across
a gap or a fault is split, so that it ties together only what the mesh does.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.special import factorial

from fem_fit.geometry.triangulation import volumes
from fem_fit.spaces.coarsening import Coarsening
from fem_fit.spaces.placement import order_by_cell
from fem_fit.spaces.simplex import SimplexBasis
from fem_fit.support import matrices
from fem_fit.support.arrays import Floats, Ints, Mask, distinct_rows
from fem_fit.support.matrices import Mat
from fem_fit.support.native import native
from fem_fit.support.parallel import Comm, Exchange, fetch, joined, offsets, total

# The step between splines that suits a node, in distances between nodes. In 3D a level with more
# splines costs more to make than it saves.
STEPS = {2: 2.2, 3: 3.0}
# Beside that step: the least at which a node gives way, and the most that smoothing can bridge.
LEAST, MOST = 0.68, 2.3
WORTHWHILE = 0.2  # the share of the nodes that a finer first level must replace
COARSEST = 20  # times the root of the unknowns; factorising as many costs less than a few cycles


@dataclass(frozen=True)
class _Level:
    """This rank's functions: where each is centred, and if it is still a node's own, the step
    between splines that suits it. That is 0 for a spline.
    """

    positions: Floats
    spacings: Floats


class Overlay(Coarsening):
    """For an energy with this many `derivatives`. It is the same on any number of ranks."""

    def __init__(self, basis: SimplexBasis, block: int, derivatives: int) -> None:
        super().__init__()
        self._basis, self._block, self._degree = basis, block, min(derivatives, 2)
        points = basis.in_frame.points
        corners = points[basis.cell_vertices()] - points.min(axis=0)
        spacings = _spacings(basis, corners)
        median, low = _quantiles(basis.comm, spacings, [0.5, WORTHWHILE])
        self._step = median / 2 ** np.floor(np.log2(median / low / LEAST))
        self.stiff = (MOST * spacings < self._step).repeat(block)
        nodes = basis.to_owned(basis.bernstein_powers() / basis.degree @ corners)
        self._level, self._size = _Level(nodes, spacings), basis.size
        self._extent = np.ptp(points, axis=0).max()

    def _next(self, couplings: Mat) -> Mat | None:
        basis, block, comm = self._basis, self._block, self._basis.comm
        enough = self._size * block <= COARSEST * np.sqrt(basis.size * block)
        if self._found and (enough or self._step > self._extent):
            return None
        graph = matrices.to_rows(couplings)
        graph = graph if block == 1 else graph[::block][:, ::block]
        rows, self._level = _coarser(comm, self._level, graph, self._step, self._degree)
        self._step, self._size = 2 * self._step, rows.shape[1]
        result = matrices.from_rows(comm, _for_each(rows, block), len(self._level.spacings) * block)
        if self._found:
            return result
        values = result  # at the nodes, whereas the unknowns are Bernstein's coefficients
        convert = matrices.from_rows(
            comm, _for_each(_interpolation(basis), block), len(basis.owned) * block
        )
        result = matrices.product(convert, values)
        convert.destroy()
        values.destroy()
        return result


def _for_each(rows: sparse.csr_array, block: int) -> sparse.csr_array:
    return rows if block == 1 else sparse.kron(rows, sparse.eye_array(block), format="csr")


def _interpolation(basis: SimplexBasis) -> sparse.csr_array:
    """This rank's rows of the matrix that takes values at the nodes to coefficients."""
    powers, degree = basis.bernstein_powers(), basis.degree
    values = np.prod((powers[:, None] / degree) ** powers / factorial(powers), axis=2)
    local = np.linalg.inv(factorial(degree) * values)
    local[np.abs(local) < 1e-10] = 0
    numbers = np.arange(basis.cell_dofs.size).reshape(basis.cell_dofs.shape)
    cells, slots = np.divmod(basis.to_owned(numbers), len(local))
    rows = sparse.csr_array(local)[slots]
    columns = basis.cell_dofs[cells.repeat(np.diff(rows.indptr)), rows.indices]
    return sparse.csr_array((rows.data, columns, rows.indptr), (len(cells), basis.size))


def _spacings(basis: SimplexBasis, corners: Floats) -> Floats:
    """The step that suits each owned node. Small and thin cells, the stiffest, count most."""
    dim = corners.shape[1] - 1
    sizes = np.abs(volumes(corners[:, 1:] - corners[:, :1]))
    faces = np.zeros(len(corners))
    for opposite in range(dim + 1):
        face = np.delete(corners, opposite, axis=1)
        spans = face[:, 1:] - face[:, :1]
        faces += np.linalg.norm(spans[:, 0], axis=1) if dim == 2 else volumes(spans)
    # In a well-shaped mesh, the vertices are about this many inscribed radii apart.
    widths = STEPS[dim] * (3.2 if dim == 2 else 5) * sizes / faces / basis.degree
    dofs = basis.local_dofs
    sums = [
        np.bincount(dofs.ravel(), (widths**-p).repeat(dofs.shape[1]), basis.local_size)
        for p in (0, 3)
    ]
    counts, stiffness = basis.to_owners(np.column_stack(sums)).T
    return np.cbrt(counts / stiffness)


def _quantiles(comm: Comm, sizes: Floats, shares: list[float]) -> Floats:
    """To a sixteenth of an octave."""
    bins = np.round(16 * np.log2(sizes)).astype(int) + 2**12
    counts = np.cumsum(total(comm, np.bincount(bins, minlength=2**13)))
    return 2 ** ((np.searchsorted(counts, counts[-1] * np.array(shares)) - 2**12) / 16)


def _coarser(
    comm: Comm, level: _Level, graph: sparse.csr_array, step: float, degree: int
) -> tuple[sparse.csr_array, _Level]:
    """This rank's rows of the prolongation from splines that are `step` apart, and their level.
    Nodes that are too far apart for them stay as they are.
    """
    count, first = len(level.spacings), offsets(comm, len(level.spacings))[comm.rank]
    columns = graph.indices - graph.indices.dtype.type(first)
    outside = (columns < 0) | (columns >= count)
    ghosts, places = np.unique(graph.indices[outside], return_inverse=True)
    columns[outside] = count + places
    positions, spacings = (
        np.concatenate([a, fetch(comm, a, ghosts)]) for a in vars(level).values()
    )
    splines, weights, centres = _splines(positions / step, spacings > 0, degree)

    # A part is a connected piece of a spline. Those that ranks find on their own are then joined.
    parts, of_part = _parts(splines, weights > 0, graph.indptr, columns)
    starts = offsets(comm, len(of_part) + count)  # with room for a part for each node that stays
    mine, theirs = parts[count:], fetch(comm, parts[:count] + starts[comm.rank], ghosts)
    links = np.column_stack([mine[mine >= 0] + starts[comm.rank], theirs[mine >= 0]])
    names = _merged(joined(comm, links[distinct_rows(links)[0]]), starts[comm.rank : comm.rank + 2])

    parts, weights = parts[:count], weights[:count]
    stays = np.flatnonzero(LEAST * level.spacings > step)
    weights[stays], parts[stays, 0] = np.arange(weights.shape[1]) == 0, len(of_part) + stays
    parts, used = parts[weights > 0], np.zeros(len(names), bool)
    used[parts] = True
    exchange = Exchange(comm, np.searchsorted(starts, names[used], side="right") - 1)
    _, chosen, numbers = np.unique(exchange.send(names[used]), True, True)
    starts = offsets(comm, len(chosen))
    names[used] = exchange.reply(starts[comm.rank] + numbers, 0)
    arrays = weights[weights > 0], names[parts], np.r_[0, np.cumsum((weights > 0).sum(axis=1))]
    described = (
        np.vstack([step * centres[of_part], level.positions]),
        np.r_[np.zeros(len(of_part)), level.spacings],
    )
    coarse = _Level(*(exchange.send(each[used])[chosen] for each in described))
    return sparse.csr_array(arrays, (count, starts[-1])), coarse


def _splines(at: Floats, is_node: Mask, degree: int) -> tuple[Ints, Floats, Floats]:
    """The splines on whole-numbered knots about each point, their weights, and all their centres.

    A node takes their values. A finer spline takes its share in them, which by the rule of
    subdivision is the linear interpolation between their centres.
    """
    cells, dim = np.floor(at).astype(np.int64), at.shape[1]
    t = (at - cells)[:, :, None]
    middles = np.arange(degree + 1) - (degree - 1) / 2
    lines = np.maximum(1 - np.abs(t - middles), 0)
    if degree == 2:
        t = t[is_node]
        lines[is_node] = np.concatenate([(1 - t) ** 2, 1 + 2 * t * (1 - t), t**2], axis=2) / 2
    lines[lines < 1e-11] = 0  # rounding, at a knot
    weights = lines[:, 0]
    for axis in range(1, dim):
        weights = (weights[:, :, None] * lines[:, axis, None]).reshape(
            -1, (degree + 1) ** (axis + 1)
        )
    distinct, which = distinct_rows(cells)
    steps = np.array([*product(range(degree + 1), repeat=dim)])
    about = (cells[distinct, None] + steps).reshape(-1, dim)
    distinct, numbers = distinct_rows(about)
    numbers = numbers.astype(np.int32).reshape(-1, len(steps))
    return numbers[which], weights, about[distinct] + middles[0]


def _merged(links: Ints, own: Ints) -> Ints:
    """For each number in the range `own`, the lowest that any chain of `links` leads to."""
    names, (linked, ends) = np.arange(*own), np.unique(links, return_inverse=True)
    graph = sparse.coo_array((np.ones(len(links)), ends.reshape(-1, 2).T), (len(linked),) * 2)
    groups = connected_components(graph, directed=False)[1]
    mine = (linked >= own[0]) & (linked < own[1])
    names[linked[mine] - own[0]] = linked[np.unique(groups, return_index=True)[1]][groups[mine]]
    return names


def _parts(splines: Ints, holds: Mask, starts: Ints, columns: Ints) -> tuple[Ints, Ints]:
    """For each entry of `splines`, its part, or -1 if the spline `holds` nothing there; and each
    part's spline. `starts` and `columns` list the neighbours of the first rows.
    """
    keys = np.where(holds, splines + 1, 0).ravel()
    ends = np.cumsum(np.bincount(keys, minlength=1))
    roots = _roots(order_by_cell(keys, len(ends)), ends, holds.shape, starts, columns)
    is_first = holds.ravel() & (roots == np.arange(len(roots)))
    parts = np.where(holds, (np.cumsum(is_first) - 1)[roots].reshape(holds.shape), -1)
    return parts, splines.ravel()[is_first]


@native()
def _roots(order: Ints, ends: Ints, shape: tuple[int, int], starts: Ints, columns: Ints) -> Ints:
    """Union and find, on the entries of one spline at a time."""
    parent, entry_of, width = np.arange(len(order)), np.full(shape[0], -1), shape[1]
    for spline in range(len(ends) - 1):
        members = order[ends[spline] : ends[spline + 1]]
        trees = len(members)
        for entry in members:
            entry_of[entry // width] = entry
        for entry in members:
            if trees > 1 and entry // width < len(starts) - 1:
                for other in columns[starts[entry // width] : starts[entry // width + 1]]:
                    if entry_of[other] >= 0:
                        a, b = _root(parent, entry), _root(parent, entry_of[other])
                        if a != b:
                            parent[max(a, b)] = min(a, b)
                            trees -= 1
        for entry in members:
            entry_of[entry // width], parent[entry] = -1, _root(parent, entry)
    return parent


@native()
def _root(parent: Ints, entry: int) -> int:
    while parent[entry] != entry:
        parent[entry] = parent[parent[entry]]
        entry = parent[entry]
    return entry
