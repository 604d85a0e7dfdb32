"""What a command prints: progress, warnings, errors and the summary, from rank 0 alone."""

import json
import logging
import os
import sys
import traceback
import warnings
from argparse import Namespace
from collections.abc import Callable, Iterable
from contextlib import nullcontext
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryFile
from typing import Any

from mpi4py import MPI

from fem_fit.cli.process import abandon, as_requested
from fem_fit.cli.progress import showing_progress
from fem_fit.errors import FitError, FitWarning
from fem_fit.report.wording import as_text


@dataclass(frozen=True)
class Outcome:
    """A command's summary, for scripts and for people."""

    info: dict[str, Any]
    rows: dict[str, str]

    def with_files(self, files: Iterable[Path]) -> "Outcome":
        written = list(map(str, files))
        row = ", ".join(written) or "none (add -o FILE)"
        # A table cannot hold the system, and nothing but WGS 84 goes without saying.
        placed = self.info.get("crs") not in (None, "EPSG:4326") and "evaluated" not in self.info
        bare = [name for name in written if placed and name.lower().endswith(".csv")]
        if bare:
            row += f"; CSV holds no CRS, so note it: {self.info['crs']:.200}"
        info = self.info | {"files": written} | ({"without_crs": bare} if bare else {})
        return Outcome(info, self.rows | {"files": row})


class _Warnings(logging.Handler):
    """Says each one once, whether it was logged or raised."""

    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.warnings: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        self.warn(record.getMessage())

    def warn(self, message: object, *_: object) -> None:
        if str(message) not in self.warnings:
            self.warnings.append(str(message))
            _say(f"fem-fit: warning: {message}")


def run_command(command: Callable[[Namespace], Outcome], arguments: Namespace) -> int:
    """Run `command` on every rank, and return the exit status."""
    comm, logger, heard = MPI.COMM_WORLD, logging.getLogger("fem_fit"), _Warnings()
    logger.setLevel(logging.INFO)
    logger.addHandler(heard)
    try:
        with (
            warnings.catch_warnings(action="always", category=FitWarning),
            nullcontext() if arguments.quiet or comm.rank else showing_progress(logger),
        ):
            warnings.showwarning = heard.warn  # type: ignore[assignment]
            with as_requested():
                outcome = command(arguments)
    except FitError as error:  # raised on all ranks
        _say(f"fem-fit: error: {error}")
        return 1
    except Exception as error:
        _explain(error)
        return abandon(1)
    finally:
        logger.removeHandler(heard)
    if comm.rank:
        return 0
    info = outcome.info | {"warnings": heard.warnings}
    return _print(json.dumps(info, indent=2) if arguments.json else as_text(outcome.rows))


def _print(summary: str) -> int:
    """Gives the exit status."""
    try:
        print(summary, flush=True)
    except OSError as error:
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)  # or Python would try again as it ends
        if not isinstance(error, BrokenPipeError):  # whose reader, such as head, has had enough
            _say(f"fem-fit: error: Cannot print the summary: {error.strerror}. Free some space.")
            return 1
    return 0


def _say(line: str) -> None:
    if MPI.COMM_WORLD.rank == 0:
        print(line, file=sys.stderr, flush=True)


def _explain(error: Exception) -> None:
    """A failure that the other ranks may not share."""
    if isinstance(error, MemoryError):
        cause = "out of memory. Use fewer cells or a coarser grid."
    elif refusal := _lack_of_room():  # which the compiler and others report in their own ways
        cause = f"Cannot write temporary files: {refusal}. Free some space, or set TMPDIR."
    else:
        traceback.print_exception(error)
        return
    print(f"fem-fit: error: {cause}", file=sys.stderr)


def _lack_of_room() -> str | None:
    try:
        with TemporaryFile() as file:
            file.write(os.urandom(2**22))
    except OSError as error:
        return error.strerror
    return None
