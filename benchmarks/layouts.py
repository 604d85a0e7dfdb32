"""Surveys as people really lay them out. Each seed changes the layout, and the field or its window.

Coordinates are in metres on every axis. The terrain is Matplotlib's copy of a USGS elevation model.
"""

from collections.abc import Callable
from dataclasses import dataclass

import contourpy
import numpy as np
from matplotlib import cbook
from numpy.typing import NDArray
from scipy.interpolate import RectBivariateSpline
from scipy.ndimage import gaussian_filter

type Floats = NDArray[np.float64]
type Field = Callable[[Floats], Floats]

PIXEL = 90.0


@dataclass(frozen=True)
class Survey:
    points: Floats
    values: Floats
    test: Floats
    truth: Floats
    noise: float = 0.0  # of a new measurement of the truth

    def error(self, estimate: Floats) -> float:
        """The rms error, in the field's units. A NaN counts as a failure."""
        return float(np.sqrt(np.mean((estimate - self.truth) ** 2)))


def _measured(
    rng: np.random.Generator, field: Field, points: Floats, test: Floats, noise: float
) -> Survey:
    values = field(points) + rng.normal(0, noise, len(points))
    return Survey(points, values, test, field(test), noise)


def _terrain(rng: np.random.Generator, pixels: int) -> tuple[Field, Floats]:
    """A square window of real terrain, and the positions of its pixels along an axis."""
    heights = cbook.get_sample_data("jacksboro_fault_dem.npz")["elevation"].astype(float)
    i, j = (rng.integers(0, n - pixels) for n in heights.shape)
    axis = np.arange(pixels) * PIXEL
    spline = RectBivariateSpline(axis, axis, heights[i : i + pixels, j : j + pixels])
    return lambda p: spline.ev(*p.T), axis


def _nodes(axis: Floats) -> Floats:
    return np.stack(np.meshgrid(axis, axis, indexing="ij"), -1).reshape(-1, 2)


def _waves(rng: np.random.Generator, lengths: tuple[float, ...]) -> Field:
    """A smooth random field of unit variance, with these correlation lengths along the axes."""
    k, phase = (
        rng.normal(size=(len(lengths), 60)) / np.array(lengths)[:, None],
        rng.uniform(0, 7, 60),
    )
    return lambda p: np.cos(p @ k + phase).sum(axis=1) / np.sqrt(30)


def _turn(rng: np.random.Generator) -> Floats:
    angle = rng.uniform(0.35, 1.2)
    return np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])


def clouds(seed: int) -> Survey:
    """An image with fine texture on a broad pattern, a third of it lost under large clouds."""
    rng = np.random.default_rng(seed)
    _, axis = _terrain(rng, 200)
    nodes, broad = _nodes(axis), _waves(rng, (5000, 5000))
    texture = gaussian_filter(rng.normal(size=(200, 200)), 1.5).ravel()
    values = 3 * broad(nodes) + texture / texture.std()
    cover = gaussian_filter(rng.normal(size=(200, 200)), 12).ravel()
    seen = cover < np.quantile(cover, 0.67)
    noisy = values[seen] + rng.normal(0, 0.1, seen.sum())
    return Survey(nodes[seen], noisy, nodes[~seen][::3], values[~seen][::3], 0.1)


def tracks(seed: int) -> Survey:
    """Thirty straight tracks over terrain, each with an offset of its own."""
    rng = np.random.default_rng(seed)
    field, axis = _terrain(rng, 100)
    ends = rng.uniform(0, axis[-1], (30, 2, 2))
    ends[::2, :, 0], ends[1::2, :, 1] = (0, axis[-1]), (0, axis[-1])
    points = np.concatenate([np.linspace(a, b, 150) for a, b in ends])
    values = field(points) + np.repeat(rng.normal(0, 5, 30), 150) + rng.normal(0, 1, len(points))
    test = _nodes(axis[10:-10:2])
    return Survey(points, values, test, field(test), np.hypot(5, 1))


