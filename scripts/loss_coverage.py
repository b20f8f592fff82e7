"""How near `expected_loss` and `action_error` come to the truth, on problems with exact answers.

Prints a Markdown table. The truth is summed over simulated episodes, from the exact action values.
"""

import warnings
from collections.abc import Callable
from typing import Any

import click
import numpy as np
import torch
from scipy import optimize, stats
from torch import Tensor

import torchfvi as fvi
from scripts.error_coverage import EVEN, riccati
from torchfvi_envs.economics.linear_quadratic import ADJUSTMENT_COST, LinearQuadratic


class JobSearch(fvi.SDP):
    """Take a wage for good, or draw a benefit of 1 and another offer."""

    offers = stats.lognorm(0.5)

    def __init__(self) -> None:
        states, actions = {"offer": fvi.Interval(0, 20)}, {"accept": fvi.Discrete(2)}
        super().__init__(states=states, actions=actions, discount=0.95)

    def initial_state(self) -> dict[str, Any]:
        return {"offer": self.offers}

    def shocks(self, x: Any, a: Any) -> dict[str, Any]:
        return {"offer": self.offers}

    def transition(self, x: Any, a: Any, u: Any) -> fvi.Transition:
        reward = torch.where(a.accept == 1, x.offer / (1 - self.discount), 1.0)
        return fvi.Transition({"offer": u.offer}, reward, terminated=a.accept == 1)


def growth(paths: fvi.Trajectories) -> tuple[Tensor, Tensor]:
    """What each step loses, and how far its action is from the best."""
    y, k, share = paths["y"][:, :-1], paths["k"], EVEN.alpha * EVEN.discount
    loss = ((1 - share) * y / (y - k)).log() + share / (1 - share) * (share * y / k).log()
    return loss, (k - share * y).abs()


def quadratic(paths: fvi.Trajectories) -> tuple[Tensor, Tensor]:
    model = LinearQuadratic()
    miss = paths["i"] - model.exact_policy(paths["w"][:, :-1], paths["y"][:, :-1])
    return (1 + ADJUSTMENT_COST + model.discount * riccati(model)[0, 0]) * miss**2, miss.abs()


def search(paths: fvi.Trajectories) -> tuple[Tensor, Tensor]:
    offers = JobSearch.offers
    least = optimize.brentq(lambda w: 1 - w + 19 * offers.expect(lambda v: v - w, lb=w), 1, 4)
    offer = paths["offer"][:, :-1]
    wrong = (paths["accept"] == 1) != (offer > least)
    return 20 * (offer - least).abs() * wrong, wrong.double()


Problem = tuple[fvi.SDP, Callable[[fvi.Trajectories], tuple[Tensor, Tensor]], int]
PROBLEMS: dict[str, Problem] = {
    "Growth": (EVEN, growth, 32),
    "Linear-quadratic": (LinearQuadratic(), quadratic, 32),
    "Job search": (JobSearch(), search, 4000),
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
]


def solved(name: str, **options: Any) -> fvi.Solution:
    with warnings.catch_warnings(action="ignore", category=fvi.BoxWarning):
        return fvi.solve(PROBLEMS[name][0], **options)


def truth(name: str, solution: fvi.Solution, steps: int = 60) -> tuple[float, float]:
    """The policy's loss, and its mean distance from the best action."""
    model, judge, episodes = PROBLEMS[name]
    paths = fvi.simulate(solution, episodes=episodes, steps=steps)
    loss, distance = judge(paths)
    time = paths.running * model.discount ** torch.arange(loss.shape[1])
    return float((time * loss).sum() / episodes), float((time * distance).sum() / time.sum())


def ratios(case: int) -> np.ndarray:
    """The estimates of the loss and of the action's error, over the truth."""
    name, options = CASES[case]
    estimate = fvi.estimate_error(solution := solved(name, **options))
    found = estimate.expected_loss, *estimate.action_error.values()
    return np.divide(found, truth(name, solution))


@click.command(help=__doc__)
def main() -> None:
    print("| Problem | Settings | `expected_loss` | `action_error` |\n|---|---|---|---|")
    for case, (name, options) in enumerate(CASES):
        loss, distance = ratios(case)
        print(f"| {name} | {options} | {loss:.2f} | {distance:.2f} |", flush=True)


if __name__ == "__main__":
    main()
