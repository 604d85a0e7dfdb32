"""In which functions a field is sought."""

from fem_fit.spaces.basis import Basis, Form, Space
from fem_fit.spaces.elements import Argyris, Lagrange
from fem_fit.spaces.field import Field
from fem_fit.spaces.layout import Layout
from fem_fit.spaces.placement import Placement
from fem_fit.spaces.splines import BognerFoxSchmit, Splines

__all__ = [
    "Argyris",
    "Basis",
    "BognerFoxSchmit",
    "Field",
    "Form",
    "Lagrange",
    "Layout",
    "Placement",
    "Space",
    "Splines",
]
