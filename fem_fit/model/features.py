"""What a fit is made of, in the terms in which `combining` says what goes together."""

from collections.abc import Mapping, Sequence
from enum import Flag, auto
from functools import reduce
from operator import or_

import numpy as np

from fem_fit.geometry import Box, Chart, Domain, Globe, Outline
from fem_fit.observations import Boundary, Condition, NoFlow, Observation, Totals, Traction
from fem_fit.observations.point_observation import PointObservation
from fem_fit.priors import Energy, Law
from fem_fit.spaces import Argyris, Lagrange, Meshless, Space, Splines
from fem_fit.support.arrays import Floats


class Feature(Flag):
    # The data
    VALUES = auto()
    COUNTS = auto()
    TOTALS = auto()
    GRADIENTS = auto()
    POTENTIALS = auto()
    SEVERAL = auto()  # observations
    NO_POINTS = auto()
    NO_LEVEL = auto()  # only slopes are measured or held
    LIKELIHOODS = auto()  # that differ
    EXACT = auto()
    VECTORS = auto()
    TURNING = auto()  # vectors as east and north
    DIRECTIONS = auto()
    WEIGHT = auto()  # a function in the totals
    ANCILLARY = auto()
    FOOTPRINTS = auto()
    COVARIATES = auto()
    UNSOURCED = auto()  # covariates that are known only at the data
    TIMES = auto()
    LONG = auto()  # a series too large to be solved as one system
    GROUPS = auto()
    ROBUST = auto()
    TRANSFORM = auto()
    # What is held
    BOUNDS = auto()
    OTHER_BOUNDS = auto()  # than 0
    BOUNDARY = auto()
    WALLS = auto()
    TRACTION = auto()
    HELD_SLOPES = auto()
    FLUX = auto()  # a held slope other than 0
    # The domain
    OUTLINE = auto()  # or anything else but a box
    NOT_FLAT = auto()  # or a mesh
    SOLID = auto()
    GLOBE = auto()
    SURFACE = auto()
    FAULTS = auto()
    CREASES = auto()
    # The energy
    PDE = auto()
    LAW = auto()
    NO_LAW = auto()
    NO_STRESS = auto()
    RESIDUAL = auto()
    FLOW = auto()  # from potentials
    ORDER_3 = auto()  # or more
    LOWER_TERMS = auto()
    ANISOTROPY = auto()
    OBLIQUE = auto()  # an anisotropy that is not along the axes
    BROAD = auto()
    STIFFNESS = auto()
    # The space
    MESHLESS = auto()
    SPLINES = auto()
    LAGRANGE = auto()
    ARGYRIS = auto()
    OPEN_RESOLUTION = auto()
    KNOTS = auto()
    FRAME = auto()
    # The solver
    MULTIGRID = auto()
    MATRIX_FREE = auto()
    NAMED_SOLVER = auto()  # other than the direct one
    OPTIONS = auto()
    GCV = auto()


def found(conditions: Mapping[Feature, object]) -> Feature:
    """Those whose conditions hold."""
    return reduce(or_, (feature for feature, holds in conditions.items() if holds), Feature(0))


def of_data(observations: Sequence[Observation], chart: Chart) -> Feature:
    points = [each for each in observations if isinstance(each, PointObservation)]
    totals = [each for each in observations if isinstance(each, Totals)]
    counts = [each for each in points if each.likelihood.link]
    derivatives = {each.derivative for each in points if each not in counts}
    return found(
        {
            Feature.VALUES: 0 in derivatives,
            Feature.GRADIENTS: 1 in derivatives,
            Feature.POTENTIALS: -1 in derivatives,
            Feature.COUNTS: counts,
            Feature.TOTALS: totals,
            Feature.SEVERAL: observations[1:],
            Feature.NO_POINTS: not points,
            Feature.LIKELIHOODS: len({type(each.likelihood) for each in observations}) > 1,
            Feature.EXACT: any(each.block.exact for each in points),
            Feature.VECTORS: any(np.prod(each.field_shape) > 1 for each in observations),
            Feature.TURNING: chart.turns,
            Feature.WEIGHT: any(each.weight for each in totals),
            Feature.FOOTPRINTS: any(each.block.footprints is not None for each in points),
            Feature.ANCILLARY: any(each.weighing for each in totals),
            Feature.COVARIATES: any(each.covariates for each in points),
            Feature.TIMES: any(each.is_dated is not None for each in points),
            Feature.TRANSFORM: any(each.link for each in observations if each not in counts),
            Feature.NOT_FLAT: any(each.positions.shape[1] > 2 for each in points),
        }
    )


def of_constraints(conditions: Sequence[Condition], bounds: Floats) -> Feature:
    slopes = [c.normal_derivative for c in conditions if isinstance(c, Boundary)]
    slopes = [each for each in slopes if each is not None]
    return found(
        {
            Feature.BOUNDS: np.isfinite(bounds).any(),
            Feature.OTHER_BOUNDS: np.any(np.isfinite(bounds) & (bounds != 0)),
            Feature.BOUNDARY: conditions,
            Feature.WALLS: any(isinstance(each, NoFlow) for each in conditions),
            Feature.TRACTION: any(isinstance(each, Traction) for each in conditions),
            Feature.HELD_SLOPES: slopes,
            Feature.FLUX: any(callable(each) or np.any(each) for each in slopes),
        }
    )


def of_domain(domain: Domain) -> Feature:
    breaks = domain.breaks
    return found(
        {
            Feature.OUTLINE: not isinstance(domain, Box),
            Feature.NOT_FLAT: domain.dim > 2
            or domain.is_curved
            or not isinstance(domain, Box | Outline),
            Feature.SOLID: domain.dim > 2,
            Feature.GLOBE: isinstance(domain, Globe),
            Feature.SURFACE: domain.is_curved and not isinstance(domain, Globe),
            Feature.FAULTS: breaks and breaks.faults,
            Feature.CREASES: breaks and breaks.has_creases,
        }
    )


def of_energy(energy: Energy) -> Feature:
    if isinstance(energy, Law):
        unstressed = {Feature.NO_STRESS: not energy.moduli(2), Feature.FLOW: energy.depth}
        return Feature.LAW | found(unstressed)
    stretch = np.array(energy.stretch or np.eye(2))
    return found(
        {
            Feature.NO_LAW | Feature.NO_STRESS: True,
            Feature.PDE: energy.has_equation,
            Feature.RESIDUAL | Feature.BOUNDARY: energy.needs_boundary,
            Feature.FLOW: energy.depth,
            Feature.ORDER_3: energy.order != "auto" and energy.order > 2,
            Feature.LOWER_TERMS: not energy.is_plain,
            Feature.ANISOTROPY: energy.anisotropy,
            Feature.OBLIQUE: np.any(stretch != np.abs(np.diag(np.diag(stretch)))),
            Feature.BROAD: getattr(energy, "broad", None),
            Feature.STIFFNESS: energy.varies,
        }
    )


def of_space(space: Space | Meshless) -> Feature:
    is_grid = isinstance(space, Splines)
    return found(
        {
            Feature.MESHLESS: isinstance(space, Meshless),
            Feature.SPLINES: is_grid,
            Feature.LAGRANGE: isinstance(space, Lagrange),
            Feature.ARGYRIS: isinstance(space, Argyris),
            Feature.OPEN_RESOLUTION: is_grid and getattr(space, "cells", None) is None,
            Feature.KNOTS: getattr(space, "knots", None),
            Feature.FRAME: getattr(space, "frame", None),
        }
    )
