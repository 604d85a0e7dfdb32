"""The energy and the space that the flags ask for."""

from argparse import Namespace

from fem_fit.energies import CurlFree, DivCurl, DivergenceFree, Energy, Smoothness
from fem_fit.errors import InputError
from fem_fit.meshless import Meshless
from fem_fit.spaces import Argyris, Lagrange, Space, Splines

_SPACES = {
    "splines": (Splines, ("cells", "degree", "continuity")),
    "lagrange": (Lagrange, ("degree", "size")),
    "argyris": (Argyris, ("size",)),
    "meshless": (Meshless, ("shift",)),
}


def energy_of(arguments: Namespace) -> Energy:
    """`Smoothness`, unless a flag couples the components."""
    given = {key: getattr(arguments, key) for key in ("order", "length", "rho", "ratio")}
    given = {key: value for key, value in given.items() if value is not None}
    if "rho" in given or "ratio" in given:
        return DivCurl(**given)
    if arguments.divergence_free:
        return DivergenceFree(**given)
    return CurlFree(**given) if arguments.curl_free else Smoothness(**given)


def space_of(arguments: Namespace) -> Space | Meshless | None:
    """None if no flag speaks of it."""
    given = {
        key: getattr(arguments, key) for key in ("cells", "degree", "continuity", "size", "shift")
    }
    given = {key: value for key, value in given.items() if value is not None}
    if not given and not arguments.space:
        return None
    meshed = "size" in given or (arguments.domain and not {"cells", "continuity"} & set(given))
    name = arguments.space or ("lagrange" if meshed else "splines")
    if energy_of(arguments).depth and name == "lagrange":
        given.setdefault("degree", 3)  # potentials lose a derivative
    kind, accepted = _SPACES[name]
    if stray := sorted(set(given) - set(accepted)):
        raise InputError(
            f"--{stray[0]} does not apply to {name}, which takes --{', --'.join(accepted)}."
        )
    if len(given.get("cells", ())) == 1:
        given["cells"] = given["cells"][0]
    return kind(**given)
