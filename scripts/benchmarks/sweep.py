"""Time `sweep` against a loop over `solve`, on 256 growth models. Prints a Markdown table."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import torchfvi as fvi
from torchfvi_envs.economics.growth import Growth

LINE = [{"alpha": alpha} for alpha in np.linspace(0.25, 0.45, 256).tolist()]
GRID = [
    {"alpha": alpha, "beta": beta}
    for alpha in np.linspace(0.25, 0.45, 16).tolist()
    for beta in np.linspace(0.9, 0.98, 16).tolist()
]
ROUNDS = 4
"""The two are timed in turns, and the best time of each counts."""

CASES = {"256 values of α": LINE, "16 × 16 values of α and β": GRID}


def timed(job: Callable[[], Any]) -> tuple[Any, float]:
    began = time.perf_counter()
    return job(), time.perf_counter() - began


def loop(points: list[dict[str, float]]) -> list[fvi.Solution]:
    return [fvi.solve(Growth(**point)) for point in points]


def main() -> None:
    fvi.sweep(Growth, LINE[:4], workers=1)  # Imports and first calls count for neither side.
    print("| Points | Loop | `sweep` | Speed-up | Largest difference |")
    print("|---|---|---|---|---|")
    for name, points in CASES.items():
        slow = fast = float("inf")
        for _ in range(ROUNDS):
            looped, seconds = timed(partial(loop, points))
            slow = min(slow, seconds)
            swept, seconds = timed(partial(fvi.sweep, Growth, points))
            fast = min(fast, seconds)
        difference = max(
            (one.value(one.nodes) - other.value(one.nodes)).abs().max().item()
            for one, other in zip(looped, swept, strict=True)
        )
        times = f"{slow:.2f} s | {fast:.2f} s"
        print(f"| {name} | {times} | {slow / fast:.1f}× | {difference:.0e} |", flush=True)


if __name__ == "__main__":
    main()
