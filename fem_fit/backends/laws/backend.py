"""The posterior under a law: a small dense problem in the amplitudes of its modes."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy import linalg, sparse

from fem_fit.backends.backend import Backend, Solved
from fem_fit.backends.laws.modes import Modes, Solutions
from fem_fit.backends.laws.rows import Squares, rows_of, times
from fem_fit.backends.laws.walls import Walls
from fem_fit.errors import SolverError
from fem_fit.model import Model
from fem_fit.observations import Dataset, PointBlock
from fem_fit.priors import Prior
from fem_fit.priors.laws import Law
from fem_fit.solvers import Options
from fem_fit.spaces import ElementField, Layout, Space
from fem_fit.spaces.simplex import SimplexBasis
from fem_fit.support.arrays import Floats
from fem_fit.support.parallel import largest, rounds, total

MOST_STEPS, SETTLED = 15, 1e-3  # of Gauss and Newton; the field is off by less than the last one


@dataclass(frozen=True)
class Amplitudes:
    """Their posterior, given the misfit as a quadratic form whose first variable is 1."""

    mean: Floats  # the first is 1
    factor: Floats  # the lower triangle of the precision's
    precisions: Floats  # of the prior
    objective: float
    penalty: float

    @classmethod
    def of(cls, misfit: Floats, modes: Modes, prior: Prior) -> Self:
        assert isinstance(prior.energy, Law)
        means, precisions = modes.prior(prior.energy)
        start, precisions = np.r_[1, means], prior.weight * precisions
        misfit = misfit[: len(start), : len(start)]
        slopes, matrix = misfit @ start, misfit[1:, 1:] + np.diag(precisions)
        matrix[np.diag_indices_from(matrix)] *= 1 + 1e-13
        try:
            factor = linalg.cholesky(matrix, lower=True, overwrite_a=True, check_finite=False)
        except linalg.LinAlgError:
            raise SolverError("The data do not determine the field. Use more smoothing.") from None
        step = -linalg.cho_solve((factor, True), slopes[1:], check_finite=False)
        squares = float(start @ slopes)
        objective = max(squares + float(slopes[1:] @ step), 1e-13 * squares, 1e-300)
        return cls(
            start + np.r_[0, step], factor, precisions, objective, float(precisions @ step**2)
        )

    def score(self, count: int) -> float:
        """-2 log likelihood of so many numbers, at the best variance of their noise."""
        determinants = 2 * np.log(self.factor.diagonal()).sum() - np.log(self.precisions).sum()
        return float(count * np.log(self.objective) + determinants)

    @cached_property
    def root(self) -> Floats:
        """root @ root.T is their covariance, over the noise's variance."""
        return linalg.solve_triangular(self.factor, np.eye(len(self.factor)), lower=True).T

    @property
    def edf(self) -> float:
        return float(len(self.factor) - self.precisions @ np.sum(self.root**2, axis=1))


class LawField(ElementField):
    """With the `walls` of its mesh, and its `pressure` if it has one.

    `errors` are fields whose squares add up to its variance, over that of the noise.
    """

    errors: "LawField | None" = None

    def __init__(
        self,
        basis: SimplexBasis,
        layout: Layout,
        walls: Walls,
        fields: Floats,
        pressures: Floats | None,
    ) -> None:
        """With a column of `fields` and `pressures` for each draw."""
        super().__init__(basis, layout, fields, draws=fields.shape[1])
        self.walls, self.columns, self.pressures = walls, fields, pressures

    @cached_property
    def pressure(self) -> ElementField | None:
        if self.pressures is None:
            return None
        return ElementField(self.basis, Layout((), False), self.pressures, draws=self.draws)

    def mixed(self, mix: Floats, plus: "LawField | None" = None) -> "LawField":
        """Combinations of its draws, each perhaps added to another field."""
        assert isinstance(self.basis, SimplexBasis)
        fields = self.columns @ mix + (plus.columns if plus else 0)
        pressures = None
        if self.pressures is not None:
            pressures = self.pressures @ mix + (
                0 if plus is None or plus.pressures is None else plus.pressures
            )
        return LawField(self.basis, self.layout, self.walls, fields, pressures)


