"""Rows at one position: replicates, copies of a row, and exact data that contradict each other."""

import numpy as np

from fem_fit.arrays import Floats, Ints, Mask, chunks, distinct_rows
from fem_fit.errors import RowError
from fem_fit.geometry import Domain
from fem_fit.parallel import Comm, joined, offsets

TOLERANCE = 1e-8  # exact data are met to this fraction of their size
NEAR = 1e-5  # of the domain's extent: rows this close are at one position
EXAMINED = 20_000  # rows; of more, only those in a scatter of small cells are compared
MOST_TIES = 0.9  # readings that tie more often than this say nothing about their noise


def first_of_exact(comm: Comm, where: Floats, data: Floats, rows: Ints, dim: int) -> Mask:
    """The first of the exact data at each position and direction, if they agree. Collective."""
    start, count = offsets(comm, len(rows))[comm.rank], len(rows)
    where, data, rows = (joined(comm, array) for array in (where, data, rows))
    _, first, group = np.unique(where, axis=0, return_index=True, return_inverse=True)
    original = first[group]
    gaps = np.abs(data - data[original]).max(axis=(1, 2))
    clashes = np.flatnonzero(gaps > 0.1 * TOLERANCE * np.abs(data).max(initial=0))
    if len(clashes):
        i, j = original[clashes[0]], clashes[0]
        raise RowError(
            "The exact data conflict: {} are both at "
            f"{where[i, :dim].tolist()} but differ by {gaps[j]:.3g} "
            f"(conflicts in all: {len(clashes)}). Remove or average them, or fit them as noisy "
            "data, without exact.",
            f"rows {rows[i]} and {rows[j]}",
            [int(rows[i]), int(rows[j])],
        )
    return (original == np.arange(len(original)))[start : start + count]


def share_of_copies(
    comm: Comm, points: Floats, data: Floats, directions: Floats | None, domain: Domain
) -> float:
    """The share of the rows that only repeat another, as when a station is listed twice.

    Counted as independent, they would prove that there is no noise. But true replicates tie as
    well if they are coarsely rounded, so ties are copies only where chance cannot explain them.
    Collective.
    """
    some = _examined(comm, points, domain)
    numbers = joined(comm, data[some].reshape(len(some), int(np.prod(data.shape[1:]))))
    places = joined(comm, (points[some] - domain.lower) / (NEAR * domain.extent))
    if directions is not None:
        places = np.hstack([places, joined(comm, directions[some]) / NEAR])
    order = np.lexsort(np.hstack([numbers, places]).T[::-1])
    numbers, places = numbers[order], places[order]
    ties = ~np.diff(numbers, axis=0).any(axis=1) & np.all(np.abs(np.diff(places, axis=0)) <= 1, 1)
    if not ties.any():
        return 0.0
    repeats = np.diff(np.flatnonzero(np.r_[True, ~ties, True]))
    place = distinct_rows(np.round(places).astype(np.int64))[1]
    tied, pairs = (np.sum(n * (n - 1.0)) for n in (repeats, np.bincount(place)))
    if tied > min(2 * _chance_of_a_tie(numbers, place), MOST_TIES) * pairs:
        return float(ties.sum() / len(numbers))
    return float(1 - 1 / np.gcd.reduce(repeats))  # the whole table may still be listed twice


def copies_among(
    comm: Comm, points: Floats, data: Floats, directions: Floats | None, domain: Domain
) -> Ints:
    """For the rows of all ranks, a number that only copies of each other share. Collective."""
    places = (points - domain.lower) / domain.extent
    places = places if directions is None else np.hstack([places, directions])
    numbers = data.reshape(len(data), int(np.prod(data.shape[1:])))
    return distinct_rows(joined(comm, np.hstack([np.round(places / NEAR), numbers])))[1]


def _chance_of_a_tie(numbers: Floats, place: Ints) -> float:
    """For two independent normal readings at one place, rounded as `numbers` are."""
    counts, chances = np.bincount(place), []
    for column in numbers.T:
        deviations = column - (np.bincount(place, column) / counts)[place]
        spread = np.sqrt(np.sum(deviations**2) / max(len(place) - len(counts), 1))
        step = np.diff(np.unique(column)).min(initial=np.inf)
        chances.append(step / max(2 * np.sqrt(np.pi) * spread, step) if step < np.inf else 1.0)
    return float(np.prod(chances))


def _examined(comm: Comm, points: Floats, domain: Domain) -> Ints:
    """A sample of the rows that depends on their positions alone. Collective."""
    every = comm.allreduce(len(points)) // EXAMINED + 1
    picked = [np.empty(0, int)]
    for part in chunks(len(points), 1):
        cells = ((points[part] - domain.lower) * (1021 / domain.extent)).astype(np.int32)
        keys = sum(cells[:, axis] * (1 + 7918 * axis**2) for axis in range(domain.dim))
        picked.append(part.start + np.flatnonzero(keys % every == 0))
    return np.concatenate(picked)
