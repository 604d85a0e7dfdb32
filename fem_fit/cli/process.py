"""The process that a command runs in: its signals and its encodings. It imports nothing heavy."""

import codecs
import faulthandler
import os
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from fem_fit.support.launcher import is_first_process

GRACE = 10  # seconds in which to tidy up
_STOPS = {signal.SIGINT: "interrupted", signal.SIGTERM: "terminated", signal.SIGHUP: "hung up"}
_STAND_INS = {"±": "+/-", "°": " deg", "²": "^2", "³": "^3", "µ": "u"}
_received: list[signal.Signals] = []


def take_over() -> None:
    """Set up a process that runs nothing but the command, before PETSc is loaded."""
    if sys.getfilesystemencoding() == "ascii" and not all(map(str.isascii, sys.argv)):
        # Otherwise a name on the command line would not match the same name in a file.
        os.execv(sys.executable, [sys.executable, "-X", "utf8", *sys.orig_argv[1:]])
    # PETSc would report any signal as a crash, even that of a closed pipe.
    os.environ["PETSC_OPTIONS"] = f"{os.environ.get('PETSC_OPTIONS', '')} -no_signal_handler"
    if sys.stderr:
        faulthandler.enable()


def print_anything() -> None:
    """Spell out what the encoding of the output lacks."""

    def spelled(error: UnicodeError) -> tuple[str, int]:
        assert isinstance(error, UnicodeEncodeError)
        lacking = error.object[error.start]
        return _STAND_INS.get(lacking) or ascii(lacking)[1:-1], error.start + 1

    codecs.register_error("fem_fit", spelled)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="fem_fit")


@contextmanager
def heeding_signals() -> Iterator[None]:
    """A request to stop unwinds the block as Ctrl-C does, so that no stray file stays."""
    with ExitStack() as stack:
        stack.callback(_received.clear)
        if threading.current_thread() is threading.main_thread():
            for number in _STOPS:
                if (before := signal.getsignal(number)) != signal.SIG_IGN:  # as under nohup
                    signal.signal(number, _receive)
                    stack.callback(signal.signal, number, before or signal.SIG_DFL)
        yield


@contextmanager
def as_requested() -> Iterator[None]:
    """Numba and others turn the exception of a signal into errors of their own, or swallow it."""
    try:
        yield
    finally:
        if _received and _is_first():
            raise KeyboardInterrupt


def report_stop() -> int:
    """Gives the exit status."""
    number = _received[0] if _received else signal.SIGINT
    print(f"fem-fit: {_STOPS[number]}", file=sys.stderr, flush=True)
    if _received:
        signal.alarm(0)
    return abandon(128 + number)


def abandon(status: int) -> int:
    """End the other ranks, which may be waiting for this one. The cause has been given."""
    if (world := _world()) and world.size > 1:
        sys.stderr.flush()
        os.dup2(os.open(os.devnull, os.O_WRONLY), 2)  # or MPI would add a report of its own
        world.Abort(status)
    return status


def _world() -> Any:
    """None until MPI is loaded."""
    mpi: Any = sys.modules.get("mpi4py.MPI")
    return mpi.COMM_WORLD if hasattr(mpi, "Is_initialized") and mpi.Is_initialized() else None


def _is_first() -> bool:
    return world.rank == 0 if (world := _world()) else is_first_process()


def _receive(number: int, _: object) -> None:
    _received.append(signal.Signals(number))
    if len(_received) > 1:  # a second one must not cut the tidying short
        return
    signal.signal(signal.SIGALRM, signal.SIG_DFL)
    signal.alarm(GRACE)  # which ends a process that is stuck
    # The other ranks work on, or rank 0 might be left waiting for them and never hear of it.
    if _is_first():
        raise KeyboardInterrupt
