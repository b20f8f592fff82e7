"""A cheap estimate of the scan, where the next state depends on the action and not on the state.

The expected value W(a) is then one function for all states. It is worked out at a few of the
scan's actions, enough for every state to have its own resolution, and interpolated at the rest.
"""

import math

import torch
from torch import Tensor

from torchfvi.approximation.axis import piecewise_position
from torchfvi.approximation.fitted import Fitted
from torchfvi.bellman.backup import Backup, Pairs
from torchfvi.bellman.bracket import Precision
from torchfvi.bellman.discretisation import Outlook
from torchfvi.bellman.objective import Objective
from torchfvi.model.tensors import joined, slices, take

_FEWEST_ENTRIES = 24


def applies(outlook: Outlook) -> bool:
    """Whether there is one continuous action, a smooth future, and enough draws to save."""
    backup, future = outlook.backup, outlook.future
    structure, actions = backup.structure, backup.problem.actions
    return (
        type(backup) is Backup
        and len(actions.columns) == len(actions.intervals) == 1
        and not (actions.intervals[0].log or actions.intervals[0].size)
        and not (structure.successor.state or structure.carry.shocks)
        and backup.entries >= _FEWEST_ENTRIES * backup.reward_draws
        and isinstance(future, Fitted)
        and future.dead is None
        and future.basis.continuous
    )


class ScanEstimate:
    """The part of the estimate that does not change from sweep to sweep."""

    def __init__(self, f: Objective, precision: Precision) -> None:
        backup, shape = f.outlook.backup, (precision.scan, len(f))
        pairs = f.pairs(precision.steps(0, 1, precision.scan))
        idle = frozenset(range(len(backup.sample.axes))) - backup.structure.reward.shocks
        outcomes = backup.outcomes(pairs, idle)
        self.reward, self.carry = outcomes.reward.expand(shape), outcomes.carry().flatten(0, -2)
        ((name, action),) = pairs.a.items()
        action = action.expand(shape)
        chosen = _representatives(action, (self.reward > -math.inf) & (self.carry > 0))
        marks = action.reshape(-1)[chosen]
        x = {key: values[chosen % len(f)][None] for key, values in f.x.items()}
        self.points = Pairs(x, {name: marks[None]})
        self.usable = 2 <= len(marks) <= action.numel() // 4
        if self.usable:
            position = piecewise_position(marks, action)
            self.cell = position.int().clamp_(max=len(marks) - 2)
            self.share = position - self.cell

    def __call__(self, outlook: Outlook) -> Tensor:
        """The estimates [scan, R]."""
        parts = []
        for rows in slices(self.points.count, outlook.states_at_once(1)):
            x, a = (
                {n: t[:, rows] for n, t in own.items()} for own in (self.points.x, self.points.a)
            )
            outcomes = outlook.backup.outcomes(Pairs(x, a))
            values = outcomes.draws.expect(outlook.future.at(outcomes.state))
            parts.append(values.expand(1, rows.stop - rows.start)[0])
        table = joined(parts)
        expected = take(table, self.cell).lerp_(take(table[1:], self.cell), self.share)
        return torch.addcmul(self.reward, self.carry, expected)


def _representatives(action: Tensor, matters: Tensor) -> Tensor:
    """Flat positions in `action` [scan, R], by increasing action: one for each cell in use.

    A state's cells are the largest power of two within its scan's spacing, so states share them.
    """
    width = (action[1] - action[0]).clamp(min=torch.finfo(action.dtype).tiny ** 0.5)
    width = width.log2().floor().exp2()
    places = matters.reshape(-1).nonzero()[:, 0]
    keys = (((action / width).floor() + 0.5) * width).reshape(-1)[places]
    cells, cell = keys.unique(return_inverse=True)
    chosen = places.new_empty(len(cells)).scatter_reduce_(
        0, cell, places, "amax", include_self=False
    )
    marks, rank = action.reshape(-1)[chosen].unique(return_inverse=True)
    return places.new_empty(len(marks)).scatter_reduce_(0, rank, chosen, "amax", include_self=False)
