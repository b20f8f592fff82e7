"""Before the solve itself: rough ones on few nodes, which place the nodes and end an open box."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchfvi.accuracy.extent import Extent, early_states, reached
from torchfvi.accuracy.occupancy import Occupancy, occupancy_of
from torchfvi.accuracy.placement import Spread, first_spread, spreads, steady_spread
from torchfvi.approximation.approximator import Adaptive, Approximator, Layout
from torchfvi.approximation.axis import Axis
from torchfvi.approximation.linear import Linear
from torchfvi.approximation.samplers import Sampler
from torchfvi.bellman.discretisation import Discretisation
from torchfvi.bellman.shard import Shard
from torchfvi.errors import withheld
from torchfvi.model.problem import Problem
from torchfvi.model.simulator import initial_states
from torchfvi.model.tensors import read
from torchfvi.model.variables import Interval
from torchfvi.solvers.fixed_point import (
    Limits,
    Watcher,
    fixed_point,
    plan_operator,
    starting_point,
)
from torchfvi.solvers.progress import Placed, Progress, Start
from torchfvi.solvers.record import Record
from torchfvi.solvers.settings import DEFAULT_SAMPLER, MOST_ADAPTED, Settings, draws_for

_PILOT = {1: (65, 4.0), 2: (25, 2.6), 3: (13, 2.0)}
"""By dimension, a pilot's fewest nodes on an axis, and how many times more the solve has."""

_WASTE, _KEPT_WASTE = {1: 16.0, 2: 2.5, 3: 2.0}, {1: 24.0, 2: 10.0, 3: 8.0}
"""By dimension, the waste at which a pilot is the last, and that at which nodes at hand serve."""

_SPARING = 4
"""A pilot has the draws that so many times its nodes would."""

_MOST_RETREATS = 4
_MOST_PILOTS, _TOLERANCE, _ITERATIONS, _STARTS = 6, 1e-2, 60, 256


@dataclass
class Plan:
    """What the solve itself is given."""

    problem: Problem
    settings: Settings
    start: Any
    like: Discretisation | None = None
    """A pilot's, whose sample and trace serve again."""
    pilot: Record | None = None
    """The last, whose values are the first mould."""


@torch.no_grad()
def adapted(plan: Plan, limits: Limits, shard: Shard, watcher: Watcher | None) -> Plan:
    """The `plan` with its nodes placed and its box closed, where that is left to the solver.

    The nodes of the solve that it starts from are kept while they suit, so that a series of solves
    moves smoothly with its parameters.
    """
    problem, settings = reached(plan.problem, plan.settings), plan.settings
    layout = settings.layout(problem)
    free = {
        name: count
        for name, count in (layout.grid or {}).items()
        if isinstance(count, int) and not _variable(problem, name).periodic
    }
    is_open = any(not isinstance((layout.grid or {}).get(name), Tensor) for name in problem.open)
    if not (layout.is_adaptive and free) and not (is_open and _is_small(problem)):
        return replace(plan, problem=problem)
    pilots = _Pilots(problem, settings, layout, limits, shard, watcher)
    settings = settings.with_draws(problem)
    held = _placed_before(plan.start, layout, problem)
    if held is not None:
        kept = replace(plan, problem=problem.with_box(held.box))
        kept.settings = replace(settings, approximator=held.approximator)
        if getattr(plan.start, "like", None) or pilots.bear_out(kept):
            return replace(kept, like=pilots.like(kept.problem, settings.sampler))
    start = None if isinstance(plan.start, Start) and plan.start.placed else plan.start
    start = None if isinstance(start, Start) and start.values is None else start
    last = pilots.run(free)
    for _ in range(_MOST_RETREATS):
        # A model need not hold, nor have one gain, as far out as the first guess reaches.
        if last is not None or (box := pilots.extent.narrower(pilots.problem)) is None:
            break
        pilots.problem = problem.with_box(box)
        last = pilots.run(free)
    if last is not None and _met_no_goal(last[0]) and not problem.open:
        # As many even nodes as the solve has are the likeliest to meet it.
        pilots.counts |= free
        last = pilots.run(free, is_even=True)
        last = None if last is None or _met_no_goal(last[0]) else last
    if last is None:
        return replace(plan, problem=problem, start=start)
    record, found = last
    problem = record.problem
    if layout.is_adaptive and layout.grid is not None:
        nodes = {n: found[n].nodes(count, _anchors(pilots.starts[n])) for n, count in free.items()}
        settings = replace(settings, approximator=layout.holding(layout.grid | nodes))
    else:
        problem = pilots.extent.trimmed()
    is_plain = settings.method == "value" or limits.iterations or not settings.multigrid
    start = record if start is None and not is_plain and record.converged else start
    return Plan(problem, settings, start, pilots.like(problem, settings.sampler), record)


