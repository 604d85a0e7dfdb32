"""What the rest of the package asks of a user's observation."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from copy import copy
from typing import Any, Self

from mpi4py import MPI

import numpy as np

from fem_fit.errors import InputError
from fem_fit.geometry import Chart
from fem_fit.likelihoods import Gaussian, Likelihood, Link
from fem_fit.observations.block import Block
from fem_fit.observations.covariates import Column
from fem_fit.spaces import Field
from fem_fit.support.arrays import Floats
from fem_fit.support.parallel import Comm
from fem_fit.support.records import Saved, Tree


class Observation(Saved, ABC):
    """Measurements as the user passed them, copied and checked."""

    likelihood: Likelihood = Gaussian()
    link = Link()  # from the data's units to the scale of the field
    covariates: Mapping[str, Column] = {}
    has_sigma = True  # whether the user gave the errors of its noisy data
    is_dated: bool | None = None  # whether its times are dates; None if it has none
    crs: Any = None  # of GeoPandas input
    coordinate_names: tuple[str, ...] | None = None
    data_names: tuple[str, ...] | None = None
    data_shape: tuple[int, ...] = ()  # of one row
    field_shape: tuple[int, ...] = ()  # of the field's value at a point
    _error: InputError | None = None

    @abstractmethod
    def __len__(self) -> int: ...

    @property
    @abstractmethod
    def positions(self) -> Floats:
        """Where the data are, in the user's coordinates."""

    @abstractmethod
    def fingerprint(self) -> tuple[object, list[np.ndarray]]:
        """Its form, which all ranks must share, and its numbers."""

    @abstractmethod
    def share(self, chart: Chart, comm: Comm, distributed: bool) -> Block:
        """The rows that this rank works on, those with missing numbers included. Collective."""

    @abstractmethod
    def residuals(self, field: Field, block: Any, chart: Chart, team: Comm) -> Floats:
        """For each row that this rank passed, NaN if it was dropped. Collective.

        `block` holds the rows in use, and `team` the ranks that passed the same rows.
        """

    @abstractmethod
    def table(self, block: Any, chart: Chart) -> Floats:
        """The position and then the data of each row that this rank passed."""

    @abstractmethod
    def rows_to_tree(self, block: Any, holders: Comm) -> Tree:
        """What `from_tree` takes, on the first of the ranks that hold the rows. Collective."""

    def changed(self, **changes: Any) -> Self:
        """A copy with other attributes. The user's own stays as it is."""
        vars(result := copy(self)).update(changes)
        return result

    def check(self) -> None:
        """Raise what was wrong with the arguments."""
        if self._error:
            raise self._error

    @contextmanager
    def _deferring_errors(self) -> Iterator[None]:
        """An error on one rank would leave the others waiting, so `fit` raises it on all."""
        try:
            yield
        except InputError as error:
            if MPI.COMM_WORLD.size == 1:
                raise
            self._error = error
