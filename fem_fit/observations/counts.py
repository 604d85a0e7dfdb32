"""Counts of events, or of successes in trials."""

from dataclasses import replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from fem_fit.errors import InputError
from fem_fit.likelihoods import Binomial, Poisson
from fem_fit.observations.point_block import PointBlock
from fem_fit.observations.point_checks import check_order, refuse
from fem_fit.observations.point_observation import PointObservation
from fem_fit.support.arrays import as_floats
from fem_fit.support.parallel import Comm, Parts
from fem_fit.support.records import Tree


class Counts(PointObservation):
    """Counts at points. The fit is the rate for one unit of exposure, or the probability.

    Parameters
    ----------
    points
        (N, d) positions, with d = 2 or 3.
    counts
        (N,) events, which are Poisson; or with `trials` the successes, which are binomial. They
        may scatter more than those laws allow. Rows with NaN are dropped.
    exposure
        The time, area, effort or population behind each count: one number, or (N,). Default: 1.
    trials
        How many were tried: one number, or (N,). Presence and absence have `trials=1`.
    covariates
        As for `Values`. Their effects are on the logarithm of the rate, or of the odds.
    time
        As for `Values`.

    Raises
    ------
    InputError
        If a count is negative or above its trials, or both `exposure` and `trials` are given.

    Examples
    --------
    >>> sites = [[0, 0], [1, 0], [0, 1], [1, 1]]
    >>> birds = ff.Counts(sites, [30, 60, 90, 120], exposure=[10, 20, 30, 40])  # in so many hours
    >>> fit = ff.fit(birds, energy=ff.Smoothness(2), space=ff.Splines(2), smoothing=1)
    >>> print(fit([0.5, 0.5]).round(2))  # birds an hour
    3.0
    """

    kind = "counts"
    derivative = 0

    def __init__(
        self,
        points: ArrayLike,
        counts: ArrayLike,
        *,
        exposure: ArrayLike | None = None,
        trials: ArrayLike | None = None,
        covariates: Any = None,
        time: Any = None,
    ) -> None:
        super().__init__(points, counts, None, None, False, covariates, time)
        self.likelihood = Poisson() if trials is None else Binomial()
        self.link = self.likelihood.link
        with self._deferring_errors():
            self.check()
            if exposure is not None and trials is not None:
                raise InputError("Give exposure for a rate, or trials for a probability, not both.")
            name, sizes = ("exposure", exposure) if trials is None else ("trials", trials)
            check_order({"points": points, "counts": counts, name: sizes})
            self.block = self._sized(name, 1.0 if sizes is None else sizes)

    @property
    def format_version(self) -> int:
        return 2

    @property
    def field_name(self) -> str:
        word = "probability" if isinstance(self.likelihood, Binomial) else "rate"
        return "_".join([*(self.data_names or ()), word])

    def linked(self, block: PointBlock) -> PointBlock:
        return block  # the likelihood takes the counts as they are

    def rows_to_tree(self, block: PointBlock, holders: Comm) -> Tree:
        assert self.block.sizes is not None
        name = "trials" if isinstance(self.likelihood, Binomial) else "exposure"
        return super().rows_to_tree(block, holders) | {name: Parts.of(holders, self.block.sizes)}

    @classmethod
    def _from_rows(cls, tree: Tree) -> Self:
        sizes = {key: tree.get(key) for key in ("exposure", "trials")}
        return cls(tree["points"], tree["data"], **sizes)

    def _field_shape(self, shape: tuple[int, ...], dim: int, directed: bool) -> tuple[int, ...]:
        if shape not in ((), (1,)):
            raise InputError(f"counts must have shape (N,), but each row has shape {shape}.")
        return ()

    def _sized(self, name: str, given: ArrayLike) -> PointBlock:
        counts, sizes = self.block.data[:, 0, 0], as_floats(given, name)
        if sizes.shape not in ((), counts.shape, (len(counts), 1)):
            raise InputError(f"{name} must be one number or {len(counts)}, not {sizes.shape}.")
        sizes = np.broadcast_to(sizes.ravel(), counts.shape)
        missing = "Correct it, or use NaN if it stands for a missing number."
        refuse(counts < 0, "The count is negative", missing)
        refuse((sizes < 0) | np.isinf(sizes), f"{name} is negative or infinite", missing)
        if name == "trials":
            remedy = "Check that the two columns are not swapped."
            refuse(counts > sizes, "There are more successes than trials", remedy)
            refuse((sizes > 0) & (sizes < 1), "trials is below 1", "Give the number of trials.")
        refuse((counts > 0) & (sizes == 0), "There is a count but no exposure", missing)
        refuse(
            np.abs(counts - np.round(counts)) > 1e-6 * np.maximum(counts, 1),
            "The count is not a whole number",
            f"Give the counts themselves, with their {name}; fit rates or shares as Values.",
        )
        return replace(self.block, sizes=np.where(sizes == 0, np.nan, sizes))  # they say nothing
