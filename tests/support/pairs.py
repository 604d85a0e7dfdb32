"""Small fits with any features together, named as in the manual's table of what combines."""

import numpy as np
import shapely

import fem_fit as ff

SQUARE, SLIT = shapely.box(0, 0, 1, 1), shapely.box(0.28, -1, 0.32, 0.6)
CAP, WHEN = 3.6, 2.0


class Case:
    """On the unit square, which on the globe is stretched over 200 by 100 degrees."""

    def __init__(self, *features, count=70):
        self.has, self._rng, self._count = (
            set(features).__contains__,
            np.random.default_rng(0),
            count,
        )
        corners = [[-100, -50], [200, 100]] if self.has("globe") else [[0, 0], [1, 1]]
        self._origin, self._sides = np.array(corners)
        self._water = SQUARE - SLIT if self.has("outline") else SQUARE
        self.when = {"time": WHEN} if self.has("time") else {}
        self.sites = self.scatter(25)

    def fit(self, **changes):
        return ff.fit(*self._observations(), **self._options() | changes)

    def scatter(self, count):
        unit = self._rng.uniform(0.02, 0.98, (3 * count, 2))
        kept = shapely.contains_xy(self._water.buffer(-0.01), unit) & (abs(unit[:, 0] - 0.7) > 0.01)
        return self._origin + self._sides * unit[kept][:count]

    def covariate(self, points):
        u, v = self._unit(points)
        return np.sin(11 * u) * np.cos(9 * v)

    def smooth(self, points, time=WHEN):
        u, v = self._unit(points)
        value = 3 + np.sin(3 * u) * np.cos(2.5 * v) + 0.2 * (time - WHEN) * u * (1 - u)
        if self.has("vectors") or self.has("flows"):
            return np.c_[value, np.cos(3 * u) * np.sin(2.5 * v)]
        return np.minimum(value, CAP) if self.has("bounds") else value

    def _unit(self, points):
        return ((np.asarray(points) - self._origin) / self._sides).T

    def _placed(self, shape):
        return shapely.transform(
            shapely.segmentize(shape, 0.25), lambda p: self._origin + self._sides * p
        )

    def _truth(self, points, time=WHEN):
        return (
            self.smooth(points, time).T + 0.3 * self.has("covariates") * self.covariate(points)
        ).T

    def _observations(self):
        has, rng, points = self.has, self._rng, self.scatter(self._count)
        times = np.arange(len(points)) % 3 * 1.0 if has("time") else WHEN
        if has("time") and not has("flows"):  # ten stations report twice
            points[-10:] = points[1:11]
        when, truth = {"time": times} if has("time") else {}, self._truth(points, times)
        if has("counts"):
            yield ff.Counts(
                points, rng.poisson(5000 * abs(truth.T.flat[: len(points)])), exposure=5000, **when
            )
        if not has("counts") or truth.ndim > 1:
            values = rng.normal(truth, 0.02)
            values[::25] += 8 * has("robust")
            yield ff.Values(points, values, sigma=0.02, **when)
        if has("gradients"):
            at = self.scatter(20)
            scale = 1e-7 if has("globe") else 1  # for each metre
            slopes = np.stack(
                [self._truth(at + h) - self._truth(at - h) for h in np.diag(self._sides / 2e3)], -1
            )
            yield ff.Gradients(at, 1e3 * scale * slopes, sigma=0.3 * scale)
        if has("exact data"):
            pins = self.scatter(3)
            when = {"time": np.full(3, WHEN)} if has("time") else {}
            yield ff.Values(pins, self._truth(pins) - 0.05, exact=True, **when)
        if has("totals"):
            halves = [self._placed(shapely.box(0, y, 1, y + 0.5)) for y in (0, 0.5)]
            area = 1.085e8 if has("globe") else 0.5  # in square kilometres
            yield ff.Totals(halves, area * np.array([3.3, 2.8]), sigma=[0, 0.01 * area])

    def _options(self):
        has, degree = self.has, 2 + self.has("flows")
        options = {"domain": ff.Box((0, 0), (1, 1)), "space": ff.Splines(4), "smoothing": 0.3}
        if has("outline") or has("faults"):
            options["space"] = ff.Lagrange(degree, 0.35)
        in_time = {"duration": 2.0, "static": (1.5, 0.01)} if has("time") else {}
        length = 0.5 if has("time") else None
        if has("globe"):
            unit = 1e4 if has("totals") else 1e7  # of length, in kilometres or metres
            options = {"domain": "globe", "crs": 4326, "space": ff.Lagrange(degree, 0.6 * unit)}
            options["smoothing"], length = 0.3 * unit**2, length and unit
        if has("outline"):
            options["domain"] = self._placed(self._water)
        kind = ff.DivergenceFree if has("flows") else ff.Smoothness
        options["energy"] = kind(2, length, **in_time)
        changes = {
            "covariates": {"covariates": {"c": self.covariate}},
            "bounds": {"bounds": (None, CAP)},
            "transform": {"transform": "log"},
            "robust": {"robust": True},
            "groups": {"groups": "blocks"},
            "PDE": {"energy": ff.PDE.biharmonic(20).changed(**in_time)},
            "boundary": {"boundary": ff.Boundary(self._on_the_edge())},
            "faults": {"faults": self._placed(shapely.LineString([(0.7, 0), (0.7, 1)]))},
        }
        for feature in filter(has, changes):
            options |= changes[feature]
        return options

    def _on_the_edge(self):
        return (3.0, 0.0) if self.has("vectors") or self.has("flows") else 3.0
