"""The settings of a fit: its energy, space and conditions on the edge."""

from typing import Any

import numpy as np

from fem_fit.errors import InputError
from fem_fit.observations import Boundary, Condition, NoFlow
from fem_fit.priors import PDE, CurlFree, DivCurl, DivergenceFree, Energy, Smoothness
from fem_fit.priors.combination import Sum
from fem_fit.saving.archive import Tree
from fem_fit.saving.unsaved import FUNCTION, LostEquation, restore_given, store_given
from fem_fit.spaces import Argyris, BognerFoxSchmit, Lagrange, Meshless, Space, Splines

# Each kind's word in the file, its class, and its keys, which are public arguments of that class.
type Kinds = dict[str, tuple[type, tuple[str, ...]]]

_ENERGIES: Kinds = {
    "smoothness": (Smoothness, ("order", "length", "anisotropy")),
    "divergence-free": (DivergenceFree, ("order", "length")),
    "curl-free": (CurlFree, ("order", "length")),
    "div-curl": (DivCurl, ("order", "length", "rho")),
}
_SPACES: Kinds = {
    "splines": (Splines, ("cells", "degree", "continuity")),
    "bogner-fox-schmit": (BognerFoxSchmit, ("cells",)),
    "lagrange": (Lagrange, ("degree", "size")),
    "argyris": (Argyris, ("size",)),
    "meshless": (Meshless, ("shift",)),
}


def store_space(space: Space | Meshless) -> Tree:
    return _store(space, _SPACES)


def restore_space(tree: Tree) -> Space | Meshless:
    return _restore(tree, _SPACES)


def store_energy(energy: Energy) -> Tree:
    if isinstance(energy, Sum):
        terms = [{"factor": factor, "energy": store_energy(part)} for factor, part in energy.parts]
        return {"kind": "sum", "terms": terms}
    if isinstance(energy, PDE | LostEquation):
        lost = {"kind": "functions", "name": repr(energy), "order": energy.order}
        return _store_equation(getattr(energy, "recipe", None)) or lost
    return _store(energy, _ENERGIES)


def restore_energy(tree: Tree) -> Energy:
    match tree["kind"]:
        case "sum":
            return Sum([(t["factor"], restore_energy(t["energy"])) for t in tree["terms"]])
        case "functions":
            return LostEquation(tree["order"], name=tree["name"])
        case "biharmonic":
            return PDE.biharmonic(tree["source"])
        case "elliptic":
            table = {(tuple(i), tuple(j)): p for i, j, p in tree["coefficients"]}
            return PDE.elliptic(table, tree["source"])
        case "residual":
            return PDE.residual(
                tree["diffusivity"], tree["velocity"], tree["reaction"], tree["source"]
            )
    return _restore(tree, _ENERGIES)


def store_condition(condition: Condition) -> Tree:
    where: Any = condition.where
    if where is not None:
        where = FUNCTION if callable(where) else np.array(where, object).ravel().tolist()
    if isinstance(condition, NoFlow):
        return {"kind": "no-flow", "where": where}
    return {
        "kind": "boundary",
        "where": where,
        "value": store_given(condition.value),
        "normal_derivative": store_given(condition.normal_derivative),
    }


def restore_condition(tree: Tree) -> Condition:
    where = restore_given(tree["where"])
    if tree["kind"] == "no-flow":
        return NoFlow(where)
    return Boundary(restore_given(tree["value"]), restore_given(tree["normal_derivative"]), where)


def _store_equation(recipe: tuple[str, dict[str, Any]] | None) -> Tree | None:
    """None unless it is all constants."""
    if recipe is None:
        return None
    kind, arguments = recipe[0], dict(recipe[1])
    table = arguments.pop("coefficients", {})
    if any(map(callable, [*arguments.values(), *table.values()])):
        return None
    tree = {"kind": kind} | {name: store_given(given) for name, given in arguments.items()}
    rows = [[i, j, store_given(p)] for (i, j), p in table.items()]
    return tree | {"coefficients": rows} if rows else tree


def _store(setting: object, kinds: Kinds) -> Tree:
    for word, (kind, keys) in kinds.items():
        if type(setting) is kind:
            return {"kind": word} | {key: getattr(setting, key) for key in keys}
    raise InputError(f"The file format has no place for {setting}. Use write() for the field.")


def _restore(tree: Tree, kinds: Kinds) -> Any:
    kind, keys = kinds[tree["kind"]]
    return kind(**{key: tree[key] for key in keys})
