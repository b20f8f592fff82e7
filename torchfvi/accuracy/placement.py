"""Where along an axis the nodes should lie, from a solve on few of them.

If a cell's part of an error goes with the k-th power of its width, the least total has nodes in
proportion to the k-th root of each cell's part now. Several errors get a fixed share of the nodes
each, since they have no common unit: that of the value, that of its slope as a share (on which
actions hang), and that of a population's position. The rest are kept for the whole box.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchfvi.accuracy.occupancy import Occupancy
from torchfvi.approximation.bending import Cells, cells_of
from torchfvi.model.variables import Interval

_VALUE, _SLOPE, _POSITION, _LASTING, _BENDS, _EVEN = 0.24, 0.2, 0.12, 0.14, 0.09, 0.07
"""The shares of the nodes, in the order of `_Errors.shares`."""

_GROWTH = 4.0
"""Over the root of the count, the logarithm of the most that a cell may outgrow its neighbour."""

_FINEST = 3e-7
"""The narrowest cell, as a share of the way from the usual state to the nearer end."""

_BRINK, _CLEARANCE = 0.1, 0.05
"""A dead end's cell may hold this share of the value, over the count squared. It is no wider than
this share of the way to the states, or they would make for its flat fit."""

_LURE, _STEEPER = 0.02, 1.4
"""A leap at an end is this share of the swing, and so many times steeper than the next cell."""

_SHARPEST = -2.5
"""The power of the count that is the share of the box to which a crowd's place is resolved."""

_DEEPEST, _STRAIGHT = 1e4, 0.3
_CUTS = np.geomspace(1 / _DEEPEST / 2, 0.5, 12)
_CUTS = np.r_[0, _CUTS, 1 - _CUTS[-2::-1]]
"""Where a cell is cut, so that nodes can close in on either of its ends."""


@dataclass
class Spread:
    """The share of a variable's nodes that is wanted between each two `marks`, in axis units."""

    variable: Interval
    marks: np.ndarray
    shares: np.ndarray
    ends: tuple[float, float] = (math.inf, math.inf)
    """The widest that the first and the last cell may be."""
    finest: np.ndarray | float = 0.0
    """The narrowest that a cell may be, between each two marks."""

    @property
    def waste(self) -> float:
        """The error on the `marks`, over that on as many nodes in the right places."""
        count, widths = len(self.shares), np.diff(self.marks)[[0, -1]]
        below = self._graded(count)[1][:: len(_CUTS)]
        return float(max((np.diff(below) ** 3).sum() * count**2, *(widths / self.ends / 8)))

    def even(self) -> "Spread":
        return Spread(self.variable, self.marks, _whole(np.diff(self.marks)))

    def reaching(self, wider: Interval) -> "Spread":
        """On a `wider` interval, in whose new parts the cells grow as fast as they may."""
        marks = np.union1d(self.marks, wider.span)
        before = int(marks[0] < self.marks[0])
        shares = np.pad(self.shares, (before, len(marks) - len(self.marks) - before))
        ends = np.where(marks[[0, -1]] == self.marks[[0, -1]], self.ends, math.inf)
        return Spread(wider, marks, shares + _EVEN / 4 * _whole(np.diff(marks)), tuple(ends))

    def nodes(self, count: int, anchors: Iterable[float] = ()) -> Tensor:
        """`count` of them, with both ends of the box, and with the `anchors` that are inside."""
        variable, (marks, below) = self.variable, self._graded(max(count - 1, 1))
        nodes = np.interp(np.linspace(0, 1, count) if count > 1 else [0.5], below, marks)
        nodes = np.exp(nodes) if variable.log else nodes
        if count > 1:
            nodes[[0, -1]] = variable.low, variable.high
        for anchor in anchors:
            if 0 < (k := int(np.abs(nodes - anchor).argmin())) < count - 1:
                nodes[k] = anchor
        return torch.from_numpy(nodes)

    def _graded(self, cells: int) -> tuple[np.ndarray, np.ndarray]:
        """Fine marks, and the share of so many `cells` below each, with no sudden step in width."""
        widths, growth = np.diff(self.marks), _GROWTH / math.sqrt(cells)
        marks = np.r_[(self.marks[:-1, None] + widths[:, None] * _CUTS).ravel(), self.marks[-1]]
        wanted, finest = (
            np.repeat(own, len(_CUTS))
            for own in (widths / self.shares / cells, self.finest + 0 * widths)
        )
        steps = np.diff(marks)
        ways = [own.cumsum() - own / 2 for own in (steps, steps[::-1])]
        for _ in range(6):
            width = wanted.copy()
            for sign, way, end in zip((1, -1), ways, self.ends, strict=True):
                least = np.minimum.accumulate(np.minimum(width[::sign] - growth * way, end))
                width = (least + growth * way)[::sign]
            below = np.r_[0, (steps / np.maximum(width, finest)).cumsum()]
            if below[-1] < 1.05 * cells:
                break
            wanted, growth = wanted * (below[-1] / cells), growth * (below[-1] / cells) ** 0.5
        return marks, below / below[-1]


