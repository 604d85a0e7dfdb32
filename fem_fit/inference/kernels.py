"""Choosing the settings of a kernel fit, and making it."""

from dataclasses import fields, replace
from functools import cache, lru_cache
from typing import Any

import numpy as np

from fem_fit.backends.kernels.field import Expansion, KernelField
from fem_fit.backends.kernels.kernel import Kernel
from fem_fit.backends.kernels.kriging import Kriging
from fem_fit.backends.kernels.system import Equations, KernelSystem, gram
from fem_fit.backends.kernels.trend import Trend
from fem_fit.errors import InputError, SolverError
from fem_fit.inference.estimate import Estimate
from fem_fit.inference.selection import Choice, Smoothing
from fem_fit.inference.selection.curve import Criterion
from fem_fit.inference.selection.lattice import STEPS_PER_DECADE, descend, scan, to_factor
from fem_fit.inference.selection.model import RHO_STEPS
from fem_fit.observations import Dataset
from fem_fit.parallel import joined, on_root
from fem_fit.priors import PDE, CurlFree, DivCurl, DivergenceFree, Energy
from fem_fit.priors.combination import Sum
from fem_fit.spaces import Meshless

MAX_EQUATIONS = 5000  # the time grows with their cube, and the memory with their square
_STEPS = range(-12 * STEPS_PER_DECADE, 8 * STEPS_PER_DECADE + 1)


def fit_kernels(
    dataset: Dataset, energy: Energy, space: Meshless, smoothing: Smoothing
) -> Estimate:
    """Rank 0 solves the dense system for all. Collective."""
    domain, layout = dataset.domain, dataset.layout
    energy = _checked(dataset, energy)
    trend = Trend.of(energy, layout, domain.dim)
    equations = equations_of(dataset, trend)
    to_user = domain.extent ** (2 * energy.derivatives - domain.dim)
    scaled = smoothing if isinstance(smoothing, str) else smoothing / to_user

    def solve() -> tuple[Choice, KernelField, dict[str, float]]:
        system, choice = _choose(equations, energy, space.shift / domain.extent, scaled)
        used = choice.smoothing or 1e-14 * system.unit
        weights, coefficients, inverse = system.solve(used)
        residuals = used * equations.variances[:, None] * weights
        missed = (
            equations.targets
            - residuals
            - system.gram @ weights
            - equations.polynomials @ coefficients
        )
        if np.abs(missed).max() > 1e-6 * np.abs(equations.targets).max():
            raise SolverError(
                "Rounding spoils the kernel fit. Use a lower order, a smaller shift or more "
                "smoothing."
            )
        figures: dict[str, Any] = {
            "left": used * np.diag(inverse)[: len(weights)] @ equations.variances,
            "misfit": used * np.sum(residuals * weights),
            "objective": used * np.sum(weights * equations.targets),
        }
        if isinstance(energy, DivCurl):
            for name, part in (("div", (0, 1)), ("curl", (1, 0))):
                kernel = replace(
                    system.kernel,
                    solenoidal=part[0],
                    irrotational=part[1] * system.kernel.irrotational**2,
                )
                figures[name] = np.sum(
                    weights * (gram(kernel, equations, equations.points, equations.along) @ weights)
                )
        kriging = Kriging(system.kernel, trend, equations, used, inverse)
        expansion = Expansion.of(kriging, weights, coefficients, dataset.offset)
        return choice, KernelField(domain, layout, expansion, kriging), figures

    choice, field, figures = on_root(dataset.comm, solve)
    count, free = equations.polynomials.shape
    variance = figures["objective"] / max(count - free, 1)
    if figures["left"] > max(1, 0.05 * count):
        variance = figures["misfit"] / figures["left"]
    choice = replace(
        choice, smoothing=choice.smoothing * to_user if isinstance(smoothing, str) else smoothing
    )
    return Estimate(
        dataset=dataset,
        space=space,
        choice=choice,
        field=field,
        solved_with=choice.smoothing,
        edf=count - figures["left"],
        variance=variance / layout.columns,
        noisy=figures["left"] > 0.05 * count
        and figures["misfit"] > 1e-10 * float(np.sum(equations.targets**2)),
        solver="dense LU",
        energies=(figures["div"] / to_user, figures["curl"] / to_user)
        if "div" in figures
        else None,
    )


