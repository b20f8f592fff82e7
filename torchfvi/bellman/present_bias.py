"""A solver's sweep, where the value is not the maximum that the choice attains."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from torchfvi.approximation.fitted import Fitted
from torchfvi.bellman.discretisation import Exact, Outlook
from torchfvi.bellman.operator import Operator
from torchfvi.bellman.search.greedy import Choice, Greedy
from torchfvi.bellman.search.settings import Effort
from torchfvi.model.preferences import PresentBias
from torchfvi.model.tensors import Named, joined, rows_of, slices


def foreseen(
    operator: Operator,
    outlook: Outlook,
    effort: Effort,
    slack: float,
    warm: Choice | None = None,
    t: int = 0,
) -> Choice:
    """`Operator.sweep`: the choices as the period before foresees them, and values them."""
    return _foreseen(
        operator.greedy,
        outlook,
        operator.problem.with_period(operator.cases, t),
        slack,
        lambda outlook, slack: operator.sweep(outlook, effort, slack, warm, t),
    )


def foreseen_at(greedy: Greedy, outlook: Outlook, x: Named, slack: float = 0.0) -> Choice:
    """`foreseen`, at any states."""
    return _foreseen(
        greedy, outlook, x, slack, lambda outlook, slack: greedy.choose(outlook, x, slack=slack)
    )


def _foreseen(
    greedy: Greedy,
    outlook: Outlook,
    x: Named,
    slack: float,
    choose: Callable[[Outlook, float], Choice],
) -> Choice:
    preferences = greedy.problem.preferences
    if not isinstance(preferences, PresentBias):
        return choose(outlook, slack)
    if preferences.naive:
        return choose(_scaled(outlook, 1 / preferences.bias), slack)
    # Away from a maximum, an error in the action is one of the first order in the value.
    choice = choose(outlook, 0.0)
    slighted = (1 - preferences.bias) * _later(greedy, outlook, x, choice)
    return replace(choice, value=choice.value + slighted)


def _scaled(outlook: Outlook, factor: float) -> Outlook:
    future = outlook.future
    if isinstance(future, Fitted):
        fitted = Fitted(future.basis, future.values * factor, future.frontier)
        return Outlook(outlook.backup, fitted, outlook.ahead)
    assert isinstance(future, Exact)
    exact = Exact(future.structure, future.what, lambda x: factor * future.function(x), future.t)
    return Outlook(outlook.backup, exact)


def _later(greedy: Greedy, outlook: Outlook, x: Named, choice: Choice) -> Tensor:
    """The discounted value [B] after the choice, or zero at a dead node."""
    is_logit, parts = greedy.problem.temperature > 0, []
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
