"""An inventory with backlogs and a lead time, whose best policy keeps a base stock."""

from typing import Any

import numpy as np
import torch
from scipy import special
from torch import Tensor
from torch.distributions import Gamma

import torchfvi as fvi


class Pipeline(fvi.SDP):
    """Order goods that take `lead_time` periods to come, while unmet demand waits.

    There are `lead_time` continuous states: `stock`, which includes this period's delivery and is
    negative under a backlog, and the orders in the `pipeline`, the next to arrive first. Demand is
    Gamma, with a mean of 1. The best order depends only on their sum, which the model does not say.
    """

    def __init__(
        self,
        lead_time: int = 8,
        penalty: float = 4.0,
        holding_cost: float = 1.0,
        shape: float = 4.0,
        beta: float = 0.95,
    ) -> None:
        if lead_time < 2:
            raise ValueError(f"lead_time must be at least 2, not {lead_time}.")
        reach = 2 + 6 * (lead_time / shape) ** 0.5
        super().__init__(
            states={
                "stock": fvi.Interval(-reach, reach + 2),
                "pipeline": fvi.Interval(0, reach, size=lead_time - 1),
            },
            actions={"order": fvi.Interval(0, reach)},
            discount=beta,
        )
        self.lead_time, self.shape = lead_time, float(shape)
        self.penalty, self.holding_cost = penalty, holding_cost

    def initial_state(self) -> dict[str, Any]:
        return {"stock": 1.0, "pipeline": 1.0}

    def shocks(self, x: Any, a: Any) -> dict[str, Any]:
        return {"demand": Gamma(self.shape, self.shape)}

    def transition(self, x: Any, a: Any, u: Any) -> fvi.Transition:
        left, orders = x.stock - u.demand, [*x.pipeline.unbind(-1), a.order]
        reward = -self.holding_cost * left.clamp(min=0) + self.penalty * left.clamp(max=0)
        return fvi.Transition({"stock": left + orders[0], "pipeline": orders[1:]}, reward)

    @property
    def base_stock(self) -> float:
        """The level to which the best policy raises the sum of the states."""
        share = self.penalty / (self.penalty + self.holding_cost)
        return special.gammaincinv((self.lead_time + 1) * self.shape, share) / self.shape

    def exact_policy(self, states: Tensor) -> Tensor:
        """The best orders [N] at the `states` [N, lead_time]."""
        return (self.base_stock - states.sum(1)).clamp(min=0)

    def exact_value(self, states: Tensor) -> Tensor:
        """The value [N] of `states` whose sum is at most `base_stock`, as it then stays."""
        beta, periods = float(self.discount), np.arange(self.lead_time)
        costs = self._cost(states.cumsum(1).numpy(), periods + 1) @ beta**periods
        later = self._cost(self.base_stock, self.lead_time + 1) * beta**self.lead_time / (1 - beta)
        return -torch.as_tensor(costs + later)

    def excess_cost(self, states: Tensor, orders: Tensor) -> Tensor:
        """What the `orders` [N] add to the best cost. A policy loses the discounted sum."""
        supplies = (states.sum(1) + orders).numpy(), self.base_stock
        own, best = (self._cost(supply, self.lead_time + 1) for supply in supplies)
        return torch.as_tensor(own - best) * float(self.discount) ** self.lead_time

    def _cost(self, supply: Any, periods: Any) -> Any:
        """The expected cost in the last of so many `periods` that the `supply` must serve."""
        shape, level = periods * self.shape, np.maximum(supply, 0) * self.shape
        left = supply * special.gammainc(shape, level) - periods * special.gammainc(
            shape + 1, level
        )
        return self.holding_cost * left + self.penalty * (left + periods - supply)
