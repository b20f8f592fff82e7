"""How near `expected_loss` and `action_error` come to the truth, on problems with exact answers.

Prints a Markdown table. The truth is summed over simulated episodes, from the exact action values.
"""

import math
import warnings
from collections.abc import Callable
from typing import Any

import click
import numpy as np
import torch
from torch import Tensor

import torchfvi as fvi
from scripts.closed_forms import Drawdown, Economy, JobSearch, Rooms, Warehouse
from scripts.error_coverage import EVEN, riccati
from torchfvi_envs.economics.linear_quadratic import ADJUSTMENT_COST, LinearQuadratic


def growth(paths: fvi.Trajectories) -> tuple[Tensor, Tensor]:
    """What each step loses, and how far its action is from the best."""
    y, k, share = paths["y"][:, :-1], paths["k"], EVEN.alpha * EVEN.discount
    loss = ((1 - share) * y / (y - k)).log() + share / (1 - share) * (share * y / k).log()
    return loss, (k - share * y).abs()


def quadratic(paths: fvi.Trajectories) -> tuple[Tensor, Tensor]:
    model = LinearQuadratic()
    miss = paths["i"] - model.exact_policy(paths["w"][:, :-1], paths["y"][:, :-1])
    return (1 + ADJUSTMENT_COST + model.discount * riccati(model)[0, 0]) * miss**2, miss.abs()


def judged(model: Any, episodes: int = 32) -> "Problem":
    def judge(paths: fvi.Trajectories) -> tuple[Tensor, Tensor]:
        (loss, best), (name,) = model.judge(paths), model.actions
        return loss, (paths[name] - best).abs()

    return model, judge, episodes


Problem = tuple[fvi.SDP, Callable[[fvi.Trajectories], tuple[Tensor, Tensor]], int]
PROBLEMS: dict[str, Problem] = {
    "Growth": (EVEN, growth, 32),
    "Linear-quadratic": (LinearQuadratic(), quadratic, 32),
    "Job search": judged(JobSearch(), 4000),
    "Savings": judged(Drawdown(high=5e6)),
    "Savings, 20 years": judged(Drawdown(high=5e6, horizon=20)),
    "Savings, no risk": judged(Drawdown(risk=0.0, high=1e6), 1),
    "Two-state growth": judged(Economy(2000.0, 1.0)),
    "Rooms": judged(Rooms(2, 20.0)),
    "Warehouse": judged(Warehouse(3000.0)),
}
FEW = fvi.Sobol(16)
CASES: list[tuple[str, dict[str, Any]]] = [
    ("Growth", {"approximator": fvi.Linear(20), "sampler": FEW}),
    ("Growth", {"approximator": fvi.Linear(200), "sampler": FEW}),
    ("Growth", {"approximator": fvi.Kernel(40), "sampler": FEW}),
    ("Growth", {"approximator": fvi.Spline(40), "sampler": fvi.Quadrature(5)}),
    ("Growth", {"approximator": fvi.Linear(12), "sampler": FEW, "interpolate_policy": True}),
    ("Growth", {"sampler": FEW, "search": fvi.Search(5, 1.0)}),
    ("Growth", {"sampler": FEW, "method": "value", "iterations": 2}),
    ("Growth", {"sampler": fvi.Density(64)}),
    ("Linear-quadratic", {"approximator": fvi.Linear(6), "sampler": fvi.MonteCarlo(16)}),
    ("Linear-quadratic", {"approximator": fvi.Linear(20), "sampler": FEW}),
    ("Linear-quadratic", {"approximator": fvi.Kernel(8), "sampler": fvi.Quadrature(3)}),
    ("Linear-quadratic", {"approximator": fvi.Simplex(fvi.Sobol(64)), "sampler": FEW}),
    ("Job search", {"approximator": fvi.Linear(12)}),
    ("Job search", {"approximator": fvi.Nearest(30)}),
    ("Job search", {"sampler": fvi.MonteCarlo(32)}),
    ("Job search", {"sampler": FEW}),
    ("Savings", {}),
    ("Savings", {"approximator": fvi.Linear(200)}),
    ("Savings", {"approximator": fvi.Linear(fvi.Adaptive(30))}),
    ("Savings, 20 years", {}),
    ("Savings, 20 years", {"approximator": fvi.Spline(100), "sampler": fvi.Quadrature(5)}),
    ("Savings, no risk", {}),
    ("Savings, no risk", {"approximator": fvi.Linear(300)}),
    ("Two-state growth", {}),
    ("Two-state growth", {"approximator": fvi.Linear(30), "sampler": FEW}),
    ("Rooms", {"approximator": fvi.Linear(9), "sampler": FEW}),
    ("Rooms", {"approximator": fvi.Nearest(40), "sampler": FEW}),
    ("Warehouse", {}),
    ("Warehouse", {"sampler": FEW}),
    ("Warehouse", {"sampler": fvi.Quadrature(7)}),
]


def solved(name: str, **options: Any) -> fvi.Solution:
    with warnings.catch_warnings(action="ignore"):
        return fvi.solve(PROBLEMS[name][0], **options)


def truth(name: str, solution: fvi.Solution, steps: int = 60) -> tuple[float, float]:
    """The policy's loss, and its mean distance from the best action."""
    model, judge, episodes = PROBLEMS[name]
    paths = fvi.simulate(solution, episodes=episodes, steps=min(steps, model.horizon or steps))
    loss, distance = judge(paths)
    time = paths.running * model.discount ** torch.arange(loss.shape[1])
    lost = math.inf if paths.rewards.isneginf().any() else float((time * loss).sum() / episodes)
    return lost, float((time * distance).sum() / time.sum())


def ratios(case: int) -> np.ndarray:
    """The estimates of the loss and of the action's error, over the truth."""
    name, options = CASES[case]
    estimate = fvi.estimate_error(solution := solved(name, **options))
    found = estimate.expected_loss, *estimate.action_error.values()
    pairs = zip(found, truth(name, solution), strict=True)
    return np.array([1.0 if own == true else own / true for own, true in pairs])


@click.command(help=__doc__)
def main() -> None:
    print("| Problem | Settings | `expected_loss` | `action_error` |\n|---|---|---|---|")
    for case, (name, options) in enumerate(CASES):
        loss, distance = ratios(case)
        print(f"| {name} | {options} | {loss:.2f} | {distance:.2f} |", flush=True)


if __name__ == "__main__":
    main()
