"""Rows at one position: replicates, copies of a row, and exact data that contradict each other.

The rows of all the observations are judged together, so it does not matter how they were packed.
Every function is collective.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fem_fit.errors import RowError
from fem_fit.geometry import Domain
from fem_fit.observations.point_block import PointBlock, alike, apart, stacked
from fem_fit.support.arrays import Floats, Ints, chunks, distinct_rows
from fem_fit.support.hashing import mixed
from fem_fit.support.parallel import Comm, Exchange, joined, offsets

TOLERANCE = 1e-8  # exact data are met to this fraction of their size
NEAR = 1e-5  # of the domain's extent: rows this close are at one position
EXAMINED = 20_000  # rows; of more, only those in a scatter of small cells are compared
MOST_TIES = 0.9  # readings that tie more often than this say nothing about their noise


def without_exact_copies(comm: Comm, blocks: Sequence[PointBlock]) -> list[PointBlock]:
    """With only the first of the exact data that measure one thing, if they agree."""
    result = list(blocks)
    for group in alike(blocks, exact=True):
        pool = stacked([blocks[i] for i in group])
        source = np.repeat(group, [len(blocks[i]) for i in group])
        start, source = offsets(comm, len(pool))[comm.rank], joined(comm, source)
        order = np.argsort(source, kind="stable")
        whole = pool.joined(comm)[order]
        first, place = distinct_rows(_places(whole.points, whole.directions, whole.times))
        _check_agree(whole, first[place], source[order] if group[1:] else None)
        kept = np.isin(start + np.arange(len(pool)), order[first])
        for i, mask in apart(kept, blocks, group):
            result[i] = blocks[i][mask]
    return result


def _check_agree(rows: PointBlock, originals: Ints, sources: Ints | None) -> None:
    gaps = np.abs(rows.data - rows.data[originals]).max(axis=(1, 2))
    if len(clashes := np.flatnonzero(gaps > 0.1 * TOLERANCE * np.abs(rows.data).max(initial=0))):
        i, j = originals[clashes[0]], clashes[0]
        among = "" if sources is None else f" of observations {sources[i]} and {sources[j]}"
        raise RowError(
            f"The exact data conflict: {{}}{among} are both at {rows.points[i].tolist()} but "
            f"differ by {gaps[j]:.3g} (conflicts in all: {len(clashes)}). Remove or average them, "
            "or fit them as noisy data, without exact.",
            f"rows {rows.rows[i]} and {rows.rows[j]}",
            [int(rows.rows[i]), int(rows.rows[j])],
        )


def with_listings(comm: Comm, blocks: Sequence[PointBlock], domain: Domain) -> list[PointBlock]:
    """With how often each noisy row is `listed`, as when two deliveries overlap.

    Counted as independent, copies would prove that there is no noise. But true replicates tie as
    well if they are coarsely rounded, so ties are copies only where chance cannot explain them.
    """
    result = list(blocks)
    for group in alike(blocks, exact=False):
        count = comm.allreduce(sum(len(blocks[i]) for i in group))
        every = count // EXAMINED + 1
        some = stacked([blocks[i][_examined(blocks[i].points, domain, every)] for i in group])
        if (times := _times_listed(some.joined(comm), domain)) == 1:
            continue
        keys = np.concatenate([row_keys(blocks[i], domain) for i in group])
        listed = np.full(len(keys), float(times)) if times else _counts(comm, keys)
        for i, each in apart(listed, blocks, group):
            result[i] = replace(blocks[i], listed=each)
    return result


def row_keys(block: PointBlock, domain: Domain) -> np.ndarray:
    """64 bits for each row, which only its copies share. It does not communicate."""
    places, numbers = _listing(block, domain)
    return _keys(np.hstack([np.round(places), numbers]))


def _listing(block: PointBlock, domain: Domain) -> tuple[Floats, Floats]:
    """Where and how each row was measured, in steps that are too small to matter; and its data."""
    points = (block.points - domain.lower) / (NEAR * domain.extent)
    places = _places(points, block.directions, block.times, block.covariates, block.sizes)
    return places, block.data.reshape(len(block), int(np.prod(block.data.shape[1:])))


def _places(points: Floats, *circumstances: Floats | None) -> Floats:
    """The points, and a coordinate that sets rows far apart if their circumstances differ."""
    known = np.column_stack([points[:, :0], *(each for each in circumstances if each is not None)])
    return np.c_[points, _keys(known) >> np.uint64(12)]


def _keys(rows: Floats) -> np.ndarray:
    keys = np.zeros(len(rows), np.uint64)
    for column in rows.T:
        keys = mixed(keys ^ (column + 0.0).view(np.uint64))
    return keys


def _counts(comm: Comm, keys: np.ndarray) -> Floats:
    """Of each key, among those of all the ranks."""
    exchange = Exchange(comm, (keys % np.uint64(comm.size)).astype(int))
    _, which, counts = np.unique(exchange.send(keys), return_inverse=True, return_counts=True)
    return exchange.reply(counts[which].astype(float), 1)


def _times_listed(block: PointBlock, domain: Domain) -> int:
    """How often the whole table is listed, if its other ties come by chance; else 0."""
    places, numbers = _listing(block, domain)
    order = np.lexsort(np.hstack([numbers, places]).T[::-1])
    numbers, places = numbers[order], places[order]
    ties = ~np.diff(numbers, axis=0).any(axis=1) & np.all(np.abs(np.diff(places, axis=0)) <= 1, 1)
    if not ties.any():
        return 1
    starts = np.flatnonzero(np.r_[True, ~ties])
    repeats, place = np.diff(np.r_[starts, len(numbers)]), distinct_rows(np.round(places))[1]
    # A reading that is the rule, as 0 is for rain and for rare events, ties by its nature.
    value = distinct_rows(numbers[starts])[1]
    usual = np.bincount(value)
    telling = repeats * (usual[value] <= max(len(value) / 3, 1))
    tied, pairs = telling @ (repeats - 1), telling @ (np.bincount(place)[place[starts]] - 1)
    if tied > min(2 * _chance_of_a_tie(numbers, place), MOST_TIES) * pairs:
        return 0
    return int(np.gcd.reduce(repeats))


def _chance_of_a_tie(numbers: Floats, place: Ints) -> float:
    """For two independent normal readings at one place, rounded as `numbers` are."""
    counts, chances = np.bincount(place), []
    for column in numbers.T:
        deviations = column - (np.bincount(place, column) / counts)[place]
        spread = np.sqrt(np.sum(deviations**2) / max(len(place) - len(counts), 1))
        step = np.diff(np.unique(column)).min(initial=np.inf)
        chances.append(step / max(2 * np.sqrt(np.pi) * spread, step) if step < np.inf else 1.0)
    return float(np.prod(chances))


def _examined(points: Floats, domain: Domain, every: int) -> Ints:
    """A sample of the rows that depends on their positions alone."""
    picked = [np.empty(0, int)]
    for part in chunks(len(points), 1):
        cells = ((points[part] - domain.lower) * (1021 / domain.extent)).astype(np.int32)
        keys = sum(cells[:, axis] * (1 + 7918 * axis**2) for axis in range(domain.dim))
        picked.append(part.start + np.flatnonzero(keys % every == 0))
    return np.concatenate(picked)
