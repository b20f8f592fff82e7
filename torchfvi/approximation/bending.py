"""Weights that are bent by a mould: the values of an earlier round, which have the value's shape.

Along an axis, the fit in a cell is a quadratic Bézier curve. Its middle control point is a weighted
mean of the cell's two ends, with the weight at which the mould's own curve has the mould's
curvature. So the fit is an averager that passes through the nodes, and is right to third order
where the value is shaped like the mould. No mean reaches a peak within a cell, so there a fixed
amount is added, which shifts the operator and leaves it a contraction.

The curvature is the harmonic mean of those at the cell's ends, which stays small beside a kink or
a jump (Amat, Donat, Liandrat and Trillo, 2006). The axes are bent one after another.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchfvi.approximation.axis import Axis
from torchfvi.approximation.basis import AxisFactor, Basis, Weights, steps_like
from torchfvi.model.tensors import same

_STRAIGHT = 1e-3
"""As a share of a cell's rise, a bow so slight that a change in it is none."""


class _BezierAxis(AxisFactor):
    """The control points of an axis: its nodes, and one in each cell."""

    width, interpolates, is_local = 3, False, True

    def __init__(self, column: int, ends: Axis) -> None:
        super().__init__(column, ends.resized(ends.count + ends.cells))
        self.ends = ends

    def weights(self, columns: list[Tensor]) -> Weights:
        position = self.ends.position(columns[self.columns[0]])
        cell = position.detach().floor().clamp(max=self.ends.cells - 1)
        way = position - cell
        index, rest = 2 * cell.int() + steps_like(3, way), 1 - way
        weight = torch.stack([rest * rest, 2 * way * rest, way * way])
        return self.axis.wrap(index) if self.axis.periodic else index, weight

    def anchors(self, columns: list[Tensor]) -> Weights:
        cell, way = self.ends.corners(columns[self.columns[0]], snap=True)
        return 2 * self.ends.wrap(torch.stack([cell, cell + 1])), torch.stack([1 - way, way])


class Cells:
    """The cells along the middle axis of tables [..., nodes, ...]."""

    def __init__(self, axis: Axis, outer: int, inner: int) -> None:
        self.axis, self.shape = axis, (outer, axis.count, inner)
        widths = axis.marks.diff()[:, None]
        self.widths = torch.cat([widths[-1:], widths, widths[:1]]) if axis.periodic else widths
        self.spans, self.squares = self.widths[1:] + self.widths[:-1], widths * widths

    def ends(self, table: Tensor) -> tuple[Tensor, Tensor]:
        """The entries at the start and at the end of each cell."""
        table = table.view(self.shape)
        return (table, table.roll(-1, 1)) if self.axis.periodic else (table[:, :-1], table[:, 1:])

    def woven(self, table: Tensor, middles: Tensor) -> Tensor:
        """A flat table with the `middles` between its entries."""
        outer, count, inner = self.shape
        both = table.new_empty(outer, count + self.axis.cells, inner)
        both[:, ::2], both[:, 1::2] = table.view(self.shape), middles
        return both.view(-1)

    def around(self, sizes: Tensor) -> Tensor:
        """A flat table with the larger of the `sizes` of each node's two cells."""
        if self.axis.periodic:
            return sizes.maximum(sizes.roll(1, 1)).reshape(-1)
        padded = torch.cat([sizes[:, :1], sizes, sizes[:, -1:]], 1)
        return padded[:, 1:].maximum(padded[:, :-1]).reshape(-1)

    def curvatures(self, table: Tensor, unknown: Tensor | None) -> tuple[Tensor, Tensor]:
        """Half the second derivative at both ends of each cell; zero near `unknown` entries."""
        curvature = (self._padded(table).diff(dim=1) / self.widths).diff(dim=1) / self.spans
        if unknown is not None:
            curvature = curvature.masked_fill(self._padded(unknown).unfold(1, 3, 1).any(-1), 0)
        if not self.axis.periodic:
            curvature = torch.cat([curvature[:, 1:2], curvature, curvature[:, -2:-1]], 1)
        return curvature[:, :-1], curvature[:, 1:]

    def bow(self, table: Tensor, unknown: Tensor | None) -> Tensor:
        """How far each middle control point is above the mean of its cell's ends."""
        one, other = self.curvatures(table, unknown)
        alike = one.sign() * other > 0
        return (one * (other / (one + other).where(alike, math.inf))) * -self.squares

    def turns(self, rise: Tensor) -> Tensor:
        """Whether the cells on the two sides of each rise and fall."""
        turns = rise.sign().roll(1, 1) * rise.roll(-1, 1) < 0
        if not self.axis.periodic:
            turns[:, :: self.axis.cells - 1] = False
        return turns

    def _padded(self, table: Tensor) -> Tensor:
        table = table.view(self.shape)
        return torch.cat([table[:, -1:], table, table[:, :2]], 1) if self.axis.periodic else table


def cells_of(basis: Basis, column: int, periods: int = 1) -> Cells:
    """The cells of one axis of a grid, in tables [periods, N]."""
    assert basis.axes is not None
    axes, order = basis.axes, [i for factor in basis.factors for i in factor.columns]
    sizes = [axes[i].count if i in axes else basis.space.discretes[i].n for i in order]
    k = order.index(column)
    return Cells(axes[column], periods * math.prod(sizes[:k]), math.prod(sizes[k + 1 :]))


