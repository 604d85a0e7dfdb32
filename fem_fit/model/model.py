"""`Model`: all that defines a fit, with no word of how it is solved.

    data of each block ~ likelihood(A c + X beta),
    prior on c: exp(-smoothing * energy(c) / 2 noise variance),

subject to exact data, boundary conditions and bounds. A is the block's operator, and X holds what
the covariates add to its rows.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from fem_fit.errors import InputError
from fem_fit.geometry import Box, Meshed
from fem_fit.geometry.coverage import Coverage
from fem_fit.likelihoods import Gaussian, Likelihood
from fem_fit.model.combining import refusal
from fem_fit.model.features import (
    Feature,
    found,
    of_constraints,
    of_data,
    of_domain,
    of_energy,
    of_space,
)
from fem_fit.observations import Condition, Dataset, NoFlow, NoSlip, Traction
from fem_fit.observations.dataset import NO_DATA
from fem_fit.observations.polynomials import fixes_polynomials
from fem_fit.priors import Energy, Prior, Smoothness
from fem_fit.spaces import Argyris, Lagrange, Layout, Meshless, Space, Splines
from fem_fit.support.arrays import Floats

UNBOUNDED = np.array([-np.inf, np.inf])


@dataclass(frozen=True)
class Budget:
    """How large an automatic mesh may be."""

    unknowns: int | None = None  # by default, as many as are quick
    memory: float = np.inf  # the bytes of one node
    ceiling: float = np.inf  # unknowns, beyond which its back end could not solve it


@dataclass(frozen=True)
class Model:
    """The `prior` and the `space` may leave settings open, for `inference.select` to fill in.

    The methods are collective; the properties are not.
    """

    dataset: Dataset
    prior: Prior
    space: Space | Meshless
    likelihood: Likelihood
    conditions: tuple[Condition, ...]
    bounds: Floats
    layout: Layout
    lowest: int  # the lowest derivative of the field that anything measures or holds
    strong_boundary: bool  # whether conditions that the elements can meet are met exactly
    measured: Feature  # those of its data, which no search changes
    budget: Budget = Budget()

    @classmethod
    def of(
        cls,
        dataset: Dataset,
        prior: Prior,
        space: Space | Meshless | None = None,
        likelihood: Likelihood | None = None,
        conditions: Sequence[Condition] = (),
        bounds: Floats = UNBOUNDED,
        sources: Mapping[str, Coverage] | None = None,
        strong_boundary: bool = True,
        shape: tuple[int, ...] | None = None,
    ) -> Self:
        """`sources` are those of covariates, and `shape` is the field's, if no data show it."""
        domain, comm, energy = dataset.domain, dataset.comm, prior.energy
        if domain.dim > 3 and not isinstance(space, Meshless):
            raise InputError(
                f"Finite elements fit in 2D and 3D, but the points have {domain.dim} columns. "
                "Check that each row is a point, or use space=Meshless()."
            )
        if conditions and not dataset.has_own_domain:
            raise InputError("A boundary condition needs a domain. Give a Box or an outline.")
        determined = energy.has_equation or _holds(conditions, "value")
        if not dataset.count and not determined:
            raise InputError(NO_DATA)
        for block in dataset.regions:
            block.on_scale().check_against(bounds, dataset.chart)
        seen = [block.derivative for block in dataset.blocks if comm.allreduce(len(block.rows))]
        shape = _shape(dataset, conditions) if shape is None else shape
        spacing = (domain.measure / max(dataset.count, 1)) ** (1 / domain.tdim)
        energy = energy.for_shape(shape, domain.dim).settled(domain, float(f"{spacing:.6g}"))
        energy = energy.in_time(bool(dataset.timeline))
        has_level = not seen or energy.sets_level or _holds(conditions, "value")
        lowest, likelihood = min(seen + [0] * has_level), likelihood or _likelihood(dataset)
        if not dataset.design:
            dataset = dataset.designed(sources or {}, centred=not determined)
        layout = _layout(dataset, energy, conditions, shape)
        measured = of_data(dataset.observations, dataset.chart) | found(
            {
                Feature.VECTORS: layout.measured > 1,
                Feature.DIRECTIONS: not all(block.is_plain(comm) for block in dataset.points),
                Feature.COVARIATES: dataset.design,
                Feature.UNSOURCED: dataset.design and dataset.design.unsourced,
                Feature.NO_LEVEL: lowest > 0,
                Feature.ROBUST: likelihood.stages and not likelihood.link,
            }
        )
        # No potential on the globe, and no flow between walls, can hold a constant.
        is_flow = bool(layout.depth or _walls(conditions) or dataset.chart.turns or energy.is_law)
        dataset = dataset.centred(layout, not is_flow, likelihood.level)
        space = space or _default_space(dataset, energy, conditions)
        # The projection of a boundary value may cross a bound, where only a penalty can yield.
        strong = strong_boundary and not np.isfinite(bounds).any()
        parts = replace(prior, energy=energy), space, likelihood, tuple(conditions), bounds
        return cls(dataset, *parts, layout, lowest, strong, measured)

    @property
    def energy(self) -> Energy:
        return self.prior.energy

    @property
    def features(self) -> Feature:
        chosen = {Feature.GROUPS: self.dataset.folds, Feature.GCV: self.prior.smoothing == "gcv"}
        fixed = of_domain(self.dataset.domain) | of_constraints(self.conditions, self.bounds)
        return self.measured | fixed | of_energy(self.energy) | of_space(self.space) | found(chosen)

    def allows(self, further: Feature) -> bool:
        """Whether it would be accepted with these features too."""
        return not refusal(self.features | further)

    @property
    def effect_count(self) -> int:
        """The columns of X."""
        return self.layout.effects(self.dataset.design)

    @property
    def dispersions(self) -> Floats:
        """The least and the most that the variance can be which goes with the weights."""
        return np.array(self.likelihood.dispersions) / (1 - self.dataset.copies)

    @property
    def has_boundary(self) -> bool:
        return bool(self.conditions or self.energy.needs_boundary)

    @property
    def is_bounded(self) -> bool:
        return bool(np.isfinite(self.bounds).any())

    @property
    def is_determined(self) -> bool:
        """Whether an equation or a boundary value gives the field even where there are no data."""
        return self.energy.has_equation or _holds(self.conditions, "value")

    @property
    def takes_stiffness(self) -> bool:
        """Whether noisy points alone may choose one. It would bend to meet outliers."""
        dataset, free = self.dataset, isinstance(self.energy, Smoothness) and not self.energy.varies
        others = dataset.regions or dataset.timeline or any(b.exact for b in dataset.points)
        points = dataset.used and not others
        free = free and not self.layout.curved  # its grid would have a seam, or join two folds
        return bool(free and points and not self.has_boundary and not self.likelihood.stages)

    def with_prior(self, **changes: Any) -> Self:
        return replace(self, prior=replace(self.prior, **changes))

    def equations(self, exact: bool) -> int:
        """How many rows the exact or the noisy data add to the system."""
        comm, blocks = self.dataset.comm, self.dataset.blocks
        return sum(block.numbers(exact, comm) for block in blocks) // self.layout.columns

    def fixes_polynomials(self, degree: int) -> bool:
        """Whether the data tell apart the polynomials up to `degree`, a free level aside."""
        dataset = self.dataset
        return fixes_polynomials(dataset.comm, dataset.locations, self.layout, degree, self.lowest)

    def require_polynomials(self, degree: int) -> None:
        """Refuse data that leave a polynomial up to `degree` undetermined.

        Boundary conditions may determine it instead; that is judged once there are matrices.
        """
        if self.has_boundary or self.fixes_polynomials(degree):
            return
        dataset = self.dataset
        if not dataset.count:
            free = f"polynomial up to degree {degree}" if degree else "constant"
            raise InputError(
                f"With no data and no boundary condition, {self.energy} has no single solution: "
                f"it does not see any {free} that is added to the field. Give a boundary value, "
                "as in boundary=Boundary(0), or add data."
            )
        flat = "collinear (on one line)" if dataset.domain.dim == 2 else "coplanar (in one plane)"
        shape = flat if degree == 1 or not self.fixes_polynomials(1) else "on one low-degree curve"
        directed = any(block.directions is not None for block in dataset.points)
        raise InputError(
            f"The {dataset.count} data do not determine a polynomial "
            f"of degree {degree}, as this fit needs: they are too few, or {shape}"
            f"{', or their directions are all alike' if directed else ''}. Add points that "
            f"differ{f', or use order={degree}' if degree else ''}."
        )


