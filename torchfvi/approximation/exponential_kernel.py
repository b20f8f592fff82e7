"""An exponential kernel along one axis, as a blend of two numbers in place of some fifty.

As a point moves through a cell, the weights of all the nodes behind it shrink by one factor, and
those of the nodes ahead grow by it. So the fit is exactly a blend of two means that belong to the
cell, one for each side, and the share of the second is a logistic function of the point.
"""

import torch
from torch import Tensor

from torchfvi.approximation.axis import Axis
from torchfvi.approximation.basis import AxisFactor, Narrowed
from torchfvi.model.tensors import take
from torchfvi.model.variables import Interval


class _Sides(Axis):
    """Two nodes for each cell of `axis`. At the offsets `balance` [cells], they weigh the same."""

    def __init__(self, axis: Axis, balance: Tensor, bandwidth: float) -> None:
        super().__init__(Interval(0, 1), 2 * axis.cells, axis.device, axis.dtype)
        self.axis, self.balance, self.bandwidth = axis, balance, bandwidth

    def position(self, values: Tensor) -> Tensor:
        axis = self.axis
        offset = axis.offset(values)
        cell = (offset if axis.even else axis.position(values)).detach().int()
        cell = cell.clamp_(0, axis.cells - 1)
        share = (offset - take(self.balance, cell)).mul_(2 / self.bandwidth).sigmoid_()
        return torch.add(share, cell, alpha=2)


def by_sides(factor: AxisFactor, bandwidth: float) -> Narrowed | None:
    """For an exponential `factor`, whose `bandwidth` is in node spacings."""
    axis = factor.axis
    # A window that goes all round has nodes that change sides, opposite the point.
    if axis.periodic and factor.width == axis.count and not (axis.even and axis.count % 2 == 0):
        return None
    middle = (axis.marks[:-1] + axis.marks[1:]) / 2
    points = axis.start + axis.spacing * middle
    column = factor.columns[0]
    index, weight = factor.weights([points.exp() if axis.variable.log else points] * (column + 1))
    assert weight is not None
    distance = take(axis.marks, index) - middle
    if axis.periodic:
        distance = distance - axis.cells * (distance / axis.cells).round()
    sides = torch.stack([weight * (distance < 0), weight * (distance > 0)], -1)
    mass = sides.sum(0)
    # Rounding can put the middle of a very short cell on one of its ends.
    if not ((mass > 1e-3).all() and (distance != 0).all()):
        return None
    balance = middle - (mass[:, 1] / mass[:, 0]).log() * (bandwidth / 2)
    nodes = index.expand(weight.shape).repeat_interleave(2, 1)
    narrow = AxisFactor(column, _Sides(axis, balance, bandwidth))
    return Narrowed(narrow, nodes, (sides / mass).flatten(1))
