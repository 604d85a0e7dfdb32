"""The public interface as plain data.

`interface.json` is that of release 69de8c2, and `interface_f01ef1e.json` that of f01ef1e.
"""

import inspect

import fem_fit as ff
from fem_fit.cli import build_parser


def arguments(function):
    """Each argument's kind, its place if it may be passed by position, and whether it is needed."""
    found = inspect.signature(function).parameters.values()
    return {
        p.name: f"{p.kind.name.lower()} {'' if p.kind == p.KEYWORD_ONLY else place}".strip()
        + " required" * (p.default is p.empty)
        for place, p in enumerate(found)
    }


def signatures():
    public = {name: getattr(ff, name) for name in [*ff.__all__, "SplineRegressor"]}
    for owner, methods in (
        ("Fit", [name for name in vars(ff.Fit) if not name.startswith("_")] + ["__call__"]),
        ("PDE", ["biharmonic", "elliptic", "residual"]),
    ):
        public |= {f"{owner}.{name}": getattr(public[owner], name) for name in methods}
    # Only `fit` and `load` make a Fit, and errors take any arguments.
    opaque = {name for name in public if name == "Fit" or name.endswith(("Error", "Warning"))}
    return {
        name: arguments(item) if callable(item) and name not in opaque else {}
        for name, item in public.items()
    }


def flags():
    (commands,) = build_parser()._subparsers._group_actions
    return {
        name: sorted(flag for action in parser._actions for flag in action.option_strings)
        for name, parser in commands.choices.items()
    }
