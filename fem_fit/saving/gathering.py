"""Arrays that the ranks hold in any order, made ready for rank 0 to write a piece at a time."""

import numpy as np

from fem_fit.support.arrays import Ints
from fem_fit.support.parallel import Comm, Exchange, Parts, offsets, share


def placed(comm: Comm, places: Ints, rows: np.ndarray, count: int, fill: float = 0) -> Parts:
    """`count` rows, with every rank's at their `places`. Collective."""
    mine = share(comm, count)
    result = np.full((mine.stop - mine.start, *rows.shape[1:]), fill, rows.dtype)
    exchange = Exchange(comm, np.searchsorted(offsets(comm, len(result)), places, "right") - 1)
    result[exchange.send(places.astype(np.int64)) - mine.start] = exchange.send(rows)
    return Parts.of(comm, result)
