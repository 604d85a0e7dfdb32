"""The three parts of: minimise |Ac - z|_W^2 + smoothing * E(c) subject to Cc = d."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import sparse

from fem_fit.support.arrays import Floats, Mask
from fem_fit.support.matrices import Mat, add_scaled, apply, dot, from_rows, to_rows
from fem_fit.support.parallel import Comm


@dataclass(frozen=True)
class NormalEquations:
    """All that is needed of the noisy data, in a size that does not grow with their number.

    The first `columns` of Z are the data. The rest are X, what each fixed effect adds to them.
    """

    gram: Mat  # A'WA
    rhs: Floats  # A'WZ
    products: Floats  # Z'WZ
    count: int  # the rows of A
    columns: int

    @property
    def squares(self) -> float:
        """Of the data, over all their columns."""
        return float(np.trace(self.products[: self.columns, : self.columns]))

    def padded(self, fields: Floats | float) -> Floats:
        """Fields for the columns of the data, and none for those of X."""
        result = np.zeros_like(self.rhs)
        result[:, : self.columns] = fields
        return result

    def plus(self, other: "NormalEquations", sign: int = 1) -> "NormalEquations":
        """With `other`'s data added or taken away. The result takes over this one's matrix."""
        add_scaled(self.gram, sign, other.gram)
        sums = self.rhs + sign * other.rhs, self.products + sign * other.products
        return NormalEquations(self.gram, *sums, self.count + sign * other.count, self.columns)

    @contextmanager
    def without(self, part: "NormalEquations") -> Iterator["NormalEquations"]:
        """The rest of the data, in a matrix of their own."""
        rest = replace(self, gram=self.gram.copy()).plus(part, -1)
        try:
            yield rest
        finally:
            rest.gram.destroy()

    def misfit(self, comm: Comm, coefficients: Floats, effects: Floats) -> float:
        """|Ac + X effects - z|_W^2, no smaller than the rounding in this way of computing it."""
        mix = less(effects)
        change = dot(comm, coefficients, apply(self.gram, coefficients) - 2 * self.rhs @ mix)
        return max(float(np.vdot(mix, self.products @ mix)) + change, 1e-14 * self.squares)


def less(effects: Floats) -> Floats:
    """Takes the columns [z X] to z - X effects."""
    return np.vstack([np.eye(effects.shape[1]), -effects])


@dataclass(frozen=True)
class Constraints:
    """Cc = d, with rows of unit length. A row with a variance is a noisy datum that stays apart,
    as a region would fill a dense block of the normal equations.
    """

    matrix: Mat
    targets: Floats  # [d X], with the columns of `NormalEquations`
    variances: Floats
    is_data: Mask  # data may repeat each other, but boundary conditions are independent

    @property
    def is_noisy(self) -> Mask:
        return self.variances > 0

    def followed_by(self, comm: Comm, other: "Constraints") -> "Constraints":
        """Both, in a new matrix in which each rank has its own rows of the two."""
        rows = sparse.vstack([to_rows(self.matrix), to_rows(other.matrix)])
        lacking = self.targets.shape[1] - other.targets.shape[1]
        return Constraints(
            from_rows(comm, rows, self.matrix.getLocalSize()[1]),
            np.vstack([self.targets, np.pad(other.targets, ((0, 0), (0, lacking)))]),
            np.r_[self.variances, other.variances],
            np.r_[self.is_data, other.is_data],
        )

    def misses(self, coefficients: Floats, effects: Floats) -> Floats:
        return apply(self.matrix, coefficients) - self.targets @ less(effects)

    def misfit(self, comm: Comm, coefficients: Floats, effects: Floats) -> float:
        """Of the noisy rows."""
        misses = self.misses(coefficients, effects)[self.is_noisy]
        return dot(comm, misses, misses / self.variances[self.is_noisy, None])


@dataclass(frozen=True)
class Penalty:
    """E(c) = min over b of (c - Bb)' R (c - Bb) + b'Db: the energy about a background Bb.

    D is diagonal. It has `precisions` for the last columns of B, and leaves the others free.

    With a source or boundary conditions, c is measured from the field `mean` that they alone would
    give, and E gains -2 load'c for the part of the source that no field can balance.

    R @ B is given, not computed, because the product would be mostly rounding.
    """

    matrix: Mat  # R
    kernel: Floats  # the null space of R
    polynomials: Floats  # fields that the data see and whose energy is small or nil
    pull: Floats  # R @ polynomials
    has_background: bool  # whether B is `polynomials`; if not, it is empty
    gauge: Floats  # fields that no datum sees
    probed: Floats | float  # 1 on the unknowns whose rounding matters, and 0 on the rest
    log_determinant: float | None = None  # of R up to a constant, if it is known
    mean: Floats | float = 0.0
    load: Floats | float = 0.0
    typical: float = 1.0  # the geometric mean of R's diagonal, without the boundary's penalties
    trace: float = 1.0  # and its sum
    precisions: Floats = field(default_factory=lambda: np.empty(0))

    @property
    def free(self) -> int:
        """How many independent fields cost nothing."""
        return self.kernel.shape[1] + self.backgrounds - len(self.precisions)

    @property
    def backgrounds(self) -> int:
        """The columns of B."""
        return self.has_background * self.polynomials.shape[1]
