"""A solver's sweep, where the value is not the maximum that the choice attains."""

from dataclasses import replace

import torch
from torch import Tensor

from torchfvi.approximation.fitted import Fitted
from torchfvi.bellman.discretisation import Exact, Outlook
from torchfvi.bellman.operator import Operator
from torchfvi.bellman.search.greedy import Choice
from torchfvi.bellman.search.settings import Effort
from torchfvi.model.preferences import PresentBias
from torchfvi.model.tensors import joined, rows_of, slices


def foreseen(
    operator: Operator,
    outlook: Outlook,
    effort: Effort,
    slack: float,
    warm: Choice | None = None,
    t: int = 0,
) -> Choice:
    """`Operator.sweep`: the choices as the period before foresees them, and values them."""
    preferences = operator.problem.preferences
    if not isinstance(preferences, PresentBias):
        return operator.sweep(outlook, effort, slack, warm, t)
    if preferences.naive:
        return operator.sweep(_scaled(outlook, 1 / preferences.bias), effort, slack, warm, t)
    # Away from a maximum, an error in the action is one of the first order in the value.
    choice = operator.sweep(outlook, effort, 0.0, warm, t)
    slighted = (1 - preferences.bias) * _later(operator, outlook, choice, t)
    return replace(choice, value=choice.value + slighted)


def _scaled(outlook: Outlook, factor: float) -> Outlook:
    future = outlook.future
    if isinstance(future, Fitted):
        fitted = Fitted(future.basis, future.values * factor, future.frontier)
        return Outlook(outlook.backup, fitted, outlook.ahead)
    assert isinstance(future, Exact)
    exact = Exact(future.problem, future.what, lambda x: factor * future.function(x), future.t)
    return Outlook(outlook.backup, exact)


def _later(operator: Operator, outlook: Outlook, choice: Choice, t: int) -> Tensor:
    """The discounted value [B] after the choice, or zero at a dead node."""
    greedy, x, parts = operator.greedy, operator.problem.with_period(operator.nodes, t), []
    is_logit = operator.problem.temperature > 0
    size = outlook.states_at_once(greedy.options if is_logit else 1)
    for rows in slices(len(choice.value), size):
        own = choice.rows(rows)
        pairs = greedy.pairs(rows_of(x, rows), greedy.taken(own))
        later = outlook.backup.now_and_later(pairs, outlook.future)[1].nan_to_num(0, 0, 0)
        chances = torch.ones_like(own.value[None])
        if is_logit and own.q is not None:
            chances = greedy.probabilities(own.q).T
        parts.append((chances * later).sum(0))
    return joined(parts)
