"""What a policy loses, step by step.

By the performance difference lemma (Kakade and Langford, 2002),

    V(x₀) − E Σ βᵗ rₜ  =  E Σ βᵗ (V(xₜ) − Q(xₜ, aₜ)).

Each term on the right already has the next shock averaged out, and is zero where the policy is
right, so their sum has far less noise than a return.
"""

import math
import os
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from torchfvi.bellman.lookahead import Outlooks
from torchfvi.bellman.search.greedy import Greedy
from torchfvi.model.modes import in_plain_mode
from torchfvi.model.problem import Problem
from torchfvi.model.queries import by_period, check_periods, in_order
from torchfvi.model.tensors import Named, as_numbers, count_of, rows_of, slices
from torchfvi.simulation.actors import port_for
from torchfvi.simulation.critics import Critic, critic_of
from torchfvi.simulation.env_rollout import port_in
from torchfvi.simulation.evaluation import Evaluation, standard_error, tally
from torchfvi.simulation.experience import shown
from torchfvi.simulation.rollout import Rollout
from torchfvi.simulation.steps import MOST_STEPS, Step
from torchfvi.solution.handle import record_of
from torchfvi.solution.policy import Policy
from torchfvi.solution.queries import action_values
from torchfvi.solution.solution import Solution
from torchfvi.solvers.record import Record

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_AT_ONCE = 2**14
_REST = 1e-3
"""The discount at which an episode in the model stops by default: each step costs a search."""
_PRECISION = 1e-5
"""The share of its range to which a best action is sought, since only its value is wanted."""


@dataclass(frozen=True, repr=False, eq=False)
class Regret:
    """The N steps of E episodes, episode after episode, and what each step lost.

    Attributes:
        episodes: The episode [N] of each step.
        steps: Its place [N] in that episode, from 0.
        states: By name, [N].
        actions: By name, [N], as they were taken.
        values: V [N], the value of the best action.
        gaps: V − Q [N], which is the advantage of the action taken with its sign changed.
        losses: The gaps [N], discounted to the episode's start.
        critic: What the policy's critic makes of each state [N], if it has one.
        differences: For each episode [E], V at its start less what it earned and V where it was
            stopped, all discounted. It estimates the regret too, with the noise of a return and
            any error in the level of V.
        evaluation: The returns of the same episodes.
    """

    episodes: np.ndarray
    steps: np.ndarray
    states: dict[str, np.ndarray]
    actions: dict[str, np.ndarray]
    values: np.ndarray
    gaps: np.ndarray
    losses: np.ndarray
    critic: np.ndarray | None
    differences: np.ndarray
    evaluation: Evaluation
    _record: Record = field(kw_only=True)

    @property
    def by_episode(self) -> np.ndarray:
        """The sum [E] of each episode's losses."""
        return np.bincount(self.episodes, self.losses)

    @property
    def by_step(self) -> np.ndarray:
        """The mean loss [T] at each step. They sum to `mean`."""
        return np.bincount(self.steps, self.losses) / len(self.differences)

    @property
    def mean(self) -> float:
        """The value that the policy loses from the initial states."""
        return float(self.by_episode.mean())

    @property
    def standard_error(self) -> float:
        """The standard error of `mean`."""
        return standard_error(self.by_episode)

    def by_state(self) -> tuple[np.ndarray, np.ndarray]:
        """The states [K, d] that were met and the mean loss [K] in each, the largest first."""
        states, places = np.unique(self._matrix(), axis=0, return_inverse=True)
        losses = np.bincount(places.ravel(), self.losses) / len(self.differences)
        order = np.argsort(-losses, kind="stable")
        return states[order], losses[order]

    @in_plain_mode
    def plot(
        self, path: str | os.PathLike[str] | None = None, *, axes: str | Sequence[str] | None = None
    ) -> "Figure":
        """Where over one or two states, and when, the policy loses; and its critic against V."""
        from torchfvi.simulation.regret_figure import regret_figure

        return regret_figure(self, self._record, self._matrix(), path, axes)

    def _matrix(self) -> np.ndarray:
        return np.column_stack(list(self.states.values())).astype(float)

    def __repr__(self) -> str:
        return (
            f"<Regret of {self.mean:.5g} ± {self.standard_error:.2g} in {len(self.differences):,} "
            f"episodes of {self.evaluation.lengths.mean():,.4g} steps, whose returns would "
            f"give ± {standard_error(self.differences):.2g}>"
        )


