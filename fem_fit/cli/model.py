"""The arguments of `fit` that the flags ask for."""

from argparse import Namespace
from pathlib import Path
from typing import Any

from mpi4py import MPI

from fem_fit.cli.laws import law_of, walls_of
from fem_fit.cli.settings import read_settings
from fem_fit.errors import InputError
from fem_fit.observations import Boundary, Condition, NoFlow
from fem_fit.priors import CurlFree, DivCurl, DivergenceFree, Energy, Smoothness
from fem_fit.spaces import Argyris, Lagrange, Meshless, Space, Splines
from fem_fit.support.parallel import together

_SPACES = {
    "splines": (Splines, ("cells", "degree", "continuity")),
    "lagrange": (Lagrange, ("degree", "size", "subdivisions")),
    "argyris": (Argyris, ("size", "subdivisions")),
    "meshless": (Meshless, ("shift",)),
}


def crs_given(arguments: Namespace, crs: str | None) -> Any:
    """`crs` is what the file says, which --crs overrules."""
    if arguments.crs is None:
        return crs
    return False if arguments.crs.lower() == "none" else arguments.crs


def model_of(arguments: Namespace, crs: str | None) -> dict[str, Any]:
    """Once the lengths are settled. `crs` is the file's."""
    plain = ("domain", "faults", "creases", "smoothing", "bounds", "solver", "petsc_options")
    with together(MPI.COMM_WORLD):
        earlier = read_settings(arguments) if arguments.settings else {}
    return (
        {name: getattr(arguments, name) for name in plain}
        | {
            "energy": energy_of(arguments),
            "space": space_of(arguments),
            "boundary": boundary_of(arguments) or None,
            "robust": bool(arguments.robust),
            "crs": crs_given(arguments, crs),
            "max_unknowns": arguments.max_unknowns,
        }
        | earlier
        | ({} if arguments.std_factor is None else {"std_factor": arguments.std_factor})
    )


def shape_files(arguments: Namespace) -> tuple[Path | None, ...]:
    """The inputs that shape the domain."""
    return arguments.domain, arguments.faults, arguments.creases


def boundary_of(arguments: Namespace) -> list[Condition]:
    given = arguments.boundary_value, arguments.boundary_normal_derivative
    value, slope = (numbers and (numbers if numbers[1:] else numbers[0]) for numbers in given)
    held: list[Condition] = [Boundary(value, slope)] if any(given) else []
    return walls_of(arguments) + held + [NoFlow()] * bool(arguments.no_flow)


def energy_of(arguments: Namespace) -> Energy:
    """`Smoothness`, unless a flag couples the components."""
    keys = ("order", "length", "rho", "ratio", "tension", "anisotropy", "weights", "broad")
    given = {key: value for key in keys if (value := getattr(arguments, key)) is not None}
    switches = {key: True for key in ("divergence_free", "curl_free") if getattr(arguments, key)}
    if law := law_of(arguments, given | switches):
        return law
    if isinstance(entries := given.get("anisotropy"), list) and (
        dim := {4: 2, 9: 3}.get(len(entries))
    ):
        given["anisotropy"] = [entries[row : row + dim] for row in range(0, dim**2, dim)]
    coupled = arguments.divergence_free or arguments.curl_free or {"rho", "ratio"} & set(given)
    if coupled and {"tension", "broad"} & set(given):
        raise InputError("--tension and --broad are for fits component by component.")
    if "rho" in given or "ratio" in given:
        return DivCurl(**given)
    if arguments.divergence_free:
        return DivergenceFree(**given)
    return CurlFree(**given) if arguments.curl_free else Smoothness(**given)


def space_of(arguments: Namespace) -> Space | Meshless | None:
    """None if no flag speaks of it."""
    given = {
        key: getattr(arguments, key)
        for key in ("cells", "degree", "continuity", "size", "shift", "subdivisions")
    }
    given = {key: value for key, value in given.items() if value is not None}
    if not given and not arguments.space:
        return None
    outlined = any(shape_files(arguments)) or arguments.command == "totals"
    meshed = bool({"size", "subdivisions"} & set(given)) or (
        outlined and not {"cells", "continuity"} & set(given)
    )
    energy = energy_of(arguments)
    name = arguments.space or ("lagrange" if meshed or energy.is_law else "splines")
    if (energy.depth or arguments.harmonic) and name == "lagrange":
        given.setdefault("degree", 3)  # potentials lose a derivative
    if (
        arguments.command == "totals"
        and name == "lagrange"
        and arguments.order in (None, "auto", 1)
    ):
        given.setdefault("degree", 1)
    kind, accepted = _SPACES[name]
    if stray := sorted(set(given) - set(accepted)):
        raise InputError(
            f"--{stray[0]} does not apply to {name}, which takes --{', --'.join(accepted)}."
        )
    if len(given.get("cells", ())) == 1:
        given["cells"] = given["cells"][0]
    return kind(**given)
