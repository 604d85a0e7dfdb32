"""The spaces on unstructured meshes, as users name them."""

from abc import abstractmethod
from copy import copy
from functools import partial
from typing import Self

from fem_fit.arrays import is_count, is_positive
from fem_fit.errors import InputError
from fem_fit.geometry import MeshingContext, Triangulation
from fem_fit.geometry.refinement import refined_for
from fem_fit.parallel import on_root
from fem_fit.spaces.argyris import ArgyrisBasis
from fem_fit.spaces.basis import Basis, Space
from fem_fit.spaces.simplex import SimplexBasis

MAX_DEGREE = 5


class Elements(Space):
    """Elements on triangles or tetrahedra whose edges are about `size` long, or shorter."""

    def __init__(self, size: float | None) -> None:
        if size is not None and not is_positive(size):
            raise InputError(f"size must be the length of a cell's edge, above 0, not {size!r}.")
        self.size = size

    def unknowns(self, context: MeshingContext) -> int | None:
        size = self.size or context.domain.own_size
        if size is None:
            return None
        return int(context.domain.cell_count(context, size) * self._per_cell(context.domain.dim))

    def opened(self) -> Self:
        result = copy(self)
        result.size = None
        return result

    def sized(self, context: MeshingContext, unknowns: int) -> Self:
        result = copy(self)
        # In fine steps from the domain's extent, so that rounding cannot change the mesh.
        for step in range(8, 400):
            result.size = context.domain.extent * 2 ** (-step / 16)
            if (result.unknowns(context) or 0) >= unknowns:
                break
        return result

    def build(self, context: MeshingContext) -> Basis:
        size = self.size or context.domain.own_size
        assert size
        mesh = context.domain.triangulate(context, size)
        if len(context.polygons) and size != context.domain.own_size:
            mesh = on_root(context.comm, partial(refined_for, mesh, context.polygons))
        return self._basis(context, mesh)

    @abstractmethod
    def _per_cell(self, dim: int) -> float:
        """The unknowns for each cell of a large mesh."""

    @abstractmethod
    def _basis(self, context: MeshingContext, triangulation: Triangulation) -> Basis: ...


class Lagrange(Elements):
    """Continuous polynomials on triangles or tetrahedra. Order 2 penalises their kinks.

    Parameters
    ----------
    degree
        From 1 to 5. An energy of order 2 needs at least 2.
    size
        The length of the cells' edges; shorter at the outline, dense data and small regions.
        Default: from the data, or the user's mesh as it is.
    """

    kind, saved_keys = "lagrange", ("degree", "size")

    def __init__(self, degree: int = 2, size: float | None = None) -> None:
        if not is_count(degree) or degree > MAX_DEGREE:
            raise InputError(
                f"degree must be a whole number from 1 to {MAX_DEGREE}, not {degree!r}."
            )
        super().__init__(size)
        self.degree = int(degree)

    def __repr__(self) -> str:
        return f"Lagrange(degree={self.degree}, size={self.size!r})"

    def neighbours(self, dim: int) -> float:
        return (7 if dim == 2 else 15) * self.degree ** (0.8 * dim)

    def max_order(self, depth: int) -> int:
        return min(self.degree - depth, 2)

    def _per_cell(self, dim: int) -> float:
        return self.degree**dim / (2 if dim == 2 else 5)

    def _basis(self, context: MeshingContext, triangulation: Triangulation) -> Basis:
        return SimplexBasis(context.domain, triangulation, self.degree, context.comm)


class Argyris(Elements):
    """Quintics on triangles, with a continuous gradient. `size` is as for `Lagrange`."""

    kind, saved_keys = "argyris", ("size",)

    def __init__(self, size: float | None = None) -> None:
        super().__init__(size)

    def __repr__(self) -> str:
        return f"Argyris(size={self.size!r})"

    def neighbours(self, dim: int) -> float:
        return 75

    def max_order(self, depth: int) -> int:
        return 3 - depth

    def _per_cell(self, dim: int) -> float:
        if dim != 2:
            raise InputError("Argyris elements are triangles. In 3D, use Lagrange() or Splines().")
        return 4.5

    def _basis(self, context: MeshingContext, triangulation: Triangulation) -> Basis:
        return ArgyrisBasis(context.domain, triangulation, context.comm)
