"""What the box costs: how much moving an edge would change the answer from the initial states.

Each stage runs only if the one before found something at stake:
1. One step from some of the nodes, by the stored actions. Mostly none comes near a side.
2. The stakes of those steps, added up over where the policy goes. That is a first-order estimate,
   which can be several times too small.
3. A trial on a wider box. Where there can be none, the estimate stands.

A change of value is set against the rewards' swing: the discounted sum of their distances from the
constant that fits them best. That is the value's size with any constant taken out.
"""

import math
from dataclasses import dataclass, field, replace

import numpy as np
import torch
from torch import Tensor

from torchfvi.accuracy.boundary import Boundary, Side, Steps
from torchfvi.accuracy.visits import Subgrid, simulated, stored_rule, thinned
from torchfvi.accuracy.widening import Edge, widened
from torchfvi.bellman.backup import Outcomes
from torchfvi.errors import BoxWarning, ModelError, warn
from torchfvi.model.bounds import clipped, place
from torchfvi.model.problem import Problem
from torchfvi.model.tensors import Named, count_of, lifted, rows_of
from torchfvi.solvers.record import Record

_NOTABLE, _SLIGHT = 0.01, 5e-4
"""The change that is worth a warning, and the first-order stake that is worth a trial."""

_NEVER = 2e-6
_FINE = 32
"""With fewer nodes on an axis, only episodes show where a policy goes."""

_COMPARED = 512


@dataclass(frozen=True)
class BoxEffect:
    """How the box bears on a solution from its initial states."""

    share: float = 0.0
    """Of the discounted time, at all the sides together."""
    edges: list[Edge] = field(default_factory=list)
    """Those that change the answer by about a percent, the worst first."""
    change: float = 0.0
    """Of the value, or of the gain."""
    swing: float = 0.0
    level: float = 0.0
    """The mean value of the initial states, or the gain."""
    actions: dict[str, float] | None = None
    """After a trial: by label, the mean change of each action that changes notably."""
    tied: list[str] = field(default_factory=list)
    """The actions whose ranges end at those edges, and stop the policy there."""


@torch.no_grad()
def box_effect(record: Record, exact: bool = False, grid: Subgrid | None = None) -> BoxEffect:
    """The work is slight unless the policy nears a side. With `exact`, all the draws are used."""
    if all(variable.periodic for variable in record.problem.states.intervals.values()):
        return BoxEffect()
    try:
        return _effect(grid or Subgrid(Boundary(record, exact)))
    except ModelError:
        if exact:
            raise
    return box_effect(record, exact=True)  # The model is only known to hold for its own draws.


def warn_of_edges(record: Record, effect: BoxEffect) -> None:
    """Give a `BoxWarning` if moving an edge would change the value or the policy notably."""
    problem = record.problem
    if not effect.edges:
        return
    places = " and ".join(f"the {_name_of(record, e)} ({_rough(e.end, 4)})" for e in effect.edges)
    what = "gain" if problem.average_reward else "value from the initial states"
    size = abs(effect.change)
    verb = "change" if effect.actions is None else "raise" if effect.change > 0 else "lower"
    amount = f"{_rough(size)} or more" if effect.actions is None else f"about {_rough(size)}"
    if abs(effect.level) / 1000 <= size < abs(effect.level):
        amount += f" ({_rough(100 * size / abs(effect.level))}% of it)"
    changes = f"{verb} the {what} by {amount}"
    if effect.actions:
        moves = (f"{label} by {_rough(change)}" for label, change in effect.actions.items())
        changes += f", and change the action {' and '.join(moves)} on average"
    cure = "Widen the Interval, or clamp the next state in transition if the limit is real."
    if any(_is_open(problem, edge) for edge in effect.edges):
        cure = "The solver chose that end. Give the Interval a finite one that is further out."
    elif effect.tied:
        cure = (
            f"The range of {' and '.join(effect.tied)} ends there too. Widen both, or state the "
            "limit in action_bounds if it is real."
        )
    elif all(edge.brink is not None for edge in effect.edges):
        cure = (
            "The fit is flat beside a dead node. Let the Interval end where the feasible states "
            "do, with log=True if that is near zero"
            + ("." if record.placed else ", or leave out the approximator.")
        )
    elif any(edge.side[1] < 0 < edge.end >= edge.overshoot for edge in effect.edges):
        cure += " Near zero, use log=True."
    warn(
        f"The box of {problem.name} shapes its answer. Moving {places} would {changes}. {cure}",
        BoxWarning,
    )


def _is_open(problem: Problem, edge: Edge) -> bool:
    declared = problem.open.get(problem.states.columns[edge.side[0]].name)
    return declared is not None and math.isinf(declared.high if edge.side[1] > 0 else declared.low)


