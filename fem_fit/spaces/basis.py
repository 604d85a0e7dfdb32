"""What the rest of the package asks of a finite-element space."""

from abc import ABC, abstractmethod
from collections.abc import Hashable
from functools import cached_property
from typing import Protocol, Self

import numpy as np
import ufl
from dolfinx import fem
from scipy import sparse

from fem_fit.errors import InputError
from fem_fit.geometry import Domain, MeshingContext, Triangulation
from fem_fit.support.arrays import Floats, Ints, Mask, chunks
from fem_fit.support.matrices import Mat, from_rows, interleaved
from fem_fit.support.parallel import Comm, Exchange, fetch, offsets, together
from fem_fit.support.records import Saved

type Products = dict[tuple[tuple[int, ...], tuple[int, ...]], float]


class Form(Hashable, Protocol):
    """A term of an energy: form(u, u) - 2 load(u). Equal forms share their matrices.

    With the `continuity` of elements on simplices, both parts gain the facet terms that they need.
    """

    @property
    def order(self) -> int: ...

    def products(self, dim: int) -> Products | None:
        """If they are constant, the weights of the products of two partial derivatives."""
        ...

    def __call__(
        self, u: ufl.Argument, v: ufl.Argument, continuity: int | None = None
    ) -> ufl.Form: ...

    def load(self, v: ufl.Argument, continuity: int | None = None) -> ufl.Form | None: ...


class ConstantForm(Form, Protocol):
    """A form that has products. It can also be taken in a frame, and with a weight."""

    def products(self, dim: int, frame: Floats | None = None) -> Products:
        """With a `frame`, the derivatives are along the coordinates `frame @ x`.

        Only the form can find these well: turning the products would lose the small ones.
        """
        ...

    def __call__(
        self,
        u: ufl.Argument,
        v: ufl.Argument,
        continuity: int | None = None,
        weight: fem.Function | None = None,
    ) -> ufl.Form: ...


