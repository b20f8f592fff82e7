"""Values of states and of actions, for states as users give them. See `Solution` for each."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchfvi.bellman.decision_rule import first_best
from torchfvi.bellman.lookahead import Outlooks
from torchfvi.model.queries import by_period, in_order, parse_query
from torchfvi.model.tensors import Named, count_of, rows_of
from torchfvi.solvers.record import Record

Answer = Callable[[Named, int, Outlooks], Tensor]


def value(record: Record, states: Any, t: Any) -> Tensor:
    return _query(record, parse_query(record.problem, states, t), record.value, ())


def q_values(record: Record, states: Any, t: Any) -> Tensor:
    return _by_action(record, states, t, record.q)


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
        raise ValueError(f"q_values needs a discrete action, and {problem.name} has none.")
    return _query(record, parse_query(problem, states, t, -1), answer, (record.greedy.options,))


def _query(record: Record, x: Named, answer: Answer, tail: tuple[int, ...]) -> Tensor:
    """The `answer` for each period in the batch, with gradients if the record has them."""
    problem = record.problem
    if count_of(x) == 0:
        return torch.zeros(0, *tail, dtype=problem.dtype, device=problem.device)
    linked = record.differentiable is not None and torch.is_grad_enabled()
    with torch.set_grad_enabled(linked):
        outlooks = record.outlooks
        if record.differentiable is not None and linked:
            outlooks = Outlooks(record.discretisation, record.greedy, record.differentiable())
        periods = list(by_period(x))
        parts = [answer(rows_of(x, rows), t, outlooks) for t, rows in periods]
        return in_order(parts, [rows for _, rows in periods])
