"""Carroll's (1997) buffer-stock saver."""

from typing import Any

from torch import distributions as dist

import torchfvi as fvi
from torchfvi_envs.economics.utility import crra


class BufferStock(fvi.SDP):
    """A saver who cannot borrow, with cash and consumption as multiples of permanent income.

    That income grows by the factor `growth`. It and each year's income have lognormal shocks of
    mean one, of the sizes `permanent` and `transitory`. Utility has risk aversion γ.
    """

    def __init__(
        self,
        beta: float = 0.96,
        interest: float = 0.03,
        gamma: float = 2.0,
        growth: float = 1.01,
        survival: float = 0.98,
        permanent: float = 0.1,
        transitory: float = 0.1,
    ) -> None:
        states, actions = {"cash": fvi.Interval(0.3, 30, log=True)}, {"c": fvi.Interval(0, 30)}
        super().__init__(states=states, actions=actions, discount=beta)
        self.interest, self.gamma, self.growth, self.survival = interest, gamma, growth, survival
        self.sizes = {"permanent": permanent, "transitory": transitory}

    def initial_state(self) -> dict[str, Any]:
        return {"cash": 1.0}

    def shocks(self, x: Any, a: Any) -> dict[str, Any]:
        return {name: dist.LogNormal(-(size**2) / 2, size) for name, size in self.sizes.items()}

    def action_bounds(self, x: Any, a: Any) -> dict[str, Any]:
        return {"c": (0, x.cash)}

    def transition(self, x: Any, a: Any, u: Any) -> fvi.Transition:
        rise = self.growth * u.permanent
        return fvi.Transition(
            {"cash": (1 + self.interest) * (x.cash - a.c) / rise + u.transitory},
            crra(a.c, self.gamma),
            discount=self.discount * rise ** (1 - self.gamma),
            survival=self.survival,
        )
