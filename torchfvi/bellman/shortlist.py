"""Leaving out the actions that cannot have become the best since their values were last known."""

import math

import torch
from torch import Tensor

from torchfvi.bellman.matrix import Matrix

_LONGEST = 0.25
"""Copying out more than this share of the rows costs more than using them all."""


class Shortlist:
    """The `gaps` [B, K] of each action behind the best, at the values `reference` [N].

    When the values move by Δ, two actions' values move apart by at most max Δ − min Δ, where zero
    counts among the Δ unless every row `conserves` the same total weight.
    """

    def __init__(self, reference: Tensor, gaps: Tensor, conserves: bool) -> None:
        self.reference, self.gaps, self.conserves = reference, gaps, conserves
        self.margin = -math.inf
        self._listed: tuple[Tensor, Tensor, Tensor, Matrix] | None = None

    def q(self, reward: Tensor, carry: Tensor, matrix: Matrix, values: Tensor) -> Tensor | None:
        """The action values [B, K], -inf where they cannot be the best; None if too many can."""
        least, most = (end.item() for end in (values - self.reference).aminmax())
        if not self.conserves:
            least, most = min(least, 0), max(most, 0)
        rounding = 64 * torch.finfo(values.dtype).eps * values.abs().max().item()
        if self._listed is None or most - least + rounding > self.margin:
            self.margin = 1.25 * (most - least + rounding)
            close = (self.gaps <= self.margin).view(-1)
            if close.count_nonzero() > _LONGEST * len(close):
                return None
            rows = close.nonzero().view(-1)
            own = carry.view(1) if carry.numel() == 1 else carry.expand_as(reward).reshape(-1)[rows]
            self._listed = rows, reward.view(-1).index_select(0, rows), own, matrix.select(rows)
            self._q = torch.full_like(reward, -math.inf)
        rows, paid, own, listed = self._listed
        self._q.view(-1).index_copy_(0, rows, torch.addcmul(paid, own, listed @ values))
        return self._q
