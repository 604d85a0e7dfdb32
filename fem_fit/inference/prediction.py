"""`Prediction`: the smooth field and the covariates' effects together, in the data's units."""

from collections.abc import Mapping

import numpy as np
from dolfinx import fem

from fem_fit.errors import InputError
from fem_fit.geometry import Surface
from fem_fit.observations import Dataset
from fem_fit.observations.integration import integrate
from fem_fit.observations.regions import Regions
from fem_fit.spaces import Field
from fem_fit.spaces.charted import in_user_terms
from fem_fit.support.arrays import Floats, Ints
from fem_fit.support.parallel import together


class Prediction(Field):
    """At points in the user's coordinates. `given` has covariates for the points of one query."""

    def __init__(
        self, field: Field, dataset: Dataset, given: Mapping[str, Floats] | None = None
    ) -> None:
        self.smooth, self.effects = in_user_terms(field, dataset.chart), field.effects
        self.layout, self.unknowns, self.cell_size = field.layout, field.unknowns, field.cell_size
        self._plane = field
        self._dataset, self._link, self._given = dataset, dataset.link, given or {}

    @property
    def is_smooth(self) -> bool:
        """Whether it is the finite-element field itself."""
        return not (self.effects or self._link or self._dataset.ancillary)

    def __call__(
        self, points: Floats, derivative: int = 0, anchors: Floats | None = None
    ) -> Floats:
        result = self.smooth(points, derivative, anchors)
        if derivative > 0 and (self.effects or self._link):
            with together(self._dataset.comm):
                result = result + self._slopes_of_effects(points)
            smooth = self.smooth(points, 0, anchors)
            return result * self._link.slope(self.predictor(points, smooth))
        if self._dataset.ancillary:  # it is level within each step
            return result * self.weights(points)[:, None, None]
        if derivative or self.is_smooth:
            return result
        with together(self._dataset.comm):
            return self.from_smooth(points, result)

    def weights(self, points: Floats) -> Floats:
        """The ancillary weight of a density, or else 1. It does not communicate."""
        ancillary = self._dataset.ancillary
        return ancillary(points, self._dataset.chart) if ancillary else np.ones(len(points))

    def from_smooth(self, points: Floats, smooth: Floats) -> Floats:
        """From the values of the smooth field at the points. It does not communicate."""
        return self._link.inverse(self.predictor(points, smooth))

    def predictor(self, points: Floats, smooth: Floats) -> Floats:
        """The same, on the scale of the link."""
        if not self.effects:
            return smooth
        effects = self.effects(self.covariates(points))
        return smooth + effects.reshape(len(points), self.layout.measured, self._plane.draws)

    def covariates(self, points: Floats) -> Floats:
        """Their table at the points, with NaN where a source has no value."""
        assert self.effects
        return self.effects.design.table(points, self._given)

    def _slopes_of_effects(self, points: Floats) -> Floats | float:
        if not self.effects:
            return 0.0
        design = self.effects.design
        if design.unsourced or isinstance(design.domain, Surface):
            raise InputError(
                "The slopes of the covariates are unknown, and so are those of this fit. Take "
                "differences of its values, or use smooth(points) for its smooth part."
            )
        return (design.slopes(design.domain.chart.to_plane(points)) @ self.effects.estimates).mT

    def integrate(self, regions: Regions) -> Floats:
        """Over regions of the plane, which all ranks pass."""

        def response(points: Floats, smooth: Floats) -> Floats:
            return self.from_smooth(self._dataset.chart.to_user(points), smooth)

        curved = self.effects or self._link
        return integrate(
            self._plane, regions, response if curved else None, self._dataset.ancillary
        )

    def strain(self, points: Floats, anchors: Floats | None = None) -> Floats:
        """Of a field that comes from potentials, the effects are no part."""
        own = self.smooth.strain(points, anchors)
        with together(self._dataset.comm):
            return own if self.layout.depth else own + self._slopes_of_effects(points)

    def irrotational(self, points: Floats, anchors: Floats | None = None) -> Floats:
        return self.smooth.irrotational(points, anchors)

    def to_function(self, name: str) -> fem.Function:
        """Unless it is the smooth field itself, it is exact only at the nodes."""
        if self._dataset.ancillary:
            raise InputError(
                "This density has steps within the cells of its mesh, so no Function holds it. "
                "Use to_xarray() or integrate()."
            )
        function = self.smooth.to_function(name)
        if not self.is_smooth:
            nodes = function.function_space.tabulate_dof_coordinates()
            nodes = self._dataset.chart.to_user(self._dataset.domain.from_mesh(nodes))
            if self.layout.lifted:
                raise InputError(
                    "On the globe, no Function holds a vector's effects. Use to_xarray()."
                )
            smooth = function.x.array.reshape(len(nodes), self.layout.components, 1)
            with together(self._dataset.comm):
                function.x.array[:] = self.from_smooth(nodes, smooth).ravel()
        return function

    def display_mesh(self, spacing: float) -> tuple[Floats, Ints, Floats] | None:
        return self.smooth.display_mesh(spacing)