def contours(seed: int) -> Survey:
    """The vertices of 50 m contours."""
    field, axis = _terrain(np.random.default_rng(seed), 80)
    tracer = contourpy.contour_generator(axis, axis, field(_nodes(axis)).reshape(80, 80).T)
    lines = [(level, line) for level in np.arange(200.5, 1200, 50) for line in tracer.lines(level)]
    values = np.concatenate([np.full(len(line), level) for level, line in lines])
    test = _nodes(axis[5:-5])
    return Survey(np.concatenate([line for _, line in lines]), values, test, field(test))


def corridor(seed: int) -> Survey:
    """A cambered road, 12 km by 60 m, at an angle to the axes."""
    rng = np.random.default_rng(seed)
    turn, hills, bumps = _turn(rng), _waves(rng, (900, 1e5)), _waves(rng, (60, 60))

    def field(p: Floats) -> Floats:
        q = p @ turn.T
        return 120 + 12 * hills(q) + 0.2 * bumps(q) - 4e-4 * q[:, 1] ** 2

    points, test = (
        rng.uniform((0, -w), (12e3, w), (n, 2)) @ turn for n, w in ((4000, 30), (2000, 25))
    )
    return _measured(rng, field, points, test, 0.02)


def _thermocline(rng: np.random.Generator, dim: int) -> Field:
    heave = _waves(rng, (5e4,) * (dim - 1))
    return lambda p: 6 + 12 / (1 + np.exp((p[:, -1] - 55 - 8 * heave(p[:, :-1])) / 12))


def _profiles(stations: Floats, depths: Floats) -> Floats:
    return np.c_[np.repeat(stations, len(depths), axis=0), np.tile(depths, len(stations))]


def section(seed: int) -> Survey:
    """Temperature against distance and depth: 25 casts over 400 km."""
    rng = np.random.default_rng(seed)
    stations = (np.linspace(0, 4e5, 25) + rng.normal(0, 2e3, 25))[:, None]
    test = rng.uniform((1e4, 2), (3.9e5, 146), (2000, 2))
    return _measured(
        rng, _thermocline(rng, 2), _profiles(stations, np.arange(2, 150, 2.0)), test, 0.02
    )


def casts(seed: int) -> Survey:
    """Temperature in a sea 120 km wide and 150 m deep, from 40 casts."""
    rng = np.random.default_rng(seed)
    points = _profiles(rng.uniform(0, 1.2e5, (40, 2)), np.arange(2, 150, 4.0))
    test = rng.uniform((2e4, 2e4, 2), (1e5, 1e5, 146), (2000, 3))
    return _measured(rng, _thermocline(rng, 3), points, test, 0.02)


def ridges(seed: int) -> Survey:
    """A grain eight times longer than it is wide, at an angle to the axes."""
    rng = np.random.default_rng(seed)
    turn, grain = _turn(rng), _waves(rng, (3200, 400))
    points, test = rng.uniform(0, 1e4, (400, 2)), rng.uniform(500, 9500, (2000, 2))
    return _measured(rng, lambda p: grain(p @ turn.T), points, test, 0.05)


def nested(seed: int) -> Survey:
    """A dense survey of a 1.5 km site, in 300 stations over 200 km. Half the test is in each."""
    rng = np.random.default_rng(seed)
    centre, regional, local = (
        rng.uniform(6e4, 14e4, 2),
        _waves(rng, (3e4, 3e4)),
        _waves(rng, (120, 120)),
    )

    def field(p: Floats) -> Floats:
        return 5 * regional(p) + local(p) * np.exp(-np.sum((p - centre) ** 2, axis=1) / 1500**2)

    def spread(near: int, far: int, inset: float) -> Floats:
        return np.r_[
            centre + rng.uniform(-750, 750, (near, 2)), rng.uniform(inset, 2e5 - inset, (far, 2))
        ]

    return _measured(rng, field, spread(3000, 300, 0), spread(1000, 1000, 1e4), 0.05)


