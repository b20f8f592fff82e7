"""Episodes as flat arrays, for imitation and offline RL."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import torch

from torchfvi.model.modes import in_plain_mode
from torchfvi.model.problem import Problem
from torchfvi.model.tensors import Named
from torchfvi.simulation.actors import port_for
from torchfvi.simulation.rollout import Rollout
from torchfvi.simulation.steps import Exchange, Step
from torchfvi.solution.interface import Port


class Experience(NamedTuple):
    """N steps, episode after episode, as NumPy arrays [N, ...].

    Observations and actions from a Dict or a Tuple space are a dict or a tuple of such arrays. The
    last step of each episode is either `terminated` or `truncated`.
    """

    observations: Any
    actions: Any
    rewards: np.ndarray
    next_observations: Any
    terminated: np.ndarray
    truncated: np.ndarray


@in_plain_mode
@torch.no_grad()
def collect(
    policy: Any,
    env_or_model: Any = None,
    episodes: int | None = None,
    steps: int | None = None,
    seed: int = 0,
    *,
    initial: Any = None,
    deterministic: bool | None = None,
) -> Experience:
    """Run a policy, and keep its steps. The arguments are those of `simulate`.

    A model's steps are in the spaces of its environment.
    """
    rollout = Rollout(
        policy, env_or_model, episodes, steps, seed, initial, deterministic, False, exchanges=True
    )
    taken = list(rollout)
    if isinstance(rollout.world, Problem):
        port = port_for(rollout.policy, rollout.world)
        exchanges = [_exchange(port, step) for step in taken]
    else:
        exchanges = [step.outer for step in taken if step.outer is not None]
    rows = np.concatenate([step.rows.cpu().numpy() for step in taken])
    order = np.argsort(rows, kind="stable")
    terminated = _flat([step.terminated for step in taken], order)
    last = np.diff(rows[order], append=-1) != 0
    fields = ("observations", "actions", "rewards", "next_observations")
    arrays = {name: _flat([getattr(e, name) for e in exchanges], order) for name in fields}
    return Experience(**arrays, terminated=terminated, truncated=last & ~terminated)


def shown(port: Port, x: Named, t: Any) -> Any:
    """The observations of a batch of states in period `t`, with each periodic one wrapped."""
    states = port.problem.states
    columns = [
        states.intervals[i].nearest(c)
        if i in states.intervals and states.intervals[i].periodic
        else c
        for i, c in enumerate(states.split(x))
    ]
    return port.observations(port.problem.with_period(states.group(columns), t))


def _exchange(port: Port, step: Step) -> Exchange:
    before, after = shown(port, step.state, step.t), shown(port, step.next_state, step.t + 1)
    return Exchange(before, port.actions(port.encoding.encode(step.action)), step.reward, after)


def _flat(parts: list[Any], order: np.ndarray) -> Any:
    first = parts[0]
    if isinstance(first, Mapping):
        return {key: _flat([part[key] for part in parts], order) for key in first}
    if isinstance(first, tuple):
        return tuple(_flat(list(own), order) for own in zip(*parts, strict=True))
    return np.concatenate([p.cpu().numpy() if torch.is_tensor(p) else p for p in parts])[order]
