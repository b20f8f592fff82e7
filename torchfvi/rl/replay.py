"""One step of a NumPy environment from a chosen state, with a chosen seed."""

import contextlib
import functools
import random
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
from gymnasium import spaces

from torchfvi.model.copying import Frozen
from torchfvi.model.variables import Discrete, Variable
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


@functools.lru_cache(4096)
def _generator_state(seed: int, stream: int) -> Any:
    return np.random.PCG64([seed, stream]).state


class Stepper(Frozen):
    """Steps an environment. A state is a vector [d], and an outcome [d + 2].

    An outcome is the next state, the reward, and whether the step terminated.
    """

    def __init__(
        self,
        env: Any,
        states: Mapping[str, Variable],
        set_state: Callable[[Any, np.ndarray], None] | None,
        state_from: Callable[[Any], Any] | None,
    ) -> None:
        self.env, self.inner, self.state_from = env, env.unwrapped, state_from
        self.name = type(self.inner).__name__
        self.width = sum(variable.size or 1 for variable in states.values())
        self.dtype = int if all(map(_is_whole, states.values())) else float
        self.seeds_globals = True
        self.reset(0)
        self.set_state = set_state or self._default_setter(states)
        self._generators = {
            name: np.random.default_rng(0) if isinstance(own, np.random.Generator) else own
            for name, own in vars(self.inner).items()
            if isinstance(own, np.random.Generator | np.random.RandomState | random.Random)
        }

    def reset(self, seed: int) -> np.ndarray:
        """The state in which an episode starts."""
        self._seed_globals(seed)
        return self.read(self.env.reset(seed=seed)[0])

    def read(self, observation: Any) -> np.ndarray:
        """The state behind an observation."""
        given = observation if self.state_from is None else self.state_from(observation)
        state = np.array(given, dtype=float).reshape(-1)
        if len(state) != self.width:
            raise ValueError(
                f"The states have {self.width} entries, but an observation of {self.name} gives "
                f"{len(state)}. Where the two differ, pass observe and state_from."
            )
        return state

    def step(self, action: np.ndarray, seed: int) -> tuple[np.ndarray, bool]:
        """The outcome of a step from wherever the environment is, and whether it was the last."""
        self._seed_globals(seed)
        for stream, (name, generator) in enumerate(self._generators.items()):
            if isinstance(generator, np.random.Generator):
                generator.bit_generator.state = _generator_state(seed, stream)
            else:
                generator.seed(seed)
            setattr(self.inner, name, generator)
        space = self.env.action_space
        chosen = (
            int(action[0]) if isinstance(space, spaces.Discrete) else action.astype(space.dtype)
        )
        observation, reward, terminated, truncated, _ = self.env.step(chosen)
        outcome = np.empty(self.width + 2)
        outcome[:-2], outcome[-2:-1], outcome[-1:] = self.read(observation), reward, terminated
        return outcome, bool(terminated or truncated)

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

    def _seed_globals(self, seed: int) -> None:
        if self.seeds_globals:
            np.random.seed(seed)
            random.seed(seed)

    def _default_setter(self, states: Mapping[str, Variable]) -> Callable[[Any, np.ndarray], None]:
        for name in ("state", "s", "_state"):
            example = getattr(self.inner, name, None)
            if _holds(example, self.width):
                return functools.partial(_assign, [(name, slice(None), example)])
        parts, start = [], 0
        for name, variable in states.items():
            size, example = variable.size or 1, getattr(self.inner, name, None)
            if not _holds(example, size):
                raise ValueError(
                    f"The state of {self.name} cannot be set: it has no table P, and no attribute "
                    f"`state` of {self.width} numbers. Pass set_state, or name the states like "
                    "the attributes that hold them."
                )
            parts.append((name, slice(start, start + size), example))
            start += size
        return functools.partial(_assign, parts)


def _assign(parts: list[tuple[str, slice, Any]], env: Any, state: np.ndarray) -> None:
    """Set each attribute to its entries of `state`, in the form of the example."""
    for name, entries, example in parts:
        own = state[entries]
        if isinstance(example, np.ndarray):
            setattr(env, name, own.reshape(example.shape))
        elif isinstance(example, list | tuple):
            build = getattr(example, "_make", type(example))
            setattr(env, name, build(map(_like, own.tolist(), example)))
        else:
            setattr(env, name, _like(own.item(), example))


def _like(value: float, example: Any) -> float:
    """A whole number as an int where the environment keeps one, since it may index with it."""
    return int(value) if isinstance(example, int | np.integer) and value % 1 == 0 else value


def _is_whole(variable: Variable) -> bool:
    return isinstance(variable, Discrete) and variable.integer


def _holds(value: Any, count: int) -> bool:
    """Whether `value` is so many numbers."""
    try:
        return np.asarray(value).dtype.kind in "biuf" and np.size(value) == count
    except ValueError:
        return False
