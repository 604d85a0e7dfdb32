"""What covariates and ancillary weights ask of an output grid."""

from dataclasses import dataclass

import numpy as np

from fem_fit.errors import InputError
from fem_fit.geometry.coverage import Gridded
from fem_fit.observations import Dataset
from fem_fit.support.arrays import Floats


@dataclass(frozen=True)
class Lattice:
    """The pixels of the finest source: their sides, and a corner of one."""

    spacing: Floats
    corner: Floats

    def suited(self, sides: Floats, wanted: Floats, most: int) -> tuple[Floats, Floats]:
        """A spacing and a node. Its pixels are cut to about the `wanted` spacing, if they are
        larger, or joined until the `sides` have at `most` so many.
        """
        spacing = self.spacing / max(np.floor((self.spacing / wanted).min()), 1)
        spacing = spacing * np.ceil((sides / spacing).max() / most)
        return spacing, self.corner + spacing / 2


def lattice_of(dataset: Dataset) -> Lattice | None:
    """None if no source has a detail of its own."""
    sources = [dataset.ancillary.source] if dataset.ancillary else dataset.coverages.values()
    found = []
    for source in sources if dataset.domain.dim == 2 else ():
        corner = np.zeros((1, 2))
        if isinstance(source, Gridded) and not source.placing.systems:
            corner = dataset.chart.unwrapped(np.array([[edges[0] for edges in source.edges]]))
        if (spacing := source.spacing) is not None:
            found.append(Lattice(spacing, corner[0]))
    return min(found, key=lambda lattice: lattice.spacing.prod(), default=None)


def lacking(dataset: Dataset) -> list[str]:
    """The covariates that are known only at the data."""
    known = {name for name, source in dataset.coverages.items() if not source.is_unsaved}
    return [name for name in dataset.design.levels if name not in known] if dataset.design else []


def known_only_at_data(names: list[str]) -> InputError:
    name = names[0]
    return InputError(
        f"A grid needs every covariate everywhere, but {' and '.join(names)} "
        f"{'are' if names[1:] else 'is'} missing: known only at the data. Fit with a raster or "
        f'polygons, as in covariates={{"{name}": "{name}.tif"}} (--covariate {name}={name}.tif). '
        "Without, you can write the residuals, a picture or a report of the smooth part, and the "
        "fit at points whose table has the covariates (--save, then fem-fit eval)."
    )
