"""The (s, S) inventory problem of Zheng and Federgruen (1991)."""

from typing import Any

from torch.distributions import Poisson

import torchfvi as fvi


class Inventory(fvi.SDP):
    """Restock at a fixed cost, for the least average cost: the best policy is of (s, S) form.

    The action is the `level` to order up to, which arrives at once. Demand is Poisson. Negative
    stock is owed to customers, and the stock stays within [low, high].
    """

    def __init__(
        self,
        mean_demand: float = 10.0,
        order_cost: float = 64.0,
        holding_cost: float = 1.0,
        backorder_cost: float = 9.0,
        low: int = -40,
        high: int = 100,
    ) -> None:
        levels = fvi.Discrete(range(low, high + 1))
        super().__init__(
            states={"stock": levels}, actions={"level": levels}, discount=1.0, average_reward=True
        )
        self.mean_demand, self.low, self.high = float(mean_demand), low, high
        self.order_cost, self.holding_cost = order_cost, holding_cost
        self.backorder_cost = backorder_cost

    def initial_state(self) -> dict[str, Any]:
        return {"stock": 0}

    def shocks(self, x: Any, a: Any) -> dict[str, Any]:
        return {"demand": Poisson(self.mean_demand)}

    def action_bounds(self, x: Any, a: Any) -> dict[str, Any]:
        return {"level": (x.stock, self.high)}

    def transition(self, x: Any, a: Any, u: Any) -> fvi.Transition:
        left = a.level - u.demand
        cost = self.holding_cost * left.clamp(min=0) - self.backorder_cost * left.clamp(max=0)
        reward = -self.order_cost * (a.level > x.stock) - cost
        return fvi.Transition({"stock": left.clamp(min=self.low)}, reward)
