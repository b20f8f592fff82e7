"""A policy as a function from observations to actions, with no branch on a tensor's contents."""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchfvi.approximation.basis import Basis, Factor, Weights
from torchfvi.approximation.fitted import Fitted, dead_among
from torchfvi.bellman.action_interpolation import blend
from torchfvi.bellman.backup import Backup, Pairs
from torchfvi.bellman.decision_rule import DecisionRule, first_best
from torchfvi.bellman.expectation.sample import Sample
from torchfvi.bellman.expectation.structure import Structure
from torchfvi.bellman.search.discontinuities import off_cliffs
from torchfvi.exporting.traceable_search import FixedSearch
from torchfvi.model.bounds import along, inactions, place, share_of
from torchfvi.model.copying import private_copy
from torchfvi.model.problem import Problem
from torchfvi.model.sdp import defines
from torchfvi.model.shocks.laws import Law
from torchfvi.model.tensors import Named, count_of, lifted, take

Actor = Callable[[Tensor], Tensor]
"""From a batch of observations to their actions, both as an environment has them."""


def traceable(rule: DecisionRule, trial: Named) -> Actor:
    """What `policy.predict` does. The states `trial` show whether actions can be infeasible."""
    if not (rule.problem.states.intervals or rule.problem.iid):
        return _Table(rule)
    return _Maximising(rule, trial) if rule.stored is None else _Interpolating(rule)


def with_tensors(rule: DecisionRule) -> DecisionRule:
    """The same policy on a copy of the model whose NumPy arrays are tensors, as a graph needs."""
    problem = rule.problem
    model = private_copy(problem.model, problem.device, problem.dtype, False, arrays=True)[0]
    known = {id(problem.model): model} | {id(p): p for p in problem.parameters}
    return copy.deepcopy(rule, known)


def periods_of(rule: DecisionRule) -> range:
    """The periods that have been solved; only 0 where there is no horizon."""
    horizon = rule.problem.horizon
    return range(1) if horizon is None else range(horizon - len(rule.outlooks.values), horizon)


def is_trend_alone(rule: DecisionRule) -> bool:
    """Whether the value is a trend plus one number for each combination of the discrete states."""
    live = rule.outlooks.discretisation
    if live.basis.trend is None:
        return False
    averaged = live.fitted(rule.outlooks.values_at(periods_of(rule).start)).basis
    return rule.stored is None and averaged.size == live.problem.states.combinations


class _Period(Factor):
    """The period as one more column, after the state's. It is the slowest, as in `values`."""

    width, columns = 1, (-1,)

    def __init__(self, periods: Tensor) -> None:
        self.nodes = [periods]

    def weights(self, columns: list[Tensor]) -> Weights:
        return columns[-1].int()[None], None


class _Actor:
    def __init__(self, rule: DecisionRule) -> None:
        self.problem, self.encoding = rule.problem, rule.encoding
        self.horizon = self.problem.horizon
        self.basis = self.in_all_periods(rule.outlooks.discretisation.basis)

    def in_all_periods(self, own: Basis) -> Basis:
        if self.horizon is None:
            return own
        period = _Period(torch.arange(self.horizon, device=self.problem.device))
        return Basis(own.space, [period, *own.factors], own.axes, own.averages, own.continuous)

    def __call__(self, observation: Tensor) -> Tensor:
        x = self.encoding.state(observation)
        if self.horizon is not None:
            x["t"] = x["t"].clamp(0, self.horizon - 1)
        return self.act(x)

    def act(self, x: Named) -> Tensor:
        raise NotImplementedError

    def columns(self, x: Named) -> list[Tensor]:
        return self.problem.states.split(x) + ([] if self.horizon is None else [x["t"]])


class _Table(_Actor):
    """Where every state is a node, the live policy's own answers are looked up."""

    def __init__(self, rule: DecisionRule) -> None:
        super().__init__(rule)
        problem, nodes = self.problem, rule.outlooks.discretisation.basis.nodes
        periods = (problem.with_period(nodes, t) for t in periods_of(rule))
        self.table = torch.cat([rule.encoded(x) for x in periods])

    def act(self, x: Named) -> Tensor:
        return take(self.table, self.basis.weights(self.columns(x))[0][0])


