"""Values of states and of actions, for states as users give them. See `Solution` for each."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchfvi.bellman.decision_rule import first_best
from torchfvi.bellman.discretisation import Outlook
from torchfvi.bellman.lookahead import Outlooks
from torchfvi.bellman.search.objective import pairs_inside
from torchfvi.model.bounds import snapped
from torchfvi.model.queries import by_period, check_periods, in_order, parse_query
from torchfvi.model.simulator import inside_bounds
from torchfvi.model.tensors import Named, count_of, joined, lifted, rows_of, slices
from torchfvi.model.variables import Interval
from torchfvi.solution.interface import Port
from torchfvi.solvers.record import Record

Answer = Callable[[Named, int, Outlooks], Tensor]


def value(record: Record, states: Any, t: Any) -> Tensor:
    record.warn_if_far(x := parse_query(record.problem, states, t))
    return _query(record, x, record.value, ())


def q_values(record: Record, states: Any, t: Any, actions: Any = None) -> Tensor:
    if actions is None:
        return _by_action(record, states, t, record.q)
    problem = record.problem
    x, a = _paired(parse_query(problem, states, t, -1), problem.actions.parse(actions))
    q = _taken(record, x, a)
    return q.masked_fill(_beyond_bounds(record, x, a), -math.inf) if len(q) else q


def predict_values(record: Record, observations: Any) -> Tensor:
    x, single = Port.reading(record.rule.encoding, observations).states(observations)
    if "t" in x:
        check_periods(record.problem, x["t"], 0)
    values = _query(record, x, record.value, ())
    return values[0] if single else values


def predict_q_values(record: Record, observations: Any, actions: Any) -> Tensor:
    problem, port = record.problem, Port.reading(record.rule.encoding, observations)
    x, single = port.states(observations)
    if "t" in x:
        check_periods(problem, x["t"], -1)
    if actions is None:
        q = q_values(record, {name: x[name] for name in problem.states.variables}, x.get("t", 0))
        return q[0] if single else q
    x, a = _paired(x, port.decoded(actions))
    q = _taken(record, x, inside_bounds(problem, x, a, snapped))
    return q[0] if single and len(q) == 1 else q


def action_values(outlook: Outlook, x: Named, a: Named) -> Tensor:
    """The value [B] of the allowed action nearest to each of `a`, at the states `x`."""
    problem, parts = outlook.backup.problem, []
    for rows in slices(count_of(x), outlook.states_at_once(1)):
        own, columns = rows_of(x, rows), problem.actions.split(lifted(rows_of(a, rows)))
        parts.append(outlook.q(pairs_inside(problem, own, columns)).expand(1, count_of(own))[0])
    return joined(parts)


def _paired(x: Named, a: Named) -> tuple[Named, Named]:
    """One state serves all the actions, and one action all the states."""
    counts = count_of(x), count_of(a)
    if counts[0] != counts[1] and 1 not in counts:
        raise ValueError(
            f"There are {counts[1]:,} actions for {counts[0]:,} states. Give one for each."
        )
    count = counts[counts[0] == 1]
    x, a = ({name: t.expand(count, *t.shape[1:]) for name, t in b.items()} for b in (x, a))
    return x, a


def _taken(record: Record, x: Named, a: Named) -> Tensor:
    def answer(both: Named, t: int, outlooks: Outlooks) -> Tensor:
        own, taken = ({name: both[name] for name in batch} for batch in (x, a))
        return action_values(outlooks.at(t, own), own, taken)

    return _query(record, x | a, answer, ())


@torch.no_grad()
def _beyond_bounds(record: Record, x: Named, a: Named) -> Tensor:
    """Where [B] an action is further out than float32's rounding explains."""
    actions = record.problem.actions
    inside, wanted = actions.matrix(inside_bounds(record.problem, x, a)), actions.matrix(a)
    beyond = (inside - wanted).abs() > 1e-6 * inside.abs() + torch.finfo(inside.dtype).eps
    for i, column in enumerate(actions.columns):
        if isinstance(column.variable, Interval) and column.variable.periodic:
            beyond[:, i] = ~inside[:, i].isclose(column.variable.nearest(wanted[:, i]))
            beyond[:, i] &= inside[:, i] != wanted[:, i]
    return beyond.any(1)


def choice_probabilities(record: Record, states: Any, t: Any) -> Tensor:
    logit = record.problem.temperature > 0
    if logit and record.differentiable is not None and torch.is_grad_enabled():
        return record.greedy.probabilities(q_values(record, states, t))
    plain = logit and record.settings.lookahead == 1
    followed = record.outlooks if plain else record.rule.outlooks
    with torch.no_grad():
        q = _by_action(record, states, t, lambda x, t, _: record.q(x, t, followed))
        if logit:
            return record.greedy.probabilities(q)
        chosen = torch.nn.functional.one_hot(first_best(q), q.shape[1])
        return chosen.to(q.dtype) * (q > -torch.inf)


def _by_action(record: Record, states: Any, t: Any, answer: Answer) -> Tensor:
    problem = record.problem
    if not problem.actions.discretes:
        raise ValueError(
            f"q_values needs a discrete action, and {problem.name} has none. "
            "Say which actions to value, as actions=..."
        )
    return _query(record, parse_query(problem, states, t, -1), answer, (record.greedy.options,))


def _query(record: Record, x: Named, answer: Answer, tail: tuple[int, ...]) -> Tensor:
    """The `answer` for each period in the batch, with gradients if the record has them."""
    problem = record.problem
    if count_of(x) == 0:
        return torch.zeros(0, *tail, dtype=problem.dtype, device=problem.device)
    linked = record.linked_outlooks()
    with torch.set_grad_enabled(linked is not None):
        outlooks = linked or record.outlooks
        periods = list(by_period(x))
        parts = [answer(rows_of(x, rows), t, outlooks) for t, rows in periods]
        return in_order(parts, [rows for _, rows in periods])
