"""Our policy, Stable-Baselines3's and a random one, on the same episodes."""

import contextlib
import functools
import itertools
import math
import os
import time
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, cast

import gymnasium
import numpy as np
from tqdm import tqdm

from torchfvi.errors import require_count
from torchfvi.model.modes import in_plain_mode
from torchfvi.model.registry import Registration, lookup
from torchfvi.model.sdp import SDP
from torchfvi.model.tensors import number
from torchfvi.rl.baselines import Agent, RandomPolicy, Recipe, check_actions, library
from torchfvi.rl.comparison import OURS, RANDOM, Comparison, Point
from torchfvi.rl.env import SDPEnv, episodes_of
from torchfvi.rl.from_env import copied
from torchfvi.rl.twins import EnvMaker, world_name, world_of
from torchfvi.simulation.env_rollout import time_limit, with_time_limit
from torchfvi.simulation.evaluation import Evaluation
from torchfvi.simulation.regret import regret
from torchfvi.simulation.steps import steps_that_count
from torchfvi.solution.solution import Solution
from torchfvi.solving import solve

_STEPS = {"PPO": 100_000, "SAC": 20_000, "DQN": 100_000}
_POINTS = 10
_LONGEST_EPISODE = 1000
_GAMMA_FOR_AN_AVERAGE = 0.99


@in_plain_mode
def compare(
    model: SDP | gymnasium.Env | Registration | str,
    algorithms: Sequence[str] = (),
    *,
    steps: int | None = None,
    episodes: int = 100,
    max_episode_steps: int | None = None,
    seed: int = 0,
    seeds: int = 1,
    log_dir: str | os.PathLike[str] | None = None,
    **solve_options: Any,
) -> Comparison:
    """Solve `model`, train baselines on it, and evaluate them all on the same seeds.

    Where an environment, its id or a twin's name is given, that environment is the world.

    Args:
        model: An `SDP`, a registered name, a `Registration`, or an environment or its id.
        algorithms: Of "PPO", "SAC" and "DQN". Default: the registered baseline, or else PPO.
        steps: The samples that each trains on. Default: the registered baseline's, or else
            100,000 (20,000 for SAC).
        episodes: The number that each policy is evaluated on.
        max_episode_steps: Default: the registered limit, the horizon, or else until the discount
            has fallen to 1e-6, up to 1,000.
        seed: For the solve, the training and the episodes.
        seeds: How many times each baseline is trained, each from a seed of its own.
        log_dir: A folder for TensorBoard's learning curves.
        **solve_options: For `solve`.
    """
    library()
    seeds = require_count("seeds", seeds)
    arena = _Arena(model, require_count("episodes", episodes, 2), max_episode_steps, seed)
    names = [algorithms] if isinstance(algorithms, str) else algorithms
    chosen = dict.fromkeys(name.upper() for name in names or [arena.tuned.get("algorithm", "PPO")])
    recipes = [arena.recipe(name, steps) for name in chosen]
    start = time.perf_counter()
    arena.solution = solve(arena.source, seed=seed, **solve_options)
    seconds = time.perf_counter() - start + arena.seconds
    comparison = Comparison()
    comparison.add(OURS, 0, arena.score(arena.solution.policy, 0, seconds))
    comparison.add(RANDOM, 0, arena.score(RandomPolicy(arena.make_env(), seed), 0, 0.0))
    comparison.notes = [arena.describe(), *map(arena.describe_recipe, recipes)]
    try:
        for run, recipe in itertools.product(range(seeds), recipes):
            curve, progress = log_dir is not None, solve_options.get("progress")
            _train(arena, recipe, run, comparison, curve, progress)
    finally:
        # Training is long, so what was measured before an interruption is kept.
        if log_dir is not None:
            comparison.log(log_dir)
    return comparison


