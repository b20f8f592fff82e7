"""A solution's policy at its nodes, and the chain that it follows there. Not for a horizon."""

from typing import TYPE_CHECKING

import torch

from torchfvi.bellman.discretisation import Outlook
from torchfvi.bellman.memory import cache_budget
from torchfvi.bellman.operator import Operator
from torchfvi.bellman.search.greedy import Choice
from torchfvi.bellman.search.settings import Effort
from torchfvi.bellman.transition_matrix import Chain

if TYPE_CHECKING:
    from torchfvi.solution.solution import Solution


def _operator(solution: "Solution") -> tuple[Operator, Outlook]:
    discretisation, iterate = solution._discretisation, solution._iterate
    budget = cache_budget(solution._problem, solution._basis.size, None)
    operator = Operator(discretisation, solution._settings.search, budget)
    operator.store.worthwhile = False
    followed = next(v for v in (iterate.patient, iterate.guide, iterate.values) if v is not None)
    return operator, discretisation.outlook(followed, on_nodes=True)


@torch.no_grad()
def sharpest_choice(solution: "Solution") -> Choice:
    """The greedy actions, with the continuous ones refined as far as rounding allows."""
    operator, outlook = _operator(solution)
    last = solution._iterate.choice
    return operator.sweep(outlook, Effort.GLOBAL if last is None else Effort.LOCAL, warm=last)


@torch.no_grad()
def policy_chain(solution: "Solution", discounted: bool, choice: Choice | None = None) -> Chain:
    """The matrix of `choice`, which by default is the solver's last."""
    operator, outlook = _operator(solution)
    choice = choice or solution._iterate.choice or sharpest_choice(solution)
    return operator.chain(outlook, choice, discounted=discounted)