class _Interpolating(_Actor):
    def __init__(self, rule: DecisionRule) -> None:
        super().__init__(rule)
        self.stored = torch.cat([rule.table(t) for t in periods_of(rule)])
        self.dead = dead_among(rule.outlooks.values.reshape(-1))

    def act(self, x: Named) -> Tensor:
        index, weight = self.basis.weights(self.columns(x), self.dead)
        wanted = blend(take(self.stored, index), weight, self.problem.actions)
        return self.encoding.encode_inside(x, wanted)


class _Settled(Problem):
    """A problem whose unvarying shocks are drawn ahead, since that can take SciPy or a loop."""

    def __init__(self, structure: Structure) -> None:
        problem = structure.sample.problem
        vars(self).update(vars(problem))
        self.fixed = {n: law for n, law in problem.laws(*structure.point).items() if not law.varies}
        drawn = structure.sample.at(
            *structure.point, torch.zeros((), dtype=torch.bool, device=self.device)
        ).u
        for axis in structure.sample.axes:
            for name, scores in axis.scores.items():
                if (law := self.fixed.get(name)) and len(axis.scores) == len(axis.names):
                    own = drawn[name].reshape(len(scores), 1, 1, *([law.size] if law.size else []))
                    self.fixed[name] = replace(law, from_scores=lambda _, own=own: own)  # type: ignore[misc]

    def laws(self, x: Named, a: Named) -> dict[str, Law]:
        given = self.invoke("shocks", state=x, action=a)[0] if defines(self.model, "shocks") else {}
        varying = {
            name: self.law(name, distribution)
            for name, distribution in given.items()
            if name not in self.fixed and name not in self.dependences
        }
        return self.fixed | varying | self.chain_laws(x)


@dataclass
class _Future:
    at: Callable[[list[Tensor]], Tensor]
    may_be_dead: bool
    width: int = 1


