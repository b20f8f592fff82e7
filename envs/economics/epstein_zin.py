"""Saving under the recursive preferences of Epstein and Zin (1989)."""

from typing import Any

from torch import distributions as dist

import torchfvi as fvi


class EpsteinZinSaver(fvi.SDP):
    """A saver who cannot borrow, and whose aversion to risk is apart from that to change.

    The gross return on savings has the mean 1 + `interest`, and income the mean one. Both are
    lognormal, with shocks of the sizes `volatility` and `sigma`.
    """

    def __init__(
        self,
        beta: float = 0.92,
        risk_aversion: float = 8.0,
        elasticity: float = 1.5,
        interest: float = 0.04,
        volatility: float = 0.1,
        sigma: float = 0.2,
    ) -> None:
        super().__init__(
            states={"cash": fvi.Interval(0.2, 40, log=True)},
            actions={"c": fvi.Interval(0, 40)},
            discount=beta,
            preferences=fvi.EpsteinZin(risk_aversion, elasticity),
        )
        self.interest, self.sizes = interest, {"market": volatility, "income": sigma}

    def initial_state(self) -> dict[str, Any]:
        return {"cash": 1.0}

    def shocks(self, x: Any, a: Any) -> dict[str, Any]:
        return {name: dist.LogNormal(-(size**2) / 2, size) for name, size in self.sizes.items()}

    def action_bounds(self, x: Any, a: Any) -> dict[str, Any]:
        return {"c": (0, x.cash)}

    def transition(self, x: Any, a: Any, u: Any) -> fvi.Transition:
        savings = (1 + self.interest) * u.market * (x.cash - a.c)
        return fvi.Transition({"cash": savings + u.income}, a.c)
