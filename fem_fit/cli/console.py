"""What a command prints: progress, warnings, errors and the summary, from rank 0 alone."""

import json
import logging
import sys
import time
import traceback
import warnings
from argparse import Namespace
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mpi4py import MPI

from fem_fit.cli.compiling import on_compiling
from fem_fit.errors import FitError, FitWarning
from fem_fit.inference.summary import as_text

PATIENCE = 2.0  # seconds before progress is shown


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


class _Progress(logging.Handler):
    def __init__(self, quiet: bool) -> None:
        super().__init__(logging.WARNING if quiet else logging.INFO)
        self.warnings: list[str] = []
        self._started = time.time()

    def emit(self, record: logging.LogRecord) -> None:
        elapsed = record.created - self._started
        if record.levelno >= logging.WARNING:
            self.warn(record.getMessage())
        elif elapsed > PATIENCE:
            _say(f"[{elapsed:4.0f} s] {record.getMessage()}")

    def compiling(self) -> None:
        if self.level <= logging.INFO:
            _say("fem-fit: compiling kernels for this kind of fit; later runs start faster")

    def warn(self, message: object, *_: object) -> None:
        if str(message) not in self.warnings:
            self.warnings.append(str(message))
            _say(f"fem-fit: warning: {message}")


def run_command(command: Callable[[Namespace], Outcome], arguments: Namespace) -> int:
    """Run `command` on every rank, and return the exit status."""
    comm, logger, progress = (
        MPI.COMM_WORLD,
        logging.getLogger("fem_fit"),
        _Progress(arguments.quiet),
    )
    logger.setLevel(logging.INFO)
    logger.addHandler(progress)
    try:
        with (
            warnings.catch_warnings(action="always", category=FitWarning),
            on_compiling(progress.compiling),
        ):
            warnings.showwarning = progress.warn  # type: ignore[assignment]
            outcome = command(arguments)
    except FitError as error:  # raised on all ranks
        _say(f"fem-fit: error: {error}")
        return 1
    except KeyboardInterrupt:
        _say("fem-fit: interrupted")
        return _abandon(130)
    except MemoryError:
        print("fem-fit: error: out of memory. Use fewer cells or a coarser grid.", file=sys.stderr)
        return _abandon(1)
    except Exception:
        traceback.print_exc()
        return _abandon(1)
    finally:
        logger.removeHandler(progress)
    if comm.rank == 0:
        info = outcome.info | {"warnings": progress.warnings}
        print(json.dumps(info, indent=2) if arguments.json else as_text(outcome.rows))
    return 0


def _say(line: str) -> None:
    if MPI.COMM_WORLD.rank == 0:
        print(line, file=sys.stderr, flush=True)


def _abandon(status: int) -> int:
    """The other ranks may be waiting for this one."""
    if MPI.COMM_WORLD.size > 1:
        MPI.COMM_WORLD.Abort(status)
    return status