def _met_no_goal(record: Record) -> bool:
    """Whether a pilot has one value at all its nodes, or with no discount none at all."""
    least, most = read(*record.iterate.table.view(-1, record.basis.size)[0].aminmax())
    is_flat = most - least <= torch.finfo(record.problem.dtype).eps ** 0.7 * abs(most)
    return is_flat or (record.problem.total_reward and not record.converged)


def pilot_for(record: Record) -> Record | None:
    """A rough solve of the same problem on nodes that suit it, in the same box.

    Selves who foresee their bias take long to settle, so theirs goes on from the `record`.
    """
    problem, settings = record.problem, record.settings
    layout = Layout.of(Linear(), problem.states)
    pilots = _Pilots(problem, settings, layout, Limits.to_check(record, 1), Shard(), None)
    found = pilots.run({}, widens=False, start=record if problem.foresees_bias else None)
    return found[0] if found and (found[0].converged or problem.foresees_bias) else None


def _steady(problem: Problem, counts: dict[str, int]) -> dict[str, Spread]:
    """The spreads of a problem whose nodes must not follow its values; else none."""
    if not problem.foresees_bias or len(problem.states.intervals) > 1:
        return {}
    closed = [n for n in counts if n not in problem.open or math.isfinite(problem.open[n].low)]
    return {name: steady_spread(_variable(problem, name)) for name in closed}


def _variable(problem: Problem, name: str) -> Interval:
    variable = problem.states.variables[name]
    assert isinstance(variable, Interval)
    return variable


def _anchors(starts: Tensor) -> list[float]:
    """A value often has a kink at zero, and is asked for at the one initial state."""
    given = starts.unique().tolist()
    return [0.0, *given] if len(given) == 1 else [0.0]


def _is_small(problem: Problem) -> bool:
    return len(problem.states.intervals) <= MOST_ADAPTED


def _placed_before(start: Any, layout: Layout, problem: Problem) -> Placed | None:
    """The nodes of an earlier solve, if they are as many, and in the same declared box."""
    held = start.placed if isinstance(start, Record | Start) else None
    if held is None or held.declared != {n: problem.model.states[n] for n in held.declared}:
        return None
    return held if fits(held.approximator, layout) else None


def fits(placed: Approximator | None, layout: Layout) -> bool:
    """Whether an approximator is that of the `layout`, with nodes in place of its counts."""
    own, grid = layout.approximator, layout.grid or {}
    if placed is None or not isinstance(placed.points, Adaptive) or not layout.is_adaptive:
        return False
    points = placed.points.points
    if repr(placed.replaced(points=None)) != repr(own.replaced(points=None)):
        return False
    return points.keys() == grid.keys() and all(
        given == (points[name] if isinstance(points[name], int) else len(points[name]))
        if isinstance(given, int)
        else isinstance(points[name], Tensor) and torch.equal(given, points[name])
        for name, given in grid.items()
    )


