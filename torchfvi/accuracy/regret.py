"""What a policy loses from the initial states, and how far its actions are from the best.

The loss is the discounted sum, over where the policy goes, of how much less its action is worth
than the best (Kakade and Langford's identity). A finer solve stands in for the true worth.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchfvi.accuracy.episodes import Episodes, episodes_of
from torchfvi.accuracy.reference import Reference, search_work
from torchfvi.accuracy.residuals import residuals_at
from torchfvi.accuracy.rival import rival_of
from torchfvi.accuracy.visits import thinned
from torchfvi.bellman.search.objective import pairs_inside
from torchfvi.errors import ConvergenceError
from torchfvi.model.tensors import Named, count_of, joined, rows_of, slices
from torchfvi.solvers.record import Record

_STATES = 96, 2**15
_PERIODS = 6, 64
"""The most that are tested, with continuous actions and without."""

_BLAMED = 16
_PLAIN, _UNKEPT = 0.01, 0.1
"""As shares of the rewards' swing, a rival's gain and a promise's miss that count as a loss."""


@dataclass(frozen=True)
class Regret:
    """From the initial states; per step, for an average reward."""

    loss: float
    actions: dict[str, float]
    promised: float
    earned: float
    standard_error: float
    swing: float
    """The discounted sum of the rewards' distances from their mean, or from zero if steps end."""
    cause: str
    """The part of the residual that is largest where the policy goes."""


