"""A solution's policy at its nodes, and the chain that it follows there. Not for a horizon."""

import torch

from torchfvi.bellman.discretisation import Outlook
from torchfvi.bellman.memory import cache_budget
from torchfvi.bellman.operator import Operator
from torchfvi.bellman.search.greedy import Choice
from torchfvi.bellman.search.settings import Effort
from torchfvi.bellman.transition_matrix import Chain
from torchfvi.solvers.record import Record


def _operator(record: Record, bent: bool = True) -> tuple[Operator, Outlook]:
    discretisation, iterate = record.discretisation, record.iterate
    discretisation = discretisation if bent else discretisation.straightened()
    budget = cache_budget(record.problem, record.basis.size, None)
    operator = Operator(discretisation, record.settings.search, budget)
    operator.store.worthwhile = False
    followed = next(v for v in (iterate.patient, iterate.guide, iterate.values) if v is not None)
    return operator, discretisation.outlook(followed, on_nodes=True, frontier=iterate.frontier)


@torch.no_grad()
def sharpest_choice(record: Record) -> Choice:
    """The greedy actions, with the continuous ones refined as far as rounding allows."""
    operator, outlook = _operator(record)
    last = record.iterate.choice
    return operator.sweep(outlook, Effort.GLOBAL if last is None else Effort.LOCAL, warm=last)


@torch.no_grad()
def policy_chain(record: Record, discounted: bool, choice: Choice | None = None) -> Chain:
    """The matrix of `choice`, which by default is the solver's last. People move unbent."""
    operator, outlook = _operator(record, bent=discounted)
    choice = choice or record.iterate.choice or sharpest_choice(record)
    return operator.chain(outlook, choice, discounted=discounted)
