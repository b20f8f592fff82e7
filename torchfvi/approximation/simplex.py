"""Barycentric interpolation: d + 1 nodes carry a point's weight, where `Linear` needs 2^d."""

import itertools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy
import torch
from torch import Tensor

from torchfvi.approximation.approximator import Approximator
from torchfvi.approximation.axis import Axis
from torchfvi.approximation.basis import Basis, Factor, Weights, grid_nodes, strides_of
from torchfvi.approximation.cloud import CloudFactor, on_host
from torchfvi.approximation.linear import linear_basis
from torchfvi.errors import require_count
from torchfvi.model.space import Space

_MOST_NUMBERS = 2**27
_MOST_POINTS = 2**23
"""In the maps of a mesh, of which each simplex has one with the square of the dimension."""


@dataclass(frozen=True, eq=False, repr=False)
class Simplex(Approximator):
    """Kuhn's triangulation on a grid, and Delaunay's on scattered nodes.

    `points` is as for `Kernel`. Outside the hull of scattered nodes, the nearest node has the
    weight; drawn nodes start with the corners of the box, so that their hull fills it.
    """

    points: Any = None

    def on_grid(self, space: Space, axes: dict[int, Axis]) -> Basis:
        return linear_basis(space, axes) if len(axes) == 1 else Basis(space, [_Kuhn(axes)], axes)

    def scatter(self, unit: Tensor) -> Tensor:
        count, dimension = unit.shape
        if count < 2 ** (dimension + 1):
            return unit
        corners = unit.new_tensor(list(itertools.product((0.0, 1.0), repeat=dimension)))
        return torch.cat([corners, unit[len(corners) :]])

    def on_cloud(self, space: Space, nodes: Tensor) -> Basis:
        wrapped = [v.nearest(c) for v, c in zip(space.intervals.values(), nodes.T, strict=True)]
        nodes = torch.stack(wrapped, 1)
        nodes = nodes[np.sort(np.unique(nodes.numpy(), axis=0, return_index=True)[1])]
        if nodes.shape[1] > 1:
            return Basis(space, [_Delaunay(space, nodes)])
        ((column, variable),) = space.intervals.items()
        axis = Axis(variable, nodes[:, 0].sort().values, space.device, space.dtype)
        return linear_basis(space, {column: axis})


class _Kuhn(Factor):
    """From a cell's first corner, step along the axes in the order of the point's shares."""

    def __init__(self, axes: dict[int, Axis]) -> None:
        self.axes, self.columns, self.nodes = axes, tuple(axes), grid_nodes(axes)
        self.width = len(axes) + 1
        self.strides = strides_of([axis.count for axis in axes.values()])

    def weights(self, columns: list[Tensor], snap: bool = False) -> Weights:
        corners = [axis.corners(columns[i], snap) for i, axis in self.axes.items()]
        falling = list(torch.broadcast_tensors(*(share for _, share in corners)))
        for end in range(len(falling) - 1, 0, -1):
            for j in range(end):
                pair = falling[j], falling[j + 1]
                falling[j], falling[j + 1] = torch.maximum(*pair), torch.minimum(*pair)
        levels = torch.stack([torch.ones_like(falling[0]), *falling])
        weight = levels - torch.stack([*falling, torch.zeros_like(falling[0])])
        # Shares are below one, so the first vertex takes no step. Ties only touch zero weights.
        index: Any = sum(
            axis.wrap(cell + (share >= levels)) * stride
            for axis, (cell, share), stride in zip(
                self.axes.values(), corners, self.strides, strict=True
            )
        )
        return index, weight

    def anchors(self, columns: list[Tensor]) -> Weights:
        return self.weights(columns, snap=True)


def _check_size(points: np.ndarray) -> None:
    """Refuse a mesh that growing subsets show to be too large: Qhull cannot be interrupted."""
    count, dimension = points.shape
    most = _MOST_NUMBERS // dimension**2
    require_count("The number of Simplex's scattered points", count, most=_MOST_POINTS)
    order, size, before = np.random.default_rng(0).permutation(count), dimension + 2, (0, 0)
    while dimension > 4 and size < count / 1.5:
        found = len(scipy.spatial.Delaunay(points[order[:size]], qhull_options="QJ").simplices)
        # Each point adds more simplices than the one before, so this is too few.
        least = (found - before[1]) / (size - before[0]) * (count - size)
        if least > most:
            raise ValueError(
                f"Simplex would cut {count:,} scattered points in {dimension} dimensions into more "
                f"than {least:,.0f} simplices. Use fewer nodes, or Kernel or Nearest on the same."
            )
        if size > count / 8 and 4 * least < most:
            return
        size, before = size + math.ceil(2 * size / dimension), (size, found)


class _Delaunay(CloudFactor):
    def __init__(self, space: Space, nodes: Tensor) -> None:
        super().__init__(space, nodes)
        self.width = self.dimension + 1
        # A copy of the nodes on each side of a periodic axis lets simplices cross its seam.
        shifts = itertools.product(*((0, -1, 1) if wraps else (0,) for wraps in self.periodic))
        tiles = np.concatenate([on_host(self.unit) + shift for shift in shifts])
        _check_size(tiles)
        try:
            self.mesh = scipy.spatial.Delaunay(tiles)
        except scipy.spatial.QhullError as error:
            raise ValueError(
                f"Simplex cannot triangulate these {self.size} nodes: it needs more than "
                f"{self.dimension}, and not all in one plane."
            ) from error
        self.vertices = torch.as_tensor(self.mesh.simplices % self.size, device=space.device)
        maps = np.nan_to_num(self.mesh.transform)
        self.maps = torch.as_tensor(maps, dtype=space.dtype, device=space.device)

    def weights(self, columns: list[Tensor]) -> Weights:
        points = self.points(columns)
        flat = points.reshape(-1, self.dimension)
        # A point on a face of the box is moved a hair inside, where the walk is sure to find it.
        found = self.mesh.find_simplex(on_host(flat).clip(1e-10, 1 - 1e-10), tol=1e-11)
        simplex = torch.as_tensor(found, dtype=torch.int64, device=flat.device)
        maps, index = self.maps[simplex], self.vertices[simplex].int()
        shares = (maps[:, :-1] * (flat - maps[:, -1])[:, None]).sum(-1)
        weight = torch.cat([shares, 1 - shares.sum(-1, keepdim=True)], -1).clamp(min=0)
        outside = simplex < 0
        if outside.any():
            index[outside] = self.nearest(flat[outside], 1).T
            weight = torch.where(outside[:, None], 1.0, weight)
        weight = weight / weight.sum(-1, keepdim=True)
        shape = (self.width, *points.shape[:-1])
        return index.T.reshape(shape), weight.T.reshape(shape)

    def anchors(self, columns: list[Tensor]) -> Weights:
        index, weight = self.weights(columns)
        assert weight is not None
        weight = weight * (weight > torch.finfo(weight.dtype).eps ** 0.75)
        return index, weight / weight.sum(0)
