"""How the components of a field are made of scalar basis functions."""

from dataclasses import dataclass
from itertools import product

import numpy as np

from fem_fit.spaces.basis import Basis
from fem_fit.spaces.design import Design
from fem_fit.support.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class Layout:
    """Each component of a field with values of `shape` is one function of the basis.

    Components that nothing couples are columns of the right-hand side, and share one
    factorisation. Coupled ones are interleaved in one system.

    With an `operator`, the functions are potentials instead: component k of the field is the sum
    of operator[k, p, j] times the derivative of potential p along axis j.

    A vector on the globe is `lifted` to its three components in space, of which `shape` shows two.
    """

    shape: tuple[int, ...]
    coupled: bool
    operator: Floats | None = None
    curved: bool = False  # whether the domain is, so that only constants are polynomials on it
    lifted: bool = False

    @property
    def measured(self) -> int:
        """The components that the user sees."""
        return int(np.prod(self.shape))

    @property
    def components(self) -> int:
        return self.measured + self.lifted

    @property
    def depth(self) -> int:
        """How often the functions are differentiated to give the field."""
        return int(self.operator is not None)

    @property
    def has_several_potentials(self) -> bool:
        """They have a large gauge, which multigrid cannot take."""
        return bool(self.depth) and self.block > 1

    @property
    def block(self) -> int:
        """The unknowns of the linear system for each basis function."""
        if self.operator is not None:
            return self.operator.shape[1]
        return self.components if self.coupled else 1

    @property
    def columns(self) -> int:
        """The right-hand sides of the linear system."""
        return 1 if self.coupled else self.components

    @property
    def noisy_columns(self) -> int:
        """How many columns' worth of noise the data have. A lifted vector has none upwards."""
        return self.columns - (self.lifted and not self.coupled)

    def effects(self, design: Design | None) -> int:
        """The unknowns of its fixed effects. Each coupled component has its own."""
        return len(design.labels) * (self.measured if self.coupled else 1) if design else 0

    def powers(self, dim: int, degree: int) -> list[tuple[int, ...]]:
        """Of the monomials that make the polynomial fields up to `degree`."""
        return monomial_powers(dim, 0 if self.curved else degree + self.depth)

    def unknowns(self, dofs: Ints) -> Ints:
        """The system's unknowns for rows of basis functions."""
        spread = dofs[:, :, None] * self.block + np.arange(self.block)
        return spread.reshape(len(dofs), dofs.shape[1] * self.block)

    def combine(self, functions: Floats, derivative: int) -> Floats:
        """From `derivative + depth` derivatives of the functions (n, function, q, ...), those
        of the field (n, component, q, ...). Derivative -1 is the potentials themselves.
        """
        if self.operator is None or derivative < 0:
            return functions
        count, block, derivatives, *rest = functions.shape
        dim = self.operator.shape[2]
        flat = functions.reshape(count, block * dim, derivatives // dim * int(np.prod(rest)))
        return (self.operator.reshape(dim, -1) @ flat).reshape(
            count, dim, derivatives // dim, *rest
        )

    def spread(self, table: Floats, derivative: int) -> Floats:
        """A table of scalar functions (n, q, functions) as what each unknown adds to the field."""
        if self.block == 1:
            return self.combine(table[:, None], derivative)
        n, q, functions = table.shape
        blocks = table[:, None, :, :, None] * np.eye(self.block)[:, None, None, :]
        return self.combine(blocks.reshape(n, self.block, q, functions * self.block), derivative)

    def tabulate(self, basis: Basis, cells: Ints, points: Floats, derivative: int) -> Floats:
        """What each unknown of a cell contributes: (n, components, dim ** derivative, unknowns)."""
        return self.spread(basis.tabulate(cells, points, derivative + self.depth), derivative)

    def tabulate_monomials(self, points: Floats, degree: int, derivative: int) -> Floats:
        """The same, for the monomials that make the polynomial fields up to `degree`."""
        dim = points.shape[1]
        powers, columns = np.array(self.powers(dim, degree)), []
        raised = np.polynomial.polynomial.polyvander(points, powers.max())
        for axes in product(range(dim), repeat=derivative + self.depth):
            left, factor = powers.copy(), np.ones(len(powers))
            for axis in axes:
                factor *= left[:, axis]
                left[:, axis] -= 1
            columns.append(factor * raised[:, np.arange(dim), np.maximum(left, 0)].prod(axis=2))
        return self.spread(np.stack(columns, axis=1), derivative)

    def split_monomials(self, dim: int, degree: int, derivative: int) -> tuple[Floats, Floats]:
        """Combinations of those monomials that this derivative of the field sees, and does not."""
        size = len(self.powers(dim, degree)) * self.block
        if not self.depth or derivative < 0:
            identity, hidden = np.eye(size), self.block * (derivative == 1)
            return identity[:, hidden:], identity[:, :hidden]
        points = np.random.default_rng(0).uniform(-1, 1, (2 * size, dim))
        table = self.tabulate_monomials(points, degree, derivative).reshape(-1, size)
        _, values, vectors = np.linalg.svd(table, full_matrices=False)
        seen = values > 1e-9 * values[0]
        return vectors[seen].T, vectors[~seen].T


def monomial_powers(dim: int, degree: int) -> list[tuple[int, ...]]:
    """The exponents of all monomials up to `degree`, the constant first."""
    return sorted((p for p in product(range(degree + 1), repeat=dim) if sum(p) <= degree), key=sum)
