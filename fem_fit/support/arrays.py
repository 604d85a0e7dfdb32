"""Array types, and the conversion of what users pass into them."""

import re
import sys
from collections.abc import Iterator, Mapping, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fem_fit.errors import InputError

type Floats = NDArray[np.float64]
type Ints = NDArray[np.integer[Any]]
type Mask = NDArray[np.bool_]


def as_floats(data: ArrayLike, name: str) -> Floats:
    """A float64 copy of `data`, with NaN for masked and null entries."""
    try:
        parts = _columns(data)
        if parts is None:
            return _floats(data)
        if not parts:
            return np.empty((len(data), 0))  # type: ignore[arg-type]
        return np.stack([_floats(part) for part in parts], axis=-1)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be a regular array of real numbers ({error}).") from None


def as_positions(points: ArrayLike, dim: int | None = None) -> Floats:
    """Like `as_floats`, but Shapely points and GeoPandas objects give their coordinates.

    Their heights count if `dim` is 3, or if it is left out and they are not all zero.
    """
    shapes = _shapes(points)
    if shapes is None:
        return as_floats(points, "points")
    import shapely

    kinds = shapely.get_type_id(shapes)  # -1 for None, 0 for a point
    if (kinds > 0).any():
        raise InputError(
            f"points holds a {shapes[kinds > 0][0].geom_type}. Pass single points, such as "
            "those from explode() or representative_point()."
        )
    present = (kinds == 0) & ~shapely.is_empty(shapes)
    found = np.full((*shapes.shape, 3), np.nan)
    found[present] = shapely.get_coordinates(shapes[present], include_z=True)
    heights = found[..., 2]
    solid = np.nan_to_num(heights).any() if dim is None else dim > 2 and shapely.has_z(shapes).any()
    return found if solid else found[..., :2].copy()


def crs_of(points: object) -> Any:
    """The pyproj CRS of a GeoPandas object, or None."""
    return getattr(points, "crs", None) if _is_from(points, "geopandas") else None


def column_names(table: Any) -> tuple[str, ...] | None:
    """The names along the last axis of a pandas, xarray or structured array, if all are text."""
    if _is_instance(table, "xarray", "Dataset"):
        names = list(table.data_vars)
    elif _is_instance(table, "xarray", "DataArray") and table.ndim > 1:
        names = list(table.indexes.get(table.dims[-1], ()))
    elif isinstance(table, np.ndarray):
        names = list(table.dtype.names or ())
    else:
        names = list(getattr(table, "columns", [getattr(table, "name", None)]))
    return tuple(names) if names and all(isinstance(name, str) for name in names) else None


def described(attributes: Mapping[Any, Any]) -> dict[str, str]:
    """Those of a variable's CF attributes that hold for a field fitted to it, too."""
    keys = ("units", "long_name", "standard_name", "positive")
    return {key: text for key in keys if (text := str(attributes.get(key) or "").strip())}


def column_attributes(table: Any) -> dict[str, dict[str, str]]:
    """`described` for each column of an xarray or pandas object. One with no name has ""."""
    if _is_instance(table, "xarray", "Dataset"):
        return {str(name): described(array.attrs) for name, array in table.data_vars.items()}
    about = described(getattr(table, "attrs", {}))
    if len(names := column_names(table) or ("",)) > 1:  # only the units hold for each
        about = {key: text for key, text in about.items() if key == "units"}
    return dict.fromkeys(names, about) if about else {}


def coordinate_names(points: object) -> tuple[str, ...] | None:
    """The columns of a GeoDataFrame are attributes, and say nothing of its axes."""
    names = None if _is_from(points, "geopandas") else column_names(points)
    return names if names and len(names) > 1 else None


