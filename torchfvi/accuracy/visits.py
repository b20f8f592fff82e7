"""Where a policy goes from the initial states: steps, and the discounted time spent on each."""

import itertools
import math
from functools import cached_property

import numpy as np
import scipy
import torch
from torch import Tensor

from torchfvi.accuracy.boundary import Boundary, Side, Steps
from torchfvi.approximation.axis import Axis
from torchfvi.approximation.basis import Basis, strides_of
from torchfvi.approximation.linear import linear_basis
from torchfvi.bellman.backup import Outcomes
from torchfvi.bellman.decision_rule import DecisionRule
from torchfvi.bellman.expectation.sample import Draws
from torchfvi.bellman.expectation.successors import multiplied, successor_parts
from torchfvi.bellman.lookahead import Outlooks
from torchfvi.bellman.reachable import Reached
from torchfvi.model.checks import spread_points
from torchfvi.model.problem import Problem
from torchfvi.model.simulator import advance, initial_entries, initial_states
from torchfvi.model.tensors import Named, count_of, joined, lattice, rows_of
from torchfvi.solvers.record import Record

_NODES, _PER_AXIS, PERIODS = 1100, 257, 48
_ROWS = 2600, 20_000
"""Under a horizon, the nodes of all the periods together: for a small solve, and a large one."""

_ENTRIES = 2**19
_LONGEST = 0.999
"""With a discount above this and no horizon, time is weighed as if the discount were this."""

_FOR_GOOD = 1 - 1e-8

_STEEP, _STARTS = 25.0, 256
_MOST_STEPS, _FADED, _KEPT = 400, 3e-3, 2048


def duration(problem: Problem) -> float:
    """The discounted number of steps, at most."""
    return problem.horizon or 1 / (1 - min(problem.discount, _LONGEST))


def counted_steps(problem: Problem) -> float:
    """How often an error in one step enters the value, or the gain."""
    return 1.0 if problem.average_reward else duration(problem)


