"""Arrays that the ranks hold in parts, brought to rank 0, which alone writes."""

import numpy as np

from fem_fit.arrays import Ints
from fem_fit.parallel import Comm, gathered


def placed(comm: Comm, places: Ints, rows: np.ndarray, count: int, fill: float = 0) -> np.ndarray:
    """`count` rows, with every rank's at their `places`; the others get none. Collective."""
    result = np.full((count * (comm.rank == 0), *rows.shape[1:]), fill, rows.dtype)
    result[gathered(comm, places.astype(np.int64))] = gathered(comm, rows)
    return result
