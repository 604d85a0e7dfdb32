"""The back end of `Meshless`: one dense system, which rank 0 solves for all."""

from dataclasses import fields, replace

import numpy as np

from fem_fit.backends.backend import Backend, Solved
from fem_fit.backends.kernels.field import Expansion, KernelField
from fem_fit.backends.kernels.kernel import Kernel
from fem_fit.backends.kernels.kriging import Kriging
from fem_fit.backends.kernels.system import Equations, KernelSystem, gram
from fem_fit.backends.kernels.trend import Trend
from fem_fit.errors import InputError, SolverError
from fem_fit.model import Model
from fem_fit.priors import CurlFree, DivCurl, DivergenceFree, Energy
from fem_fit.spaces import Meshless
from fem_fit.support.parallel import joined, on_root

MAX_EQUATIONS = 5000  # the time grows with their cube, and the memory with their square


class Kernels(Backend):
    """Inside, lengths are in units of the domain's extent."""

    def solve(self) -> Solved:
        equations = equations_of(self.model)
        return on_root(self.model.dataset.comm, lambda: self._solved(equations))

    def _solved(self, equations: Equations) -> Solved:
        model, dataset, unit = self.model, self.model.dataset, smoothing_unit(self.model)
        system = system_of(model, model.energy, equations)
        ridge = model.prior.weight / unit or 1e-14 * system.unit
        weights, coefficients, inverse = system.solve(ridge)
        residuals, kernels = ridge * equations.variances[:, None] * weights, system.gram @ weights
        missed = equations.targets - residuals - kernels - equations.polynomials @ coefficients
        if np.abs(missed).max() > 1e-6 * np.abs(equations.targets).max():
            raise SolverError(
                "Rounding spoils the kernel fit. Use a lower order, a smaller shift or more "
                "smoothing."
            )

        def energy_of(solenoidal: float, irrotational: float) -> float:
            kernel = replace(system.kernel, solenoidal=solenoidal, irrotational=irrotational)
            matrix = gram(kernel, equations, equations.points, equations.along)
            return float(np.sum(weights * (matrix @ weights))) / unit

        energies, noisy = None, equations.variances > 0
        if isinstance(model.energy, DivCurl):
            energies = energy_of(0, system.kernel.irrotational**2), energy_of(1, 0)
        trend = Trend.of(model.energy, model.layout, dataset.domain.dim)
        kriging = Kriging(system.kernel, trend, equations, ridge, inverse)
        expansion = Expansion.of(kriging, weights, coefficients, dataset.offset)
        left = ridge * np.diag(inverse)[: len(weights)] @ equations.variances
        return Solved(
            field=KernelField(dataset.domain, model.layout, expansion, kriging),
            smoothing=ridge * unit,
            misfit=ridge * float(np.sum(residuals * weights)),
            energy=float(np.sum(weights * kernels)) / unit,
            squares=float(np.sum(equations.targets[noisy] ** 2 / equations.variances[noisy, None])),
            trace=float(noisy.sum() - left),
            noisy=system.count,
            exact=int(np.sum(~noisy)),
            free=equations.polynomials.shape[1],
            solver="dense LU",
            energies=energies,
        )


def smoothing_unit(model: Model) -> float:
    """The user's smoothing for each unit of it in the dense system."""
    domain = model.dataset.domain
    return domain.extent ** (2 * model.energy.derivatives - domain.dim)


def system_of(model: Model, energy: Energy, equations: Equations) -> KernelSystem:
    assert isinstance(model.space, Meshless)
    domain = model.dataset.domain
    weights = {DivergenceFree: (1.0, 0.0), CurlFree: (0.0, 1.0)}.get(type(energy), (1.0, 1.0))
    if isinstance(energy, DivCurl):
        weights = (1.0, 1 / float(energy.rho))
    kernel = Kernel(domain.dim, energy.derivatives, model.space.shift / domain.extent, *weights)
    return KernelSystem(kernel, equations, model.dataset.copies)


def with_order(model: Model) -> Model:
    """At the lowest order that has a kernel, unless one is given. Collective."""
    dim, count = model.dataset.domain.dim, model.equations(True) + model.equations(False)
    if count > MAX_EQUATIONS:
        raise InputError(
            f"Meshless takes up to {MAX_EQUATIONS:,} equations, not {count:,}. Leave `space` out "
            "to use finite elements."
        )
    if model.energy.order == "auto":
        model = model.with_prior(energy=replace(model.energy, order=dim // 2 + 1))
    if model.energy.derivatives <= dim / 2:
        raise InputError(
            f"In {dim}D the exact kernels need an order of at least {dim // 2 + 1}. Raise it."
        )
    model.require_polynomials(model.energy.derivatives - 1)
    return model


def equations_of(model: Model) -> Equations:
    """Every rank's data, one row for each number that the coupled system has."""
    dataset, layout, domain, parts = model.dataset, model.layout, model.dataset.domain, []
    trend, width = Trend.of(model.energy, layout, domain.dim), layout.components // layout.columns
    for block in dataset.points:
        identity = np.broadcast_to(np.eye(width)[:, None], (len(block), width, 1, width))
        along, targets, weights = block.equations(layout, identity)
        points = np.repeat((block.points - domain.centre) / domain.extent, along.shape[1], axis=0)
        along = along.reshape(-1, width)
        polynomials = trend(points, along)
        variances = (not block.exact) / weights.ravel()
        parts.append(
            Equations(points, along, targets.reshape(-1, layout.columns), variances, polynomials)
        )
    names = [field.name for field in fields(Equations)]
    return Equations(
        *(np.concatenate([joined(dataset.comm, getattr(p, n)) for p in parts]) for n in names)
    )
