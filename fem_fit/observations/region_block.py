"""Integrals of the field over regions, and their rows in the linear system."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import shapely
from scipy import sparse

from fem_fit.errors import InputError
from fem_fit.geometry import Chart, Domain, Globe, Outline, Sphere
from fem_fit.likelihoods import Link
from fem_fit.observations.ancillary import Ancillary
from fem_fit.observations.block import Block
from fem_fit.observations.integration import RESPONSE_DEGREE, summed
from fem_fit.observations.operator import Operator, Rows, operator_for
from fem_fit.observations.point_block import PointBlock
from fem_fit.observations.regions import Regions
from fem_fit.spaces import Basis, ElementField, Field, Layout
from fem_fit.spaces.clipping import Rings
from fem_fit.spaces.design import Design
from fem_fit.spaces.quadrature import Rule, rules
from fem_fit.support.arrays import Floats, Ints, Mask, distinct_rows, grid_nodes
from fem_fit.support.parallel import Comm, Exchange, joined, offsets, share, together, total
from fem_fit.support.records import unsaved_function

WEIGHT_DEGREE = 4  # a weight function is integrated exactly if it is a polynomial up to this
SAMPLES = 40_000  # points at which the covariates of totals are looked over


@dataclass(frozen=True)
class RegionBlock(Block):
    """Every rank holds all the regions. Until `within` has measured them, `sizes` is empty.

    With an `ancillary` weight, `sizes` are its integrals. Where one is 0 so is the total, and
    that region asks nothing of the field. With a `link`, the totals are integrals of its inverse,
    and so they are linear only `about` some field.
    """

    derivative = 0

    regions: Regions
    totals: Floats
    variances: Floats  # 0 for exact totals
    sizes: Floats
    centres: Floats
    rows: Ints
    given: int  # how many regions all the ranks passed
    mine: slice  # which of them this rank passed
    weight: Callable[[Floats], Any] | None
    offset: float = 0.0  # the constant that has been taken out of the field
    warning: str | None = None  # of totals that have no place in the domain
    ancillary: Ancillary | None = None
    link: Link = field(default_factory=Link)
    about: ElementField | None = None
    listed: Floats | None = None  # infinite for an exact total that repeats an earlier one

    def __len__(self) -> int:
        return len(self.totals)

    @property
    def stays_apart(self) -> bool:
        return True  # a region would fill a dense block of the normal equations

    @property
    def polygons(self) -> np.ndarray:
        return self.regions.shapes if self.regions.shapes.dtype == object else super().polygons

    def within(self, domain: Domain, cut: bool = True) -> Self:
        if len(self.sizes):
            return self
        regions = self.regions.within(domain) if cut else self.regions
        sizes, centres = regions.sizes_and_points(domain)
        known = np.isfinite(self.totals + self.variances)
        rows = np.flatnonzero(known & (sizes > 1e-16 * domain.extent**domain.dim))
        known[rows], warning = False, None
        if (known := known & (self.totals != 0)).any():
            warning = (
                f"Left out a total of {self.totals[known].sum():,.10g}, as there is no area in the "
                f"domain for {regions.named(known)}. Mend the shapes, or add it to a neighbour's."
            )
        arrays = (array[rows] for array in (self.totals, self.variances, sizes, centres))
        kept = dict(zip(("totals", "variances", "sizes", "centres"), arrays, strict=True))
        return replace(self, regions=regions[rows], rows=rows, warning=warning, **kept)  # type: ignore[arg-type]

    def centred(self, offset: Floats, layout: Layout) -> Self:
        return replace(self, offset=float(offset[0]))

    def reweighted(self, factors: Floats) -> Self:
        return replace(self, variances=self.variances / np.where(factors > 0, factors, 1))

    @property
    def is_used(self) -> Mask:
        """Which regions ask something new of the field."""
        return (self.sizes > 0) & (self.listed is None or np.isfinite(self.listed))

    def numbers(self, exact: bool, comm: Comm) -> int:
        return int(np.sum(((self.variances == 0) == exact) & self.is_used))

    def strength(self, extent: float, comm: Comm) -> float:
        noisy = self.variances > 0
        return float(np.sum(self.sizes[noisy] ** 2 / self.variances[noisy]))

    def residuals(self, field: Field) -> Floats:
        return self.totals - self._integrals(field, self.link)

    def on_scale(self, like: Field | None = None) -> Self:
        """As plain totals on the scale of the link, which any mesh can take. They are right for a
        field that varies within each region `like` another, or else not at all. Collective.
        """
        if not self.link:
            return self
        means = self.link(self._means)
        totals, variances = self.sizes * means, self.variances / self.link.slope(means) ** 2
        if like:
            own = self.link(self._integrals(like, self.link) / self.sizes)
            totals += self._integrals(like, Link()) - self.sizes * own
        return replace(self, totals=totals, variances=variances, link=Link(), about=None)

    def _integrals(self, field: Field, link: Link) -> Floats:
        assert isinstance(field, ElementField)
        effects = field.effects

        def response(points: Floats, smooth: Floats) -> Floats:
            added = effects.design.at(points) @ effects.estimates if effects else 0
            return link.inverse(smooth + np.reshape(added, (-1, 1, 1)))

        rules = self.rules(field.basis, effects.design if effects else None)
        return total(field.basis.comm, summed(field, rules, len(self), response)[:, 0])

    def named(self, rows: Ints) -> str:
        return self.regions.named(np.searchsorted(self.rows, rows))

    def as_passed(self, rows: Floats) -> Floats:
        """From a row for each region in use, one for each that this rank passed."""
        result = np.full((self.given, *rows.shape[1:]), np.nan)
        result[self.rows] = rows
        return result[self.mine]

    def check_against(self, bounds: Floats, chart: Chart) -> None:
        """Refuse exact totals that no field within the bounds can have."""
        # With a weight function only the sign is known, if that.
        limits = np.where(bounds == 0, 0, [-np.inf, np.inf]) if self.weight else bounds
        means, exact = self._means, self.variances == 0
        if self.weight is unsaved_function:
            return
        if self.weight and np.min(self.weight(chart.to_user(self.centres))) < 0:
            return
        for beyond, side, limit in (
            (means < limits[0] - 1e-12 * abs(limits[0]), "below the lower", limits[0]),
            (means > limits[1] + 1e-12 * abs(limits[1]), "above the upper", limits[1]),
        ):
            if (beyond & exact).any():
                raise InputError(
                    f"The total asks for a density {side} bound of {limit:g} in "
                    f"{self.regions.named(beyond & exact)} (the first is "
                    f"{self.totals[beyond & exact][0]:g}). Correct it, or change the bounds."
                )

    def samples(self, domain: Domain, comm: Comm) -> Floats:
        """This rank's share of some points that are spread evenly over the regions."""
        count = round(SAMPLES ** (1 / domain.dim))
        axes = domain.lower + np.outer((np.arange(count) + 0.5) / count, domain.sides)
        nodes = grid_nodes(list(axes.T))
        inside = domain.contains(nodes)
        if len(self.polygons):
            met = shapely.STRtree(self.polygons).query(shapely.points(nodes), "intersects")[0]
            inside &= np.isin(np.arange(len(nodes)), met)
        points = np.r_[self.centres, nodes[inside]]
        return points[share(comm, len(points))]

    def centroids(self, comm: Comm) -> PointBlock:
        """This rank's share of the regions' means, as values at their centres."""
        means = self._means[:, None, None]
        whole = PointBlock(self.centres, means, np.ones_like(means), None, self.rows, 0, True)
        whole = whole[self.is_used]
        return whole[share(comm, len(whole))]

    def rules(self, basis: Basis, design: Design | None) -> Iterator[Rule]:
        """Quadrature over this rank's cells, with the weights. It does not communicate."""
        shapes = self.regions.shapes
        degree = RESPONSE_DEGREE if design or self.link else WEIGHT_DEGREE * bool(self.weight)
        for rule in (
            self.ancillary.over_rings(basis, Rings.of(shapes), degree)
            if self.ancillary
            else rules(basis, shapes, degree)
        ):
            if self.weight:
                rule.weights[:] *= self.weights_at(basis.domain.chart.to_user(rule.points))
            yield rule

    def weights_at(self, points: Floats) -> Floats:
        """The weight function at the user's points, or 1 if there is none."""
        factors = np.asarray(self.weight(points) if self.weight else 1, float)
        if factors.shape not in ((), (len(points),)) or not np.isfinite(factors).all():
            raise InputError("weight must return one finite number for each point.")
        return factors

    @property
    def _means(self) -> Floats:
        return self.totals / np.where(self.sizes > 0, self.sizes, 1)


