"""What a gradient in 10 parameters costs, in solves. Central differences cost 20."""

from collections.abc import Iterator
from typing import Any

import torch
from measure import duration, measure, print_table
from torch import nn

import torchfvi as fvi


class Household(fvi.SDP):
    """Saving under a Markov income, with a parameter in every part of the model."""

    def __init__(self) -> None:
        super().__init__(
            states={
                "cash": fvi.Interval(0.2, 30, log=True),
                "z": fvi.MarkovChain.rouwenhorst(5, 0.9, 0.1),
            },
            actions={"saving": fvi.Interval(0, 30)},
            discount=nn.Parameter(torch.tensor(0.94, dtype=torch.float64)),
        )
        values = [2.0, 1.02, 1.0, 1.0, 0.1, 0.3, 0.9, 0.05, 0.001]
        self.theta = nn.Parameter(torch.tensor(values, dtype=torch.float64))

    def initial_state(self) -> dict[str, Any]:
        return {"cash": 2.0}

    def shocks(self, x: Any, a: Any) -> dict[str, Any]:
        return {"luck": torch.distributions.LogNormal(0.0, self.theta[4])}

    def action_bounds(self, x: Any, a: Any) -> dict[str, Any]:
        return {"saving": (0, self.theta[6] * x.cash)}

    def transition(self, x: Any, a: Any, u: Any) -> fvi.Transition:
        aversion, interest, wage, loading, _, benefit, _, floor, fee = self.theta
        cash = interest * a.saving + wage * u.luck * torch.exp(loading * u.z) + benefit
        utility = (x.cash - a.saving + floor) ** (1 - aversion) / (1 - aversion)
        return fvi.Transition({"cash": cash}, utility - fee * a.saving)


def rows() -> Iterator[list[str]]:
    model, state = Household(), [[2.0, 0.0]]
    for points in (100, 2000):
        options = {"approximator": fvi.Spline(points), "sampler": fvi.Quadrature(7)}

        def gradient(options: Any = options) -> tuple[torch.Tensor, ...]:
            value = fvi.solve(model, differentiable=True, **options).value(state).sum()
            return torch.autograd.grad(value, list(model.parameters()))

        plain, both = (
            measure(lambda options=options: fvi.solve(model, **options)),
            measure(gradient),
        )
        times = duration(plain.seconds), duration(both.seconds)
        yield [f"{len(plain.result.nodes):,}", *times, f"{both.seconds / plain.seconds:.2f}"]


if __name__ == "__main__":
    print_table(["Nodes", "One solve", "Solve and gradient", "In solves"], rows())
