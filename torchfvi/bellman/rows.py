"""The operator's rows for B states and K actions, in a form that can be kept and reused."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import torch
from torch import Tensor

from torchfvi.approximation.fitted import Fitted
from torchfvi.bellman.action_elimination import Shortlist
from torchfvi.bellman.sparse import Matrix
from torchfvi.model.tensors import joined

_WORTH_PRUNING = 2**19


@dataclass
class Table:
    """Q = reward + carry · (matrix @ v).

    Successors that ignore the state, or the action, are stored once: `matrix` has the rows
    [B or 1, K or 1], the last the fastest.
    """

    reward: Tensor
    """[B, K]"""
    carry: Tensor
    """[B or 1, K or 1]: the discount and the chance of going on, unless `matrix` holds them."""
    matrix: Matrix
    shape: tuple[int, int]
    shifts: Tensor | None = None
    """[K]: where an action only moves every successor along by the same number of nodes."""

    conserves: bool = False
    """Whether every row has the same total weight, so that a constant in v changes no choice."""
    _shortlist: Shortlist | None = None
    _last: tuple[Tensor, Matrix] | None = None

    @property
    def nbytes(self) -> int:
        return self.reward.nbytes + self.carry.nbytes + self.matrix.nbytes

    def q(self, future: Fitted) -> Tensor:
        """The action values [B, K]."""
        q = torch.addcmul(self.reward, self.carry, self.expect(future.filled))
        if future.dead is None:
            return q
        doomed = self.carry * self.expect(future.dead.to(q.dtype)) > 0
        return q.masked_fill_(doomed, -math.inf)

    def best(self, future: Fitted) -> tuple[Tensor, Tensor]:
        """The best action value [B] and its action [B].

        Once the values settle, an action that trailed by more than they have since moved cannot
        have caught up, so only the shortlist of the others is looked at.
        """
        values, shortlist = future.filled, self._shortlist
        prunable = self.matrix.shape[0] == self.reward.numel() and self.shape[1] > 3
        if not prunable or future.dead is not None or len(self.matrix.values) < _WORTH_PRUNING:
            return self.q(future).max(1)
        found = shortlist and shortlist.best(self.reward, self.carry, self.matrix, values)
        if found:
            return found
        q = self.q(future) if values.any() else self.reward
        best, action = q.max(1)
        self._shortlist = Shortlist(values, q, best, action, self.conserves, self._heaviest)
        return best, action

    @cached_property
    def _heaviest(self) -> float:
        """A bound on the total weight of a row."""
        if self.conserves:
            return max(1.0, self.carry.max().item())
        totals = self.carry * self.expect(self.reward.new_ones(self.matrix.shape[1]))
        return max(1.0, totals.max().item())

    def expect(self, values: Tensor) -> Tensor:
        if self.shifts is None:
            return (self.matrix @ values).view(self.shape)
        nodes = torch.arange(len(values), dtype=torch.int32, device=values.device)[:, None]
        moved = (nodes + self.shifts).clamp_(max=len(values) - 1)
        return self.matrix @ values.index_select(0, moved.view(-1)).view(moved.shape)

    def chosen(self, action: Tensor) -> tuple[Matrix, Tensor]:
        """The rows of one action [B] per state, valid until the next call, and their carry."""
        carry = self.carry
        if carry.shape[1] > 1:
            carry = carry.expand(self.reward.shape).gather(1, action[:, None])
        state = torch.arange(len(action), device=action.device)
        if self.matrix.width is None or self.shifts is not None or min(self.shape) == 1:
            return self._rows(state, action), carry[:, 0]
        # Few actions change from one policy to the next, so the last one's rows are overwritten.
        if self._last is None:
            matrix = self._rows(state, action)
        else:
            before, matrix = self._last
            changed = (action != before).nonzero()[:, 0]
            matrix.overwrite(changed, self._rows(changed, action[changed]))
        self._last = action, matrix
        return matrix, carry[:, 0]

    def mixed(self, probabilities: Tensor, with_carry: bool) -> Matrix:
        """The rows [B] of the actions taken with `probabilities` [B, K]."""
        count, options = probabilities.shape
        weights = probabilities * self.carry if with_carry else probabilities
        if self.shape[1] == 1 and self.shifts is None:
            weights, options = weights.sum(1), 1
        pairs = torch.arange(count * options, device=weights.device)
        return (
            self._rows(pairs // options, pairs % options, True)
            .scaled(weights.reshape(-1))
            .summed(options)
        )

    def _rows(self, state: Tensor, action: Tensor, in_order: bool = False) -> Matrix:
        by_state, by_action = self.shape[0] > 1, self.shape[1] > 1
        matrix = self.matrix
        if len(state) != matrix.shape[0] or not (by_state and (in_order or not by_action)):
            matrix = matrix.select(state * (self.shape[1] * by_state) + action * by_action)
        return matrix if self.shifts is None else matrix.shifted(self.shifts[action])

    def continues(self, other: "Table") -> bool:
        """Whether `other`, for the next states in order, can be stacked below this table."""
        alike = self.shape[1] == other.shape[1] and (self.shifts is None) == (other.shifts is None)
        return alike and all(table.shape[0] == len(table.reward) for table in (self, other))

    @classmethod
    def stacked(cls, tables: list[Self]) -> Self:
        """One table for the states of all, each of which `continues` the one before."""
        first = tables[0]
        if len(tables) == 1:
            return first
        carry = first.carry
        if not all(t.carry.numel() == 1 and torch.equal(t.carry, carry) for t in tables):
            width = max(table.carry.shape[1] for table in tables)
            carry = joined([table.carry.expand(len(table.reward), width) for table in tables])
        reward = joined([table.reward for table in tables])
        matrix = Matrix.stacked([table.matrix for table in tables])
        return replace(
            first, reward=reward, carry=carry, matrix=matrix, shape=(len(reward), first.shape[1])
        )
