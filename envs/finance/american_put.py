"""The American put of Longstaff and Schwartz (2001), Table 1."""

import math
from typing import Any

from torch import Tensor
from torch.distributions import LogNormal

import torchfvi as fvi


class AmericanPut(fvi.SDP):
    """Hold a put on one stock or exercise it: the value is the option's price.

    It can be exercised now and on `dates` even dates, the last of which is `years` away.
    """

    def __init__(
        self,
        spot: float = 36.0,
        strike: float = 40.0,
        rate: float = 0.06,
        volatility: float = 0.2,
        years: float = 1.0,
        dates: int = 50,
    ) -> None:
        reach = math.exp(4 * volatility * math.sqrt(years))
        box = fvi.Interval(min(spot, strike) / reach, max(spot, strike) * reach, log=True)
        step = years / dates
        super().__init__(
            states={"price": box},
            actions={"exercise": fvi.Discrete(2)},
            discount=math.exp(-rate * step),
            horizon=dates,
        )
        self.spot, self.strike = spot, strike
        self.drift, self.spread = (rate - volatility**2 / 2) * step, volatility * math.sqrt(step)

    def initial_state(self) -> dict[str, Any]:
        return {"price": self.spot}

    def shocks(self, x: Any, a: Any) -> dict[str, Any]:
        return {"growth": LogNormal(self.drift, self.spread)}

    def final_value(self, x: Any) -> Tensor:
        return (self.strike - x.price).clamp(min=0)

    def transition(self, x: Any, a: Any, u: Any) -> fvi.Transition:
        payoff = a.exercise * self.final_value(x)
        return fvi.Transition({"price": x.price * u.growth}, payoff, terminated=a.exercise == 1)
