"""Putting actions inside `action_bounds`, one after another in the order of declaration."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchfvi.errors import ModelError
from torchfvi.model.calls import names_read
from torchfvi.model.problem import Problem
from torchfvi.model.space import Space
from torchfvi.model.tensors import Named, branchless, passes, take
from torchfvi.model.variables import Discrete, Interval

Range = tuple[Tensor, Tensor]
Position = Callable[[Interval, Tensor, Tensor, Tensor], Tensor]

_SINGLE = 3 * 2.0**-23
"""The rounding of an observation and of the action for it, together."""


@dataclass
class Placed:
    """Actions inside their bounds, at a batch [K, B]."""

    columns: list[Tensor]
    allowed: Tensor | None
    """False where a discrete action had to be moved, or a range is empty. None if nowhere."""
    ranges: dict[int, Range]
    """The (low, high) of each continuous column."""
    reads: set[str]
    """The actions that `action_bounds` looked at."""


def raw_bounds(
    problem: Problem, x: Named, columns: list[Tensor]
) -> tuple[dict[int, Range], set[str]]:
    """What `action_bounds` says, by column, and the actions that it read."""
    if not problem.bounded:
        return {}, set()
    actions = problem.actions
    given, shape, views = problem.invoke("action_bounds", state=x, action=actions.group(columns))
    bounds: dict[int, Range] = {}
    for name, pair in problem.by_name("action_bounds", given, actions.variables, "action").items():
        what = f"A bound of {name} from {problem.name}.action_bounds"
        if not isinstance(pair, list | tuple) or len(pair) != 2:
            raise ModelError(f"{problem.name}.action_bounds must give (low, high) for {name!r}.")
        size, ends = actions.variables[name].size, []
        for end, missing in zip(pair, (-math.inf, math.inf), strict=True):
            end = missing if end is None else problem.numbered(what, name, end)
            if size and isinstance(end, Tensor) and end.ndim == len(shape):
                end = end[..., None]  # One bound for every entry of the vector.
            ends.append([e.to(problem.dtype) for e in problem.entries(what, end, size, shape)])
        own = [i for i, column in enumerate(actions.columns) if column.name == name]
        bounds.update(zip(own, zip(*ends, strict=True), strict=True))
    return bounds, names_read(views[1])


def overshot(problem: Problem, x: Named, a: Named) -> list[Tensor]:
    """For each bounded discrete column, where it is beyond its bounds, if only by rounding."""
    actions = problem.actions
    if not actions.discretes:
        return []
    columns = actions.split(a)
    return [
        (columns[i] < low) | (columns[i] > high)
        for i, (low, high) in raw_bounds(problem, x, columns)[0].items()
        if i in actions.discretes
    ]


def placeholders(problem: Problem) -> list[Tensor]:
    """Some action [1, 1] within the declared ranges, for the columns not yet placed."""
    actions = problem.actions
    return [
        actions.values[i][:1, None]
        if i in actions.values
        else torch.full(
            (1, 1),
            min(max(0.0, c.variable.low), c.variable.high),
            dtype=problem.dtype,
            device=problem.device,
        )
        for i, c in enumerate(actions.columns)
    ]


def place(problem: Problem, x: Named, wanted: list[Tensor], position: Position) -> Placed:
    """Place the `wanted` columns at the states `x` [1, B].

    A discrete column holds values, and moves to the nearest one inside its bounds. A continuous
    one becomes `position(variable, wanted, low, high)`.
    """
    actions = problem.actions
    placed = Placed(placeholders(problem), None, {}, set())
    bounds, placed.reads = raw_bounds(problem, x, placed.columns)
    for i, column in enumerate(actions.columns):
        before = actions.columns[i - 1].name if i else column.name
        if before != column.name and before in placed.reads:
            bounds, reads = raw_bounds(problem, x, placed.columns)
            placed.reads |= reads
        if i in bounds:
            _check_order(problem, x, placed, i, *bounds[i])
        if isinstance(column.variable, Discrete):
            placed.columns[i], allowed = wanted[i], None
            if i in bounds:
                placed.columns[i], allowed = _nearest_inside(
                    column.variable, actions.values[i], wanted[i], *bounds[i]
                )
        else:
            low, high, allowed = _narrowed(problem, column.variable, bounds.get(i))
            if not math.isfinite(column.variable.high - column.variable.low):
                _check_finite(problem, x, column.label, high - low)
            placed.ranges[i] = low, high
            placed.columns[i] = position(column.variable, wanted[i], low, high)
        if allowed is not None and (branchless() or not allowed.all()):
            placed.allowed = allowed if placed.allowed is None else placed.allowed & allowed
    return placed


def clipped(variable: Interval, wanted: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """A `position` for actions in the model's own units."""
    if variable.periodic:
        outside = (wanted < variable.low) | (wanted > variable.high)
        wanted = torch.where(outside, variable.nearest(wanted), wanted)
    return torch.minimum(torch.maximum(wanted, low), high)


