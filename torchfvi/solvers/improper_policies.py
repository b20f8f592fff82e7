"""Keeping a policy without a discount from waiting for ever between the nodes.

Where waiting is free it is worth the fitted value, and acting is worth the true one. So wherever
the fit is too high, however slightly, the greedy policy waits, and never collects anything.
Episodes show that. The cure is to follow values that are discounted by more than the fit is off.
"""

import math
from dataclasses import replace

import numpy as np
import torch

from torchfvi.bellman.operator import Operator
from torchfvi.errors import warn
from torchfvi.model.checks import spread_points
from torchfvi.model.simulator import advance
from torchfvi.model.tensors import count_of, rows_of
from torchfvi.solvers.progress import Iterate, Start, Task
from torchfvi.solvers.record import Record
from torchfvi.solvers.run import Run
from torchfvi.solvers.undiscounted import damped, least_damping

_EPISODES = 128
_DURATIONS, _MOST_STEPS = 10, 1000
"""An episode is idle after so many times the longest mean wait for a reward."""

_NOTABLE, _NOTHING = 0.005, 1e-5
"""As shares of the value: what is worth curing, and what is not."""

_DAMPINGS = (1e-4, 1e-3, 1e-2, 3e-2, 0.1, 0.3)


def without_idling(record: Record, operator: Operator) -> Record:
    """This solution, or one whose policy is impatient enough to collect its value."""
    iterate, problem = record.iterate, record.problem
    if iterate.guide is None or not problem.states.intervals or problem.temperature > 0:
        return record
    steps = _DURATIONS * (1 + _longest_wait(iterate, least_damping(problem)))
    if not steps <= _MOST_STEPS:
        return record
    earned, left = _episodes(record, math.ceil(steps))
    task, guide = Task("policy", record.settings.tolerance), iterate.guide
    affordable = _DAMPINGS[: int(2 * _MOST_STEPS / steps)]
    for damping in affordable if left > _NOTABLE else ():
        run = Run(operator, task, Start(guide))
        if not damped(run, damping).converged:
            break
        guide = run.values * (1 - damping)
        impatient = replace(iterate, guide=guide, patient=iterate.guide)
        other = Record(record.discretisation, record.settings, impatient)
        its_earned, its_left = _episodes(other, math.ceil(steps))
        # The episodes are few, so a loss counts only once the idling is cured.
        if its_left < left and (its_earned > earned or left > 10 * _NOTABLE):
            record, earned, left = other, its_earned, its_left
        elif left <= _NOTABLE:
            break
        if left <= _NOTHING:
            break
    if left > _NOTABLE:
        warn(
            f"Between the nodes, the policy of {problem.name} waits for ever, and leaves "
            f"{left:.1%} of the value uncollected. Use a discount below 1, a cost of waiting, or "
            "more nodes.",
            RuntimeWarning,
        )
    return record


def _longest_wait(iterate: Iterate, damping: float) -> float:
    """The mean steps until a node's value is collected, from what `damping` takes off it."""
    assert iterate.guide is not None
    values = iterate.values
    telling = values > _NOTABLE * values.max().clamp(min=0)
    if not telling.any():
        return math.inf
    waits = (1 - iterate.guide[telling] / values[telling]) / damping
    return max(waits.kthvalue(math.ceil(0.9 * len(waits))).values.item(), 0.0)


def _episodes(record: Record, steps: int) -> tuple[float, float]:
    """From states all over the box: the shares of their value that are earned, and still left."""
    problem, random = record.problem, np.random.default_rng(0)
    x = problem.states.from_unit(spread_points(_EPISODES, len(problem.states.columns)))
    values = record.value(x, 0)
    rows = (values > 0).nonzero()[:, 0]
    total, earned, left = values[rows].sum().item(), 0.0, 0.0
    weights, x = torch.ones_like(values[rows]), rows_of(x, rows)
    for step in range(steps if total else 0):
        move = advance(problem, x, record.rule.act(x), random)
        earned += (weights * move.reward.nan_to_num(neginf=0.0)).sum().item() / total
        going = ~move.terminated & move.reward.isfinite()
        if not step and not (going & (move.reward.abs() <= 1e-6 * values[rows])).any():
            break  # Waiting is never free.
        kept = going.nonzero()[:, 0]
        weights, x, left = (weights * move.discount)[kept], rows_of(move.state, kept), 0.0
        if count_of(x):
            ahead = record.value(x, 0).clamp(min=0)
            left = (weights * ahead).sum().item() / total
        if left <= _NOTHING:
            break
    return earned, left