def as_points(
    points: ArrayLike, dim: int, names: Sequence[str] | None = None
) -> tuple[Floats, tuple[int, ...]]:
    """Query points of shape (..., dim) as (n, dim), and the leading shape to give back.

    Columns that bear the fit's coordinate `names` are taken in the fit's order.
    """
    array = as_positions(points, dim)
    own, wanted = ([n.casefold() for n in each or ()] for each in (coordinate_names(points), names))
    if len(set(own)) == dim and sorted(own) == sorted(wanted):
        array = array[..., [own.index(name) for name in wanted]]
    if array.shape == (0,):
        array = array.reshape(0, dim)
    if array.shape[-1:] != (dim,):
        raise InputError(
            f"The fit is in {dim}D, but the points have shape {array.shape}. "
            f"Pass one row of {dim} coordinates for each point."
        )
    return array.reshape(-1, dim), array.shape[:-1]


def is_count(value: object, least: int = 1) -> bool:
    """Whether `value` is a whole number of at least `least`."""
    return isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= least


def is_positive(value: object) -> bool:
    """Whether `value` is a finite number above zero."""
    return isinstance(value, Real) and not isinstance(value, bool) and 0 < float(value) < np.inf


def chunks(count: int, row_size: int) -> Iterator[slice]:
    """Slices of `count` rows of `row_size` numbers, small enough to stay in the cache."""
    step = max(16, 2**18 // row_size)
    return (slice(start, start + step) for start in range(0, count, step))


def grid_nodes(axes: list[Floats]) -> Floats:
    """All nodes of a tensor grid, last axis fastest."""
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))


def distinct_rows(rows: Ints | Floats) -> tuple[Ints, Ints]:
    """Where each distinct row first occurs, and which of them each row is. Faster than unique."""
    order = np.lexsort(rows.T[::-1])
    starts = np.ones(len(rows), bool)
    starts[1:] = np.any(np.diff(rows[order], axis=0), axis=1)
    numbers = np.empty(len(rows), np.int64)
    numbers[order] = np.cumsum(starts) - 1
    return order[starts], numbers


def within_range(values: np.ndarray, stored: np.ndarray, about: Mapping[Any, Any]) -> np.ndarray:
    """`values`, with NaN where their `stored` numbers are outside CF's valid range."""
    limits = [_numbers(about.get(key, ())) for key in ("valid_min", "valid_max")]
    if len(both := _numbers(about.get("valid_range", ()))) == 2:
        limits = [both[:1], both[1:]]
    packed, scale = {"scale_factor", "add_offset"} & set(about), about.get("scale_factor", 1)
    # CF asks for packed limits, but limits of the unpacked type are meant as unpacked.
    unpacked = [bool(packed) and each.dtype.kind == "f" != stored.dtype.kind for each in limits]
    unsigned, turn = str(about.get("_Unsigned")).lower() == "true", 256.0**stored.itemsize
    if stored.dtype.kind == "i" and not unsigned and len(limits[1]) == 1 and not unpacked[1]:
        # The classic formats have no unsigned types, and say by the range that one is meant.
        lowest = limits[0][0] if len(limits[0]) else 0 if stored.itemsize == 1 else -1
        highest = limits[1][0]
        if unsigned := lowest >= 0 and (highest < 0 < len(limits[0]) or turn / 2 <= highest < turn):
            values = values + (stored < 0) * turn * scale
    for limit, sign, is_unpacked in zip(limits, (-1, 1), unpacked, strict=True):
        if len(limit) != 1:
            continue
        numbers = stored
        if stored.dtype.kind == "f":  # a float32 of 0.1 is above the float64
            with np.errstate(over="ignore"):
                limit = limit.astype(stored.dtype)
        elif is_unpacked:
            numbers, limit = values, limit + sign * abs(float(scale)) / 2
        elif unsigned:
            numbers = stored.astype(f"u{stored.itemsize}")
            limit = limit + turn * (limit < 0)
        if (outside := numbers > limit[0] if sign > 0 else numbers < limit[0]).any():
            values = np.where(outside, np.nan, values)
    return values


