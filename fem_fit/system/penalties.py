"""An energy on one basis, as the `Penalty` that the solvers take."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import replace

import numpy as np
from scipy import sparse

from fem_fit.errors import InputError
from fem_fit.model import Feature, Model
from fem_fit.priors import DivCurl, Energy, Seminorm
from fem_fit.priors.broad import cosines
from fem_fit.priors.equation import Equation, not_symmetric
from fem_fit.solvers import LinearSolver, Penalty
from fem_fit.solvers.saddle import SaddlePoint
from fem_fit.spaces import Form
from fem_fit.support import matrices
from fem_fit.support.arrays import Floats
from fem_fit.support.matrices import Mat
from fem_fit.support.parallel import largest
from fem_fit.system.boundary import BoundaryTerms
from fem_fit.system.null_space import NullSpace
from fem_fit.system.workspace import Workspace

FAINT = 0.01  # of the energy of the smoothest fields, for those that have none


class Penalties:
    """`prepare` is collective on the basis's ranks, all else on the workspace's."""

    def __init__(self, model: Model, workspace: Workspace, boundary: BoundaryTerms) -> None:
        self._workspace, self._comm, self._layout = workspace, workspace.comm, model.layout
        self._boundary, self._model = boundary, model
        self._terms: dict[Form, Mat] = {}  # on one scalar function
        self._loads: dict[Form, Floats | float] = {}
        self._cosines: Floats | None = None
        self.null_space = NullSpace(model, workspace, lambda: self._terms[Seminorm(0)])
        self.pieces = self.null_space.pieces
        # The mass matrix is large, and only a gauge, a source or constraints have a use for it.
        users = Feature.BOUNDARY | Feature.PDE | Feature.EXACT | Feature.TOTALS | Feature.TIMES
        self._needs_mass = bool(self._layout.depth or model.lowest or users & model.features)

    def prepare(self, energy: Energy, alone: bool = False) -> None:
        """Assemble all that the other methods will need of `energy`; if `alone`, free the rest."""
        degree = energy.free_degree
        plain = energy.length is None and len(self.pieces.free(degree)) == self.pieces.count
        forms = [
            *energy.terms(np.array([np.inf if plain else 1.0])),
            *[Seminorm(0)] * (self._needs_mass or energy.varies),
        ]
        for form in [form for form in self._terms if alone and form not in forms]:
            self._terms.pop(form).destroy()
        for form in forms:
            if form not in self._terms:
                self._terms[form] = self._workspace.assemble(form)
                if isinstance(form, Equation):
                    self._check_is_energy(form)
                self._loads[form] = self._boundary.load_of(form) - self._offset_load(form, energy)
        if len(energy.broad_precisions(self._model.dataset.domain.dim)) and self._cosines is None:
            basis = self._workspace.basis
            scalar = self._workspace.rows(cosines(basis.domain, basis.positions()))
            self._cosines = np.kron(scalar, np.eye(self._layout.block))
        for needed in (
            0,
            degree,
            energy.derivatives - 1,
            *[degree + 1] * self._needs_level(energy),
        ):
            self.null_space(needed)

    def traces(self, energy: Energy) -> Floats:
        """Of the matrix of each term, highest order first."""
        return np.array(
            [matrices.trace(self._comm, self._terms[f]) for f in self._by_piece(energy)]
        )

    def precisions(self, energy: Energy) -> Floats:
        """Of the last columns of the background, which make the broad field."""
        return energy.broad_precisions(self._model.dataset.domain.dim).repeat(self._layout.block)

    def rows_of(self, form: Form) -> sparse.csr_array:
        return matrices.to_rows(self._terms[form])

    def factors(self, energy: Energy) -> dict[Form, Floats]:
        """What multiplies each term's matrix, for each of this rank's unknowns."""
        weights, pieces = energy.potential_weights(self._layout.block), self.null_space.piece_of
        return {f: np.outer(w[pieces], weights).ravel() for f, w in self._by_piece(energy).items()}

    @contextmanager
    def penalty(self, energy: Energy) -> Iterator[Penalty]:
        """For an energy that has nothing left open."""
        terms, factors = self._by_piece(energy), self.factors(energy)
        weights = energy.potential_weights(self._layout.block)
        matrix = self._summed(terms, weights)
        try:
            typical, trace = (
                f(self._comm, matrix) for f in (matrices.typical_diagonal, matrices.trace)
            )
            softest = matrices.diagonal(matrix) * np.resize(
                weights.min() / weights, len(self.null_space.ones)
            )
            faint = self._faint(energy, matrix) if self._needs_level(energy) else 0.0
            load = self._boundary.penalise(matrix, softest, energy.derivatives + energy.depth)
            load = load + sum(
                factors[f][:, None] * self._loads[f] for f in terms if np.ndim(self._loads[f])
            )
            if energy.length is not None:
                found = self._with_length(energy, matrix, factors, np.ndim(load) > 0)
            elif isinstance(energy, DivCurl) and not np.ndim(load):
                found = self._with_unequal_potentials(energy, matrix)
            else:
                found = self._plain(energy, matrix)
            found = self._with_mean(replace(found, typical=typical, trace=trace), load)
            yield self._with_level(found, faint) if faint and found.kernel.size else found
        finally:
            if all(matrix is not term for term in self._terms.values()):
                matrix.destroy()

    @contextmanager
    def anchored(self, penalty: Penalty) -> Iterator[Mat]:
        """Its matrix, made regular by a penalty on one coefficient for each null mode."""
        matrix, anchors = penalty.matrix.copy(), self.null_space.anchors(penalty.kernel).sum(axis=1)
        try:
            matrices.add_diagonal(matrix, matrices.diagonal(matrix) * anchors)
            yield matrix
        finally:
            matrix.destroy()

    def close(self) -> None:
        """Free the matrices."""
        for matrix in self._terms.values():
            matrix.destroy()

    def _offset_load(self, form: Form, energy: Energy) -> Floats | float:
        """An equation holds for the field with the data's offset, which some of its terms see."""
        offset, block = self._model.dataset.offset, self._layout.block
        lowest = form.lowest if isinstance(form, Equation) else form.order
        if lowest or not (energy.has_equation and offset.any()):
            return 0.0
        constant = self.null_space.ones @ offset.reshape(block, -1)
        return matrices.apply_to_each(self._terms[form], constant, block)

    def _by_piece(self, energy: Energy) -> dict[Form, Floats]:
        assert energy.length != "auto"
        return energy.terms(self.pieces.lengths(energy.length, energy.free_degree))

    def _summed(self, terms: dict[Form, Floats], weights: Floats) -> Mat:
        """The terms times their weights on each piece; one itself, if nothing will alter it."""
        first, pieces = next(iter(terms)), self.null_space.piece_of
        if len(terms) == len(weights) == 1 and np.all(terms[first] == 1) and not self._needs_mass:
            return self._terms[first]
        scalar = matrices.like(self._terms[first])
        for form, by_piece in terms.items():
            factor = by_piece[pieces] if np.ptp(by_piece) else by_piece[0]
            matrices.add_scaled(scalar, factor, self._terms[form])
        if len(weights) == 1:
            return scalar
        matrix = matrices.interleaved(self._comm, scalar, weights)
        scalar.destroy()
        return matrix

    def _check_is_energy(self, form: Equation) -> None:
        comm, matrix = self._comm, self._terms[form]
        if not np.isfinite(matrix.norm()):
            raise InputError(f"{form.name} is not finite everywhere. Check its coefficients.")
        work = matrix.transpose(type(matrix)())
        try:
            work.axpy(-1.0, matrix)
            if work.norm() > 1e-10 * matrix.norm():
                raise not_symmetric(form.name)
            matrix.copy(work)
            entries = matrices.diagonal(matrix)
            if self._layout.block == 1:
                self._boundary.penalise(work, np.abs(entries), form.order, everywhere=True)
            matrices.add_diagonal(work, 1e-8 * np.abs(entries))
            negative = largest(comm, entries <= 0)
            if not negative:
                with closing(LinearSolver(work, definite=False)) as solver:
                    solver.update()
                    negative = solver.negative_pivots()
        finally:
            work.destroy()
        if negative:
            raise InputError(
                f"{form.name} is not elliptic: some fields have a negative energy, or none, so it "
                "has no minimum. Check the signs of its coefficients."
            )

    def _with_mean(self, penalty: Penalty, load: Floats | float) -> Penalty:
        """`penalty`, about the field that `load` and the boundary conditions alone would give."""
        held, kernel = self._boundary.constraints, penalty.kernel
        targets = held.targets if held else np.empty((0, self._layout.columns))
        if not largest(self._comm, np.r_[np.ravel(load), targets.ravel()]):
            return penalty
        assert isinstance(load, np.ndarray)
        unbalanced = self.null_space.duals(kernel) @ matrices.inner(self._comm, kernel, load)
        with (
            self.anchored(penalty) as matrix,
            closing(SaddlePoint(self._comm, held, None)) as solver,
        ):
            solver.factorise(None, 1.0, matrix, penalty.typical)
            return replace(penalty, mean=solver.solve(load - unbalanced, targets), load=unbalanced)

    def _needs_level(self, energy: Energy) -> bool:
        """In a series, a polynomial that cost nothing would be free in every frame."""
        return bool(self._model.dataset.timeline) and energy.length is None

    def _faint(self, energy: Energy, matrix: Mat) -> float:
        """A small share of what the energy charges for the square of the next polynomials."""
        comm, fields = self._comm, np.hstack(self.null_space(energy.free_degree + 1))
        masses = matrices.apply_to_each(self._terms[Seminorm(0)], fields, self._layout.block)
        costs = matrices.inner(comm, fields, matrices.apply(matrix, fields))
        return FAINT * float(np.trace(np.linalg.pinv(matrices.inner(comm, fields, masses)) @ costs))

    def _with_level(self, penalty: Penalty, weight: float) -> Penalty:
        """With a term of order 0, and its null modes as the background that all frames share."""
        mass, block, kernel = self._terms[Seminorm(0)], self._layout.block, penalty.kernel
        term = matrices.interleaved(self._comm, mass, np.ones(block))
        matrices.add_scaled(penalty.matrix, weight, term)
        pull = weight * matrices.apply(term, kernel)
        term.destroy()
        return replace(penalty, kernel=kernel[:, :0], pull=pull, has_background=True, load=0.0)

    def _with_length(
        self, energy: Energy, matrix: Mat, factors: dict[Form, Floats], forced: bool
    ) -> Penalty:
        """The field returns to a constant, which is free unless a boundary or source sets it."""
        background, gauge = self.null_space(0)
        background = background[:, :0] if forced or energy.has_equation else background
        pull = np.zeros_like(background)
        for form in factors:
            if form.order <= energy.depth:  # the other terms vanish on it
                pull += factors[form][:, None] * matrices.apply_to_each(
                    self._terms[form], background, self._layout.block
                )
        if len(precisions := self.precisions(energy)):
            assert self._cosines is not None
            background = np.hstack([background, self._cosines])
            pull = np.hstack([pull, matrices.apply(matrix, self._cosines)])
        found = Penalty(
            matrix, background[:, :0], background, pull, True, gauge, self._soft(energy)
        )
        return replace(found, precisions=precisions)

    def _plain(self, energy: Energy, matrix: Mat) -> Penalty:
        """What neither the data nor the energy see is fixed by penalising as many coefficients,
        which changes nothing else.
        """
        seen, gauge = self.null_space(energy.free_degree)
        if gauge.shape[1]:
            anchors = self.null_space.anchors(gauge)
            matrices.add_diagonal(matrix, matrices.diagonal(matrix) * anchors.sum(axis=1))
            at_anchors = (matrices.inner(self._comm, anchors, fields) for fields in (gauge, seen))
            seen = seen - gauge @ np.linalg.solve(*at_anchors)
        kernel = self._boundary.left_free(seen)
        determinant = self._determinant(energy, matrix) if kernel.shape[1] else None
        probes = kernel if kernel.shape[1] else self.null_space.ones
        pull = 0 * probes if kernel.shape[1] else matrices.apply(matrix, probes)
        return Penalty(matrix, kernel, probes, pull, False, gauge, 1.0, determinant)

    def _with_unequal_potentials(self, energy: Energy, matrix: Mat) -> Penalty:
        """The rounding in a very stiff potential would drown its polynomials. So they are anchored
        in the matrix too, and come back as a free background.
        """
        seen, gauge = self.null_space(energy.free_degree)
        anchors = self.null_space.anchors(np.hstack([seen, gauge]))
        weights = matrices.diagonal(matrix) * anchors.sum(axis=1)
        matrices.add_diagonal(matrix, weights)
        pull, determinant = weights[:, None] * seen, self._determinant(energy, matrix)
        return Penalty(
            matrix, seen[:, :0], seen, pull, True, gauge, self._soft(energy), determinant
        )

    def _determinant(self, energy: Energy, matrix: Mat) -> float:
        """The part of its logarithm that depends on the weights of the potentials."""
        return matrix.getSize()[0] * float(
            np.log(energy.potential_weights(self._layout.block)).mean()
        )

    def _soft(self, energy: Energy) -> Floats:
        """1 on the unknowns of the softest potentials, and 0 on the rest."""
        weights = energy.potential_weights(self._layout.block)
        return np.resize(weights < 100 * weights.min(), len(self.null_space.ones))[:, None].astype(
            float
        )
