"""The flags of physical laws: the energy and the walls that they ask for, and what they report."""

import argparse
from argparse import Namespace
from typing import TYPE_CHECKING, Any

from fem_fit.cli.flag_types import list_of, names, word_or
from fem_fit.errors import InputError

if TYPE_CHECKING:  # the parser must load neither NumPy nor DOLFINx
    from fem_fit.cli.console import Outcome
    from fem_fit.observations import Condition
    from fem_fit.priors import Energy
    from fem_fit.result import Fit

# Each law's flags, of which the first names it.
LAWS = {
    "Flow": ("viscosity", "density"),
    "Elastic": ("poisson", "young", "plane"),
    "Harmonic": ("harmonic",),
    "PDE": ("diffusivity", "velocity", "reaction"),
}
FLAGS = (*sum(LAWS.values(), ()), "decay", "slack")
OTHERS = ("no_slip", "traction", "open", "footprint", "accelerations", "force", "flux")
_WHERE = "a mesh's tags or names, or all, holes, xmin, xmax, ymin and so on"


def add_law_flags(command: argparse.ArgumentParser, name: str) -> None:
    add = command.add_argument_group("physical laws").add_argument
    add("--viscosity", type=float, help="dynamic, of a fluid: gives its pressure")
    add("--density", type=float, help="of that fluid (1); 0 for Stokes flow")
    if name == "tracks":
        return
    add("--accelerations", type=names, metavar="AX,AY[,AZ]", help="for one instant of any flow")
    add("--poisson", type=float, help="Poisson's ratio of an elastic solid: gives its stress")
    add("--young", type=float, help="Young's modulus of that solid (1)")
    add("--plane", choices=["stress", "strain"], help="in 2D, a plate or a section (stress)")
    add("--harmonic", action="store_true", default=None, help="the field has no sources")
    add("--diffusivity", type=word_or(float, "auto"), help="of what is transported, or auto")
    add("--velocity", type=word_or(list_of(float), "auto"), help="that carries it, or auto")
    add("--reaction", type=word_or(float, "auto"), help="the rate at which it decays, or auto")
    add("--decay", type=float, help="of short waves along the open edge; from the data")
    add("--slack", type=float, help="how loosely the law holds; 0 is exactly; from the data")
    wall = {"type": names, "metavar": "WHERE"}
    add("--no-slip", nargs="?", const=["all"], help=f"walls: {_WHERE}", **wall)  # type: ignore[arg-type]
    add(
        "--traction",
        action="append",
        metavar="WHERE[=X,Y[,Z]]",
        help="a free edge, or one with this force on each unit of area; may repeat",
    )
    add("--open", help="parts that are no walls, such as a vessel's ends", **wall)  # type: ignore[arg-type]
    add("--footprint", type=list_of(float), metavar="W[,H...]", help="each value is a box's mean")


def add_edge_flags(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("over the edge").add_argument
    add("--force", type=names, metavar="WHERE", help=f"print the force on it: {_WHERE}")
    add("--flux", type=names, metavar="WHERE", help="print the flux out through it")


def law_of(arguments: Namespace, others: dict[str, Any]) -> "Energy | None":
    """If a flag names one. `others` are the flags that were given for the usual energies."""
    from fem_fit import priors

    given = {name: value for name in FLAGS if (value := getattr(arguments, name)) is not None}
    if not given:
        return None
    kind = next((kind for kind, flags in LAWS.items() if set(flags) & set(given)), None)
    if kind is None:
        raise InputError(
            "--decay and --slack are for a law. Add --viscosity, --poisson or --harmonic."
        )
    settings = ["length", "decay", "slack"] * (kind != "PDE")
    if stray := sorted(set(given | others) - {*LAWS[kind], *settings}):
        raise InputError(
            f"--{stray[0].replace('_', '-')} does not go with --{LAWS[kind][0]}. Leave one out."
        )
    given.pop("harmonic", None)
    return (priors.PDE.residual if kind == "PDE" else getattr(priors, kind))(**given, **others)


def walls_of(arguments: Namespace) -> "list[Condition]":
    """Where they overlap, the first counts."""
    from fem_fit.observations import Boundary, NoSlip, Traction

    found: list[Condition] = [Boundary(where=_where(arguments.open))] if arguments.open else []
    for text in arguments.traction or ():
        where, _, numbers = text.partition("=")
        try:
            force = list_of(float)(numbers) if numbers else 0
        except (ValueError, argparse.ArgumentTypeError):
            raise InputError(
                f"--traction takes numbers after =, as in xmax=1,0, not {text}."
            ) from None
        found.append(Traction(force, _where(names(where))))
    return [*found, NoSlip(_where(arguments.no_slip))] if arguments.no_slip else found


def over_the_edge(fit: "Fit", arguments: Namespace) -> "Outcome":
    """What --force and --flux ask for. Collective."""
    import numpy as np

    from fem_fit.cli.console import Outcome
    from fem_fit.report.wording import digits

    info, rows = dict[str, Any](), {}
    for name in ("force", "flux"):
        if words := getattr(arguments, name):
            found, std = getattr(fit, name)(_where(words), std=True)
            info |= {name: found.tolist(), f"{name}_std": std.tolist()}
            pairs = zip(np.ravel(found), np.ravel(std), strict=True)
            rows[name] = (
                ", ".join(f"{digits(x)} ± {e:.2g}" for x, e in pairs) + f" at {','.join(words)}"
            )
    return Outcome(info, rows)


def _where(words: list[str]) -> list[int | str]:
    return [int(word) if word.isdigit() else word for word in words]
