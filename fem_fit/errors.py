"""What fem_fit raises and warns with. Every message names a cause and a remedy."""

import warnings
from pathlib import Path


class FitError(Exception):
    """The base of every error that fem_fit raises on purpose."""


class InputError(FitError, ValueError):
    """The data, a file or an argument cannot be used as given.

    Examples
    --------
    >>> ff.Values([[0, 0], [1, 1]], [1, 2, 3])
    Traceback (most recent call last):
    fem_fit.errors.InputError: ...
    """


class SolverError(FitError):
    """A linear system could not be solved accurately."""


class DependencyError(FitError, ImportError):
    """A package or a system library is missing."""


class FitWarning(UserWarning):
    """The fit succeeded, but there is something to know before relying on it."""


class _AboutRows(Exception):
    """`text` has {} for their `place`, so that a reader of files can name their lines instead."""

    def __init__(self, text: str, place: str, rows: list[int]) -> None:
        super().__init__(text, place, rows)
        self.text, self.place, self.rows = text, place, rows

    def __str__(self) -> str:
        return self.text.replace("{}", self.place, 1)


class RowWarning(_AboutRows, FitWarning):
    """About some rows of an observation."""


class RowError(_AboutRows, InputError):
    """Some rows of an observation cannot be used."""


def warn(message: str | FitWarning) -> None:
    """Issue a FitWarning that points at the user's line. Call it on every rank."""
    warning = FitWarning(message) if isinstance(message, str) else message
    warnings.warn(warning, skip_file_prefixes=(str(Path(__file__).parent),))
