"""Where a search starts, and the cases that need none."""

from contextlib import closing
from dataclasses import replace

import numpy as np

from fem_fit.inference.selection.hyperparameters import SETTINGS, Scales, weights_of, with_weights
from fem_fit.inference.selection.optimiser import Optimiser, Optimum
from fem_fit.model import Feature, Model
from fem_fit.priors import Energy, Prior
from fem_fit.spaces import Space
from fem_fit.support.parallel import largest
from fem_fit.system.problem import Problem
from fem_fit.system.trials import trials_of

AKAIKE = 2.0  # what a further setting must gain in -2 log likelihood


def orders(model: Model) -> list[Energy]:
    """The energy at each order that the space carries and the data determine, lowest first."""
    assert isinstance(model.space, Space)
    variants = model.energy.variants(model.space)
    if model.dataset.domain.shears == 0 and "anisotropy" in variants[0].open:
        variants = [replace(variant, anisotropy=None) for variant in variants]
    model.require_polynomials(1 if model.energy.order == "auto" else variants[0].free_degree)
    return [
        v
        for v in variants
        if len(variants) == 1
        or (
            (v.derivatives > 1 or Feature.HELD_SLOPES not in model.features)
            and (v.derivatives < 3 or model.fixes_polynomials(v.derivatives - 1))
        )
    ]


def first_energies(model: Model, scales: Scales) -> tuple[list[Energy], tuple[str, ...]]:
    """Matern energies to start from, and the names of their settings that are open.

    With free weights the highest order stands for all, as the optimiser can turn it off.
    """
    energies = orders(model)
    settings = {name: SETTINGS[name].start(scales) for name in energies[0].open}
    tried = energies[-1:] if "weights" in settings else energies
    return [each.changed(**settings) for each in tried], tuple(settings)


def polynomial(problem: Problem, scales: Scales) -> Prior | None:
    """The plain seminorm that ignores the data, if they lie on a polynomial.

    There is then no noise to estimate, and every criterion would judge only rounding.
    """
    model, data, comm = problem.model, problem.data, problem.comm
    if model.has_boundary or model.energy.has_equation:
        return None
    automatic, timeline = model.energy.order == "auto", model.dataset.timeline
    length = None if automatic and not timeline else problem.basis.domain.extent
    plain = {"length": length, "anisotropy": None}
    for variant in orders(model):
        energy = variant.changed(
            **{n: plain.get(n, SETTINGS[n].start(scales)) for n in variant.open}
        )
        kernel = problem.penalties.null_space(energy.free_degree)[0]
        if (
            automatic
            and energy.free_degree > 1
            and data.count + problem.exact_count <= kernel.shape[1] + model.effect_count
        ):
            break  # any six points lie on a quadratic
        with closing(problem.system()) as system:
            trend, effects = system.trend(data, kernel)
            met = largest(comm, system.violations(trend, effects)) < 1e-10
        if met and data.misfit(comm, trend, effects) <= 1e-13 * data.squares:
            problem.prepare(energy)
            with trials_of(problem, energy) as trials:
                return Prior(energy, trials.smoothing(trials.steps[len(trials.steps) * 3 // 4]))
    return None


def with_fewest_orders(best: Optimum, optimiser: Optimiser) -> Optimum:
    """Less the highest orders, unless the data call for them: too smooth a prior costs much more
    than too rough a one (Stein).

    An order that takes away under 1% of the edf just goes. So does one that is stiff enough to
    leave only its null modes, as for a noisy plane. But that one outweighs the lower orders even
    for a wave as long as the domain, and stays.
    """
    model, domain = optimiser.problem.model, optimiser.problem.basis.domain
    fewest = orders(model)[0].derivatives + model.layout.depth + 1
    wave = (np.pi / domain.measure ** (1 / domain.tdim)) ** 2
    while fewest < len(weights := weights_of(best.prior)) <= len(best.effects):
        lower, top = with_weights(best.prior, weights[:-1]), len(weights) - 1
        if weights[top] * wave**top >= np.polyval(weights[-2::-1], wave):
            break
        if best.effects[top] < 0.01 * best.edf:
            best = replace(best, prior=lower)
            continue
        # Wald's statistic understates the loss, and spares most fits the trial.
        needed = best.needs is None or best.needs[top] > AKAIKE / 2
        if needed or (found := optimiser.run([lower], best.noise)).score > best.score + AKAIKE:
            break
        best = found
    return best
