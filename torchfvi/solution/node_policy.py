"""The chain that a solution's policy follows from node to node."""

from typing import TYPE_CHECKING

import torch

from torchfvi.bellman.chain import Chain
from torchfvi.bellman.memory import cache_budget
from torchfvi.bellman.operator import Operator

if TYPE_CHECKING:
    from torchfvi.solution.solution import Solution


@torch.no_grad()
def policy_chain(solution: "Solution", discounted: bool) -> Chain:
    """The matrix of the greedy policy on the nodes, for a model without a horizon."""
    discretisation, iterate = solution._discretisation, solution._iterate
    budget = cache_budget(solution._problem, solution._basis.size, None)
    operator = Operator(discretisation, solution._settings.search, budget)
    operator.keeps_tables = False
    outlook = discretisation.outlook(
        iterate.values if iterate.guide is None else iterate.guide, on_nodes=True
    )
    return operator.chain(outlook, iterate.choice or operator.sweep(outlook), discounted=discounted)
