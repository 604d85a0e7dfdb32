"""Meshes whose cells are square in the fitted metric, and small where the error asks for it."""

from copy import copy
from dataclasses import astuple, dataclass
from typing import Self

import numpy as np
from scipy import sparse

from fem_fit.geometry import Box, Meshed
from fem_fit.geometry.triangulation import inverses
from fem_fit.model import Model
from fem_fit.spaces import Basis, Placement, Space, Splines
from fem_fit.spaces.cells import cells_of
from fem_fit.spaces.elements import Elements
from fem_fit.support.arrays import Floats
from fem_fit.support.parallel import joined
from fem_fit.system.capacity import affordable
from fem_fit.system.problem import Problem

USAGE = 0.25  # degrees of freedom for each unknown, below which a finer mesh adds next to nothing
MOST_GROWTH = 6  # of the unknowns in one step: a saturated mesh cannot tell how far off it is
GRADING = 0.4  # each cell may be this much wider than its neighbour
UNRESOLVED = 4.0  # standard errors of the residuals' correlation that chance does not reach
TOO_WIDE = 1.2  # a cell within this factor of its wanted size is not worth a new mesh
TURNED = 3  # a turned grid or sheared triangles must save this factor in unknowns


@dataclass(frozen=True)
class Sizes:
    """Numbers of unknowns, set by the cost of a factorisation."""

    first: int
    cheap: int  # it takes a moment
    ample: int  # up to here, a mesh is as fine as its fit could use
    replicated: int  # it is quicker on one rank than on several
    shaped: int  # it takes a second; on a larger mesh, only the smoothing is chosen
    last: int  # the budget, unless the user gives one


# By the dimension, and whether there are several potentials, whose matrices are far denser.
SIZES = {
    (2, False): Sizes(600, 4000, 8000, 12_000, 40_000, 130_000),
    (2, True): Sizes(1200, 4000, 8000, 12_000, 20_000, 130_000),
    (3, False): Sizes(500, 1500, 1500, 3000, 5000, 25_000),
    (3, True): Sizes(1000, 1500, 1500, 2500, 3000, 11_000),
}
SERIES = Sizes(400, 1000, 1500, 1500, 3000, 6000)  # of one frame; the work on its modes is dense


def _for_stations(model: Model) -> int:
    """The fewest unknowns for a series whose stations report again and again.

    The error of a coarse mesh is the same in every frame, and so it does not average out. A finer
    one costs little, as the modes are no more than the stations.
    """
    dataset = model.dataset
    repeated = dataset.timeline and dataset.used > 2 * dataset.sites
    return min(20 * dataset.sites, int(0.8 * SERIES.shaped)) if repeated else 0


def sizes_for(model: Model) -> Sizes:
    """Within its budget."""
    key = model.dataset.domain.tdim, model.layout.has_several_potentials
    usual = SERIES if model.dataset.timeline else SIZES[key]
    last = affordable(model, int(min(model.budget.unknowns or usual.last, model.budget.ceiling)))
    return Sizes(*(min(size, last) for size in astuple(usual)[:-1]), last)  # type: ignore[call-arg]


@dataclass(frozen=True)
class Needs:
    """What each cell of a mesh asks for, on every rank."""

    centres: Floats
    edges: Floats  # (cell, edge, axis): the sides that span it
    growth: Floats  # how many times its unknowns it needs
    leverages: Floats  # its degrees of freedom
    unresolved: np.ndarray  # whether the residuals there show detail that it cannot hold

    @property
    def is_saturated(self) -> bool:
        """Whether most cells cannot tell how much finer they should be."""
        return bool(np.median(self.growth) >= MOST_GROWTH)

    @property
    def suffices(self) -> bool:
        """Whether the mesh shows the kind of field, though a finer one may draw it better."""
        return not _matter(self, self.growth >= MOST_GROWTH)

    @classmethod
    def of(cls, basis: Basis, leverages: Floats, points: Floats, products: Floats) -> Self:
        """From each basis function's leverage, and `Survey.residual_products`. Collective."""
        comm, dofs = basis.comm, joined(basis.comm, basis.cell_dofs)
        starts = dofs.shape[1] * np.arange(len(dofs) + 1)
        incidence = sparse.csr_array(
            (np.ones(dofs.size), dofs.ravel(), starts), (len(dofs), basis.size)
        )
        shares = incidence.sum(axis=0)

        def pooled(by_cell: Floats) -> Floats:
            """The mean over a cell's functions of the sum over their support."""
            return incidence @ (incidence.T @ by_cell) / dofs.shape[1]

        own = incidence @ (leverages / shares)
        usage = np.clip(pooled(own) / pooled(incidence @ (1 / shares)), 1e-6, 0.99)
        placed = Placement(basis, points[comm.rank :: comm.size])
        arrived, (centres, edges) = placed.send(products[comm.rank :: comm.size]), cells_of(basis)
        local = np.einsum(
            "nx,nxe->ne", placed.points - centres[placed.cells], inverses(edges[placed.cells])
        )
        columns = (arrived, arrived**2, None, np.sum(local**2, axis=1), *local.T)
        sums, squares, counts, spreads, *means = (
            joined(comm, np.bincount(placed.cells, column, len(centres))) for column in columns
        )
        # Most pairs are counted from both ends, which doubles the variance of the sum.
        unresolved = pooled(sums) > UNRESOLVED * np.sqrt(2 * pooled(squares)) + 1e-300
        unresolved &= sums > pooled(sums) / (2 * dofs.shape[1])  # and this cell has its part in it
        growth = np.minimum(usage / (1 - usage) * (1 - USAGE) / USAGE, MOST_GROWTH)
        centres, edges = joined(comm, centres), joined(comm, edges)
        # If a cell's data lie in a small part of it, only that part needs the smaller cells.
        mean = np.column_stack(means) / np.maximum(counts, 1)[:, None]
        spread = 12 / len(means) * (spreads / np.maximum(counts, 1) - np.sum(mean**2, axis=1))
        for cell in np.flatnonzero(unresolved & (counts > 20) & (spread < 0.25)):
            centres[cell] += mean[cell] @ edges[cell]
            edges[cell] *= np.sqrt(max(spread[cell], 1e-3))
        return cls(centres, edges, np.where(unresolved, MOST_GROWTH, growth), own, unresolved)


