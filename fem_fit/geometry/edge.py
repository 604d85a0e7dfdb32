"""The smooth edge of which a mesh's outer facets are chords."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from fem_fit.geometry.triangulation import Triangulation
from fem_fit.support.arrays import Floats, Ints, Mask

SHARP = np.cos(np.radians(40))  # a larger turn between two facets is a corner
CANDIDATES = 12  # facets, among which the nearest to a point is sought


class Edge:
    """Each facet bulges to meet the normals at its corners, which are those of the circle or the
    sphere through their neighbours (Max's weights). The facets are in `outer_facets`' order.
    """

    def __init__(self, mesh: Triangulation, snap: Callable[[Floats], Floats] | None = None) -> None:
        """`snap` moves the mesh's points onto an outline that it follows only nearly."""
        facets, self.normals = mesh.outer_facets()
        self.corners = self._true = mesh.points[facets]
        normals, dim = self.normals, mesh.dim
        if snap:  # which is only in the plane
            self._true = snap(self.corners.reshape(-1, dim)).reshape(self.corners.shape)
            along = np.diff(self._true, axis=1)[:, 0]
            turned = _unit(along[:, ::-1] * [1, -1])
            normals = turned * np.sign(np.sum(turned * normals, axis=1, keepdims=True))
        self._chords = self._true[:, :, None] - self._true[:, None]
        squares = np.sum(self._chords**2, axis=3) + np.eye(dim)
        spans = self._chords[:, 1:, 0]
        weights = np.sqrt(np.abs(np.linalg.det(spans @ spans.mT)))[:, None] / (
            squares.prod(axis=2) + 1e-300
        )
        incidence = sparse.csr_array(
            (np.ones(facets.size), (np.arange(facets.size), facets.ravel()))
        )
        ours, theirs = (incidence @ incidence.T).nonzero()
        smooth = np.sum(normals[ours // dim] * normals[theirs // dim], axis=1) > SHARP
        sums = np.zeros((facets.size, dim))
        np.add.at(sums, ours, (smooth * weights.ravel()[theirs])[:, None] * normals[theirs // dim])
        self._at_corners = _unit(sums).reshape(self.corners.shape)

    def nearest(self, points: Floats, among: Mask | None = None) -> tuple[Ints, Floats]:
        """For each finite point a facet, and the barycentric coordinates of its foot there."""
        numbers = np.arange(len(self.corners))[slice(None) if among is None else among]
        tree = self._tree if among is None else KDTree(self.corners[numbers].mean(axis=1))
        near = numbers[tree.query(points, np.arange(min(CANDIDATES, len(numbers))) + 1)[1]]
        near.sort(axis=1)  # so that a tie goes to the same facet in any units
        corners = self.corners[near]
        local = ((points[:, None] - corners[:, :, 0])[:, :, None] @ self._inverses[near])[:, :, 0]
        shares = np.maximum(np.concatenate([1 - local.sum(axis=2, keepdims=True), local], 2), 0)
        shares /= shares.sum(axis=2, keepdims=True)
        gaps = np.linalg.norm(np.einsum("nfc,nfca->nfa", shares, corners) - points[:, None], axis=2)
        best = np.arange(len(points)), np.round(gaps / self._sizes.min(), 9).argmin(axis=1)
        return near[best], shares[best]

    def at(self, facets: Ints, shares: Floats) -> tuple[Floats, Floats]:
        """The points of the smooth edge over these places, and its outward normals there."""
        normals = _unit(np.einsum("nc,nca->na", shares, self._at_corners[facets]))
        rise = np.einsum("ni,nij,nj->n", shares, self._bulges[facets], shares) / 4
        return np.einsum("nc,nca->na", shares, self._true[facets]) + rise[
            :, None
        ] * normals, normals

    def anchors(self, facets: Ints, shares: Floats) -> Floats:
        """Points just inside the cells that hold these places."""
        shares = shares + 1e-4 * (1 / shares.shape[1] - shares)
        inward = 1e-6 * self._sizes[facets, None] * self.normals[facets]
        return np.einsum("nc,nca->na", shares, self.corners[facets]) - inward

    def reaches(self, points: Floats) -> Mask:
        """Which points lie between the facets and the smooth edge, allowing for its own error."""
        facets, shares = self.nearest(points)
        feet = np.einsum("nc,nca->na", shares, self.corners[facets])
        margins = np.abs(self._bulges).max(axis=(1, 2)) / 3
        return np.linalg.norm(points - feet, axis=1) <= margins[facets]

    @cached_property
    def _bulges(self) -> Floats:
        """For each pair of a facet's corners, eight times the height of the arc between them."""
        turns = self._at_corners[:, :, None] - self._at_corners[:, None]
        return np.sum(turns * self._chords, axis=3)

    @cached_property
    def _sizes(self) -> Floats:
        return np.linalg.norm(self._chords, axis=3).max(axis=(1, 2))

    @cached_property
    def _inverses(self) -> Floats:
        return np.linalg.pinv(self.corners[:, 1:] - self.corners[:, :1])

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.corners.mean(axis=1))


def _unit(vectors: Floats) -> Floats:
    return vectors / (np.linalg.norm(vectors, axis=1, keepdims=True) + 1e-300)
