"""What one step of a policy has at stake at each side of the box.

Beyond the box the fit has the value of its nearest point, and in the cell beside a dead node it is
flat. The stake is what the step would gain or lose if the value kept its slope there. That holds
for the actions next to the policy's too: since nothing is gained beyond the box, a policy that
would go further stops on its edge, or just short of it.
"""

import math
from dataclasses import dataclass
from functools import cache, cached_property, reduce

import torch
from torch import Tensor

from torchfvi.accuracy.tails import TailedSobol
from torchfvi.approximation.basis import product
from torchfvi.approximation.kernel import Kernel
from torchfvi.bellman.backup import Backup, Outcomes
from torchfvi.bellman.discretisation import chunk
from torchfvi.bellman.expectation.sample import ShockAxis
from torchfvi.bellman.search.objective import pairs_inside, taken_pairs
from torchfvi.model.bounds import clipped, place
from torchfvi.model.problem import Problem
from torchfvi.model.tensors import Named, joined, lifted, rows_of, slices, take
from torchfvi.model.variables import Discrete, Interval, Variable
from torchfvi.solvers.record import Record

_ROUNDING, _TOUCHING, _STEP = 1e-6, 1e-4, 1e-2
"""As shares of a range: what is not yet beyond it, what is at its end, and an action's nudge."""

_CHEAP = 2**17
"""Up to so many nodes times draws, the solve's own draws cost less than making fewer."""

_DRAWS, _REACH, _LIGHT = 32, 4.5, 1e-7
_FEW = 4
"""All the values of a discrete action are tried if it has so few, and else the two next ones."""

Side = tuple[int, int]
"""A column of the state, and -1 for its lower side or 1 for its upper."""


@dataclass
class Steps:
    """B states, with their periods under a horizon, and the policy's actions there."""

    x: Named
    a: list[Tensor]
    """The columns [B]."""
    live: Tensor

    def rows(self, rows: slice | Tensor) -> "Steps":
        return Steps(rows_of(self.x, rows), [column[rows] for column in self.a], self.live[rows])


@dataclass
class Exposure:
    """Of B steps, to one side."""

    chance: Tensor
    """That the next state is beyond the side, pressed against it, or beside a dead node."""
    stake: Tensor
    overshoot: Tensor
    """How far beyond the side the action, or one next to it, can lead."""
    brink: Tensor
    """The dead node that the next state can lie beside, or NaN."""


