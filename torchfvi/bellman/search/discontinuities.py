"""Keeping actions off the edges where the value drops at once, as it does to a reward of -inf.

The best action often lies right on such an edge. An environment's observations and actions have
the digits of float32, and that rounding would take it over.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchfvi.bellman.backup import Backup, Pairs
from torchfvi.bellman.search.objective import pairs_inside
from torchfvi.model.bounds import clipped, place
from torchfvi.model.problem import Problem
from torchfvi.model.tensors import Named, count_of, joined, lifted, rows_of, slices

_MARGIN = 2.0**-20
"""Sixteen times the rounding of float32."""

_LARGEST = 128
"""In ranges of the action, the most that a state's size counts for."""

_STEEPER = 100
"""An edge falls at least so many times as far as the same step to the other side does."""

_MOST_DRAWS = 2**20


def ruled_out(backup: Backup, x: Named, a: Named) -> Tensor:
    """Where [B] the reward of the actions `a` at the states `x` is -inf."""
    problem, parts = backup.problem, []
    for rows in slices(count_of(x), _MOST_DRAWS // backup.draws):
        own, columns = rows_of(x, rows), problem.actions.split(lifted(rows_of(a, rows)))
        reward = backup.outcomes(pairs_inside(problem, own, columns)).reward
        parts.append(reward.expand(1, count_of(own))[0] == -math.inf)
    return joined(parts)


def off_cliffs(
    problem: Problem, x: Named, columns: list[Tensor], q: Callable[[Pairs], Tensor]
) -> list[Tensor]:
    """The action `columns` [1, B], with each continuous one a margin away from any edge of `q`."""
    ranges, (size, reach) = place(problem, lifted(x), columns, clipped).ranges, _sizes(problem, x)
    count = 2 * len(ranges) + 1
    rows = torch.arange(count, device=problem.device)[:, None]
    margins, tried = {}, list(columns)
    for k, (i, (low, high)) in enumerate(ranges.items()):
        # The action is rounded, and the edge moves with the rounding of the state. That is allowed
        # for both as a share of the two ranges, and as if the two had the same units.
        spread = columns[i] if problem.actions.intervals[i].log else high - low
        alike = torch.minimum(size / 4, _LARGEST * (high - low))
        margins[i] = _MARGIN * (columns[i].abs() + reach * spread + alike)
        sides = (rows == 2 * k + 2).to(problem.dtype) - (rows == 2 * k + 1).to(problem.dtype)
        tried[i] = columns[i] + sides * margins[i]
    values = q(pairs_inside(problem, x, tried)).expand(count, count_of(x))
    here, moved = values[:1], list(columns)
    noise = torch.finfo(problem.dtype).eps ** 0.5 * here.abs()
    for k, (i, margin) in enumerate(margins.items()):
        below, above = (here - values[j : j + 1] for j in (2 * k + 1, 2 * k + 2))
        up, down = below > _STEEPER * above.abs() + noise, above > _STEEPER * below.abs() + noise
        moved[i] = columns[i] + margin * (up.to(problem.dtype) - down.to(problem.dtype))
    return moved


def _sizes(problem: Problem, x: Named) -> tuple[Tensor, Tensor]:
    """The largest size [1, B] of a continuous state: as it is, and in widths of its box."""
    columns = problem.states.split(lifted(x))
    size = reach = torch.zeros_like(columns[0], dtype=problem.dtype)
    for i, variable in problem.states.intervals.items():
        size = size.maximum(columns[i].abs())
        reach = reach.maximum(columns[i].abs() / (variable.high - variable.low))
    return size, reach.clamp(max=_LARGEST)
