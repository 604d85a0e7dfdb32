"""Totals over regions."""

from collections.abc import Callable
from typing import Any, Self

import numpy as np
import shapely
from numpy.typing import ArrayLike

from fem_fit.errors import InputError
from fem_fit.geometry import Chart
from fem_fit.likelihoods import Link
from fem_fit.observations.ancillary import Ancillary
from fem_fit.observations.observation import Observation
from fem_fit.observations.region_block import RegionBlock
from fem_fit.observations.regions import Regions
from fem_fit.spaces import Field
from fem_fit.support import records
from fem_fit.support.arrays import Floats, as_floats
from fem_fit.support.parallel import Comm, joined, offsets
from fem_fit.support.records import Tree, checked

_ARRAYS = ("totals", "variances", "sizes", "centres", "rows")  # of a block, in a saved fit


class Totals(Observation):
    """Known integrals of a scalar field, such as census counts, whose density is sought.

    Parameters
    ----------
    regions
        Shapely polygons or multipolygons, a GeoPandas object, or the tags of cells in the mesh
        that is the domain. They may overlap or leave gaps, and are repaired if invalid.
    totals
        One for each region. Regions with NaN are left unconstrained.
    weight
        A function of (N, d) points that multiplies the field in every integral.
    sigma
        Standard errors: one number, or one for each region. Default: the totals are exact.
    ancillary
        A weight that says where the quantity can be, such as built-up area: the path of a raster
        or a polygon layer, a `DataArray`, a GeoPandas object or a function of points. The density
        is that times a smooth field, and is not negative.
    classes
        Likewise, but of categories such as land cover. The totals give the weight of each.

    Raises
    ------
    InputError
        If there is not one total for each region.

    Examples
    --------
    >>> import shapely
    >>> west, east = shapely.box(0, 0, 1, 1), shapely.box(1, 0, 2, 1)
    >>> people = ff.Totals([west, east], [300, 100])
    >>> fit = ff.fit(people, domain=ff.Box([0, 0], [2, 1]), space=ff.Splines(4))
    >>> fit.integrate([west, east]).round()
    array([300., 100.])
    """

    kind = "totals"
    _restored: RegionBlock | None = None  # of a loaded fit, already placed in its domain

    def __init__(
        self,
        regions: Any,
        totals: ArrayLike,
        *,
        weight: Callable[[Floats], ArrayLike] | None = None,
        sigma: ArrayLike | None = None,
        ancillary: Any = None,
        classes: Any = None,
    ) -> None:
        self.ancillary, self.classes = ancillary, classes
        self.crs, self.weight = getattr(regions, "crs", None), weight
        name = getattr(totals, "name", None)
        self.name = name if isinstance(name, str) else None
        self.data_names = (self.name or "total",)
        with self._deferring_errors():
            self._parse(regions, totals, sigma)

    def __repr__(self) -> str:
        return f"<Totals over {'?' if self._error else len(self)} regions>"

    def __len__(self) -> int:
        return self._restored.given if self._restored else len(self.totals)

    @property
    def positions(self) -> Floats:
        return shapely.get_coordinates([] if self.regions.are_tags else self.regions.shapes)

    @property
    def weighing(self) -> tuple[str, Any] | None:
        """Which of `ancillary` and `classes` it has, and that source."""
        given = {"ancillary": self.ancillary, "classes": self.classes}
        return next((each for each in given.items() if each[1] is not None), None)

    @property
    def format_version(self) -> int:
        return 2 if self.weighing else 1

    def fingerprint(self) -> tuple[object, list[np.ndarray]]:
        return self.kind, [self.totals]

    def share(self, chart: Chart, comm: Comm, distributed: bool) -> RegionBlock:
        if self._restored:
            return self._restored
        regions, mine = self.regions.in_plane(chart), slice(None)
        arrays = [regions.shapes, regions.labels, self.totals, self.variances]
        if distributed:
            mine = slice(*offsets(comm, len(self))[comm.rank : comm.rank + 2])
            arrays = [joined(comm, array) for array in arrays]
        (shapes, labels, totals, variances), none = arrays, np.empty(0)
        numbering = np.arange(len(totals)), len(totals), mine
        return RegionBlock(
            Regions(shapes, labels),
            totals,
            variances,
            none,
            none,
            *numbering,
            self.weight,
            link=self.link,
        )

    def residuals(self, field: Field, block: RegionBlock, chart: Chart, team: Comm) -> Floats:
        return block.as_passed(block.residuals(field))

    def table(self, block: RegionBlock, chart: Chart) -> Floats:
        return block.as_passed(np.column_stack([chart.to_user(block.centres), block.totals]))

    def rows_to_tree(self, block: RegionBlock, holders: Comm) -> Tree:
        shapes = block.regions.shapes
        tagged = shapes.dtype != object
        return self.to_tree() | {
            "name": self.name,
            "weight": records.store_given(self.weight),
            "count": block.given,
            "labels": block.regions.labels.tolist(),
            "regions": None if tagged else records.store_shapes(shapes),
            "tags": shapes if tagged else None,
            **{key: getattr(block, key) for key in _ARRAYS},
            **({"link": self.link.to_tree()} if self.link else {}),
            **({"ancillary": block.ancillary.to_tree()} if block.ancillary else {}),
        }

    @classmethod
    def from_tree(cls, tree: Tree) -> Self:
        shapes = records.restore_shapes(tree["regions"]) if tree["tags"] is None else tree["tags"]
        count = len(checked(tree["rows"], np.int64, None))
        for key in _ARRAYS[:4]:
            checked(tree[key], np.float64, count, *[None] * (key == "centres"))
        result = cls(shapes, tree["totals"], weight=records.restore_given(tree["weight"]))
        result.name, result.data_names = tree["name"], (tree["name"] or "total",)
        regions = Regions(shapes, np.array(tree["labels"], str))
        if "link" in tree:
            result.link = Link.restored(tree["link"])
        if "ancillary" in tree:
            result.ancillary = Ancillary.from_tree(tree["ancillary"])
        result._restored = RegionBlock(
            regions,
            **{key: tree[key] for key in _ARRAYS},
            given=tree["count"],
            mine=slice(None),
            weight=result.weight,
            ancillary=result.ancillary,
            link=result.link,
        )
        return result

    def _parse(self, regions: Any, totals: ArrayLike, sigma: ArrayLike | None) -> None:
        self.regions = found = Regions.of(regions, totals)
        self.totals = as_floats(totals, "totals").reshape(np.shape(totals) or 1)
        if self.totals.shape != (len(found),):
            raise InputError(
                f"There are {len(found)} regions but totals has shape {self.totals.shape}. "
                "Give one total for each region, and fit each quantity on its own."
            )
        if self.weight is not None and not callable(self.weight):
            raise InputError("weight must be a function of (N, d) points. For errors, use sigma.")
        if self.ancillary is not None and self.classes is not None:
            raise InputError(
                "Give ancillary or classes, not both. To use a mask with classes, make them nodata "
                "outside it."
            )
        errors = as_floats(0.0 if sigma is None else sigma, "sigma")
        if errors.shape not in ((), self.totals.shape):
            raise InputError(f"sigma must be one number or {len(found)}, not {errors.shape}.")
        self.variances = np.broadcast_to(errors**2, self.totals.shape)
        for bad, problem in (
            (np.isinf(self.totals), "The total is infinite"),
            (np.broadcast_to((errors < 0) | np.isinf(errors), len(found)), "sigma is not usable"),
        ):
            if bad.any():
                raise InputError(f"{problem} for {found.named(bad)}. Correct it, or use NaN.")
