"""Whether the parts of a saved fit agree, judged before any number in it sets a size or a loop.

The constructors check their own arguments, and `checked` the shapes of arrays. This is the rest.
"""

from math import comb, prod
from typing import Any

import numpy as np

from fem_fit.arguments.charting import as_crs, is_degrees
from fem_fit.support.records import Tree

HIGHEST_ORDER = 20  # of any derivative; double precision gives out long before
LARGEST = 1e150  # whose square is still finite
# The kinds of field that each kind of space gives.
_FIELDS = {
    "splines": "b-splines",
    "bogner-fox-schmit": "b-splines",
    "lagrange": "bernstein",
    "argyris": "argyris",
    "meshless": "kernels",
}


def check_tree(tree: Tree) -> None:
    """Raise a ValueError that names the first thing that cannot be so."""
    for key in ("coordinates", "domain", "field", "space", "energy", "boundary", "bounds"):
        _check_finite(tree[key], key)
    for key in ("series", "pressure", "law"):
        _check_finite(tree.get(key), key)
    _check_finite([tree.get("effects", {}).get(key) for key in ("centres", "estimates")], "effects")
    for key in ("smoothing", "smoothing_used", "noise_variance"):
        _require(_is_number(tree[key]) and not tree[key] < 0, key)
    _require(_is_number(factor := tree.get("std_factor", 1)) and 0 < factor < LARGEST, "std_factor")
    _require(_is_number(tree["summary"]["edf"]), "summary.edf")
    _require(isinstance(tree["summary"]["solver"], str), "summary.solver")
    for key in {"given", "covered", "from_box", "refinable"} & set(tree["domain"]):
        _require(isinstance(tree["domain"][key], bool), f"domain.{key}")
    _check_map(tree["coordinates"])
    _check_energy(tree["energy"])
    _check_field(tree["field"], tree["space"], tree["shape"])
    for observation in tree["observations"]:
        _check_observation(observation, tree["shape"])


def _require(holds: object, name: str) -> None:
    if not holds:
        raise ValueError(f"{name} is impossible, or disagrees with the rest")


def _is_number(value: Any) -> bool:
    return type(value) in (int, float)


def _is_count(value: Any, least: int, most: float) -> bool:
    return type(value) is int and least <= value <= most


def _check_finite(node: Any, name: str) -> None:
    if isinstance(node, dict):
        for key, item in node.items():
            _check_finite(item, f"{name}.{key}")
    elif isinstance(node, list):
        for item in node:
            _check_finite(item, name)
    elif isinstance(node, np.ndarray) and node.dtype.kind == "f":
        _require(node.min(initial=0) > -LARGEST and node.max(initial=0) < LARGEST, name)
    elif _is_number(node):
        _require(abs(node) < LARGEST, name)


def _check_map(tree: Tree) -> None:
    _require(tree["crs"] is None or isinstance(tree["crs"], str), "coordinates.crs")
    if (found := tree["map"]) is not None:
        _require(is_degrees(as_crs(tree["crs"])), "coordinates.crs")
        lon, lat = found["centre"]
        _require(_is_number(lon) and _is_number(lat), "map.centre")
        _require(abs(lon) <= 720 and abs(lat) <= 90, "map.centre")
        _require(found["components"] in ("map", "east-north"), "map.components")


def _check_energy(tree: Tree) -> None:
    if "order" in tree:
        _require(_is_count(tree["order"], 0, HIGHEST_ORDER), "energy.order")
    for first, second, _ in tree.get("coefficients", ()):
        _require(all(_is_count(n, 0, HIGHEST_ORDER) for n in (*first, *second)), "an index")
    for term in tree.get("terms", ()):
        _require(_is_number(term["factor"]), "a term's factor")
        _check_energy(term["energy"])


def _check_field(field: Tree, space: Tree, shape: list[int]) -> None:
    kernels = field["kind"] == "kernels"
    _require(_FIELDS.get(space["kind"], field["kind"]) == field["kind"], "space.kind")
    for key in ("degree", "continuity"):
        if space.get(key) is not None and key in field:
            _require(space[key] == field[key], f"the {key} of the shape functions")
    functions = field["weights" if kernels else "coefficients"].shape[-1]
    # Three components may come from one potential.
    _require(len(shape) <= 1 and all(_is_count(n, 1, 3 * functions) for n in shape), "shape")
    if not kernels:
        return
    _require(_is_count(field["order"], 1, HIGHEST_ORDER), "field.order")
    count, dim = field["powers"].shape
    _require(count == comb(field["order"] - 1 + dim, dim) and 2 * field["order"] > dim, "powers")
    for key in ("shift", "solenoidal", "irrotational", "ridge"):
        _require(_is_number(field[key]) and field[key] >= 0, f"field.{key}")
    _require(shape == [dim] or field["solenoidal"] == field["irrotational"], "field.solenoidal")


def _check_observation(tree: Tree, shape: list[int]) -> None:
    count = len(tree["residuals"])
    if "rows" in tree:  # of regions
        rows = tree["rows"]
        _require(tree["count"] == count and np.all((rows >= 0) & (rows < count)), "count")
        _require(len(tree["labels"]) == len(rows), "labels")
        _require(isinstance(tree["name"], str | None) and not shape, "name")
        _require(tree["centres"].shape[1] == (3 if tree["regions"] is None else 2), "centres")
        if tree["regions"] is not None:
            starts = tree["regions"]["starts"]
            _require(len(starts) == len(rows) + 1, "regions")
        _check_finite([tree[key] for key in ("totals", "variances", "sizes")], "totals")
        return
    widths = tree["points"].shape[1], prod(tree["data"].shape[1:])
    for key, width in zip(("coordinate_names", "data_names"), widths, strict=True):
        names = tree[key]
        _require(names is None or (_is_text(names) and len(names) == width), key)
    _require(all(_is_text(row) for row in tree.get("attributes", ())), "attributes")
    for each in tree.get("covariates") or ():
        _require(_is_text([each["name"], *(each["levels"] or ())]), "a covariate")
    if tree["folds"] is not None:
        _require(tree["folds"].max(initial=0) < max(count, 100), "folds")
    _require(_is_number(scale := tree.get("scale", 1)) and 1 / LARGEST < scale < LARGEST, "scale")
    _check_finite([tree["trust"], tree.get("working")], "trust")


def _is_text(names: Any) -> bool:
    return isinstance(names, list) and all(isinstance(name, str) for name in names)
