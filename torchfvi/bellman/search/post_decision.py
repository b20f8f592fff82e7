"""A cheap estimate of the operator in torch, where there is a post-decision state.

The expected value is then one function W of that state. Its rows are worked out at a few of the
scan's pairs, enough for every state to have its own resolution, and interpolated between. The
estimate says where to search, and stands in for P in Newton's step. The values that decide
convergence are always exact.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from scipy import sparse
from torch import Tensor

from torchfvi.approximation.axis import piecewise_position
from torchfvi.approximation.fitted import Fitted
from torchfvi.bellman.backup import Backup
from torchfvi.bellman.discretisation import Outlook, chunk
from torchfvi.bellman.expectation.preaveraging import Ahead
from torchfvi.bellman.search.bracket import Precision
from torchfvi.bellman.search.cut import cut_of
from torchfvi.bellman.search.direction_set import scan_points
from torchfvi.bellman.search.objective import Objective
from torchfvi.bellman.sparse import Matrix
from torchfvi.model.tensors import compact, lifted, slices, take

_FEWEST_ENTRIES = 24
_LARGEST = 2**22


def applies(outlook: Outlook) -> bool:
    """Whether there is a post-decision state, a smooth future, and enough draws to save."""
    backup, future = outlook.backup, outlook.future
    return (
        type(backup) is Backup
        and bool(backup.problem.actions.intervals)
        and backup.problem.recursive is None
        and backup.entries >= _FEWEST_ENTRIES * backup.reward_draws
        and type(future) is Fitted
        and future.dead is None
        and future.basis.continuous
        and cut_of(backup) is not None
    )


@dataclass
class SharedRows:
    """The rows of the M chosen pairs and what is `ahead`, as the right factor of a `Chain`."""

    matrix: Matrix
    ahead: Ahead | None

    @property
    def width(self) -> int:
        own = math.ceil(len(self.matrix.values) / self.matrix.shape[0])
        return own * (self.ahead.width if self.ahead else 1)

    @cached_property
    def _dense(self) -> Tensor:
        return self.ahead.after(self.matrix) if self.ahead else self.matrix.dense()

    def average(self, values: Tensor, transposed: bool = False) -> Tensor:
        if not transposed:
            return self.matrix @ (self.ahead.average(values) if self.ahead else values)
        values = self.matrix.transposed() @ values
        return self.ahead.average(values, True) if self.ahead else values

    def after(self, rows: Matrix) -> Tensor:
        return rows @ self._dense

    def to_scipy(self) -> sparse.csr_array:
        own = self.matrix.to_scipy()
        return own @ self.ahead.to_scipy() if self.ahead else own


class ScanEstimate:
    """The part of the estimate that does not change from sweep to sweep.

    W is interpolated along the cut's first number, within each group of equal other numbers. The
    groups are laid end to end on one line, on which the chosen pairs are the `marks`.
    """

    def __init__(self, f: Objective, precision: Precision) -> None:
        self.f, self.backup = f, (backup := f.outlook.backup)
        m, structure = len(backup.problem.actions.intervals), backup.structure
        points, shape = scan_points(m, precision), (precision.scan**m, len(f))
        idle = frozenset(range(len(backup.sample.axes))) - structure.reward.shocks
        outcomes = backup.outcomes(f.pairs(*points), idle)
        self.reward = outcomes.reward.expand(shape)
        self.carry = 1.0 if structure.carry.shocks else outcomes.carry().flatten(0, -2)
        key, *others = (own.expand(shape) for own in self._cut(points))
        places = ((self.reward > -math.inf) & key.isfinite()).reshape(-1).nonzero()[:, 0]
        self.usable = len(places) > 1
        if not self.usable:
            return
        group, own = _groups(others, key), take(key.reshape(-1), places)
        self._ends, span = own.aminmax(), 2 * (own.max() - own.min())
        self._offset = group * span
        line = self._line(key, self._offset).reshape(-1)
        cells = _cells(key.unflatten(0, [precision.scan] * m)).flatten(0, -2) + self._offset
        chosen = _one_for_each(take(cells.reshape(-1), places), places)
        chosen = torch.cat([chosen, places[_extreme(own, take(group.reshape(-1), places))]])
        chosen = _one_for_each(take(line, chosen), chosen)
        self.marks = line[chosen]
        self.usable = 2 <= len(chosen) <= min(len(line) // 4, _LARGEST // backup.merged)
        if not self.usable:
            return
        self.scan, parts = self._between(line), []
        for part in slices(len(chosen), 2 * chunk(line.device) // backup.table_work):
            point, row = chosen[part] // len(f), chosen[part] % len(f)
            pairs = f.select(row).pairs(*(shares[point].T for shares in points))
            table = backup.table(pairs, 1, None)
            parts.append(table.chosen(torch.zeros_like(row))[0])
        self.rows = Matrix.stacked(parts)

    def _cut(self, shares: list[Tensor]) -> list[Tensor]:
        cut = cut_of(self.backup)
        assert cut is not None
        return cut(self.backup.problem, lifted(self.f.x), self.f.wanted(*shares))

    def _line(self, key: Tensor, offset: Tensor) -> Tensor:
        return key.nan_to_num().clamp(*self._ends) + offset

    def __call__(self, outlook: Outlook) -> Tensor:
        """The estimates [points, R]."""
        assert isinstance(outlook.future, Fitted)
        later = (self.scan @ (self.rows @ outlook.future.values)).view(self.reward.shape)
        return torch.add(self.reward, self.carry * later, alpha=self.backup.problem.bias)

    def at(self, shares: Tensor) -> Matrix | None:
        """The weights [R, M] on the rows of one action's `shares` [R], if each keeps its group."""
        if (self._offset != self._offset[:1]).any():
            return None
        return self._between(self._line(self._cut([shares[None]])[0], self._offset[:1]))

    def _between(self, line: Tensor) -> Matrix:
        position = piecewise_position(self.marks, line.reshape(-1))
        cell = position.int().clamp_(max=len(self.marks) - 2)
        share = position - cell
        entries = torch.stack([cell, cell + 1], 1), torch.stack([1 - share, share], 1)
        return Matrix.from_entries(*entries, len(self.marks))


