"""A table of an expectation over the post-decision state, which all states and actions share.

Where that state takes few values the table is exact. Otherwise it is interpolated, and then it only
guides the scan: what enters the value is still the expectation, as it is anywhere off the table.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

from torchfvi.compiled.program import assemble
from torchfvi.tracing.graph import SHARE, STATE, Node

_MOST_ENTRIES = 2**22
_MOST_LISTED = 4096
_MOST_BLENDED = 3
_PAIRS = 256
_DEAD = -1e300
"""It stands for -inf in a table that is blended, where a weight of zero must do no harm."""


@dataclass
class _Axis:
    node: Node
    points: np.ndarray
    blends: bool = False

    def place(self) -> tuple[Node, Node | None, Node]:
        """The point at or below the node, the share of the way on, and whether it is in range."""
        node, graph, points = self.node, self.node.graph, self.points
        if node.whole and not self.blends:
            index = node - points[0]
            return index, None, index.clamp(0, len(points) - 1).equals(index)
        table = graph.table(points)
        if not self.blends:
            index = (graph.rank(table, node) - 1).clamp(0, len(points) - 1)
            return index, None, graph.gather(table, index).equals(node)
        position = graph.place(table, node)
        index = position.map("floor").map("min", len(points) - 2)
        return index, position - index, node.clamp(points[0], points[-1]).equals(node)


def _axis(node: Node, seen: np.ndarray, across: int, finest: int) -> _Axis | None:
    """All the values `seen`, or else quantiles: up to `finest`, and `across` one row's range."""
    values = np.unique(seen[np.isfinite(seen)])
    count, tries = len(values), len(seen)
    if not count:
        return None
    low, high = values[0], values[-1]
    if node.whole and high - low < _MOST_LISTED:
        if node.high - node.low <= 1.5 * (high - low):
            low, high = node.low, node.high
        return _Axis(node, np.arange(low, high + 1))
    if count < 3 or 16 * count <= tries:
        return _Axis(node, values)
    # Neighbours in `seen` are of one row, and so lie about a third of its range apart.
    ranks = values.searchsorted(seen[: _PAIRS * 2])
    reach = 3 * np.sort(np.abs(ranks[::2] - ranks[1::2]))[_PAIRS // 2] / count
    resolution = int(min(finest, across / max(reach, 1e-9)))
    # Some even points too, for the stretches that few states and actions reach.
    quantiles = np.interp(np.linspace(0, count - 1, resolution), np.arange(count), values)
    even = np.linspace(low, high + (high - low) / 16, resolution // 8)
    points = np.unique(np.concatenate([quantiles, even]))
    return _Axis(node, points[np.diff(points, prepend=-np.inf) > 1e-12 * np.abs(points)], True)


class Table:
    """The expectation `total`, whose terms have these `forms`, on the product of the `axes`."""

    def __init__(self, total: Node, forms: Sequence[Node], axes: list[_Axis], start: int) -> None:
        self.total, self.axes, self.start, graph = total, axes, start, total.graph
        self.size = math.prod(len(axis.points) for axis in axes)
        self.blends = any(axis.blends for axis in axes)
        listed = (axis.node for axis in axes if axis.node.reads & SHARE)
        self.is_exact = not self.blends and all(node.whole for node in listed)
        inputs = {axis.node: graph.input(STATE) for axis in axes}
        entry = graph.rebuilt(total, [*graph.substituted(list(forms), inputs), total.args[-1]])
        entry = entry.map("max", _DEAD) if self.blends else entry
        self._program = assemble([entry], list(inputs.values()))
        grid = np.meshgrid(*(axis.points for axis in axes), indexing="ij")
        self._points = np.array(grid, float).reshape(len(axes), self.size)

    @classmethod
    def of(
        cls,
        total: Node,
        forms: Sequence[Node],
        seen: dict[Node, np.ndarray],
        resolution: tuple[int, int],
        limits: tuple[float, float],
        start: int,
    ) -> "Table | None":
        """One with the `resolution` that `_axis` takes, or else half that.

        The `limits` are the most entries for each of the two.
        """
        for share, most in zip((1, 2), limits, strict=True):
            across, finest = (own // share for own in resolution)
            found = [_axis(node, values, across, finest) for node, values in seen.items()]
            axes = sorted((axis for axis in found if axis), key=lambda axis: axis.blends)
            fits = math.prod(len(axis.points) for axis in axes) <= min(most, _MOST_ENTRIES)
            if fits and len(axes) == len(found) and sum(a.blends for a in axes) <= _MOST_BLENDED:
                return cls(total, forms, axes, start)
        return None

    def fill(self, data: np.ndarray) -> None:
        self._program(self._points, data, data[None, self.start : self.start + self.size])

    def stand_in(self, matters: Node) -> Node:
        """The node that reads the table in place of the expectation."""
        graph, stride = self.total.graph, self.size
        base, on_table, blends = graph.constant(0), [], []
        for axis in self.axes:
            index, share, inside = axis.place()
            stride //= len(axis.points)
            base += index * stride
            on_table.append(inside)
            blends += [] if share is None else [(share, stride)]

        def blended(level: int, shift: int) -> Node:
            if level == len(blends):
                return graph.read(self.start + shift, self.size - shift, base)
            share, step = blends[level]
            if level == len(blends) - 1:
                return graph.look(
                    self.start + shift, self.size - shift - step, step, base, 1 - share, share
                )
            return (
                blended(level + 1, shift) * (1 - share) + blended(level + 1, shift + step) * share
            )

        value = blended(0, 0)
        usable = value.equals(value)
        if self.blends:
            # A blend with a dead entry would rule out too much, so the expectation serves there.
            is_dead = value < _DEAD * (1 - 1e-12)
            value, usable = is_dead.pick(-math.inf, value), is_dead | (value > _DEAD * 1e-100)
        usable = reduce(Node.__and__, on_table, usable)
        return value.unless(usable | ~matters, self.total)