def regret_of(reference: Reference, budget: float) -> Regret | None:
    """None if the initial states are dead, or there can be no finer solve."""
    record = reference.record
    share = 1 / 4 if record.greedy.dimension else 1
    episodes = episodes_of(record, share * budget / search_work(record), reference.seed)
    if episodes is None:
        return None
    sizes = _residual_parts(reference, episodes)
    try:
        rival, factor = rival_of(reference, episodes, sizes, budget)
    except (ValueError, ConvergenceError, FloatingPointError):
        return None
    count = int(min(max(budget / 8 / search_work(rival), _STATES[0]), _STATES[1]))
    batches = _batches(episodes, 16 * count, _PERIODS[not record.greedy.refines])
    batches = [
        (t, *_close_calls(record, t, x, time, count // len(batches))) for t, x, time in batches
    ]
    sums = sum(_compared(record, rival, x, t).double() @ time.double() for t, x, time in batches)
    assert isinstance(sums, Tensor)
    # Where the rival is the coarser, most of the distance is its own error.
    loss, *distances = (sums * min(factor, 1.0)).tolist()
    loss *= min(factor, 1.0)
    swing = episodes.swing(record.discretisation.structure.can_end)
    if episodes.replay is not None and factor > 1:
        gained = (episodes.replay(rival.rule).earned - episodes.earned).nan_to_num(0.0, loss, 0.0)
        if loss > 0 and not record.greedy.dimension:
            # Between equally good actions the rival has preferences too. What it earns has none.
            shown = min(1.0, 2 * gained.clamp(min=0).mean().item() / loss)
            loss, distances = loss * shown, [distance * math.sqrt(shown) for distance in distances]
        if (sure := gained.mean().item()) > _PLAIN * swing:
            loss = max(loss, sure)
    total, columns = episodes.time.sum().item(), record.problem.actions.columns
    actions = {}
    for name in record.problem.actions.variables:
        own = [d for d, column in zip(distances, columns, strict=True) if column.name == name]
        actions[name] = sum(own) / (len(own) * total)
    luck = episodes.earned - episodes.promised
    promised = episodes.promised.mean().item()
    error = luck.std(correction=0).item() / math.sqrt(max(len(luck) - 1, 1))
    gap = luck.mean().item()
    if _UNKEPT * swing < abs(gap) - 4 * error < math.inf and record.gain is None:
        starts = rows_of(episodes.x, slice(len(luck)))
        # A rival whose own promise is nearly as far out is no judge.
        if (shared := 1 - (rival.value(starts, 0).mean().item() - promised) / gap) > 1 / 2:
            loss = max(loss, min(shared, 1) * abs(gap))
    return Regret(
        math.inf if episodes.ruined else loss,
        actions,
        promised,
        promised + gap,
        error,
        swing,
        max(sizes, key=sizes.__getitem__) if record.converged else "iteration",
    )


def _batches(episodes: Episodes, count: int, periods: int) -> list[tuple[int, Named, Tensor]]:
    """About `count` steps in so many `periods`, with the time that each stands for."""
    x, time = episodes.x, episodes.time
    if "t" not in x:
        rows, weights = thinned(time, count)
        return [(0, rows_of(x, rows), weights)]
    chosen, totals = thinned(
        time.new_zeros(int(x["t"].max()) + 1).index_add_(0, x["t"], time), periods
    )
    batches = []
    for t, total in zip(chosen.tolist(), totals, strict=True):
        rows, weights = thinned(time * (x["t"] == t), max(count // len(chosen), 8))
        batches.append((t, rows_of(x, rows), weights * (total / weights.sum())))
    return batches


def _close_calls(
    record: Record, t: int, x: Named, time: Tensor, count: int
) -> tuple[Named, Tensor]:
    """About `count` of the steps. Wrong discrete choices are rare, so close ones are favoured."""
    favour, count = torch.ones_like(time), max(count, 8)
    if len(time) > count and not record.greedy.dimension and record.greedy.options > 1:
        first, second = record.q(x, t, record.outlooks).topk(2, 1).values.T
        order = (first - second).nan_to_num(math.inf).argsort()
        favour[order] = 1 / (time[order].cumsum(0) / time.sum() + 0.01)
    rows, weights = thinned(time * favour, count)
    weights = weights / favour[rows]
    return rows_of(x, rows), weights * (time.sum() / weights.sum())


def _compared(record: Record, rival: Record, x: Named, t: int) -> Tensor:
    """[1 + m, B]: what the policy's action loses, and each column's distance from the best."""
    problem, actions, greedy = record.problem, record.problem.actions, rival.greedy
    outlook = rival.rule.outlooks.at(t)
    choice = greedy.evaluate(outlook, x)
    best = actions.split(greedy.actions(x, choice.option, choice.best_shares()))
    own = actions.split(record.rule.act(x))
    # Each column alone takes the policy's value too: one that changes nothing is not wrong.
    tried = [
        torch.stack([best[i], own[i], *(own[i] if j == i else best[i] for j in range(len(own)))])
        for i in range(len(own))
    ]
    parts = []
    for rows in slices(count_of(x), outlook.states_at_once(len(tried[0]))):
        pairs = pairs_inside(problem, rows_of(x, rows), [column[:, rows] for column in tried])
        parts.append(outlook.q(pairs).expand(len(tried[0]), pairs.count))
    q = joined(parts, 1)
    gaps = (q[0] - q[1:]).nan_to_num(0.0, math.inf, 0.0).clamp(min=0)
    # The finer solve puts the border of the dead states elsewhere, and neither need be right.
    loss = gaps[0].nan_to_num(posinf=0.0)
    wrong = gaps > 8 * torch.finfo(q.dtype).eps * q[0].abs()
    loss, distances = loss * wrong[0], []
    for i, column in enumerate(actions.columns):
        distance = (own[i] - best[i]).abs().to(q.dtype)
        if i not in actions.intervals:
            distance = distance.sign()
        elif actions.intervals[i].periodic:
            distance = distance.minimum(column.variable.high - column.variable.low - distance)
        distances.append(distance * (wrong[0] & wrong[1 + i]))
    if problem.temperature > 0:
        assert choice.q is not None
        chances = greedy.probabilities(record.q(x, t, record.rule.outlooks))
        right = greedy.probabilities(choice.q)
        apart = torch.xlogy(chances, chances) - torch.xlogy(chances, right)
        loss = problem.temperature * apart.nan_to_num(0.0, 0.0, 0.0).sum(1).clamp(min=0)
        for i, values in greedy.discrete.items():
            is_value = (values[:, None] == actions.values[i]).to(q.dtype)
            distances[i] = ((chances - right) @ is_value).abs().sum(1).nan_to_num(0.0) / 2
    return torch.stack([loss, *distances])


def _residual_parts(reference: Reference, episodes: Episodes) -> dict[str, float]:
    """Their sizes where the policy goes."""
    sizes = dict.fromkeys(("approximation", "sampling", "search"), 0.0)
    for t, x, time in _batches(episodes, _BLAMED, 2):
        numbers = residuals_at(reference, reference.views(t), x, t)[1]
        for name in sizes:
            sizes[name] += (time @ numbers[name].abs().nan_to_num(0.0, 0.0)).item()
    return sizes
