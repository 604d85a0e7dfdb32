"""Which back end solves a model. This is the one place that refuses what none can do."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Self

from fem_fit.backends import capacity
from fem_fit.backends.assembled import Direct, Multigrid, iterates
from fem_fit.backends.backend import Backend, Covariance
from fem_fit.backends.covariance import SparseCovariance
from fem_fit.backends.kernels.backend import Kernels
from fem_fit.backends.kernels.field import KernelField
from fem_fit.backends.matrix_free import MatrixFree
from fem_fit.backends.problem import Problem
from fem_fit.backends.series.backend import SeriesBackend, SeriesCovariance
from fem_fit.backends.series.problem import SeriesProblem
from fem_fit.backends.series.solution import FINE, Series
from fem_fit.errors import InputError
from fem_fit.model import Model
from fem_fit.observations import Feature
from fem_fit.solvers import Options
from fem_fit.spaces import ElementField, Field, Space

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
_BY_PRECONDITIONER: dict[object, type[Backend]] = {"mg": Multigrid, "mat": MatrixFree}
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

    def backend(self, model: Model) -> type[Backend]:
        """The back end that was asked for, or else the one that suits `model`. Collective."""
        features = model.features | ({Feature.OPTIONS} if self.petsc_options else set())
        asked = _BY_PRECONDITIONER.get(self.options.get("pc_type"), Direct)
        remedy = "Leave the solver automatic."
        if Feature.KERNELS in features and self.name in ("auto", "direct"):
            asked, remedy = Kernels, "Leave `space` out, to use finite elements."
        if Feature.TIME in features:
            if self.name not in ("auto", "direct") or model.prior.smoothing == "gcv":
                raise InputError(
                    "A fit with times needs an automatic solver, and not GCV. Leave both out."
                )
            asked, remedy = SeriesBackend, "Leave that out, or fit one time at a time (--where)."
        refused = asked.refusals(model)
        if refused := refused + [Feature.OPTIONS.value] * (
            Feature.OPTIONS in features - asked.supports
        ):
            raise InputError(f"{asked.title} does not support {', or '.join(refused)}. {remedy}")
        automatic = asked is Direct and "pc_type" not in self.options
        if automatic and features <= MatrixFree.supports and model.dataset.domain.dim == 3:
            several = model.layout.has_several_potentials
            if capacity.stored_entries(model) > (WITH_POTENTIALS if several else MATRIX_FREE_FROM):
                return MatrixFree
        return asked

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
    def open(self, model: Model, problem: Problem | None = None) -> Iterator[Backend]:
        """A back end for a settled `model`. It takes over `problem`, if there is one."""
        with ExitStack() as stack:
            kind = self.backend(model)
            if issubclass(kind, Direct | SeriesBackend):
                problem = stack.enter_context(problem or self.problem(model))
                yield stack.enter_context(kind(model, self.options, problem))
                return
            if problem:
                problem.close()
            yield stack.enter_context(kind(model, self.options))


def covariance_of(model: Model, field: Field) -> Covariance:
    """Of the `field` that any back end found for `model`. Collective."""
    if isinstance(field, KernelField):
        return field
    assert isinstance(field, ElementField)
    capacity.check_fits(model, factorised=True)
    if model.dataset.timeline:
        with SeriesProblem(model, field.basis) as series:
            series.prepare(model.energy)
            return SeriesCovariance(Series(series, model.prior, FINE))
    with Problem(model.without_folds(), field.basis) as problem:
        problem.prepare(model.energy)
        return SparseCovariance(problem, model.prior)
