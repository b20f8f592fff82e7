"""Consumption and stocks over a life, after Cocco, Gomes and Maenhout (2005)."""

from typing import Any

import torch
from torch import distributions as dist

import torchfvi as fvi
from torchfvi_envs.economics.utility import crra


class LifeCyclePortfolio(fvi.SDP):
    """From 20 on, with cash and consumption as multiples of permanent income.

    Income is risky, and peaks at 45. From 65 it is a safe `pension`, as a share of the last. The
    risk of dying doubles every eight years. Bonds pay 2%, and stocks a `premium` more on average.
    """

    def __init__(
        self,
        beta: float = 0.96,
        gamma: float = 5.0,
        premium: float = 0.04,
        pension: float = 0.68,
        years: int = 80,
    ) -> None:
        super().__init__(
            states={"cash": fvi.Interval(0.1, 2000, log=True)},
            actions={"c": fvi.Interval(0, 2000), "stocks": fvi.Interval(0, 1)},
            discount=beta,
            horizon=years,
        )
        self.gamma, self.premium, self.pension = gamma, premium, pension

    def initial_state(self) -> dict[str, Any]:
        return {"cash": 1.0}

    def shocks(self, x: Any, a: Any) -> dict[str, Any]:
        sizes = {"permanent": 0.1, "transitory": 0.27, "market": 0.15}
        return {name: dist.LogNormal(-(size**2) / 2, size) for name, size in sizes.items()}

    def action_bounds(self, x: Any, a: Any) -> dict[str, Any]:
        return {"c": (0, x.cash)}

    def transition(self, x: Any, a: Any, u: Any) -> fvi.Transition:
        age = 21 + x.t  # next year's
        retired = torch.where(age == 65, self.pension, 1.0)
        rise = torch.where(age < 65, (1 + 0.002 * (45 - age)) * u.permanent, retired)
        gross = 1.02 + a.stocks * ((1.02 + self.premium) * u.market - 1.02)
        return fvi.Transition(
            {"cash": gross * (x.cash - a.c) / rise + torch.where(age < 65, u.transitory, 1.0)},
            crra(a.c, self.gamma),
            discount=self.discount * rise ** (1 - self.gamma),
            survival=torch.exp(-0.01 * 2 ** ((age - 60) / 8)),
        )