def _name_of(record: Record, edge: Edge) -> str:
    """An edge as a message names it."""
    label = record.problem.states.labels[edge.side[0]]
    label = f"the feasible {label}" if is_inside(record, edge) else label
    return f"{'upper' if edge.side[1] > 0 else 'lower'} edge of {label}"


def is_inside(record: Record, edge: Edge) -> bool:
    """Whether the dead nodes reach further in than the end of the box."""
    axes = record.basis.axes
    if edge.brink is None or axes is None:
        return False
    return edge.brink not in axes[edge.side[0]].nodes[[0, -1]].tolist()


def _rough(number: float, digits: int = 2) -> str:
    return f"{float(f'{number:.{digits}g}'):,g}"


def _effect(grid: Subgrid) -> BoxEffect:
    boundary, steps = grid.boundary, grid.steps
    record, (outcomes, exposed) = boundary.record, boundary.exposed(steps, grid.outcomes)
    inside = all(side[1] * (end - boundary.end(side)) <= 0 for side, end in grid.furthest.items())
    if inside and (not len(exposed) or _is_slight(record, grid.most_time(exposed))):
        return BoxEffect()
    starts, outside = grid.starts, _outside(boundary, grid.starts)
    if grid.count:
        effect = _first_order(boundary, steps, time := grid.time, outcomes, exposed, outside)
    if not grid.count or (effect.edges and grid.count < _FINE):
        steps, time = simulated(boundary, starts)
        effect = _first_order(boundary, steps, time, *boundary.exposed(steps), outside)
    if not effect.edges:
        return effect
    if (trial := widened(boundary, effect.edges, _SLIGHT * effect.swing / 16)) is None:
        notable = effect.change >= _NOTABLE / 2 * effect.swing and effect.change > 0
    else:
        rows, time = thinned(time, _COMPARED)
        change = _value_change(*trial, starts)
        actions = action_changes(*trial, starts, rows_of(steps.x, rows), time, _NOTABLE)
        effect = replace(effect, change=change, actions=actions)
        # Between actions that are as good as each other, a policy changes for nothing.
        least = _SLIGHT if actions else _NOTABLE
        notable = abs(change) > max(least * effect.swing, _noise(record, trial))
    worst = effect.edges[0].stake
    edges = [edge for edge in effect.edges if notable and edge.stake >= worst / 10]
    tied = {name for name, side in boundary.ties if any(edge.side == side for edge in edges)}
    level = record.gain
    if level is None:
        level = record.value(starts, 0).nan_to_num(neginf=math.nan).nanmean().item()
    return replace(effect, edges=edges, tied=sorted(tied), level=level)