@operator_for.register(RegionBlock)
class RegionOperator(Operator[RegionBlock]):
    """Each row holds the integrals of the basis functions over one region."""

    def rows(self, number: int) -> Rows:
        block, basis, comm = self.block, self.basis, self.basis.comm
        shape, mine = (len(block), basis.size), share(comm, len(block))
        parts = [sparse.coo_array(shape)]
        added = np.zeros((len(block), self.columns))
        with together(comm):
            for rule in block.rules(basis, self.design):
                weights, columns = self._linearised(rule)
                np.add.at(added, rule.regions, columns)
                table = basis.tabulate(rule.cells, rule.points, 0)[:, 0] * weights[:, None]
                changes = np.diff(rule.cells, prepend=-1) | np.diff(rule.regions, prepend=-1)
                starts = np.flatnonzero(changes)
                dofs = basis.cell_dofs[rule.cells[starts]]
                at = rule.regions[starts].repeat(dofs.shape[1]), dofs.ravel()
                parts.append(sparse.coo_array((np.add.reduceat(table, starts).ravel(), at), shape))
        data, rows, columns = (
            np.concatenate([getattr(part, name) for part in parts])
            for name in ("data", "row", "col")
        )
        firsts = offsets(comm, mine.stop - mine.start)
        exchange = Exchange(comm, np.searchsorted(firsts, rows, side="right") - 1)
        # SciPy gives a rank with no entries narrower indices than the others.
        data, rows, columns = map(exchange.send, (data, rows.astype(int), columns.astype(int)))
        shape = (mine.stop - mine.start, basis.size)
        matrix = sparse.csr_array((data, (rows - mine.start, columns)), shape)
        ones = joined(comm, basis.monomial((0,) * basis.domain.dim))
        targets = total(comm, added)[mine]
        targets[:, 0] += block.totals[mine] - block.offset * (matrix @ ones)
        labels = np.column_stack(np.broadcast_arrays(number, block.rows[mine], 0))
        used = block.is_used[mine]
        return Rows.scaled(matrix[used], targets[used], block.variances[mine][used], labels[used])

    def _linearised(self, rule: Rule) -> tuple[Floats, Floats]:
        """What multiplies the field at each point, and what each adds to the targets [z X]."""
        link, about = self.block.link, self.block.about
        x = self.design.at(rule.points) if self.design else rule.points[:, :0]
        if (unknown := np.isnan(x).any(axis=1)).any():
            region = self.block.regions.named(rule.regions[unknown][:1])
            raise InputError(
                f"A covariate has no value in part of {region}, or a class that is next to nowhere "
                "else. Fill in its source, or leave that region out."
            )
        if not link:
            return rule.weights, np.c_[0 * rule.weights, rule.weights[:, None] * x]
        assert about
        at = about.in_cells(rule.cells, rule.points, 0)[:, 0, 0]
        at += x @ about.effects.estimates[:, 0] if about.effects else 0
        weights = rule.weights * link.slope(at)
        return weights, np.c_[weights * at - rule.weights * link.inverse(at), weights[:, None] * x]