class _Pilots:
    """Rough solves of one problem, each on better nodes than the last and started from it."""

    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        layout: Layout,
        limits: Limits,
        shard: Shard,
        watcher: Watcher | None,
    ) -> None:
        states = problem.states
        self.problem, self.shard, self.watcher = problem, shard, watcher
        self.limits = Limits(None, None if problem.horizon else _ITERATIONS, limits.memory_budget)
        self.limits = replace(self.limits, engine="torch" if limits.engine == "torch" else None)
        sampler = DEFAULT_SAMPLER if settings.density else settings.sampler
        self.settings = Settings(
            None, sampler, settings.search, "policy", _TOLERANCE, settings.seed, settings.dtype
        )
        self.dimension = len(states.intervals)
        fewest, thinning = _PILOT.get(self.dimension, (5, 2.0))
        self.counts = {}
        for name in dict.fromkeys(states.columns[i].name for i in states.intervals):
            own = (layout.grid or {}).get(name, 0) if layout.is_adaptive else 0
            count = own if isinstance(own, int) else len(own)
            self.counts[name] = max(fewest, math.ceil(count / thinning) | 1)
        if sampler == DEFAULT_SAMPLER:
            size = Layout.of(Linear(self.counts), states).size
            self.settings = replace(self.settings, sampler=draws_for(problem, _SPARING * size))
        self.starts = initial_states(problem, _STARTS, np.random.default_rng(0))
        self.extent, self._last = Extent(self.starts), list[Record]()

    def like(self, problem: Problem, sampler: Sampler) -> Discretisation | None:
        """The last pilot's discretisation, if it is of this very problem and sampler."""
        fit = self._last and self._last[0].problem is problem and sampler == self.settings.sampler
        return self._last[0].discretisation if fit else None

    def bear_out(self, kept: Plan) -> bool:
        """Whether the nodes and the box of another solve suit this one."""
        axes, nodes = kept.settings.layout(kept.problem).grid or {}, {}
        for name, count in self.counts.items():
            axis = Axis(
                _variable(kept.problem, name), axes[name], torch.device("cpu"), torch.float64
            )
            nodes[name] = axis.resized(count).exact
        start = kept.start if isinstance(kept.start, Record) else None
        if (found := self._solved(kept.problem, nodes, start)) is None:
            return False
        counts = self._unwrapped(self.counts)
        wanted = _steady(kept.problem, counts) or spreads(found[1], counts)
        return not Extent(self.starts).wider(*found) and self._suit(wanted, _KEPT_WASTE)

    def run(
        self,
        counts: dict[str, int],
        widens: bool = True,
        start: Record | None = None,
        is_even: bool = False,
    ) -> tuple[Record, dict[str, Spread]] | None:
        """The last pilot that gave an answer, and where it would have so many nodes."""
        problem, found, tries = self.problem, None, 0
        counts, alone = self._unwrapped(self.counts | counts), self.dimension == 1
        seen = self.starts if alone else early_states(problem)
        depth = 1e-3 if alone else 0.1
        wanted = {n: first_spread(_variable(problem, n), seen[n], depth) for n in counts}
        wanted = {n: own.even() for n, own in wanted.items()} if is_even else wanted
        while True:
            wanted = _steady(problem, counts) or wanted
            nodes = {name: own.nodes(self.counts[name], [0.0]) for name, own in wanted.items()}
            if (solved := self._solved(problem, nodes, found[0] if found else start)) is None:
                return found
            record, occupancy = solved
            if found and _met_no_goal(record) and not _met_no_goal(found[0]):
                return found
            wanted, tries = _steady(problem, counts) or spreads(occupancy, counts), tries + 1
            found = record, wanted
            # Wide cells scatter the chain far beyond where the model goes, so they come first.
            if tries < _MOST_PILOTS and not self._suit(wanted, _WASTE):
                continue
            if not widens or (box := self.extent.wider(record, occupancy)) is None:
                return found
            problem, tries = problem.with_box(box), _MOST_PILOTS - 3
            wanted = {n: own.reaching(_variable(problem, n)) for n, own in wanted.items()}

    def _unwrapped(self, counts: dict[str, int]) -> dict[str, int]:
        """A periodic axis stays even."""
        return {n: count for n, count in counts.items() if not _variable(self.problem, n).periodic}

    def _suit(self, wanted: dict[str, Spread], limits: dict[int, float]) -> bool:
        most = limits.get(self.dimension, limits[3])
        return all(spread.waste <= most for spread in wanted.values())

    def _solved(
        self, problem: Problem, nodes: dict[str, Tensor], start: Record | None
    ) -> tuple[Record, Occupancy] | None:
        """None if it fails. A fault of the model's then shows again in the solve itself."""
        settings = replace(self.settings, approximator=Linear(Adaptive(self.counts | nodes)))
        like = self.like(problem, settings.sampler)
        start = start if start is not None and start.converged else None
        try:
            with withheld():
                operator, settings = plan_operator(problem, settings, self.limits, self.shard, like)
                begin = starting_point(operator, start, None)
                record = fixed_point(
                    operator, settings, self.limits, begin, self._watch, is_pilot=True
                )
                self._last = [record]
                if problem.open and problem.average_reward and not record.converged:
                    return None
                occupancy = occupancy_of(record, self.starts)
        except ValueError:
            return None
        return (record, occupancy) if occupancy.is_usable else None

    @property
    def _watch(self) -> Watcher | None:
        def coarsely(progress: Progress, partial: Callable[[], Record]) -> None:
            assert self.watcher is not None
            self.watcher(replace(progress, coarse=True), partial)

        return self.watcher and coarsely
