"""The backup of a `Tabular` model, whose rows are given."""

import math
from functools import cached_property

import torch
from torch import Tensor

from torchfvi.approximation.basis import Basis
from torchfvi.approximation.fitted import Fitted
from torchfvi.bellman.backup import Backup, Future, Pairs
from torchfvi.bellman.expectation.structure import Structure
from torchfvi.bellman.rows import Table
from torchfvi.bellman.sparse import Matrix
from torchfvi.model.tabular import Tabular


class TabularBackup(Backup):
    def __init__(self, structure: Structure, basis: Basis) -> None:
        super().__init__(structure, basis)
        model = self.problem.model
        assert isinstance(model, Tabular)
        self.rewards, self.given = model.rewards, model.successors
        mean = math.ceil(len(self.given.columns) / self.rewards.numel())
        self.draws = self.entries = self.merged = self.table_work = mean

    @cached_property
    def matrix(self) -> Matrix:
        given, device = self.given, self.problem.device
        values = given.probabilities.to(device, self.problem.dtype)
        return Matrix(
            given.starts.to(device), given.columns.to(device), values, self.basis.size, given.width
        )

    def q(self, pairs: Pairs, future: Future) -> Tensor:
        if not isinstance(future, Fitted):
            future = Fitted(
                self.basis,
                future.at([self.basis.nodes["state"][None]]).expand(1, self.basis.size)[0],
            )
        return self.table(pairs, len(pairs.a["action"]), None).q(future).T

    def table(
        self, pairs: Pairs, options: int, dead: Tensor | None, discounted: bool = True
    ) -> Table:
        rows = (pairs.x["state"] * self.rewards.shape[1] + pairs.a["action"]).expand(options, -1).T
        reward = self.rewards.take(rows)
        if pairs.allowed is not None:
            reward = torch.where(pairs.allowed.T, reward, -math.inf)
        carry = self.discount if discounted else torch.ones_like(self.discount)
        return Table(
            reward, carry.view(1, 1), self.matrix.select(rows.reshape(-1)), (pairs.count, options)
        )

    def stored_table(self, rows: slice) -> Table | None:
        if self.problem.bounded:
            return None
        reward, options = self.rewards[rows], self.rewards.shape[1]
        matrix = self.matrix.part(rows.start * options, rows.stop * options)
        return Table(
            reward, self.discount.view(1, 1), matrix, (len(reward), options), conserves=True
        )
