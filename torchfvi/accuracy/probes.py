"""The test points at which a solution's residual is measured."""

import math

import numpy as np
import scipy
import torch
from torch import Tensor

from torchfvi.approximation.basis import Basis
from torchfvi.approximation.samplers import Sobol
from torchfvi.model.tensors import Named

_AT_AN_END = 0.06
"""The share of points put into each end cell of an axis, where a fit is often at its worst."""

_EDGE = 1e-12
"""A node this close to an end of its range, as a share of the range, is on that end."""

_FINEST = 0.01
"""In cells, the closest that a search around a bad point looks."""


class Probes:
    """Points of the box by their position [B, d], which counts the cells between the nodes.

    So every cell has the same chance of a test, however unevenly the nodes lie. A discrete column
    has one cell for each value.
    """

    def __init__(self, basis: Basis, seed: int) -> None:
        self.basis, self.space, self.seed = basis, basis.space, seed
        self.random = np.random.default_rng(seed)
        self.knots = {i: _knots(basis, i) for i in self.space.intervals}
        """For each continuous column, the ends of its cells as shares of its range."""
        self.cells = np.array(
            [
                len(self.knots[i]) - 1 if i in self.knots else self.space.discretes[i].n
                for i in range(len(self.space.columns))
            ]
        )
        self.continuous = np.array([i in self.knots for i in range(len(self.cells))])

    def spread(self, count: int) -> np.ndarray:
        """Points all over the box: in the middle of cells, on their corners, and anywhere."""
        if not (self.knots or self.space.iid) and self.space.combinations <= count:
            return np.indices(self.cells.tolist()).reshape(len(self.cells), -1).T + 0.5
        position = Sobol(count).unit_points(len(self.cells), self.seed).numpy() * self.cells
        inside, side = position % 1, self.random.random(position.shape)
        position = np.where(side < _AT_AN_END, inside, position)
        position = np.where(side > 1 - _AT_AN_END, self.cells - 1 + inside, position)
        # Each kind takes a run of the sequence, which is evenly spread by itself.
        middles, corners = (min(count // k, 2 * math.prod(self.cells.tolist())) for k in (2, 8))
        row = np.arange(count)[:, None]
        position = np.where(self.continuous & (row < middles), np.floor(position) + 0.5, position)
        return np.where(self.continuous & (row >= count - corners), position.round(), position)

    def at_bends(self, values: Tensor, count: int) -> np.ndarray:
        """Points on both sides of the `count` nodes of a grid at which `values` [N] bend most.

        A kink spoils the fit in one cell alone, which evenly spread points are likely to miss.
        """
        axes = self.basis.axes
        if not axes:
            return np.empty((0, len(self.cells)))
        order = [i for factor in self.basis.factors for i in factor.columns]
        flat = values.double().nan_to_num(math.nan, math.nan, math.nan).cpu().numpy()
        grid = flat.reshape([axes[i].count if i in axes else self.cells[i] for i in order])
        grid = grid.transpose(np.argsort(order))
        places = {i: _shares(self.basis, i) for i in axes}
        sizes_along = [_weighed(_bends(grid, i, own), i).ravel() for i, own in places.items()]
        bends = np.max(sizes_along, 0)
        nodes = np.argpartition(-bends, min(count, len(bends) - 1))[:count]
        nodes = nodes[bends[nodes] > 0]
        position = np.stack(np.unravel_index(nodes, grid.shape), 1) + 0.5 * ~self.continuous
        for i, shares in places.items():
            position[:, i] += shares[0] > _EDGE
        along = np.array(list(places))[np.argmax([own[nodes] for own in sizes_along], 0)]
        step = 0.5 * np.eye(grid.ndim)[along]
        return np.concatenate([position - step, position + step])

    def around(self, centres: np.ndarray, count: int, spread: int) -> np.ndarray:
        """Points near the `centres`, from within one cell up to the gap between `spread` points."""
        centres = centres[np.arange(count) % len(centres)]
        gap = np.maximum(self.cells / spread ** (1 / len(self.knots)), 1)
        scale = gap * (_FINEST / gap) ** self.random.random((count, 1))
        moved = centres + self.continuous * scale * self.random.uniform(-1, 1, centres.shape)
        return moved.clip(0, self.cells)

    def states(self, position: np.ndarray) -> Named:
        """The batch of states at these positions."""
        unit = position / self.cells
        for i, knots in self.knots.items():
            unit[:, i] = np.interp(position[:, i], np.arange(len(knots)), knots)
        return self.space.from_unit(torch.from_numpy(unit))

    def some_nodes(self, size: int, count: int) -> Tensor:
        """The numbers of up to `count` of `size` nodes."""
        chosen = np.arange(size) if size <= count else self.random.choice(size, count, False)
        return torch.from_numpy(chosen).to(self.space.device)


def _knots(basis: Basis, column: int) -> np.ndarray:
    space = basis.space
    if basis.axes is None:
        per_axis = (basis.size / space.combinations) ** (1 / len(space.intervals))
        return np.linspace(0, 1, round(per_axis) + 1)
    shares = _shares(basis, column)
    return np.concatenate([[0], shares[(shares > _EDGE) & (shares < 1 - _EDGE)], [1]])


def _shares(basis: Basis, column: int) -> np.ndarray:
    """The nodes of one axis of a grid, as shares of its range."""
    assert basis.axes is not None
    variable = basis.space.intervals[column]
    nodes, (start, stop) = basis.axes[column].exact.numpy(), variable.span
    return ((np.log(nodes) if variable.log else nodes) - start) / (stop - start)


def _bends(grid: np.ndarray, axis: int, shares: np.ndarray) -> np.ndarray:
    """How far each node lies from the line through its neighbours; 0 if one is missing or dead."""
    lines = np.moveaxis(grid, axis, -1)
    weight = (shares[1:-1] - shares[:-2]) / (shares[2:] - shares[:-2])
    bends = np.zeros_like(lines)
    bends[..., 1:-1] = lines[..., 1:-1] - (1 - weight) * lines[..., :-2] - weight * lines[..., 2:]
    return np.moveaxis(np.abs(np.nan_to_num(bends)), -1, axis)


def _weighed(bends: np.ndarray, axis: int) -> np.ndarray:
    """What stands out from the bends two nodes away is a kink, which costs four times as much."""
    around = scipy.ndimage.maximum_filter(bends, footprint=[1, 0, 0, 0, 1], axes=(axis,))
    return bends + 3 * np.maximum(bends - around, 0)
