"""The nodes along one continuous column of the state."""

import math

import torch
from torch import Tensor
from torch.overrides import wrap_torch_function

from torchfvi.model.tensors import take
from torchfvi.model.variables import Interval


class Axis:
    """Increasing nodes on an `Interval`. A point's position counts nodes, from 0.

    On a periodic axis the cell after the last node leads back to the first.
    """

    def __init__(
        self, variable: Interval, points: int | Tensor, device: torch.device, dtype: torch.dtype
    ) -> None:
        self.variable, self.periodic = variable, variable.periodic
        self.device, self.dtype = device, dtype
        self.exact = even_nodes(variable, points) if isinstance(points, int) else points
        """The nodes, in float64 on the host."""
        self.count, self.counted = len(self.exact), isinstance(points, int)
        self.cells = self.count if self.periodic else self.count - 1
        marks = self.exact.log() if variable.log else self.exact
        if self.periodic:
            marks = torch.cat([marks, marks[:1] + (variable.high - variable.low)])
        self.start, self.length = marks[0].item(), (marks[-1] - marks[0]).item()
        self.spacing = self.length / self.cells if self.cells else 1.0
        """The mean distance between nodes, in the axis's units."""
        self.even = self.counted or bool(
            ((marks.diff() - self.spacing).abs() <= 1e-10 * self.spacing).all()
        )
        self.nodes = self.exact.to(device, dtype)
        self.marks = ((marks - self.start) / self.spacing).to(device, dtype)
        """The nodes in mean spacings from the first, and on a periodic axis the first again."""
        magnitude = self.cells + abs(self.start) / self.spacing + variable.log / self.spacing
        self.rounding = min(4 * torch.finfo(dtype).eps * magnitude, 0.01)
        """How far the position of a node can be from a whole number."""

    def offset(self, values: Tensor) -> Tensor:
        """The nearest point of the axis, in mean spacings from the first node."""
        if self.variable.log:
            values = values.clamp(min=self.variable.low / 2).log()
        offset = (values - self.start).mul_(1 / self.spacing)
        if self.periodic:
            offset = offset - self.cells * (offset / self.cells).floor()
        return offset.clamp_(0, self.cells)

    def position(self, values: Tensor) -> Tensor:
        """The position of the nearest point of the axis, in [0, cells]."""
        offset = self.offset(values)
        return offset if self.even else piecewise_position(self.marks, offset)

    def wrap(self, index: Tensor) -> Tensor:
        """The nodes behind whole positions that may lie past an end."""
        return index % self.count if self.periodic else index.clamp(0, self.count - 1)

    def corners(self, values: Tensor, snap: bool) -> tuple[Tensor, Tensor]:
        """The cell of each point, and the share of the way through it.

        With `snap`, a point within rounding of a node is on that node.
        """
        position = self.position(values)
        if snap:
            whole = position.detach().round()
            near = (position.detach() - whole).abs() <= self.rounding
            position = torch.where(near, whole + (position - position.detach()), position)
        cell = position.detach().floor()
        return cell.int(), position - cell

    def thinned(self, factor: float) -> "Axis":
        """An axis with about `factor` times fewer nodes, spread in the same way."""
        count = max(min(self.count, 5), math.ceil(self.cells / factor) + (not self.periodic))
        if not self.periodic and self.count % 2:
            count |= 1  # A node at the centre is often the one that matters most.
        return self.resized(count)

    def resized(self, count: int) -> "Axis":
        """An axis with `count` nodes, spread in the same way."""
        if self.counted or self.count == 1:
            return Axis(self.variable, count, self.device, self.dtype)
        marks = self.exact.log() if self.variable.log else self.exact
        marks = torch.cat([marks, marks[:1] + self.length])
        cells = count if self.periodic else max(count - 1, 1)
        position = torch.arange(count, dtype=torch.float64, device="cpu") * self.cells / cells
        cell = position.long()
        marks = torch.lerp(marks[cell], marks[cell + 1], position - cell)
        nodes = marks.exp() if self.variable.log else marks
        nodes = nodes.clamp(self.variable.low, self.variable.high)
        return Axis(self.variable, nodes, self.device, self.dtype)


@wrap_torch_function(lambda marks, points: (points,))  # A recording takes it as one operation.
def piecewise_position(marks: Tensor, points: Tensor) -> Tensor:
    """The position of `points` among the increasing `marks`, linear between two of them."""
    cell = torch.bucketize(points.detach().contiguous(), marks[1:-1], right=True)
    left = take(marks, cell)
    return (cell + (points - left) / (take(marks, cell + 1) - left)).clamp(0, len(marks) - 1)


def even_nodes(variable: Interval, count: int) -> Tensor:
    """`count` nodes, evenly spaced in the axis's units. A single one is in the middle."""
    steps = torch.arange(count, dtype=torch.float64, device="cpu")
    if variable.periodic:
        return variable.from_unit(steps / count)
    return variable.from_unit(steps / (count - 1) if count > 1 else steps + 0.5)