class Mesher:
    """Sizes are numbers of basis functions. `metric` takes a step in the plane to one whose length
    is measured alike in all directions. Every method is collective.
    """

    def __init__(self, model: Model, points: Floats, least: int = 0) -> None:
        assert isinstance(model.space, Space)
        self._model, self._dataset, self._space = model, model.dataset, model.space.opened()
        self._points, sizes, dataset = points, sizes_for(model), model.dataset
        # Exact data need room, and equations and totals have detail that no residual shows.
        least = max(least, sizes.first, _for_stations(model), 4 * model.equations(exact=True))
        if model.energy.has_equation or dataset.regions or not dataset.used:
            least = max(least, sizes.cheap if dataset.used else sizes.replicated)
        if not dataset.used and isinstance(model.space, Splines):
            least = max(least, 30 * dataset.count)  # a grid is not refined at each region
        limits = (min(least, sizes.last), sizes.ample, sizes.shaped, sizes.last)
        self._least, self._ample, self._shaped, self._most = (
            size // model.layout.block for size in limits
        )
        self.is_fixed = isinstance(model.space, Elements) and bool(dataset.domain.own_size)
        self.is_limited = False  # whether the last mesh was held back by `most`

    def first(self, metric: Floats) -> Space:
        if isinstance(self._space, Elements) or not len(self._points):
            return self._framed(metric).sized(self._dataset, self._least)
        none = np.empty((0, len(metric)))
        return self._grid(metric, none, np.empty((0, *metric.shape)), np.empty(0))

    def finer(self, problem: Problem, needs: Needs, metric: Floats) -> Space | None:
        """The next mesh, or None if this one is good enough or the last."""
        space, basis = problem.model.space, problem.basis
        if isinstance(space, Elements):
            return self._refined(space, basis, needs, metric)
        dim, edges = len(metric), needs.edges @ metric.T
        wanted = (np.abs(np.linalg.det(edges)) / needs.growth) ** (1 / dim)

        def size(factor: float) -> int:
            return (
                self._grid(metric, needs.centres, needs.edges, factor * wanted).unknowns(
                    self._dataset
                )
                or 0
            )

        budget, factor = self._budget(size(1.0), basis.size), 1.0
        while (excess := size(factor) / budget) > 1 and factor < 1e3:
            factor *= 2 ** (np.ceil(16 * np.log2(excess) / dim) / 16)
        wide = np.linalg.norm(edges, axis=2).max(axis=1) > TOO_WIDE * factor * wanted
        # A mesh that is saturated all over takes whatever the budget allows.
        saturated = needs.is_saturated and size(factor) > 2 * basis.size
        if not (saturated or _matter(needs, wide)):
            return None
        return self._grid(metric, needs.centres, needs.edges, factor * wanted)

    def _budget(self, wanted: float, present: int) -> float:
        """Large systems are costly, so they get half of what they want, and at most `most`. No
        step leaps from a very coarse mesh to one on which the energy can no longer be chosen.
        """
        self.is_limited = wanted / 2 > self._most
        most = self._shaped if 4 * present <= self._shaped else self._most
        return min(max(self._ample, wanted / 2), most)

    def _refined(self, space: Elements, basis: Basis, needs: Needs, metric: Floats) -> Space | None:
        """A new mesh if much of this one is too coarse or the metric has changed; else DOLFINx
        halves the edges of the cells that need it.
        """
        wanted = basis.size * np.maximum(needs.growth, 1).mean()
        growth = needs.growth * min(1, self._budget(wanted, basis.size) / wanted)
        frame = np.eye(len(metric)) if space.frame is None else np.array(space.frame)
        sheared = (
            not isinstance(self._dataset.domain, Meshed)
            and np.linalg.cond(metric @ np.linalg.inv(frame)) > 2 * TURNED
        )
        if sheared or (
            np.mean(growth > TOO_WIDE**basis.domain.tdim) > 0.5 and not space.refinements
        ):
            size = max(basis.size * np.maximum(growth, 1).mean(), self._least)
            return (self._framed(metric) if sheared else space).sized(self._dataset, int(size))
        marked = growth > 2 ** (basis.domain.tdim / 2)
        if not _matter(needs, marked):
            return None
        counts = np.cumsum([0, *basis.comm.allgather(len(basis.cell_dofs))])
        finer = space.refined(basis, marked[counts[basis.comm.rank] : counts[basis.comm.rank + 1]])
        self.is_limited = (finer.unknowns(self._dataset) or 0) > self._most
        return None if self.is_limited else finer

    def _framed(self, metric: Floats) -> Space:
        space = copy(self._space)
        if isinstance(space, Elements) and not space.frame and np.linalg.cond(metric) > TURNED:
            space.frame = tuple(map(tuple, metric.tolist()))
        return space

    def _frame(self, metric: Floats) -> Floats | None:
        """The principal axes of the data in the metric, if they need far fewer cells."""
        assert isinstance(self._space, Splines)
        model, points = self._model, self._points
        if self._space.frame or self._dataset.has_own_domain or model.has_boundary:
            return None if self._space.frame is None else np.array(self._space.frame)
        axes = np.linalg.eigh(np.cov((points @ metric.T).T))[1]
        frame = (axes * np.sign(axes[np.abs(axes).argmax(axis=0), range(len(axes))])).T @ metric
        plain = np.prod(np.ptp(points, axis=0) * np.linalg.norm(metric, axis=0))
        return frame if plain > TURNED * np.ptp(points @ frame.T, axis=0).prod() > 0 else None

    def _grid(self, metric: Floats, centres: Floats, edges: Floats, sizes: Floats) -> Splines:
        """With no cell wider in the metric than the `sizes` wanted about these cells' `centres`."""
        assert isinstance(self._space, Splines)
        domain, frame, dim = self._dataset.domain, self._frame(metric), len(metric)
        rows = np.eye(dim) if frame is None else frame
        lower, upper = domain.lower, domain.upper
        if frame is not None:  # the space itself reaches on to the corners of the domain
            along = self._points @ rows.T
            box = Box.around(along.min(axis=0), along.max(axis=0), self._dataset.count, True)
            lower, upper = box.lower, box.upper
        lengths = np.linalg.norm(metric @ np.linalg.inv(rows), axis=0)
        sides = (upper - lower) * lengths
        filled = domain.measure / domain.sides.prod()
        stride = self._space.degree - self._space.continuity
        widest = even_size(sides, self._least / filled, stride, self._space.continuity + 1)
        knots = [
            _knots(
                lower[a],
                upper[a],
                centres @ rows[a],
                np.abs(edges @ rows[a]).sum(axis=1) / 2,
                sizes / lengths[a],
                widest / lengths[a],
            )
            for a in range(dim)
        ]
        space = copy(self._space)
        graded = Splines(None, space.degree, space.continuity, knots=knots, frame=frame)
        vars(space).update(vars(graded))
        return space


