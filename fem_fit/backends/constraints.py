"""What the constraints of a solved problem say, in the user's terms."""

import numpy as np

from fem_fit.arrays import Floats
from fem_fit.backends.problem import Problem
from fem_fit.observations.regions import NAMED, listed
from fem_fit.parallel import joined


def culprits(problem: Problem, blame: Floats) -> str:
    """The exact data and regions with the most `blame`, for a sentence. Collective."""
    dataset, found = problem.dataset, []
    labels, blame = joined(problem.comm, problem.labels), joined(problem.comm, blame)
    order = np.argsort(-blame, kind="stable")
    labels = labels[order[blame[order] > 0.02 * blame.max()]].astype(int)
    for number in np.unique(labels[:, 0]):
        rows = np.array([*dict.fromkeys(labels[labels[:, 0] == number, 1])])
        rows[:NAMED].sort()
        if number >= len(dataset.samples):
            tally = dataset.tallies[number - len(dataset.samples)]
            found.append(tally.regions.named(np.searchsorted(tally.rows, rows)))
        else:
            observation = dataset.observations[number]
            position = dataset.given.index(observation)
            found.append(f"{listed('row', rows)} of observation {position} ({observation.kind})")
    return "; ".join(found)


def user_multipliers(problem: Problem, multipliers: Floats) -> list[Floats | None]:
    """For each sample and then each tally, in the shape of its data; None for noisy points.

    Rows that were dropped, or that repeat an earlier one, get 0. Collective.
    """
    dataset, columns = problem.dataset, problem.layout.columns
    if not problem.constraints:
        return [None] * len(dataset.samples)
    labels = joined(problem.comm, problem.labels)
    values = joined(problem.comm, multipliers) / labels[:, 3:]
    source, row, equation = labels[:, :3].astype(int).T
    result: list[Floats | None] = []
    for number, observation in enumerate(dataset.observations):
        result.append(None)
        if observation.sample.exact:
            first, count = dataset.first_row(number)
            width = int(np.prod(observation.data_shape)) // columns
            table = np.zeros((count, width, columns))
            table[row[source == number], equation[source == number]] = values[source == number]
            mine = table[first : first + len(observation.sample)]
            result[-1] = mine.transpose(0, 2, 1).reshape(-1, *observation.data_shape)
    for number, tally in enumerate(dataset.tallies, len(dataset.samples)):
        line = np.zeros(tally.given)
        line[row[source == number]] = values[source == number, 0]
        result.append(line[tally.mine])
    return result
