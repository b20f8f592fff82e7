"""Samuelson's (1971) commodity storage, as a planner's problem."""

from typing import Any

from torch import Tensor
from torch.distributions import LogNormal

import torchfvi as fvi
from torchfvi_envs.economics.utility import crra


class CommodityStorage(fvi.SDP):
    """Consume a harvest or store it: the planner's policy gives the market's price.

    The reward is the area under the inverse demand P(c) = c^(−γ). The share `survival` of what
    is stored lasts until the next harvest, whose logarithm is N(0, σ²).
    """

    def __init__(
        self,
        beta: float = 0.95,
        survival: float = 0.95,
        gamma: float = 2.0,
        sigma: float = 0.2,
        low: float = 0.3,
        high: float = 5.0,
    ) -> None:
        super().__init__(
            states={"supply": fvi.Interval(low, high, log=True)},
            actions={"stored": fvi.Interval(0, high)},
            discount=beta,
        )
        self.survival, self.gamma, self.sigma = survival, gamma, sigma

    def initial_state(self) -> dict[str, Any]:
        return {"supply": 1.0}

    def shocks(self, x: Any, a: Any) -> dict[str, Any]:
        return {"harvest": LogNormal(0.0, self.sigma)}

    def action_bounds(self, x: Any, a: Any) -> dict[str, Any]:
        return {"stored": (0, x.supply)}

    def transition(self, x: Any, a: Any, u: Any) -> fvi.Transition:
        supply = self.survival * a.stored + u.harvest
        return fvi.Transition({"supply": supply}, crra(x.supply - a.stored, self.gamma))

    def price(self, consumption: Tensor) -> Tensor:
        """The inverse demand P."""
        return consumption**-self.gamma
