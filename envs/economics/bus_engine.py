"""Rust's (1987) bus engine replacement, at his estimates for group 4."""

from typing import Any

import torch
from torch import nn

import torchfvi as fvi

MOVES = (1682, 2555, 55)
"""How often a bus's mileage rose by 0, 1 and 2 bins in a month."""


class BusEngine(fvi.SDP):
    """Keep a bus engine or replace it, with logit shocks on the choice.

    Keeping costs 0.001 θ per bin of mileage, and replacing costs `rc`. Both are parameters, so
    that they can be estimated through `solve(differentiable=True)`.
    """

    def __init__(
        self, rc: float = 10.075, theta: float = 2.293, beta: float = 0.9999, bins: int = 90
    ) -> None:
        super().__init__(
            states={"mileage": fvi.Discrete(bins)},
            actions={"replace": fvi.Discrete(2)},
            discount=beta,
            temperature=1.0,
        )
        self.rc = nn.Parameter(torch.tensor(rc, dtype=torch.float64))
        self.theta = nn.Parameter(torch.tensor(theta, dtype=torch.float64))
        self.bins = bins

    def initial_state(self) -> dict[str, Any]:
        return {"mileage": 0}

    def shocks(self, x: Any, a: Any) -> dict[str, Any]:
        return {"driven": fvi.Empirical([0, 1, 2], [count / sum(MOVES) for count in MOVES])}

    def transition(self, x: Any, a: Any, u: Any) -> fvi.Transition:
        mileage = (x.mileage * (1 - a.replace) + u.driven).clamp(max=self.bins - 1)
        cost = torch.where(a.replace == 1, self.rc, 0.001 * self.theta * x.mileage)
        return fvi.Transition({"mileage": mileage}, reward=-cost)
