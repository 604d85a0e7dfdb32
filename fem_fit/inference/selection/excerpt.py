"""The frames of a long series that choose its settings."""

from dataclasses import replace

import numpy as np

from fem_fit.model import Model
from fem_fit.parallel import total

WORK = 2e8  # frames times the cube of their modes, which takes about 0.2 s for each trial
FEWEST, MOST, LEAST_DATA = 12, 120, 1000
RUNS = 3  # of frames in a row: from the start, the middle and the end, as seasons differ


def excerpt(model: Model) -> Model:
    """So that the search takes no longer for a longer series. Collective."""
    dataset, timeline = model.dataset, model.dataset.timeline
    assert timeline
    count, modes = len(timeline.frames), min(dataset.sites * model.layout.block, 300)
    wanted = max(np.clip(WORK / modes**3, FEWEST, MOST), LEAST_DATA * count / dataset.used)
    if count < 1.5 * wanted:
        return model
    runs = int(np.clip(wanted // FEWEST, 1, RUNS))
    starts = (np.arange(runs) + 0.5) * count / runs - wanted / runs / 2
    kept = (starts.astype(int)[:, None] + np.arange(int(wanted / runs))).ravel()
    blocks = [
        block[np.isin(timeline.nearest(block.times), kept)]
        for block in dataset.points
        if block.times is not None
    ]
    used, shorter = (
        total(dataset.comm, sum(map(len, blocks))),
        replace(timeline, frames=timeline.frames[kept]),
    )
    return replace(model, dataset=dataset.with_points(blocks, used=int(used), timeline=shorter))
