"""Saved fits with one thing changed."""

import io
import json
import zipfile

import numpy as np

VALUES = [None, True, -1, 0, 7, 10**5, 10**30, 0.5, 1e308, float("nan"), "x", [], [[1]], {}]


def members_of(path):
    with zipfile.ZipFile(path) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def write(path, members, method=zipfile.ZIP_STORED):
    with zipfile.ZipFile(path, "w", method) as archive:
        for name, content in members.items():
            archive.writestr(name, content)


def places(node, above=()):
    """The keys that lead to each node of a tree."""
    items = node.items() if isinstance(node, dict) else enumerate(node[:3])
    for key, item in items:
        yield (*above, key)
        if isinstance(item, list) or (isinstance(item, dict) and "array" not in item):
            yield from places(item, (*above, key))


def with_value(members, place, value):
    tree = node = json.loads(members["fit.json"])
    for key in place[:-1]:
        node = node[key]
    node[place[-1]] = value
    return members | {"fit.json": json.dumps(tree).encode()}


def _extreme(array, number):
    if not array.size or array.dtype == bool:
        return ~array if array.dtype == bool else array
    array = array.copy()
    array.flat[array.size // 2] = {"f": number, "i": 10**12 if number > 0 else -9, "u": 255}[
        array.dtype.kind
    ]
    return array


ARRAY_CHANGES = {
    "shorter": lambda array: array[:-1],
    "narrower": lambda array: array[..., :-1],
    "empty": lambda array: array[:0],
    "flat": np.ravel,
    "scalar": lambda array: np.zeros((), array.dtype),
    "zero": np.zeros_like,
    "retyped": lambda array: np.zeros(array.shape, bool if array.dtype != bool else float),
    "huge": lambda array: _extreme(array, 1e300),
    "nan": lambda array: _extreme(array, np.nan),
}


def with_array(members, name, change):
    np.save(buffer := io.BytesIO(), ARRAY_CHANGES[change](np.load(io.BytesIO(members[name]))))
    return members | {name: buffer.getvalue()}


def changes(members):
    """Each as a function of `members`, and its further arguments."""
    tree = json.loads(members["fit.json"])
    result = [(with_value, place, value) for place in places(tree) for value in VALUES]
    arrays = [name for name in members if name.endswith(".npy")]
    return result + [(with_array, name, change) for name in arrays for change in ARRAY_CHANGES]
