"""Time `sweep` against a loop over `solve`, on 256 growth models. Prints a Markdown table."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from measure import alternate, measure, print_table

import torchfvi as fvi
from torchfvi_envs.economics.growth import Growth

LINE = [{"alpha": alpha} for alpha in np.linspace(0.25, 0.45, 256).tolist()]
GRID = [
    {"alpha": alpha, "beta": beta}
    for alpha in np.linspace(0.25, 0.45, 16).tolist()
    for beta in np.linspace(0.9, 0.98, 16).tolist()
]
CASES = {"256 values of α": LINE, "16 × 16 values of α and β": GRID}


def loop(points: list[dict[str, float]]) -> list[fvi.Solution]:
    return [fvi.solve(Growth(**point)) for point in points]


def rows() -> Iterator[list[str]]:
    for name, points in CASES.items():
        slow, fast = measure(partial(loop, points)), measure(partial(fvi.sweep, Growth, points))
        alternate([slow, fast])
        difference = max(
            (one.value(one.nodes) - other.value(one.nodes)).abs().max().item()
            for one, other in zip(slow.result, fast.result, strict=True)
        )
        times = [f"{own.seconds:.2f} s" for own in (slow, fast)]
        yield [name, *times, f"{slow.seconds / fast.seconds:.1f}×", f"{difference:.0e}"]


if __name__ == "__main__":
    print_table(["Points", "Loop", "`sweep`", "Speed-up", "Largest difference"], rows())
