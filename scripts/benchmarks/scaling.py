"""How time and memory grow with the nodes, and one solve of 1,771,561 states."""

import argparse
import resource
import warnings
from collections.abc import Callable, Iterator
from functools import partial

from cases.tables import random_table
from measure import duration, measure, once, print_table

import torchfvi as fvi
from torchfvi_envs.control.pendulum import Pendulum
from torchfvi_envs.economics.growth import Growth
from torchfvi_envs.operations.perishable import PerishableInventory

Solve = Callable[[], fvi.Solution]


def growth(nodes: int) -> Solve:
    return partial(fvi.solve, Growth(), approximator=fvi.Linear(nodes), sampler=fvi.Sobol(32))


def pendulum(nodes: int) -> Solve:
    grid = fvi.Linear(round(nodes**0.5))
    return partial(
        fvi.solve, Pendulum(), approximator=grid, search=fvi.Search(11, 1), tolerance=1e-3
    )


def table(nodes: int) -> Solve:
    return partial(fvi.solve, fvi.Tabular(*random_table(nodes, 10, "slow"), 0.95))


KINDS = {
    "Growth: a continuous action, 32 draws": (growth, 20_000),
    "Pendulum: two states, 11 torques": (pendulum, 40_000),
    "Table: 10 actions, slowly mixing": (table, 20_000),
}


def tenfold() -> Iterator[list[str]]:
    for name, (make, nodes) in KINDS.items():
        small, large = measure(make(nodes)), measure(make(10 * nodes))
        yield [
            name,
            f"{len(small.result.nodes):,} → {len(large.result.nodes):,}",
            f"{duration(small.seconds)} → {duration(large.seconds)}",
            f"{large.seconds / small.seconds:.1f}×",
            f"{small.mebibytes:.0f} → {large.mebibytes:.0f}",
            f"{large.mebibytes / small.mebibytes:.1f}×",
        ]


def largest(budget: float | None) -> None:
    run = once(lambda: fvi.solve(PerishableInventory(life=5, lead_time=2), memory_budget=budget))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    print(
        f"{run.result}\nin {duration(run.seconds)}; the whole process peaked at {peak:.2f} GiB.\n"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--memory-budget", type=float, help="in bytes, for the large solve")
    largest(parser.parse_args().memory_budget)
    warnings.simplefilter("ignore", fvi.BoxWarning)
    print_table(["Model", "Nodes", "Time", "Ratio", "Peak MiB", "Ratio"], tenfold())
