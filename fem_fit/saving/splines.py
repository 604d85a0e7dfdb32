"""A field of splines as a tensor of B-spline coefficients."""

from dataclasses import replace
from math import prod

import numpy as np

from fem_fit.geometry import Box, Domain
from fem_fit.geometry.frame import frame_matrix
from fem_fit.model import Model
from fem_fit.saving.gathering import placed
from fem_fit.saving.geometry import restore_mesh, store_mesh
from fem_fit.spaces import Basis, Splines
from fem_fit.spaces.bspline import spline_count
from fem_fit.spaces.grid import GridBasis
from fem_fit.spaces.knots import Grid
from fem_fit.spaces.trimmed import TrimmedGridBasis
from fem_fit.support.arrays import Floats, Ints
from fem_fit.support.parallel import Comm, fetch, gathered, joined
from fem_fit.support.records import Tree, checked


def store_splines(basis: GridBasis, owned: Floats, space: Splines, model: Model) -> Tree:
    """Collective; whole on rank 0."""
    comm, grid, cells = basis.comm, basis.grid, basis.cells.tolist()
    counts = [line.count for line in basis.splines]
    places = np.ravel_multi_index(tuple(basis.spline_indices().T), counts)
    tree: Tree = {
        "kind": "b-splines",
        "cells": cells,
        "degree": space.degree,
        "continuity": space.continuity,
        "trimmed": None,
    }
    if not grid.is_uniform:
        tree |= {"edges": grid.edges, "frame": grid.frame if grid.is_framed else None}
    if isinstance(basis, TrimmedGridBasis):
        everyones = joined(comm, places)
        split = np.bincount(everyones)[everyones] > 1
        kept = np.zeros(cells, bool)
        kept[tuple(gathered(comm, basis.cell_indices()).T)] = True
        rim = store_mesh(basis.boundary_mesh(model.dataset)) if model.has_boundary else None
        tree["trimmed"] = {"kept": kept, "rim": rim} | _split(
            basis, owned, split, everyones, counts
        )
        owned = np.where(split[basis.owned.start : basis.owned.stop, None], 0, owned)
    tensor = placed(comm, places, owned, prod(counts))
    return tree | {"coefficients": replace(tensor, shape=(*counts, owned.shape[1]))}


def restore_splines(tree: Tree, domain: Domain, functions: int, comm: Comm) -> tuple[Basis, Floats]:
    """The basis and this rank's coefficients. Collective."""
    cells, edges = tuple(tree["cells"]), tree.get("edges")
    # The space checks them.
    space = Splines(cells, tree["degree"], tree["continuity"], knots=edges, frame=tree.get("frame"))
    degree, continuity, frame = (
        space.degree,
        space.continuity,
        frame_matrix(space.frame, domain.dim),
    )
    counts = (spline_count(degree, continuity, n) for n in cells)
    tensor = checked(tree["coefficients"], np.float64, *counts, functions)
    grid = Grid.of_edges(domain, edges, frame) if edges else Grid.of_cells(domain, cells)
    if isinstance(domain, Box):
        basis = GridBasis(domain, grid, degree, continuity, comm)
        return basis, tensor[tuple(basis.spline_indices().T)]
    trimmed = tree["trimmed"]
    kept, rim = checked(trimmed["kept"], np.bool_, *cells), trimmed["rim"]
    basis = TrimmedGridBasis(
        domain, grid, degree, continuity, comm, kept, rim and restore_mesh(rim)
    )
    owned = tensor[tuple(basis.spline_indices().T)]

    at = checked(trimmed["split_cells"], np.int64, None, domain.dim)
    which = checked(trimmed["split_splines"], np.int64, *at.shape)
    values = checked(trimmed["split_coefficients"], np.float64, len(at), functions)
    slots = np.ravel_multi_index(
        tuple((which - (degree - continuity) * at).T), [degree + 1] * domain.dim
    )
    ranks, local = basis.find(grid.points(at + 0.5))
    here = ranks == comm.rank
    dofs = basis.cell_dofs[local[here], slots[here]] - basis.owned.start
    mine = (dofs >= 0) & (dofs < len(owned))
    owned[dofs[mine]] = values[here][mine]
    return basis, owned


def _split(
    basis: GridBasis, owned: Floats, split: np.ndarray, places: Ints, counts: list[int]
) -> Tree:
    """Cell by cell, the coefficients of the splines that have another one across the land."""
    comm = basis.comm
    cells, slots = np.nonzero(split[basis.cell_dofs])
    dofs = basis.cell_dofs[cells, slots].astype(np.int64)
    at = gathered(comm, basis.cell_indices()[cells].astype(np.int64))
    which = gathered(comm, np.column_stack(np.unravel_index(places[dofs], counts)))
    values = gathered(comm, fetch(comm, owned, dofs))
    order = np.lexsort(np.hstack([at, which]).T[::-1])
    return {
        "split_cells": at[order],
        "split_splines": which[order],
        "split_coefficients": values[order],
    }
