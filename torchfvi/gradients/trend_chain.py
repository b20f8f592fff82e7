"""How a change of the values spreads under a trend, which follows them by a regression.

The policy's matrix is then P = E Π, with Π [F, N] from the values to the coefficients, and E [N, F]
the next state's discounted expected features. Its rank is low, as Woodbury's identity needs.
"""

from typing import Any

import torch
from torch import Tensor

from torchfvi.approximation.trend import features, projection
from torchfvi.bellman.search.greedy import Choice
from torchfvi.solvers.record import Record
from torchfvi.solvers.trends.scout import successors


@torch.no_grad()
def summed_by_trend(
    record: Record, choice: Choice, b: Tensor, damping: float, transposed: bool
) -> Tensor:
    """(I − `damping` P)⁻¹ b, for the policy `choice`, or the same with Pᵀ."""
    trend, space, nodes = record.basis.trend, record.problem.states, record.basis.nodes
    live, rows = record.iterate.values.isfinite(), trend.features(space, nodes)
    after, chances = successors(record.greedy, nodes, choice)
    pairs = zip(trend.standardised(space, after).unbind(1), chances, strict=True)
    ahead: Any = sum(features(z, trend.directions[0]) * chance for z, chance in pairs)
    left, right = (damping * ahead.double()).where(live, 0).T, projection(rows.double() * live)
    if transposed:
        left, right = right.T, left.T
    core = torch.eye(len(right), dtype=right.dtype, device=right.device) - right @ left
    return b + (left @ torch.linalg.solve(core, right @ b.double())).to(b.dtype)