def _is_slight(record: Record, share: float) -> bool:
    """Whether a share of the time is too small to matter, even where the value is most extreme."""
    if share > _NEVER:
        return False
    values = record.iterate.table.view(-1, record.basis.size)[0].cpu().numpy()
    values = np.sort(values[values > -math.inf])
    middle = values[len(values) * 3 // 4] - values[len(values) // 4]
    return share * (values[-1] - values[0]) <= _NEVER * middle


def _outside(boundary: Boundary, starts: Named) -> dict[Side, tuple[float, float]]:
    """The stake and the overshoot of the initial states that lie beyond each side."""
    state, found = boundary.problem.states.split(starts), dict[Side, tuple[float, float]]()
    for side in boundary.sides:
        overshoot = (side[1] * (state[side[0]] - boundary.end(side))).max().item()
        if overshoot > 0 and not boundary.problem.average_reward:
            there, added = boundary.beyond(state, starts.get("t"), side)
            found |= {side: (added.abs().mean().item(), overshoot)} if there.any() else {}
    return found


def _first_order(
    boundary: Boundary,
    steps: Steps,
    time: Tensor,
    outcomes: Outcomes,
    exposed: Tensor,
    outside: dict[Side, tuple[float, float]],
) -> BoxEffect:
    """The effect from the stakes alone, with every edge that is worth a trial."""
    if not time.any():
        return BoxEffect()
    time = time / time.sum() if boundary.problem.average_reward else time
    total, swing, edges = time.sum().item(), _swing(boundary, steps, time, outcomes), []
    values, time = boundary.record.iterate.table, time[exposed]
    span = (
        values.nan_to_num(-math.inf).max() - values.nan_to_num(math.inf, neginf=math.inf).min()
    ).item()
    spent = time.sum().item()
    negligible = spent <= _SLIGHT * total and spent * span <= _SLIGHT * swing
    exposures = {} if negligible else boundary.exposures(steps.rows(exposed))
    for side in sorted(exposures.keys() | outside.keys()):
        edge = Edge(side, boundary.end(side), 0.0, *outside.get(side, (0.0, 0.0)), None)
        if (own := exposures.get(side)) is not None:
            stakes = time * own.stake
            weights = stakes if stakes.any() else time * own.chance
            matters = weights > weights.max() / 100
            edge = replace(
                edge,
                share=(time @ own.chance).item() / total,
                stake=edge.stake + stakes.sum().item(),
                overshoot=max(edge.overshoot, (own.overshoot * matters).max().item()),
            )
            if not math.isnan(brink := own.brink[weights.argmax()].item()):
                assert boundary.basis.axes is not None
                nodes = boundary.basis.axes[side[0]].nodes
                inner = nodes[(nodes == brink).int().argmax() - side[1]].item()
                edge = replace(edge, end=inner, brink=brink)
        edges.append(edge)
    share, change = min(1.0, sum(e.share for e in edges)), sum(e.stake for e in edges)
    edges = [e for e in edges if e.stake > _SLIGHT * swing or e.share > _NOTABLE]
    return BoxEffect(share, sorted(edges, key=lambda edge: -edge.stake), change, swing)


def _swing(boundary: Boundary, steps: Steps, time: Tensor, outcomes: Outcomes) -> float:
    """The least Σ time · |reward − K (1 − discount)| over K, which is a constant in the value.

    A horizon's last period counts with its final value, and has a constant of its own.
    """
    problem = boundary.problem
    reward, unit = outcomes.reward[0].expand_as(time), torch.ones_like(time)
    groups = [slice(None)]
    if boundary.backup.structure.can_end:
        unit = unit - outcomes.draws.expect(outcomes.carry())[0]
    if problem.horizon is not None:
        early = int((steps.x["t"] < problem.horizon - 1).sum())
        last = steps.rows(slice(early, None)).x
        ending = (
            boundary.value(problem.states.split(last), last["t"]) if early < len(time) else time[:0]
        )
        reward, unit[early:] = torch.cat([reward[:early], ending]), 1
        if not boundary.backup.structure.can_end:
            groups = [slice(early), slice(early, None)]
    swing, table = 0.0, torch.stack([time, reward, unit]).double().cpu().numpy()
    for group in groups:
        weights, rewards, units = (own := table[:, group])[:, (own[0] > 0) & np.isfinite(own[1])]
        levels = rewards / np.where(units > 0, units, math.inf)
        order = levels.argsort()
        below = (weights * units.clip(0))[order].cumsum()
        if len(order):
            median = levels[order[below.searchsorted(below[-1] / 2)]]
            swing += float(weights @ np.abs(rewards - median * units))
    return swing


def _value_change(narrow: Record, wide: Record, starts: Named) -> float:
    """The mean size of the change, with the sign of its mean."""
    if narrow.gain is not None and wide.gain is not None:
        return wide.gain - narrow.gain
    change = (wide.value(starts, 0) - narrow.value(starts, 0)).nan_to_num(0.0, 0.0, 0.0)
    return math.copysign(change.abs().mean().item(), change.mean().item())


def _noise(record: Record, trial: tuple[Record, Record]) -> float:
    """By how much two solves of one problem can differ."""
    level = record.iterate.table.abs().nan_to_num(math.nan, posinf=0.0).nanmedian().item()
    rounding = 64 * torch.finfo(record.problem.dtype).eps * level
    return rounding + 2 * sum(own.iterate.bound for own in trial)


def action_changes(
    narrow: Record, wide: Record, starts: Named, x: Named, time: Tensor, share: float
) -> dict[str, float]:
    """Each action's mean change, if it is that `share` at the start or where the policy goes.

    An action is measured from zero or from a bound, whichever is nearer, so that it matters little
    whether a model chooses what to spend or what to keep. A discrete one is set against its range.
    """
    actions, count = narrow.problem.actions, count_of(starts)
    both = {name: torch.cat([starts[name], x[name]]) for name in x}
    before, after = (actions.split(lifted(stored_rule(own).act(both))) for own in (narrow, wide))
    ranges = place(wide.problem, lifted(both), after, clipped).ranges
    weights = torch.block_diag(time.new_full((count,), 1 / count), time / time.sum())

    def mean(numbers: Tensor) -> float:
        return (weights @ numbers[0].abs().to(weights.dtype)).max().item()

    changes = {}
    for i, column in enumerate(actions.columns):
        change, size = (after[i] - before[i]).abs(), column.variable.high - column.variable.low
        if i in ranges and actions.intervals[i].periodic:
            change = torch.minimum(change, size - change)
        elif i in ranges:
            size = mean(after[i])
            size = max(size / 8, min(size, *(mean(after[i] - end) for end in ranges[i])))
        if mean(change) > share * size:
            changes[column.label] = mean(change)
    return changes
