"""The posterior covariance of a large fit, from draws of which each rank holds its own part."""

from dataclasses import replace
from math import ceil

import numpy as np

from fem_fit.backends.backend import Method
from fem_fit.backends.covariance import SparseCovariance
from fem_fit.backends.draws.noise import Noise
from fem_fit.backends.draws.samplers import sampler_of
from fem_fit.errors import warn
from fem_fit.model import Model
from fem_fit.observations import PointBlock
from fem_fit.spaces import ElementField, Placement
from fem_fit.support.arrays import Floats, chunks

DRAWS, AT_ONCE = 64, 8
TOLERANCE = 1e-3  # of each solve, which is far below the error of sampling


class SampledCovariance(SparseCovariance):
    """In units of the noise's variance, and the same in every run. Every method is collective."""

    def __init__(self, model: Model, field: ElementField, method: Method) -> None:
        basis, layout = self._basis, self._layout = field.basis, field.layout
        warn(
            f"This fit is too large for an exact error map, so it is estimated from {DRAWS} random "
            f"draws. Each std is off by about {(2 * DRAWS) ** -0.5:.0%}, and leave-one-out "
            'residuals are approximate. With solver="direct" and enough memory, both are exact.'
        )
        effects = field.effects and replace(field.effects, estimates=0 * field.effects.estimates)
        zero = ElementField(basis, layout, 0 * field.coefficients, None, effects)
        self._design, self._batches = model.dataset.design, list[tuple[Floats, Floats]]()
        # Components that share one covariance are draws of it too.
        count, step = ceil(DRAWS / layout.columns), ceil(AT_ONCE / layout.columns)
        self._count = count * layout.columns
        with sampler_of(model, zero, method, TOLERANCE) as sampler:
            for start in range(0, count, step):
                (drawn,) = sampler(Noise(0, range(count)[start : start + step], 1.0), np.zeros(1))
                assert isinstance(drawn, ElementField)
                none = np.empty((0, layout.columns * drawn.draws))
                shifts = (
                    drawn.effects.estimates.reshape(-1, none.shape[1]) if drawn.effects else none
                )
                self._batches.append((basis.localise(drawn.coefficients), shifts))

    def _predicted(self, placed: Placement, block: PointBlock) -> Floats:
        arrived, layout, derivative = block.sent(placed), self._layout, block.derivative
        count = block.data.shape[1] // layout.columns * block.data.shape[2]
        result, x = np.zeros((len(arrived), count, count)), arrived.columns(layout, self._design)
        for part in chunks(len(arrived), count * AT_ONCE):
            some, cells = arrived[part], placed.cells[part]
            for local, shifts in self._batches:
                values = self._basis.evaluate(cells, some.points, derivative + layout.depth, local)
                values = values.reshape(len(some), layout.block, shifts.shape[1], -1).mT
                rows = some.measure(layout.combine(values, derivative))
                rows = rows.reshape(len(some), count, -1) + x[part] @ shifts
                result[part] += rows @ rows.mT / self._count
        return placed.reply(result)