def _holds(conditions: Sequence[Condition], what: str) -> bool:
    return any(getattr(c, what, None) is not None for c in conditions)


def _walls(conditions: Sequence[Condition]) -> list[NoFlow]:
    return [condition for condition in conditions if isinstance(condition, NoFlow)]


def _likelihood(dataset: Dataset) -> Likelihood:
    first = next((each.likelihood for each in dataset.observations), Gaussian())
    if counted := [(b.data[:, 0, 0], b.sizes) for b in dataset.points if b.sizes is not None]:
        return first.for_data(dataset.comm, *np.concatenate(counted, axis=1))
    return first


def _shape(dataset: Dataset, conditions: Sequence[Condition]) -> tuple[int, ...]:
    """Of the field's value at a point: that of the data, or else of the boundary values."""
    if dataset.observations:
        return max((o.field_shape for o in dataset.observations), key=len)
    points = dataset.chart.to_user(np.tile(dataset.domain.lower, (dataset.domain.dim + 2, 1)))
    values = (c.value for c in conditions if c.value is not None)
    shapes = [np.shape(v(points))[1:] if callable(v) else np.shape(v) for v in values]
    shapes += [(dataset.domain.dim,) for c in conditions if isinstance(c, NoSlip | Traction)]
    return max(shapes, key=len, default=())


