"""The perishable inventory of De Moor and others (2022)."""

from typing import Any

import numpy as np
import torch
from scipy import special

import torchfvi as fvi


class PerishableInventory(fvi.SDP):
    """Order goods that expire, and meet a random demand from the oldest first.

    `stock` counts the units by age, oldest first. With a `lead_time` above one, `pipeline` holds
    the orders on their way, the next to arrive first. Demand is Gamma(`mean_demand`, 1), rounded,
    and at most 100. There are (max_order + 1)^(life + lead_time − 1) states.
    """

    def __init__(
        self,
        life: int = 2,
        lead_time: int = 1,
        max_order: int = 10,
        mean_demand: float = 4.0,
        order_cost: float = 3.0,
        shortage_cost: float = 5.0,
        waste_cost: float = 7.0,
        holding_cost: float = 1.0,
        beta: float = 0.99,
    ) -> None:
        if min(life, lead_time) < 1:
            raise ValueError(f"life and lead_time must be at least 1, not {life} and {lead_time}.")
        sizes = {"pipeline": lead_time - 1, "stock": life}
        super().__init__(
            states={name: fvi.Discrete(max_order + 1, size=n) for name, n in sizes.items() if n},
            actions={"order": fvi.Discrete(max_order + 1)},
            discount=beta,
        )
        edges = np.r_[0, np.arange(100) + 0.5, np.inf]
        self.demand = fvi.Empirical(np.arange(101), np.diff(special.gammainc(mean_demand, edges)))
        self.order_cost, self.shortage_cost = order_cost, shortage_cost
        self.waste_cost, self.holding_cost = waste_cost, holding_cost

    def initial_state(self) -> dict[str, Any]:
        return dict.fromkeys(self.states, 0)

    def shocks(self, x: Any, a: Any) -> dict[str, Any]:
        return {"demand": self.demand}

    def transition(self, x: Any, a: Any, u: Any) -> fvi.Transition:
        left = torch.minimum(x.stock, (x.stock.cumsum(-1) - u.demand[..., None]).clamp(min=0))
        expired, kept = left[..., 0], left[..., 1:]
        cost = (
            self.shortage_cost * (u.demand - x.stock.sum(-1)).clamp(min=0)
            + self.waste_cost * expired
            + self.holding_cost * kept.sum(-1)
        )
        # Lists, unlike stacked tensors, let the solver see what each entry depends on.
        orders = [*x.pipeline.unbind(-1), a.order] if "pipeline" in self.states else [a.order]
        state = {"pipeline": orders[1:], "stock": [*kept.unbind(-1), orders[0]]}
        reward = -self.order_cost * a.order - cost
        return fvi.Transition({name: state[name] for name in self.states}, reward)
