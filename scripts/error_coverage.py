"""How often `estimate_error` covers the true error of the value, on problems with exact answers.

Prints a Markdown table. The true error is the largest over a fine grid of the whole box.
"""

import statistics
import warnings
from collections.abc import Callable
from typing import Any

import click
import numpy as np
import torch
from scipy import linalg
from torch import Tensor

import torchfvi as fvi
from torchfvi_envs.economics.growth import Growth
from torchfvi_envs.economics.linear_quadratic import MEAN_INCOME, LinearQuadratic


def growth_truth(model: Growth) -> tuple[Tensor, Tensor]:
    box = model.states["y"]
    y = torch.from_numpy(np.geomspace(box.low, box.high, 4001))
    return y[:, None], model.exact_value(y)


def riccati(model: LinearQuadratic) -> np.ndarray:
    """The P of the Riccati equation in s = (w, y, 1)."""
    beta, rho = model.discount, model.rho
    motion = np.array([[1 - model.delta, 0, 0], [0, rho, (1 - rho) * MEAN_INCOME], [0, 0, 1]])
    control, gap = np.array([[1.0], [0], [0]]), np.array([[model.interest], [1], [-30]])
    root = beta**0.5
    return linalg.solve_discrete_are(root * motion, root * control, gap @ gap.T, 2.1, s=-gap)


def quadratic_truth(model: LinearQuadratic) -> tuple[Tensor, Tensor]:
    """V = −s′Ps − β σ² P_yy / (1 − β)."""
    beta, p = model.discount, riccati(model)
    axes = [np.linspace(box.low, box.high, 151) for box in model.states.values()]
    s = np.stack(np.meshgrid(*axes, [1.0]), -1).reshape(-1, 3)
    values = -((s @ p) * s).sum(1) - beta * model.sigma**2 * p[1, 1] / (1 - beta)
    return torch.from_numpy(s[:, :2]), torch.from_numpy(values)


Truth = Callable[[Any], tuple[Tensor, Tensor]]
EVEN = Growth(low=0.02, high=5.0, log=False)
CASES: list[tuple[str, fvi.SDP, Truth, Any, Any]] = [
    ("Growth, even axis", EVEN, growth_truth, fvi.Linear(20), fvi.MonteCarlo(16)),
    ("Growth, even axis", EVEN, growth_truth, fvi.Linear(300), fvi.Sobol(64)),
    ("Growth, log axis", Growth(), growth_truth, fvi.Linear(150), fvi.MonteCarlo(100)),
    ("Linear-quadratic", LinearQuadratic(), quadratic_truth, fvi.Linear(6), fvi.MonteCarlo(16)),
    ("Linear-quadratic", LinearQuadratic(), quadratic_truth, fvi.Linear(50), fvi.Sobol(64)),
]


def errors(case: int, seed: int) -> tuple[float, float]:
    """The estimated and the true error of one solve."""
    _, model, truth, approximator, sampler = CASES[case]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fvi.BoxWarning)
        warnings.simplefilter("ignore", fvi.AccuracyWarning)
        solution = fvi.solve(model, approximator=approximator, sampler=sampler, seed=seed)
    states, exact = truth(model)
    true = (solution.value(states) - exact).abs().max().item()
    return fvi.estimate_error(solution).value_error, true


@click.command(help=__doc__)
@click.option("--seeds", default=100, show_default=True)
@click.argument("cases", nargs=-1, type=click.IntRange(0, len(CASES) - 1))
def main(seeds: int, cases: tuple[int, ...]) -> None:
    print("| Problem | Settings | Median true error | Covered | Median ratio | Least ratio |")
    print("|---|---|---|---|---|---|")
    for case in cases or range(len(CASES)):
        name, _, _, approximator, sampler = CASES[case]
        estimated, true = np.array([errors(case, seed) for seed in range(seeds)]).T
        ratios = estimated / true
        print(
            f"| {name} | `{approximator}`, `{sampler}` | {statistics.median(true):.2g} "
            f"| {(ratios >= 1).sum()} of {seeds} | {statistics.median(ratios):.1f} "
            f"| {ratios.min():.2f} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
