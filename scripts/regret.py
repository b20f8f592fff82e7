"""How much less noise regret has than returns, and the picture of an agent, for docs/regret.md.

Usage: python -m scripts.regret
"""

from typing import Any

import numpy as np
from stable_baselines3 import PPO
from stable_baselines3.common.logger import Logger

import torchfvi as fvi
from scripts.reproductions.drawing import IMAGES, print_table
from torchfvi.rl.sb3 import SDPVecEnv
from torchfvi.simulation.evaluation import standard_error

EPISODES, SAMPLES = 1000, 100_000


def trained(name: str) -> PPO:
    agent = PPO("MlpPolicy", SDPVecEnv(name, 64), 1e-3, 32, 256, seed=0, device="cpu")
    agent.set_logger(Logger(None, []))
    return agent.learn(SAMPLES)


def row(name: str, label: str, policy: Any, solution: fvi.Solution, steps: int | None) -> list[str]:
    """Both policies meet the same starts and shocks, which is the best case for a difference."""
    found = fvi.regret(policy, solution, EPISODES, steps)
    ours = fvi.evaluate(solution, None, EPISODES, steps).discounted_returns
    paired = ours - found.evaluation.discounted_returns
    return [
        f"`{name}`",
        label,
        f"{found.mean:.3g} ± {found.standard_error:.2g}",
        f"{paired.mean():.3g} ± {standard_error(paired):.2g}",
        f"{np.var(paired) / np.var(found.by_episode):.3g}",
    ]


def cheap_hours(x: Any) -> dict[str, Any]:
    """Charge at night and sell in the evening, whatever the news."""
    flow = 2 * ((x.hour >= 1) & (x.hour < 5)) - 2 * ((x.hour >= 17) & (x.hour < 21))
    return {"flow": flow}


def main() -> None:
    names = ["FrozenLake8x8-v1", "Blackjack-v1", "Battery-v0", "Pendulum-v1"]
    lake, cards, battery, pendulum = map(fvi.solve, names)
    agent = trained(names[0])
    fvi.regret(agent, lake, EPISODES).plot(IMAGES / "regret.png")
    cases = [
        ("PPO", agent, lake, 688),
        ("hit below 17", lambda x: {"hit": x.hand % 100 < 17}, cards, None),
        ("a fixed daily plan", cheap_hours, battery, 168),
        ("solved on 15 × 15 nodes", fvi.solve(names[3], fvi.Linear(15)), pendulum, 200),
    ]
    header = ["Model", "Policy", "Regret", "Paired returns", "Ratio of variances"]
    print_table(header, (row(name, *case) for name, case in zip(names, cases, strict=True)))


if __name__ == "__main__":
    main()