def valid_values(array: Any) -> np.ndarray:
    """Those of an xarray object, with NaN where its attributes say that there are none."""
    values, about = np.asarray(array), {**array.encoding, **array.attrs}
    if values.dtype.kind not in "iuf":
        return values
    blanks = [_numbers(array.attrs.get(k, ())) for k in ("_FillValue", "missing_value", "nodata")]
    blank = np.isin(values, np.concatenate(blanks))
    if {"valid_range", "valid_min", "valid_max"} & set(about):
        stored, kind = values, np.dtype(array.encoding.get("dtype", values.dtype))
        if "scale_factor" in array.encoding or "add_offset" in array.encoding:
            stored = (values - about.get("add_offset", 0)) / about.get("scale_factor", 1)
        if kind.kind in "iu":
            stored = np.round(np.nan_to_num(stored)).astype(np.int64).astype(kind)
        valid = within_range(values, stored, about)
        # Attributes outlive a change of units, after which the range would reject good values.
        lost = values[np.isnan(valid) & ~np.isnan(values) & ~blank]
        if len(np.unique(lost)) <= 2 or ("dtype" in about and len(lost) < values.size / 2):
            values = valid
    return np.where(blank, np.nan, values) if blank.any() else values


def _numbers(attribute: Any) -> np.ndarray:
    """Some programs write them as text."""
    if not isinstance(attribute, str):
        return np.ravel(() if attribute is None else attribute)
    words = re.findall(r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?", attribute)
    return np.array([int(w) if re.fullmatch(r"[-+]?\d{1,18}", w) else float(w) for w in words])


def _is_instance(value: object, module: str, kind: str) -> bool:
    """Without importing the module: if it is not loaded, it has made no objects."""
    return isinstance(value, getattr(sys.modules.get(module), kind, ()))


def _is_from(value: object, package: str) -> bool:
    return any(kind.__module__.startswith(f"{package}.") for kind in type(value).__mro__)


def _columns(data: Any) -> list[Any] | None:
    """The parts of a table whose columns each have a type of their own."""
    if _is_instance(data, "pandas", "DataFrame"):
        return [column for _, column in data.items()]
    if _is_instance(data, "xarray", "Dataset"):
        return list(sys.modules["xarray"].broadcast(*data.data_vars.values()))
    if isinstance(data, np.ndarray) and data.dtype.names:
        return [data[name] for name in data.dtype.names]
    return None


def _floats(data: Any) -> Floats:
    if isinstance(data, list | tuple) and any(isinstance(row, np.ma.MaskedArray) for row in data):
        return np.array([_floats(row) for row in data])  # NumPy would drop the masks
    array = valid_values(data) if _is_instance(data, "xarray", "DataArray") else np.asarray(data)
    if array.dtype.kind in "cmM":
        raise TypeError(
            f"they are {'complex' if array.dtype.kind == 'c' else 'dates or durations'}"
        )
    absent = np.ma.getmask(data) if np.ma.isMaskedArray(data) else np.False_
    if array.dtype == object and "pandas" in sys.modules:
        absent = absent | sys.modules["pandas"].isna(array)
    if absent.any():
        array = np.where(absent, np.nan, array)
    return np.array(array, dtype=np.float64, order="C")


def _shapes(points: Any) -> NDArray[np.object_] | None:
    """`points` as an array of Shapely geometries and None, if that is what they are."""
    if _is_from(points, "geopandas"):
        if not hasattr(points, "crs"):
            raise InputError("points has no active geometry column. Name it with set_geometry().")
        return np.asarray(getattr(points, "geometry", points), object)
    first = points
    while isinstance(first, list | tuple) and first:
        first = next((item for item in first if item is not None), None)
    if _is_instance(first, "shapely", "Geometry") or getattr(first, "dtype", None) == np.object_:
        import shapely

        shapes = np.asarray(points, object)
        if shapely.is_geometry(shapes).any() and shapely.is_valid_input(shapes).all():
            return shapes
    return None
