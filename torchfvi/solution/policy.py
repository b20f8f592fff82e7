"""The policy of a solution."""

import math
import warnings
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchfvi.bellman.lookahead import Outlooks
from torchfvi.bellman.search.discontinuities import off_cliffs, ruled_out
from torchfvi.bellman.search.greedy import Choice
from torchfvi.model.bounds import along, place
from torchfvi.model.checks import probe_points
from torchfvi.model.encoding import Encoding
from torchfvi.model.problem import Problem
from torchfvi.model.simulator import inside_bounds
from torchfvi.model.space import Space
from torchfvi.model.tensors import Named, count_of, joined, lifted, rows_of, slices, take
from torchfvi.bellman.action_interpolation import blend, with_bounds

_PROBES = 1024


class Policy(nn.Module):
    """The greedy policy: it maximises at the state that is asked, on or off the box.

    Its action is always inside that state's `action_bounds`. Ties go to the action declared first.
    """

    def __init__(
        self,
        outlooks: Outlooks,
        stored: Callable[[int], Tensor] | None,
        seed: int,
        solved: Outlooks,
    ) -> None:
        super().__init__()
        self._outlooks, self._stored = outlooks, stored
        self._solved = solved
        """On the solution's values, for an export; `outlooks` may be on a guide instead."""
        self._problem, self._greedy = outlooks.problem, outlooks.greedy
        self._tables: dict[int, Tensor] = {}
        self._random = np.random.default_rng(seed)

    @cached_property
    def _encoding(self) -> Encoding:
        return Encoding(self._problem)

    def forward(self, states: Any, t: Any = 0, deterministic: bool = True) -> Tensor:
        """The actions [N, m], by value, at `states`: [N, d] or a dict by name.

        Under a horizon, `t` is the period, or one for each row. Under a temperature, the discrete
        actions are drawn from their choice probabilities unless `deterministic`.
        """
        x = parse_query(self._problem, states, t, last=-1)
        return self._problem.actions.matrix(
            self._act(x, None if deterministic else self._random, warn=True)
        )

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
    ) -> tuple[np.ndarray, None]:
        """As in Stable-Baselines3: an environment's observation, or a batch, to its actions."""
        problem, encoding = self._problem, self._encoding
        with torch.no_grad():
            batch, single = encoding.read(observation)
            x = encoding.state(batch)
            if problem.horizon is not None:
                # A vector environment asks for an action after the last period, and ignores it.
                check_periods(problem, x["t"], last=0)
                x["t"] = x["t"].clamp(max=problem.horizon - 1)
            random = None if deterministic else self._random
            actions = self._encoded(x, random, warn=True).cpu().numpy()
        return (actions[0, ...] if single else actions), None

    def _encoded(
        self, x: Named, random: np.random.Generator | None = None, warn: bool = False
    ) -> Tensor:
        """`_act`, as an environment takes it. Only continuous actions are rounded on the way."""
        actions = self._problem.actions
        if not actions.intervals:
            return self._encoding.encode(self._act(x, random, warn))
        a = self._act(x, random, warn, rounded=True)
        return self._encoding.encode_inside(x, actions.split(lifted(a)))

    @torch.no_grad()
    def _act(
        self,
        x: Named,
        random: np.random.Generator | None = None,
        warn: bool = False,
        rounded: bool = False,
    ) -> Named:
        """The actions at a batch of states. With `random`, a logit policy draws its choice.

        Those that will be `rounded` to float32 keep clear of the edges where the value drops.
        """
        actions = self._problem.actions
        if count_of(x) == 0:
            empty = torch.zeros(0, dtype=actions.dtype, device=actions.device)
            return actions.group(actions.typed([empty] * len(actions.columns)))
        draws = random is not None and self._problem.temperature > 0
        order, parts = [], []
        for t, rows in by_period(x):
            own = rows_of(x, rows)
            if self._stored is None or draws:
                a, checked = self._maximised(own, t, random if draws else None, warn), True
            else:
                a, checked = self._interpolated(own, t), self._bars_actions
                a = self._feasible(own, t, a, warn) if checked else a
            parts.append(self._off_cliffs(own, t, a) if rounded and checked else a)
            order.append(rows)
        return {name: in_order([part[name] for part in parts], order) for name in actions.variables}

    def _maximised(self, x: Named, t: int, random: np.random.Generator | None, warn: bool) -> Named:
        greedy, outlook = self._greedy, self._outlooks.at(t)
        choices = []
        for rows in slices(count_of(x), 2**20 // greedy.options):
            own = rows_of(x, rows)
            choice = greedy.evaluate(outlook, own)
            assert choice.q is not None
            choice.option = (
                first_best(choice.q) if random is None else self._drawn(choice.q, random)
            )
            choices.append(Choice(choice.value, choice.option, None, choice.best_shares()))
        choice = Choice.stacked(choices)
        dead = (choice.value == -math.inf).nonzero()[:, 0]
        if len(dead):
            self._make_the_best_of(rows_of(x, dead), choice, dead, warn)
        return greedy.actions(x, choice.option, choice.shares)

    def _off_cliffs(self, x: Named, t: int, a: Named) -> Named:
        actions, outlook, parts = self._problem.actions, self._outlooks.at(t), []
        for rows in slices(count_of(x), outlook.states_at_once(2 * len(actions.intervals) + 1)):
            columns = actions.split(lifted(rows_of(a, rows)))
            parts.append(off_cliffs(self._problem, rows_of(x, rows), columns, outlook.q))
        return _batch(actions, parts)

    @cached_property
    def _bars_actions(self) -> bool:
        """Whether a reward of -inf rules out some action within its bounds, as probes show."""
        problem = self._problem
        x, wanted = probe_points(problem, _PROBES)
        a = problem.actions.group(place(problem, x, wanted, along).columns)
        x, a = ({n: t.expand(1, _PROBES, *t.shape[2:])[0] for n, t in b.items()} for b in (x, a))
        return bool(ruled_out(self._outlooks.discretisation.backup, x, a).any())

    def _feasible(self, x: Named, t: int, a: Named, warn: bool) -> Named:
        """The actions `a`, with the best one in place of each that a reward of -inf rules out."""
        rows = ruled_out(self._outlooks.discretisation.backup, x, a).nonzero()[:, 0]
        if not len(rows):
            return a
        best = self._maximised(rows_of(x, rows), t, None, warn)
        return {name: own.index_put((rows,), best[name]) for name, own in a.items()}

    def _drawn(self, q: Tensor, random: np.random.Generator) -> Tensor:
        below = self._greedy.probabilities(q).cumsum(1)
        level = torch.from_numpy(random.random((len(q), 1))).to(q.device, q.dtype)
        return (below[:, :-1] < level * below[:, -1:]).sum(1)

    def _make_the_best_of(self, x: Named, choice: Choice, rows: Tensor, warn: bool) -> None:
        """Where every action has the value -inf, take the best reward now, and say so."""
        discretisation = self._outlooks.discretisation
        nothing = choice.value.new_zeros(discretisation.basis.size)
        myopic = self._greedy.choose(discretisation.outlook(nothing), x)
        choice.option[rows] = myopic.option
        if choice.shares is not None:
            choice.shares[rows] = myopic.best_shares()  # type: ignore[assignment]
        if warn:
            states = self._problem.states
            first = states.describe(states.matrix(x)[0].tolist())
            warnings.warn(
                f"At {len(rows):,} of the states asked, first at {first}, "
                "the value is -inf: no action is feasible for good. The one returned is within its "
                "bounds, but it is not optimal.",
                RuntimeWarning,
                stacklevel=2,
            )

    def _table(self, t: int) -> Tensor:
        """What interpolating reads in period `t`."""
        assert self._stored is not None
        if t not in self._tables:
            nodes = self._problem.with_period(self._outlooks.discretisation.basis.nodes, t)
            self._tables[t] = with_bounds(self._problem, nodes, self._stored(t))
        return self._tables[t]

    def _interpolated(self, x: Named, t: int) -> Named:
        problem, basis = self._problem, self._outlooks.discretisation.basis
        actions, dead, parts = problem.actions, self._outlooks.dead_at(t), []
        for rows in slices(count_of(x), 2**19 // basis.width):
            index, weight = basis.weights(problem.states.split(rows_of(x, rows)), dead)
            parts.append(blend(take(self._table(t), index), weight, actions))
        return inside_bounds(problem, x, _batch(actions, parts))


def _batch(actions: Space, parts: list[list[Tensor]]) -> Named:
    """One batch from the columns [1, B] of each of its parts."""
    return actions.group([joined(list(column), 1)[0] for column in zip(*parts, strict=True)])


def first_best(q: Tensor) -> Tensor:
    """The first option [B] whose value is the best of `q` [B, D], up to rounding."""
    best = q.amax(1, keepdim=True)
    return (q >= best - 8 * torch.finfo(q.dtype).eps * best.abs()).int().argmax(1)


def parse_query(problem: Problem, states: Any, t: Any, last: int = 0) -> Named:
    """A user's states and period as a batch. The last period is the horizon plus `last`."""
    x = problem.states.parse(states)
    if problem.horizon is None:
        if not np.all(np.asarray(t) == 0):
            raise ValueError(f"t must be 0, since {problem.name} has no horizon.")
        return x
    try:
        periods = torch.as_tensor(t, device=problem.device).expand(count_of(x))
    except (TypeError, ValueError, RuntimeError) as error:
        raise ValueError(f"t must be one period, or one for each state, not {t!r}.") from error
    check_periods(problem, periods, last)
    return x | {"t": periods.long()}


def check_periods(problem: Problem, periods: Tensor, last: int) -> None:
    assert problem.horizon is not None
    wrong = periods != periods.long().clamp(0, problem.horizon + last)
    if wrong.any():
        raise ValueError(
            f"The period t must be a whole number from 0 to {problem.horizon + last}, since the "
            f"horizon is {problem.horizon}, not {periods[wrong][0]:g}."
        )


def by_period(x: Named) -> Iterator[tuple[int, slice | Tensor]]:
    """Each period in a batch, and its rows."""
    periods = x["t"].unique().tolist() if "t" in x else [0]
    for t in periods:
        yield t, slice(None) if len(periods) == 1 else (x["t"] == t).nonzero()[:, 0]


def in_order(parts: list[Tensor], rows: list[Any]) -> Tensor:
    """Results for the `rows` of `by_period`, in the batch's own order."""
    return parts[0] if len(parts) == 1 else torch.cat(parts)[torch.cat(rows).argsort()]