def _layout(
    dataset: Dataset, energy: Energy, conditions: Sequence[Condition], shape: tuple[int, ...]
) -> Layout:
    """How the field is made of functions, if the energy and the conditions suit the data."""
    dim, turns, walls = dataset.domain.dim, dataset.chart.turns, _walls(conditions)
    operator, derivatives = energy.operator(dim), {block.derivative for block in dataset.blocks}
    if (operator is not None or walls) and shape != (dim,):
        raise InputError(
            f"{type([*walls, energy][0]).__name__} is for vectors with one component along each of "
            f"the {dim} axes. Give values of shape (N, {dim}), or directions; else use "
            "Smoothness()."
        )
    if -1 in derivatives and (operator is None or operator.shape[1] > 1):
        raise InputError("Potentials need energy=CurlFree(), or in 2D DivergenceFree().")
    coupled = any(dataset.comm.allgather(any(b.couples_components for b in dataset.points)))
    # Lifted components share one factorisation, unless multipliers or effects are east and north.
    lifted, directed = dataset.chart.lifts, dataset.design or any(b.exact for b in dataset.points)
    coupled |= turns and bool(directed or not lifted)
    coupled |= operator is not None or bool(walls) or energy.is_law
    return Layout(shape, coupled, operator, dataset.domain.is_curved, lifted)


def _default_space(dataset: Dataset, energy: Energy, conditions: Sequence[Condition]) -> Space:
    """The plainest elements that carry the energy on this domain."""
    domain = dataset.domain
    if energy.is_law:  # a user's own mesh may be fine enough for quadratics
        few = isinstance(domain, Meshed) and domain.own_size and len(domain.mesh.cells) < 1500
        return Lagrange(2 + int(domain.dim == 2 or bool(few)) + energy.depth * (domain.dim - 1))
    gridded = domain.is_boxlike and not (dataset.regions or domain.breaks)
    if (conditions or energy.needs_boundary) and not isinstance(domain, Box):
        gridded = False  # only a mesh follows the boundary
    needed = ((3 if gridded else 2) if energy.order == "auto" else energy.order) + energy.depth
    if gridded or needed > 3 or (needed == 3 and domain.dim == 3 and not energy.depth):
        return Splines(degree=min(max(needed, 3), 5))
    if needed == 1 and dataset.regions:
        return Lagrange(1)
    if needed == 2 and energy.has_equation:
        return Lagrange(3)
    plane = domain.dim == 2 and not domain.is_curved
    return Argyris() if needed == 3 and plane else Lagrange(max(needed, 2))
