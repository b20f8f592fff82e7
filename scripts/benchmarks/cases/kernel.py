"""`Kernel` against `Linear` on the same grids. A ratio of 0.1 is ten times slower."""

import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any

import torch
from measure import Comparison, measure

import torchfvi as fvi
from torchfvi.registry import lookup


class Steering(fvi.SDP):
    """Both next states depend on the state, the action and the shocks, so no structure helps."""

    def __init__(self, control: fvi.Interval | fvi.Discrete) -> None:
        box = fvi.Interval(-3, 3)
        super().__init__(states={"p": box, "q": box}, actions={"c": control}, discount=0.95)

    def shocks(self, x: Any, a: Any) -> dict[str, Any]:
        return dict.fromkeys("ef", torch.distributions.Normal(0.0, 0.2))

    def transition(self, x: Any, a: Any, u: Any) -> fvi.Transition:
        state = {"p": 0.8 * x.p + 0.2 * x.q + a.c + u.e, "q": 0.7 * x.q - 0.5 * a.c + u.f}
        return fvi.Transition(state, -(x.p**2 + x.q**2 + a.c**2))


def problems() -> Iterator[tuple[str, fvi.SDP, int]]:
    for name, count in {
        "LinearQuadratic-v0": 100,
        "Pendulum-v1": 100,
        "MountainCar-v0": 200,
    }.items():
        yield name, lookup(name).make(), count
    yield "steering, five actions", Steering(fvi.Discrete([-1, -0.5, 0, 0.5, 1])), 60
    yield "steering, a continuous action", Steering(fvi.Interval(-1, 1)), 30


def comparisons() -> Iterator[Comparison]:
    for name, model, count in problems():
        runs, errors = [], []
        for approximator in (fvi.Kernel(count), fvi.Linear(count)):
            solve = partial(fvi.solve, model, approximator=approximator)
            with warnings.catch_warnings(action="ignore", category=fvi.BoxWarning):
                runs.append(measure(solve))
                nodes = runs[-1].result.nodes
                # The two fit different functions, so each is held against its own fixed point.
                exact = solve(tolerance=1e-9, initial=runs[-1].result).value(nodes)
            errors.append((runs[-1].result.value(nodes) - exact).abs().max().item())
        problem = f"`Kernel({count})` on {name}"
        yield Comparison(problem, f"`Linear({count})`", *runs, (errors[0], errors[1]), 1e-5, 0.1)
