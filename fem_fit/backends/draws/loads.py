"""Random loads whose covariance is a system's matrix H.

The system's response to them has the covariance H^-1 H H^-1, which is the posterior's. It meets
the constraints exactly, as any solution does.
"""

from functools import reduce

import numpy as np
from scipy import sparse

from fem_fit.backends.draws.noise import Noise, Stream
from fem_fit.errors import SolverError
from fem_fit.model import Feature, Model
from fem_fit.observations import GridOperator
from fem_fit.priors import Seminorm
from fem_fit.solvers.cholesky import Cholesky
from fem_fit.solvers.dissection import Dissection
from fem_fit.spaces import Basis
from fem_fit.spaces.cells import cells_of
from fem_fit.spaces.grid import GridBasis
from fem_fit.support.arrays import Floats, chunks, grid_nodes
from fem_fit.support.matrices import joined_rows
from fem_fit.system.problem import Problem


class FactorLoads:
    """For any matrix: its Cholesky factor times white noise. Collective."""

    def __init__(self, problem: Problem, precision: sparse.csr_array) -> None:
        """From this rank's rows. The factor depends on the order, so that is the mesh's own."""
        basis = problem.basis
        order = problem.layout.unknowns(basis.mesh_order()[None])[0]
        self._own = np.argsort(order)[slice(*problem.data.gram.getOwnershipRange())]
        self._size, self._columns = problem.size, problem.layout.columns
        matrix = joined_rows(problem.comm, precision)[order][:, order]
        matrix.sort_indices()
        self._factor = Cholesky(problem.comm, Dissection(matrix, problem.positions[order]))
        diagonal = matrix.diagonal()
        for shift in (0, 1e-15, 1e-14, 1e-13, 1e-12, 1e-10):  # a null mode's pivot is rounding
            matrix.setdiag((1 + shift) * diagonal)
            if self._factor.factorise(matrix.data):
                return
        raise SolverError(
            "The system is too close to singular for draws. "
            "Use fewer cells, a lower order or more smoothing."
        )

    def __call__(self, noise: Noise) -> Floats:
        return self.coloured(self.white(noise, 0))

    def white(self, noise: Noise, number: int) -> Floats:
        return noise((Stream.UNKNOWNS, number), self._size, self._columns)

    def coloured(self, white: Floats) -> Floats:
        return self._factor.root_times(white)[self._own]


def suits_grid_loads(model: Model, basis: Basis) -> bool:
    """Whether the matrix is a sum of squares at the points and in the cells of a whole grid."""
    others = Feature.DIRECTIONS | Feature.BOUNDARY | Feature.PDE
    return type(basis) is GridBasis and not others & model.features


def data_loads(parts: list[GridOperator], noise: Noise) -> Floats | float:
    """With the covariance A'WA, as if the noisy points had been measured again. Collective."""
    loads: Floats | float = 0.0
    for number, part in enumerate(parts):
        count, columns, equations = part.targets.shape
        errors = noise((Stream.ROWS, number), part.numbers, equations * columns)
        errors = errors.reshape(count, equations, columns * len(noise.draws))
        loads = loads + part.transposed(errors.mT)
    return loads


def energy_loads(model: Model, basis: GridBasis, noise: Noise) -> Floats:
    """With the covariance of the smoothing times the energy's matrix, which is never formed: white
    noise at the Gauss points of each cell, tested against the derivatives. Collective.
    """
    energy, layout, dim = model.energy, model.layout, basis.domain.dim
    weights = np.tile(energy.potential_weights(layout.block), layout.columns)
    nodes, shares = np.polynomial.legendre.leggauss(basis.degree + 1)
    within, shares = (
        grid_nodes([(nodes + 1) / 2] * dim),
        grid_nodes([shares / 2] * dim).prod(axis=1),
    )
    (centres, sides), planes = cells_of(basis), basis.cell_indices()[:, basis.axes[0]]
    local = np.zeros((basis.local_size, len(weights) * len(noise.draws)))
    terms = energy.terms(np.array([energy.length or np.inf], float))
    for number, (form, factor) in enumerate(terms.items()):
        assert isinstance(form, Seminorm)
        stiffness = form.stiffness.at(basis.domain, centres) if form.stiffness else 1.0
        sizes = model.prior.weight * factor[0] * stiffness * np.abs(np.linalg.det(sides))
        once = np.array(form.stretch or np.eye(dim))
        stretch: np.ndarray = reduce(np.kron, [np.ones((1, 1)), *[once] * form.order])
        # A rank holds whole planes of cells, so the parts are the same on any number of ranks.
        for plane in np.unique(planes) if factor[0] else ():
            row = np.arange(*np.searchsorted(planes, [plane, plane + 1]))
            for part in chunks(len(row), 4 * len(within) * len(stretch) * len(weights)):
                cells, stream = row[part], (Stream.CELLS, number, int(plane), part.start)
                roots = np.sqrt(np.outer(np.outer(sizes[cells], shares), weights))
                white = noise.in_bulk(stream, roots.size * len(stretch))
                white = white.reshape(*roots.shape, len(stretch), -1).mT * roots[:, :, None, None]
                values = (white.reshape(-1, len(stretch)) @ stretch).reshape(
                    len(roots), -1, len(stretch)
                )
                places = cells.repeat(len(within)), np.tile(within, (len(cells), 1))
                basis.transfer(*places, form.order, local, values, True)
    return basis.to_owners(local).reshape(-1, layout.columns * len(noise.draws))