class Subgrid:
    """Some of a solution's nodes in some of its periods, with the actions that it stored there.

    They are a grid of `count` nodes an axis if that can be afforded, and else `count` is zero.
    With `starts`, they are all the nodes, and episodes begin there.
    """

    def __init__(self, boundary: Boundary, starts: Named | None = None) -> None:
        self.boundary, self.problem, self._starts = boundary, boundary.problem, starts
        record, horizon = boundary.record, self.problem.horizon
        basis, states, device = record.basis, self.problem.states, self.problem.device
        last, count = (horizon or 1) - 1, min(horizon or 1, PERIODS)
        self.periods = np.array([k * last // max(count - 1, 1) for k in range(count)])
        rows = _NODES if horizon is None else int(np.clip(basis.size * horizon // 16, *_ROWS))
        most = max(8, min(rows, _ENTRIES // boundary.backup.draws) // len(self.periods))
        self.count = min(
            int((most / states.combinations) ** (1 / len(states.intervals))), _PER_AXIS
        )
        self.count = self.count if starts is None else basis.size
        nodes: Tensor | None = None
        if basis.axes is None or self.count < 3 or not record.holds_actions:
            self.count = 0
            nodes = (spread_points(most, 1)[:, 0] * basis.size).long().unique().to(device)
        else:
            self.per_axis, counts = self.count, [axis.count for axis in basis.axes.values()]
            self.count = min(self.count, *counts)
            if max(counts) > self.per_axis or not _in_order(basis):
                nodes = _numbers(basis, self._kept).to(device)
        self.nodes = slice(None) if nodes is None else nodes
        x, values = basis.nodes, record.iterate.table
        place: tuple[slice | Tensor, ...] = (self.nodes,)
        if horizon is not None:
            nodes = torch.arange(basis.size, device=device) if nodes is None else nodes
            t = torch.from_numpy(self.periods).to(device).repeat_interleave(len(nodes))
            nodes = nodes.repeat(len(self.periods))
            if isinstance(record.iterate.known, Reached):
                t, nodes = _solved(values, self.periods, most)
            x, place = rows_of(x, nodes) | {"t": t}, (t, nodes)
        elif nodes is not None:
            x = rows_of(x, nodes)
        if record.holds_actions:
            record.node_actions()
            assert record.iterate.actions is not None
            actions = record.iterate.actions[place]
        else:
            x = record.iid.some(x)
            actions = self.problem.actions.matrix(record.rule.act(x))
        values = values[place]
        columns = self.problem.actions.typed(list(actions.T.contiguous()))
        self.steps = Steps(x, columns, values > -math.inf)

    @cached_property
    def outcomes(self) -> Outcomes:
        return self.boundary.outcomes(self.steps, nudges=False)

    @cached_property
    def starts(self) -> Named:
        problem = self.problem
        drawn = self._starts or initial_states(problem, _STARTS, np.random.default_rng(0))
        return problem.with_period(drawn, 0)

    @cached_property
    def furthest(self) -> dict[Side, float]:
        """How far the initial states reach towards each side. They are only drawn if need be."""
        problem, given, found = self.problem, initial_entries(self.problem), {}
        for i, sign in self.boundary.sides:
            name = problem.states.columns[i].name
            start = given.get(name, None if name in problem.open else self.boundary.end((i, sign)))
            if not isinstance(start, int | float):
                start = sign * (sign * problem.states.split(self.starts)[i]).max().item()
            found[i, sign] = start
        return found

    @cached_property
    def _kept(self) -> dict[int, Tensor]:
        axes = self.boundary.basis.axes or {}
        return {i: spread_over(axis, self.per_axis) for i, axis in axes.items()}

    @cached_property
    def basis(self) -> Basis:
        axes = dict(self.boundary.basis.axes or {})
        for i, axis in axes.items():
            if axis.count > self.per_axis:
                axes[i] = Axis(axis.variable, axis.exact[self._kept[i]], axis.device, axis.dtype)
        return linear_basis(self.problem.states, axes)

    def most_time(self, rows: Tensor) -> float:
        """A bound on the share of time on these steps, if they lie past all the initial states.

        Let f grow steeply along an axis, to 1 where they begin. If a step raises its mean by at
        most b, the chance of being there at time t is at most f(start) + b t. That needs no chain.
        """
        problem, outcomes, bound = self.problem, self.outcomes, 0.0
        columns, left = problem.states.split(self.steps.x), _on_host(rows)
        for (i, sign), start in self.furthest.items() if self.count else ():
            variable = problem.states.intervals[i]
            before = sign * variable.to_axis(columns[i])
            start = sign * (math.log(start) if variable.log else start)
            # A step stands for all the states that have some weight on its node.
            marks = np.unique(_on_host(before))
            levels = marks[(marks.searchsorted(_on_host(before)[left]) - 1).clip(0)]
            if not (past := levels > start).any():
                continue
            level, left = levels[past].min(), left[~past]
            after = outcomes.state[i][..., : None if problem.temperature else 1, :]
            rate = _STEEP / (level - start)
            after = (variable.to_axis(after) * (sign * rate)).sub_(rate * level).clamp_(-60, 60)
            draws = _first(outcomes.draws, after.shape[-2])
            rise = draws.expect(after.exp_()) - ((before - level) * rate).clamp(max=60).exp()
            bound += (
                math.exp(-_STEEP)
                + duration(problem) * (rise * self.steps.live).max().clamp(0).item()
            )
        return math.inf if len(left) else bound

    @cached_property
    def time(self) -> Tensor:
        """The discounted time on each step, in the chain that interpolating between them makes."""
        problem, size, starts = self.problem, self.basis.size, self.starts
        around = multiplied([self.basis.weights(problem.states.split(starts))], problem.dtype)
        index, weight = map(_on_host, around)
        mass: np.ndarray = np.bincount(index.ravel(), weight.ravel(), size) / count_of(starts)
        if problem.horizon is None:
            return self._on_steps(self._summed(min(problem.discount, _LONGEST), mass))
        live = _on_host(self.steps.live).reshape(-1, size)
        index, weight = (part.reshape(len(live), size, -1) for part in self._successors())
        spent, stand_ins = np.zeros(live.shape), np.arange(problem.horizon + 1)
        stand_ins = np.searchsorted(self.periods, stand_ins, "right") - 1
        for now, then in itertools.pairwise(stand_ins):
            spent[now] += mass
            flows = _over_live(index[now], weight[now], live[then]) * mass[:, None]
            mass = np.bincount(index[now].ravel(), flows.ravel(), size)
        return self._on_steps(spent)

    @cached_property
    def time_for_good(self) -> Tensor:
        """`time` with no discount. Without a horizon, that is the long run's."""
        time = _on_host(self.time).astype(float).reshape(len(self.periods), -1)
        if self.problem.horizon is None:
            time = self._summed(_FOR_GOOD, time[0], repeats=2)
        else:
            time /= np.clip((self.problem.discount or 1) ** self.periods[:, None], 1e-100, None)
        return self._on_steps(time / (time.sum() or 1))

    @cached_property
    def _onward(self) -> "scipy.sparse.csc_array":
        """From each node to the next, with the model's discount taken out and none above it."""
        (index, weight), size = self._successors(), self.basis.size
        weight = _over_live(index, weight, _on_host(self.steps.live))
        weight = weight / np.maximum(weight.sum(1, keepdims=True), self.problem.discount or 1)
        sources = np.arange(size).repeat(index.shape[1])
        return scipy.sparse.csc_array((weight.ravel(), (index.ravel(), sources)), (size, size))

    def _summed(self, discount: float, mass: np.ndarray, repeats: int = 1) -> np.ndarray:
        system = scipy.sparse.eye_array(len(mass), format="csc") - discount * self._onward
        factors = scipy.sparse.linalg.splu(system)
        for _ in range(repeats):
            mass = factors.solve(mass).clip(0)
        return mass

    def _on_steps(self, time: np.ndarray) -> Tensor:
        found = torch.from_numpy(np.nan_to_num(time.ravel(), posinf=0.0))
        return found.to(self.problem.device, self.problem.dtype) * self.steps.live

    def _successors(self) -> tuple[np.ndarray, np.ndarray]:
        """The nodes [B, E] that each step leads to, and their discounted chances."""
        outcomes = self.outcomes
        chances = self.boundary.chances(self.steps, outcomes)
        *state, carry = (t[..., : len(chances), :] for t in (*outcomes.state, outcomes.carry()))
        draws = _first(outcomes.draws, len(chances))
        parts = successor_parts(self.basis, state, draws, carry)
        index, weight = multiplied(parts, self.problem.dtype)
        index, weight = torch.broadcast_tensors(index, weight * chances)
        return _on_host(index.flatten(0, 1).T), _on_host(weight.flatten(0, 1).T.double())


def _solved(table: Tensor, periods: np.ndarray, count: int) -> tuple[Tensor, Tensor]:
    """The periods and the numbers of about `count` nodes in each, among those that have a value."""
    shares = spread_points(count, 1)[:, 0].to(table.device)
    rows = [(~table[t].isnan()).nonzero()[:, 0] for t in periods]
    rows = [own[(shares * len(own)).long().unique()] if len(own) else own for own in rows]
    t = [torch.full_like(own, t) for t, own in zip(periods.tolist(), rows, strict=True)]
    return joined(t), joined(rows)


def spread_over(axis: Axis, count: int) -> Tensor:
    """The numbers of up to `count` of an axis's nodes, with both its ends."""
    count = min(count, axis.count)
    numbers = np.linspace(0, axis.cells, count, endpoint=not axis.periodic)
    return torch.from_numpy(numbers.round().astype(int))


def _numbers(basis: Basis, kept: dict[int, Tensor]) -> Tensor:
    """The numbers of a subgrid's nodes, in the order that a linear basis on it has."""
    assert basis.axes is not None
    sizes = {i: v.n for i, v in basis.space.discretes.items()}
    every = {i: torch.arange(size, device="cpu") for i, size in sizes.items()} | kept
    sizes |= {i: axis.count for i, axis in basis.axes.items()}
    order = [i for factor in basis.factors for i in factor.columns]
    strides = dict(zip(order, strides_of([sizes[i] for i in order]), strict=True))
    return torch.stack(lattice([every[i] * strides[i] for i in sorted(every)])).sum(0)


def _first(draws: Draws, count: int) -> Draws:
    """The probabilities for the first few actions."""
    return Draws({}, [mass if mass.ndim == 1 else mass[:, :count] for mass in draws.probabilities])


def _on_host(tensor: Tensor) -> np.ndarray:
    return tensor.contiguous().cpu().numpy()


def _over_live(index: np.ndarray, weight: np.ndarray, live: np.ndarray) -> np.ndarray:
    """Each row's weight, moved onto its live nodes."""
    if live.all():
        return weight
    kept = weight * live[index]
    return kept * (weight.sum(1) / kept.sum(1).clip(1e-300))[:, None]


def stored_rule(record: Record) -> DecisionRule:
    """The policy that interpolates the nodes' actions, and so needs no search, if any does."""
    if not record.holds_actions:
        return DecisionRule(record.outlooks, None)
    basis, outlooks = record.basis, record.outlooks
    if basis.axes and not basis.interpolates and _in_order(basis):
        linear = record.discretisation.on(linear_basis(basis.space, basis.axes))
        outlooks = Outlooks(linear, record.greedy, record.iterate.values)
    return DecisionRule(outlooks, record.node_actions)


def _in_order(basis: Basis) -> bool:
    """Whether a grid's nodes are numbered as those of a linear basis are."""
    return all(len(factor.columns) == 1 for factor in basis.factors)


def simulated(boundary: Boundary, starts: Named) -> tuple[Steps, Tensor]:
    """Steps of episodes, and their time. A coarse chain strays where the model never goes."""
    problem, rule, random = boundary.problem, stored_rule(boundary.record), np.random.default_rng(0)
    states = problem.states
    x = rows_of(starts, slice(max(32, 2**16 // rule.outlooks.discretisation.basis.width)))
    count = count_of(x)
    weight, rows = torch.ones(count, dtype=problem.dtype, device=problem.device), list[Named]()
    for t in range(min(problem.horizon or _MOST_STEPS, _MOST_STEPS)):
        x = problem.with_period(states.group(states.nearest(states.split(x))), t)
        goes_on = weight > 0
        if boundary.has_dead:
            goes_on &= boundary.value(states.split(x), x.get("t")) > -math.inf
        x, weight = rows_of(x, goes_on.nonzero()[:, 0]), weight[goes_on]
        if rows and (weight.sum() <= _FADED * count or _settled(boundary, rows)):
            break
        move = advance(problem, x, rule.act(x, random), random)
        rows.append(x | move.action | {"": weight / count})
        x = move.state
        weight = weight * move.discount * (~move.terminated & (move.reward > -math.inf))
    every = {name: joined([row[name] for row in rows]) for name in rows[0]}
    affordable = min(_ENTRIES // boundary.backup.draws, max(256, boundary.basis.size))
    kept, time = thinned(every.pop(""), max(32, min(affordable, _KEPT)))
    every = rows_of(every, kept)
    x = {name: own for name, own in every.items() if name not in problem.actions.variables}
    a = [column.contiguous() for column in problem.actions.split(every)]
    return Steps(x, a, torch.ones_like(kept, dtype=torch.bool)), time


def _settled(boundary: Boundary, rows: list[Named]) -> bool:
    """Whether the episodes, spreading as fast as of late, stay well inside while they count."""
    problem, count = boundary.problem, len(rows)
    if problem.horizon is not None or count % 16:
        return False
    early, late = (
        problem.states.split({name: joined([row[name] for row in part]) for name in rows[0]})
        for part in (rows[: count // 2], rows[count // 2 :])
    )
    ahead = 2 / (1 - min(problem.discount, _LONGEST)) / (count / 2)
    for i, sign in boundary.sides:
        variable = problem.states.intervals[i]
        before, now = ((sign * variable.to_axis(own[i])).max().item() for own in (early, late))
        start, stop = variable.span
        room = (stop if sign > 0 else -start) - max(before, now)
        if room < (stop - start) / 10 + ahead * max(now - before, 0):
            return False
    return True


def thinned(mass: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """At most `count` rows and their weights, which stand for `mass` [B]."""
    rows = mass.nonzero()[:, 0]
    if len(rows) <= count:
        return rows, mass[rows]
    below = mass.double().cumsum(0)
    steps = torch.arange(count, dtype=torch.float64, device=mass.device)
    # One level in each stratum, at an irregular place, so that none keeps step with the grid.
    levels = (steps + (steps * 0.6180339887 + 0.5) % 1) * below[-1] / count
    rows, copies = torch.bucketize(levels, below).unique(return_counts=True)
    return rows, (copies * below[-1] / count).to(mass.dtype)
