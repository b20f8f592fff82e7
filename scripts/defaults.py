"""The default beside even nodes of the same number: the table of docs/choosing.md.

Usage: python -m scripts.defaults
"""

import math
import time
import warnings
from typing import Any

import torchfvi as fvi
from scripts.closed_forms import Drawdown, Economy, Rooms, Warehouse, truth
from scripts.reproductions.drawing import print_table

MODELS = {
    "Savings in dollars, on a box 100 times too wide": Drawdown(),
    "The same with no risk": Drawdown(risk=0.0),
    "The same for 40 years": Drawdown(horizon=40),
    "A warehouse that covers 98% of demand": Warehouse(),
    "Growth with two states": Economy(2e4, 2.0),
    "Heating two rooms": Rooms(2),
    "Heating three rooms": Rooms(3),
}


def cells(model: fvi.SDP, **options: Any) -> list[str]:
    """The action's mean error as a share of its size, and the quickest of a few solves."""
    times: list[float] = []
    with warnings.catch_warnings(record=True, action="always") as caught:
        while len(times) < 4 and sum(times) < 4:
            started = time.perf_counter()
            solution = fvi.solve(model, progress=False, **options)
            times.append(time.perf_counter() - started)
    _, distance, size = truth(solution)
    share = round(100 * distance / size, 1 - math.floor(math.log10(100 * distance / size)))
    return [f"{max(share, 0.001):g}%{', warned' * bool(caught)}", f"{min(times):.2g} s"]


if __name__ == "__main__":
    rows = [
        [name, *cells(model), *cells(model, approximator=fvi.Linear(), sampler=fvi.Sobol(256))]
        for name, model in MODELS.items()
    ]
    print_table(["Model", "Default", "Time", "`Linear()`, `Sobol(256)`", "Time"], rows)
