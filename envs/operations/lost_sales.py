"""The lost-sales inventory with a lead time of Zipkin (2008)."""

from typing import Any

from torch import Tensor
from torch.distributions import Poisson

import torchfvi as fvi


class LostSales(fvi.SDP):
    """Order goods that take `lead_time` periods to come, and lose the demand that finds none.

    `stock` includes this period's delivery, and `pipeline` holds the orders on their way, the next
    to arrive first. Demand is Poisson, and the objective is the average cost. Units beyond
    `max_stock` are thrown away. A higher demand needs a higher `max_stock` and `max_order`.
    """

    def __init__(
        self,
        lead_time: int = 2,
        penalty: float = 4.0,
        holding_cost: float = 1.0,
        mean_demand: float = 5.0,
        max_order: int = 10,
        max_stock: int = 30,
    ) -> None:
        if lead_time < 1:
            raise ValueError(f"lead_time must be at least 1, not {lead_time}.")
        states = {"stock": fvi.Discrete(max_stock + 1)}
        if lead_time > 1:
            states["pipeline"] = fvi.Discrete(max_order + 1, size=lead_time - 1)
        orders = {"order": fvi.Discrete(max_order + 1)}
        super().__init__(states=states, actions=orders, discount=1.0, average_reward=True)
        self.penalty, self.holding_cost = penalty, holding_cost
        self.mean_demand, self.max_stock = float(mean_demand), max_stock

    def initial_state(self) -> dict[str, Any]:
        return dict.fromkeys(self.states, 0)

    def shocks(self, x: Any, a: Any) -> dict[str, Any]:
        return {"demand": Poisson(self.mean_demand)}

    def transition(self, x: Any, a: Any, u: Any) -> fvi.Transition:
        left, lost = (x.stock - u.demand).clamp(min=0), (u.demand - x.stock).clamp(min=0)
        orders = [*x.pipeline.unbind(-1), a.order] if "pipeline" in self.states else [a.order]
        state = {"stock": (left + orders[0]).clamp(max=self.max_stock), "pipeline": orders[1:]}
        reward = -self.holding_cost * left - self.penalty * lost
        return fvi.Transition({name: state[name] for name in self.states}, reward)

    def base_stock(self, level: int) -> Any:
        """The usual rule, as a policy: order up to `level`, counting what is on its way."""

        def policy(states: Tensor) -> Tensor:
            return (level - states.sum(1)).clamp(0, self.actions["order"].high)

        return policy