@in_plain_mode
@torch.no_grad()
def regret(
    policy: Any,
    solution: Solution | Policy,
    episodes: int | None = 100,
    steps: int | None = None,
    seed: int = 0,
    *,
    env: Any = None,
    initial: Any = None,
    deterministic: bool | None = None,
    critic: Critic | None = None,
) -> Regret:
    """Run a policy, and value each of its actions against the best one by the `solution`.

    It is as exact as the solution's value. With an average reward nothing is discounted, and the
    mean over the steps is the gain that is lost. The other arguments are those of `simulate`.

    Args:
        policy: Whatever `evaluate` takes.
        solution: The judge.
        steps: Default: as in `simulate`, but in the model until the discount has fallen to 0.001.
        env: A Gymnasium environment that the solution's model stands for, or its id, with any
            wrappers that the policy needs. Default: the model itself.
        critic: From a batch of the policy's observations to its own estimates of their values.
            Default: that of a Stable-Baselines3 agent.
    """
    if not isinstance(solution, Solution | Policy):
        raise ValueError(
            "regret takes the policy to judge, and then the Solution that judges it, not "
            f"{type(solution).__name__}. To get one, call solve."
        )
    record = record_of(solution)
    problem = record.problem
    problem.require_expected_sum("regret")
    if steps is None and env is None and problem.horizon is None and 0 < problem.discount < 1:
        enough = math.ceil(math.log(_REST, problem.discount))
        steps = enough if enough < MOST_STEPS else None
    world = problem if env is None else env
    rollout = Rollout(
        policy,
        world,
        episodes,
        steps,
        seed,
        initial,
        deterministic,
        False,
        True,
        record.rule.encoding,
    )
    taken = list(rollout)
    critic = critic or critic_of(rollout.policy)
    beliefs = None if critic is None else _beliefs(critic, rollout, taken)
    evaluation = tally(taken, rollout.request.episodes)
    moves = [_move(record, rollout.world, step) for step in taken]
    return _judged(record, taken, moves, beliefs, evaluation)


@dataclass
class _Move:
    """Some steps in the terms of the solution's model."""

    state: Named
    action: Named
    reward: Tensor
    going: Named
    """The next states of those that did not terminate."""


def _move(record: Record, world: Any, step: Step) -> _Move:
    problem, goes = record.problem, (~step.terminated).nonzero()[:, 0]
    if step.inner is None:
        x, y, a = step.state, rows_of(step.next_state, goes), step.action
        if world is not problem:
            x, y, a = problem.states.parse(x), problem.states.parse(y), problem.actions.parse(a)
        x, y = problem.with_period(x, step.t), problem.with_period(y, step.t + 1)
        return _Move(x, a, step.reward, y)
    port, inner = port_in(world, record.rule.encoding), step.inner
    x, a = port.states(inner.observations)[0], port.decoded(inner.actions)
    y = port.states(inner.next_observations)[0] if len(goes) else x
    return _Move(x, a, inner.rewards, rows_of(y, goes.to(problem.device)))


def _beliefs(critic: Critic, rollout: Rollout, taken: list[Step]) -> np.ndarray:
    world, parts = rollout.world, []
    port: Any = port_for(rollout.policy, world) if isinstance(world, Problem) else None
    for step in taken:
        seen = shown(port, step.state, step.t) if step.outer is None else step.outer.observations
        parts.append(as_numbers(critic(seen)).reshape(-1))
        if len(parts[-1]) != len(step.rows):
            raise ValueError(
                f"The critic gave {len(parts[-1])} values for {len(step.rows)} observations."
            )
    return _array(parts)


