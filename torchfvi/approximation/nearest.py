"""Equal weights on the nearest nodes."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchfvi.approximation.approximator import Approximator
from torchfvi.approximation.axis import Axis
from torchfvi.approximation.basis import (
    AxisFactor,
    Basis,
    Factor,
    Weights,
    grid_nodes,
    product,
    steps_like,
    strides_of,
)
from torchfvi.approximation.cloud import CloudFactor
from torchfvi.errors import require_count
from torchfvi.model.space import Space
from torchfvi.model.tensors import take


@dataclass(frozen=True, eq=False, repr=False)
class Nearest(Approximator):
    """The mean of the `k` nearest nodes; `k=1` is ordinary discretisation.

    `points` is as for `Kernel`. Distances are in node spacings on a grid, and in shares of the
    box among scattered nodes.
    """

    points: Any = None
    k: int = 1

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "k", require_count("Nearest's k", self.k))

    def on_grid(self, space: Space, axes: dict[int, Axis]) -> Basis:
        if self.k == 1:
            return Basis(
                space, [NearestAxis(i, axis) for i, axis in axes.items()], axes, continuous=False
            )
        return Basis(space, [self._checked(_NearestOnGrid(axes, self.k))], axes, continuous=False)

    def on_cloud(self, space: Space, nodes: Tensor) -> Basis:
        return Basis(
            space, [self._checked(_NearestInCloud(space, nodes, self.k))], continuous=False
        )

    def _checked(self, factor: Factor) -> Factor:
        if self.k > factor.size:
            raise ValueError(f"Nearest's k is {self.k}, but there are only {factor.size} nodes.")
        return factor


class NearestAxis(AxisFactor):
    """The nearest node along one axis."""

    width = 1

    def weights(self, columns: list[Tensor]) -> Weights:
        position = self.axis.position(columns[self.columns[0]]).detach()
        return self.axis.wrap(position.round().int())[None], None


def _equal(index: Tensor, dtype: torch.dtype) -> Weights:
    count = index.shape[0]
    return index, None if count == 1 else torch.full_like(index, 1 / count, dtype=dtype)


class _NearestOnGrid(Factor):
    """The k nearest nodes of a grid are among the k nearest along each axis."""

    interpolates = False

    def __init__(self, axes: dict[int, Axis], k: int) -> None:
        self.axes, self.columns, self.nodes, self.width = axes, tuple(axes), grid_nodes(axes), k
        self.strides = strides_of([axis.count for axis in axes.values()])

    def weights(self, columns: list[Tensor]) -> Weights:
        own = torch.broadcast_tensors(*(columns[i].detach() for i in self.columns))
        squared = torch.zeros_like(own[0])[None]
        index = squared.int()
        for axis, values, stride in zip(self.axes.values(), own, self.strides, strict=True):
            count = min(2 * self.width, axis.count)
            first = axis.position(values).int() - (count // 2 - 1)
            first = first if axis.periodic else first.clamp(0, axis.count - count)
            near = axis.wrap(first + steps_like(count, values))
            distance = take(axis.marks, near) - axis.offset(values)
            if axis.periodic:
                distance = distance - axis.cells * (distance / axis.cells).round()
            squared = (squared[:, None] + distance.square()).flatten(0, 1)
            index = (index[:, None] + near * stride).flatten(0, 1)
            squared, kept = squared.topk(min(self.width, squared.shape[0]), 0, largest=False)
            index = index.gather(0, kept)
        return _equal(index, squared.dtype)

    def anchors(self, columns: list[Tensor]) -> Weights:
        return product(
            [AxisFactor(*pair).anchors(columns) for pair in self.axes.items()], self.strides
        )


class _NearestInCloud(CloudFactor):
    def __init__(self, space: Space, nodes: Tensor, k: int) -> None:
        super().__init__(space, nodes)
        self.width, self.interpolates = k, k == 1

    def weights(self, columns: list[Tensor]) -> Weights:
        return _equal(self.nearest(self.points(columns), self.width), self.space.dtype)
