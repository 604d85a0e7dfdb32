"""Where a field lives."""

from fem_fit.domains.box import Box
from fem_fit.domains.chart import Chart, Projection
from fem_fit.domains.domain import Domain, Site
from fem_fit.domains.grading import Grading
from fem_fit.domains.locator import Locator
from fem_fit.domains.meshed import Meshed
from fem_fit.domains.outline import Outline
from fem_fit.domains.triangulation import Triangulation

__all__ = [
    "Box",
    "Chart",
    "Domain",
    "Grading",
    "Locator",
    "Meshed",
    "Outline",
    "Projection",
    "Site",
    "Triangulation",
]
