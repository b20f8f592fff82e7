"""The test points at which a solution's residual is measured."""

import math

import numpy as np
import torch
from torch import Tensor

from torchfvi.approximation.basis import Basis
from torchfvi.approximation.samplers import Sobol
from torchfvi.model.tensors import Named

_AT_AN_END = 0.06
"""The share of points put into each end cell of an axis, where a fit is often at its worst."""

_FINEST = 0.01
"""In cells, the closest that a search around a bad point looks."""


class Probes:
    """Points of the box by their position [B, d], which counts the cells between the nodes.

    So every cell has the same chance of a test, however unevenly the nodes lie. A discrete column
    has one cell for each value.
    """

    def __init__(self, basis: Basis, seed: int) -> None:
        self.space, self.seed = basis.space, seed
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
        if not self.knots and self.space.combinations <= count:
            return np.indices(self.cells).reshape(len(self.cells), -1).T + 0.5
        position = Sobol(count)._unit_points(len(self.cells), self.seed).numpy() * self.cells
        inside, side = position % 1, self.random.random(position.shape)
        position = np.where(side < _AT_AN_END, inside, position)
        position = np.where(side > 1 - _AT_AN_END, self.cells - 1 + inside, position)
        # Each kind takes a run of the sequence, which is evenly spread by itself.
        middles, corners = (min(count // k, 2 * math.prod(self.cells.tolist())) for k in (2, 8))
        row = np.arange(count)[:, None]
        position = np.where(self.continuous & (row < middles), np.floor(position) + 0.5, position)
        return np.where(self.continuous & (row >= count - corners), position.round(), position)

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
    space, variable = basis.space, basis.space.intervals[column]
    if basis.axes is None:
        per_axis = (basis.size / space.combinations) ** (1 / len(space.intervals))
        return np.linspace(0, 1, round(per_axis) + 1)
    nodes, (start, stop) = basis.axes[column].exact.numpy(), variable.span
    shares = ((np.log(nodes) if variable.log else nodes) - start) / (stop - start)
    return np.concatenate([[0], shares[(shares > 1e-12) & (shares < 1 - 1e-12)], [1]])
