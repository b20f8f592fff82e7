"""From residuals to errors: how far each residual is carried along by the dynamics.

The box is cut into cells. If U is constant on each cell and T(v + U) ≤ v + U, then V* ≤ v + U.
Likewise T_π(v − L) ≥ v − L gives V_π ≥ v − L. The least such U is the value of a small problem,

    U(c) = max over test points x in c and actions a of  Q(x, a) − v(x) + β E U(cell of x′).

With a single cell this is the classical max(T v − v) / (1 − β). With more, a large residual in a
corner that the policy leaves at once counts once, and not 1 / (1 − β) times.
"""

import bisect
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy
import torch
from torch import Tensor

from torchfvi.accuracy.reference import Reference
from torchfvi.accuracy.residuals import Residuals
from torchfvi.approximation.axis import Axis
from torchfvi.approximation.basis import Basis
from torchfvi.approximation.nearest import Nearest
from torchfvi.approximation.samplers import Sobol
from torchfvi.bellman.backup import Backup
from torchfvi.bellman.expectation.structure import draw_sample
from torchfvi.bellman.search.objective import taken_pairs
from torchfvi.model.tensors import count_of, rows_of, slices
from torchfvi.solvers.compounding import effective_discount
from torchfvi.solvers.node_policy import policy_chain
from torchfvi.solvers.record import Record

_POINTS_PER_CELL = 8
_DRAWS = 32
_MOST_ENTRIES = 2**22
_MOST_SWEEPS = 200
_CLOSE = 0.03

Onward = Callable[[Tensor], Tensor]
"""From numbers on the cells to their discounted expectation [B, K] after each action."""


@dataclass
class Stage:
    """The test points of one period: their cells [B], and where their actions lead."""

    cell: Tensor
    stand_in: Tensor
    """For each cell, the nearest that has a test point."""
    best: Onward
    followed: Onward
    any: Onward
    """The best action, and then its rivals."""


Question = list[tuple[Tensor, Onward]]
"""For each tested period, a gain [B, K] at every step and the actions that collect it."""


class Propagation:
    """Adds up gains along the dynamics, with the worst test point standing for its cell."""

    def __init__(self, reference: Reference, measured: list[Residuals]) -> None:
        self.problem, self.periods = reference.problem, [found.t for found in measured]
        self.can_end = reference.record.discretisation.structure.can_end
        self.discount = _largest_discount(reference.record, measured)
        self.backup = _cell_backup(reference, measured)
        self.size = 1 if self.backup is None else self.backup.basis.size
        self.stages = [self._stage(found) for found in measured]

    def most(self, question: Question) -> list[Tensor]:
        """For each tested period, the most [B] that can be collected from each of its points."""
        horizon = self.problem.horizon
        if horizon is None:
            return [self._for_ever(*question[0])]
        later, found = question[0][0].new_zeros(self.size), dict[int, Tensor]()
        for t in reversed(range(horizon)):
            # A period that was not tested is as bad as the worse of the tested ones around it.
            around = {bisect.bisect_left(self.periods, t), bisect.bisect_right(self.periods, t) - 1}
            sums = {k: (question[k][0] + question[k][1](later)).amax(1) for k in around}
            later = torch.stack([self._by_cell(k, own) for k, own in sums.items()]).amax(0)
            found |= {k: own for k, own in sums.items() if self.periods[k] == t}
        return [found[k] for k in range(len(question))]

    def _for_ever(self, gain: Tensor, onward: Onward) -> Tensor:
        """Value iteration on the cells. MacQueen's upper bound holds after any number of sweeps."""
        weight = self.discount / (1 - self.discount)
        values = gain.new_zeros(self.size)
        bound = torch.full_like(values, math.inf)
        for _ in range(_MOST_SWEEPS):
            new = self._by_cell(0, (gain + onward(values)).amax(1))
            least, most = (end.item() for end in (new - values).aminmax())
            if self.can_end:
                least, most = min(least, 0), max(most, 0)
            values, bound = new, torch.minimum(bound, new + weight * most)
            if self.size == 1 or weight * (most - least) <= _CLOSE * bound.abs().median():
                break
        return (gain + onward(bound)).amax(1)

    def _by_cell(self, stage: int, numbers: Tensor) -> Tensor:
        """The most in each cell."""
        own, cells = self.stages[stage], numbers.new_full((self.size,), -math.inf)
        return cells.scatter_reduce_(0, own.cell, numbers, "amax")[own.stand_in]

    def _stage(self, found: Residuals) -> Stage:
        backup, count = self.backup, count_of(found.x)
        if backup is None:
            cell = torch.zeros(count, dtype=torch.int64, device=self.problem.device)
            return Stage(cell, cell[:1], self._anywhere, self._anywhere, self._anywhere)

        def onward(columns: list[int]) -> Onward:
            a = {name: tensor[:, columns].transpose(0, 1) for name, tensor in found.actions.items()}
            table = backup.table(taken_pairs(found.x, a), len(columns), None)
            return lambda values: table.carry * table.expect(values)

        index, _ = backup.basis.weights(self.problem.states.split(found.x))
        rivals = range(2, 2 + found.numbers["gaps"].shape[1])
        cell = index[0].long()
        return Stage(
            cell, _stand_ins(backup.basis, cell), onward([0]), onward([1]), onward([0, *rivals])
        )

    def _anywhere(self, values: Tensor) -> Tensor:
        """With a single cell. Where a step may end, nothing more may follow."""
        return self.discount * (values.clamp(min=0) if self.can_end else values)[None]


