"""Scattered nodes over the continuous columns of the state."""

from functools import cached_property

import numpy as np
import scipy
import torch
from torch import Tensor

from torchfvi.approximation.basis import Factor, Weights
from torchfvi.model.space import Space
from torchfvi.model.tensors import take, tracing


class CloudFactor(Factor):
    """Scattered nodes. Distances are measured in the unit cube that the box is scaled to."""

    def __init__(self, space: Space, nodes: Tensor) -> None:
        self.space, self.columns = space, tuple(space.intervals)
        self.dimension = len(self.columns)
        self.nodes = [column.to(space.device, space.dtype).contiguous() for column in nodes.T]
        self.periodic = [variable.periodic for variable in space.intervals.values()]
        self.unit = self._to_unit(self.nodes)
        """The nodes [size, dimension] in the unit cube."""

    def points(self, columns: list[Tensor]) -> Tensor:
        """The nearest points [..., dimension] of the box, in the unit cube."""
        if tracing():
            raise ValueError("scattered nodes cannot be exported; solve on a grid")
        return self._to_unit([columns[i] for i in self.columns])

    def _to_unit(self, own: list[Tensor]) -> Tensor:
        shares = [
            (variable.to_axis(values) - variable.span[0]) / (variable.span[1] - variable.span[0])
            for variable, values in zip(self.space.intervals.values(), own, strict=True)
        ]
        return torch.stack(torch.broadcast_tensors(*shares), -1)

    def _for_tree(self, points: Tensor) -> np.ndarray:
        array = on_host(points)
        return np.where(self.periodic, array % 1 % 1, array)

    @cached_property
    def _tree(self) -> "scipy.spatial.KDTree":
        periods = np.array(self.periodic, dtype=float) if any(self.periodic) else None
        return scipy.spatial.KDTree(self._for_tree(self.unit), boxsize=periods)

    def nearest(self, points: Tensor, count: int) -> Tensor:
        """The numbers [count, ...] of the nodes nearest to `points` [..., dimension]."""
        ranks = list(range(1, count + 1))
        found = self._tree.query(self._for_tree(points), ranks, workers=torch.get_num_threads())[1]
        index = torch.as_tensor(found.T, dtype=torch.int32, device=points.device)
        return index.reshape(count, *points.shape[:-1])

    def anchors(self, columns: list[Tensor]) -> Weights:
        points = self.points(columns).detach()
        index = self.nearest(points, min(self.dimension + 1, self.size))
        distance = self.wrapped(take(self.unit, index) - points).norm(dim=-1)
        on_node = distance <= 64 * torch.finfo(distance.dtype).eps
        closeness = torch.where(on_node.any(0), on_node.to(distance.dtype), 1 / distance)
        return index, closeness / closeness.sum(0)

    def wrapped(self, difference: Tensor) -> Tensor:
        """Differences [..., dimension], taken the short way round on periodic axes."""
        if not any(self.periodic):
            return difference
        return difference - difference.round() * difference.new_tensor(self.periodic)


def on_host(points: Tensor) -> np.ndarray:
    """Points [..., dimension] as a matrix for SciPy."""
    return points.detach().reshape(-1, points.shape[-1]).cpu().double().numpy()
