"""The spaces on unstructured meshes, as users name them."""

from abc import abstractmethod
from collections.abc import Sequence
from copy import copy
from math import ceil
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from fem_fit.errors import InputError, warn
from fem_fit.geometry import MeshingContext, Outline, Triangulation
from fem_fit.geometry.frame import as_frame, frame_matrix
from fem_fit.spaces.argyris import ArgyrisBasis
from fem_fit.spaces.basis import Basis, Space
from fem_fit.spaces.curved import lagrange_on
from fem_fit.spaces.simplex import SimplexBasis
from fem_fit.support.arrays import Floats, Mask, as_floats, is_count, is_positive
from fem_fit.support.parallel import joined, on_root, together

MAX_DEGREE = 5
MESHED_AT_ONCE = 300_000  # cells, past which an automatic mesh is subdivided, as Gmsh is slow


class Refinement(NamedTuple):
    """One round of local refinement."""

    centroids: Floats  # of the marked cells, sorted
    cells: int  # how many the mesh had afterwards


type Refinements = Sequence[tuple[ArrayLike, int]]


class Elements(Space):
    """Elements on triangles or tetrahedra whose edges are about `size` long, or shorter."""

    def __init__(
        self,
        size: float | None,
        frame: ArrayLike | None,
        refinements: Refinements,
        subdivisions: int,
    ) -> None:
        if not is_count(subdivisions):
            raise InputError(f"subdivisions must be a whole number from 1, not {subdivisions!r}.")
        if size is not None and not is_positive(size):
            raise InputError(f"size must be the length of a cell's edge, above 0, not {size!r}.")
        self.size, self.frame = size, as_frame(frame)
        self.refinements = tuple(map(_as_refinement, refinements))
        self.subdivisions = int(subdivisions)

    @property
    def is_graded(self) -> bool:
        return bool(self.refinements)

    @property
    def format_version(self) -> int:
        return 2 if self.frame or self.refinements or self.subdivisions > 1 else 1

    def unknowns(self, context: MeshingContext) -> int | None:
        if (sizing := self._sizing(context)) is None:
            return None
        domain, rounds = context.domain, self.refinements
        parts = self.subdivisions**domain.tdim
        cells = rounds[-1].cells if rounds else parts * domain.cell_count(context, *sizing)
        return int(cells * self._per_cell(domain.tdim))

    def opened(self) -> Self:
        result = copy(self)
        result.size, result.refinements, result.subdivisions = None, (), 1
        return result

    def sized(self, context: MeshingContext, unknowns: int) -> Self:
        result = self.opened()
        lower, upper = context.domain.span(self._frame(context))
        # In fine steps from the domain's extent, so that rounding cannot change the mesh.
        for step in range(8, 400):
            result.size = float((upper - lower).max()) * 2 ** (-step / 16)
            if (result.unknowns(context) or 0) >= unknowns:
                break
        if not context.domain.is_curved and context.domain.tdim == 2:
            result.subdivisions = ceil((unknowns / self._per_cell(2) / MESHED_AT_ONCE) ** 0.5)
        return result

    def refined(self, basis: Basis, marked: Mask) -> Self:
        """With every edge halved in the `marked` ones of this rank's cells. Collective.

        `basis` is one that this space built. With the same data and domain, the result builds the
        same mesh on any number of ranks.
        """
        with together(basis.comm):
            marked = np.asarray(marked)
            if not isinstance(basis, SimplexBasis):
                raise InputError(f"{self} refines only a basis of its own. Pass one that it built.")
            if marked.dtype != bool or marked.shape != basis.originals.shape:
                raise InputError(
                    f"marked must be True or False for each of this rank's "
                    f"{len(basis.originals)} cells."
                )
        mesh, frame = basis.triangulation, frame_matrix(self.frame, basis.domain.dim)
        centroids = mesh.centroids[joined(basis.comm, basis.originals[marked])]
        if not len(centroids):
            return self
        centroids, result = centroids[np.lexsort(centroids.T[::-1])], copy(self)
        cells = on_root(
            basis.comm, lambda: len(basis.domain.refined_at(mesh, centroids, frame).cells)
        )
        result.refinements = (*self.refinements, Refinement(centroids, cells))
        return result

    def build(self, context: MeshingContext) -> Basis:
        sizing, domain, frame = self._sizing(context), context.domain, self._frame(context)
        assert sizing
        axes = 3 if domain.is_curved else domain.dim
        if any(each.centroids.shape[1] != axes for each in self.refinements):
            raise InputError(f"{self} was not refined for {domain.dim}D data. Use its opened().")
        if self.subdivisions > 1 and domain.is_curved:
            raise InputError("Subdivisions would not follow a curved domain. Give a smaller size.")
        if isinstance(domain, Outline) and not domain.is_curved:
            _warn_of_gmsh(domain.cell_count(context, *sizing), self.subdivisions)
        coarse = domain.triangulate(context, *sizing)
        coarse = coarse.refined(self.subdivisions) if self.subdivisions > 1 else coarse
        regions = context.polygons if sizing[0] != domain.own_size else np.empty(0, object)

        def refine() -> Triangulation:
            mesh = domain.refined_for(coarse, regions, frame) if len(regions) else coarse
            for each in self.refinements:
                mesh = domain.refined_at(mesh, each.centroids, frame)
            return mesh

        finer = len(regions) or self.refinements
        return self._basis(context, on_root(context.comm, refine) if finer else coarse)

    def _frame(self, context: MeshingContext) -> Floats | None:
        return frame_matrix(self.frame, context.domain.dim)

    def _sizing(self, context: MeshingContext) -> tuple[float, Floats | None] | None:
        """The length of the edges before any subdivision, and its frame, unless it is open."""
        if self.size:
            return self.size * self.subdivisions, self._frame(context)
        return (own, None) if (own := context.domain.own_size) else None

    def _remarks(self) -> str:
        rounds = len(self.refinements)
        parts = f", subdivisions={self.subdivisions}" * (self.subdivisions > 1)
        return parts + ", turned" * bool(self.frame) + f", refined {rounds}x" * bool(rounds)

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
    frame
        A regular matrix. The cells are well shaped, and `size` is measured, in the coordinates
        `frame @ x`. A user's own mesh keeps the shape of its cells.
    refinements
        The rounds of local refinement of another space, as `refined` recorded them.
    subdivisions
        Make a mesh whose edges are this many times `size`, and cut each edge into as many parts.
        For a million triangles, 4 saves minutes in Gmsh, which runs on one rank.

    Raises
    ------
    InputError
        If the degree is out of its range, or the size is not positive.

    Examples
    --------
    >>> data = ff.Values([[0, 0], [1, 0], [0, 1], [1, 1]], [1, 3, 2, 4])
    >>> fit = ff.fit(data, space=ff.Lagrange(2, size=0.5), energy=ff.Smoothness(2), smoothing=1)
    >>> print(fit([0.5, 0.5]).round(2))
    2.5
    """

    kind, saved_keys = "lagrange", ("degree", "size", "frame", "refinements", "subdivisions")

    def __init__(
        self,
        degree: int = 2,
        size: float | None = None,
        *,
        frame: ArrayLike | None = None,
        refinements: Refinements = (),
        subdivisions: int = 1,
    ) -> None:
        if not is_count(degree) or degree > MAX_DEGREE:
            raise InputError(
                f"degree must be a whole number from 1 to {MAX_DEGREE}, not {degree!r}."
            )
        super().__init__(size, frame, refinements, subdivisions)
        self.degree = int(degree)

    def __repr__(self) -> str:
        return f"Lagrange(degree={self.degree}, size={self.size!r}{self._remarks()})"

    def neighbours(self, dim: int) -> float:
        return (7 if dim == 2 else 15) * self.degree ** (0.8 * dim)

    def max_order(self, depth: int) -> int:
        return min(self.degree - depth, 2)

    def _per_cell(self, dim: int) -> float:
        return self.degree**dim / (2 if dim == 2 else 5)

    def _basis(self, context: MeshingContext, triangulation: Triangulation) -> Basis:
        return lagrange_on(context.domain)(
            context.domain, triangulation, self.degree, context.comm, self._frame(context)
        )


class Argyris(Elements):
    """Quintics on triangles, with a continuous gradient. The arguments are as for `Lagrange`.

    Raises
    ------
    InputError
        If the size is not positive, or the frame is singular.

    Examples
    --------
    >>> data = ff.Values([[0, 0], [1, 0], [0, 1], [1, 1]], [1, 3, 2, 4])
    >>> fit = ff.fit(data, space=ff.Argyris(size=1), energy=ff.Smoothness(2), smoothing=1)
    >>> fit.gradient([0.5, 0.5]).round(2)
    array([2., 1.])
    """

    kind, saved_keys = "argyris", ("size", "frame", "refinements", "subdivisions")

    def __init__(
        self,
        size: float | None = None,
        *,
        frame: ArrayLike | None = None,
        refinements: Refinements = (),
        subdivisions: int = 1,
    ) -> None:
        super().__init__(size, frame, refinements, subdivisions)

    def __repr__(self) -> str:
        return f"Argyris(size={self.size!r}{self._remarks()})"

    def neighbours(self, dim: int) -> float:
        return 75

    def max_order(self, depth: int) -> int:
        return 3 - depth

    def _per_cell(self, dim: int) -> float:
        if dim != 2:
            raise InputError("Argyris elements are triangles. In 3D, use Lagrange() or Splines().")
        return 4.5

    def _basis(self, context: MeshingContext, triangulation: Triangulation) -> Basis:
        return ArgyrisBasis(context.domain, triangulation, context.comm, self._frame(context))


def _warn_of_gmsh(triangles: float, subdivisions: int) -> None:
    """Subdividing unasked would change the field of a program that gives its settings."""
    if triangles > 2 * MESHED_AT_ONCE:
        parts = subdivisions * ceil((triangles / MESHED_AT_ONCE) ** 0.5)
        warn(
            f"Gmsh takes a minute or more over {triangles:.2g} triangles, on one rank. With "
            f"subdivisions={parts} (--subdivisions), it makes larger ones, which are then cut."
        )


def _as_refinement(given: tuple[ArrayLike, int]) -> Refinement:
    if isinstance(given, Sequence) and len(given) == 2 and is_count(given[1]):
        centroids = as_floats(given[0], "refinements")
        if centroids.ndim == 2 and np.isfinite(centroids).all():
            return Refinement(centroids, int(given[1]))
    raise InputError("refinements must be those of another space. Make them with refined().")
