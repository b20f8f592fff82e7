"""Brock and Mirman's growth model, whose answer is known in closed form."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.distributions import LogNormal

import torchfvi as fvi


class Growth(fvi.SDP):
    """Stochastic growth with log utility: split output between consumption and capital.

    Output y leaves y − k to consume, and y′ = z k^α with ln z ~ N(0, σ²). The box for output is
    [low, high], on a log axis if `log`.
    """

    def __init__(
        self,
        alpha: float = 0.33,
        beta: float = 0.95,
        sigma: float = 0.25,
        low: float = 1e-3,
        high: float = 8.0,
        log: bool = True,
    ) -> None:
        super().__init__(
            states={"y": fvi.Interval(low, high, log=log)},
            actions={"k": fvi.Interval(0, high)},
            discount=beta,
        )
        self.alpha, self.sigma = alpha, sigma

    def initial_state(self) -> dict[str, Any]:
        return {"y": 0.5}

    def shocks(self, x: Any, a: Any) -> dict[str, Any]:
        return {"z": LogNormal(0.0, self.sigma)}

    def action_bounds(self, x: Any, a: Any) -> dict[str, Any]:
        return {"k": (0, x.y)}

    def transition(self, x: Any, a: Any, u: Any) -> fvi.Transition:
        return fvi.Transition({"y": u.z * a.k**self.alpha}, reward=torch.log(x.y - a.k))

    def log_density(self, x: Any, a: Any, y: Any) -> Tensor:
        capital = a.k.clamp(min=torch.finfo(a.k.dtype).tiny)  # Saving nothing has no density.
        return LogNormal(self.alpha * capital.log(), self.sigma).log_prob(y.y)

    def exact_policy(self, y: Tensor) -> Tensor:
        """The optimal capital, αβy."""
        return self.alpha * self.discount * y

    def exact_value(self, y: Tensor) -> Tensor:
        """V(y) = [ln(1 − s) + s ln(s)/(1 − s)]/(1 − β) + ln(y)/(1 − s), with s = αβ."""
        s = self.alpha * self.discount
        level = (math.log(1 - s) + s * math.log(s) / (1 - s)) / (1 - self.discount)
        return level + y.log() / (1 - s)
