"""Aiyagari's (1994) economy: households hold the capital that firms rent."""

from typing import Any

import torchfvi as fvi
from torchfvi_envs.economics.household import IncomeFluctuation


class Aiyagari(IncomeFluctuation):
    """The household at a given `interest`, and the wage that firms then pay.

    Output is K^α L^(1−α), and capital wears out at the rate δ. Log labour has persistence ρ and
    the standard deviation `spread`. The default interest is that of the equilibrium.
    """

    def __init__(
        self,
        interest: float = 0.0358,
        beta: float = 0.96,
        gamma: float = 3.0,
        rho: float = 0.9,
        spread: float = 0.2,
        alpha: float = 0.36,
        delta: float = 0.08,
        high: float = 100.0,
    ) -> None:
        super().__init__(beta, interest, gamma, rho, spread * (1 - rho**2) ** 0.5, high=high)
        self.intensity = (alpha / (interest + delta)) ** (1 / (1 - alpha))
        self.wage = (1 - alpha) * self.intensity**alpha

    def cash(self, x: Any) -> Any:
        return (1 + self.interest) * x.assets + self.wage * x.z.exp()


def excess_capital(solution: fvi.Solution, **_: float) -> Any:
    """For `fvi.equilibrium`: what households hold, less what firms demand."""
    demand: Any = solution.model.intensity
    return solution.population().mean(lambda x, a: x.assets - demand * x.z.exp())
