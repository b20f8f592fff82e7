"""A model's observations and actions, in the form that suits a neural network."""

import math
from typing import Any

import gymnasium
import numpy as np
import torch
from gymnasium import spaces
from gymnasium.vector.utils import batch_space, iterate

from torchfvi.model.tensors import lattice
from torchfvi.rl.env import SDPEnv, episodes_of
from torchfvi.rl.spaces import at_shares
from torchfvi.simulation.env_rollout import batched
from torchfvi.solution.layout import Layout

_MARGIN = 1e-5
"""The share of its range by which a continuous action stays off a bound.

A learner clips its output, so it often sits on a bound, where a reward such as log(0) is -inf.
"""


class Translation:
    """Between an `SDPEnv` and a learner. It keeps no state, so it also serves a trained policy.

    The learner sees a state with a log axis by its logarithm. Where any action is continuous, each
    of its outputs in [-1, 1] spans what the state allows. With `flat`, several discrete actions
    are one index over their combinations.
    """

    def __init__(self, env: SDPEnv, flat: bool) -> None:
        self._encoding = encoding = episodes_of(env).encoding
        states, actions = encoding.problem.states, encoding.problem.actions
        self._logs = [i for i, v in states.intervals.items() if v.log and not encoding.observes]
        self._combinations = None
        self.observation_space: spaces.Space = env.observation_space
        if self._logs:
            self.observation_space = spaces.Box(-math.inf, math.inf, encoding.observation_shape)
        self.action_space: spaces.Space = env.action_space
        if actions.intervals:
            self.action_space = spaces.Box(-1, 1, encoding.action_shape)
        elif flat and len(actions.columns) > 1:
            indices = lattice([torch.arange(v.n) for v in actions.discretes.values()])
            self._combinations = torch.stack(list(indices), 1).numpy()
            self.action_space = spaces.Discrete(actions.combinations)

    def inputs(self, observations: np.ndarray) -> np.ndarray:
        """What the learner sees of a batch of observations."""
        if not self._logs:
            return observations
        seen = observations.copy()
        seen[:, self._logs] = np.log(seen[:, self._logs].clip(np.finfo(np.float32).tiny))
        return seen

    @torch.no_grad()
    def actions(self, outputs: np.ndarray, observations: np.ndarray) -> np.ndarray:
        """The environment's actions for the learner's `outputs` at a batch of observations."""
        encoding, problem = self._encoding, self._encoding.problem
        if not problem.actions.intervals:
            return outputs if self._combinations is None else self._combinations[outputs]
        shares = (torch.as_tensor(outputs, dtype=problem.dtype) + 1) / 2
        x = encoding.state(torch.as_tensor(observations))
        a = at_shares(problem, x, list(shares.clamp(_MARGIN, 1 - _MARGIN).T[:, None]))
        return encoding.encode(a).numpy()


class Flattening:
    """The same, for an environment whose spaces Stable-Baselines3 does not take.

    The learner sees one vector, in which an index is one-hot. Its action is one index if the
    environment has finitely many, and else a vector in [-1, 1].
    """

    def __init__(self, env: gymnasium.Env) -> None:
        self._seen = Layout(env.observation_space, "observation")
        self._done = done = Layout(env.action_space, "action")
        flat: Any = spaces.flatten_space(env.observation_space)
        ends = (end.astype(np.float32) for end in (flat.low, flat.high))
        self.observation_space: spaces.Space = spaces.Box(*ends)
        self._members = done.members() if done.whole.all() else None
        self.action_space: spaces.Space = spaces.Box(-1, 1, (done.width,))
        if self._members is not None:
            self.action_space = spaces.Discrete(len(self._members))

    def inputs(self, observations: Any) -> np.ndarray:
        seen = self._seen
        members = map(seen.member, seen.rows(observations)[0])
        return np.array([spaces.flatten(seen.space, m) for m in members], dtype=np.float32)

    def actions(self, outputs: np.ndarray, observations: Any) -> Any:
        done = self._done
        if self._members is not None:
            return done.batch(self._members[outputs])
        rows = done.low + (outputs + 1) / 2 * (done.high - done.low + done.whole)
        return done.batch(np.where(done.whole, np.floor(rows), rows).clip(done.low, done.high))


def translation_for(env: gymnasium.Env, flat: bool) -> Translation | Flattening | None:
    """None where a learner takes the environment as it is."""
    if isinstance(env.unwrapped, SDPEnv):
        return Translation(env.unwrapped, flat)
    plain = (
        not space.start
        if isinstance(space, spaces.Discrete)
        else isinstance(space, spaces.Box) and len(space.shape) == 1 and space.dtype.kind == "f"
        for space in (env.observation_space, env.action_space)
    )
    return None if all(plain) else Flattening(env)


class Translated(gymnasium.Wrapper):
    """The environment that a learner trains in."""

    def __init__(self, env: gymnasium.Env, translation: Translation | Flattening) -> None:
        super().__init__(env)
        self._translation = translation
        self.observation_space = translation.observation_space
        self.action_space = translation.action_space
        self._one_action = batch_space(env.action_space, 1)

    def reset(self, **options: Any) -> Any:
        observation, info = self.env.reset(**options)
        return self._seen(observation), info

    def step(self, action: Any) -> Any:
        batch = self._translation.actions(np.asarray(action)[None], self._last)
        (taken,) = iterate(self._one_action, batch)
        observation, *rest = self.env.step(taken)
        return self._seen(observation), *rest

    def _seen(self, observation: Any) -> Any:
        self._last = batched(self.env.observation_space, [observation])
        return self._translation.inputs(self._last)[0]
