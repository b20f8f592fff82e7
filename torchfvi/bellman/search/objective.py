"""The action value as a function of the continuous actions, each a share of its range."""

from dataclasses import dataclass, replace
from functools import reduce
from typing import Self

import torch
from torch import Tensor

from torchfvi.bellman.backup import Pairs
from torchfvi.bellman.discretisation import Outlook
from torchfvi.model.bounds import Range, along, clipped, place, share_of, stretch_of
from torchfvi.model.problem import Problem
from torchfvi.model.tensors import Named, count_of, joined, lifted, rows_of, slices


def at_an_end(shares: list[Tensor], ranges: list[Range]) -> Tensor:
    """Where some continuous action sits at an end of a range that is more than a point."""
    near = stretch_of(shares[0].dtype)
    ends = [
        ((s <= near) | (s >= 1 - near)) & (low < high)
        for s, (low, high) in zip(shares, ranges, strict=True)
    ]
    return reduce(torch.logical_or, ends)


def pairs_at(problem: Problem, x: Named, wanted: list[Tensor]) -> Pairs:
    """The pairs of the states `x` [1, B] with discrete values and continuous shares [K, B]."""
    actions = problem.actions
    placed = place(problem, x, wanted, along)
    pairs = Pairs(x, actions.group(placed.columns), placed.allowed)
    if actions.intervals:
        shares, ranges = [wanted[i] for i in actions.intervals], list(placed.ranges.values())
        pairs.on_bound = lambda: at_an_end(shares, ranges)
    return pairs


def taken_pairs(x: Named, a: Named, allowed: Tensor | None = None) -> Pairs:
    """States [B] with actions [K, B] that lie within their bounds, and may be on them."""
    first = next(iter(x.values()))
    return Pairs(lifted(x), a, allowed, lambda: first.new_ones((1, 1), dtype=torch.bool))


def pairs_inside(problem: Problem, x: Named, columns: list[Tensor]) -> Pairs:
    """`taken_pairs` for the allowed actions nearest to `columns` [K, B]."""
    placed = place(problem, lifted(x), columns, clipped)
    return taken_pairs(x, problem.actions.group(placed.columns), placed.allowed)


def _pick(tensor: Tensor, rows: slice | Tensor) -> Tensor:
    """Some columns of [K, R], or all of [K, 1]."""
    if tensor.shape[1] == 1:
        return tensor
    return tensor[:, rows] if isinstance(rows, slice) else tensor.index_select(1, rows)


@dataclass
class Objective:
    """R functions on the unit cube: one for each state and choice of the discrete actions."""

    outlook: Outlook
    x: Named
    """[R]"""
    discrete: dict[int, Tensor]
    """The values [1, R] of the discrete columns."""
    ranges: dict[int, Range] | None = None
    """The ranges [1, R] of the continuous columns, if they do not depend on each other."""

    def __len__(self) -> int:
        return count_of(self.x)

    @property
    def work(self) -> int:
        return len(self) * self.outlook.backup.work(self.outlook.future)

    def settled(self) -> tuple[Self, Tensor | None]:
        """With its ranges worked out once, if they can be, and then which rows are allowed."""
        problem = self.outlook.backup.problem
        actions = problem.actions
        middle = torch.full((1, 1), 0.5, dtype=problem.dtype, device=problem.device)
        wanted = [self.discrete.get(i, middle) for i in range(len(actions.columns))]
        placed = place(problem, lifted(self.x), wanted, along)
        if any(actions.columns[i].name in placed.reads for i in actions.intervals):
            return self, None
        allowed = None if placed.allowed is None else placed.allowed.expand(1, len(self))[0]
        return replace(self, ranges=placed.ranges), allowed

    def zero(self, i: int, point: Tensor) -> Tensor:
        """The share [R] at which column `i` is zero, beside the other shares of `point` [R, m]."""
        problem, ranges = self.outlook.backup.problem, self.ranges
        if ranges is None:
            ranges = place(problem, lifted(self.x), self.wanted(*point.T[:, None]), along).ranges
        return share_of(problem.actions.intervals[i], 0.0, *ranges[i])[0]

    def select(self, rows: slice | Tensor) -> Self:
        discrete = {i: _pick(values, rows) for i, values in self.discrete.items()}
        ranges = self.ranges and {
            i: (_pick(a, rows), _pick(b, rows)) for i, (a, b) in self.ranges.items()
        }
        return type(self)(self.outlook, rows_of(self.x, rows), discrete, ranges)

    def __call__(self, *shares: Tensor) -> Tensor:
        """The values [K, R], for one tensor [K, R] or [K, 1] per continuous column."""
        options = max(len(share) for share in shares)
        parts = slices(len(self), self.outlook.states_at_once(options))
        if len(parts) == 1:
            return self.outlook.q(self.pairs(*shares)).expand(options, len(self))
        return joined([self.select(part)(*(_pick(s, part) for s in shares)) for part in parts], 1)

    def wanted(self, *shares: Tensor) -> list[Tensor]:
        """The discrete values and the `shares`, in the order of the columns."""
        intervals = self.outlook.backup.problem.actions.intervals
        columns = self.discrete | dict(zip(intervals, shares, strict=True))
        return [columns[i] for i in sorted(columns)]

    def pairs(self, *shares: Tensor) -> Pairs:
        problem = self.outlook.backup.problem
        actions, ranges, columns = problem.actions, self.ranges, self.wanted(*shares)
        if ranges is None:
            return pairs_at(problem, lifted(self.x), columns)
        for i, variable in actions.intervals.items():
            columns[i] = along(variable, columns[i], *ranges[i])
        a = actions.group(columns)
        return Pairs(
            lifted(self.x), a, None, lambda: at_an_end(list(shares), list(ranges.values()))
        )
