"""`Kernel` against `Linear` on the same grids. A ratio of 0.1 is ten times slower."""

import warnings
from collections.abc import Iterator
from functools import partial

from measure import Comparison, measure

import torchfvi as fvi
from torchfvi.registry import lookup

GRIDS = {"LinearQuadratic-v0": 100, "Pendulum-v1": 100, "MountainCar-v0": 200}


def comparisons() -> Iterator[Comparison]:
    for name, count in GRIDS.items():
        runs, errors = [], []
        for approximator in (fvi.Kernel(count), fvi.Linear(count)):
            solve = partial(fvi.solve, lookup(name).make(), approximator=approximator)
            with warnings.catch_warnings(action="ignore", category=fvi.BoxWarning):
                runs.append(measure(solve))
                nodes = runs[-1].result.nodes
                # The two fit different functions, so each is held against its own fixed point.
                exact = solve(tolerance=1e-9, initial=runs[-1].result).value(nodes)
            errors.append((runs[-1].result.value(nodes) - exact).abs().max().item())
        problem = f"`Kernel({count})` on {name}"
        yield Comparison(problem, f"`Linear({count})`", *runs, (errors[0], errors[1]), 1e-5, 0.1)
