"""How a pilot's policy shares its time among the nodes."""

import math
from dataclasses import dataclass
from functools import cached_property

from torch import Tensor

from torchfvi.accuracy.boundary import Boundary
from torchfvi.accuracy.visits import PERIODS, Subgrid, simulated
from torchfvi.approximation.basis import Basis
from torchfvi.bellman.expectation.successors import multiplied
from torchfvi.bellman.reachable import filled
from torchfvi.model.problem import Problem
from torchfvi.model.tensors import Named
from torchfvi.solvers.record import Record

_MOST_ENTRIES, _MOST_FACTORED = 2**23, 20_000


@dataclass
class Occupancy:
    """How a policy's time is shared among the nodes [periods, N] of a linear basis."""

    problem: Problem
    basis: Basis
    values: Tensor
    times: tuple[Tensor, Tensor]
    """Discounted, and not: without a horizon, in the long run. Each sums to one."""
    level: float
    """The mean value of the initial states, or the gain."""

    @cached_property
    def _swings(self) -> Tensor:
        return self.times[0] * (self.values - self.level).abs().nan_to_num(posinf=0.0)

    @cached_property
    def swing(self) -> Tensor:
        """The mean distance of the value from `level`, over the discounted time."""
        return self._swings.sum()

    @cached_property
    def stakes(self) -> Tensor:
        """Each node's share of the `swing`."""
        return (self._swings / self.swing).nan_to_num(0.0)

    @property
    def is_usable(self) -> bool:
        return math.isfinite(self.level) and all(own.sum() > 0.5 for own in self.times)


def occupancy_of(record: Record, starts: Named) -> Occupancy:
    """From the chain on all the nodes of a linear grid, or if that is too large from episodes."""
    problem, basis, boundary = record.problem, record.basis, Boundary(record, exact=False)
    values = filled(record.iterate.table).view(-1, basis.size)
    starts, periods = problem.with_period(starts, 0), min(len(values), PERIODS)
    work = basis.size * periods * boundary.backup.entries
    if work <= _MOST_ENTRIES and basis.size <= _MOST_FACTORED and record.holds_actions:
        grid = Subgrid(boundary, starts)
        values, times = values[grid.periods], (grid.time, grid.time_for_good)
    else:
        steps, time = simulated(boundary, starts)
        index, weight = multiplied([basis.weights(problem.states.split(steps.x))], problem.dtype)
        index = index + basis.size * steps.x.get("t", 0)
        time = values.new_zeros(values.numel()).index_add_(
            0, index.ravel(), (weight * time).ravel()
        )
        times = time, time
    now, lasting = (own.view(values.shape) / own.sum() for own in times)
    level = record.gain
    if level is None:
        level = record.mean_value(starts, 0).nan_to_num(neginf=math.nan).nanmean().item()
    return Occupancy(problem, basis, values, (now, lasting), level)
