"""Choosing the settings of a kernel fit."""

from dataclasses import replace
from functools import cache, lru_cache

from fem_fit.backends.kernels.backend import equations_of, smoothing_unit, system_of, with_order
from fem_fit.inference.selection.criteria import Criterion, score
from fem_fit.model import Model
from fem_fit.parallel import on_root
from fem_fit.priors import DivCurl, Energy, Prior
from fem_fit.priors.lattice import STEPS_PER_DECADE, descend, scan, to_factor

RHO_STEPS = range(-4 * STEPS_PER_DECADE, 4 * STEPS_PER_DECADE + 1)
_STEPS = range(-12 * STEPS_PER_DECADE, 8 * STEPS_PER_DECADE + 1)


def choose_for_kernels(model: Model) -> tuple[Model, Criterion | None]:
    """By REML unless GCV is asked for, as kernels hold only small samples. Collective."""
    model = with_order(model)
    if not model.prior.open:
        return model, None
    equations, given = equations_of(model), model.prior.smoothing
    criterion: Criterion = "gcv" if given == "gcv" else "reml"
    noisy, system = (
        equations.variances.any(),
        lru_cache(1)(lambda e: system_of(model, e, equations)),
    )

    def best(energy: Energy, criterion: Criterion) -> tuple[float, float]:
        """The least score, and the smoothing that gives it."""
        own = system(energy)
        step = (
            scan(lambda s: score(own, criterion, own.unit * to_factor(s)), _STEPS, 1)
            if noisy
            else 0
        )
        smoothing = own.unit * to_factor(step)
        return score(own, criterion, smoothing), smoothing * smoothing_unit(model)

    def choose() -> Prior:
        energy = model.energy
        if isinstance(coupled := energy, DivCurl) and coupled.rho == "auto":
            at = cache(lambda step: best(replace(coupled, rho=to_factor(step)), "reml")[0])
            energy = replace(coupled, rho=to_factor(descend(at, RHO_STEPS, 0, STEPS_PER_DECADE)))
        return Prior(energy, best(energy, criterion)[1] if isinstance(given, str) else given)

    chosen = replace(model, prior=on_root(model.dataset.comm, choose))
    return chosen, criterion if noisy and isinstance(given, str) else None
