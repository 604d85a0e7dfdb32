"""The globe as a domain, and what a fit on any curved domain cannot have."""

from collections.abc import Sequence

import numpy as np
import shapely

from fem_fit.arrays import Floats
from fem_fit.errors import InputError
from fem_fit.geometry import Box, Domain, Globe, Sphere
from fem_fit.observations import Condition
from fem_fit.priors import Energy
from fem_fit.spaces import Lagrange, Meshless, Space

GLOBE = "globe"  # as a domain


def on_globe(source: Domain | shapely.Geometry | None, chart: Sphere) -> Globe:
    """From a domain in degrees."""
    if source is None or isinstance(source, shapely.Geometry):
        return Globe(chart, source and chart.shapes(source))
    if not isinstance(source, Box):
        raise InputError(
            "This mesh in degrees is too wide for one map. Give its outline as the domain, to fit "
            "on the globe; or crs=False (--crs none), to fit the coordinates as plain numbers."
        )
    result = Globe(chart, chart.shapes(shapely.segmentize(source.polygon, 10)))
    result.user_corners = np.array([source.lower, source.upper])
    return result


def girdles(vertices: Floats) -> bool:
    """Whether an outline is a band all round the globe, which its few corners do not show."""
    whole = vertices[1:, 1][np.abs(np.diff(vertices[:, 0])) > 360 - 1e-6]
    return bool(len(whole) and whole.min() < 30 and whole.max() > -30 and np.ptp(whole))


def check_curved(
    domain: Domain, energy: Energy, space: Space | Meshless | None, conditions: Sequence[Condition]
) -> None:
    if not domain.is_curved:
        return
    is_globe, stretch = isinstance(domain, Globe), np.array(energy.stretch or np.eye(2))
    problems = {
        "takes only triangles. Leave `space` out, or use Lagrange() with no frame": (
            space is not None and (not isinstance(space, Lagrange) or space.frame)
        ),
        "takes no PDE. Use Smoothness()": energy.has_equation,
        "takes no boundary conditions. Leave them out: its edges are free": conditions,
        "takes orders 1 and 2. Give one of those, or none": (
            energy.order != "auto" and energy.order > 2
        ),
        "takes no broad field. Leave `broad` out": len(energy.broad_precisions(2)),
        "has no stream function or potential. Use Smoothness(), which fits each component": (
            energy.depth and not is_globe
        ),
        "has no axes for an anisotropy. Leave it out": energy.anisotropy and not is_globe,
        "takes an anisotropy of two factors, (east, north), and no other matrix": (
            np.any(stretch != np.abs(np.diag(np.diag(stretch))))
        ),
    }
    for problem, found in problems.items():
        if found:
            raise InputError(f"A fit on {'the globe' if is_globe else 'a surface'} {problem}.")
