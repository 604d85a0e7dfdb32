"""A series with bounds or exact data, as one sparse system for all its frames.

The modes of `solution` span only what the data see, and hold exact data only nearly. Here the
unknowns are the coefficients of what stays, those of each frame, and the stations' offsets. The
prior's precision on the frames is a Kronecker product of one in time and one in space.
"""

from contextlib import ExitStack, closing
from dataclasses import replace

import numpy as np
from scipy import sparse

from fem_fit.backends.series.chain import Tridiagonal
from fem_fit.backends.series.problem import SeriesProblem
from fem_fit.errors import InputError, SolverError
from fem_fit.model import Feature, Model
from fem_fit.observations.repeats import TOLERANCE
from fem_fit.priors import Prior
from fem_fit.solvers import Constraints, NormalEquations, PenalisedSystem
from fem_fit.solvers.bounded import solve_within
from fem_fit.spaces import Space
from fem_fit.support import matrices
from fem_fit.support.arrays import Floats
from fem_fit.support.matrices import Mat
from fem_fit.system.capacity import unknowns_of

MOST_UNKNOWNS = 20_000  # bounds take up to 45 factorisations, and each of these about a second
COARSEST = 200  # unknowns in a frame, for an automatic mesh


def is_needed(model: Model) -> bool:
    return bool(model.dataset.timeline and model.features & (Feature.BOUNDS | Feature.EXACT))


def least_size(model: Model) -> int:
    """The unknowns that a series would have, on its own mesh or on the coarsest. Collective."""
    if not (model.dataset.timeline and isinstance(model.space, Space)):
        return 0
    return (1 + len(model.dataset.timeline.frames)) * (unknowns_of(model) or COARSEST)


def ceiling(model: Model) -> float:
    """On the unknowns of an automatic mesh."""
    timeline = model.dataset.timeline
    return MOST_UNKNOWNS / (1 + len(timeline.frames)) if timeline and is_needed(model) else np.inf


def solve(problem: SeriesProblem, prior: Prior) -> tuple[Floats, Floats, Floats, float]:
    """The parts, offsets and effects, as a `Series` has them, and the misfit. Collective."""
    energy, frames, size, comm = prior.energy, problem.frames, problem.size, problem.comm
    count, columns, stations = len(frames.starts) - 1, problem.layout.columns, problem.offset_count
    whole, local = (1 + count) * size + stations, energy.static[1] ** 0.5

    def static(fields: Floats | float) -> Floats:
        """Fields of one map, as the part that stays."""
        own = fields if np.ndim(fields) else np.full((size, 1), fields)
        return np.pad(own, ((0, whole - size), (0, 0)))

    def on_parts(mix: sparse.sparray, rows: sparse.sparray) -> sparse.csr_array:
        """Rows on one map, for each of some sums of the parts."""
        spread = sparse.csr_array(sparse.kron(mix, rows, "coo"))
        spread.resize(spread.shape[0], whole)
        return spread

    each_frame = sparse.csr_array(np.c_[np.ones(count), np.eye(count)])
    own = sparse.block_diag([rows for rows, _, _ in frames])
    rows = sparse.hstack([frames.matrix, own, local * frames.offsets], "csr")
    noisy, targets = rows[~frames.exact], frames.targets[~frames.exact]
    time = Tridiagonal.precision(problem.timeline.correlations(energy.duration))
    time = sparse.diags_array([time.beside, time.diagonal, time.beside], offsets=(-1, 0, 1))
    time = sparse.block_diag([sparse.eye_array(1) / energy.static[0], time])

    with ExitStack() as stack:

        def held(matrix: sparse.sparray) -> Mat:
            stack.callback((result := matrices.from_rows(comm, matrix, whole)).destroy)
            return result

        penalty = stack.enter_context(problem.penalty(energy))
        space, gram = matrices.to_rows(penalty.matrix), sparse.csr_array(noisy.T @ noisy)
        offsets = sparse.eye_array(stations) / prior.weight
        precision = sparse.block_diag([sparse.kron(time, space, "coo"), offsets], "csr")
        # The solvers add these matrices to each other, so each has room for all.
        room = sparse.kron(abs(time) + each_frame.T @ each_frame, space, "coo")
        room = sparse.block_diag([room, offsets], "csr")
        room = 0 * matrices.sum_with_pattern(room, gram)
        gram, precision = (held(matrices.sum_with_pattern(room, m)) for m in (gram, precision))
        data = NormalEquations(gram, noisy.T @ targets, targets.T @ targets, len(targets), columns)
        penalty = replace(
            penalty,
            matrix=precision,
            kernel=static(penalty.kernel),
            polynomials=static(penalty.polynomials),
            pull=static(penalty.pull / energy.static[0]),
            mean=static(penalty.mean),
            load=0.0,
        )
        fixed, values = rows[frames.exact], frames.targets[frames.exact]
        is_data = np.ones(len(values), bool)
        if (
            edge := problem.boundary.constraints
        ):  # what stays meets it, and the changes vanish there
            conditions = on_parts(sparse.eye_array(1 + count), matrices.to_rows(edge.matrix))
            lacking = (0, count * len(edge.targets)), (0, problem.columns - columns)
            fixed = sparse.vstack([fixed, conditions])
            values = np.r_[values, np.pad(edge.targets, lacking)]
            is_data = np.arange(len(values)) < len(is_data)
        constraints = Constraints(held(fixed), values, 0.0 * is_data, is_data)
        system = stack.enter_context(
            closing(PenalisedSystem(comm, constraints if len(values) else None))
        )
        found = system.solve(data, penalty, prior.weight)
        if system.violations(found.coefficients, found.effects).max(initial=0) > TOLERANCE:
            raise InputError(
                f"The exact data of one frame conflict, or lie too close together for "
                f"{problem.model.space}. Remove those that contradict each other, use more cells, "
                "or fit them as noisy data, with a sigma."
            )
        if problem.model.is_bounded:
            hull = on_parts(
                each_frame, matrices.joined_rows(problem.basis.comm, problem.basis.hull())
            )
            bounds = problem.model.bounds - problem.model.dataset.offset[0]
            limits = np.broadcast_to(bounds[:, None, None], (2, hull.shape[0], 1))
            found, miss = solve_within(
                system, data, penalty, prior.weight, found, held(hull), limits
            )
            if miss > 1e-6:
                raise SolverError(
                    "No series within the bounds was found. Check that any exact data lie within "
                    "them, or use a lower order or less smoothing."
                )
    parts, shifts = np.split(found.coefficients, [whole - stations])
    return parts.reshape(1 + count, size, columns), local * shifts, found.effects, found.misfit
