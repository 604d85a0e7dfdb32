"""How each back end draws from its posterior."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace

import numpy as np
from dolfinx import fem
from scipy import linalg

from fem_fit.backends.assembled import iterates
from fem_fit.backends.backend import Method
from fem_fit.backends.draws.cell_loads import mesh_loads, point_loads
from fem_fit.backends.draws.loads import FactorLoads, data_loads, energy_loads, suits_grid_loads
from fem_fit.backends.draws.noise import Noise, Stream
from fem_fit.backends.draws.series import SeriesSampler
from fem_fit.backends.kernels.backend import MAX_EQUATIONS
from fem_fit.backends.kernels.field import KernelField
from fem_fit.backends.laws.backend import LawField, errors_of
from fem_fit.backends.matrix_free import MatrixFree
from fem_fit.errors import InputError
from fem_fit.model import UNBOUNDED, Model
from fem_fit.observations import GridOperator
from fem_fit.spaces import ElementField, Field
from fem_fit.spaces.grid import GridBasis
from fem_fit.spaces.series import SeriesField
from fem_fit.support.arrays import Floats
from fem_fit.support.parallel import joined, on_root
from fem_fit.system import capacity
from fem_fit.system.problem import Problem

# Some draws, as one field for each of the ascending times. A map ignores its one time.
type Sampler = Callable[[Noise, Floats], Iterator[Field]]

LARGE = 30_000  # unknowns, from which loads cell by cell cost less than a second factorisation
MOST_WHOLE = 1e9  # bytes on each rank, up to which an iterative fit's whole matrix is factorised


def stays_spread(model: Model, field: Field, method: Method) -> bool:
    """Whether no rank is to hold the whole matrix, as the fit is large and has local loads."""
    if not isinstance(field, ElementField) or method is Method.FACTORISED:
        return False
    plain = iterates(replace(model, bounds=UNBOUNDED)) and not model.layout.curved
    local = method is Method.MATRIX_FREE or plain
    return local and capacity.inversion_bytes(model, field.unknowns) > MOST_WHOLE


@contextmanager
def sampler_of(
    model: Model, field: Field, method: Method, tolerance: float = 1e-7
) -> Iterator[Sampler]:
    """About the `field` that was found by this `method` for `model`. Collective."""
    with ExitStack() as stack:
        if isinstance(field, KernelField):
            yield lambda noise, _: iter([_KernelDraws(model, field, noise)])
        elif isinstance(field, LawField):
            modes = errors_of(model, field)
            yield lambda noise, _: iter([modes.mixed(noise((Stream.COMMON,), modes.draws), field)])
        elif isinstance(field, SeriesField):
            yield SeriesSampler(model, field, stack)
        elif method is Method.MATRIX_FREE:
            assert isinstance(field, ElementField)
            errors = stack.enter_context(MatrixFree(model, {})).errors
            yield lambda noise, _: iter(
                [field.plus(errors(noise, 10 * tolerance), np.empty(0), len(noise.draws))]
            )
        else:
            assert isinstance(field, ElementField)
            yield _SparseSampler(model, field, method, tolerance, stack)


class _SparseSampler:
    """The sparse system answers random loads. Its border adds errors of low rank."""

    def __init__(
        self, model: Model, field: ElementField, method: Method, tolerance: float, stack: ExitStack
    ) -> None:
        basis, self._field, self._tolerance = field.basis, field, tolerance
        multigrid, spread = method is Method.MULTIGRID, stays_spread(model, field, method)
        # Several potentials are anchored in their matrix, which only its factor knows.
        local = suits_grid_loads(model, basis) and not model.layout.has_several_potentials
        local = local and (multigrid or field.unknowns > LARGE)
        multigrid = multigrid and (local or spread)
        capacity.check_fits(model, factorised=not multigrid)
        self._problem = problem = stack.enter_context(Problem(model, basis))
        problem.prepare(model.energy)
        penalty = stack.enter_context(problem.penalty(model.energy))
        self._system = stack.enter_context(closing(problem.system(None, multigrid)))
        self._solution = self._system.solve(problem.data, penalty, model.prior.weight)
        self._loads: Callable[[Noise], Floats]
        if local:
            assert isinstance(basis, GridBasis)
            noisy = [
                GridOperator(b, basis, model.layout) for b in model.dataset.points if not b.exact
            ]
            self._loads = lambda noise: energy_loads(model, basis, noise) + data_loads(noisy, noise)
        elif spread and isinstance(basis, GridBasis):
            self._loads = lambda noise: (
                energy_loads(model, basis, noise) + point_loads(problem, noise)
            )
        elif spread:
            self._loads = lambda noise: mesh_loads(problem, noise) + point_loads(problem, noise)
        else:
            self._loads = FactorLoads(problem, self._system.saddle.precision())

    def __call__(self, noise: Noise, times: Floats) -> Iterator[Field]:
        problem, solution, columns = self._problem, self._solution, self._problem.layout.columns
        loads, held = self._loads(noise), problem.constraints
        targets = np.zeros((len(held.targets) if held else 0, loads.shape[1]))
        if held:  # noisy totals are measured again, and exact ones are kept
            count = len(problem.labels)
            targets[:count] = noise((Stream.ROWS,), problem.labels, columns)
            targets *= np.sqrt(held.variances)[:, None]
        common = noise((Stream.COMMON, 0), solution.spread.shape[1], columns)
        errors = self._system.saddle.solve(loads, targets, self._tolerance)
        errors, effects = errors + solution.spread @ common, solution.effect_root @ common
        errors = problem.penalties.null_space.normalised(errors, problem.model.energy, False)
        yield self._field.plus(errors, effects, len(noise.draws))


class _KernelDraws(Field):
    """Kernels have no finite basis, so these are drawn at the points of one query."""

    def __init__(self, model: Model, mean: KernelField, noise: Noise) -> None:
        self.layout, self.unknowns, self.cell_size = mean.layout, mean.unknowns, mean.cell_size
        self._dataset, self._mean, self._noise, self.draws = (
            model.dataset,
            mean,
            noise,
            len(noise.draws),
        )

    def __call__(
        self, points: Floats, derivative: int = 0, anchors: Floats | None = None
    ) -> Floats:
        comm, domain, result = self._dataset.comm, self._dataset.domain, self._mean(points)
        inside, width = np.isfinite(result[:, 0, 0]), self.layout.components // self.layout.columns
        distinct, which = np.unique(joined(comm, points[inside]), axis=0, return_inverse=True)
        if len(distinct) * width > MAX_EQUATIONS:
            raise InputError(
                f"Meshless draws at up to {MAX_EQUATIONS // width:,} points, not "
                f"{len(distinct):,}. Ask for fewer, or leave `space` out to use finite elements."
            )

        def errors() -> Floats:
            scaled = (distinct.repeat(width, axis=0) - domain.centre) / domain.extent
            along = np.tile(np.eye(width), (len(distinct), 1))
            values, vectors = linalg.eigh(
                self._mean.kriging.covariance(scaled, along), driver="evd"
            )
            white = self._noise((Stream.UNKNOWNS,), len(values), self.layout.columns)
            return vectors * np.sqrt(np.maximum(values, 0)) @ (vectors.T @ white)

        found = on_root(comm, errors).reshape(len(distinct), self.layout.components, self.draws)
        result, first = result.repeat(self.draws, axis=2), comm.exscan(int(inside.sum())) or 0
        result[inside] += found[which[first : first + inside.sum()]]
        return result

    def irrotational(self, points: Floats, anchors: Floats | None = None) -> Floats:
        return self._mean.irrotational(points, anchors)  # which refuses, as does the next

    def to_function(self, name: str) -> fem.Function:
        return self._mean.to_function(name)
