"""One step of a NumPy environment from a chosen state, with a chosen seed."""

import contextlib
import functools
import random
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from gymnasium import spaces

from torchfvi.model.copying import Frozen
from torchfvi.model.variables import Discrete, Variable
from torchfvi.rl.attributes import GENERATORS, Setter
from torchfvi.rl.enumeration import Script, scripted_module, stand_in
from torchfvi.simulation.wrappers import layers
from torchfvi.solution.layout import Layout
from torchfvi.threads import ONE_AT_A_TIME


@contextlib.contextmanager
def global_generators_restored() -> Iterator[None]:
    """Leave the global random states of NumPy and Python as they were."""
    legacy, python = np.random.get_state(), random.getstate()
    try:
        yield
    finally:
        np.random.set_state(legacy)
        random.setstate(python)


def global_draws() -> tuple[Any, ...]:
    """Changes whenever a global generator is drawn from."""
    legacy: Any = np.random.get_state()
    return legacy[1].tobytes(), legacy[2:], random.getstate()


@functools.lru_cache(2**14)
def _generator_state(seed: int, stream: int) -> Any:
    return np.random.PCG64([seed, stream]).state


@dataclass
class Trial:
    """B steps that the environment took by itself."""

    states: np.ndarray
    actions: np.ndarray
    outcomes: np.ndarray


class Stepper(Frozen):
    """Steps an environment. A state is a vector [d], and an outcome [d + 2].

    An outcome is the next state, the reward, and whether the step terminated.
    """

    set_state: Setter
    dtype: type
    shows_time = False
    """Whether the state has a clock, so that running out of time is an end like any other."""

    def __init__(
        self,
        env: Any,
        states: Mapping[str, Variable] | None = None,
        state_from: Callable[[Any], Any] | None = None,
    ) -> None:
        """Without `states`, a state is the numbers of an observation."""
        self.env, self.inner, self.state_from = env, env.unwrapped, state_from
        self.name = type(self.inner).__name__
        self.observations = Layout(env.observation_space, "observation")
        self.actions = Layout(env.action_space, "action")
        self.width, self.dtype = self.observations.width, float
        if states is not None:
            self.width = sum(variable.size or 1 for variable in states.values())
            self.dtype = int if all(map(_is_whole, states.values())) else float
        self.seeds_globals = True
        self.reset(0)
        self.inner.np_random  # noqa: B018 (it is made when first read)
        self._generators = [
            (layer, name, np.random.default_rng(0) if type(own) is np.random.Generator else own)
            for layer in reversed(layers(env))
            for name, own in vars(layer).items()
            if isinstance(own, GENERATORS)
        ]
        # A step may sample the action space, which then shares the environment's own generator.
        first = next(own for _, name, own in self._generators if name == "_np_random")
        self._holders = [*self._generators, (self.inner.action_space, "_np_random", first)]

    def reset(self, seed: int) -> np.ndarray:
        """The state in which an episode starts."""
        self._seed_globals(seed)
        return self.read(self.env.reset(seed=seed)[0])

    def read(self, observation: Any) -> np.ndarray:
        """The state behind an observation."""
        if self.state_from is None:
            state = self.observations.row(observation)
        else:
            state = np.array(self.state_from(observation), dtype=float).reshape(-1)
        if len(state) != self.width:
            raise ValueError(
                f"The states have {self.width} entries, but an observation of {self.name} gives "
                f"{len(state)}. Where the two differ, pass observe and state_from."
            )
        return state

    def describe(self, row: np.ndarray) -> str:
        """The numbers of an observation, as a message shows them."""
        return np.array2string(row.squeeze(), threshold=16, formatter={"all": "{:g}".format})

    @contextlib.contextmanager
    def following(self, script: Script) -> Iterator[None]:
        """Let every draw without a seed follow the `script`, or else fail."""
        for holder, name, own in self._holders:
            setattr(holder, name, stand_in(own, script))
        try:
            with scripted_module(np.random, script), scripted_module(random, script):
                yield
        finally:
            for holder, name, own in self._holders:
                setattr(holder, name, own)

    def step(self, action: np.ndarray, seed: int | None) -> tuple[np.ndarray, bool]:
        """The outcome of a step from wherever the environment is, and whether it was the last."""
        if seed is not None:
            self._seed(seed)
        is_index = isinstance(self.actions.space, spaces.Discrete)
        chosen = int(action[0]) if is_index else self.actions.member(action)
        observation, reward, terminated, truncated, _ = self.env.step(chosen)
        terminated = terminated or (truncated and self.shows_time)
        outcome = np.empty(self.width + 2)
        outcome[:-2], outcome[-2:-1], outcome[-1:] = self.read(observation), reward, terminated
        return outcome, bool(terminated or truncated)

    def play(
        self, steps: int, longest: int = 100, start: Callable[[int], np.ndarray] | None = None
    ) -> Iterator[tuple[np.ndarray, np.ndarray, int]]:
        """Act at random. Each step's state, action and seed are given before it is taken."""
        layout, left = self.actions, 0
        ends = layout.low, layout.high + layout.whole
        actions = np.random.default_rng(0).uniform(*ends, (steps, layout.width))
        for seed, action in enumerate(np.where(layout.whole, np.floor(actions), actions)):
            if not left:
                state, left = (start or self.reset)(seed), longest
            yield state, action, seed + 1
            outcome, ended = self.step(action, seed + 1)
            state, left = outcome[:-2], 0 if ended else left - 1

    def outcomes(self, states: np.ndarray, actions: np.ndarray, seeds: np.ndarray) -> np.ndarray:
        """The outcomes [B, d + 2] of `actions` [B, m] in `states` [B, d], with `seeds` [B]."""
        outcomes = np.empty((len(states), self.width + 2))
        restored = global_generators_restored() if self.seeds_globals else contextlib.nullcontext()
        with ONE_AT_A_TIME, restored:
            for i, seed in enumerate(seeds.tolist()):
                self.set_state(self.inner, states[i].astype(self.dtype))
                outcomes[i], ended = self.step(actions[i], int(seed))
                if ended:
                    self.env.reset()
        return outcomes

    def _seed(self, seed: int) -> None:
        self._seed_globals(seed)
        for stream, (_, _, generator) in enumerate(self._generators):
            if isinstance(generator, np.random.Generator):
                generator.bit_generator.state = _generator_state(seed, stream)
            else:
                generator.seed(seed)
        for holder, name, generator in self._holders:
            setattr(holder, name, generator)

    def _seed_globals(self, seed: int) -> None:
        if self.seeds_globals:
            np.random.seed(seed)
            random.seed(seed)


def _is_whole(variable: Variable) -> bool:
    return isinstance(variable, Discrete) and variable.integer
