"""The value of given actions at given states: reward plus the discounted expected value after."""

import contextlib
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

import torch
from torch import Tensor

from torchfvi.approximation.basis import Basis, Weights, product
from torchfvi.approximation.fitted import Fitted, Geometric
from torchfvi.bellman.expectation.sample import Draws, axes_of, joint_size, linked
from torchfvi.bellman.expectation.structure import Structure
from torchfvi.bellman.expectation.successors import multiplied, successor_parts
from torchfvi.bellman.rows import Table
from torchfvi.bellman.sparse import Matrix
from torchfvi.errors import ModelError
from torchfvi.model.preferences import Prospect
from torchfvi.model.screening import Screen
from torchfvi.model.tensors import Named, common_shape, take, tracing, with_rank


class Future(Protocol):
    """The value of the next state."""

    may_be_dead: bool

    @property
    def width(self) -> int: ...

    def at(self, columns: list[Tensor]) -> Tensor: ...


@dataclass
class Pairs:
    """K actions at each of B states."""

    x: Named
    """[1, B]"""
    a: Named
    """[K, B], or [K, 1] where every state has the same actions."""
    allowed: Tensor | None = None
    on_bound: Callable[[], Tensor] | None = None
    inside: Named | None = None
    """If `a` has actions beyond their bounds: the same moved inside, should the model balk."""

    @property
    def count(self) -> int:
        return next(iter(self.x.values())).shape[1]


@dataclass
class Outcomes:
    """What follows from some `Pairs`. All but the reward still have their shock axes."""

    reward: Tensor
    """[K, B], expected, and -inf where the action is not allowed."""
    state: list[Tensor]
    discount: Tensor
    terminated: Tensor | None
    draws: Draws
    survival: Tensor | None = None
    rewards: Tensor | None = None
    """For each draw."""

    def carry(self, discounted: bool = True) -> Tensor:
        """The weight of the next state's value."""
        discount = self.discount if discounted else torch.ones_like(self.discount)
        if self.survival is not None:
            discount = discount * self.survival
        return discount if self.terminated is None else discount * ~self.terminated