def with_repeats(blocks: list[RegionBlock]) -> list[RegionBlock]:
    """With how often each total is `listed`, among those of all the blocks."""
    rows = [
        np.c_[b.centres, b.sizes, b.totals, b.variances == 0, np.full(len(b), bool(b.weight) * i)]
        for i, b in enumerate(blocks, 1)  # no one can tell whether two weight functions agree
    ]
    if not sum(map(len, rows)):
        return blocks
    first, which = distinct_rows(whole := np.concatenate(rows))
    later = np.where(first[which] == np.arange(len(which)), 1, np.inf)
    listed = np.where(whole[:, -2], later, np.bincount(which)[which])
    parts = zip(blocks, np.split(listed, np.cumsum([*map(len, blocks)])), strict=False)
    return [replace(b, listed=each) for b, each in parts] if listed.max() > 1 else blocks


def domain_for_regions(
    domain: Domain | None, blocks: list[Block], chart: Chart
) -> tuple[Domain | None, list[Block]]:
    """The domain as the regions need it, by default their union; and the regions within it."""
    new = {i: b for i, b in enumerate(blocks) if isinstance(b, RegionBlock) and not len(b.sizes)}
    if not new:
        return domain, blocks
    cut = domain is not None
    if domain is None:
        if any(block.regions.are_tags for block in new.values()):
            raise InputError("Tags name cells of a mesh. Give a tagged mesh as the domain.")
        shapes = np.concatenate([block.polygons for block in new.values()])
        if not shapely.area(shapes).sum() > 0:
            raise InputError("There are no data (no region has any area). Give polygons.")
        union = shapely.geometrycollections(shapes)
        domain = Globe(chart, union) if isinstance(chart, Sphere) else Outline(union).on(chart)
    blocks = [new[i].within(domain, cut) if i in new else b for i, b in enumerate(blocks)]
    if isinstance(domain, Outline):
        domain = domain.for_totals(np.concatenate([block.polygons for block in blocks]))
    return domain, blocks
