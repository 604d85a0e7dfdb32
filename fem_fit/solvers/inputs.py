"""The three parts of: minimise |Ac - z|_W^2 + smoothing * E(c) subject to Cc = d."""

from dataclasses import dataclass

from fem_fit.arrays import Floats
from fem_fit.matrices import Mat, apply, dot
from fem_fit.parallel import Comm


@dataclass(frozen=True)
class NormalEquations:
    """All that is needed of the noisy data, in a size that does not grow with their number."""

    gram: Mat  # A'WA
    rhs: Floats  # A'Wz
    squares: float  # z'Wz, over all columns
    count: int  # the rows of A

    def misfit(self, comm: Comm, coefficients: Floats) -> float:
        """|Ac - z|_W^2, no smaller than the rounding in this way of computing it."""
        change = dot(comm, coefficients, apply(self.gram, coefficients) - 2 * self.rhs)
        return max(self.squares + change, 1e-14 * self.squares)


@dataclass(frozen=True)
class Constraints:
    """Cc = d, with rows of unit length."""

    matrix: Mat
    targets: Floats

    @property
    def count(self) -> int:
        return self.matrix.getSize()[0]


@dataclass(frozen=True)
class Penalty:
    """E(c) = min over b of (c - Bb)' R (c - Bb): the energy about a free background Bb.

    R times a constant is given, not computed, because the product would be mostly rounding.
    """

    matrix: Mat  # R
    kernel: Floats  # the null space of R
    constants: Floats  # the constant fields
    pull: Floats  # R @ constants
    floats: bool  # whether B is `constants`; if not, it is empty
    gauged: bool = False  # whether the data leave the level open, to be set after the solve

    @property
    def free(self) -> int:
        """How many independent fields cost nothing."""
        return self.kernel.shape[1] + self.backgrounds

    @property
    def backgrounds(self) -> int:
        """The columns of B."""
        return self.floats * self.constants.shape[1]