def _groups(columns: list[Tensor], like: Tensor) -> Tensor:
    """A number from 0 up for each combination of the columns' entries."""
    group = torch.zeros_like(like, dtype=torch.int64)
    for column in columns:
        distinct, rank = compact(column).nan_to_num().unique(return_inverse=True)
        group = (group * len(distinct) + rank).unique(return_inverse=True)[1]
    return group


def _cells(key: Tensor) -> Tensor:
    """The middle of the cell of each point of a scan [scan, ..., scan, R].

    A cell's width is the largest power of two within the scan's spacing, so states share them.
    """
    steps = torch.stack(torch.gradient(key, dim=list(range(key.ndim - 1)))).abs_()
    width = steps.nan_to_num_(0, 0).amax(0).clamp_(min=torch.finfo(key.dtype).tiny ** 0.5)
    width = width.log2_().floor_().exp2_()
    return ((key / width).floor_() + 0.5) * width


def _extreme(keys: Tensor, groups: Tensor) -> Tensor:
    """The mask of the least and the greatest keys of each group."""
    blank = keys.new_zeros(int(groups.max()) + 1)
    least = blank.scatter_reduce(0, groups, keys, "amin", include_self=False)
    most = blank.scatter_reduce(0, groups, keys, "amax", include_self=False)
    return (keys == least[groups]) | (keys == most[groups])


def _one_for_each(keys: Tensor, places: Tensor) -> Tensor:
    """The last of the `places` with each distinct key, by increasing key."""
    distinct, rank = keys.unique(return_inverse=True)
    return places.new_zeros(len(distinct)).scatter_reduce_(0, rank, places, "amax")
