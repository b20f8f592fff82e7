"""The default's error and time against the number of states: the figure of docs/scaling.md.

Usage: python -m scripts.dimensions
"""

import time
from typing import Any

import torch

import torchfvi as fvi
from scripts.closed_forms import Rooms, truth
from scripts.reproductions.drawing import figure, print_table
from torchfvi_envs.operations.pipeline import Pipeline

DIMENSIONS = 2, 3, 4, 6, 8, 12, 16


def excess(solution: fvi.Solution) -> float:
    """What the policy costs beyond the best, in percent."""
    model: Any = solution.model
    if isinstance(model, Rooms):
        cost = -fvi.evaluate(solution, episodes=200, steps=60).discounted_mean
        return 100 * truth(solution)[0] / cost
    paths = fvi.simulate(solution, episodes=64, steps=100)
    states = torch.cat([paths["stock"][..., None], paths["pipeline"]], -1)[:, :-1]
    lost = model.excess_cost(states.flatten(0, 1), paths["order"].flatten()).view(64, -1).mean(0)
    best = -model.exact_value(states[:1, 0])
    return float(100 * (lost * model.discount ** torch.arange(100)).sum() / best)


def measured(model: fvi.SDP) -> tuple[float, float]:
    started = time.perf_counter()
    solution = fvi.solve(model, progress=False)
    seconds = time.perf_counter() - started
    return excess(solution), seconds


if __name__ == "__main__":
    fvi.solve(Rooms(1))
    kinds = {"An inventory with a lead time": Pipeline, "Heating a row of rooms": Rooms}
    with figure("dimensions", 2) as (errors, times):
        for name, kind in kinds.items():
            found, seconds = zip(*(measured(kind(n)) for n in DIMENSIONS), strict=True)
            rows = [[f"{own:.2g}" for own in row] for row in (found, seconds)]
            print_table([name, *DIMENSIONS], [["Excess, %", *rows[0]], ["Seconds", *rows[1]]])
            errors.semilogy(DIMENSIONS, found, "o-", label=name)
            times.plot(DIMENSIONS, seconds, "o-", label=name)
        errors.set(xlabel="continuous states", ylabel="cost beyond the best, %")
        times.set(xlabel="continuous states", ylabel="seconds to solve", ylim=0)
