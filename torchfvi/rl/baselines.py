"""Training Stable-Baselines3's agents, and the random policy."""

import copy
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import gymnasium
import numpy as np
from gymnasium import spaces
from gymnasium.vector.utils import batch_space

from torchfvi.errors import require_choice, require_count
from torchfvi.extras import require
from torchfvi.rl.translation import Translated, translation_for
from torchfvi.solution.layout import Layout

ALGORITHMS = ("PPO", "SAC", "DQN")


@dataclass(frozen=True)
class Recipe:
    """How to train an agent. A `Registration`'s `baseline` holds these keywords.

    Attributes:
        settings: The keywords of the algorithm that differ from its defaults.
        environments: How many it steps side by side.
        normalise: Whether observations and rewards are scaled by their running statistics.
    """

    algorithm: str
    steps: int
    settings: Mapping[str, Any] = field(default_factory=dict)
    environments: int = 1
    normalise: bool = False

    def __post_init__(self) -> None:
        require_choice("algorithm", self.algorithm, ALGORITHMS)
        require_count("steps", self.steps)


def library(module: str = "") -> Any:
    """Stable-Baselines3, or one of its modules."""
    return require(f"stable_baselines3{module}", "baselines", "Training a baseline")


def check_actions(algorithm: str, space: spaces.Space) -> None:
    """Refuse an algorithm that cannot take these actions."""
    continuous = not Layout(space, "action").whole.all()
    if algorithm == ("DQN" if continuous else "SAC"):
        needed, other = ("discrete", "SAC") if continuous else ("continuous", "DQN")
        raise ValueError(f"{algorithm} needs {needed} actions, not {space}. Use PPO or {other}.")


class Agent:
    """A learner, whose `predict` takes the environment's own observations to its own actions.

    Attributes:
        network: Stable-Baselines3's object.
        seconds: The time that it has trained for.
    """

    def __init__(self, recipe: Recipe, make_env: Callable[[], gymnasium.Env], seed: int) -> None:
        self._steps, self.seconds = recipe.steps, 0.0
        env = make_env()
        self.observation_space, self.action_space = env.observation_space, env.action_space
        self._translation = translation_for(env, recipe.algorithm == "DQN")
        envs = self._environments(recipe, make_env, seed)
        settings = {"device": "cpu", **copy.deepcopy(dict(recipe.settings))}
        self.network = getattr(library(), recipe.algorithm)(
            "MlpPolicy", envs, seed=seed, **settings
        )
        # The default logger leaves a folder behind, even with nothing to write.
        self.network.set_logger(library(".common.logger").Logger(None, []))

    def _environments(
        self, recipe: Recipe, make_env: Callable[[], gymnasium.Env], seed: int
    ) -> Any:
        gamma = recipe.settings.get("gamma", 0.99)

        def make() -> gymnasium.Env:
            env = make_env()
            env = env if self._translation is None else Translated(env, self._translation)
            # VecNormalize fails on an index in a replay buffer, and an index needs no scaling.
            if recipe.normalise and not isinstance(env.observation_space, spaces.Box):
                return gymnasium.wrappers.NormalizeReward(env, gamma)
            return env

        envs = library(".common.env_util").make_vec_env(make, recipe.environments, seed)
        if recipe.normalise and isinstance(envs.observation_space, spaces.Box):
            return library(".common.vec_env").VecNormalize(envs, gamma=gamma)
        return envs

    @property
    def samples(self) -> int:
        """The steps of the environment that it has trained on."""
        return self.network.num_timesteps

    def train(self, pause: Callable[[], None] | None = None, pauses: int = 1) -> None:
        """Train for the recipe's steps, and `pause` at even intervals, with the clock stopped."""
        interval = max(1, self._steps // pauses)
        due, resumed = interval, time.perf_counter()

        def on_step(*_: Any) -> bool:
            nonlocal due, resumed
            if pause is not None and due <= self.samples < self._steps:
                self.seconds += time.perf_counter() - resumed
                pause()
                due, resumed = self.samples + interval, time.perf_counter()
            return True

        self.network.learn(self._steps, on_step)
        self.seconds += time.perf_counter() - resumed

    def predict(self, observations: np.ndarray) -> tuple[np.ndarray, None]:
        """The likeliest actions at a batch of observations."""
        translation, scaler = self._translation, self.network.get_vec_normalize_env()
        seen = observations if translation is None else translation.inputs(observations)
        seen = seen if scaler is None else scaler.normalize_obs(seen)
        outputs = self.network.predict(seen, deterministic=True)[0]
        return outputs if translation is None else translation.actions(outputs, observations), None


class RandomPolicy:
    """Uniform over a learner's actions: a continuous one is uniform within the state's bounds."""

    def __init__(self, env: gymnasium.Env, seed: int) -> None:
        self.observation_space, self.action_space = env.observation_space, env.action_space
        self._translation = translation_for(env, flat=False)
        self._space = (self._translation or env).action_space
        self._random = np.random.default_rng(seed)
        self._batches: dict[int, spaces.Space] = {}

    def predict(self, observations: np.ndarray) -> tuple[np.ndarray, None]:
        translation = self._translation
        count = len(observations if translation is None else translation.inputs(observations))
        if count not in self._batches:
            self._batches[count] = batch_space(self._space, count)
            self._batches[count].seed(int(self._random.integers(2**31)))
        outputs = self._batches[count].sample()
        return outputs if translation is None else translation.actions(outputs, observations), None
