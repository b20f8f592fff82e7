"""Models in their own units and on careless boxes, each with its best action in closed form.

`judge` takes simulated paths, and gives what each step loses and the best action there.
"""

import math
from typing import Any

import numpy as np
import torch
from scipy import linalg, optimize, stats
from torch import Tensor
from torch.distributions import Gamma, LogNormal, Normal, Uniform

import torchfvi as fvi


class Drawdown(fvi.SDP):
    """Living off savings in dollars, with power utility and lognormal returns (Samuelson, 1969)."""

    def __init__(
        self, gamma: float = 3.0, risk: float = 0.1, high: float = 5e7, horizon: int | None = None
    ) -> None:
        states, actions = {"wealth": fvi.Interval(0, high)}, {"spend": fvi.Interval(0, high)}
        super().__init__(states=states, actions=actions, discount=0.95, horizon=horizon)
        self.gamma, self.risk = gamma, risk

    def initial_state(self) -> dict[str, Any]:
        return {"wealth": 5e5}

    def shocks(self, x: Any, a: Any) -> dict[str, Any]:
        return {"gross": LogNormal(0.03, self.risk)} if self.risk else {}

    def action_bounds(self, x: Any, a: Any) -> dict[str, Any]:
        return {"spend": (0, x.wealth)}

    def utility(self, spent: Tensor) -> Tensor:
        return (spent / 1e4) ** (1 - self.gamma) / (1 - self.gamma)

    def transition(self, x: Any, a: Any, u: Any) -> fvi.Transition:
        gross = u.gross if self.risk else math.exp(0.03)
        return fvi.Transition({"wealth": gross * (x.wealth - a.spend)}, self.utility(a.spend))

    def final_value(self, x: Any) -> Tensor:
        return self.utility(x.wealth)

    def judge(self, paths: fvi.Trajectories) -> tuple[Tensor, Tensor]:
        wealth, spent, power = paths["wealth"][:, :-1], paths["spend"], 1 - self.gamma
        carry = 0.95 * math.exp(0.03 * power + (self.risk * power) ** 2 / 2)
        left = (self.horizon or math.inf) - torch.arange(spent.shape[1], dtype=spent.dtype)
        patience = carry ** (1 / self.gamma)
        now, later = ((1 - patience ** (left + k)) / (1 - patience) for k in (1, 0))
        worth = self.utility(spent) + carry * later**self.gamma * self.utility(wealth - spent)
        return now**self.gamma * self.utility(wealth) - worth, wealth / now


class Economy(fvi.SDP):
    """Capital and persistent productivity, with log utility (Brock and Mirman, 1972)."""

    def __init__(self, high: float = math.inf, reach: float = math.inf) -> None:
        states = {"capital": fvi.Interval(0, high), "z": fvi.Interval(-reach, reach)}
        super().__init__(states=states, actions={"eat": fvi.Interval(0, math.inf)}, discount=0.96)

    def initial_state(self) -> dict[str, Any]:
        return {"capital": 100.0, "z": 0.0}

    def shocks(self, x: Any, a: Any) -> dict[str, Any]:
        return {"news": Normal(0.0, 0.03)}

    def action_bounds(self, x: Any, a: Any) -> dict[str, Any]:
        return {"eat": (0, 100 * x.z.exp() * x.capital**0.36)}

    def transition(self, x: Any, a: Any, u: Any) -> fvi.Transition:
        capital = 100 * x.z.exp() * x.capital**0.36 - a.eat
        return fvi.Transition({"capital": capital, "z": 0.95 * x.z + u.news}, a.eat.log())

    def judge(self, paths: fvi.Trajectories) -> tuple[Tensor, Tensor]:
        output, eaten = (100 * paths["z"].exp() * paths["capital"] ** 0.36)[:, :-1], paths["eat"]
        saved = 0.36 * 0.96
        loss = saved / (1 - saved) * (saved * output / (output - eaten)).log()
        return loss + ((1 - saved) * output / eaten).log(), (1 - saved) * output


