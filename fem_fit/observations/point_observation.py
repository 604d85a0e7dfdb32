"""Data at points: their checks, and how they are shared and saved."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import replace
from itertools import combinations
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from fem_fit.arrays import (
    Floats,
    as_floats,
    as_positions,
    column_attributes,
    column_names,
    coordinate_names,
    crs_of,
)
from fem_fit.errors import InputError
from fem_fit.geometry import Chart
from fem_fit.observations.observation import Observation
from fem_fit.observations.point_block import PointBlock
from fem_fit.parallel import Comm, gathered, joined, offsets, share
from fem_fit.records import Tree
from fem_fit.spaces import Field

MAX_DIM = 8  # past 3, only Meshless fits
BORROWED_FROM = 10_000_000  # rows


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
    ) -> None:
        self.coordinate_names, self.data_names = coordinate_names(points), column_names(data)
        self.crs = crs_of(points)
        # The units and long names of columns, by their names.
        axes = column_attributes(points) if self.coordinate_names else {}
        self.attributes = axes | column_attributes(data)
        self.has_sigma = sigma is not None
        with self._deferring_errors():
            self.block = self._parse(points, data, directions, sigma, exact)

    def __repr__(self) -> str:
        return f"<{type(self).__name__} at {'?' if self._error else len(self)} points>"

    def __len__(self) -> int:
        return len(self.block)

    @property
    def positions(self) -> Floats:
        return self.block.points

    def fingerprint(self) -> tuple[object, list[np.ndarray]]:
        block = self.block
        form = (block.derivative, block.exact, block.points.shape[1], block.data.shape[1:])
        return form, [block.points, block.data, block.distinct_weights]

    def share(self, chart: Chart, comm: Comm, distributed: bool) -> PointBlock:
        block = self.block if distributed else self.block[share(comm, len(self))]
        if distributed and (first := offsets(comm, len(self))[comm.rank]):
            block = replace(block, rows=block.rows + np.int64(first))
        return block.on(chart)

    def residuals(self, field: Field, block: PointBlock, chart: Chart, team: Comm) -> Floats:
        mine = self.share(chart, team, False)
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
        whole = {key: a if a is None else gathered(holders, a) for key, a in arrays.items()}
        return self.to_tree() | {"exact": given.exact} | names | whole

    @classmethod
    def from_tree(cls, tree: Tree) -> Self:
        keys = ["sigma", "exact", *cls.saved_keys] + ["directions"] * (
            tree["directions"] is not None
        )
        result = cls(tree["points"], tree["data"], **{key: tree[key] for key in keys})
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
            _borrowed(points, as_positions),
            _borrowed(data, lambda d: as_floats(d, self.kind)),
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
        _check_order({"points": points, self.kind: data, "directions": directions, "sigma": sigma})
        for name, array in (("points", positions), (self.kind, measured)):
            _refuse(np.isinf(array), f"{name} is infinite", "Remove it, or use NaN to skip it.")
        self.data_shape = measured.shape[1:]
        self.field_shape = self._field_shape(self.data_shape, dim, directions is not None)
        derivatives = dim ** max(self.derivative, 0) if directions is None else 1
        shape = (int(np.prod(self.data_shape)) // derivatives, derivatives)
        if exact and sigma is not None:
            raise InputError("Exact data have no error: give sigma or exact=True, not both.")
        weights = np.broadcast_to(_weights(sigma, measured.shape), measured.shape)
        return PointBlock(
            points=positions,
            data=measured.reshape(count, *shape),
            weights=_collapsed(weights.reshape(count, *shape)),
            directions=None if directions is None else _unit_vectors(directions, positions.shape),
            rows=np.arange(count, dtype=np.int32 if count < 2**31 else np.int64),
            derivative=self.derivative,
            exact=bool(exact),
        )


def _borrowed(given: ArrayLike, convert: Callable[[ArrayLike], Floats]) -> Floats:
    """A copy, unless the array is huge and usable as it is. It is never written to."""
    usable = type(given) is np.ndarray and given.dtype == np.float64 and given.flags.c_contiguous
    return (
        np.asarray(given)
        if usable and len(np.atleast_1d(given)) >= BORROWED_FROM
        else convert(given)
    )


def _check_order(arguments: dict[str, object]) -> None:
    """Rows are paired by position, where a pandas user may expect them to be paired by label."""
    labelled = [(name, index) for name, a in arguments.items() if (index := _labels(a)) is not None]
    for (first, ours), (second, theirs) in combinations(labelled, 2):
        comparable = len(ours) == len(theirs) and not ours.equals(theirs)
        if comparable and ours.isin(theirs).all() and theirs.isin(ours).all():
            raise InputError(
                f"{first} and {second} have the same index in different orders. Sort both alike, "
                "or pair them by position with .to_numpy()."
            )


def _labels(data: Any) -> Any:
    """The index of the rows of a pandas or xarray object."""
    if isinstance(getattr(data, "dims", None), tuple) and data.dims:
        return getattr(data, "indexes", {}).get(data.dims[0])
    index = getattr(data, "index", None)
    return index if hasattr(index, "isin") else None


def _refuse(bad: np.ndarray, problem: str, remedy: str) -> None:
    if bad.any():
        rows = np.unique(np.nonzero(np.atleast_1d(bad))[0])
        more = f" and {len(rows) - 1} more" if len(rows) > 1 else ""
        raise InputError(f"{problem} in row {rows[0]}{more}. {remedy}")


def _weights(sigma: ArrayLike | None, shape: tuple[int, ...]) -> Floats:
    """1 / sigma^2, in a shape that broadcasts against data of `shape`."""
    errors = as_floats(1.0 if sigma is None else sigma, "sigma")
    if errors.shape == shape[:1]:
        if errors.shape == shape[1:2] and np.ptp(errors) > 0:
            raise InputError(
                f"sigma of shape {errors.shape} could be one number a point or one a component. "
                f"Give it the shape {(len(errors), 1)} or {(1, len(errors))}."
            )
        errors = errors.reshape(shape[:1] + (1,) * len(shape[1:]))
    try:
        np.broadcast_to(errors, shape)
    except ValueError:
        raise InputError(
            f"sigma has shape {errors.shape} but the data have shape {shape}. "
            "Give one number, one for each point, one for each component, or one for each datum."
        ) from None
    _refuse(
        (errors <= 0) | np.isinf(errors),
        "sigma is not a positive, finite number",
        "Correct it; data without error go in an observation of their own, with exact=True.",
    )
    return errors**-2.0


def _collapsed(weights: Floats) -> Floats:
    """One weight for all components where they agree, so that they can share a factorisation."""
    if not any(weights.strides[:2]):  # one sigma for all takes no memory
        return weights[:, :1]
    first = weights[:, :1]
    same = np.array_equal(weights, np.broadcast_to(first, weights.shape), equal_nan=True)
    return np.ascontiguousarray(first if same else weights)


def _unit_vectors(directions: ArrayLike, shape: tuple[int, ...]) -> Floats:
    vectors = as_floats(directions, "directions")
    if vectors.shape not in (shape, shape[1:]):
        raise InputError(
            f"directions has shape {vectors.shape} but points has shape {shape}. "
            "Give one direction for each point, or one for all."
        )
    vectors = np.broadcast_to(vectors, shape)
    lengths = np.linalg.norm(vectors, axis=1, keepdims=True)
    _refuse((lengths == 0) | np.isinf(lengths), "The direction is zero or infinite", "Remove it.")
    return vectors / lengths
