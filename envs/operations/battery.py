"""A battery that trades at uncertain prices."""

import math
from typing import Any

import torch
from torch import Tensor

import torchfvi as fvi


class Battery(fvi.SDP):
    """Buy electricity when it is cheap and sell when it is dear, hour by hour.

    `charge` and `flow` are in MWh, and a positive flow charges. The share `efficiency` of the
    energy survives each way, and `wear` is paid for each MWh taken out. The price follows a daily
    cycle with two peaks, times exp(`news`), where `news` is an AR(1) on `levels` values.
    """

    def __init__(
        self,
        capacity: int = 8,
        power: int = 2,
        efficiency: float = 0.93,
        wear: float = 4.0,
        mean_price: float = 60.0,
        swing: float = 0.3,
        rho: float = 0.85,
        sigma: float = 0.15,
        levels: int = 9,
        beta: float = 0.999,
    ) -> None:
        states = {
            "hour": fvi.Discrete(24),
            "charge": fvi.Discrete(capacity + 1),
            "news": fvi.MarkovChain.rouwenhorst(levels, rho, sigma),
        }
        actions = {"flow": fvi.Discrete(range(-power, power + 1))}
        super().__init__(states=states, actions=actions, discount=beta)
        self.capacity, self.efficiency, self.wear = capacity, efficiency, wear
        angle = torch.arange(24, dtype=torch.float64) * math.tau / 24
        cycle = -0.6 * torch.cos(angle - 0.9) - 0.7 * torch.cos(2 * angle - 0.9)
        self.usual_prices = mean_price * (1 + swing * cycle)

    def initial_state(self) -> dict[str, Any]:
        return {"hour": 0, "charge": 0}

    def action_bounds(self, x: Any, a: Any) -> dict[str, Any]:
        return {"flow": (-x.charge, self.capacity - x.charge)}

    def price(self, x: Any) -> Tensor:
        """For one MWh."""
        return self.usual_prices[x.hour] * x.news.exp()

    def transition(self, x: Any, a: Any, u: Any) -> fvi.Transition:
        price, put, taken = self.price(x), a.flow.clamp(min=0), (-a.flow).clamp(min=0)
        reward = taken * (price * self.efficiency - self.wear) - put * price / self.efficiency
        return fvi.Transition({"hour": (x.hour + 1) % 24, "charge": x.charge + a.flow}, reward)