def _choose(
    equations: Equations, energy: Energy, shift: float, smoothing: Smoothing
) -> tuple[KernelSystem, Choice]:
    """By REML unless GCV is asked for, as samples that kernels can hold are small."""
    criterion: Criterion = "gcv" if smoothing == "gcv" else "reml"
    noisy = equations.variances.any()

    @lru_cache(1)
    def system_of(energy: Energy) -> KernelSystem:
        weights = {DivergenceFree: (1.0, 0.0), CurlFree: (0.0, 1.0)}.get(type(energy), (1.0, 1.0))
        if isinstance(energy, DivCurl):
            weights = (1.0, 1 / float(energy.rho))
        return KernelSystem(
            Kernel(equations.points.shape[1], energy.derivatives, shift, *weights), equations
        )

    def best(energy: Energy, criterion: Criterion) -> Choice:
        system = system_of(energy)

        def score(step: int) -> float:
            return system.score(criterion, system.unit * to_factor(step))

        step = scan(score, _STEPS, 1) if noisy else 0
        return Choice(
            energy, system.unit * to_factor(step), criterion if noisy else None, score(step)
        )

    if isinstance(energy, DivCurl) and energy.rho == "auto":
        given = energy
        score = cache(lambda step: best(replace(given, rho=to_factor(step)), "reml").score)
        energy = replace(energy, rho=to_factor(descend(score, RHO_STEPS, 0, STEPS_PER_DECADE)))
    if not isinstance(smoothing, str):
        return system_of(energy), Choice(energy, smoothing)
    choice = best(energy, criterion) if noisy else Choice(energy, system_of(energy).unit)
    return system_of(energy), choice


def _checked(dataset: Dataset, energy: Energy) -> Energy:
    """`energy` with its order settled, if the kernels can fit these data with it."""
    dim, count = dataset.domain.dim, dataset.equations(exact=True) + dataset.equations(exact=False)
    remedy = "Leave `space` out to use finite elements."
    if count > MAX_EQUATIONS:
        raise InputError(
            f"Meshless takes up to {MAX_EQUATIONS:,} equations, not {count:,}. {remedy}"
        )
    if dataset.tallies or any(sample.derivative for sample in dataset.samples):
        raise InputError(f"Meshless fits only Values. {remedy}")
    if energy.length is not None or energy.stretch or isinstance(energy, PDE | Sum):
        raise InputError(f"Meshless has no kernel for {energy}, only for plain orders. {remedy}")
    if energy.order == "auto":
        energy = replace(energy, order=dim // 2 + 1)
    if energy.derivatives <= dim / 2:
        raise InputError(
            f"In {dim}D the exact kernels need an order of at least {dim // 2 + 1}. Raise it."
        )
    dataset.require_polynomials(energy.derivatives - 1)
    return energy


def equations_of(dataset: Dataset, trend: Trend) -> Equations:
    """Every rank's data, one row for each number that the coupled system has."""
    layout, domain, parts = dataset.layout, dataset.domain, []
    block = layout.components // layout.columns
    for sample in dataset.samples:
        identity = np.broadcast_to(np.eye(block)[:, None], (len(sample), block, 1, block))
        along, targets, weights = sample.equations(layout, identity)
        points = np.repeat((sample.points - domain.centre) / domain.extent, along.shape[1], axis=0)
        along = along.reshape(-1, block)
        polynomials = trend(points, along)
        variances = (not sample.exact) / weights.ravel()
        parts.append(
            Equations(points, along, targets.reshape(-1, layout.columns), variances, polynomials)
        )
    names = [field.name for field in fields(Equations)]
    return Equations(
        *(np.concatenate([joined(dataset.comm, getattr(p, n)) for p in parts]) for n in names)
    )
