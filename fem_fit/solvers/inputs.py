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
    """Cc = d, with rows of unit length. A row with a variance is a noisy datum that stays apart,
    as a region would fill a dense block of the normal equations.
    """

    matrix: Mat
    targets: Floats
    variances: Floats

    def misfit(self, comm: Comm, coefficients: Floats) -> float:
        """Of the noisy rows."""
        noisy = self.variances > 0
        misses = (apply(self.matrix, coefficients) - self.targets)[noisy]
        return dot(comm, misses, misses / self.variances[noisy, None])


@dataclass(frozen=True)
class Penalty:
    """E(c) = min over b of (c - Bb)' R (c - Bb): the energy about a free background Bb.

    With a source or a held edge, c is measured from the field `rest` that they alone would give,
    and E gains -2 load'c for the part of the source that no field can balance.

    R @ B is given, not computed, because the product would be mostly rounding.
    """

    matrix: Mat  # R
    kernel: Floats  # the null space of R
    polynomials: Floats  # fields that the data see and whose energy is small or nil
    pull: Floats  # R @ polynomials
    floats: bool  # whether B is `polynomials`; if not, it is empty
    unseen: Floats  # fields that no datum sees
    probed: Floats | float  # 1 on the unknowns whose rounding matters, and 0 on the rest
    log_determinant: float | None = None  # of R up to a constant, if it is known
    rest: Floats | float = 0.0
    load: Floats | float = 0.0
    typical: float = 1.0  # the geometric mean of R's diagonal, without the edge's penalties
    trace: float = 1.0  # and its sum

    @property
    def free(self) -> int:
        """How many independent fields cost nothing."""
        return self.kernel.shape[1] + self.backgrounds

    @property
    def backgrounds(self) -> int:
        """The columns of B."""
        return self.floats * self.polynomials.shape[1]