def first_spread(variable: Interval, starts: Tensor, depth: float) -> Spread:
    """Before any solve: even, around the initial states, and near zero down to a `depth`."""
    low, high = variable.span
    along = variable.to_axis(starts).double().cpu().numpy()
    centre = float(np.median(along))
    spread = float(np.quantile(np.abs(along - centre), 0.6))
    zero = low if variable.log else min(max(0.0, low), high)
    scale = max(spread, abs(centre - zero) / 4, 1e-4 * (high - low))
    crowds = [(low, high - low), (centre, scale)]
    if not variable.log:
        crowds.append((zero, scale if low < zero < high else max(abs(zero), depth * scale)))
    ends = [np.arcsinh((np.array([low, high]) - at) / width) for at, width in crowds]
    steps = np.linspace(0, 1, 17)[1:-1]
    around = [
        at + width * np.sinh(own[0] + steps * (own[1] - own[0]))
        for (at, width), own in zip(crowds, ends, strict=True)
    ]
    marks = np.unique(np.r_[low, *around, high])
    shares = [_whole(np.diff(np.arcsinh((marks - at) / width))) for at, width in crowds]
    return Spread(variable, marks, _whole(np.sum(shares, 0)))


def steady_spread(variable: Interval) -> Spread:
    """Cells that grow by one ratio from the lower end, whatever the values do.

    Under foreseen present bias an error in the value's slope enters the value before it. So a
    ripple grows from period to period, the faster the narrower its cells, and draws in more nodes.
    """
    (low, high), steps = variable.span, np.linspace(0, 1, 65)
    steps = steps if variable.log else np.sinh(steps * np.arcsinh(1 / _FINEST)) * _FINEST
    return Spread(variable, np.r_[low + (high - low) * steps[:-1], high], np.full(64, 1 / 64))


def spreads(occupancy: Occupancy, counts: dict[str, int]) -> dict[str, Spread]:
    """For the variables in `counts`, which will have so many nodes. A vector's entries share."""
    states, found = occupancy.basis.space, {}
    assert occupancy.basis.axes is not None
    for name, count in counts.items():
        columns = [i for i in states.intervals if states.columns[i].name == name]
        axis = occupancy.basis.axes[columns[0]]
        marks = (axis.exact.log() if axis.variable.log else axis.exact).numpy()
        errors = [_Errors.of(occupancy, i) for i in columns]
        shares = np.mean([own.shares(marks, count) for own in errors], 0)
        centre = _middle((marks[1:] + marks[:-1]) / 2, np.sum([own.now for own in errors], 0))[0]
        least = max(_FINEST * min(centre - marks[0], marks[-1] - centre), 1e-12 * axis.length)
        sizes = np.maximum(np.abs(marks[1:]), abs(marks[0])) + axis.variable.log
        finest = np.maximum(64 * torch.finfo(axis.dtype).eps ** 0.9 * sizes, least)
        low, high = (
            max(min(own.end(marks, sign, count) for own in errors), finest[::sign][0])
            for sign in (1, -1)
        )
        found[name] = Spread(axis.variable, marks, shares, (low, high), finest)
    return found