def front(seed: int) -> Survey:
    """A sharp, winding front between two calm water masses."""
    rng = np.random.default_rng(seed)
    meander, calm = _waves(rng, (2e4,)), _waves(rng, (4e4, 4e4))

    def field(p: Floats) -> Floats:
        return 3 * np.tanh((p[:, 1] - 5e4 - 8e3 * meander(p[:, :1])) / 2e3) + calm(p)

    return _measured(
        rng, field, rng.uniform(0, 1e5, (4000, 2)), rng.uniform(3e3, 97e3, (4000, 2)), 0.3
    )


def rounded(seed: int) -> Survey:
    """Gentle ground on a grid, in whole metres."""
    rng = np.random.default_rng(seed)
    ground, points = _waves(rng, (2500, 2500)), _nodes(np.arange(60) * PIXEL)
    test = rng.uniform(0, 59 * PIXEL, (2000, 2))
    return Survey(points, np.round(50 + 2 * ground(points)), test, 50 + 2 * ground(test), 12**-0.5)


def boreholes(seed: int) -> Survey:
    """A grade in layers that dip by 20 degrees, from 25 holes that are themselves inclined."""
    rng = np.random.default_rng(seed)
    layers, dip = _waves(rng, (500, 500, 25)), np.radians(20)
    tilt = np.array([[np.cos(dip), 0, np.sin(dip)], [0, 1, 0], [-np.sin(dip), 0, np.cos(dip)]])
    points = _profiles(rng.uniform(0, 600, (25, 2)), np.arange(5, 155, 5.0))
    points[:, :2] += np.repeat(rng.normal(0, 0.2, (25, 2)), 30, axis=0) * points[:, 2:]
    test = rng.uniform((100, 100, 20), (500, 500, 130), (2000, 3))
    return _measured(rng, lambda p: layers(p @ tilt.T), points, test, 0.05)


def flight_lines(seed: int) -> Survey:
    """Parallel lines 400 m apart, sampled every 25 m, at an angle to the axes."""
    rng = np.random.default_rng(seed)
    turn, broad, fine = _turn(rng), _waves(rng, (1500, 1500)), _waves(rng, (350, 350))
    points = _profiles(np.arange(0, 6001, 400.0)[:, None], np.arange(0, 6000, 25.0))
    points[:, 0] += 30 * np.sin(points[:, 1] / 700 + points[:, 0])
    test = rng.uniform(200, 5800, (2000, 2))
    return _measured(rng, lambda p: 3 * broad(p) + fine(p), points @ turn, test @ turn, 0.03)


def towns(seed: int) -> Survey:
    """Stations that crowd into twelve towns, with forty between them."""
    rng = np.random.default_rng(seed)
    field, centres = _waves(rng, (1.5e4, 1.5e4)), rng.uniform(1e4, 9e4, (12, 2))
    crowded = np.repeat(centres, 40, axis=0) + rng.normal(0, 1500, (480, 2))
    points = np.r_[crowded, rng.uniform(0, 1e5, (40, 2))]
    return _measured(rng, field, points, rng.uniform(1e4, 9e4, (2000, 2)), 0.1)


def voids(seed: int) -> Survey:
    """A raster of real terrain with twelve round holes, as radar leaves them."""
    rng = np.random.default_rng(seed)
    field, axis = _terrain(rng, 80)
    nodes, holes = _nodes(axis), rng.uniform(700, axis[-1] - 700, (12, 2))
    lost = np.any(np.linalg.norm(nodes[:, None] - holes, axis=2) < rng.uniform(200, 600, 12), 1)
    return Survey(nodes[~lost], field(nodes[~lost]), nodes[lost], field(nodes[lost]))


_ALL = (clouds, tracks, contours, corridor, section, casts, ridges, nested, front, rounded)
SURVEYS = {f.__name__: f for f in (*_ALL, boreholes, flight_lines, towns, voids)}
