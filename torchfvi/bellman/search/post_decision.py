"""A cheap estimate of the operator, where the next state depends on the action and not the state.

The expected value W(a) is then one function for all states. Its rows are worked out at a few of
the scan's actions, enough for every state to have its own resolution, and interpolated between.
The estimate says where to search, and stands in for P in Newton's step. The values that decide
convergence are always exact.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import torch
from scipy import sparse
from torch import Tensor

from torchfvi.approximation.axis import piecewise_position
from torchfvi.approximation.fitted import Fitted
from torchfvi.bellman.backup import Backup, Pairs
from torchfvi.bellman.discretisation import Outlook, chunk
from torchfvi.bellman.search.bracket import Precision
from torchfvi.bellman.search.objective import Objective
from torchfvi.bellman.sparse import Matrix
from torchfvi.model.tensors import joined, lifted, rows_of, slices, take

_FEWEST_ENTRIES = 24
_LARGEST = 2**22


def applies(outlook: Outlook) -> bool:
    """Whether there is one continuous action, a smooth future, and enough draws to save."""
    backup, future = outlook.backup, outlook.future
    structure, actions = backup.structure, backup.problem.actions
    return (
        type(backup) is Backup
        and len(actions.columns) == len(actions.intervals) == 1
        and not (actions.intervals[0].log or actions.intervals[0].size)
        and not (structure.successor.state or structure.can_end or outlook.ahead)
        and backup.entries >= _FEWEST_ENTRIES * backup.reward_draws
        and isinstance(future, Fitted)
        and future.dead is None
        and future.basis.continuous
    )


@dataclass
class SharedRows:
    """The rows [M, N] of the M chosen actions, as the right factor of a `Chain`."""

    matrix: Matrix

    @property
    def width(self) -> int:
        return math.ceil(len(self.matrix.values) / self.matrix.shape[0])

    @cached_property
    def _dense(self) -> Tensor:
        return self.matrix.dense()

    def average(self, values: Tensor, transposed: bool = False) -> Tensor:
        return (self.matrix.transposed() if transposed else self.matrix) @ values

    def after(self, rows: Matrix) -> Tensor:
        return rows @ self._dense

    def to_scipy(self) -> sparse.csr_array:
        return self.matrix.to_scipy()


class ScanEstimate:
    """The part of the estimate that does not change from sweep to sweep."""

    def __init__(self, f: Objective, precision: Precision) -> None:
        self.f, backup, shape = f, f.outlook.backup, (precision.scan, len(f))
        pairs = f.pairs(precision.steps(0, 1, precision.scan))
        idle = frozenset(range(len(backup.sample.axes))) - backup.structure.reward.shocks
        self.reward = backup.outcomes(pairs, idle).reward.expand(shape)
        (action,) = pairs.a.values()
        action = action.expand(shape)
        chosen = _representatives(action, self.reward > -math.inf)
        self.marks = action.reshape(-1)[chosen]
        self.usable = 2 <= len(chosen) <= min(action.numel() // 4, _LARGEST // backup.merged)
        if not self.usable:
            return
        self.scan = self._between(action)
        self._states = rows_of(f.x, chosen % len(f))

    def _marked_pairs(self, work: int) -> Iterator[Pairs]:
        """Each chosen action at a state that allows it, in chunks."""
        (name,) = self.f.outlook.backup.problem.actions.variables
        for rows in slices(len(self.marks), chunk(self.marks.device) // work):
            yield Pairs(lifted(rows_of(self._states, rows)), {name: self.marks[None, rows]})

    @cached_property
    def rows(self) -> SharedRows:
        backup = self.f.outlook.backup
        chunks = self._marked_pairs(backup.table_work // 2)
        return SharedRows(Matrix.stacked([backup.table(own, 1, None).matrix for own in chunks]))

    def __call__(self, outlook: Outlook, once: bool) -> Tensor:
        """The estimates [scan, R]. If this `once` may be all, the rows do not repay building."""
        backup, future = outlook.backup, outlook.future
        assert isinstance(future, Fitted)
        if once:
            chunks = self._marked_pairs(backup.work(future))
            later = joined([backup.now_and_later(p, future)[1][0].expand(p.count) for p in chunks])
        else:
            later = self.rows.average(future.values).mul_(backup.problem.discount)
        return self.reward + (self.scan @ later).view(self.reward.shape)

    def at(self, shares: Tensor) -> Matrix:
        """The weights [R, M] on the shared rows, of the actions with these shares [R]."""
        (action,) = self.f.pairs(shares[None]).a.values()
        return self._between(action)

    def _between(self, action: Tensor) -> Matrix:
        position = piecewise_position(self.marks, action.reshape(-1))
        cell = position.int().clamp_(max=len(self.marks) - 2)
        share = position - cell
        entries = torch.stack([cell, cell + 1], 1), torch.stack([1 - share, share], 1)
        return Matrix.from_entries(*entries, len(self.marks))


def _representatives(action: Tensor, matters: Tensor) -> Tensor:
    """Flat positions in `action` [scan, R], by increasing action: one for each cell in use.

    A state's cells are the largest power of two within its scan's spacing, so states share them.
    """
    width = (action[1] - action[0]).clamp(min=torch.finfo(action.dtype).tiny ** 0.5)
    width = width.log2().floor().exp2()
    places = matters.reshape(-1).nonzero()[:, 0]
    keys = take((((action / width).floor() + 0.5) * width).reshape(-1), places)
    chosen = _one_for_each(keys, places)
    return _one_for_each(take(action.reshape(-1), chosen), chosen)


def _one_for_each(keys: Tensor, places: Tensor) -> Tensor:
    """The last of the `places` with each distinct key, by increasing key."""
    distinct, rank = keys.unique(return_inverse=True)
    return places.new_zeros(len(distinct)).scatter_reduce_(0, rank, places, "amax")
