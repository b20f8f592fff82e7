"""The baselines that RL Baselines3 Zoo tuned for Gymnasium's classic control environments.

Each entry holds the algorithm, its steps, the number of parallel environments, and the
settings that differ from Stable-Baselines3's defaults.
"""

from collections.abc import Callable
from typing import Any


def falling(start: float) -> Callable[[float], float]:
    """A schedule that falls linearly from `start` to zero."""
    return lambda remaining: start * remaining


ZOO: dict[str, dict[str, Any]] = {
    "Pendulum-v1": {"algorithm": "SAC", "steps": 20_000, "settings": {"learning_rate": 1e-3}},
    "MountainCarContinuous-v0": {
        "algorithm": "SAC",
        "steps": 50_000,
        "settings": {
            "buffer_size": 50_000,
            "batch_size": 512,
            "ent_coef": 0.1,
            "train_freq": 32,
            "gradient_steps": 32,
            "gamma": 0.9999,
            "tau": 0.01,
            "learning_starts": 0,
            "use_sde": True,
            "policy_kwargs": {"log_std_init": -3.67, "net_arch": [64, 64]},
        },
    },
    "MountainCar-v0": {
        "algorithm": "DQN",
        "steps": 120_000,
        "settings": {
            "learning_rate": 4e-3,
            "batch_size": 128,
            "buffer_size": 10_000,
            "learning_starts": 1_000,
            "gamma": 0.98,
            "target_update_interval": 600,
            "train_freq": 16,
            "gradient_steps": 8,
            "exploration_fraction": 0.2,
            "exploration_final_eps": 0.07,
            "policy_kwargs": {"net_arch": [256, 256]},
        },
    },
    "Acrobot-v1": {
        "algorithm": "DQN",
        "steps": 100_000,
        "settings": {
            "learning_rate": 6.3e-4,
            "batch_size": 128,
            "buffer_size": 50_000,
            "learning_starts": 0,
            "target_update_interval": 250,
            "train_freq": 4,
            "gradient_steps": 4,
            "exploration_fraction": 0.12,
            "exploration_final_eps": 0.1,
            "policy_kwargs": {"net_arch": [256, 256]},
        },
    },
    "CartPole-v1": {
        "algorithm": "PPO",
        "steps": 100_000,
        "environments": 8,
        "settings": {
            "n_steps": 32,
            "batch_size": 256,
            "gamma": 0.98,
            "gae_lambda": 0.8,
            "n_epochs": 20,
            "learning_rate": falling(1e-3),
            "clip_range": falling(0.2),
        },
    },
}
