"""The Bermudan max-call of Andersen and Broadie (2004)."""

import math
from typing import Any

from torch import Tensor
from torch.distributions import LogNormal

import torchfvi as fvi


class MaxCall(fvi.SDP):
    """Hold or exercise a call on the dearest of several independent stocks.

    It can be exercised now and on `dates` even dates, the last of which is `years` away.
    """

    def __init__(
        self,
        assets: int = 2,
        spot: float = 100.0,
        strike: float = 100.0,
        rate: float = 0.05,
        dividend: float = 0.1,
        volatility: float = 0.2,
        years: float = 3.0,
        dates: int = 9,
    ) -> None:
        high = max(spot, strike) * math.exp(4 * volatility * math.sqrt(years))
        step = years / dates
        super().__init__(
            # Not a log axis: deep in the money, the value is linear in the price itself.
            states={"prices": fvi.Interval(0, high, size=assets)},
            actions={"exercise": fvi.Discrete(2)},
            discount=math.exp(-rate * step),
            horizon=dates,
        )
        self.assets, self.spot, self.strike = assets, spot, strike
        self.drift = (rate - dividend - volatility**2 / 2) * step
        self.spread = volatility * math.sqrt(step)

    def initial_state(self) -> dict[str, Any]:
        return {"prices": self.spot}

    def shocks(self, x: Any, a: Any) -> dict[str, Any]:
        return {f"growth{i}": LogNormal(self.drift, self.spread) for i in range(self.assets)}

    def final_value(self, x: Any) -> Tensor:
        return (x.prices.amax(-1) - self.strike).clamp(min=0)

    def transition(self, x: Any, a: Any, u: Any) -> fvi.Transition:
        prices = [x.prices[..., i] * getattr(u, f"growth{i}") for i in range(self.assets)]
        payoff = a.exercise * self.final_value(x)
        return fvi.Transition({"prices": prices}, payoff, terminated=a.exercise == 1)