class _Errors(NamedTuple):
    """For each cell of an axis, summed over the other axes and the periods."""

    now: np.ndarray
    """The discounted time there."""
    lasting: np.ndarray
    """The time in the long run."""
    value: np.ndarray
    """The error of a bent fit, for the discounted time."""
    slope: np.ndarray
    lasting_slope: np.ndarray
    bends: np.ndarray
    """These three are the squared error of its slope as a share: for both times, and for none."""
    doomed: np.ndarray
    """The time in the long run beside a dead node."""
    stake: np.ndarray
    """The share of the value that comes from there."""
    brink: np.ndarray
    """How many cells lie between a dead node and a live one."""
    rise: np.ndarray
    """Of the value, as a share of its swing, for the discounted time along the other axes."""

    @classmethod
    def of(cls, occupancy: Occupancy, column: int) -> "_Errors":
        values = occupancy.values.reshape(-1)
        cells, dead = cells_of(occupancy.basis, column, len(occupancy.values)), values.isneginf()
        values = values.masked_fill(dead, 0)
        (start, end), (before, after) = cells.ends(values), cells.ends(dead)
        one, other = cells.curvatures(values, dead)
        noise = 1e3 * torch.finfo(values.dtype).eps * (start.abs() + end.abs())
        rise, whole, brink = (end - start).abs(), ~(before | after), before ^ after
        error = ((one.abs() + other.abs()) * cells.squares - noise).clamp_(min=0)
        error *= whole
        slope = (error / (rise + error + noise)).nan_to_num_(0.0).masked_fill_(brink, 1)
        now, lasting = (_within(cells, own, whole) for own in occupancy.times)
        error, slope = error * slope, slope**4
        rows = now, lasting, now * error, now * slope, lasting * slope, slope / slope.numel()
        beside = [
            torch.add(*cells.ends(own.reshape(-1))) * brink
            for own in (occupancy.times[1], occupancy.stakes)
        ]
        across = occupancy.times[0].view(cells.shape).sum(1, keepdim=True) / occupancy.swing
        rise = ((end - start) * whole * across).nan_to_num_(0.0, 0.0, 0.0)
        table = torch.stack([*rows, *beside, brink.to(values.dtype), rise]).sum((1, 3))
        return cls(*table.double().cpu().numpy())

    def shares(self, marks: np.ndarray, count: int) -> np.ndarray:
        """Of the nodes, for each cell."""
        widths, middles = np.diff(marks), (marks[1:] + marks[:-1]) / 2
        length = marks[-1] - marks[0]

        def position(time: np.ndarray) -> np.ndarray:
            """Those who all come to one point need it known only so well."""
            centre, spread = _middle(middles, time)
            enough = (
                max(spread, min(abs(centre), centre - marks[0])) / 300 + length * count**_SHARPEST
            )
            roots = np.cbrt(time * (widths / enough) ** 2)
            return roots / (roots.sum() + 1)

        # Where all end up beside the dead states, the long run would draw the nodes in for ever.
        lasts = _LASTING * (self.doomed.sum() < self.lasting.sum() / 4)
        # Along an axis on which the value is all but straight, its bends are only noise.
        slope, lasting, bends = (
            own**0.2 / ((own**0.2).sum() + _STRAIGHT)
            for own in (self.slope, self.lasting_slope, self.bends)
        )
        shares = _VALUE * slope.sum() * _whole(self.value**0.25)
        shares += _SLOPE * slope + lasts * lasting + _BENDS * bends
        shares += _POSITION * position(self.now) + lasts * position(self.lasting)
        # A feature lies somewhere in its cell, and moves as the fit improves.
        shares = np.convolve(np.r_[shares[0], shares, shares[-1]], [0.15, 0.7, 0.15], "valid")
        return _whole(shares + _EVEN * widths / length)

    def end(self, marks: np.ndarray, sign: int, count: int) -> float:
        """The widest that the first cell may be, or with a `sign` of -1 the last.

        The fit is flat beside a dead end, and takes those beside a live one to be partly on it.
        That lures a policy where the value leaps up at an end that is neared but never reached.
        """
        now, lasting, stake = (own[::sign] for own in (self.now, self.lasting, self.stake))
        ways = np.abs(marks - marks[::sign][0])[::sign][1:]
        crowd = max(now[0], lasting[0] * (self.doomed.sum() < lasting.sum() / 4))
        depth = min(2 * crowd * count, ways[0] / ways[-1] / count**_SHARPEST)
        depth = min(max(depth, stake[0] * count**2 / _BRINK), _DEEPEST)
        widest = ways[0] / depth if depth > 1 else math.inf
        if self.brink[::sign][0]:
            widest = min(widest, _CLEARANCE * ways[now.cumsum().searchsorted(now.sum() / 10)])
        falls = -sign * self.rise[::sign]
        if falls[0] > max(_LURE, _STEEPER * falls[1] * ways[0] / (ways[1] - ways[0])):
            widest = min(widest, ways[0] / (_DEEPEST**0.5 if now[0] > _LURE else 1))
        return float(widest)


def _within(cells: Cells, mass: Tensor, whole: Tensor) -> Tensor:
    """The `mass` on the nodes that lies well inside each cell, where a straight fit is off.

    One who is near a node gives little to the cell's other end. Those who are on it, where a
    coarse fit can hold them, count for the narrower cell.
    """
    start, end = cells.ends(mass.reshape(-1))
    inside = torch.where(whole, 2 * start * (end / (start + end)).nan_to_num(0.0), start + end)
    widths = cells.widths
    padded = torch.cat([widths[:1], widths, widths[-1:]])
    before, after = ((own / widths).clamp(max=1) ** 2 for own in (padded[:-2], padded[2:]))
    return inside + (start * before + end * after) / 20


def _middle(points: np.ndarray, weights: np.ndarray) -> tuple[float, float]:
    """The median of some weighted points, and their mean distance from it."""
    points, weights = points.ravel(), _whole(weights.ravel() + 1e-300)
    order = points.argsort()
    median = points[order[weights[order].cumsum().searchsorted(0.5)]]
    return float(median), float(weights @ np.abs(points - median))


def _whole(shares: np.ndarray) -> np.ndarray:
    return shares / (shares.sum() or 1.0)