class Backup:
    """One step of the model under the fixed sample, onto the nodes of `basis`.

    The columns in `held` are exogenous and already averaged into the values (see `Ahead`),
    so their next value is today's.
    """

    def __init__(
        self, structure: Structure, basis: Basis, held: frozenset[int] = frozenset()
    ) -> None:
        self.structure, self.sample = structure, structure.sample
        self.basis, self.held = basis, held
        self.problem = problem = self.sample.problem
        reaches = [frozenset() if i in held else r.shocks for i, r in enumerate(structure.columns)]
        needed = structure.carry.shocks.union(*reaches)
        summed = frozenset().union(*(structure.columns[i].shocks for i in held))
        self.idle = summed - structure.reward.shocks
        self.reward_draws = joint_size(structure.sizes, structure.reward.shocks)
        self.draws = max(joint_size(structure.sizes, needed), self.reward_draws)
        """The size of the largest output for one state and action."""
        self.entries = joint_size(structure.sizes, needed) * basis.width
        """The successors of one state and action, before any are merged."""
        factors = [frozenset().union(*(reaches[i] for i in f.columns)) for f in basis.factors]
        groups = linked([*factors, structure.carry.shocks])
        work, merged = self.reward_draws, 1
        for members, axes in groups:
            own = [basis.factors[k] for k in members if k < len(factors)]
            entries = joint_size(structure.sizes, axes) * math.prod(factor.width for factor in own)
            work, merged = work + entries, merged * min(entries, math.prod(f.size for f in own))
        self.merged = merged
        """At most how many distinct successors one state and action have."""
        self.table_work = work + merged
        self.by_parts = 5 * self.table_work < self.entries and problem.recursive is None
        if problem.full_shapes:
            self.draws = math.prod(structure.sizes)
            self.table_work = max(self.table_work, self.draws)
        self._discount = torch.tensor(problem.discount, dtype=problem.dtype, device=problem.device)

    def work(self, future: Future) -> int:
        """The working memory of `q` for one state and action, in numbers."""
        return self.table_work if self._goes_by_parts(future) else self.draws * future.width

    def _goes_by_parts(self, future: Future) -> bool:
        return self.by_parts and type(future) is Fitted and future.dead is None and not tracing()

    @property
    def discount(self) -> Tensor:
        given = self.problem.model.discount
        return given.reshape(()) if isinstance(given, Tensor) else self._discount

    def outcomes(self, pairs: Pairs, idle: frozenset[int] = frozenset()) -> Outcomes:
        """What follows from the `pairs`. The shock axes in `idle` get just one draw."""
        if pairs.inside is not None:
            with contextlib.suppress(ModelError):
                return self.outcomes(replace(pairs, inside=None), idle)
            pairs = replace(pairs, a=pairs.inside)
        problem, x, allowed = self.problem, pairs.x, pairs.allowed
        draws = self.sample.at(x, pairs.a, allowed, self.idle | idle)
        rank = len(draws.probabilities) + 2
        step = problem.step(x, pairs.a, draws.u)
        if self.held:
            today = problem.states.split(x)
            step.state = [
                with_rank(today[i], rank) if i in self.held else c for i, c in enumerate(step.state)
            ]

        def relevant() -> list[Tensor]:
            return draws.possible() + ([] if allowed is None else [allowed])

        step = Screen(problem, x, pairs.a, draws.u, relevant, pairs.on_bound, self.held).clean(step)
        reward = draws.expect(step.reward)
        if allowed is not None:
            reward = torch.where(allowed, reward, -math.inf)
        discount = with_rank(self.discount, rank) if step.discount is None else step.discount
        return Outcomes(
            reward, step.state, discount, step.terminated, draws, step.survival, step.reward
        )

    def q(self, pairs: Pairs, future: Future) -> Tensor:
        """The action values, which broadcast to [K, B]."""
        if self.problem.recursive is not None:
            outcomes = self.outcomes(pairs)
            return self._preferred(outcomes, future.at(outcomes.state))
        return torch.add(*self.now_and_later(pairs, future), alpha=self.problem.bias)

    def _preferred(self, outcomes: Outcomes, later: Tensor) -> Tensor:
        """The action values under recursive preferences, given the value after each draw."""
        problem, draws, rewards = self.problem, outcomes.draws, outcomes.rewards
        assert problem.recursive is not None and rewards is not None
        sizes = [len(mass) for mass in draws.probabilities]
        problem.recursive.check_reward(problem.name, outcomes.reward)

        def flat(tensor: Tensor) -> Tensor:
            return tensor.expand(*sizes, *tensor.shape[-2:]).reshape(-1, *tensor.shape[-2:])

        chances = flat(math.prod(map(draws.along, range(len(sizes))), start=later.new_ones(1, 1)))
        ends = outcomes.terminated is not None or outcomes.survival is not None
        prospect = Prospect(
            chances,
            flat(rewards.masked_fill(rewards.isneginf(), 0)),
            flat(outcomes.discount),
            flat(outcomes.carry(discounted=False)) if ends else None,
            flat(later.masked_fill(later.isneginf(), 0)),
        )
        barred = outcomes.reward.isneginf()
        if (dead := later.isneginf()).any():
            barred = barred | (flat(dead & (outcomes.carry() > 0)) & (chances > 0)).any(0)
        return torch.where(barred, -math.inf, problem.recursive(prospect))

    def linearised(self, outcomes: Outcomes, later: Tensor) -> Outcomes:
        """Outcomes whose expected sum has the same value and slopes, about the values `later`."""
        draws = outcomes.draws
        masses = [draws.along(j) for j in range(len(draws.probabilities))]
        parts = later, outcomes.reward, outcomes.carry(), *masses
        with torch.enable_grad():
            later = later.detach().expand(common_shape([own.shape for own in parts]))
            later = later.clone().requires_grad_()
            q = self._preferred(outcomes, later)
            (slopes,) = torch.autograd.grad(q, later, q.isfinite().to(q.dtype))
        slopes = slopes.nan_to_num(0, 0, 0).clamp(min=0)
        weights = (slopes / math.prod(masses)).nan_to_num(0, 0, 0).detach()
        reward = q.detach() - draws.expect(weights * later.detach().nan_to_num(0, 0, 0))
        return Outcomes(reward, outcomes.state, weights, None, draws)

    def now_and_later(self, pairs: Pairs, future: Future) -> tuple[Tensor, Tensor]:
        """The two terms of `q`: the reward, and the discounted expected value after it."""
        outcomes = self.outcomes(pairs)
        if isinstance(future, Fitted) and self._goes_by_parts(future):
            parts, carry = self.successors(pairs, outcomes, None)
            index, weight = multiplied(parts, self.problem.dtype)
            return outcomes.reward, carry * (take(future.values, index) * weight).sum(0)
        carry, state, draws = outcomes.carry(), outcomes.state, outcomes.draws
        if axes_of(carry, len(self.sample.axes)):
            return outcomes.reward, draws.expect(self._carried(carry, future.at(state), future))
        values = draws.expect(future.at(state))
        return outcomes.reward, self._carried(carry.flatten(0, -2), values, future)

    def _carried(self, carry: Tensor, values: Tensor, future: Future) -> Tensor:
        """The product, in which zero times -inf is zero."""
        if future.may_be_dead and (self.structure.can_end or self.problem.discount == 0):
            values = torch.where(carry > 0, values, 0)
        if not carry.requires_grad:
            return carry * values
        # The gradient of a product with -inf would be NaN, even where it is multiplied by zero.
        dead = values.isneginf()
        return torch.where(dead, -math.inf, carry * values.masked_fill(dead, 0))

    def successors(
        self, pairs: Pairs, outcomes: Outcomes, dead: Tensor | None, discounted: bool = True
    ) -> tuple[list[Weights], Tensor]:
        """The independent parts of the successors, and the carry [K, B] that they do not hold."""
        carry = outcomes.carry(discounted)
        if axes_of(carry, len(self.sample.axes)):
            parts = successor_parts(self.basis, outcomes.state, outcomes.draws, carry, dead)
            return parts, carry.new_ones(1, 1)
        return successor_parts(
            self.basis, outcomes.state, outcomes.draws, None, dead
        ), carry.flatten(0, -2)

    def table(
        self, pairs: Pairs, options: int, dead: Tensor | None, discounted: bool = True
    ) -> Table:
        """The rows of the operator for these pairs, of `options` actions at each state."""
        return self._table(pairs, self.outcomes(pairs), options, dead, discounted)

    def slopes(self, pairs: Pairs, options: int, dead: Tensor | None, future: Future) -> Table:
        """`table` under recursive preferences, whose rows are those about one `future`."""
        outcomes = self.outcomes(pairs)
        outcomes = self.linearised(outcomes, later := future.at(outcomes.state))
        if isinstance(future, Geometric):  # These are then the slopes in its logarithms.
            outcomes.discount = outcomes.discount * later.clamp(min=0)
        return self._table(pairs, outcomes, options, dead, discounted=True)

    def _table(
        self, pairs: Pairs, outcomes: Outcomes, options: int, dead: Tensor | None, discounted: bool
    ) -> Table:
        parts, carry = self.successors(pairs, outcomes, dead, discounted)
        shifts = None
        if pairs.count > 1 and self.merged > 4:
            parts, shifts = _without_shifts(parts)
        index, weight = multiplied(parts, self.problem.dtype)
        rows = [
            entries.permute(2, 1, 0).reshape(-1, entries.shape[0]) for entries in (index, weight)
        ]
        matrix = Matrix.from_entries(rows[0].contiguous(), rows[1].contiguous(), self.basis.size)
        reward = outcomes.reward.expand(options, pairs.count).T.contiguous()
        return Table(
            reward,
            carry.T.contiguous(),
            matrix,
            (index.shape[2], index.shape[1]),
            shifts,
            not self.structure.can_end,
        )

    def stored_table(self, rows: slice) -> Table | None:
        """The table of every action at a range of nodes, if the model came with one."""
        return None


def _without_shifts(parts: list[Weights]) -> tuple[list[Weights], Tensor | None]:
    """The parts that ignore the action and its shifts [K], if all it does is to set some states."""
    by_action = [any(t is not None and t.shape[1] > 1 for t in part) for part in parts]
    moving = [part for part, moves in zip(parts, by_action, strict=True) if moves]
    plain = all(weight is None and index.shape[2] == 1 for index, weight in moving)
    if not plain or not 0 < len(moving) < len(parts):
        return parts, None
    shifts = product(moving, [1] * len(moving))[0].reshape(-1)
    return [part for part, moves in zip(parts, by_action, strict=True) if not moves], shifts
