"""An approximator laid over a state space: its nodes, and the weights of any point on them.

The nodes are a product of factors. A factor covers one or more columns of the state, and a
point's weights are the products of its weights in each factor. W is the number of weights.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchfvi.approximation.axis import Axis
from torchfvi.model.space import Space
from torchfvi.model.tensors import Named, lattice, take

HIGHEST_DEGREE = 1000

Weights = tuple[Tensor, Tensor | None]
"""Node numbers [W, ...], int32, and their weights [W, ...]; None if W is 1. They broadcast."""


@dataclass
class Narrowed:
    """A `factor` with fewer weights and the same fit, once its M nodes have these means [W, M]."""

    factor: "Factor"
    index: Tensor
    weight: Tensor


class Factor:
    """The nodes of some columns of the state, and an averager on them."""

    columns: tuple[int, ...]
    nodes: list[Tensor]
    """For each column, its value at every node of the factor."""
    width: int
    interpolates = True
    """Whether a point on a node has all its weight there."""
    consecutive = False
    """Whether a point's nodes follow each other along an axis."""

    @property
    def size(self) -> int:
        return self.nodes[0].shape[0]

    @property
    def is_local(self) -> bool:
        """Whether a point has weight on a live node only if one of its `anchors` is live."""
        return self.interpolates

    def weights(self, columns: list[Tensor]) -> Weights:
        """The weights of the points whose columns, all of the state's, are given."""
        raise NotImplementedError

    def anchors(self, columns: list[Tensor]) -> Weights:
        """Weights on the nodes around a point, or on one node alone if it sits there."""
        return self.weights(columns)

    def narrowed(self) -> Narrowed | None:
        """This factor with most of its sum taken ahead, where that can be done exactly."""
        return None

    def smooth(self, table: Tensor) -> Tensor:
        """The fit at the nodes, along the middle axis of `table` [..., size, ...]."""
        index, weight = self._at_nodes
        picked = table.index_select(1, index).view(table.shape[0], *weight.shape[:2], -1)
        return (picked * weight).sum(1)

    @cached_property
    def _at_nodes(self) -> tuple[Tensor, Tensor]:
        own = dict(zip(self.columns, self.nodes, strict=True))
        index, weight = self.weights([own.get(i, self.nodes[0]) for i in range(max(own) + 1)])
        assert weight is not None
        return index.expand(weight.shape).reshape(-1), weight[..., None]


class DiscreteFactor(Factor):
    """A discrete column, which is never interpolated."""

    width = 1

    def __init__(self, column: int, space: Space) -> None:
        self.columns, self.nodes = (column,), [space.values[column]]
        self.variable = space.discretes[column]

    def weights(self, columns: list[Tensor]) -> Weights:
        return self.variable.index(columns[self.columns[0]]).int()[None], None


class AxisFactor(Factor):
    """One continuous column of a grid. As it stands, it interpolates linearly."""

    width, consecutive = 2, True

    def __init__(self, column: int, axis: Axis) -> None:
        self.columns, self.nodes, self.axis = (column,), [axis.nodes], axis

    def weights(self, columns: list[Tensor]) -> Weights:
        return self._tents(columns, snap=False)

    def anchors(self, columns: list[Tensor]) -> Weights:
        return self._tents(columns, snap=True)

    def _tents(self, columns: list[Tensor], snap: bool) -> Weights:
        cell, share = self.axis.corners(columns[self.columns[0]], snap)
        return self.axis.wrap(torch.stack([cell, cell + 1])), torch.stack([1 - share, share])


def steps_like(count: int, points: Tensor) -> Tensor:
    """0..count-1 as int32, on an axis in front of those of `points`."""
    return torch.arange(count, dtype=torch.int32, device=points.device).view(-1, *[1] * points.ndim)


def product(parts: list[Weights], strides: list[int]) -> Weights:
    """The weights on the product of several factors, whose nodes are `strides` apart."""
    scaled = [(i * s if s != 1 else i, w) for (i, w), s in zip(parts, strides, strict=True)]
    # The narrow factors first, while the tensors are small.
    index, weight = (ordered := sorted(scaled, key=lambda part: part[0].shape[0]))[0]
    for other_index, other_weight in ordered[1:]:
        index = (index[:, None] + other_index[None]).flatten(0, 1)
        if weight is None or other_weight is None:
            weight = other_weight if weight is None else weight
        else:
            weight = (weight[:, None] * other_weight[None]).flatten(0, 1)
    return index, weight