class LawProblem:
    """A model's law and data on one basis. It holds no PETSc object. All is collective."""

    def __init__(self, model: Model, options: Options, known: LawField | None = None) -> None:
        """A field that is `known` gives the mesh, and the state about which the law is linear."""
        assert isinstance(model.space, Space)
        basis = known.basis if known else model.space.build(model.dataset)
        assert isinstance(basis, SimplexBasis)
        self.model, self.basis, self._options = model, basis, options
        self.solutions = Solutions(model, basis, known.walls if known else None)
        self._about = known.columns[:, 0] if known else None
        rows = [
            rows_of(block[part], basis, model.layout)
            for block in model.dataset.points
            for part in rounds(basis.comm, len(block), 2000)
        ]
        none = sparse.csr_array((0, basis.size * model.layout.block))
        self._rows = sparse.vstack([none, *rows], format="csr")
        self.steps, self.has_settled = 0, True
        self.reweigh(model.dataset)

    def reweigh(self, dataset: Dataset) -> None:
        blocks = dataset.points
        weights, data = (
            np.concatenate([np.empty(0), *arrays])
            for arrays in (
                [np.broadcast_to(b.weights, b.data.shape).ravel() for b in blocks],
                [b.data.ravel() for b in blocks],
            )
        )
        self._data = self._rows, weights, data
        self._squares = Squares.of(*self._data)
        counted = total(dataset.comm, [np.count_nonzero(weights), weights.sum()])
        self.count, self.weight = round(counted[0] * (1 - dataset.copies)), float(counted[1])
        if "modes" in vars(self):
            self.misfit = self._squares.among(dataset.comm, self.modes.fields)

    def linearise(self, law: Law) -> None:
        """Find the `modes` of this law about the present state, and their `misfit`."""
        self.modes = self.solutions.modes(law, self._about, self._options)
        self.misfit = self._squares.among(self.basis.comm, self.modes.fields)

    def settle(self, law: Law, choose: Callable[[], Prior]) -> Prior:
        """Gauss and Newton's method. Each step takes the prior that is chosen for its modes."""
        comm, pace, last = self.basis.comm, 1.0, np.inf
        for self.steps in range(1, MOST_STEPS + 1):
            self.linearise(law)
            found = self.field(self.amplitudes(prior := choose())).columns[:, 0]
            step = found - (0 if self._about is None else self._about)
            size = largest(comm, step) / (largest(comm, found) or 1)
            self.has_settled = law.is_linear or size < SETTLED
            pace, last = pace / 2 if size > last / 1.1 else min(1.0, 1.5 * pace), size
            if self.has_settled or pace < 1 / 4:  # whose steps have stopped shrinking
                break
            self._about = found - (1 - pace) * step
        return prior

    def amplitudes(self, prior: Prior) -> Amplitudes:
        return Amplitudes.of(self.misfit, self.modes, prior)

    def field(self, found: Amplitudes, errors: bool = False) -> LawField:
        modes, count = self.modes, len(found.mean)

        def mixed(mix: Floats, first: int) -> LawField:
            fields = modes.fields[:, first:count] @ mix
            pressures = None if modes.pressures is None else modes.pressures[:, first:count] @ mix
            return LawField(self.basis, self.model.layout, self.solutions.walls, fields, pressures)

        result = mixed(found.mean[:, None], 0)
        result.errors = mixed(found.root, 1) if errors else None
        return result

    def squares(self, field: LawField) -> Floats:
        """The weighted sums of the squares of the residuals, and of the data."""
        rows, weights, data = self._data
        residuals = data - times(self.basis.comm, rows, field.columns)[:, 0]
        return total(self.basis.comm, [weights @ residuals**2, weights @ data**2])


class LawCovariance:
    """Of a fitted field, in units of the noise's variance. Every method is collective."""

    def __init__(self, model: Model, field: LawField) -> None:
        self._errors = errors_of(model, field)

    def of_query(self, query: PointBlock, anchors: Floats | None) -> Floats:
        variances = self.within_rows(query, anchors).diagonal(0, 1, 2)
        inside = anchors is not None or self._errors.basis.domain.contains(query.points)[:, None]
        return np.where(inside, variances, np.nan)

    def within_rows(self, block: PointBlock, anchors: Floats | None = None) -> Floats:
        """Between the predictions of the equations of each row: (rows, equations, equations)."""
        basis, count = self._errors.basis, int(np.prod(block.data.shape[1:]))
        result = np.empty((len(block), count, count))
        for part in rounds(basis.comm, len(block), 4000):
            rows = rows_of(
                block[part], basis, self._errors.layout, None if anchors is None else anchors[part]
            )
            errors = times(basis.comm, rows, self._errors.columns)
            errors = errors.reshape(len(block[part]), count, self._errors.draws)
            result[part] = errors @ errors.mT
        return result


def errors_of(model: Model, field: LawField) -> LawField:
    """A loaded field has to find them again. Collective."""
    if field.errors is None:
        assert isinstance(model.energy, Law)
        (problem := LawProblem(model, {}, field)).linearise(model.energy)
        field.errors = problem.field(problem.amplitudes(model.prior), errors=True).errors
    assert field.errors
    return field.errors


class LawBackend(Backend):
    """It takes over the `problem` of the search, whose modes are those of its law."""

    def __init__(self, model: Model, options: Options, problem: LawProblem) -> None:
        super().__init__(model, options)
        self._problem, self._is_settled = problem, True

    def reweigh(self, dataset: Dataset) -> None:
        self._problem.reweigh(dataset)
        self._is_settled = False

    def predict(self) -> LawField:
        return self._problem.field(self._problem.amplitudes(self.model.prior))

    def variances(self, blocks: list[PointBlock]) -> list[Floats]:
        field = self._problem.field(self._problem.amplitudes(self.model.prior), errors=True)
        within = LawCovariance(self.model, field).within_rows
        return [within(b).diagonal(0, 1, 2).reshape(b.data.shape) for b in blocks]

    def solve(self) -> Solved:
        problem, prior, law = self._problem, self.model.prior, self.model.energy
        assert isinstance(law, Law)
        if not (self._is_settled or law.is_linear):
            problem.settle(law, lambda: prior)
        found = problem.amplitudes(prior)
        field = problem.field(found, errors=True)
        misfit, squares = problem.squares(field)
        return Solved(
            *(field, prior.weight, misfit, found.penalty / (prior.weight or 1), squares, found.edf),
            *(problem.count, 0, 0, problem.solutions.system.solver),
            iterations=problem.steps,
            has_settled=problem.has_settled,
        )
