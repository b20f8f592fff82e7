"""The linear-quadratic problem of Pál and Stachurski (2013), Table 2."""

from typing import Any

import numpy as np
from scipy import linalg
from torch import Tensor
from torch.distributions import Normal

import torchfvi as fvi

BLISS, MEAN_INCOME, ADJUSTMENT_COST = 30.0, 29.0, 1.1


class LinearQuadratic(fvi.SDP):
    """Saving with quadratic utility and adjustment costs, whose exact policy is linear.

    The reward is −(c − 30)² − 1.1 i², with c = r w + y − i and r = 1/β − 1. Wealth follows
    w′ = (1 − δ) w + i, and income y′ = (1 − ρ) 29 + ρ y + ε with ε ~ N(0, σ²).
    """

    def __init__(
        self, beta: float = 0.95, delta: float = 0.9, rho: float = 0.4, sigma: float = 0.1
    ) -> None:
        super().__init__(
            states={"w": fvi.Interval(-1.2, 0.15), "y": fvi.Interval(28.2, 29.8)},
            actions={"i": fvi.Interval(-1.2, 0.2)},
            discount=beta,
        )
        self.interest, self.delta, self.rho, self.sigma = 1 / beta - 1, delta, rho, sigma

    def initial_state(self) -> dict[str, Any]:
        return {"w": -0.5, "y": MEAN_INCOME}

    def shocks(self, x: Any, a: Any) -> dict[str, Any]:
        return {"noise": Normal(0.0, self.sigma)}

    def transition(self, x: Any, a: Any, u: Any) -> fvi.Transition:
        consumption = self.interest * x.w + x.y - a.i
        return fvi.Transition(
            {
                "w": (1 - self.delta) * x.w + a.i,
                "y": (1 - self.rho) * MEAN_INCOME + self.rho * x.y + u.noise,
            },
            reward=-((consumption - BLISS) ** 2) - ADJUSTMENT_COST * a.i**2,
        )

    def exact_policy(self, w: Tensor, y: Tensor) -> Tensor:
        """The optimal investment, from the Riccati equation in the state (w, y, 1)."""
        income = [0, self.rho, (1 - self.rho) * MEAN_INCOME]
        root = float(self.discount) ** 0.5
        motion = root * np.array([[1 - self.delta, 0, 0], income, [0, 0, 1]])
        push = root * np.array([[1.0], [0], [0]])
        gap, cost = np.array([[self.interest, 1, -BLISS]]), np.array([[1 + ADJUSTMENT_COST]])
        loss = linalg.solve_discrete_are(motion, push, gap.T @ gap, cost, s=-gap.T)
        rule = (gap - push.T @ loss @ motion) / (cost + push.T @ loss @ push)
        return rule[0, 0] * w + rule[0, 1] * y + rule[0, 2]
