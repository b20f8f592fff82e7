"""The income-fluctuation problem at the heart of Bewley and Aiyagari models."""

from typing import Any

import torchfvi as fvi
from torchfvi_envs.economics.utility import crra


class IncomeFluctuation(fvi.SDP):
    """A household that cannot borrow saves against a persistent income.

    Log income is Rouwenhorst's chain on `levels` values, for an autoregression with persistence
    ρ and innovations of size σ. Utility has risk aversion γ, and saving is at most `high`.
    """

    def __init__(
        self,
        beta: float = 0.96,
        interest: float = 0.02,
        gamma: float = 2.0,
        rho: float = 0.9,
        sigma: float = 0.2,
        levels: int = 7,
        high: float = 40.0,
    ) -> None:
        assets = fvi.Interval(0, high)
        super().__init__(
            states={"assets": assets, "z": fvi.MarkovChain.rouwenhorst(levels, rho, sigma)},
            actions={"saving": assets},
            discount=beta,
        )
        self.interest, self.gamma, self.high = interest, gamma, high

    def initial_state(self) -> dict[str, Any]:
        return {"assets": 1.0}

    def cash(self, x: Any) -> Any:
        """What there is to spend or save."""
        return (1 + self.interest) * x.assets + x.z.exp()

    def action_bounds(self, x: Any, a: Any) -> dict[str, Any]:
        return {"saving": (0, self.cash(x))}

    def transition(self, x: Any, a: Any, u: Any) -> fvi.Transition:
        return fvi.Transition({"assets": a.saving}, crra(self.cash(x) - a.saving, self.gamma))
