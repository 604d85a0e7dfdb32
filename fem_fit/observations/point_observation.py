"""Data at points: their checks, and how they are shared and saved."""

from abc import abstractmethod
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from fem_fit.errors import InputError
from fem_fit.geometry import Chart
from fem_fit.likelihoods import Link
from fem_fit.observations.covariates import Column, columns_of
from fem_fit.observations.observation import Observation
from fem_fit.observations.point_block import PointBlock
from fem_fit.observations.point_checks import (
    borrowed,
    check_order,
    collapsed,
    refuse,
    unit_vectors,
    weights_from,
)
from fem_fit.spaces import Field
from fem_fit.spaces.design import Levels
from fem_fit.support.arrays import (
    Floats,
    as_floats,
    as_positions,
    column_attributes,
    column_names,
    coordinate_names,
    crs_of,
)
from fem_fit.support.parallel import Comm, Parts, joined, offsets, share
from fem_fit.support.records import Tree, checked
from fem_fit.times import as_times

MAX_DIM = 8  # past 3, only Meshless fits


class PointObservation(Observation):
    """Measurements of one derivative of the field at points. `block` holds all their rows."""

    derivative: ClassVar[int]

    def __init__(
        self,
        points: ArrayLike,
        data: ArrayLike,
        directions: ArrayLike | None,
        sigma: ArrayLike | None,
        exact: bool,
        covariates: Any = None,
        time: Any = None,
    ) -> None:
        self.coordinate_names, self.data_names = coordinate_names(points), column_names(data)
        self.crs = crs_of(points)
        # The units and long names of columns, by their names.
        axes = column_attributes(points) if self.coordinate_names else {}
        self.attributes = axes | column_attributes(data)
        name = getattr(time, "name", None)
        self.time_name = name if isinstance(name, str) else "time"
        self.has_sigma = sigma is not None
        with self._deferring_errors():
            self.block = self._parse(points, data, directions, sigma, exact)
            check_order({"points": points, self.kind: data, "covariates": covariates, "time": time})
            self.covariates = columns_of(covariates, len(self))
            if time is not None:
                found = as_times(time)
                times, self.is_dated = found.values, found.is_dated
                if len(times) != len(self):
                    raise InputError(
                        f"time has {len(times)} entries for {len(self)} points. Give one for each."
                    )
                self.block = replace(self.block, times=times)

    def __repr__(self) -> str:
        return f"<{type(self).__name__} at {'?' if self._error else len(self)} points>"

    def __len__(self) -> int:
        return len(self.block)

    @property
    def positions(self) -> Floats:
        return self.block.points

    @property
    def format_version(self) -> int:
        return 2 if self.covariates or self.link or self.is_dated is not None else 1

    @property
    def field_name(self) -> str | None:
        """If the field is something else than the data."""
        return None

    def coded(self, levels: dict[str, Levels]) -> Self:
        """With its covariates in `block`, as a table with the `levels` of all the data."""
        table = [self.covariates[name].coded(each) for name, each in levels.items()]
        columns = {name: Column(x, levels[name]) for name, x in zip(levels, table, strict=True)}
        block = replace(self.block, covariates=np.column_stack(table))
        return self.changed(covariates=columns, block=block)

    def linked(self, block: PointBlock) -> PointBlock:
        """On the scale of the link, where a sigma becomes the step that it makes upwards."""
        if not self.link:
            return block
        data, weights = self.link(block.data), block.weights
        if self.has_sigma:
            weights = (self.link(block.data + weights**-0.5) - data) ** -2.0
        return replace(block, data=data, weights=weights)

    def fingerprint(self) -> tuple[object, list[np.ndarray]]:
        block = self.block
        form = (block.derivative, block.exact, block.points.shape[1], block.data.shape[1:])
        return form, [
            block.points,
            block.data,
            block.distinct_weights,
            *(a for a in (block.covariates, block.sizes, block.times) if a is not None),
        ]

    def share(self, chart: Chart, comm: Comm, distributed: bool) -> PointBlock:
        block = self.block if distributed else self.block[share(comm, len(self))]
        if distributed and (first := offsets(comm, len(self))[comm.rank]):
            block = replace(block, rows=block.rows + np.int64(first))
        return self.linked(block).on(chart)

    def residuals(self, field: Field, block: PointBlock, chart: Chart, team: Comm) -> Floats:
        mine = self.block[share(team, len(self))].on(chart)
        if self.link:
            sizes = 1 if mine.sizes is None else mine.sizes[:, None, None]
            residuals = mine.data - sizes * self.link.inverse(mine.predicted(field))
        else:
            residuals = mine.residuals(field)
        residuals[~mine.is_complete()] = np.nan
        return joined(team, residuals).reshape(-1, *self.data_shape)

    def table(self, block: PointBlock, chart: Chart) -> Floats:
        width = int(np.prod(self.data_shape))
        return np.hstack([self.positions, self.block.data.reshape(-1, width)])

    def rows_to_tree(self, block: PointBlock, holders: Comm) -> Tree:
        given, shape, sigma = self.block, (len(self), *self.data_shape), None
        if holders.allreduce(self.has_sigma):
            sigma = np.broadcast_to(given.weights**-0.5, given.data.shape).reshape(shape)
        arrays = {
            "points": given.points,
            "data": given.data.reshape(shape),
            "directions": given.directions,
            "sigma": sigma,
        }
        names = {key: getattr(self, key) for key in ("coordinate_names", "data_names")}
        names["attributes"] = [
            [name, *entry] for name, about in self.attributes.items() for entry in about.items()
        ]
        whole = {key: a if a is None else Parts.of(holders, a) for key, a in arrays.items()}
        tree = self.to_tree() | {"exact": given.exact} | names | whole
        if given.footprints is not None:
            tree["footprint"] = Parts.of(holders, given.footprints)
        if self.link:
            tree["link"] = self.link.to_tree()
        if given.times is not None:
            times = Parts.of(holders, given.times)
            tree["time"] = {"name": self.time_name, "dated": self.is_dated, "values": times}
        if self.covariates:
            tree["covariates"] = [
                {"name": name, "levels": each.levels, "values": Parts.of(holders, each.values)}
                for name, each in self.covariates.items()
            ]
        return tree

    @classmethod
    def _from_rows(cls, tree: Tree) -> Self:
        keys = ["sigma", "exact", *cls.saved_keys]
        keys += ["directions"] * (tree["directions"] is not None)
        keys += ["footprint"] * ("footprint" in tree)
        return cls(tree["points"], tree["data"], **{key: tree[key] for key in keys})

    @classmethod
    def from_tree(cls, tree: Tree) -> Self:
        result = cls._from_rows(tree)
        if "link" in tree:
            result.link = Link.restored(tree["link"])
        if time := tree.get("time"):
            result.time_name, result.is_dated = str(time["name"]), bool(time["dated"])
            times = checked(time["values"], np.float64, len(tree["points"]))
            result.block = replace(result.block, times=times)
        result.covariates = {
            each["name"]: Column(
                checked(each["values"], np.float64, len(tree["points"])),
                each["levels"] and tuple(each["levels"]),
            )
            for each in tree.get("covariates", ())
        }
        result.coordinate_names, result.data_names = (
            tree[key] and tuple(tree[key]) for key in ("coordinate_names", "data_names")
        )
        for name, key, text in tree.get("attributes", ()):
            result.attributes.setdefault(name, {})[key] = text
        return result

    @abstractmethod
    def _field_shape(self, shape: tuple[int, ...], dim: int, directed: bool) -> tuple[int, ...]:
        """The shape of the field's values, from that of one datum; an error if it has none."""

    def _parse(
        self,
        points: ArrayLike,
        data: ArrayLike,
        directions: ArrayLike | None,
        sigma: ArrayLike | None,
        exact: bool,
    ) -> PointBlock:
        positions, measured = (
            borrowed(points, as_positions),
            borrowed(data, lambda d: as_floats(d, self.kind)),
        )
        if positions.size == 0 and positions.ndim != 2:
            raise InputError(
                "There are no data. Pass at least a few points; a rank with no share of the data "
                "passes empty arrays with the right columns, such as np.empty((0, 2))."
            )
        if positions.ndim != 2 or not 2 <= positions.shape[1] <= MAX_DIM:
            raise InputError(
                f"points must have shape (N, 2) or (N, 3), not {positions.shape}. "
                "Join the coordinates with np.column_stack([x, y])."
            )
        count, dim = positions.shape
        if measured.shape[:1] != (count,) or 0 in measured.shape[1:]:
            raise InputError(
                f"points has shape {positions.shape} but {self.kind} has shape {measured.shape}. "
                f"Give one row of {self.kind} for each point."
            )
        check_order({"points": points, self.kind: data, "directions": directions, "sigma": sigma})
        for name, array in (("points", positions), (self.kind, measured)):
            refuse(np.isinf(array), f"{name} is infinite", "Remove it, or use NaN to skip it.")
        self.data_shape = measured.shape[1:]
        self.field_shape = self._field_shape(self.data_shape, dim, directions is not None)
        derivatives = dim ** max(self.derivative, 0) if directions is None else 1
        shape = (int(np.prod(self.data_shape)) // derivatives, derivatives)
        if exact and sigma is not None:
            raise InputError("Exact data have no error: give sigma or exact=True, not both.")
        weights = np.broadcast_to(weights_from(sigma, measured.shape), measured.shape)
        return PointBlock(
            points=positions,
            data=measured.reshape(count, *shape),
            weights=collapsed(weights.reshape(count, *shape)),
            directions=None if directions is None else unit_vectors(directions, positions.shape),
            rows=np.arange(count, dtype=np.int32 if count < 2**31 else np.int64),
            derivative=self.derivative,
            exact=bool(exact),
        )
