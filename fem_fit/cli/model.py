"""The space that the flags ask for."""

from argparse import Namespace

from fem_fit.errors import InputError
from fem_fit.spaces import Argyris, Lagrange, Space, Splines

_SPACES = {
    "splines": (Splines, ("cells", "degree", "continuity")),
    "lagrange": (Lagrange, ("degree", "size")),
    "argyris": (Argyris, ("size",)),
}


def space_of(arguments: Namespace) -> Space | None:
    """None if no flag speaks of it."""
    given = {key: getattr(arguments, key) for key in ("cells", "degree", "continuity", "size")}
    given = {key: value for key, value in given.items() if value is not None}
    if not given and not arguments.space:
        return None
    meshed = "size" in given or (arguments.domain and not {"cells", "continuity"} & set(given))
    name = arguments.space or ("lagrange" if meshed else "splines")
    kind, accepted = _SPACES[name]
    if stray := sorted(set(given) - set(accepted)):
        raise InputError(
            f"--{stray[0]} does not apply to {name}, which takes --{', --'.join(accepted)}."
        )
    if len(given.get("cells", ())) == 1:
        given["cells"] = given["cells"][0]
    return kind(**given)
