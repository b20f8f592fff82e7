"""Leaving out the actions that cannot have become the best since their values were last known."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchfvi.bellman.matrix import Matrix

_LONGEST = 0.3
"""Copying out more than this share of the rows costs more than using them all."""


@dataclass
class _Listed:
    """The state-action pairs within `margin` of their state's best, in order."""

    margin: float
    state: Tensor
    action: Tensor
    reward: Tensor
    carry: Tensor
    matrix: Matrix


class Shortlist:
    """The action values `q` [B, K] and their maxima `top` [B], at the values `reference` [N].

    When the values move by Δ, two actions' values move apart by at most max Δ − min Δ, where zero
    counts among the Δ unless every row `conserves` the same total weight.
    """

    def __init__(self, reference: Tensor, q: Tensor, top: Tensor, conserves: bool) -> None:
        self.reference, self.q, self.top, self.conserves = reference, q, top, conserves
        self._listed: _Listed | None = None

    def best(
        self, reward: Tensor, carry: Tensor, matrix: Matrix, values: Tensor
    ) -> tuple[Tensor, Tensor] | None:
        """The best value [B] and its first action [B]; None if too many are still in the race."""
        least, most = (end.item() for end in (values - self.reference).aminmax())
        if not self.conserves:
            least, most = min(least, 0), max(most, 0)
        moved = most - least + 64 * torch.finfo(values.dtype).eps * values.abs().max().item()
        if self._listed is None or moved > self._listed.margin:
            self._listed = self._list(1.25 * moved, reward, carry, matrix)
        listed = self._listed
        if listed is None:
            return None
        q = torch.addcmul(listed.reward, listed.carry, listed.matrix @ values)
        best = torch.full_like(self.top, -math.inf).scatter_reduce_(0, listed.state, q, "amax")
        options = reward.shape[1]
        winners = listed.action + (q < best.index_select(0, listed.state)) * options
        first = torch.full_like(best, options, dtype=torch.int64)
        return best, first.scatter_reduce_(0, listed.state, winners, "amin")

    def _list(self, margin: float, reward: Tensor, carry: Tensor, matrix: Matrix) -> _Listed | None:
        floor, some = (self.top - margin)[:, None], slice(None, None, len(self.q) // 512 + 1)
        if (self.q[some] >= floor[some]).sum() > _LONGEST * self.q[some].numel():
            return None
        state, action = (self.q >= floor).nonzero().T.contiguous()
        rows = state * reward.shape[1] + action
        own = carry.view(1) if carry.numel() == 1 else carry.expand_as(reward)[state, action]
        return _Listed(
            margin, state, action, reward.view(-1).index_select(0, rows), own, matrix.select(rows)
        )
