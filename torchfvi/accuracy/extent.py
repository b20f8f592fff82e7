"""Where the box ends on a side that the model leaves open."""

import contextlib
import math
from functools import cache, partial

import numpy as np
import torch
from torch import Tensor

from torchfvi.accuracy.boundary import Boundary
from torchfvi.accuracy.occupancy import Occupancy
from torchfvi.accuracy.visits import simulated
from torchfvi.approximation.approximator import Layout
from torchfvi.errors import ConvergenceError, ModelError
from torchfvi.model.bounds import along
from torchfvi.model.open_ends import Box, around
from torchfvi.model.problem import Problem
from torchfvi.model.simulator import advance, initial_states
from torchfvi.model.tensors import Named, joined
from torchfvi.model.variables import Interval
from torchfvi.solvers.record import Record
from torchfvi.solvers.settings import Settings

_EPISODES, _STEPS = 64, 4
_OUTER, _SLIGHT, _LASTING = 0.25, 1e-4, 1e-3
"""Past this share of the way to an end, these shares of what matters may lie."""

_EARLY = 0.9
"""A path has turned back if it goes furthest within this share of its discounted time."""

_FACTOR, _MOST, _MOST_FOR_LASTING = 8.0, 4, 2
"""The first widening, whose powers are the later ones, and how many there may be."""


def early_states(problem: Problem) -> Named:
    """The initial states, and those of a few steps from them by any actions."""
    actions, random = problem.actions, np.random.default_rng(0)
    seen = [x := initial_states(problem, _EPISODES, random)]
    with contextlib.suppress(ModelError):
        for t in range(min(_STEPS, problem.horizon or _STEPS)):
            unit = torch.from_numpy(random.random((len(actions.columns), _EPISODES)))
            wanted = [
                actions.values[i][(share * actions.discretes[i].n).long()]
                if i in actions.discretes
                else share.to(problem.dtype)
                for i, share in enumerate(unit.to(problem.device))
            ]
            a = actions.group(wanted)
            seen.append(x := advance(problem, problem.with_period(x, t), a, random, along).state)
    return {name: joined([own[name] for own in seen]) for name in seen[0]}


def reached(problem: Problem, settings: Settings) -> Problem:
    """With open ends that are far beyond the early states, or at the nodes that were given."""
    if not problem.open:
        return problem
    box = around(problem.open, early_states(problem))
    if settings.approximator is not None:
        vast = {n: (max(v.low, -1e300), min(v.high, 1e300)) for n, v in problem.open.items()}
        grid = Layout.of(settings.approximator, problem.with_box(vast).states).grid or {}
        for name, variable in problem.open.items():
            if isinstance(nodes := grid.get(name), Tensor) and len(nodes) > 1:
                ends = zip((variable.low, variable.high), nodes[[0, -1]].tolist(), strict=True)
                low, high = (end if math.isfinite(end) else node for end, node in ends)
                box[name] = low, high
    return problem.with_box(box)