def strides_of(sizes: list[int]) -> list[int]:
    """The strides of an array of these sizes, with the last index the fastest."""
    return [math.prod(sizes[i + 1 :]) for i in range(len(sizes))]


class Basis:
    """The N nodes of a state space and an averager on them. Discrete columns need no factor."""

    trend: Any = None
    """The `Trend`, if the averager has only what one leaves."""
    is_product = True
    """Whether the factors alone give the weights."""

    def __init__(
        self,
        space: Space,
        factors: list[Factor],
        axes: dict[int, Axis] | None = None,
        averages: bool = True,
        continuous: bool = True,
    ) -> None:
        self.space = space
        self.axes = axes
        """The axis of each continuous column, or None if the nodes are scattered."""
        self.averages = averages
        """Whether the weights are nonnegative, on which every guarantee rests."""
        self.continuous = continuous or not space.intervals
        """Whether the fit has no jumps."""
        covered = {column for factor in factors for column in factor.columns}
        discrete = [DiscreteFactor(i, space) for i in space.discretes if i not in covered]
        self.factors = sorted([*factors, *discrete], key=lambda factor: factor.columns[0])
        self.sizes = [factor.size for factor in self.factors]
        self.strides = strides_of(self.sizes)
        self.size = math.prod(self.sizes)
        self.width = math.prod(factor.width for factor in self.factors)
        self.interpolates = all(factor.interpolates for factor in self.factors)
        self.is_local = self.continuous and all(factor.is_local for factor in self.factors)

    @cached_property
    def nodes(self) -> Named:
        """The nodes, as a batch [N]."""
        columns: dict[int, Tensor] = {}
        for k, factor in enumerate(self.factors):
            shape = [-1 if j == k else 1 for j in range(len(self.sizes))]
            for column, values in zip(factor.columns, factor.nodes, strict=True):
                columns[column] = values.view(shape).expand(self.sizes).reshape(-1)
        return self.space.group([columns[i] for i in sorted(columns)])

    def describe(self, node: int) -> str:
        """One node, as a message names it."""
        one = {name: tensor[node] for name, tensor in self.nodes.items()}
        return self.space.describe(self.space.matrix(one).tolist())

    def anchors(self, columns: list[Tensor]) -> tuple[Tensor, Tensor]:
        """Weights on the nodes around each point, where some column is continuous."""
        index, weight = product([factor.anchors(columns) for factor in self.factors], self.strides)
        assert weight is not None
        return index, weight

    def weights(self, columns: list[Tensor], dead: Tensor | None = None) -> Weights:
        """The weights of the given points, renormalised over the nodes that are not `dead` [N].

        A point is dead only if all its anchors are, and then it keeps its weight on them. One
        whose anchors live but whose weights all fall on dead nodes uses the live anchors.
        """
        main = product([factor.weights(columns) for factor in self.factors], self.strides)
        if dead is None or (main[1] is None and not self.space.intervals):
            return main
        index, weight = self.anchors(columns)
        live, alive = _over_live(index, weight, dead)
        weight = torch.where(alive, live, weight)
        if self.interpolates and self.continuous:
            return index.expand(weight.shape), weight
        own = torch.ones_like(main[0], dtype=weight.dtype) if main[1] is None else main[1]
        own, usable = _over_live(main[0], own, dead)
        usable = usable & alive
        own, weight = own * usable, weight * ~usable
        return torch.cat([main[0].expand(own.shape), index.expand(weight.shape)]), torch.cat(
            [own, weight]
        )


def _over_live(index: Tensor, weight: Tensor, dead: Tensor) -> tuple[Tensor, Tensor]:
    """The weights renormalised over the live nodes, and where there were any."""
    live = weight * ~take(dead, index)
    total = live.sum(0)
    found = total > 0
    return live / torch.where(found, total, 1), found


def grid_nodes(axes: dict[int, Axis]) -> list[Tensor]:
    """The nodes of a factor that covers all the `axes` at once."""
    return lattice([axis.nodes for axis in axes.values()])
