"""In which functions a field is sought."""

from fem_fit.spaces.basis import Basis, Form, Space
from fem_fit.spaces.elements import Argyris, Lagrange
from fem_fit.spaces.field import ElementField, Field
from fem_fit.spaces.layout import Layout, monomial_powers
from fem_fit.spaces.meshless import Meshless
from fem_fit.spaces.placement import Placement
from fem_fit.spaces.splines import BognerFoxSchmit, Splines

__all__ = [
    "Argyris",
    "Basis",
    "BognerFoxSchmit",
    "ElementField",
    "Field",
    "Form",
    "Lagrange",
    "Layout",
    "Meshless",
    "Placement",
    "Space",
    "Splines",
    "monomial_powers",
]
