"""Exact data that repeat or contradict each other."""

import numpy as np

from fem_fit.errors import InputError
from fem_fit.observations.sample import Sample
from fem_fit.parallel import Comm, joined, offsets

TOLERANCE = 1e-8  # exact data are met to this fraction of their size


def without_repeats(comm: Comm, sample: Sample, name: str) -> Sample:
    """Keep the first of the exact data at each position, if they agree. Collective."""
    where = sample.points if sample.directions is None else np.c_[sample.points, sample.directions]
    where, data, rows = (joined(comm, array) for array in (where, sample.data, sample.rows))
    _, first, group = np.unique(where, axis=0, return_index=True, return_inverse=True)
    original = first[group]
    gaps = np.abs(data - data[original]).max(axis=(1, 2))
    clashes = np.flatnonzero(gaps > 0.1 * TOLERANCE * np.abs(data).max(initial=0))
    if len(clashes):
        i, j = original[clashes[0]], clashes[0]
        raise InputError(
            f"The exact {name} conflict: rows {rows[i]} and {rows[j]} are both at "
            f"{where[i, : sample.points.shape[1]].tolist()} but differ by {gaps[j]:.3g} "
            f"(conflicts in all: {len(clashes)}). Remove or average them, or fit them as noisy "
            "data, without exact."
        )
    start = offsets(comm, len(sample))[comm.rank]
    return sample[(original == np.arange(len(original)))[start : start + len(sample)]]
