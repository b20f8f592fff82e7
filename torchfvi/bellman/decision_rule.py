"""A decision rule: the greedy actions at any batch of states."""

import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchfvi.approximation.trend import projection
from torchfvi.bellman.action_interpolation import blend, with_bounds
from torchfvi.bellman.fine_policy import FinePolicy, fine_basis
from torchfvi.bellman.lookahead import Outlooks
from torchfvi.bellman.search.discontinuities import off_cliffs, ruled_out
from torchfvi.bellman.search.greedy import Choice
from torchfvi.errors import warn
from torchfvi.model.bounds import along, place
from torchfvi.model.checks import probe_points
from torchfvi.model.encoding import Encoding
from torchfvi.model.queries import by_period, in_order
from torchfvi.model.simulator import inside_bounds
from torchfvi.model.space import Space
from torchfvi.model.tensors import Named, count_of, joined, lifted, rows_of, slices, take

_PROBES = 1024


class DecisionRule:
    """Maximises on `outlooks`, or interpolates the `stored` actions [N, m] of each period."""

    def __init__(self, outlooks: Outlooks, stored: Callable[[int], Tensor] | None) -> None:
        self.outlooks, self.stored = outlooks, stored
        self.problem, self.greedy = outlooks.problem, outlooks.greedy
        self._tables: dict[int, Tensor] = {}
        self._last_fine: tuple[Any, FinePolicy | None] = None, None

    @cached_property
    def encoding(self) -> Encoding:
        return Encoding(self.problem)

    def encoded(
        self, x: Named, random: np.random.Generator | None = None, loud: bool = False
    ) -> Tensor:
        """`act`, as an environment takes it. Only continuous actions are rounded on the way."""
        actions = self.problem.actions
        if not actions.intervals:
            return self.encoding.encode(self.act(x, random, loud))
        a = self.act(x, random, loud, rounded=True)
        return self.encoding.encode_inside(x, actions.split(lifted(a)))

    @torch.no_grad()
    def act(
        self,
        x: Named,
        random: np.random.Generator | None = None,
        loud: bool = False,
        rounded: bool = False,
        decisions: float = 0,
    ) -> Named:
        """The actions at a batch of states. With `random`, a logit policy draws its choice.

        Those that will be `rounded` to float32 keep clear of the edges where the value drops.
        If very many `decisions` are to be made in a period, they are read from a `FinePolicy`.
        """
        actions = self.problem.actions
        if count_of(x) == 0:
            empty = torch.zeros(0, dtype=actions.dtype, device=actions.device)
            return actions.group(actions.typed([empty] * len(actions.columns)))
        draws = random is not None and self.problem.temperature > 0
        order, parts, has_trend = [], [], self.outlooks.discretisation.basis.trend is not None
        for t, rows in by_period(x):
            own = rows_of(x, rows)
            if self.stored is None and not draws and (fine := self._fine(t, decisions)):
                a, checked = self._read(fine, own, t, loud), True
            elif self.stored is None or draws or (has_trend and actions.discretes):
                a, checked = self.maximised(own, t, random if draws else None, loud), True
            else:
                a, checked = self._interpolated(own, t), self.bars_actions
                a = self._feasible(own, t, a, loud) if checked else a
            parts.append(self._off_cliffs(own, t, a) if rounded and checked else a)
            order.append(rows)
        return {name: in_order([part[name] for part in parts], order) for name in actions.variables}

    def maximised(self, x: Named, t: int, random: np.random.Generator | None, loud: bool) -> Named:
        return self._best(x, t, random, loud)[0]

    def _best(
        self, x: Named, t: int, random: np.random.Generator | None = None, loud: bool = False
    ) -> tuple[Named, Tensor]:
        """The actions, and the value."""
        greedy, outlook = self.greedy, self.outlooks.at(t, x)
        choices = []
        for rows in slices(count_of(x), 2**20 // greedy.options):
            own = rows_of(x, rows)
            choice = greedy.evaluate(outlook, own)
            assert choice.q is not None
            if random is not None:
                choice.option = self._drawn(choice.q, random)
            elif greedy.options > 1:
                choice.option = first_best(choice.q)
            choices.append(Choice(choice.value, choice.option, None, choice.best_shares()))
        choice = Choice.stacked(choices)
        dead = (choice.value == -math.inf).nonzero()[:, 0]
        if len(dead):
            self._make_the_best_of(rows_of(x, dead), choice, dead, loud)
        return greedy.actions(x, choice.option, choice.shares), choice.value

    def _fine(self, t: int, decisions: float) -> FinePolicy | None:
        if not (decisions and self.greedy.refines) or self.problem.temperature > 0:
            return None
        if (last := self._last_fine)[0] != (t, decisions):
            basis = fine_basis(self.outlooks.discretisation.basis, decisions)
            best = partial(self._best, t=t)
            fine = None if basis is None else FinePolicy(basis, self.outlooks.at(t), t, best)
            self._last_fine = last = (t, decisions), fine
        return last[1]

    def _read(self, fine: FinePolicy, x: Named, t: int, loud: bool) -> Named:
        columns, rows = fine(x)
        a = inside_bounds(self.problem, x, _batch(self.problem.actions, [columns]))
        a = self._searched_at(rows, x, t, a, loud)
        return self._feasible(x, t, a, loud) if self.bars_actions else a

    def _off_cliffs(self, x: Named, t: int, a: Named) -> Named:
        actions, outlook, parts = self.problem.actions, self.outlooks.at(t, x), []
        for rows in slices(count_of(x), outlook.states_at_once(2 * len(actions.intervals) + 1)):
            columns = actions.split(lifted(rows_of(a, rows)))
            parts.append(off_cliffs(self.problem, rows_of(x, rows), columns, outlook.q))
        return _batch(actions, parts)

    @cached_property
    def bars_actions(self) -> bool:
        """Whether a reward of -inf rules out some action within its bounds, as probes show."""
        problem = self.problem
        x, wanted = probe_points(problem, _PROBES)
        a = problem.actions.group(place(problem, x, wanted, along).columns)
        x, a = ({n: t.expand(1, _PROBES, *t.shape[2:])[0] for n, t in b.items()} for b in (x, a))
        return bool(ruled_out(self.outlooks.discretisation.backup, x, a).any())

    def _feasible(self, x: Named, t: int, a: Named, loud: bool) -> Named:
        """The actions `a`, with the best one in place of each that a reward of -inf rules out."""
        rows = ruled_out(self.outlooks.discretisation.backup, x, a).nonzero()[:, 0]
        return self._searched_at(rows, x, t, a, loud)

    def _searched_at(self, rows: Tensor, x: Named, t: int, a: Named, loud: bool) -> Named:
        if not len(rows):
            return a
        best = self.maximised(rows_of(x, rows), t, None, loud)
        return {name: own.index_put((rows,), best[name]) for name, own in a.items()}

    def _drawn(self, q: Tensor, random: np.random.Generator) -> Tensor:
        below = self.greedy.probabilities(q).cumsum(1)
        level = torch.from_numpy(random.random((len(q), 1))).to(q.device, q.dtype)
        return (below[:, :-1] < level * below[:, -1:]).sum(1)

    def _make_the_best_of(self, x: Named, choice: Choice, rows: Tensor, loud: bool) -> None:
        """Where every action has the value -inf, take the best reward now, and say so."""
        discretisation = self.outlooks.discretisation
        nothing = choice.value.new_zeros(discretisation.basis.size)
        myopic = self.greedy.choose(discretisation.outlook(nothing), x)
        choice.option[rows] = myopic.option
        if choice.shares is not None:
            choice.shares[rows] = myopic.best_shares()  # type: ignore[assignment]
        if loud:
            states = self.problem.states
            first = states.describe(states.matrix(x)[0].tolist())
            warn(
                f"At {len(rows):,} of the states asked, first at {first}, "
                "the value is -inf: no action is feasible for good. The one returned is within its "
                "bounds, but it is not optimal.",
                RuntimeWarning,
            )

    def table(self, t: int) -> Tensor:
        """What interpolating reads in period `t`."""
        assert self.stored is not None
        if t not in self._tables:
            nodes = self.problem.with_period(self.outlooks.discretisation.basis.nodes, t)
            self._tables[t] = with_bounds(self.problem, nodes, self.stored(t))
        return self._tables[t]

    def _interpolated(self, x: Named, t: int) -> Named:
        problem, basis = self.problem, self.outlooks.discretisation.basis
        actions, dead, parts = problem.actions, self.outlooks.dead_at(t), []
        if basis.trend is not None:
            return inside_bounds(problem, x, self._regressed(x, t))
        for rows in slices(count_of(x), 2**19 // basis.width):
            index, weight = basis.weights(problem.states.split(rows_of(x, rows)), dead)
            parts.append(blend(take(self.table(t), index), weight, actions))
        return inside_bounds(problem, x, _batch(actions, parts))

    def _regressed(self, x: Named, t: int) -> Named:
        """The stored continuous actions, fitted by the features of the trend."""
        assert self.stored is not None
        basis, stored = self.outlooks.discretisation.basis, self.stored(t)
        trend = basis.trend.of(t)
        if t not in self._tables:
            self._tables[t] = projection(trend.features(basis.space, basis.nodes)) @ stored
        fitted = (trend.features(basis.space, x).T @ self._tables[t]).clamp(*stored.aminmax(dim=0))
        return self.problem.actions.group(list(fitted.unbind(1)))


def _batch(actions: Space, parts: list[list[Tensor]]) -> Named:
    """One batch from the columns [1, B] of each of its parts."""
    return actions.group([joined(list(column), 1)[0] for column in zip(*parts, strict=True)])


def first_best(q: Any) -> Any:
    """The first option [B] whose value is the best of `q` [B, D], up to rounding."""
    if isinstance(q, np.ndarray):
        best, rounding = q.max(1, keepdims=True), 2.0**-52
    else:
        best, rounding = q.amax(1, keepdim=True), torch.finfo(q.dtype).eps
    return ((q >= best - 8 * rounding * abs(best)) * 1).argmax(1)
