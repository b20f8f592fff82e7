"""Each averager's weights straight from its definition: one point at a time, over every node."""

import itertools
import math
from functools import reduce

import numpy as np
from scipy import interpolate, spatial

import torchfvi as fvi

KERNELS = {
    "gaussian": lambda t: np.exp(t.min() ** 2 - t**2),
    "exponential": lambda t: np.exp(t.min() - t),
    "epanechnikov": lambda t: np.maximum(1 - t**2, 0),
}


class Line:
    """The nodes of one interval, in the axis's units."""

    def __init__(self, variable, nodes, scattered):
        self.variable, self.periodic = variable, variable.periodic
        self.scale = np.log if variable.log else np.asarray
        self.marks = self.scale(nodes)
        self.low, self.high = self.scale([variable.low, variable.high])
        self.length = self.high - self.low
        self.count = len(nodes)
        # A grid ends at its last nodes, even if the box goes further.
        self.ends = (variable.low, variable.high) if scattered else (min(nodes), max(nodes))
        covered = self.length if self.periodic else np.ptp(self.marks)
        self.spacing = covered / max(self.count - (not self.periodic), 1)

    def inside(self, value):
        if self.periodic:
            return self.low + (value - self.low) % self.length
        return float(self.scale(np.clip(value, *self.ends)))

    def gaps(self, value):
        gaps = np.abs(self.marks - self.inside(value))
        return np.minimum(gaps, self.length - gaps) if self.periodic else gaps

    def tents(self, value):
        period = self.length if self.periodic else None
        at = self.inside(value)
        return np.array([np.interp(at, self.marks, e, period=period) for e in np.eye(self.count)])

    def cell(self, value):
        """The nodes before and after a point, and its share of the way between them."""
        tents = self.tents(value)
        used = np.flatnonzero(tents)
        before, after = (used[0], used[-1]) if np.ptp(used) <= 1 else (used[-1], used[0])
        return before, after, tents[after] * (before != after)

    def splines(self, value, degree):
        at = self.inside(value)
        if self.periodic:
            bump = interpolate.BSpline.basis_element(np.arange(degree + 2) - (degree + 1) / 2)
            steps = self.gaps(value) / self.spacing
            return np.where(steps < (degree + 1) / 2, bump(steps), 0)
        inner = np.linspace(self.low, self.high, self.count - degree + 1)
        knots = np.r_[[self.low] * degree, inner, [self.high] * degree]
        means = [knots[j + 1 : j + degree + 1].mean() for j in range(self.count)]
        np.testing.assert_allclose(self.marks, means, atol=1e-12)
        return interpolate.BSpline.design_matrix([at], knots, degree).toarray()[0]


class PlainWeights:
    """Maps a state [d] to its weights [N] on the `nodes` [N, d] of a solution."""

    def __init__(self, model, approximator, nodes):
        named = [(n, v) for n, v in model.states.items() for _ in range(v.size or 1)]
        self.approximator, self.nodes = approximator, np.asarray(nodes)
        self.smooth = [i for i, (_, v) in enumerate(named) if isinstance(v, fvi.Interval)]
        self.discrete = [i for i in range(len(named)) if i not in self.smooth]
        self.names = [named[i][0] for i in self.smooth]
        self.points, self.point_of = np.unique(
            self.nodes[:, self.smooth], return_inverse=True, axis=0
        )
        points = approximator.points
        self.scattered = isinstance(points, fvi.Sobol | fvi.MonteCarlo) or np.ndim(points) == 2
        self.lines = [
            Line(named[i][1], column if self.scattered else np.unique(column), self.scattered)
            for i, column in zip(self.smooth, self.points.T, strict=True)
        ]

    def __call__(self, state):
        state = np.asarray(state, float)
        alike = np.isclose(self.nodes[:, self.discrete], state[self.discrete]).all(1)
        if not self.smooth:
            return alike * 1.0
        own = (self._on_cloud if self.scattered else self._on_grid)(state[self.smooth])
        return alike * (own / own.sum())[self.point_of.ravel()]

    def _on_grid(self, point):
        method, pairs = self.approximator, list(zip(self.lines, point, strict=True))
        if isinstance(method, fvi.Simplex):
            return self._kuhn([line.cell(value) for line, value in pairs])
        if isinstance(method, fvi.Nearest):
            squares = [(line.gaps(value) / line.spacing) ** 2 for line, value in pairs]
            return _nearest(reduce(np.add.outer, squares).ravel(), method.k)
        if isinstance(method, fvi.Kernel):
            parts = [
                self._kernel(line.gaps(value) / self._bandwidth(name, line.spacing))
                for name, (line, value) in zip(self.names, pairs, strict=True)
            ]
        elif isinstance(method, fvi.Spline):
            parts = [line.splines(value, method.degree) for line, value in pairs]
        else:
            parts = [line.tents(value) for line, value in pairs]
        return reduce(np.multiply.outer, parts).ravel()

    def _kuhn(self, cells):
        weights = np.zeros([line.count for line in self.lines])
        corner, left = [cell[0] for cell in cells], 1.0
        for axis in sorted(range(len(cells)), key=lambda k: -cells[k][2]):
            weights[tuple(corner)] += left - cells[axis][2]
            _, corner[axis], left = cells[axis]
        weights[tuple(corner)] += left
        return weights.ravel()

    def _on_cloud(self, point):
        method = self.approximator
        gaps = np.array([line.gaps(v) for line, v in zip(self.lines, point, strict=True)]).T
        lengths = np.array([line.length for line in self.lines])
        distances = np.linalg.norm(gaps / lengths, axis=1)
        if isinstance(method, fvi.Nearest):
            return _nearest(distances, method.k)
        if isinstance(method, fvi.Kernel):
            spacings = lengths * len(self.points) ** (-1 / len(self.lines))
            widths = list(map(self._bandwidth, self.names, spacings))
            return self._kernel(np.linalg.norm(gaps / widths, axis=1))
        inside = self._delaunay(point)
        return _nearest(distances, 1) if inside is None else inside

    def _delaunay(self, point):
        unit = np.array([(line.marks - line.low) / line.length for line in self.lines]).T
        at = [(k.inside(v) - k.low) / k.length for k, v in zip(self.lines, point, strict=True)]
        turns = itertools.product(*([-1, 0, 1] if line.periodic else [0] for line in self.lines))
        tiles = np.concatenate([unit + turn for turn in turns])
        for vertices in spatial.Delaunay(tiles).simplices:
            system = np.vstack([tiles[vertices].T, np.ones(len(vertices))])
            if abs(np.linalg.det(system)) > 1e-12:
                shares = np.linalg.solve(system, [*at, 1])
                if shares.min() > -1e-9:
                    return np.bincount(vertices % len(unit), shares.clip(0), len(unit))
        return None

    def _bandwidth(self, name, spacing):
        given = self.approximator.bandwidth
        return (given.get(name) if isinstance(given, dict) else given) or spacing

    def _kernel(self, distances):
        weights = KERNELS[self.approximator.kernel](distances)
        return weights / weights.sum() if weights.any() else _nearest(distances, 1)


def _nearest(distances, count):
    """Equal weights on the `count` nearest, or NaN where a tie leaves them undefined."""
    order = np.argsort(distances)
    if count < len(order) and math.isclose(*distances[order[count - 1 : count + 1]], rel_tol=1e-9):
        return np.full(len(order), np.nan)
    return np.bincount(order[:count], minlength=len(order)) / count
