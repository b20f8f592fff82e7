"""Set `explain`'s forecasts beside what each solve takes. Prints a Markdown table."""

import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any

from measure import duration, once, print_table

import torchfvi as fvi
from torchfvi.model.registry import registrations

LARGER: list[tuple[str, dict[str, Any]]] = [
    ("Growth-v0", {"approximator": fvi.Linear(100_000), "sampler": fvi.Sobol(32)}),
    ("Growth-v0", {"approximator": fvi.Linear(3000), "engine": "torch"}),
    ("Pendulum-v1", {"approximator": fvi.Linear(400)}),
    ("MountainCar-v0", {"approximator": fvi.Kernel(150)}),
]


def rows() -> Iterator[list[str]]:
    fvi.solve("Growth-v0")
    for name, options in [*((name, {}) for name in registrations()), *LARGER]:
        found, run = fvi.explain(name, **options), once(partial(fvi.solve, name, **options))
        times = duration(found.seconds), duration(run.seconds)
        yield [
            name,
            f"{found.nodes:,}",
            *times,
            f"{found.memory / 2**20:.0f}",
            f"{run.mebibytes:.0f}",
        ]


if __name__ == "__main__":
    warnings.simplefilter("ignore", fvi.BoxWarning)
    print_table(["Model", "Nodes", "Forecast", "Time", "Forecast MiB", "Peak MiB"], rows())
