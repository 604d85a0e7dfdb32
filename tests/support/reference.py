"""Any small `Model`, solved with dense algebra and no Schur complement, mode or sum.

It takes from the package the basis functions and the prior of one map, which other tests check
against SciPy's splines and against known solutions. How those combine is all its own.
"""

import numpy as np
from scipy import linalg, optimize

from fem_fit.observations import PointBlock
from fem_fit.spaces import Placement
from fem_fit.spaces.quadrature import rules
from fem_fit.support.matrices import to_rows
from fem_fit.system.problem import Problem


class Reference:
    """The unknowns are the rough part of the map, or of what stays and of each frame; the
    background; the stations' offsets; and the effects. Each column of the data is solved alone.
    """

    def __init__(self, model, basis):
        self.model, self.basis, self.layout, self.data = model, basis, model.layout, model.dataset
        timeline, energy = self.data.timeline, model.energy
        self.frames = timeline.frames if timeline else np.empty(0)
        self.stations = self.data.stations() if timeline else np.empty((0, basis.domain.dim))
        with Problem(model, basis) as problem:
            problem.prepare(energy)
            with problem.penalty(energy) as penalty:
                space = model.prior.weight * to_rows(penalty.matrix).toarray()
                self.background = penalty.polynomials[:, : penalty.backgrounds]
                self.mean = penalty.mean + np.zeros((problem.size, self.layout.columns))
                self.mean += problem.penalties.null_space.ones @ self._offset()
                source = model.prior.weight * penalty.load + 0 * self.mean
                broad = model.prior.weight * penalty.precisions
            edge = problem.boundary.constraints
            edge = to_rows(edge.matrix).toarray() if edge else np.empty((0, problem.size))
        time = np.eye(1)
        if timeline:
            lags = np.abs(self.frames[:, None] - self.frames) / energy.duration
            time = linalg.block_diag(1 / energy.static[0], np.linalg.inv(np.exp(-lags)))
        self.precision = linalg.block_diag(
            np.kron(time, space),
            np.diag(np.r_[np.zeros(self.background.shape[1] - len(broad)), broad]),
            np.eye(len(self.stations)) / (energy.static[1] if timeline else 1),
            np.zeros((model.effect_count,) * 2),
        )
        self.source = np.pad(source, ((0, len(self.precision) - len(source)), (0, 0)))
        edge = np.kron(np.eye(len(time)), edge)
        self.edge = np.pad(edge, ((0, 0), (0, len(self.precision) - edge.shape[1])))

    def solve(self, kept=None):
        """By Gauss and Newton's method, from all the points or from those `kept` of each block."""
        self.x = np.zeros((len(self.precision), self.layout.columns))
        for _ in range(200):
            rows, targets, weights = map(np.concatenate, zip(*self._tangents(kept), strict=True))
            exact = np.isinf(weights)
            held = np.r_[rows[exact], self.edge]
            values = np.r_[targets[exact], np.zeros((len(self.edge), self.layout.columns))]
            start, free = np.linalg.lstsq(held, values)[0], _null_space(held)
            weighted = rows[~exact].T * weights[~exact]
            hessian = weighted @ rows[~exact] + self.precision
            self.root = free @ _inverse_root(free.T @ hessian @ free)
            load = weighted @ targets[~exact] + self.source - hessian @ start
            earlier, self.x = self.x, self._within_bounds(start + self.root @ (self.root.T @ load))
            if not self.data.link or np.abs(self.x - earlier).max() < 1e-10:
                return self
        raise AssertionError("the reference did not settle")

    def predict(self, points, time=None):
        """The mean and the variance (points, components) at the user's points, on the scale of
        the link and in units of the noise's variance.
        """
        chart, design = self.data.chart, self.data.design
        frames = chart.frames(points, 0)
        query = PointBlock.query(
            chart.to_plane(points),
            self.layout.measured if self.layout.coupled else self.layout.columns,
            frames=frames if self.layout.coupled else None,
            covariates=design and design.table(points),
            times=None if time is None else np.full(len(points), time),
        )
        rows, base = self.rows(query)
        mean = (rows @ self.x + base).reshape(len(points), -1)
        variance = np.sum((rows @ self.root) ** 2, axis=1).reshape(len(points), -1)
        if self.layout.lifted and not self.layout.coupled:
            mean = np.einsum("nka,na->nk", frames, mean)
        if len(self.stations) and not self.layout.coupled:  # a new place has an offset too
            variance += self.model.energy.static[1]
        return mean, np.broadcast_to(variance, mean.shape)

    def rows(self, block):
        """What each unknown adds to each equation of a block of points, and what the mean does."""
        placed = Placement(self.basis, block.points)
        table = self.layout.tabulate(self.basis, placed.cells, block.points, block.derivative)
        table = block.measure(table).reshape(len(block), -1, table.shape[-1])
        unknowns = self.layout.unknowns(self.basis.cell_dofs[placed.cells])
        space = np.zeros((*table.shape[:2], len(self.mean)))
        np.put_along_axis(space, np.broadcast_to(unknowns[:, None], table.shape), table, axis=2)
        times = np.zeros(len(block)) if block.times is None else block.times
        parts = np.c_[np.ones(len(block)), times[:, None] == self.frames]
        stations = np.all(block.points[:, None] == self.stations, axis=2)
        columns = [
            np.einsum("np,nru->nrpu", parts, space).reshape(*space.shape[:2], -1),
            space @ self.background,
            np.broadcast_to(stations[:, None], (*space.shape[:2], len(self.stations))),
            self._effects(block, space.shape[1]),
        ]
        return np.vstack(np.concatenate(columns, axis=2)), np.vstack(space @ self.mean)

    def _effects(self, block, equations):
        if not (design := self.data.design):
            return np.empty((len(block), equations, 0))
        if block.derivative:  # of a scalar, on a plane
            steps = 1e-5 * np.eye(2)
            slopes = [design.at(block.points + h) - design.at(block.points - h) for h in steps]
            return np.stack(slopes, axis=1) / 2e-5
        x = design.matrix(block.covariates)
        return np.array([np.kron(row, np.eye(equations)) for row in x])

    def _tangents(self, kept):
        """For each block, rows, targets and weights: infinite for exact data."""
        link, columns = self.data.link, self.layout.columns
        for i, (observation, block) in enumerate(
            zip(self.data.observations, self.data.blocks, strict=True)
        ):
            if not isinstance(block, PointBlock):
                yield self._totals(block)
                continue
            block = block if kept is None else block[kept[i]]
            rows, base = self.rows(block)
            data = block.data + (0 if block.derivative else block.measure(self._level(len(block))))
            data = data.reshape(len(block), columns, -1).mT.reshape(-1, columns)
            weights = np.broadcast_to(block.weights, block.data.shape).reshape(
                len(block), columns, -1
            )
            weights = np.full(len(rows), np.inf) if block.exact else weights[:, 0].ravel()
            if block.sizes is not None:  # Poisson's, whose first guess is the counts themselves
                counts, eta = observation.block.data[block.rows, 0], rows @ self.x + base
                expected = block.sizes[:, None] * link.inverse(eta)
                data, weights = eta + counts / expected - 1, expected.ravel()
            yield rows, data - base, weights

    def _totals(self, block):
        link, design = self.data.link, self.data.design
        rows, sums = np.zeros((len(block), len(self.x))), np.zeros(len(block))
        for rule in rules(self.basis, block.regions.shapes, 8 * bool(link or design)):
            table = design and design.table(self.data.chart.to_user(rule.points))
            own, base = self.rows(PointBlock.query(rule.points, 1, covariates=table))
            eta = (own @ self.x + base)[:, 0]
            shares = (rule.regions == np.arange(len(block))[:, None]) * rule.weights
            rows += shares * link.slope(eta) @ own
            sums += shares @ link.inverse(eta)
        with np.errstate(divide="ignore"):
            return rows, (block.totals - sums)[:, None] + rows @ self.x, 1 / block.variances

    def _within_bounds(self, x):
        """The nearest point in the posterior's own metric, by Lawson and Hanson's method."""
        if not self.model.is_bounded:
            return x
        hull, count = self.basis.hull().toarray(), len(self.frames)
        parts = np.c_[np.ones(count), np.eye(count)] if count else np.eye(1)
        rows = np.c_[np.kron(parts, hull), np.tile(hull @ self.background, (len(parts), 1))]
        rows = np.pad(rows, ((0, 0), (0, len(x) - rows.shape[1])))
        values = (rows @ x + np.tile(hull @ self.mean, (len(parts), 1)))[:, 0]
        lower, upper = self.model.bounds
        needs, moves = np.r_[lower - values, values - upper], np.r_[rows, -rows] @ self.root
        system = np.c_[moves, needs][np.isfinite(needs)].T
        goal = np.eye(len(system))[-1]
        left = system @ optimize.nnls(system, goal, maxiter=100_000)[0] - goal
        return x - self.root @ left[:-1, None] / left[-1]

    def _offset(self):
        offset = self.data.offset
        shape = self.layout.block, self.layout.columns
        return offset.reshape(shape) if offset.any() else np.zeros(shape)

    def _level(self, count):
        return np.broadcast_to(self.data.offset[:, None], (count, len(self.data.offset), 1))


def _null_space(rows):
    return linalg.null_space(rows) if len(rows) else np.eye(rows.shape[1])


def _inverse_root(matrix):
    scales = np.diag(matrix) ** -0.5
    factor = np.linalg.cholesky(matrix * np.outer(scales, scales))
    return scales[:, None] * linalg.solve_triangular(factor, np.eye(len(factor)), lower=True).T
