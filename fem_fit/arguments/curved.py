"""The globe as a domain."""

import numpy as np
import shapely

from fem_fit.errors import InputError
from fem_fit.geometry import Box, Domain, Globe, Sphere
from fem_fit.support.arrays import Floats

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
