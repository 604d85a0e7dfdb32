"""What the constraints of a solved problem say, in the user's terms."""

import numpy as np

from fem_fit.observations.regions import NAMED
from fem_fit.support.arrays import Floats
from fem_fit.support.parallel import joined
from fem_fit.system.problem import Problem


def culprits(problem: Problem, blame: Floats) -> str:
    """The data with the most `blame`, which has an entry for each constraint. Collective."""
    dataset, found = problem.model.dataset, []
    labels, blame = (
        joined(problem.comm, a[: len(problem.labels)]) for a in (problem.labels, blame)
    )
    order = np.argsort(-blame, kind="stable")
    labels = labels[order[blame[order] > 0.02 * blame.max()]]
    for number in np.unique(labels[:, 0]):
        rows = np.array([*dict.fromkeys(labels[labels[:, 0] == number, 1])])
        rows[:NAMED].sort()
        kind = dataset.observations[number].kind
        found.append(f"{dataset.blocks[number].named(rows)} of observation {number} ({kind})")
    return "; ".join(found)


def user_multipliers(problem: Problem, multipliers: Floats) -> list[Floats | None]:
    """For each observation, in the shape of its data; None for noisy points.

    Rows that were dropped, or that repeat an earlier one, get 0. Collective.
    """
    dataset, columns = problem.model.dataset, problem.layout.columns
    source, row, equation = joined(problem.comm, problem.labels).T
    values = joined(problem.comm, multipliers[: len(problem.labels)] / problem.lengths[:, None])
    result: list[Floats | None] = [None] * len(dataset.blocks)
    for number, (observation, block) in enumerate(
        zip(dataset.observations, dataset.blocks, strict=True)
    ):
        if block.stays_apart:
            (first, count), own = dataset.first_row(observation), source == number
            table = np.zeros((count, int(np.prod(observation.data_shape)) // columns, columns))
            table[row[own], equation[own]] = values[own]
            result[number] = table[first : first + len(observation)].mT.reshape(
                -1, *observation.data_shape
            )
    return result
