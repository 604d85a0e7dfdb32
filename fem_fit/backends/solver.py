"""Which back end solves a model."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from typing import Self

from fem_fit.backends.assembled import Direct, iterates
from fem_fit.backends.backend import Backend, Covariance
from fem_fit.backends.covariance import SparseCovariance
from fem_fit.backends.kernels.backend import Kernels
from fem_fit.backends.kernels.field import KernelField
from fem_fit.backends.laws.backend import LawBackend, LawCovariance, LawField, LawProblem
from fem_fit.backends.marginal import Marginal, SparseMarginal
from fem_fit.backends.matrix_free import MatrixFree
from fem_fit.backends.series import stacked
from fem_fit.backends.series.backend import SeriesBackend, SeriesCovariance
from fem_fit.backends.series.marginal import SeriesMarginal
from fem_fit.backends.series.problem import SeriesProblem
from fem_fit.backends.series.solution import FINE, Series
from fem_fit.errors import InputError
from fem_fit.model import Feature, Model, refuse
from fem_fit.model.features import found
from fem_fit.solvers import Options
from fem_fit.spaces import ElementField, Field, Meshless, Space
from fem_fit.system import capacity
from fem_fit.system.problem import Problem

OPTIONS: dict[str, Options] = {
    "auto": {},
    "direct": {"pc_type": "cholesky"},
    "multigrid": {"pc_type": "mg"},
    "matrix-free": {"pc_type": "mat"},
    "iterative": {
        "pc_type": "jor",
        "ksp_type": "gmres",
        "ksp_gmres_restart": 200,
        "ksp_max_it": 50_000,
    },
    "jor": {"pc_type": "jor"},
}
# Entries of a 3D grid's matrix from which it is better not stored. Several potentials cannot use
# multigrid, so their matrix would also have to be factorised.
MATRIX_FREE_FROM, WITH_POTENTIALS = 1.5e8, 4e7


@dataclass(frozen=True)
class Solver:
    """What the user asked of the final solve."""

    name: str
    petsc_options: Options

    @classmethod
    def named(cls, name: object = "auto", petsc_options: Options | None = None) -> Self:
        if not isinstance(name, str) or name not in OPTIONS:
            raise InputError(f"solver must be one of {', '.join(OPTIONS)}, not {name!r}.")
        return cls(name, dict(petsc_options or {}))

    @property
    def options(self) -> Options:
        return {**OPTIONS[self.name], **self.petsc_options}

    @property
    def factorises(self) -> bool:
        """If not, it may be conjugate gradients, which cannot take a boundary's multipliers."""
        return self.options.get("pc_type", "lu") in ("lu", "cholesky")

    def features(self, model: Model) -> Feature:
        """Those of `model` when it is solved in this way. Collective."""
        preconditioner = self.options.get("pc_type")
        return model.features | found(
            {
                Feature.MULTIGRID: preconditioner == "mg",
                Feature.MATRIX_FREE: preconditioner == "mat",
                Feature.NAMED_SOLVER: self.name not in ("auto", "direct"),
                Feature.OPTIONS: self.petsc_options,
                Feature.LONG: stacked.least_size(model) > stacked.MOST_UNKNOWNS,
            }
        )

    def accepted(self, model: Model) -> Model:
        """With a budget that its back end can take; or an error. Collective."""
        size = (
            f"{stacked.least_size(model):,} unknowns or more, of {stacked.MOST_UNKNOWNS:,} allowed"
        )
        refuse(self.features(model), size)
        return replace(model, budget=replace(model.budget, ceiling=stacked.ceiling(model)))

    def backend(self, model: Model) -> type[Backend]:
        """The back end that was asked for, or else the one that suits `model`. Collective."""
        if isinstance(model.space, Meshless):
            return Kernels
        if model.dataset.timeline:
            return SeriesBackend
        if "pc_type" in self.options:
            return MatrixFree if self.options["pc_type"] == "mat" else Direct
        most = WITH_POTENTIALS if model.layout.has_several_potentials else MATRIX_FREE_FROM
        solid = model.dataset.domain.dim == 3 and model.allows(Feature.MATRIX_FREE)
        return MatrixFree if solid and capacity.stored_entries(model) > most else Direct

    def problem(self, model: Model, replicated: int = 0) -> Problem:
        """The model's matrices, for the caller to close. Up to `replicated` unknowns, each rank
        holds them all. Collective.
        """
        assert isinstance(model.space, Space)
        name = self.options.get("pc_type", "mg" if iterates(model) else "cholesky")
        capacity.check_fits(model, factorised=name in ("lu", "cholesky"))
        basis = model.space.build(model.dataset)
        if model.dataset.timeline:
            return SeriesProblem(model, basis)
        return Problem(model, basis, basis.size * model.layout.block <= replicated)

    @contextmanager
    def open(self, model: Model, problem: Problem | LawProblem | None = None) -> Iterator[Backend]:
        """A back end for a settled `model`. It takes over `problem`, if there is one."""
        if isinstance(problem, LawProblem):
            yield LawBackend(model, self.options, problem)
            return
        with ExitStack() as stack:
            kind = self.backend(model)
            if issubclass(kind, Direct | SeriesBackend):
                problem = stack.enter_context(problem or self.problem(model))
                yield stack.enter_context(kind(model, self.options, problem))
                return
            if problem:
                problem.close()
            yield stack.enter_context(kind(model, self.options))


def marginal_of(problem: Problem, rescale: bool = False) -> Marginal:
    """For the caller to close. With `rescale`, its priors differ only by factors."""
    if isinstance(problem, SeriesProblem):
        return SeriesMarginal(problem)
    return SparseMarginal(problem, rescale)


def covariance_of(model: Model, field: Field) -> Covariance:
    """Of the `field` that any back end found for `model`. Collective."""
    if isinstance(field, KernelField):
        return field
    if isinstance(field, LawField):
        return LawCovariance(model, field)
    assert isinstance(field, ElementField)
    capacity.check_fits(model, factorised=True)
    if model.dataset.timeline:
        with SeriesProblem(model, field.basis) as series:
            series.prepare(model.energy)
            return SeriesCovariance(Series(series, model.prior, FINE))
    with Problem(model, field.basis) as problem:
        problem.prepare(model.energy)
        return SparseCovariance(problem, model.prior)
