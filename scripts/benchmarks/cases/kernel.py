"""`Kernel` against `Linear` on the same grids. A ratio of 0.1 is ten times slower."""

import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any

import torch
from measure import Comparison, Measured, measure

import torchfvi as fvi
from torchfvi.model.registry import lookup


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


class Pitted(Steering):
    """The corner of the box is a dead node."""

    def transition(self, x: Any, a: Any, u: Any) -> fvi.Transition:
        step = super().transition(x, a, u)
        return fvi.Transition(step.state, step.reward + torch.log(6 - x.p - x.q))


def problems() -> Iterator[tuple[str, fvi.SDP, int]]:
    for name, count in {
        "LinearQuadratic-v0": 100,
        "Pendulum-v1": 100,
        "MountainCar-v0": 200,
    }.items():
        yield name, lookup(name).make(), count
    yield "steering, five actions", Steering(fvi.Discrete([-1, -0.5, 0, 0.5, 1])), 60
    yield "steering, a dead node", Pitted(fvi.Discrete([-1, -0.5, 0, 0.5, 1])), 30
    yield "steering, a continuous action", Steering(fvi.Interval(-1, 1)), 30


def solved(model: fvi.SDP, approximator: fvi.Kernel | fvi.Linear) -> tuple[Measured, float]:
    """The two fit different functions, so each has its error from its own fixed point."""
    solve = partial(fvi.solve, model, approximator)
    run = measure(solve)
    nodes = run.result.nodes
    exact = solve(tolerance=1e-9, initial=run.result).value(nodes)
    found = run.result.value(nodes)
    return run, (found - exact).where(found != exact, 0).abs().max().item()


def comparisons() -> Iterator[Comparison]:
    with warnings.catch_warnings(action="ignore", category=fvi.BoxWarning):
        for name, model, count in problems():
            linear, its_error = solved(model, fvi.Linear(count))
            for kernel in ("gaussian", "exponential"):
                run, error = solved(model, fvi.Kernel(count, kernel=kernel))
                problem, peer = f"`Kernel({count})`, {kernel}, on {name}", f"`Linear({count})`"
                yield Comparison(problem, peer, run, linear, (error, its_error), 1e-5)
