"""The stage of a long run and the time so far: a live line on a terminal, or else plain lines."""

import logging
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from numba.core import event

PATIENCE = 2.0  # seconds before any progress is shown
COMPILING = "compiling kernels for this kind of fit; later runs start faster"


class Progress(logging.Handler, event.Listener):
    """Each message that the package logs names a stage. So does Numba's first miss of its cache."""

    def __init__(self) -> None:
        super().__init__(logging.INFO)
        self._started, self._stage, self._compiled = time.monotonic(), "reading the input", False
        self._is_due, self._stack = False, ExitStack()

    def emit(self, record: logging.LogRecord) -> None:
        if record.levelno < logging.WARNING:
            self._enter(record.getMessage())

    def on_start(self, _: object) -> None:
        if not self._compiled:
            self._compiled = True
            self._enter(COMPILING)
            self.begin()

    def on_end(self, _: object) -> None:
        pass

    def begin(self) -> None:
        """Show the present stage, and all later ones."""
        assert self.lock
        with self.lock:  # the timer calls this from its own thread
            if not self._is_due:
                self._is_due = True
                if sys.stderr.isatty():
                    self._go_live()
                self._enter(self._stage)

    def close(self) -> None:
        self._stack.close()
        super().close()

    def _enter(self, stage: str) -> None:
        self._stage = stage
        if self._is_due and not sys.stderr.isatty():
            print(self._line(), file=sys.stderr, flush=True)

    def _line(self) -> str:
        return f"[{time.monotonic() - self._started:4.0f} s] {self._stage}"

    def _go_live(self) -> None:
        """Rich prints warnings above the line and wipes it at the end. Short runs do without."""
        from rich.console import Console
        from rich.live import Live
        from rich.spinner import Spinner
        from rich.text import Text

        spinner = Spinner("line")

        def frame() -> Spinner:
            spinner.update(text=Text(self._line(), no_wrap=True, overflow="ellipsis"))
            return spinner

        console = Console(stderr=True, soft_wrap=True)
        live = Live(console=console, get_renderable=frame, transient=True, redirect_stdout=False)
        self._stack.enter_context(live)


@contextmanager
def showing_progress(logger: logging.Logger) -> Iterator[None]:
    """Within the block, once it has run for a while."""
    progress = Progress()
    timer = threading.Timer(PATIENCE, progress.begin)
    logger.addHandler(progress)
    timer.start()
    try:
        with event.install_listener("numba:compile", progress):
            yield
    finally:
        timer.cancel()
        timer.join()
        logger.removeHandler(progress)
        progress.close()