class Basis(ABC):
    """Scalar basis functions on a mesh whose cells and unknowns are spread over the ranks."""

    comm: Comm
    domain: Domain
    degree: int
    size: int  # unknowns over all ranks
    owned: range  # this rank's unknowns
    cell_dofs: Ints  # the global unknowns of each of this rank's cells
    cell_size: float  # the width of a typical cell
    cell_pieces: Ints  # which connected piece of the mesh each of this rank's cells is in

    def locate(self, points: Floats) -> tuple[Ints, Ints]:
        """Each point's rank (-1 outside the domain), and its cell on that rank."""
        inside = self.domain.contains(points)
        points = self.domain.breaks.sided(points) if self.domain.breaks else points
        if inside.all():
            return self.find(points)
        ranks, cells = np.full((2, len(points)), -1)
        ranks[inside], cells[inside] = self.find(points[inside])
        return ranks, cells

    @abstractmethod
    def find(self, points: Floats) -> tuple[Ints, Ints]:
        """The rank and cell that hold each point, or are nearest to it."""

    @abstractmethod
    def tabulate(self, cells: Ints, points: Floats, derivative: int) -> Floats:
        """Derivatives of the cells' basis functions: (points, dim ** derivative, cell dofs)."""

    @abstractmethod
    def assemble(self, form: Form, cell_weights: Floats | None = None) -> Mat:
        """The form's matrix, which stores at least every pair of unknowns that share a cell.

        A form with products may have a factor above 0 in each of this rank's cells. Collective.
        """

    def evaluate(self, cells: Ints, points: Floats, derivative: int, local: Floats) -> Floats:
        """(points, functions, dim ** derivative), for coefficients that `localise` gave."""
        result = np.empty((len(cells), local.shape[1], self.domain.dim**derivative))
        for part in chunks(len(result), max(result.shape[1:]) * self.cell_dofs.shape[1]):
            table = self.tabulate(cells[part], points[part], derivative)
            result[part] = np.einsum("nqj,njk->nkq", table, local[self.local_dofs[cells[part]]])
        return result

    def pattern(self, block: int) -> Mat:
        """Zeros for every pair of unknowns that share a cell, `block` to a function. Collective."""
        width = self.cell_dofs.shape[1]
        starts = width * np.arange(len(self.cell_dofs) + 1)
        arrays = np.zeros(self.cell_dofs.size), self.cell_dofs.ravel(), starts
        cells = from_rows(
            self.comm,
            sparse.csr_array(arrays, (len(starts) - 1, self.size), copy=True),
            len(self.owned),
        )
        scalar = cells.transposeMatMult(cells)
        matrix = interleaved(self.comm, scalar, np.zeros(block))
        cells.destroy()
        scalar.destroy()
        return matrix

    @abstractmethod
    def assemble_load(self, form: Form) -> Floats | None:
        """The owned entries of the form's load, if it has one."""

    @abstractmethod
    def cell_corners(self) -> Floats:
        """(cells, corners, axes); in order around each cell in 2D."""

    @abstractmethod
    def boundary_mesh(self, context: MeshingContext) -> Triangulation:
        """A mesh of the whole domain whose outer facets each lie in one cell, or about so."""

    def hull(self) -> sparse.csr_array:
        """This rank's rows of a matrix that takes coefficients to numbers which bound the field.

        Each row sums over one cell's unknowns, and gives 1 for the field 1.
        """
        return sparse.eye_array(len(self.owned), self.size, k=self.owned.start, format="csr")

    @abstractmethod
    def monomial(self, powers: tuple[int, ...]) -> Floats:
        """The owned coefficients of prod(((x - domain.centre) / domain.extent) ** powers)."""

    def positions(self) -> Floats:
        """Where each owned basis function is centred."""
        linear = [self.monomial(tuple(powers)) for powers in np.eye(self.domain.dim, dtype=int)]
        return self.domain.centre + self.domain.extent * np.column_stack(linear)

    def places(self) -> Floats:
        """The same in coordinates that follow the cells, rounded alike on any number of ranks."""
        return np.floor(
            1e6 * (self.positions() - self.domain.centre) / self.domain.extent + 1 / np.pi
        )

    def mesh_order(self) -> Ints:
        """All the unknowns, in an order that is the same on any number of ranks. Collective."""
        return np.arange(self.size)

    def display_mesh(self, spacing: float) -> tuple[Floats, Ints, Floats] | None:
        """Points, linear cells and anchors that show this rank's part; None if a grid does."""
        return None

    def to_owned(self, entries: np.ndarray) -> np.ndarray:
        """From entries arranged like `cell_dofs`, one for each owned unknown."""
        mine = (self.cell_dofs >= self.owned.start) & (self.cell_dofs < self.owned.stop)
        result = np.empty((len(self.owned), *entries.shape[2:]), entries.dtype)
        result[self.cell_dofs[mine] - self.owned.start] = entries[mine]
        return result

    @abstractmethod
    def lagrange_space(self, shape: tuple[int, ...]) -> fem.FunctionSpace:
        """A DOLFINx Lagrange space that holds every function of this basis exactly."""

    def localise(self, owned: Floats) -> Floats:
        """The coefficients that this rank's cells need, as `local_dofs` numbers them."""
        return fetch(self.comm, owned, self._needed)

    def to_owners(self, local: Floats) -> Floats:
        """The reverse: the sums of the ranks' `local` rows, for the owned unknowns."""
        starts = offsets(self.comm, len(self.owned))
        exchange = Exchange(self.comm, np.searchsorted(starts, self._needed, side="right") - 1)
        rows, sent = exchange.send(self._needed) - self.owned.start, exchange.send(local)
        return np.column_stack([np.bincount(rows, column, len(self.owned)) for column in sent.T])

    @property
    def local_size(self) -> int:
        return len(self._needed)

    @cached_property
    def local_dofs(self) -> Ints:
        """`cell_dofs` as rows of what `localise` returns."""
        lookup = np.zeros(self.size, np.int32)
        lookup[self._needed] = np.arange(len(self._needed))
        return lookup[self.cell_dofs]

    def _check_weights(self, form: Form, cell_weights: Floats | None) -> None:
        if cell_weights is None:
            return
        with together(self.comm):
            if not form.products(self.domain.dim):
                raise InputError("Only a form with constant coefficients takes weights by cell.")
            valid = np.isfinite(cell_weights) & (cell_weights > 0)
            if valid.shape != (len(self.cell_dofs),) or not valid.all():
                raise InputError(
                    f"cell_weights must be one finite number above 0 for each of this rank's "
                    f"{len(self.cell_dofs)} cells."
                )

    @cached_property
    def _needed(self) -> Ints:
        touched = np.zeros(self.size, bool)
        touched[self.cell_dofs] = True
        return np.flatnonzero(touched)


class Space(Saved, ABC):
    """A user's choice of elements, perhaps with the resolution left to the data."""

    @abstractmethod
    def max_order(self, depth: int) -> int:
        """The highest order of energy that the elements carry, as potentials if `depth` is 1."""

    @abstractmethod
    def unknowns(self, context: MeshingContext) -> int | None:
        """About how many basis functions there will be, or None if the resolution is open."""

    @abstractmethod
    def neighbours(self, dim: int) -> float:
        """About how many entries a row of a matrix has."""

    @abstractmethod
    def opened(self) -> Self:
        """The same elements, with the resolution left to the data."""

    @abstractmethod
    def sized(self, context: MeshingContext, unknowns: int) -> Self:
        """The same elements at the resolution that gives about this many basis functions."""

    @property
    def is_graded(self) -> bool:
        """Whether it has small cells in chosen places, which `opened` and `sized` do not keep."""
        return False

    def refined(self, basis: Basis, marked: Mask) -> Self:
        """With smaller cells in place of the `marked` ones of this rank. Collective."""
        raise InputError(f"{self} cannot be refined cell by cell. Give knots, or use Lagrange().")

    @abstractmethod
    def build(self, context: MeshingContext) -> Basis:
        """The basis, once the resolution is set. Collective."""