def _judged(
    record: Record,
    taken: list[Step],
    moves: list[_Move],
    beliefs: np.ndarray | None,
    evaluation: Evaluation,
) -> Regret:
    problem, count = record.problem, len(evaluation.returns)
    x, a = (_joined([getattr(move, part) for move in moves]) for part in ("state", "action"))
    best, q = (_array([part]) for part in _values(record, x, a))
    bonus = _array([torch.zeros_like(s.reward) if s.bonus is None else s.bonus for s in taken])
    rows, reach, weights = _array([s.rows for s in taken]), np.ones(count), []
    left = np.zeros(count)
    stopped: list[tuple[np.ndarray, Named]] = []
    for step, move in zip(taken, moves, strict=True):
        own, goes = step.rows.cpu().numpy(), ~step.terminated.cpu().numpy()
        weights.append(reach[own])
        reach[own] *= step.discount.cpu().numpy()
        last = np.flatnonzero(evaluation.lengths[own[goes]] == step.t + 1)
        if len(last):
            stopped.append((own[goes][last], rows_of(move.going, torch.as_tensor(last))))
    if stopped:
        ends, batches = zip(*stopped, strict=True)
        left[np.concatenate(ends)] = _array([_values(record, _joined(list(batches)), None)[0]])
    weight, times = np.concatenate(weights), _array([torch.full_like(s.rows, s.t) for s in taken])
    earned = _array([move.reward for move in moves]) + bonus - (record.gain or 0.0)
    with np.errstate(invalid="ignore"):
        # Nothing more can be lost in a state whose value is -inf already.
        rounding = 64 * torch.finfo(problem.dtype).eps * np.abs(best)
        gaps = np.where(best - q > rounding, best - q, 0) - np.where(best > -math.inf, bonus, 0)
        losses, earned = (np.where(weight > 0, weight * part, 0) for part in (gaps, earned))
        starts = np.bincount(rows[times == 0], best[times == 0])
        differences = starts - np.bincount(rows, earned) - np.where(reach > 0, reach * left, 0)
    order = np.argsort(rows, kind="stable")
    return Regret(
        rows[order],
        times[order],
        {name: _array([x[name]])[order] for name in problem.states.variables},
        {name: _array([a[name]])[order] for name in problem.actions.variables},
        best[order],
        gaps[order],
        losses[order],
        None if beliefs is None else beliefs[order],
        differences,
        evaluation,
        _record=record,
    )


def _values(record: Record, x: Named, a: Named | None) -> tuple[Tensor, Tensor]:
    """V and Q [B], both by the search of the solution's policy, which so loses nothing."""
    problem, search = record.problem, record.settings.search
    search = replace(search, tolerance=max(search.tolerance, _PRECISION))
    greedy = Greedy(record.discretisation, search)
    if "t" in x:
        check_periods(problem, x["t"], -1)
    depth = record.settings.lookahead
    outlooks = Outlooks(
        record.discretisation, greedy, record.iterate.known, depth, record.iterate.frontier
    )
    periods, parts = list(by_period(x)), []
    for t, rows in periods:
        own, pieces = rows_of(x, rows), []
        outlook = outlooks.at(t, own)
        taken = None if a is None else rows_of(a, rows)
        for part in slices(count_of(own), _AT_ONCE):
            some = rows_of(own, part)
            q = best = greedy.choose(outlook, some).value
            if taken is not None:
                q = action_values(outlook, some, rows_of(taken, part))
            pieces.append(torch.stack([best, q], 1))
        parts.append(torch.cat(pieces) - (record.gain or 0.0))
    best, q = in_order(parts, [rows for _, rows in periods]).unbind(1)
    return best, q


def _joined(batches: list[Named]) -> Named:
    return {name: torch.cat([batch[name] for batch in batches]) for name in batches[0]}


def _array(parts: list[Tensor]) -> np.ndarray:
    whole = torch.cat([part.cpu() for part in parts])
    return (whole.double() if whole.is_floating_point() else whole).numpy()
