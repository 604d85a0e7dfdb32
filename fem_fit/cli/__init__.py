"""The `fem-fit` command: flags to calls."""

import gc
import sys
from collections.abc import Sequence
from importlib import import_module

from fem_fit.cli.parser import build_parser
from fem_fit.cli.process import heeding_signals, print_anything, report_stop, take_over
from fem_fit.dependencies import require_dolfinx
from fem_fit.errors import DependencyError
from fem_fit.support.launcher import check_launch


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command, and return the exit status."""
    if argv is None:
        take_over()
    print_anything()
    with heeding_signals():
        try:
            return _run(argv)
        except KeyboardInterrupt:
            return report_stop()


def _run(argv: Sequence[str] | None) -> int:
    arguments = build_parser().parse_args(argv)
    arguments.words = list(sys.argv[1:] if argv is None else argv)
    if arguments.module == "doctor":  # it has to run where the others cannot
        from fem_fit.cli.doctor import run

        return run(arguments)
    if argv is None:  # the process is ours, and collecting among the imports takes a tenth of it
        gc.disable()
    try:
        require_dolfinx()
        check_launch()
        command = import_module(f"fem_fit.cli.{arguments.module}")  # it may need an extra
    except DependencyError as error:
        # Every process says so: a launcher may kill the first before it has spoken.
        sys.stderr.write(f"fem-fit: error: {error}\n")
        return 1
    from fem_fit.cli.console import run_command

    if argv is None:
        gc.freeze()
        gc.enable()
    return run_command(command.run, arguments)