class Extent:
    """Widens the open sides until next to nothing of the answer comes from their outer parts."""

    def __init__(self, starts: Named) -> None:
        self.starts, self._levels = starts, list[float]()
        self._last: Occupancy | None = None

    def wider(self, record: Record, occupancy: Occupancy) -> Box | None:
        """The next box to try, if a pilot calls for one. Raises if that has no end."""
        problem, count, self._last = occupancy.problem, len(self._levels), occupancy
        box, worst, paths = problem.box, (0.0, "", 0), cache(partial(self._paths, record))
        for name, side, centre, way in self._sides(occupancy):
            outer = way > _OUTER * way.max()
            now, lasting = ((own * outer).sum().item() for own in _stakes(occupancy))
            is_called_for = now > _SLIGHT or (lasting > _LASTING and count < _MOST_FOR_LASTING)
            if is_called_for and not _stays(paths(), name, side, centre, _OUTER * way.max()):
                ends = list(box[name])
                ends[side] = centre + (ends[side] - centre) * _FACTOR ** (count + 1)
                box[name], worst = (ends[0], ends[1]), max(worst, (now, name, side))
        if box == problem.box:
            return None
        levels = [*self._levels, occupancy.level]
        if count < _MOST:
            self._levels = levels
            return box
        before, last = np.diff(levels[-3:])
        if worst[0] > 0.01 and abs(last) > max(abs(before) / 2, 0.01 * abs(levels[-1])):
            raise ConvergenceError(
                f"The value of {problem.name} has no bound: {worst[1]} "
                f"{'grows' if worst[2] else 'falls'} without end, and discounting does not keep "
                f"up. As the box was widened to {problem.box[worst[1]][worst[2]]:.2g}, the "
                f"value from the initial states was {', '.join(f'{v:.3g}' for v in levels)}. "
                "Lower the discount or the rate of growth, or give the model a horizon. If it "
                "is only unstable where no policy goes, give the Interval finite ends."
            )
        return None

    def narrower(self, problem: Problem) -> Box | None:
        """The box to try after a first that gave no answer, while it holds the initial states."""
        box = problem.box
        for name, declared in problem.open.items():
            centre, ends = self._centre(name, declared), list(box[name])
            least = 2 * (self.starts[name] - centre).abs().max().item()
            for side, end in enumerate((declared.low, declared.high)):
                if math.isinf(end) and abs(ends[side] - centre) / _FACTOR > least:
                    ends[side] = centre + (ends[side] - centre) / _FACTOR
            box[name] = ends[0], ends[1]
        return None if box == problem.box else box

    def _centre(self, name: str, declared: Interval) -> float:
        finite = filter(math.isfinite, (declared.low, declared.high))
        return next(finite, self.starts[name].median().item())

    def _paths(self, record: Record) -> Named | None:
        """The states of its episodes in order, if there are no shocks whose tails they can miss."""
        problem = record.problem
        if record.discretisation.structure.sample.every_axis or problem.temperature:
            return None
        return simulated(Boundary(record, exact=False), problem.with_period(self.starts, 0))[0].x

    def trimmed(self) -> Problem:
        """The last problem in the least box that holds what matters, for nodes that lie evenly."""
        occupancy = self._last
        assert occupancy is not None
        box, stakes = occupancy.problem.box, _stakes(occupancy)[0]
        for name, side, centre, way in self._sides(occupancy):
            order = way.argsort(descending=True)
            inner = way[order[stakes[order].cumsum(0) > _SLIGHT / 10]].max().item()
            ends, sign = list(box[name]), 2 * side - 1
            reach = min(max(2 * inner, way[way > 0].min().item()), way.max().item())
            ends[side] = centre + sign * reach
            box[name] = ends[0], ends[1]
        return occupancy.problem.with_box(box)

    def _sides(self, occupancy: Occupancy) -> list[tuple[str, int, float, Tensor]]:
        """Each open side, with the point that it is measured from and how far each node is [N]."""
        found, nodes = [], occupancy.basis.nodes
        for name, declared in occupancy.problem.open.items():
            ends, centre = (declared.low, declared.high), self._centre(name, declared)
            for side in (0, 1):
                way = ((2 * side - 1) * (nodes[name] - centre)).view(len(nodes[name]), -1).amax(1)
                found += [(name, side, centre, way)] if math.isinf(ends[side]) else []
        return found


def _stays(paths: Named | None, name: str, side: int, centre: float, limit: Tensor) -> bool:
    """Whether the `paths` turn back within the `limit`, so that only the wide cells lead past it.

    Widening for those can run away, since far out a model may be unstable.
    """
    if paths is None:
        return False
    way = ((2 * side - 1) * (paths[name] - centre)).view(len(paths[name]), -1).amax(1)
    return bool(way.max() < limit and way.argmax() < _EARLY * len(way))


def _stakes(occupancy: Occupancy) -> tuple[Tensor, Tensor]:
    """Each node's share [N] of the time or of the value's swing, and its share of the long run."""
    now, lasting = occupancy.times
    return now.sum(0).maximum(occupancy.stakes.sum(0)), lasting.sum(0)