class Boundary:
    """The sides of a solution's box, seen with a few draws, or with the solve's own if `exact`."""

    def __init__(self, record: Record, exact: bool) -> None:
        self.record, self.problem, self.basis = record, record.problem, record.basis
        self.sides = [
            (i, sign)
            for i, variable in self.problem.states.intervals.items()
            if not variable.periodic
            for sign in (-1, 1)
        ]
        self.backup = own = record.discretisation.backup
        structure, rows = own.structure, self.basis.size * (self.problem.horizon or 1)
        if not exact:
            many = rows * own.draws > _CHEAP
            structure = structure.redrawn([_fewer(axis, many) for axis in structure.sample.axes])
        if structure is not own.structure or record.settings.density:
            self.backup = Backup(structure, self.basis)
        self._ends = {side: self._flat_from(side) for side in self.sides}
        self.has_dead = self.basis.axes is not None and record.iterate.table.isneginf().any()
        self.ties: set[tuple[str, Side]] = set()
        """The actions that set a state, and whose declared range stops the policy at a side."""

    def end(self, side: Side) -> float:
        """Where the fit turns flat: at the end of the box, or of nodes that do not reach it."""
        return self._ends[side]

    def _flat_from(self, side: Side) -> float:
        basis, variable = self.basis, self.problem.states.intervals[side[0]]
        if basis.axes is None or not basis.averages or basis.axes[side[0]].count == 1:
            return _end(variable, side[1])
        return basis.axes[side[0]].exact[0 if side[1] < 0 else -1].item()

    def exposed(self, steps: Steps, known: Outcomes | None = None) -> tuple[Outcomes, Tensor]:
        """The `outcomes` of the steps, and the numbers of those that a side may bear on."""
        self._find_ties(steps)
        outcomes = self.outcomes(steps, nudges=False) if self.ties or not known else known
        slacks = {side: -self._touching(side) for side in self.sides}
        rows = self._reaching(steps, outcomes, slacks)
        if len(rows) and self.problem.actions.intervals:
            # A state on the edge is harmless if the model itself lets it go no further.
            slacks = dict.fromkeys(slacks, _ROUNDING)
            if len(self._reaching(steps, outcomes, slacks)) < len(rows):
                some = steps.rows(rows)
                rows = rows[self._reaching(some, self.outcomes(some, nudges=True), slacks)]
        return outcomes, rows

    def exposures(self, steps: Steps) -> dict[Side, Exposure]:
        """For each side that some of the steps are exposed to."""
        tried = 1 + 3 * len(self.problem.actions.columns)
        corners = self.basis.width if self.basis.axes is None else 2 ** len(self.basis.axes)
        work = tried * self.backup.draws * corners
        parts = slices(len(steps.live), chunk(self.problem.device) // work)
        table = joined([self._exposures(steps.rows(part)) for part in parts], 2)
        return {
            s: Exposure(*own) for s, own in zip(self.sides, table, strict=True) if own[:2].any()
        }

    def outcomes(self, steps: Steps, nudges: bool) -> Outcomes:
        """What follows [K, B] from the policy's actions, and then from those next to them.

        The discrete actions move first, one at a time, and the continuous ones only with `nudges`.
        """
        problem, live = self._freed() if self.ties else self.problem, steps.live[None]
        columns = self._tried(problem, steps, nudges)
        if len(columns[0]) == 1:
            pairs = taken_pairs(steps.x, problem.actions.group(columns), live)
        else:
            pairs = pairs_inside(problem, steps.x, columns)
            pairs.allowed = live if pairs.allowed is None else pairs.allowed & live
        outcomes = self.backup.outcomes(pairs)
        if problem.recursive is None:
            return outcomes
        return self.backup.linearised(outcomes, self.value(outcomes.state, _next_period(steps)))

    def chances(self, steps: Steps, outcomes: Outcomes) -> Tensor:
        """With which the policy takes the first few [K′, B] of the actions of `outcomes`."""
        if not self.problem.temperature:
            return steps.live.to(self.problem.dtype)[None]
        count = 1 + sum(len(_moves(v)) for v in self.problem.actions.discretes.values())
        return self.record.greedy.probabilities(self._q(steps, outcomes)[:count].T).T

    def value(self, columns: list[Tensor], t: Tensor | None) -> Tensor:
        """The values of the live nodes around some points, interpolated, in the periods `t`."""
        basis, columns = self.basis, self.problem.states.nearest(columns)
        index, weight = product([f.anchors(columns) for f in basis.factors], basis.strides)
        values = self.record.iterate.table
        if t is None:
            around = take(values, index)
        else:
            around = values[t.clamp(max=len(values) - 1), index.long()]
            if (last := t == len(values)).any():
                around = torch.where(last, take(self._final, index), around)
        live = around > -math.inf
        weight = live.to(values.dtype) if weight is None else weight * live
        mean = (around.where(live, 0) * weight).sum(0) / weight.sum(0)
        return mean.nan_to_num(-math.inf, neginf=-math.inf)

    def beyond(self, state: list[Tensor], t: Tensor | None, side: Side) -> tuple[Tensor, Tensor]:
        """Which points are beyond a side, and what the value's slope would add to theirs."""
        past = self._past(state[side[0]], side, _ROUNDING)
        end = state[side[0]].new_full([1] * past.ndim, self.end(side))
        return past, self._extrapolated(state, t, side, end).where(past, 0)

    @cached_property
    def _final(self) -> Tensor:
        nodes = self.problem.states.split(lifted(self.basis.nodes))
        final = self.record.discretisation.final_outlook().future.at(nodes)
        return final.expand(1, self.basis.size)[0]

    def _tried(self, problem: Problem, steps: Steps, nudges: bool) -> list[Tensor]:
        """The columns [K, B], in whose rows after the first just one action has moved."""
        actions, moved = problem.actions, []
        for i, variable in actions.discretes.items():
            ordered = actions.values[i].sort().values
            rank = torch.bucketize(steps.a[i], ordered)
            moved += [(i, ordered[(rank + move) % variable.n]) for move in _moves(variable)]
        if nudges and actions.intervals:
            ranges = place(problem, lifted(steps.x), [c[None] for c in steps.a], clipped).ranges
            for i, (low, high) in ranges.items():
                moved += [(i, steps.a[i] + step * (high - low)[0]) for step in (-_STEP, _STEP)]
        return [
            torch.stack([column, *(other if j == i else column for j, other in moved)])
            for i, column in enumerate(steps.a)
        ]

    def _find_ties(self, steps: Steps) -> None:
        """A lower end at or below zero is a real limit, as on borrowing, unless it is -high."""
        problem, reaches = self.problem, self.backup.structure.columns
        for i, sign in self.sides:
            box = problem.states.intervals[i]
            real = box.low <= 0 and box.low != -box.high if sign < 0 else box.high == 0
            for j, action in enumerate(() if real else problem.actions.columns):
                end = _end(action.variable, sign)
                if not math.isclose(end, _end(box, sign), rel_tol=_ROUNDING):
                    continue
                held = (self._past(steps.a[j], (i, sign), -_TOUCHING) & steps.live).nonzero()[:, 0]
                if not len(held):
                    continue
                some = steps.rows(held[:: len(held) // 64 + 1])
                columns = [column.expand(2, -1).clone() for column in some.a]
                columns[j][1] = _end(action.variable, -sign)
                pairs = pairs_inside(problem, some.x, columns)
                after = self.backup.outcomes(pairs).state[i]
                taken = problem.actions.split(pairs.a)[j].to(after.dtype)
                same = torch.isclose(after, taken, atol=_ROUNDING * (box.high - box.low)).all()
                if same or (not reaches[i].state and (after != after[..., :1, :]).any()):
                    self.ties.add((action.name, (i, sign)))

    def _freed(self) -> Problem:
        actions = dict(self.problem.actions.variables)
        for name, (_, sign) in self.ties:
            own = actions[name]
            further = _end(own, sign) + sign * (own.high - own.low) / 16
            actions[name] = stretched(own, max(further, own.low / 2) if own.low > 0 else further)
        return self.problem.with_ranges(self.problem.states.variables, actions)

    def _past(self, column: Tensor, side: Side, share: float) -> Tensor:
        """Where a column is beyond a side by more than a `share` of the box."""
        end, variable = self.end(side), self.problem.states.intervals[side[0]]
        slack = share * (end if variable.log else variable.high - variable.low)
        return column > end + slack if side[1] > 0 else column < end - slack

    def _reaching(self, steps: Steps, outcomes: Outcomes, slacks: dict[Side, float]) -> Tensor:
        """The steps that can pass a side by its slack, or lead towards a node that may be dead."""
        found = []
        for side, slack in slacks.items():
            column = outcomes.state[side[0]]
            if self._past(column.max() if side[1] > 0 else column.min(), side, slack):
                found.append(self._past(column, side, slack))
            if self.has_dead:
                inner, outer = self._corners(column, side)
                found.append(torch.isin(outer, self._brinks[side[0]]) & (inner != outer))
        if not found:
            return steps.live.new_zeros(0, dtype=torch.int64)
        there = reduce(torch.logical_or, found) & (outcomes.carry() > 0)
        feasible = (outcomes.reward > -math.inf) & steps.live
        return (_over_draws(there).any(0) & feasible).any(0).nonzero()[:, 0]

    @cached_property
    def _brinks(self) -> list[Tensor]:
        dead = self.record.iterate.table.isneginf().view(-1, self.basis.size).any(0)
        return [column[dead].unique() for column in self.problem.states.split(self.basis.nodes)]

    def _corners(self, column: Tensor, side: Side) -> tuple[Tensor, Tensor]:
        """The nodes before and after each point, on the way to a side."""
        assert self.basis.axes is not None
        axis = self.basis.axes[side[0]]
        cell, share = axis.corners(column, snap=True)
        below, above = (take(axis.nodes, axis.wrap(k)) for k in (cell, cell + (share > 0)))
        return (below, above) if side[1] > 0 else (above, below)

    def _touching(self, side: Side) -> float:
        """The share of the box within which a state is at its edge. A kernel flattens early."""
        axes, variable = self.basis.axes, self.problem.states.intervals[side[0]]
        if axes is None or not isinstance(self.record.settings.approximator, Kernel):
            return _TOUCHING
        return axes[side[0]].spacing / 2 / (1 if variable.log else variable.high - variable.low)

    def _extrapolated(
        self, state: list[Tensor], t: Tensor | None, side: Side, end: Tensor
    ) -> Tensor:
        """The slope over as long a stretch before the `end`, times each point's way past it."""
        (i, sign), states = side, self.problem.states
        width, way = states.intervals[i].high - states.intervals[i].low, sign * (state[i] - end)
        cells = (self.basis.size / states.combinations) ** (1 / len(states.intervals))
        # A fit on scattered nodes shows no slope within a cell.
        back = way.clamp(width / cells if self.basis.axes is None else 0, width / 2)
        at_end, before = (
            self.value([*state[:i], place, *state[i + 1 :]], t)
            for place in (end, end - sign * back)
        )
        return ((at_end - before) * way / back).nan_to_num(0.0, 0.0, 0.0)

    def _q(self, steps: Steps, outcomes: Outcomes) -> Tensor:
        carry, later = outcomes.carry(), self.value(outcomes.state, _next_period(steps))
        q = outcomes.reward + outcomes.draws.expect(torch.where(carry > 0, carry * later, 0))
        return q.expand(-1, len(steps.live))

    def _exposures(self, steps: Steps) -> Tensor:
        """The fields [sides, 4, B] of each side's `Exposure`."""
        outcomes, t = self.outcomes(steps, nudges=True), _next_period(steps)
        state, carry, q = outcomes.state, outcomes.carry(), self._q(steps, outcomes)
        chances, feasible = self.chances(steps, outcomes), q > -math.inf
        trails = (q[0] - q).nan_to_num(math.inf).clamp(min=0)
        goes_on = (carry > 0) & feasible

        def mean(numbers: Tensor) -> Tensor:
            return outcomes.draws.expect(torch.where(goes_on, numbers, 0).to(q.dtype))

        def followed(numbers: Tensor) -> Tensor:
            return (mean(numbers)[: len(chances)] * chances).sum(0)

        found = q.new_zeros(len(self.sides), 4, q.shape[1])
        found[:, 3] = math.nan
        for k, side in enumerate(self.sides):
            if not self.has_dead and not self._past(state[side[0]], side, _ROUNDING).any():
                continue
            (i, sign), (there, added) = side, self.beyond(state, t, side)
            overshoot = torch.where(there & goes_on, sign * (state[i] - self.end(side)), 0)
            gained = mean(carry * added)
            pressed = (gained > gained[0]).any(0) & (gained > 0).any(0)
            there = there | (pressed & self._past(state[i], side, -self._touching(side)))
            brink = torch.full_like(q[0], math.nan)
            if self.has_dead:
                inner, outer = self._corners(state[i], side)
                beside = self.value([*state[:i], outer, *state[i + 1 :]], t).isneginf() & goes_on
                added = self._extrapolated(state, t, side, inner).where(beside, added)
                marks = torch.where(beside, sign * outer, -math.inf)[..., 0, :]
                marks = sign * marks.reshape(-1, len(brink)).amax(0)
                there, brink = there | beside, marks.where(marks.isfinite(), brink)
            stake = torch.maximum(followed(carry * added.abs()), (gained - trails).amax(0))
            overshoot = _over_draws(overshoot).amax((0, 1))
            found[k] = torch.stack([followed(there), stake, overshoot, brink])
        return found


def stretched(variable: Variable, end: float) -> Variable:
    """A variable that reaches out to `end`; a discrete one in the steps with which it ends."""
    if isinstance(variable, Interval):
        low, high = min(variable.low, end), max(variable.high, end)
        return Interval(low, high, variable.log, size=variable.size)
    if variable.names:
        return variable
    values = variable.values.sort(descending=end < variable.low).values
    step = values[-1] - values[-min(2, variable.n)]
    count = min(math.ceil((end - values[-1]) / step), variable.n) if step else 0
    more = values[-1] + step * torch.arange(1, count + 1, device="cpu")
    return Discrete(torch.cat([values, more]), size=variable.size)


def _end(variable: Variable, sign: int) -> float:
    return variable.high if sign > 0 else variable.low


def _over_draws(numbers: Tensor) -> Tensor:
    """[S, K, B], from any number of shock axes."""
    return numbers.reshape(-1, *numbers.shape[-2:])


def _moves(variable: Discrete) -> list[int]:
    return list(range(1, variable.n)) if variable.n <= _FEW else [-1, 1]


def _next_period(steps: Steps) -> Tensor | None:
    return steps.x["t"] + 1 if "t" in steps.x else None


def _fewer(axis: ShockAxis, many: bool) -> ShockAxis:
    """A few draws in place of `many`, or of a rule that reaches absurdly far, and its furthest."""
    if axis.weights is None:
        return axis
    heavy = axis.weights >= _LIGHT
    if heavy.all() and not (many and len(heavy) > _DRAWS):
        return axis
    scores, weights = torch.cat(list(axis.scores.values()), 1)[heavy], axis.weights[heavy]
    if len(weights) > _DRAWS:
        furthest = torch.cat([scores.argmin(0), scores.argmax(0)])
        few = _few_draws(scores.shape[1], round(min(_REACH, scores.abs().max().item()), 1))
        scores, weights = (
            torch.cat([few[0], scores[furthest]]),
            torch.cat([few[1], weights[furthest]]),
        )
    parts = scores.split([part.shape[1] for part in axis.scores.values()], 1)
    return ShockAxis(
        axis.names, dict(zip(axis.scores, parts, strict=True)), weights / weights.sum()
    )


@cache
def _few_draws(dimension: int, reach: float) -> tuple[Tensor, Tensor]:
    with torch.inference_mode(False):
        if dimension == 1:
            scores = torch.linspace(-reach, reach, 15, dtype=torch.float64, device="cpu")[1:-1]
            return scores[:, None], (-(scores**2) / 2).softmax(0)
        scores, weights = TailedSobol(_DRAWS, reach).weighted(dimension, 0)
        return scores / (weights @ scores**2).sqrt(), weights
