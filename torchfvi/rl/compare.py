"""Our policy, Stable-Baselines3's and a random one, on the same episodes."""

import math
import os
import time
from collections.abc import Sequence
from dataclasses import replace
from types import SimpleNamespace
from typing import Any

import gymnasium
import numpy as np
from tqdm import tqdm

from torchfvi.errors import require_count
from torchfvi.model.modes import in_plain_mode
from torchfvi.model.registry import Registration
from torchfvi.model.sdp import SDP
from torchfvi.model.tensors import number
from torchfvi.rl.baselines import Agent, RandomPolicy, Recipe, check_actions, library
from torchfvi.rl.comparison import OURS, RANDOM, Comparison, Point
from torchfvi.rl.env import SDPEnv, episodes_of
from torchfvi.simulation.evaluation import Evaluation, evaluate
from torchfvi.simulation.steps import steps_that_count
from torchfvi.solving import solve

_STEPS = {"PPO": 100_000, "SAC": 20_000, "DQN": 100_000}
_POINTS = 10
_LONGEST_EPISODE = 1000
_GAMMA_FOR_AN_AVERAGE = 0.99


@in_plain_mode
def compare(
    model: SDP | SDPEnv | Registration | str,
    algorithms: Sequence[str] = (),
    *,
    steps: int | None = None,
    episodes: int = 100,
    max_episode_steps: int | None = None,
    seed: int = 0,
    log_dir: str | os.PathLike[str] | None = None,
    **solve_options: Any,
) -> Comparison:
    """Solve `model`, train baselines on it, and evaluate them all on the same seeds.

    For a twin that is given by name or registration, Gymnasium's own environment is the world.

    Args:
        model: An `SDP`, a registered name, a `Registration`, or an `SDPEnv`.
        algorithms: Of "PPO", "SAC" and "DQN". Default: the registered baseline, or else PPO.
        steps: The samples that each trains on. Default: the registered baseline's, or else
            100,000 (20,000 for SAC).
        episodes: The number that each policy is evaluated on.
        max_episode_steps: Default: the registered limit, the horizon, or else until the discount
            has fallen to 1e-6, up to 1,000.
        seed: For the solve, the training and the episodes.
        log_dir: A folder for TensorBoard's learning curves.
        **solve_options: For `solve`.
    """
    library()
    arena = _Arena(model, require_count("episodes", episodes, 2), max_episode_steps, seed)
    names = [algorithms] if isinstance(algorithms, str) else algorithms
    chosen = dict.fromkeys(name.upper() for name in names or [arena.tuned.get("algorithm", "PPO")])
    recipes = [arena.recipe(name, steps) for name in chosen]
    start = time.perf_counter()
    solution = solve(arena.env, seed=seed, **solve_options)
    seconds = time.perf_counter() - start
    comparison = Comparison({OURS: [Point(0, seconds, arena.score(solution.policy))]})
    comparison.curves[RANDOM] = [Point(0, 0.0, arena.score(RandomPolicy(arena.make_env(), seed)))]
    comparison.notes = [arena.describe(), *map(arena.describe_recipe, recipes)]
    try:
        for recipe in recipes:
            _train(arena, recipe, comparison, log_dir is not None, solve_options.get("progress"))
    finally:
        # Training is long, so what was measured before an interruption is kept.
        if log_dir is not None:
            comparison.log(log_dir)
    return comparison


class _Arena:
    """Where the policies train and are scored."""

    def __init__(self, model: Any, episodes: int, limit: int | None, seed: int) -> None:
        self.env = model if isinstance(model, SDPEnv) else SDPEnv(model)
        self.episodes, self.seed = episodes, require_count("seed", seed, 0)
        self.model, registration = self.env.model, episodes_of(self.env).registration
        self.discount = number(self.model.discount)
        self.tuned = dict(registration.baseline or {}) if registration else {}
        self.twin = registration.twin_of if registration and model is not self.env else None
        usual = (
            episodes_of(self.env).limit
            or (registration and registration.max_episode_steps)
            or self.model.horizon
            or min(steps_that_count(self.discount), _LONGEST_EPISODE)
        )
        self.limit = require_count("max_episode_steps", usual if limit is None else limit)

    def make_env(self) -> gymnasium.Env:
        if self.twin is not None:
            return gymnasium.make(self.twin, max_episode_steps=self.limit)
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

    def score(self, policy: Any) -> Evaluation:
        if self.twin is not None:
            if isinstance(policy, Agent | RandomPolicy):
                # `evaluate` discounts by a policy's gamma, and all must be discounted alike.
                policy = SimpleNamespace(predict=policy.predict, gamma=self.discount)
            with self.make_env() as env:
                return evaluate(policy, env, self.episodes, self.limit, self.seed)
        # No policy draws its choices, so none is credited with the shocks of a logit model.
        result = evaluate(
            policy, self.model, self.episodes, self.limit, self.seed, deterministic=True
        )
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
        where = f"Gymnasium's {self.twin}" if self.twin else "the model's own dynamics"
        return (
            f"Each policy ran the same {self.episodes:,} episodes of at most {self.limit:,} steps, "
            f"in {where}. The discount is {self.discount:g}."
        )

    def describe_recipe(self, recipe: Recipe) -> str:
        if recipe.algorithm != self.tuned.get("algorithm"):
            return (
                f"{recipe.algorithm} is not tuned: it has Stable-Baselines3's defaults, with "
                f"gamma {recipe.settings['gamma']:g} and normalised observations and rewards."
            )
        return f"{recipe.algorithm} has settings that were tuned for {self.tuned['steps']:,} steps."


def _train(
    arena: _Arena, recipe: Recipe, comparison: Comparison, curve: bool, progress: bool | None
) -> None:
    # Training never starts from the seeds on which the agent is scored.
    agent = Agent(recipe, arena.make_env, arena.seed + arena.episodes)
    points: list[Point] = []
    hidden = None if progress is None else not progress
    bar = tqdm(desc=recipe.algorithm, total=recipe.steps, leave=False, disable=hidden)

    def measure() -> None:
        points.append(Point(agent.samples, agent.seconds, arena.score(agent)))
        comparison.curves[recipe.algorithm] = points

    def pause() -> None:
        if curve and agent.samples * _POINTS // recipe.steps > len(points):
            measure()
        bar.update(agent.samples - bar.n)

    with bar:
        agent.train(pause, pauses=100)
    measure()
