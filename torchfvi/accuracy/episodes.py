"""Episodes of a solution's policy from the initial states: where they go, and what they earn."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchfvi.accuracy.visits import stored_rule
from torchfvi.bellman.decision_rule import DecisionRule
from torchfvi.errors import ModelError
from torchfvi.model.simulator import advance, final_values, initial_states
from torchfvi.model.tensors import Named, count_of, joined, rows_of
from torchfvi.solvers.record import Record

_EPISODES = 64, 2048
_MOST_STEPS, _FADED = 300, 0.05
_SEARCHED = 12
"""The steps for which one continuous action is searched. Later ones interpolate the nodes'."""


@dataclass
class Episodes:
    """E episodes, which took B steps in all. For an average reward, the figures are per step."""

    x: Named
    time: Tensor
    """[B], each step's discount over E. The later ones also stand for what was not simulated."""
    rewards: Tensor
    promised: Tensor
    """[E], the value of each initial state."""
    earned: Tensor
    """[E], with the value of the last state standing for whatever was not simulated."""
    replay: Callable[[DecisionRule], "Episodes"] | None = None
    """Runs another rule from the same starts. Only where that makes an exact comparison."""

    @property
    def ruined(self) -> float:
        """The share that met a reward or a value of -inf."""
        return self.earned.isneginf().double().mean().item()

    def swing(self, ends: bool) -> float:
        """The discounted sum of the rewards' distances from their mean; if steps end, from zero."""
        rewards, time = self.rewards.nan_to_num(0.0, 0.0, 0.0), self.time
        return (time @ (rewards - (0 if ends else time @ rewards / time.sum())).abs()).item()


def episodes_of(
    record: Record, affordable: float, seed: int, most_steps: int | None = None
) -> Episodes | None:
    """With about so many `affordable` searches. None if every initial state is dead."""
    problem, greedy = record.problem, record.greedy
    longest = problem.horizon or math.log(_FADED) / math.log(min(problem.discount or 0.1, 0.999))
    steps = min(math.ceil(longest), most_steps or _MOST_STEPS)
    searched = min(steps, max(2, _SEARCHED // greedy.dimension**2)) if greedy.refines else steps
    count = int(np.clip(affordable / searched, *_EPISODES))
    searched = min(searched, max(2, int(affordable / count)))
    random = np.random.default_rng(seed)
    starts = problem.with_period(initial_states(problem, count, random), 0)
    starts = rows_of(starts, record.value(starts, 0).isfinite().nonzero()[:, 0])
    if not count_of(starts):
        return None
    is_certain = not record.discretisation.structure.sample.every_axis and not problem.temperature
    if is_certain and all((own == own[:1]).all() for own in starts.values()):
        starts, searched = rows_of(starts, slice(1)), steps

    def run(rule: DecisionRule, searched: int = searched) -> Episodes:
        rules = [rule] * searched + [stored_rule(record)] * (steps - searched)
        try:
            return _run(record, starts, rules, random, clamped=False)
        except ModelError:  # The model need not hold beyond its box.
            return _run(record, starts, rules, random, clamped=True)

    is_exact = is_certain and searched == steps
    episodes = run(record.rule)
    if episodes.ruined and searched < steps:  # The interpolated actions may be to blame.
        starts = rows_of(starts, slice(_EPISODES[0]))
        episodes = run(record.rule, steps)
    return replace(episodes, replay=run if is_exact else None)


def _run(
    record: Record, x: Named, rules: list[DecisionRule], random: np.random.Generator, clamped: bool
) -> Episodes:
    problem, states, count = record.problem, record.problem.states, count_of(x)
    promised = record.value(x, 0)
    earned, weight = torch.zeros_like(promised), torch.ones_like(promised)
    running, rows = torch.arange(count, device=problem.device), []
    for t, rule in enumerate(rules):
        move = advance(problem, x, rule.act(x, random), random)
        rows.append((x, weight / count, move.reward))
        earned[running] += weight * (move.reward + _taste(record, x, t))
        weight = weight * move.discount * (~move.terminated & (move.reward > -math.inf))
        goes_on = (weight > 0).nonzero()[:, 0]
        x = states.group(states.nearest(states.split(move.state))) if clamped else move.state
        x = problem.with_period(rows_of(x, goes_on), t + 1)
        running, weight = running[goes_on], weight[goes_on]
        if not len(running):
            break
    time, left = joined([row[1] for row in rows]), (problem.horizon or math.inf) - len(rows)
    if len(running):
        earned[running] += weight * (
            record.value(x, len(rows)) if left else final_values(problem, x)
        )
    if record.gain is not None:
        earned, time = (earned - promised) / len(rows), time / time.sum()
        promised = torch.full_like(promised, record.gain)
    elif len(running) and left and not problem.total_reward:
        beta = problem.discount
        rest = weight.sum().item() / count * (left if beta == 1 else (1 - beta**left) / (1 - beta))
        late = time[len(time) // 2 :]
        late *= 1 + rest / late.sum().item()
    x = {name: joined([row[0][name] for row in rows]) for name in rows[0][0]}
    return Episodes(x, time, joined([row[2] for row in rows]), promised, earned)


def _taste(record: Record, x: Named, t: int) -> Tensor | float:
    """The mean of the Gumbel shock that a logit policy collects with its choice."""
    if not record.problem.temperature:
        return 0.0
    chances = record.greedy.probabilities(record.q(x, t, record.outlooks))
    return record.problem.temperature * torch.special.entr(chances).sum(1).nan_to_num(0.0)
