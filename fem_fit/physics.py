"""The two fits that take a second one beside them: a law that is checked against a plain fit, and
one instant of a flow, whose pressure follows from its accelerations. All is collective.
"""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from fem_fit.errors import FitError, FitWarning, InputError, warn
from fem_fit.inference import quantities
from fem_fit.inference.left_out import leave_one_out
from fem_fit.inference.posterior import Findings, Posterior
from fem_fit.observations import Accelerations, Gradients, Observation, PointObservation
from fem_fit.priors import DivergenceFree, Flow
from fem_fit.support.parallel import total

type Fitted = tuple[Posterior, Findings]
type Fitter = Callable[..., Fitted]  # takes observations, and changes to the arguments of `fit`

PLAIN = {"energy": None, "space": None, "smoothing": "auto", "boundary": None, "max_unknowns": None}
SURE = 2.0  # standard errors by which a plain fit must predict better, to take the law's place
MUCH = 1.25  # times its error, from which an equation that keeps its field is worth a warning
FEWEST = 20  # rows, for a plain fit to be judged by
SUSPECTS = (
    "Check its constants and their units, and that each wall is where the domain has it. Very "
    "precise data may need a finer mesh (--max-unknowns)."
)


def with_physics(
    fitted: Fitter, observations: Sequence[Observation], given: dict[str, Any]
) -> Fitted:
    if any(isinstance(each, Accelerations) for each in observations):
        return _instant(fitted, observations, given)
    found = fitted(observations)
    if found[0].law:
        return _checked(fitted, observations, found)
    model = found[0].model
    is_closed = model.energy.needs_boundary and all(c.where is not None for c in model.conditions)
    if is_closed and (rival := _better(fitted, observations, found)) and rival[1] > MUCH:
        warn(
            f"{model.energy} misses held-out data by {rival[1]:.3g} times as much as a plain fit. "
            "Where the edge has no condition, it lets nothing diffuse across it. If the field goes "
            "on beyond the edge, leave that open with boundary=Boundary(), or use Harmonic(). If "
            "not, check the coefficients."
        )
    return found


def _checked(fitted: Fitter, observations: Sequence[Observation], found: Fitted) -> Fitted:
    """The fit under a law, unless the data contradict it so much that a plain one is better."""
    posterior, law = found[0], found[0].law
    assert law
    if not posterior.has_settled:
        warn(
            f"The iterations of {law.name} did not settle, so its pressure and forces may be far "
            "off. The flow may be unsteady, or too fast for the mesh. Add Accelerations, or allow "
            "more unknowns (--max-unknowns)."
        )
    if rival := _better(fitted, observations, found):
        (plain, findings), ratio = rival
        warn(
            f"The data contradict {law.name} or its boundary conditions, or hold more detail than "
            f"its mesh: it misses held-out data by {ratio:.3g} times as much as a plain fit. So "
            "the field is the plain fit's, and any pressure, stress or force is not to be trusted. "
            + SUSPECTS
        )
        return replace(plain, law=law, partner=found), findings
    if law.slack and posterior.searched:
        warn(
            f"The data contradict {law.name} or its boundary conditions, so the law holds only "
            f"loosely, and any pressure, stress or force may be off. {SUSPECTS}"
        )
    return found


def _better(
    fitted: Fitter, observations: Sequence[Observation], found: Fitted
) -> tuple[Fitted, float] | None:
    """A plain fit and the ratio of the errors, if it predicts held-out data clearly better."""
    posterior, dataset = found[0], found[0].dataset
    at_centres = [
        each.changed(block=replace(each.block, footprints=None))
        for each in observations
        if isinstance(each, PointObservation) and not each.block.exact
    ]
    is_judged = posterior.criterion and posterior.noisy and dataset.used >= FEWEST
    if not is_judged or len(at_centres) < len(observations) or dataset.timeline:
        return None
    try:
        with warnings.catch_warnings(action="ignore", category=FitWarning):
            plain = fitted(at_centres, **PLAIN, like=dataset)
            ours, theirs = _misses(found), _misses(plain)
    except FitError:  # as for data on one plane, which only the law can fill in
        return None
    sums = [np.sum(ours - theirs), np.sum((ours - theirs) ** 2), np.sum(theirs)]
    gain, squares, left = total(dataset.holders, sums)
    is_clear = gain > SURE * np.sqrt(max(squares - gain**2 / dataset.used, 0))
    return (plain, float(np.sqrt(1 + gain / (left + 1e-300)))) if is_clear else None


def _misses(fitted: Fitted) -> np.ndarray:
    """For each row that this rank passed, the weighted square of its leave-one-out residual.

    Each is cut off at 25 times the median, so that a few wild rows do not decide.
    """
    (posterior, _), result = fitted, []
    pairs = zip(posterior.dataset.observations, leave_one_out(posterior).residuals, strict=True)
    for observation, residuals in pairs:
        assert isinstance(observation, PointObservation)
        squares = observation.block.weights * residuals.reshape(observation.block.data.shape) ** 2
        result.append(squares.sum(axis=(1, 2)))
    misses = np.concatenate(result)
    usual = np.nanmedian(np.concatenate(posterior.dataset.holders.allgather(misses)))
    return np.nan_to_num(np.minimum(misses, 25 * usual))


def _instant(fitted: Fitter, observations: Sequence[Observation], given: dict[str, Any]) -> Fitted:
    """The velocity has no divergence, and grad p = viscosity * laplacian(u) - density * a."""
    law, others = given["energy"], [o for o in observations if not isinstance(o, Accelerations)]
    measured = [each for each in observations if isinstance(each, Accelerations)]
    if not (isinstance(law, Flow) and law.density and others):
        raise InputError(
            "Accelerations need energy=Flow(viscosity, density) with a density above 0, and "
            "Values of the velocity. To map them alone, pass them as Values."
        )
    velocity, findings = fitted(others, energy=DivergenceFree())
    dataset, slopes = velocity.dataset, []
    for each in measured:
        each.check()
        if each.field_shape != (dataset.domain.dim,):
            raise InputError("Accelerations need one component for each axis, as velocities do.")
        points, block = each.positions, each.block
        friction = np.trace(quantities.at_points(velocity, "hessian", points), axis1=2, axis2=3)
        forces = law.viscosity * np.nan_to_num(friction) - law.density * block.data[:, :, 0]
        sigma = law.density * np.broadcast_to(block.weights, block.data.shape)[:, :, 0] ** -0.5
        slopes.append(Gradients(points, forces, sigma=sigma if each.has_sigma else None))
    changes = PLAIN | {"max_unknowns": given["max_unknowns"], "groups": None}
    return replace(velocity, law=law, partner=fitted(slopes, **changes, like=dataset)), findings
