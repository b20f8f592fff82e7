"""A life cycle with a discrete and a continuous choice, whose objective has several peaks."""

from typing import Any

import torch
from torch.distributions import LogNormal

import torchfvi as fvi


class Retirement(fvi.SDP):
    """Work or retire for good, and consume up to what that choice leaves in hand.

    Utility is ln c, less `disutility` in a period of work. What is left earns `interest`, times
    a shock whose logarithm is N(0, σ²). The box for wealth is [0, high].
    """

    def __init__(
        self,
        periods: int = 20,
        beta: float = 0.96,
        interest: float = 0.03,
        sigma: float = 0.05,
        wage: float = 1.0,
        pension: float = 0.2,
        disutility: float = 1.0,
        high: float = 15.0,
    ) -> None:
        super().__init__(
            states={"wealth": fvi.Interval(0, high), "retired": fvi.Discrete(2)},
            actions={"work": fvi.Discrete(2), "consumption": fvi.Interval(0, high + wage)},
            discount=beta,
            horizon=periods,
        )
        self.interest, self.sigma = interest, sigma
        self.wage, self.pension, self.disutility = wage, pension, disutility

    def initial_state(self) -> dict[str, Any]:
        return {"wealth": 1.0, "retired": 0}

    def shocks(self, x: Any, a: Any) -> dict[str, Any]:
        return {"luck": LogNormal(0.0, self.sigma)}

    def cash(self, x: Any, a: Any) -> Any:
        """Wealth and this period's income."""
        return x.wealth + torch.where(a.work == 1, self.wage, self.pension)

    def action_bounds(self, x: Any, a: Any) -> dict[str, Any]:
        return {"work": (0, 1 - x.retired), "consumption": (0, self.cash(x, a))}

    def transition(self, x: Any, a: Any, u: Any) -> fvi.Transition:
        wealth = (1 + self.interest) * (self.cash(x, a) - a.consumption) * u.luck
        reward = a.consumption.log() - self.disutility * a.work
        return fvi.Transition({"wealth": wealth, "retired": 1 - a.work}, reward)
