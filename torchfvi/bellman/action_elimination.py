"""Leaving out the actions that cannot have become the best since their values were last known."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchfvi.bellman.sparse import Matrix

_LONGEST = 0.3
"""Copying out more than this share of the rows costs more than using them all."""


@dataclass
class _Listed:
    """Each of the B states' best pair, and then in order its rivals: those within `margin`."""

    margin: float
    rival_state: Tensor
    action: Tensor
    reward: Tensor
    carry: Tensor
    matrix: Matrix


class Shortlist:
    """The action values `q` [B, K], with the maxima `top` at `leader` [B], given `reference`.

    When the values move by Δ, two actions' values move apart by at most max Δ − min Δ, times the
    `heaviest` total weight of a row. Zero counts among the Δ unless every row `conserves` the same.
    """

    def __init__(
        self,
        reference: Tensor,
        q: Tensor,
        top: Tensor,
        leader: Tensor,
        conserves: bool,
        heaviest: float = 1.0,
    ) -> None:
        self.reference, self.q, self.top, self.leader = reference, q, top, leader
        self.conserves, self.heaviest = conserves, heaviest
        self._listed: _Listed | None = None

    def best(
        self, reward: Tensor, carry: Tensor, matrix: Matrix, values: Tensor
    ) -> tuple[Tensor, Tensor] | None:
        """The best value [B] and its first action [B]; None if too many are still in the race."""
        least, most = (end.item() for end in (values - self.reference).aminmax())
        if not self.conserves:
            least, most = min(least, 0), max(most, 0)
        moved = most - least + 64 * torch.finfo(values.dtype).eps * values.abs().max().item()
        moved *= self.heaviest
        if self._listed is None or moved > self._listed.margin:
            self._listed = self._list(1.25 * moved, reward, carry, matrix)
        listed = self._listed
        if listed is None:
            return None
        q = torch.addcmul(listed.reward, listed.carry, listed.matrix @ values)
        count, options = reward.shape
        best, action = q[:count], listed.action[:count].clone()
        ahead = (q[count:] >= best.index_select(0, listed.rival_state)).nonzero()[:, 0]
        if len(ahead):
            state = listed.rival_state[ahead]
            pairs, state = torch.cat([state, ahead + count]), state.repeat(2)
            found = q[pairs]
            best.scatter_reduce_(0, state, found, "amax")
            winners = listed.action[pairs] + (found < best[state]) * options
            action.scatter_reduce_(0, state, winners, "amin", include_self=False)
        return best, action

    def _list(self, margin: float, reward: Tensor, carry: Tensor, matrix: Matrix) -> _Listed | None:
        floor, some = (self.top - margin)[:, None], slice(None, None, len(self.q) // 512 + 1)
        if (self.q[some] >= floor[some]).sum() > _LONGEST * self.q[some].numel():
            return None
        rivals = (self.q >= floor).scatter_(1, self.leader[:, None], False).nonzero().T
        state = torch.cat([torch.arange(len(floor), device=floor.device), rivals[0]])
        action = torch.cat([self.leader, rivals[1]])
        rows = torch.add(action, state, alpha=reward.shape[1])
        own = carry.view(1) if carry.numel() == 1 else carry.expand_as(reward)[state, action]
        paid = reward.view(-1).index_select(0, rows)
        return _Listed(margin, state[len(floor) :], action, paid, own, matrix.select(rows))
