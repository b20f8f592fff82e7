"""Lost sales: the optimal cost, the best base-stock policy's and PPO's, for docs/models.md.

Usage: python -m scripts.lost_sales
"""

from typing import Any

import numpy as np
from scipy import stats
from stable_baselines3 import PPO
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.vec_env import VecNormalize

import torchfvi as fvi
from scripts.reproductions.drawing import print_table
from torchfvi.rl.sb3 import SDPVecEnv
from torchfvi_envs.operations import LostSales

PUBLISHED = {(4, 2): 4.40, (4, 3): 4.60, (4, 4): 4.73, (9, 2): 6.09, (9, 3): 6.53, (9, 4): 6.84}
SEEDS, SAMPLES = 3, 100_000
EPISODES, WARM_UP, STEPS = 2000, 50, 300


def average_cost(policy: Any, model: LostSales) -> float:
    """Every policy meets the same demands."""
    return -fvi.simulate(policy, model, EPISODES, STEPS).rewards[:, WARM_UP:].mean().item()


def best_base_stock(penalty: int, lead_time: int) -> str:
    """The cost is convex in the level. No limit on an order holds this policy back."""
    model = LostSales(lead_time, penalty, max_order=40, max_stock=40)
    level, cost = 5 * lead_time + 2, np.inf
    while (higher := average_cost(model.base_stock(level + 1), model)) < cost:
        level, cost = level + 1, higher
    return f"{cost:.2f} (level {level})"


def trained(model: LostSales, seed: int) -> PPO:
    envs = VecNormalize(SDPVecEnv(model, 128, max_episode_steps=200), gamma=0.95)
    settings: dict[str, Any] = {"n_steps": 32, "batch_size": 512, "gae_lambda": 0.9}
    agent = PPO("MlpPolicy", envs, 1e-3, gamma=0.95, seed=seed, device="cpu", **settings)
    agent.set_logger(Logger(None, []))
    return agent.learn(SAMPLES)


def row(penalty: int, lead_time: int) -> list[str]:
    model = LostSales(lead_time, penalty)
    costs = [average_cost(trained(model, seed), model) for seed in range(SEEDS)]
    half = stats.t.ppf(0.975, SEEDS - 1) * stats.sem(costs)
    return [
        str(penalty),
        str(lead_time),
        f"{PUBLISHED[penalty, lead_time]:.2f}",
        f"{-(fvi.solve(model).gain or 0):.4f}",
        best_base_stock(penalty, lead_time),
        f"{np.mean(costs):.2f} ± {half:.2f}",
    ]


if __name__ == "__main__":
    header = ["Penalty", "Lead time", "Published", "Ours", "Best base stock", "PPO"]
    print_table(header, (row(*case) for case in PUBLISHED))