def _matter(needs: Needs, cells: np.ndarray) -> bool:
    """Whether `cells` hide detail, or hold more than a tenth of the fit's degrees of freedom."""
    return bool(
        (cells & needs.unresolved).any()
        or needs.leverages[cells].sum() > 0.1 * needs.leverages.sum()
    )


def even_size(sides: Floats, unknowns: float, stride: int, extra: int) -> float:
    """Of the equal cells that give a box about so many splines."""
    sizes = sides.max() * 2 ** (-np.arange(320) / 16)
    counts = np.prod(stride * np.maximum(sides / sizes[:, None], 1) + extra, axis=1)
    return float(sizes[np.searchsorted(counts, unknowns)])


def _knots(
    lower: float, upper: float, centres: Floats, radii: Floats, widths: Floats, widest: float
) -> Floats:
    """Edges of cells that are at most `widths` wide within `radii` of `centres`."""
    at = np.r_[np.linspace(lower, upper, 65), centres - radii, centres, centres + radii] - lower
    widths = np.minimum(np.r_[np.full(65, widest), np.tile(widths, 3)], widest)
    order = np.argsort(at)
    at, widths, slope = at[order], widths[order], GRADING * at[order]
    rising = np.minimum.accumulate(widths - slope) + slope
    falling = np.minimum.accumulate((widths + slope)[::-1])[::-1] - slope
    at, density = np.clip(at, 0, upper - lower), 1 / np.minimum(rising, falling)
    cells = np.r_[0, np.cumsum(np.diff(at) * np.sqrt(density[1:] * density[:-1]))]
    count = max(int(np.ceil(cells[-1] - 1e-3)), 2)
    return lower + np.interp(np.linspace(0, cells[-1], count + 1), cells, at)
