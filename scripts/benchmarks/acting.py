"""What `predict` costs, beside a Stable-Baselines3 network, and what cheaper acting loses.

The network has the zoo's shape for each environment. Its speed does not depend on its training.
"""

import functools
from collections.abc import Iterator
from typing import Any

import gymnasium
import numpy as np
from measure import duration, measure, print_table

import torchfvi as fvi
from torchfvi.rl.baselines import Agent, Recipe
from torchfvi_envs.control.zoo import ZOO

BATCH = 10_000


def observations_of(name: str) -> np.ndarray:
    """Where random actions lead, a few steps into an episode."""
    envs = fvi.SDPVectorEnv(name, BATCH)
    observations = envs.reset(seed=0)[0]
    envs.action_space.seed(0)
    for _ in range(20):
        observations = envs.step(envs.action_space.sample())[0]
    return observations


def speeds(policy: Any, observations: np.ndarray) -> list[str]:
    predict = functools.partial(policy.predict, deterministic=True)
    one = measure(lambda: predict(observations[0]), 0.2).seconds
    many = measure(lambda: predict(observations), 0.2).seconds
    return [duration(one), f"{BATCH / many:,.0f}"]


def rows(name: str) -> Iterator[list[str]]:
    observations = observations_of(name)
    ways = {"recommended": {}, "interpolate_policy": {"interpolate_policy": True}}
    if name == "Acrobot-v1":
        ways["lookahead=1"] = {"lookahead": 1}
    solution = None
    for label, options in ways.items():
        solution = fvi.solve(name, initial=solution, **options)
        earned = fvi.evaluate(solution, gymnasium.make(name), episodes=100, seed=0).mean
        yield [name, label, *speeds(solution.policy, observations), f"{earned:.1f}"]
    network = Agent(Recipe(**ZOO[name]), functools.partial(gymnasium.make, name), seed=0).network
    yield [name, f"{ZOO[name]['algorithm']} network", *speeds(network, observations), ""]


if __name__ == "__main__":
    print_table(
        ["Environment", "Policy", "One observation", f"Actions/s, {BATCH:,} at once", "Return"],
        (row for name in ("Pendulum-v1", "MountainCar-v0", "Acrobot-v1") for row in rows(name)),
    )