def snapped(variable: Interval, wanted: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """`clipped` for an action that went through float32, and so may have meant a bound."""
    inside = clipped(variable, wanted, low, high)
    nearest = torch.where(inside - low <= high - inside, low, high)
    return torch.where((inside - nearest).abs() <= _SINGLE * nearest.abs(), nearest, inside)


def stretch_of(dtype: torch.dtype) -> float:
    """How near a share must be to 0 or 1 for `along` to give that end."""
    return 32 * torch.finfo(dtype).eps


def along(variable: Interval, share: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """A `position` for shares of the range. Within rounding of an end or of zero, it gives that."""
    stretch = stretch_of(share.dtype)
    share = (share * (1 + 2 * stretch)).sub_(stretch).clamp_(0, 1)
    if variable.log:
        floor = torch.finfo(share.dtype).tiny
        inner = torch.lerp(low.clamp(min=floor).log(), high.clamp(min=floor).log(), share).exp()
        inner = torch.where(share <= 0, low, torch.where(share >= 1, high, inner))
        return torch.minimum(torch.maximum(inner, low), high)
    if not variable.low < 0 < variable.high:
        return torch.lerp(low, high, share)
    value, near = torch.lerp(low, high, share), (high - low) * (low * high < 0) * (stretch / 2)
    return value.masked_fill(value.abs() < near, 0)


def share_of(variable: Interval, value: Any, low: Tensor, high: Tensor) -> Tensor:
    """The share that `along` takes to `value`, or to the end that is nearest it."""
    if variable.log:
        floor = torch.finfo(value.dtype).tiny
        value, low, high = (own.clamp(min=floor).log() for own in (value, low, high))
    stretch, share = stretch_of(low.dtype), ((value - low) / (high - low)).nan_to_num(0)
    return ((share + stretch) / (1 + 2 * stretch)).clamp(0, 1)


def inactions(actions: Space) -> dict[int, int]:
    """The columns that can be zero inside their range, by their place among the continuous ones.

    Zero is "do nothing", so it may be spared a fixed cost, and no scan could find that.
    """
    return {j: i for j, (i, v) in enumerate(actions.intervals.items()) if v.low < 0 < v.high}


def _narrowed(
    problem: Problem, variable: Interval, bound: Range | None
) -> tuple[Tensor, Tensor, Tensor | None]:
    """The part of the declared range inside `bound`; if there is none, the bound's nearest end."""
    declared = torch.tensor(
        [variable.low, variable.high], dtype=problem.dtype, device=problem.device
    )
    if bound is None:
        return declared[:1, None], declared[1:, None], None
    low, high = (end.nan_to_num(variable.low, math.inf, -math.inf) for end in bound)
    start = torch.minimum(torch.maximum(low, declared[0]), high)
    stop = torch.minimum(torch.maximum(low, declared[1]), high)
    slack = 8 * torch.finfo(problem.dtype).eps * declared.abs()
    return start, stop, (high >= declared[0] - slack[0]) & (low <= declared[1] + slack[1])


def _nearest_inside(
    variable: Discrete, values: Tensor, wanted: Tensor, low: Tensor, high: Tensor
) -> tuple[Tensor, Tensor]:
    ordered = values[variable.order.to(values.device)]
    # Rounding alone: any further, and a saving just above the cash in hand would be allowed.
    scale = max(abs(variable.low), abs(variable.high))
    slack = min(variable.slack, torch.finfo(low.dtype).eps ** 0.8 * scale)
    low, high, edges = low - slack, high + slack, ordered.to(low.dtype)
    first = torch.bucketize(low.contiguous(), edges).clamp(max=variable.n - 1)
    last = (torch.bucketize(high.contiguous(), edges, right=True) - 1).clamp(min=0)
    moved = torch.minimum(torch.maximum(wanted, take(ordered, first)), take(ordered, last))
    return moved, (wanted >= low) & (wanted <= high)


def _check_order(
    problem: Problem, x: Named, placed: Placed, i: int, low: Tensor, high: Tensor
) -> None:
    def in_order() -> Tensor:
        size = (low.abs() + high.abs()).nan_to_num(0, 0).clamp(min=1)
        right = low <= high + 16 * torch.finfo(low.dtype).eps * size
        return right if placed.allowed is None else right | ~placed.allowed

    if (branchless() or not (low <= high).all()) and not passes(in_order):
        wrong = ~in_order()
        earlier = dict(zip(problem.actions.labels[:i], placed.columns, strict=False))
        first, last = (end.expand_as(wrong)[wrong][0] for end in (low, high))
        fault = "crossed" if first > last else "NaN"
        raise ModelError(
            f"{problem.name}.action_bounds gives {problem.actions.labels[i]} the {fault} bounds "
            f"({first:g}, {last:g}) at {problem.place(wrong, state=x, action=earlier)}. Keep low "
            "at or below high, as with torch.minimum; a reward of -inf marks what is infeasible."
        )


def _check_finite(problem: Problem, x: Named, label: str, width: Tensor) -> None:
    if not passes(width.isfinite):
        raise ModelError(
            f"The action {label} of {problem.name} is unbounded at "
            f"{problem.place(~width.isfinite(), state=x)}. Give its Interval finite ends, or "
            "bound it in action_bounds."
        )
