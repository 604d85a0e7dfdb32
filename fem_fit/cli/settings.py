"""`--settings`: all that an earlier fit chose, from its saved file or its JSON summary."""

import json
import shlex
from argparse import Namespace
from pathlib import Path
from typing import Any

from fem_fit.cli import laws
from fem_fit.cli.console import Outcome
from fem_fit.errors import InputError
from fem_fit.priors import Energy
from fem_fit.report.wording import as_rows
from fem_fit.result import Fit
from fem_fit.saving import archive
from fem_fit.spaces import Meshless, Space
from fem_fit.support.records import Saved

# The flags whose place it takes: those with a value, and those without.
_VALUED = (
    *("order", "length", "tension", "anisotropy", "weights", "broad", "rho", "ratio", "smoothing"),
    *("space", "cells", "size", "degree", "continuity", "shift"),
    *(name for name in laws.FLAGS if name != "harmonic"),
)
_SWITCHES = ("divergence_free", "curl_free", "harmonic")


def read_settings(arguments: Namespace) -> dict[str, Any]:
    """As arguments of `fit`. It does not communicate."""
    path: Path = arguments.settings
    for name in (*_VALUED, *_SWITCHES):
        given = getattr(arguments, name, None)
        if given is not None and given is not False and (name, given) != ("smoothing", "auto"):
            raise InputError(f"--settings takes the place of {_flag(name)}. Leave one of them out.")
    try:
        is_json = path.suffix.lower() == ".json"
        tree = json.loads(path.read_bytes())["settings"] if is_json else archive.read(path)
        energy, space = Energy.restored(tree["energy"]), Saved.restored(tree["space"])
        if not isinstance(space, Space | Meshless):
            raise TypeError(space)
        smoothing, factor = float(tree["smoothing"]), tree.get("std_factor")
        return {"energy": energy, "space": space, "smoothing": smoothing, "std_factor": factor}
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    except (LookupError, TypeError, ValueError, AttributeError):
        raise InputError(
            f"{path} holds no settings. Give a file that --save wrote, or what --json printed for "
            "a fit, in a file that ends in .json."
        ) from None


def account_of(fit: Fit, arguments: Namespace) -> Outcome:
    """The summary of a new fit, with the means to repeat it."""
    tree = {
        "energy": fit.energy.to_tree(),
        "space": fit.space.to_tree(),
        "smoothing": fit.smoothing,
        "std_factor": fit.std_factor,
    }
    settings = json.loads(json.dumps(tree, default=lambda array: array.tolist()))
    line = "add --save FILE.fit; later, --settings FILE.fit gives this field with no search"
    if source := arguments.save or arguments.settings:
        line = shlex.join(
            ["fem-fit", *_without_settings(arguments.words), "--settings", str(source)]
        )
    # The settings of one field cannot repeat a fit that has two.
    repeat = {} if fit._posterior.partner else {"repeat": line}
    return Outcome(fit.info | {"settings": settings}, as_rows(fit.info) | repeat)


def _without_settings(words: list[str]) -> list[str]:
    valued, result, rest = [*map(_flag, (*_VALUED, "settings", "save"))], [], iter(words)
    for word in rest:
        if word in valued:
            next(rest)
        elif word.partition("=")[0] not in (*valued, *map(_flag, _SWITCHES)):
            result.append(word)
    return result


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")