class Rooms(fvi.SDP):
    """A row of `n` rooms that leak heat to each other, with a heater in the first."""

    def __init__(self, n: int = 2, reach: float = 1000.0) -> None:
        states = {"degrees": fvi.Interval(20 - reach, 20 + reach, size=n)}
        super().__init__(states=states, actions={"heat": fvi.Interval(-20, 20)}, discount=0.9)
        self.leaks = torch.from_numpy(0.6 * np.eye(n) + 0.2 * (np.eye(n, k=1) + np.eye(n, k=-1)))
        self.first = torch.eye(n, dtype=torch.float64)[0]

    def initial_state(self) -> dict[str, Any]:
        return {"degrees": Uniform(16.0, 24.0)}

    def shocks(self, x: Any, a: Any) -> dict[str, Any]:
        return {"weather": Normal(0.0, 0.5)}

    def transition(self, x: Any, a: Any, u: Any) -> fvi.Transition:
        gaps = x.degrees - 20
        after = gaps @ self.leaks + a.heat[..., None] * self.first + u.weather[..., None]
        return fvi.Transition({"degrees": 20 + after}, -(gaps**2).sum(-1) - a.heat**2)

    def judge(self, paths: fvi.Trajectories) -> tuple[Tensor, Tensor]:
        a, b = 0.9**0.5 * self.leaks.numpy(), 0.9**0.5 * self.first.numpy()[:, None]
        cost = linalg.solve_discrete_are(a, b, np.eye(len(a)), [[1.0]])
        steepness = 1 + (b.T @ cost @ b).item()
        best = (20 - paths["degrees"][:, :-1]) @ torch.from_numpy(b.T @ cost @ a)[0] / steepness
        return steepness * (paths["heat"] - best) ** 2, best


class Warehouse(fvi.SDP):
    """Orders arrive at once, and unmet demand waits. It pays to order up to a fractile."""

    def __init__(self, reach: float = 1e5) -> None:
        states, actions = {"stock": fvi.Interval(-reach, reach)}, {"order": fvi.Interval(0, 5000)}
        super().__init__(states=states, actions=actions, discount=0.97)

    def initial_state(self) -> dict[str, Any]:
        return {"stock": 0.0}

    def shocks(self, x: Any, a: Any) -> dict[str, Any]:
        return {"demand": Gamma(3.0, 0.01)}

    def transition(self, x: Any, a: Any, u: Any) -> fvi.Transition:
        stock = x.stock + a.order - u.demand
        return fvi.Transition({"stock": stock}, -stock.clamp(min=0) + 49 * stock.clamp(max=0))

    def judge(self, paths: fvi.Trajectories) -> tuple[Tensor, Tensor]:
        def cost(level: Any) -> Any:
            short = 300 * stats.gamma.sf(level / 100, 4) - level * stats.gamma.sf(level / 100, 3)
            return level - 300 + 50 * short

        best, stock = 100 * stats.gamma.ppf(0.98, 3), paths["stock"][:, :-1]
        loss = cost((stock + paths["order"]).numpy()) - cost(stock.clamp(min=best).numpy())
        return torch.from_numpy(loss), (best - stock).clamp(min=0)


class JobSearch(fvi.SDP):
    """Take a wage for good, or draw a benefit of 1 and another offer."""

    offers = stats.lognorm(0.5)

    def __init__(self, high: float = 20.0) -> None:
        states, actions = {"offer": fvi.Interval(0, high)}, {"accept": fvi.Discrete(2)}
        super().__init__(states=states, actions=actions, discount=0.95)

    def initial_state(self) -> dict[str, Any]:
        return {"offer": self.offers}

    def shocks(self, x: Any, a: Any) -> dict[str, Any]:
        return {"offer": self.offers}

    def transition(self, x: Any, a: Any, u: Any) -> fvi.Transition:
        reward = torch.where(a.accept == 1, x.offer / (1 - self.discount), 1.0)
        return fvi.Transition({"offer": u.offer}, reward, terminated=a.accept == 1)

    def least_wage(self) -> float:
        offers = self.offers
        return optimize.brentq(lambda w: 1 - w + 19 * offers.expect(lambda v: v - w, lb=w), 1, 4)

    def judge(self, paths: fvi.Trajectories) -> tuple[Tensor, Tensor]:
        gain = 20 * (paths["offer"][:, :-1] - self.least_wage())
        return gain.abs() * ((paths["accept"] == 1) != (gain > 0)), (gain > 0).double()


def truth(solution: fvi.Solution, episodes: int = 32, steps: int = 60) -> tuple[float, ...]:
    """Where the policy goes: its loss, its mean distance from the best action, and that's size."""
    model: Any = solution.model
    paths = fvi.simulate(solution, episodes=episodes, steps=min(steps, model.horizon or steps))
    (loss, best), (name,) = model.judge(paths), model.actions
    time = paths.running * float(model.discount) ** torch.arange(loss.shape[1]) / episodes
    figures = loss, (paths[name] - best).abs() / time.sum(), best.abs() / time.sum()
    return tuple(float((time * own.nan_to_num()).sum()) for own in figures)