class _Maximising(_Actor):
    """The greedy policy, which calls the model's own `transition`."""

    def __init__(self, rule: DecisionRule, trial: Named) -> None:
        super().__init__(rule)
        outlooks, self.greedy = rule.outlooks, rule.greedy
        live = outlooks.discretisation
        sample = Sample(_Settled(live.structure), live.structure.sample.axes)
        self.backup = Backup(Structure(sample, live.structure.point), live.basis)
        fits = [live.fitted(outlooks.values_at(t), t=t) for t in periods_of(rule)]
        self.trend = live.basis.trend
        if self.trend is not None:  # This makes its tables, before anything is traced.
            self.trend.at(live.basis.space, live.basis.space.split(trial))
        frontier = outlooks.frontier
        if frontier is not None:
            rows = frontier.view(len(fits), -1)
            frontier = torch.cat([live.net.straight(row) if live.net else row for row in rows])
        values = torch.cat([fit.values for fit in fits])
        self.fitted = Fitted(self.in_all_periods(fits[0].basis), values, frontier)
        self.depth = outlooks.depth if self.problem.states.intervals else 1
        if self.depth > 1 and self.problem.iid:
            raise ValueError("its lookahead passes over IID states. Solve without it")
        self.final = None if self.horizon is None else live.final_outlook().future
        self.options = torch.arange(self.greedy.options, device=self.problem.device)[:, None]
        candidates = self.greedy.wanted(*self.greedy.all_candidates())
        rewards = live.backup.outcomes(self.greedy.pairs(trial, candidates)).reward
        barred = bool(rewards.isneginf().any())
        self.may_be_dead = (
            self.fitted.may_be_dead
            or (self.final is not None and defines(self.problem.model, "final_value"))
            or (barred and self.depth > 1)
        )
        """Whether a feasible action can lead to the value -inf."""
        if self.greedy.dimension:
            rescues = barred or self.may_be_dead
            self.search = FixedSearch(self.greedy.dimension, self.greedy.precision, rescues)

    def act(self, x: Named) -> Tensor:
        greedy = self.greedy
        points = (
            self.search.points[None, :, None].expand(greedy.options, -1, -1, -1)
            if greedy.dimension
            else None
        )
        pairs = self._pairs(x, points)
        if (at_an_end := pairs.on_bound) is not None:
            # The rescue comes so near a pole that it would hide how far the pole stands out.
            rescue = (self.search.numbers >= self.search.scanned).repeat(greedy.options, 1)
            pairs.on_bound = lambda: at_an_end() | rescue
        q, lost = self._q(x, pairs, self.depth), None
        if self.may_be_dead:
            # Where every action has the value -inf, the live policy takes the best reward now.
            lost = q.amax(0) == -math.inf
            q = torch.where(lost, self.backup.outcomes(pairs).reward, q)
        if points is None:
            option = first_best(q.expand(greedy.options, count_of(x)).T)[None]
            return self.encoding.encode_inside(x, greedy.wanted(option, None))

        def by_option(q: Tensor, shares: Tensor) -> Tensor:
            return q.expand(greedy.options * shares.shape[1], count_of(x)).unflatten(
                0, shares.shape[:2]
            )

        def f(shares: Tensor) -> Tensor:
            inside = self._pairs(x, shares)
            inside.on_bound = None
            return by_option(self._q(x, inside, 1, lost), shares)

        shares, values = (t[:, 0] for t in self.search.maximise(f, by_option(q, points)))
        for j, i in inactions(self.problem.actions).items() if self.search.refines else ():
            wanted = greedy.wanted(self.options, shares)
            ends = place(self.problem, lifted(x), wanted, along).ranges[i]
            zero = share_of(self.problem.actions.intervals[i], 0.0, *ends)
            columns = [zero.expand_as(s) if k == j else s for k, s in enumerate(shares.unbind(-1))]
            idle = f(torch.stack(columns, -1)[:, None])[:, 0]
            shares = torch.where((idle > values)[..., None], torch.stack(columns, -1), shares)
            values = values.maximum(idle)
        option = first_best(values.T)[None]
        best = shares.gather(0, option[..., None].expand(-1, -1, greedy.dimension))
        columns = place(self.problem, lifted(x), greedy.wanted(option, best), along).columns
        columns = off_cliffs(self.problem, x, columns, lambda near: self._q(x, near, 1, lost))
        return self.encoding.encode_inside(x, columns)

    def _pairs(self, x: Named, shares: Tensor | None = None) -> Pairs:
        """Every option, with each of its `shares` [D, K, B, m]."""
        if shares is None:
            return self.greedy.pairs(x, self.greedy.wanted(self.options, None))
        option = self.options.expand(-1, shares.shape[1]).reshape(-1, 1)
        return self.greedy.pairs(x, self.greedy.wanted(option, shares.flatten(0, 1)))

    def _q(self, x: Named, pairs: Pairs, depth: int, lost: Tensor | None = None) -> Tensor:
        """The values of `pairs`, with nothing after this step at the states that are `lost`."""

        def at(columns: list[Tensor]) -> Tensor:
            values = self._after(columns, x.get("t"), depth)
            return values if lost is None else torch.where(lost, 0.0, values)

        return self.backup.q(pairs, _Future(at, self.may_be_dead))

    def _after(self, columns: list[Tensor], t: Tensor | None, depth: int) -> Tensor:
        """The value of next states, whose last axis is that of today's periods `t` [B]."""
        if t is None or self.final is None or self.horizon is None:
            return self._value(columns, depth)
        tomorrow = (t + 1).clamp(max=self.horizon - 1)[(None,) * (columns[0].ndim - 1)]
        later = self._value([*columns, tomorrow], depth)
        return torch.where(t + 1 < self.horizon, later, self.final.at(columns))

    def _value(self, columns: list[Tensor], depth: int) -> Tensor:
        if depth == 1:
            if self.trend is None:
                return self.fitted.at(columns)
            states, t = self.problem.states, 0 if self.horizon is None else columns[-1].long()
            return self.fitted.at(columns) + self.trend.at(
                states, columns[: len(states.columns)], t
            )
        states, width = self.problem.states, len(self.problem.states.columns)
        points = torch.broadcast_tensors(*states.nearest(columns[:width]), *columns[width:])
        flat = [column.reshape(-1) for column in points]
        x = self.problem.with_period(states.group(flat), flat[-1])
        q = self._q(x, self._pairs(x), depth - 1).expand(self.greedy.options, count_of(x))
        best = self.greedy.soft_maximum(q.T) if self.problem.temperature > 0 else q.amax(0)
        return best.reshape(points[0].shape)
