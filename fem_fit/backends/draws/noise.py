"""Random numbers that depend on what they belong to, and not on the rank that makes them."""

from dataclasses import dataclass
from enum import IntEnum, auto

import numpy as np
from scipy import special

from fem_fit.support.arrays import Floats
from fem_fit.support.hashing import mixed


class Stream(IntEnum):
    """Each use of random numbers in a draw is independent of the others."""

    UNKNOWNS = auto()
    CELLS = auto()
    ROWS = auto()
    COMMON = auto()
    FRAMES = auto()
    BRIDGE = auto()
    OFFSETS = auto()


@dataclass(frozen=True)
class Noise:
    """Normal numbers with the standard deviation `scale`, for some of the `draws` of a `seed`."""

    seed: int
    draws: range
    scale: float

    def __call__(self, stream: tuple[int, ...], keys: int | np.ndarray, width: int = 1) -> Floats:
        """(keys, width * draws), with the draws fastest. A number of keys stands for a range."""
        keys = np.arange(keys) if isinstance(keys, int) else keys
        state = np.random.SeedSequence([self.seed, *stream]).generate_state(1, np.uint64)
        for column in (keys if keys.ndim == 2 else keys[:, None]).T:
            state = mixed(state ^ column.astype(np.uint64))
        places = np.arange(width)[:, None] * 2**32 + np.array(self.draws)
        bits = mixed(state[:, None] ^ mixed(places.ravel().astype(np.uint64)))
        return self.scale * special.ndtri(((bits >> np.uint64(12)) + 0.5) * 2.0**-52)

    def in_bulk(self, stream: tuple[int, ...], count: int) -> Floats:
        """(count, draws) for one key, which is part of the `stream`. It is several times faster."""
        sources = (np.random.default_rng([self.seed, *stream, draw]) for draw in self.draws)
        return self.scale * np.array([each.standard_normal(count) for each in sources]).T
