"""The totals of one fit, placed in its domain, and their rows in the linear system."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import shapely
from scipy import sparse

from fem_fit.arrays import Floats, Ints
from fem_fit.errors import InputError
from fem_fit.geometry import Chart, Domain, Outline
from fem_fit.observations.regions import Regions
from fem_fit.observations.sample import Sample
from fem_fit.observations.totals import Totals
from fem_fit.parallel import Comm, Exchange, joined, offsets, share, together
from fem_fit.spaces import Basis
from fem_fit.spaces.quadrature import Rule, rules

WEIGHT_DEGREE = 4  # a weight function is integrated exactly if it is a polynomial up to this


@dataclass(frozen=True)
class Tally:
    """The usable regions of one `Totals`. Every rank holds them all."""

    regions: Regions  # in the plane, within the domain
    totals: Floats
    variances: Floats  # 0 for exact totals
    sizes: Floats
    centres: Floats
    rows: Ints  # their positions among all ranks' regions
    given: int  # how many of those there are
    mine: slice  # and which of them this rank passed
    weight: Callable[[Floats], Any] | None
    name: str | None
    lost: str | None  # a warning of totals that have no place in the domain

    def __len__(self) -> int:
        return len(self.totals)

    @staticmethod
    def gathered(source: Totals, chart: Chart, comm: Comm | None) -> Regions:
        """The regions in the plane; those of all ranks, if each of `comm` has its share."""
        regions = source.regions.in_plane(chart)
        if comm is None:
            return regions
        return Regions(joined(comm, regions.shapes), joined(comm, regions.labels))

    @classmethod
    def of(cls, source: Totals, regions: Regions, domain: Domain, comm: Comm | None) -> Self:
        """From the `gathered` regions, once they are within the domain."""
        totals, variances, mine = source.totals, source.variances, slice(None)
        if comm is not None:
            mine = slice(*offsets(comm, len(totals))[comm.rank : comm.rank + 2])
            totals, variances = joined(comm, totals), joined(comm, variances)
        sizes, centres = regions.sizes_and_points(domain)
        known = np.isfinite(totals + variances)
        rows = np.flatnonzero(known & (sizes > 1e-16 * domain.extent**domain.dim))
        known[rows], lost = False, None
        if (known := known & (totals != 0)).any():
            lost = (
                f"Left out a total of {totals[known].sum():,.10g}, as there is no area in the "
                f"domain for {regions.named(known)}. Mend the shapes, or add it to a neighbour's."
            )
        arrays = regions[rows], totals[rows], variances[rows], sizes[rows], centres[rows]
        return cls(*arrays, rows, len(regions), mine, source.weight, source.name, lost)

    def check_against(self, bounds: Floats, chart: Chart) -> None:
        """Refuse exact totals that no field within the bounds can have."""
        # With a weight function only the sign is known, if that.
        limits = np.where(bounds == 0, 0, [-np.inf, np.inf]) if self.weight else bounds
        means, exact = self.totals / self.sizes, self.variances == 0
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

    def as_points(self, comm: Comm) -> Sample:
        """This rank's share of the means at the centres: a stand-in, to judge where data are."""
        means = (self.totals / self.sizes)[:, None, None]
        whole = Sample(self.centres, means, np.ones_like(means), None, self.rows, 0, True)
        return whole[share(comm, len(self))]

    def rules(self, basis: Basis) -> Iterator[Rule]:
        """With the weight function in the weights. It does not communicate."""
        for rule in rules(basis, self.regions.shapes, WEIGHT_DEGREE * bool(self.weight)):
            if self.weight:
                factors = np.asarray(self.weight(basis.domain.chart.to_user(rule.points)), float)
                if factors.shape not in ((), rule.weights.shape) or not np.isfinite(factors).all():
                    raise InputError("weight must return one finite number for each point.")
                rule.weights[:] *= factors
            yield rule

    def matrix(self, basis: Basis) -> sparse.csr_array:
        """The integrals of the basis, for this rank's `share` of the regions. Collective."""
        comm, shape = basis.comm, (len(self), basis.size)
        parts = [sparse.coo_array(shape)]
        with together(comm):
            for rule in self.rules(basis):
                table = basis.tabulate(rule.cells, rule.points, 0)[:, 0] * rule.weights[:, None]
                changes = np.diff(rule.cells, prepend=-1) | np.diff(rule.regions, prepend=-1)
                starts = np.flatnonzero(changes)
                dofs = basis.cell_dofs[rule.cells[starts]]
                at = rule.regions[starts].repeat(dofs.shape[1]), dofs.ravel()
                parts.append(sparse.coo_array((np.add.reduceat(table, starts).ravel(), at), shape))
        data, rows, columns = (
            np.concatenate([getattr(part, name) for part in parts])
            for name in ("data", "row", "col")
        )
        mine = share(comm, len(self))
        firsts = offsets(comm, mine.stop - mine.start)
        exchange = Exchange(comm, np.searchsorted(firsts, rows, side="right") - 1)
        # SciPy gives a rank with no entries narrower indices than the others.
        data, rows, columns = map(exchange.send, (data, rows.astype(int), columns.astype(int)))
        shape = (mine.stop - mine.start, basis.size)
        return sparse.csr_array((data, (rows - mine.start, columns)), shape)


def tallies_of(
    sources: list[Totals], domain: Domain | None, chart: Chart, team: Comm | None
) -> tuple[Domain, list[Tally]]:
    """And the domain as they need it: by default the union of their regions.

    `team` is the ranks, if each passed its own share.
    """
    regions = [Tally.gathered(source, chart, team) for source in sources]
    if domain is not None:
        regions = [some.within(domain) for some in regions]
    elif any(some.are_tags for some in regions):
        raise InputError("Tags name cells of a mesh. Give a tagged mesh as the domain.")
    else:
        shapes = np.concatenate([some.shapes for some in regions])
        if not shapely.area(shapes).sum() > 0:
            raise InputError("There are no data (no region has any area). Give polygons.")
        domain = Outline(shapely.geometrycollections(shapes)).on(chart)
    tallies = [Tally.of(s, r, domain, team) for s, r in zip(sources, regions, strict=True)]
    if isinstance(domain, Outline):
        domain = domain.for_totals(np.concatenate([t.regions.shapes for t in tallies]))
    return domain, tallies