class Net:
    """The control points of a linear `basis`. Without `peaks`, no fit leaves its nodes' range."""

    def __init__(self, basis: Basis, peaks: bool) -> None:
        self.size, self.peaks, self.steps = basis.size, peaks, list[Cells]()
        factors, sizes = list(basis.factors), list(basis.sizes)
        for k, factor in enumerate(factors):
            if isinstance(factor, AxisFactor) and factor.size > 3:
                self.steps.append(Cells(factor.axis, math.prod(sizes[:k]), basis.strides[k]))
                factors[k] = _BezierAxis(factor.columns[0], factor.axis)
                sizes[k] = factors[k].size
        axes = {f.columns[0]: f.axis for f in factors if isinstance(f, AxisFactor)}
        self.basis = Basis(basis.space, factors, axes)

    def straight(self, table: Tensor) -> Tensor:
        """A table [N] at the control points, by linear interpolation."""
        for cells in self.steps:
            table = cells.woven(table, torch.lerp(*cells.ends(table), 0.5))
        return table


@dataclass
class _Bend:
    """Of each cell along one axis: its middle is lerp(start, end, `share`) + `peak`."""

    share: Tensor
    peak: Tensor | None
    start: Tensor
    rise: Tensor
    height: Tensor
    """Of the middle above the chord."""

    @cached_property
    def bow(self) -> Tensor:
        """The `height` as a share, which rounding cannot make large."""
        limits = torch.finfo(self.start.dtype)
        noise = 1e4 * limits.eps * self.start.abs() + limits.tiny
        return self.height / (self.rise.abs() + self.height.abs() + noise)


class Shape:
    """The matrix M from values to control points that a `mould` [N] gives, and the peaks."""

    def __init__(self, net: Net, mould: Tensor, dead: Tensor | None) -> None:
        self.net, self.mould, self.dead = net, mould, dead
        self._bends: list[_Bend] = []
        table, unknown = mould.detach(), dead
        if not table.min().isfinite():
            unknown = table.isinf() if dead is None else table.isinf() | dead
        table = table if unknown is None else table.masked_fill(unknown, 0)
        for cells in net.steps:
            (start, end), bow = cells.ends(table), cells.bow(table, unknown)
            rise = end - start
            share = (bow / rise).nan_to_num_(0.0).clamp_(-0.5, 0.5)
            peak = (bow - share * rise) * cells.turns(rise) if net.peaks else None
            share += 0.5
            if dead is not None:  # Beside a dead node the fit is flat.
                before, after = cells.ends(dead)
                share = share.masked_fill_(before, 1).masked_fill_(after, 0)
                dead = cells.woven(dead, before & after)
            if unknown is not None:
                unknown = cells.woven(unknown, torch.logical_or(*cells.ends(unknown)))
            self._bends.append(_Bend(share, peak, start, rise, bow))
            if cells is not net.steps[-1]:
                table = cells.woven(table, _middles(start, end, self._bends[-1]))
        self._dead_points = dead

    def suits(self, dead: Tensor | None) -> bool:
        """Whether it was made for values with these dead nodes."""
        return same(self.dead, dead)

    def distance(self, other: "Shape") -> float:
        """The mean share by which the two differ in their bows."""
        pairs = [(own.bow, its.bow) for own, its in zip(self._bends, other._bends, strict=True)]
        shares = [((a - b).abs() / (a.abs() + b.abs() + _STRAIGHT)).mean() for a, b in pairs]
        return 2 * torch.stack(shares).max().item()

    def points(self, values: Tensor) -> Tensor:
        """The control points of `values` [N]. In a gradient, the mould moves with the values."""
        table, unknown = values, self.dead
        table = table if unknown is None else table.masked_fill(unknown, 0)
        for cells, bend in zip(self.net.steps, self._bends, strict=True):
            start, end = cells.ends(table)
            middles = _middles(start, end, bend)
            if table.requires_grad:
                moving = (start + end) / 2 + cells.bow(table, unknown)
                if unknown is not None:
                    lopsided = torch.logical_or(*cells.ends(unknown))
                    moving, unknown = (
                        middles.where(lopsided, moving),
                        cells.woven(unknown, lopsided),
                    )
                middles = middles.detach() + (moving - moving.detach())
            table = cells.woven(table, middles)
        dead = self._dead_points
        return table if dead is None else table.masked_fill(dead, -math.inf)

    def entries(self) -> Iterator[tuple[Tensor, Tensor]]:
        """For each axis, the two entries [points, 2] that a point averages, and their weights."""
        for cells, bend in zip(self.net.steps, self._bends, strict=True):
            numbers = torch.arange(math.prod(cells.shape), device=bend.share.device).int()
            index = torch.stack([cells.woven(numbers, own) for own in cells.ends(numbers)], 1)
            share = cells.woven(torch.zeros_like(numbers, dtype=bend.share.dtype), bend.share)
            yield index, torch.stack([1 - share, share], 1)


def _middles(start: Tensor, end: Tensor, bend: _Bend) -> Tensor:
    middles = torch.lerp(start, end, bend.share)
    return middles if bend.peak is None else middles + bend.peak