def _largest_discount(record: Record, measured: list[Residuals]) -> float:
    """The one discount that stands for those of the best actions' steps."""
    problem, backup = record.problem, record.discretisation.backup
    if not (backup.structure.discounts and record.basis.averages):
        return problem.discount
    if problem.horizon is None:
        chain = policy_chain(record, discounted=True)
        # A solve that was stopped early may have a policy without a value.
        return min(effective_discount(chain, record.iterate.values, problem.discount), 1 - 1e-15)
    found = [problem.discount]
    for own in measured:
        for rows in slices(count_of(own.x), _MOST_ENTRIES // backup.draws):
            best = {name: tensor[rows, 0][None] for name, tensor in own.actions.items()}
            outcomes = backup.outcomes(taken_pairs(rows_of(own.x, rows), best))
            found.append(outcomes.draws.expect(outcomes.carry()).max().item())
    return max(found)


def _stand_ins(cells: Basis, tested: Tensor) -> Tensor:
    empty = np.ones(cells.size, dtype=bool)
    empty[tested.cpu().numpy()] = False
    # Another value of a discrete state is further away than any cell along a continuous one.
    steps = [1 if f.columns[0] in cells.space.intervals else cells.size for f in cells.factors]
    nearest = scipy.ndimage.distance_transform_edt(empty.reshape(cells.sizes), steps, False, True)
    return torch.from_numpy(np.ravel_multi_index(nearest, cells.sizes).ravel()).to(tested.device)


def _cell_backup(reference: Reference, measured: list[Residuals]) -> Backup | None:
    """A step of the model onto the cells, or None if there is to be just one."""
    problem, states = reference.problem, reference.problem.states
    counts = [count_of(found.x) for found in measured]
    if not states.intervals or problem.temperature > 0:
        return None
    cells = min(counts) / (_POINTS_PER_CELL * states.combinations)
    per_axis = int(cells ** (1 / len(states.intervals)))
    if per_axis < 3:
        return None
    structure = draw_sample(
        problem, Sobol(_DRAWS), reference.seed, reference.record.basis.trend is not None
    )
    backup = Backup(structure, _cells(reference.record.basis, per_axis))
    return backup if sum(counts) * 10 * backup.table_work <= _MOST_ENTRIES else None


def _cells(basis: Basis, count: int) -> Basis:
    """`count` cells along each continuous axis, spread like the nodes."""
    space = basis.space
    axes = {
        i: Axis(variable, count, space.device, space.dtype)
        if basis.axes is None
        else basis.axes[i].resized(count)
        for i, variable in space.intervals.items()
    }
    return Nearest().on_grid(space, axes)
