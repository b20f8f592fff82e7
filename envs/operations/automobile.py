"""Howard's (1960) automobile replacement. Each table runs over the ages 0 to 40 quarters."""

from typing import Any

import torch
from torch.distributions import Bernoulli

import torchfvi as fvi

# fmt: off
PRICE = [
    2000, 1840, 1680, 1560, 1300, 1220, 1150, 1080, 900, 840, 780, 730, 600, 560, 520, 480, 440,
    420, 400, 380, 360, 345, 330, 315, 300, 290, 280, 265, 250, 240, 230, 220, 210, 200, 190, 180,
    170, 160, 150, 140, 130,
]
TRADE_IN = [
    1600, 1460, 1340, 1230, 1050, 980, 910, 840, 710, 650, 600, 550, 480, 430, 390, 360, 330, 310,
    290, 270, 255, 240, 225, 210, 200, 190, 180, 170, 160, 150, 145, 140, 135, 130, 120, 115, 110,
    105, 95, 87, 80,
]
UPKEEP = [
    50, 53, 56, 59, 62, 65, 68, 71, 75, 78, 81, 84, 87, 90, 93, 96, 100, 103, 106, 109, 112, 115,
    118, 121, 125, 129, 133, 137, 141, 145, 150, 155, 160, 167, 175, 182, 190, 205, 220, 235, 250,
]
SURVIVAL = [
    1, 0.999, 0.998, 0.997, 0.996, 0.994, 0.991, 0.988, 0.985, 0.983, 0.98, 0.975, 0.97, 0.965,
    0.96, 0.955, 0.95, 0.945, 0.94, 0.935, 0.93, 0.925, 0.919, 0.91, 0.9, 0.89, 0.88, 0.865, 0.85,
    0.82, 0.79, 0.76, 0.73, 0.66, 0.59, 0.51, 0.43, 0.3, 0.2, 0.1, 0,
]
# fmt: on
KEEP, WRECK = -1, 40


class Automobile(fvi.SDP):
    """Each quarter, keep a car or trade it for one of another age.

    The action `buy` is the age of the car to buy, or −1 to keep. A car that breaks down counts as
    40 quarters old. With β = 1 the objective is the average reward.
    """

    def __init__(self, beta: float = 1.0) -> None:
        super().__init__(
            states={"age": fvi.Discrete(range(1, WRECK + 1))},
            actions={"buy": fvi.Discrete(range(KEEP, WRECK))},
            discount=beta,
            average_reward=beta == 1,
        )
        tables = torch.tensor([PRICE, TRADE_IN, UPKEEP, SURVIVAL], dtype=torch.float64)
        self.price, self.trade_in, self.upkeep, self.survival = tables

    def initial_state(self) -> dict[str, Any]:
        return {"age": 12}

    def driven(self, x: Any, a: Any) -> Any:
        """The age of the car that is driven this quarter."""
        return torch.where(a.buy == KEEP, x.age, a.buy)

    def shocks(self, x: Any, a: Any) -> dict[str, Any]:
        return {"survives": Bernoulli(self.survival[self.driven(x, a)])}

    def transition(self, x: Any, a: Any, u: Any) -> fvi.Transition:
        age = self.driven(x, a)
        trade = torch.where(a.buy == KEEP, 0.0, self.trade_in[x.age] - self.price[age])
        older = torch.where(u.survives == 1, age + 1, WRECK)
        return fvi.Transition({"age": older}, reward=trade - self.upkeep[age])
