"""What a field under a law has besides its coefficients: its walls and its pressure."""

import numpy as np

from fem_fit.backends.laws.backend import LawField
from fem_fit.backends.laws.walls import OPEN, Walls
from fem_fit.model import Model
from fem_fit.priors import Law
from fem_fit.saving.simplices import owned_rows, store_simplices
from fem_fit.spaces import ElementField, Field
from fem_fit.spaces.simplex import SimplexBasis
from fem_fit.support.records import Tree, checked


def store_law_field(field: LawField) -> Tree:
    """Collective; whole on rank 0."""
    assert isinstance(field.basis, SimplexBasis)
    if field.pressures is None:
        return {"edge": field.walls.parts}
    pressure = store_simplices(field.basis, field.pressures)["coefficients"]
    return {"edge": field.walls.parts, "pressure": pressure}


def restore_law_field(tree: Tree, model: Model, field: Field) -> LawField:
    if not (isinstance(field, ElementField) and isinstance(basis := field.basis, SimplexBasis)):
        raise ValueError("a law has a field on triangles or tetrahedra")
    assert isinstance(model.energy, Law)
    parts = checked(tree["edge"], np.int64, len(basis.triangulation.outer_facets()[0]))
    if parts.min() < OPEN or parts.max() >= len(model.conditions) or model.energy.open:
        raise ValueError("the edge names a condition that is not there, or the law is not settled")
    pressures = owned_rows(basis, tree["pressure"], 1) if model.energy.has_pressure else None
    walls = Walls(basis, model.conditions, parts)
    return LawField(basis, field.layout, walls, field.coefficients.reshape(-1, 1), pressures)