class _Arena:
    """Where the policies train and are scored."""

    solution: Solution

    def __init__(self, model: Any, episodes: int, limit: int | None, seed: int) -> None:
        self.episodes, self.seed = episodes, require_count("seed", seed, 0)
        model = lookup(model) if isinstance(model, str) else model
        if isinstance(model, gymnasium.Env) and not isinstance(model.unwrapped, SDPEnv):
            model = _registration_of(model)
        start = time.perf_counter()
        self.source = model if isinstance(model, gymnasium.Env) else SDPEnv(model)
        self.seconds = time.perf_counter() - start
        """For making the model, which may take exploring the environment."""
        self.env = cast(SDPEnv, self.source.unwrapped)
        self.model, registration = self.env.model, episodes_of(self.env).registration
        self.discount = number(self.model.discount)
        self.tuned = dict(registration.baseline or {}) if registration else {}
        self.world = world_of(model) if isinstance(model, Registration) else None
        self.place = world_name(model) if self.world else "the model's own dynamics"
        usual = (
            time_limit(self.world() if self.world else self.source)
            or episodes_of(self.env).limit
            or (registration and registration.max_episode_steps)
            or self.model.horizon
            or min(steps_that_count(self.discount), _LONGEST_EPISODE)
        )
        self.limit = require_count("max_episode_steps", usual if limit is None else limit)

    def make_env(self) -> gymnasium.Env:
        if self.world is not None:
            return with_time_limit(self.world(), self.limit)
        penalty = self.env.infeasible_reward
        return SDPEnv(self.model, max_episode_steps=self.limit, infeasible_reward=penalty)

    def recipe(self, algorithm: str, steps: int | None) -> Recipe:
        if algorithm == self.tuned.get("algorithm"):
            recipe = Recipe(**self.tuned)
        else:
            gamma = _GAMMA_FOR_AN_AVERAGE if self.model.average_reward else self.discount
            recipe = Recipe(algorithm, _STEPS.get(algorithm, 1), {"gamma": gamma}, normalise=True)
        check_actions(algorithm, self.env.action_space)
        return recipe if steps is None else replace(recipe, steps=steps)

    def score(self, policy: Any, samples: int, seconds: float) -> Point:
        with self.make_env() if self.world else contextlib.nullcontext() as env:
            # No policy draws its choices, so none is credited with the shocks of a logit model.
            found = regret(
                policy,
                self.solution,
                self.episodes,
                self.limit,
                self.seed,
                env=env,
                deterministic=True,
            )
        return Point(samples, seconds, self._penalised(found.evaluation), found.by_episode)

    def _penalised(self, result: Evaluation) -> Evaluation:
        failed = result.returns == -math.inf
        if not failed.any():
            return result
        penalty = self.env.infeasible_reward
        discounted = penalty * self.discount ** (result.lengths - 1.0)
        return replace(
            result,
            returns=np.where(failed, penalty, result.returns),
            discounted_returns=np.where(failed, discounted, result.discounted_returns),
        )

    def describe(self) -> str:
        return (
            f"Each policy ran the same {self.episodes:,} episodes of at most {self.limit:,} steps, "
            f"in {self.place}. The discount is {self.discount:g}."
        )

    def describe_recipe(self, recipe: Recipe) -> str:
        if recipe.algorithm != self.tuned.get("algorithm"):
            return (
                f"{recipe.algorithm} is not tuned: it has Stable-Baselines3's defaults, with "
                f"gamma {recipe.settings['gamma']:g} and normalised observations and rewards."
            )
        return f"{recipe.algorithm} has settings that were tuned for {self.tuned['steps']:,} steps."


def _registration_of(env: gymnasium.Env) -> Registration:
    if copied(env) is env:
        raise ValueError(
            f"compare needs copies of {env}, and none can be made. Register it, and give its id."
        )
    maker = EnvMaker(functools.partial(copied, env), lambda: env)
    return maker.registration(type(env.unwrapped).__name__)


def _train(
    arena: _Arena,
    recipe: Recipe,
    run: int,
    comparison: Comparison,
    curve: bool,
    progress: bool | None,
) -> None:
    # No environment starts from a seed of another, or from one on which the agent is scored.
    agent = Agent(recipe, arena.make_env, arena.seed + arena.episodes + run * recipe.environments)
    measured = 0
    hidden = None if progress is None else not progress
    bar = tqdm(desc=recipe.algorithm, total=recipe.steps, leave=False, disable=hidden)

    def measure() -> None:
        nonlocal measured
        measured += 1
        comparison.add(recipe.algorithm, run, arena.score(agent, agent.samples, agent.seconds))

    def pause() -> None:
        if curve and agent.samples * _POINTS // recipe.steps > measured:
            measure()
        bar.update(agent.samples - bar.n)

    with bar:
        agent.train(pause, pauses=100)
    measure()
