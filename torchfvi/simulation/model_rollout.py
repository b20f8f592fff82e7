"""Episodes in a model's own dynamics, all in one batch."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchfvi.compiled.stepper import stepping
from torchfvi.model.problem import Problem
from torchfvi.model.simulator import final_values, initial_states
from torchfvi.model.tensors import Named, count_of, rows_of
from torchfvi.simulation.actors import actor_for
from torchfvi.simulation.steps import MOST_STEPS, Fading, Request, Step, steps_that_count
from torchfvi.solution.handle import record_of
from torchfvi.solution.policy import Policy

_STEPS_FOR_AN_AVERAGE = 1000
_WORTH_TRACING = 10


def model_steps(policy: Any, problem: Problem, request: Request) -> Iterator[Step]:
    """The steps of `policy` in `problem`.

    An episode that has ended repeats its last move unseen. So each episode meets the same shocks
    under every policy, and differences between policies are paired.
    """
    world, choices = np.random.default_rng(request.seed).spawn(2)
    x = problem.with_period(_starts(problem, request, world), 0)
    rows = torch.arange(request.episodes, device=problem.device)
    steps, a = _length(problem, request), Named()
    steps = int(min(steps, request.steps or problem.horizon or MOST_STEPS))
    decisions = request.episodes * (1 if problem.horizon else steps)  # On one set of values.
    act = actor_for(policy, problem, request.deterministic, choices, decisions)
    in_torch = isinstance(policy, Policy) and record_of(policy).discretisation.engine is None
    advance = stepping(problem, compiles=not in_torch and steps > _WORTH_TRACING)
    is_open = not (request.steps or problem.horizon or problem.average_reward)
    fading = Fading(problem.discount, request.episodes) if is_open else None
    for t in range(MOST_STEPS if fading else steps):
        chosen, bonus = act(x, rows)
        a = _replaced(a, rows, chosen)
        move = advance(x, a, world)
        reward, discount = move.reward[rows], move.discount[rows]
        ended = move.terminated[rows] | (reward == -math.inf)
        following = rows_of(move.state, rows)
        going = (~ended).nonzero()[:, 0]
        if t + 1 == problem.horizon and len(going):
            final = final_values(problem, rows_of(following, going))
            weight = discount[going]
            reward = reward.index_add(0, going, torch.where(weight > 0, weight * final, 0))
            ended = torch.ones_like(ended)
        state = rows_of({name: x[name] for name in following}, rows)
        action, shock = rows_of(move.action, rows), rows_of(move.shock, rows)
        cut = t + 1 == MOST_STEPS and not (request.steps or problem.horizon)
        yield Step(t, rows, state, action, shock, following, reward, bonus, discount, ended, cut)
        if not len(going) or (fading and fading.is_over(t, rows, discount)):
            return
        rows = rows[going]
        x = _replaced(x, rows, problem.with_period(rows_of(following, going), t + 1))


def _length(problem: Problem, request: Request) -> float:
    if problem.horizon is not None:
        return problem.horizon
    if request.steps is not None:
        return request.steps
    return _STEPS_FOR_AN_AVERAGE if problem.average_reward else steps_that_count(problem.discount)


def _starts(problem: Problem, request: Request, random: np.random.Generator) -> Named:
    if request.initial is None:
        return initial_states(problem, request.episodes, random)
    x = problem.states.parse_rows(request.initial)
    if count_of(x) not in (1, request.episodes):
        raise ValueError(
            f"initial holds {count_of(x)} states for {request.episodes} episodes. "
            "Give one state, or one for each episode."
        )
    return {name: t.expand(request.episodes, *t.shape[1:]).clone() for name, t in x.items()}


def _replaced(batch: Named, rows: Tensor, new: Named) -> Named:
    if not batch or len(rows) == count_of(batch):
        return new
    return {name: batch[name].index_copy(0, rows, new[name]) for name in batch}
