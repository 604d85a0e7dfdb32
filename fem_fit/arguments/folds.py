"""Dividing the data into folds that keep each track, flight line or block whole."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fem_fit.errors import InputError
from fem_fit.observations import Dataset, PointObservation
from fem_fit.observations.dataset import FOLDS
from fem_fit.support.arrays import is_positive
from fem_fit.support.parallel import together

type Groups = Literal["blocks"] | float | ArrayLike | Sequence[ArrayLike]

BLOCKS = 100  # in the data's bounding box, unless their side is given


def with_folds(dataset: Dataset, groups: Groups | None) -> Dataset:
    """`dataset` with its groups dealt into folds of similar size. Collective."""
    if groups is None:
        return dataset
    comm = dataset.comm
    observations = [o for o in dataset.observations if isinstance(o, PointObservation)]
    firsts = [dataset.first_row(observation)[0] for observation in observations]
    with together(comm):
        labels = (
            _blocks(dataset, groups)
            if np.isscalar(groups)
            else _labels(dataset, groups, firsts, [*map(len, observations)])
        )
    found = [np.unique(own, return_inverse=True, return_counts=True) for own in labels]
    mine: Counter[Any] = Counter()
    for block, (names, _, counts) in zip(dataset.points, found, strict=True):
        if not block.exact:
            mine.update(dict(zip(names.tolist(), counts.tolist(), strict=True)))
    sizes = sum(dataset.comm.allgather(mine), Counter[Any]())
    if len(sizes) < 2:
        raise InputError(
            f"Cross-validation needs noisy data in at least 2 groups, and found {len(sizes)}. "
            "Give a label that differs between tracks, or use smaller blocks."
        )
    fold_of = _deal(sizes)
    return dataset.with_points(
        [
            replace(block, folds=np.array([fold_of.get(n, -1) for n in names.tolist()], int)[index])
            for block, (names, index, _) in zip(dataset.points, found, strict=True)
        ],
        folds=min(FOLDS, len(sizes)),
    )


def _deal(sizes: Counter[Any]) -> dict[Any, int]:
    """Largest group first, each to the emptiest fold; equal ones in a seeded random order."""
    names = sorted(sizes)
    shuffled = [names[i] for i in np.random.default_rng(0).permutation(len(names))]
    loads, fold_of = [0] * FOLDS, {}
    for name in sorted(shuffled, key=lambda name: -sizes[name]):
        fold_of[name] = loads.index(min(loads))
        loads[fold_of[name]] += sizes[name]
    return fold_of


def _blocks(dataset: Dataset, side: Any) -> list[NDArray[Any]]:
    lower, upper = dataset.span
    sides = np.maximum(upper - lower, 1e-3 * (upper - lower).max())
    if isinstance(side, str) and side == "blocks":
        side = (sides.prod() / BLOCKS) ** (1 / len(sides))
    elif not is_positive(side) or side < 1e-6 * sides.max():
        raise InputError(
            f'groups must be "blocks", the side of a block, or one label a point, not {side!r}.'
        )
    counts = np.maximum(1, np.round(sides / side + 1e-6)).astype(int)
    return [
        np.ravel_multi_index(
            ((s.points - lower) / sides * counts + 1e-6).astype(int).T, counts, "clip"
        )
        for s in dataset.points
    ]


def _labels(
    dataset: Dataset, groups: Any, firsts: list[int], counts: list[int]
) -> list[NDArray[Any]]:
    arrays = [groups] if len(counts) == 1 else list(groups)
    shapes = [np.shape(array) for array in arrays]
    if shapes != [(count,) for count in counts]:
        raise InputError(
            f"groups has shapes {shapes[:3]} for observations of {counts} points. Give one label "
            "for each point, in one array for each observation."
        )
    return [
        np.asarray(array).astype(str)[block.rows - first]
        for array, block, first in zip(arrays, dataset.points, firsts, strict=True)
    ]
