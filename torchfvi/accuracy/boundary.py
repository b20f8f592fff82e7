"""Whether a step of the policy leads beyond a side of the box, against it, or to a dead node."""

import math
from functools import cache, partial

import torch
from torch import Tensor

from torchfvi.approximation.fitted import Fitted
from torchfvi.approximation.kernel import Kernel
from torchfvi.bellman.backup import Outcomes, Pairs
from torchfvi.bellman.discretisation import chunk
from torchfvi.bellman.search.objective import pairs_inside
from torchfvi.model.bounds import clipped, place
from torchfvi.model.tensors import joined, lifted, rows_of, slices, take
from torchfvi.solvers.record import Record

_ROUNDING, _TOUCHING, _STEP = 1e-6, 1e-4, 1e-2
"""As shares of a range: what is not yet beyond it, what is at its end, and an action's nudge."""

Side = tuple[int, str]
"""A column of the state, and "lower" or "upper"."""


def ends(record: Record, column: int) -> tuple[float, float]:
    """Where the fit turns flat: at the ends of the box, or of nodes that do not reach them."""
    basis, variable = record.basis, record.problem.states.intervals[column]
    if basis.axes is None or not basis.averages or basis.axes[column].count == 1:
        return variable.low, variable.high
    return basis.axes[column].exact[0].item(), basis.axes[column].exact[-1].item()


def live_end(record: Record, side: Side) -> float | None:
    """The last live node towards a side, where the dead ones reach further in than the edge."""
    column = record.problem.states.split(record.basis.nodes)[side[0]]
    outwards = column if side[1] == "upper" else -column
    live = outwards[record.outlooks.values_at(0).isfinite()]
    if not len(live) or len(outwards[outwards > live.max()].unique()) < 2:
        return None
    return live.max().item() * (1 if side[1] == "upper" else -1)


def node_pairs(record: Record, rows: slice | Tensor, t: int) -> Pairs:
    problem, actions = record.problem, record.problem.actions
    x = problem.with_period(rows_of(record.basis.nodes, rows), t)
    a = actions.group(actions.typed(list(record.node_actions(t)[rows].unbind(1))))
    # The actions passed the solver's checks, unless the node is dead and they do not matter.
    return Pairs(lifted(x), lifted(a), record.outlooks.values_at(t)[rows].isfinite()[None])


def side_chances(record: Record, sides: list[Side], rows: slice | Tensor, t: int) -> Tensor:
    """The chance [sides, B] that the policy's next state from these nodes is at each side."""
    problem, basis, backup = record.problem, record.basis, record.discretisation.backup
    nodes = torch.arange(basis.size, device=problem.device)[rows]
    last = t + 1 == problem.horizon
    future = None if last else Fitted(basis, record.outlooks.values_at(t + 1))
    future = future if future is not None and future.dead is not None and basis.axes else None
    parts = []
    for part in slices(
        len(nodes), chunk(problem.device) // (backup.draws * (1 if future is None else basis.width))
    ):
        pairs = node_pairs(record, nodes[part], t)
        outcomes = backup.outcomes(pairs)
        goes_on = (outcomes.carry() > 0).to(problem.dtype)
        chances = goes_on.new_zeros(len(sides), part.stop - part.start)
        moved = cache(partial(_moved, record, pairs))
        for k, side in enumerate(sides):
            there = _at_side(record, outcomes.state, side, future)
            reached = _past(record, outcomes.state, side, -_touching(record, side)) & ~there
            if reached.any():
                there = there | (reached & _pressed(record, outcomes, moved(), side))
            if there.any():
                chances[k] = outcomes.draws.expect(there * goes_on)[0]
        parts.append(chances)
    return joined(parts, 1)


def _past(record: Record, state: list[Tensor], side: Side, share: float) -> Tensor:
    """Where the next state is beyond a side by more than a `share` of the box."""
    column, upper = side[0], side[1] == "upper"
    low, high = ends(record, column)
    end, variable = high if upper else low, record.problem.states.intervals[column]
    slack = share * (end if variable.log else high - low)
    return state[column] > end + slack if upper else state[column] < end - slack


def _touching(record: Record, side: Side) -> float:
    """The share of the box within which a state is at its edge. A kernel's fit flattens early."""
    basis, variable = record.basis, record.problem.states.intervals[side[0]]
    if basis.axes is None or not isinstance(record.settings.approximator, Kernel):
        return _TOUCHING
    return basis.axes[side[0]].spacing / 2 / (1 if variable.log else variable.high - variable.low)


def _moved(record: Record, pairs: Pairs) -> Outcomes:
    """What follows [2m, B] from moving each of the policy's actions a little down, and then up."""
    problem, actions = record.problem, record.problem.actions
    columns = actions.split(pairs.a)
    ranges, count = place(problem, pairs.x, columns, clipped).ranges, len(columns)
    for i, column in enumerate(columns):
        steps = torch.zeros(2 * count, 1, dtype=torch.int64, device=problem.device)
        steps[i], steps[count + i] = -1, 1
        if i in ranges:
            columns[i] = column + steps * _STEP * (ranges[i][1] - ranges[i][0])
        else:
            ordered = actions.values[i].sort().values
            rank = torch.bucketize(column.contiguous(), ordered) + steps
            columns[i] = ordered[rank.clamp(0, len(ordered) - 1)]
    near = pairs_inside(problem, {name: own[0] for name, own in pairs.x.items()}, columns)
    assert pairs.allowed is not None
    near.allowed = pairs.allowed if near.allowed is None else near.allowed & pairs.allowed
    return record.discretisation.backup.outcomes(near)


def _pressed(record: Record, taken: Outcomes, moved: Outcomes, side: Side) -> Tensor:
    """Where [1, B] the policy pays to get as far as a side, and nothing but the box stops it."""
    count = 2 * len(record.problem.actions.columns)
    beyond = _past(record, moved.state, side, _ROUNDING) & (moved.carry() > 0)
    beyond = moved.draws.expect(beyond.to(moved.reward.dtype))
    stays = _past(record, taken.state, side, _ROUNDING) & (taken.carry() > 0)
    further = beyond > taken.draws.expect(stays.to(beyond.dtype)) + 1e-6
    reward = moved.reward.expand(count, -1)
    cheaper = reward.roll(count // 2, 0) > taken.reward
    return (further & cheaper & (reward > -math.inf)).any(0, keepdim=True)


def _at_side(record: Record, state: list[Tensor], side: Side, future: Fitted | None) -> Tensor:
    column, upper, beyond = side[0], side[1] == "upper", _past(record, state, side, _ROUNDING)
    if future is None or future.basis.axes is None:
        return beyond
    axis = future.basis.axes[column]
    cell, share = axis.corners(state[column], snap=True)
    corner = take(axis.nodes, axis.wrap(cell + (share > 0) if upper else cell))
    beside = future.at([corner if i == column else other for i, other in enumerate(state)])
    return beyond | (beside == -math.inf)
