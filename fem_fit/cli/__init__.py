"""The `fem-fit` command: flags to calls."""

import sys
from collections.abc import Sequence
from importlib import import_module

from fem_fit.cli.parser import build_parser
from fem_fit.dependencies import require_dolfinx
from fem_fit.errors import DependencyError


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command, and return the exit status."""
    arguments = build_parser().parse_args(argv)
    try:
        require_dolfinx()
    except DependencyError as error:
        print(f"fem-fit: error: {error}", file=sys.stderr)
        return 1
    from fem_fit.cli.console import run_command

    return run_command(import_module(f"fem_fit.cli.{arguments.module}").run, arguments)
