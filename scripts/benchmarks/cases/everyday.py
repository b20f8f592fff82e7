"""Models as people write them, each beside code for that model alone. Errors are relative.

The specialists use endogenous grids where those apply, the best method known for them. Each
error is measured against the same specialist on a far finer grid.
"""

import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import torch
from measure import Comparison, measure
from numba import njit
from torch.distributions import LogNormal

import torchfvi as fvi

Array = np.ndarray
SAFE = 1.02


class Saver(fvi.SDP):
    """Consumption is the choice. With `stocks`, so is the share of savings that is held in them."""

    def __init__(self, gamma: float, beta: float, top: float, stocks: bool = False) -> None:
        super().__init__(
            states={"cash": fvi.Interval(0.2, top, log=stocks)},
            actions={"c": fvi.Interval(0, top)} | ({"share": fvi.Interval(0, 1)} if stocks else {}),
            discount=beta,
            horizon=40 if stocks else None,
        )
        self.gamma, self.stocks = gamma, stocks

    def initial_state(self) -> dict[str, Any]:
        return {"cash": 2.0}

    def shocks(self, x: Any, a: Any) -> dict[str, Any]:
        risky = {"stocks": LogNormal(0.045, 0.16)} if self.stocks else {}
        return {"income": LogNormal(-0.02, 0.2)} | risky

    def action_bounds(self, x: Any, a: Any) -> dict[str, Any]:
        return {"c": (0, x.cash)}

    def transition(self, x: Any, a: Any, u: Any) -> fvi.Transition:
        gross = SAFE + a.share * (u.stocks - SAFE) if self.stocks else SAFE
        cash = (x.cash - a.c) * gross + u.income
        return fvi.Transition({"cash": cash}, a.c ** (1 - self.gamma) / (1 - self.gamma))

    def final_value(self, x: Any) -> Any:
        return x.cash ** (1 - self.gamma) / (1 - self.gamma)


class Household(fvi.SDP):
    def __init__(self, income: fvi.MarkovChain, gross: float, beta: float) -> None:
        box = fvi.Interval(0, 200)
        super().__init__(states={"assets": box, "y": income}, actions={"kept": box}, discount=beta)
        self.gross = gross

    def action_bounds(self, x: Any, a: Any) -> dict[str, Any]:
        return {"kept": (0, self.gross * x.assets + x.y)}

    def transition(self, x: Any, a: Any, u: Any) -> fvi.Transition:
        return fvi.Transition({"assets": a.kept}, torch.log(self.gross * x.assets + x.y - a.kept))


class Battery(fvi.SDP):
    def __init__(self, prices: Array) -> None:
        moves = {"move": fvi.Discrete(range(-10, 11))}
        super().__init__(
            states={"level": fvi.Discrete(101)}, actions=moves, discount=1, horizon=len(prices)
        )
        self.prices = torch.as_tensor(prices)

    def action_bounds(self, x: Any, a: Any) -> dict[str, Any]:
        return {"move": (-x.level, 100 - x.level)}

    def transition(self, x: Any, a: Any, u: Any) -> fvi.Transition:
        paid = self.prices[x.t] * torch.where(a.move > 0, a.move / 0.9, a.move * 0.9)
        return fvi.Transition({"level": x.level + a.move}, -paid)


def lognormal_rule(mu: float, sigma: float, n: int) -> tuple[Array, Array]:
    scores, weights = np.polynomial.hermite_e.hermegauss(n)
    return np.exp(mu + sigma * scores), weights / weights.sum()


@njit(inline="always")
def along(xs: Array, ys: Array, x: float, j: int) -> tuple[float, int]:
    """Linear interpolation, and its cell, which is looked for from the last one, `j`."""
    while j and xs[j] > x:
        j -= 1
    while j + 2 < len(xs) and xs[j + 1] < x:
        j += 1
    return ys[j] + (ys[j + 1] - ys[j]) * (x - xs[j]) / (xs[j + 1] - xs[j]), j


@njit(fastmath=True)
def euler_steps(
    kept: Array, income: Array, excess: Array, weights: Array, gamma: float, beta: float, most: int
) -> tuple[Array, Array, Array]:
    """Cash, consumption and the share of stocks, after `most` periods or once they stand still."""
    cash = np.arange(len(kept) + 1.0)
    spent, shares, new = cash.copy(), np.ones(len(kept)), np.empty(len(kept))
    cells, risky = np.zeros(len(income), np.int64), excess.any()
    for _ in range(most):
        for i in range(len(kept)):
            share, left, right, rising, falling = 1.0, 0.0, 1.0, 0.0, 0.0
            for trial in range(12):
                gain = worth = 0.0
                for k in range(len(income)):
                    gross = SAFE + share * excess[k]
                    c, cells[k] = along(cash, spent, kept[i] * gross + income[k], cells[k])
                    marginal = weights[k] * c**-gamma
                    gain, worth = gain + marginal * excess[k], worth + marginal * gross
                if not risky or abs(gain) < 1e-5 * worth or (share == 1 and gain > 0):
                    break
                if gain > 0:
                    left, rising = share, gain
                else:
                    right, falling = share, gain
                share = left + (right - left) * rising / (rising - falling) if trial else 0.0
            shares[i], new[i] = share, (beta * worth) ** (-1 / gamma)
        change = np.abs(new - spent[1:]).max()
        spent[1:], cash[1:] = new, new + kept
        if change < 1e-7:
            break
    return cash, spent, shares


@njit(fastmath=True)
def mean_assets(grid: Array, income: Array, chain: Array, gross: float, beta: float) -> float:
    """Endogenous grids for log utility, and then a histogram pushed forward."""
    cash = gross * grid.reshape(1, -1) + income.reshape(-1, 1)
    kept, change = 0.9 * cash, 1.0
    while change > 1e-8:
        needed, change = 1 / (beta * gross * (chain @ (1 / (cash - kept)))) + grid, 0.0
        for z in range(len(income)):
            j = 0
            for i in range(len(grid)):
                new, j = along(needed[z], grid, cash[z, i], j)
                new = min(max(new, 0.0), grid[-1])
                change, kept[z, i] = max(change, abs(new - kept[z, i])), new
    places = np.interp(kept.ravel(), grid, np.arange(len(grid)) * (1 - 1e-15)).reshape(kept.shape)
    mass, change = np.full(kept.shape, 1 / kept.size), 1.0
    while change > 1e-10:
        moved = np.zeros_like(mass)
        for z in range(len(income)):
            for i in range(len(grid)):
                j = int(places[z, i])
                moved[z, j] += (j + 1 - places[z, i]) * mass[z, i]
                moved[z, j + 1] += (places[z, i] - j) * mass[z, i]
        moved = chain.T @ moved
        mass, change = moved, np.abs(moved - mass).max()
    return mass.sum(0) @ grid


def arbitrage(prices: Array) -> float:
    moves = np.arange(-10, 11)
    after, bought = np.arange(101)[:, None] + moves, np.where(moves > 0, moves / 0.9, moves * 0.9)
    barred, after, value = (
        np.where((after < 0) | (after > 100), -np.inf, 0),
        after.clip(0, 100),
        np.zeros(101),
    )
    for price in prices[::-1]:
        value = (value[after] + barred - price * bought).max(1)
    return value[50]


def saving(stocks: bool) -> Iterator[Comparison]:
    """Beside the specialist's usual grid, and one as accurate as ours if that is far finer."""
    gamma, beta, top, n = (5.0, 0.96, 60, 7) if stocks else (3.0, 0.95, 20, 9)
    (income, p), (gross, q) = lognormal_rule(-0.02, 0.2, n), lognormal_rule(0.045, 0.16, n)
    rule = np.tile(income, n), np.repeat(gross - SAFE, n), np.outer(q, p).ravel()
    rule, at = rule if stocks else (income, 0 * income, p), np.linspace(0.5, 8, 16)

    def specialist(points: int) -> Array:
        kept = top * np.linspace(0, 1, points) ** (3 if stocks else 2)
        return np.interp(at, *euler_steps(kept, *rule, gamma, beta, 40 if stocks else 10**4)[:2])

    def error(found: Array) -> float:
        return np.abs(found / truth - 1).max()

    model, truth = Saver(gamma, beta, top, stocks), specialist(8000)
    ours = measure(lambda: fvi.solve(model, sampler=fvi.Quadrature(n)))
    own = error(ours.result.policy(at[:, None])[:, 0].numpy())
    name = "Life-cycle portfolio, 40 periods" if stocks else "Saver, choosing consumption"
    equal = next(points for points in range(257, 8000, 64) if error(specialist(points)) <= own)
    for points in (257, equal) if equal > 2 * 257 else (257,):
        theirs = measure(partial(specialist, points))
        peer = f"Endogenous grids in Numba, {points:,} points"
        yield Comparison(name, peer, ours, theirs, (own, error(theirs.result)), 1e-2)


def household() -> Comparison:
    logs = fvi.MarkovChain.rouwenhorst(7, 0.966, 0.5 * (1 - 0.966**2) ** 0.5)
    given = 0.785 * logs.values.exp().numpy(), logs.matrix.numpy(), 1.01, 0.982
    model = Household(fvi.MarkovChain(*given[:2]), *given[2:])
    grid, fine = (np.geomspace(0.25, 200.25, n) - 0.25 for n in (500, 4000))

    def solved() -> float:
        solution = fvi.solve(model, fvi.Spline({"assets": grid}))
        return float(solution.stationary_distribution() @ solution.nodes[:, 0])

    ours, theirs, truth = (
        measure(solved),
        measure(lambda: mean_assets(grid, *given)),
        mean_assets(fine, *given),
    )
    errors = abs(ours.result / truth - 1), abs(theirs.result / truth - 1)
    return Comparison(
        "Household and its distribution", "Endogenous grids in Numba", ours, theirs, errors, 3e-3
    )


def battery() -> Comparison:
    prices = (
        50 + 20 * np.sin(np.arange(8760) * np.pi / 12) + np.random.default_rng(0).normal(0, 8, 8760)
    )
    ours, theirs = measure(lambda: fvi.solve(Battery(prices))), measure(lambda: arbitrage(prices))
    error = abs(ours.result.value([[50]]).item() / theirs.result - 1)
    return Comparison("Battery, 8,760 periods", "A NumPy loop", ours, theirs, (error, 0.0), 1e-9)


def panel() -> Comparison:
    solution, (income, p) = fvi.solve(Saver(3.0, 0.95, 20)), lognormal_rule(-0.02, 0.2, 31)
    policy = euler_steps(20 * np.linspace(0, 1, 257) ** 2, income, 0 * income, p, 3.0, 0.95, 10**4)

    def interpolated() -> float:
        cash, random = np.full(10_000, 2.0), np.random.default_rng(0)
        for _ in range(100):
            cash = SAFE * (cash - np.interp(cash, *policy[:2])) + random.lognormal(
                -0.02, 0.2, 10_000
            )
        return cash.mean()

    ours, theirs = (
        measure(lambda: fvi.simulate(solution, episodes=10_000, steps=100)),
        measure(interpolated),
    )
    error = abs(ours.result["cash"][:, -1].mean().item() / theirs.result - 1)
    name = "Simulating 10,000 savers for 100 periods"
    return Comparison(name, "`np.interp` of a known policy", ours, theirs, (error, 0.0), 0.03)


def comparisons() -> Iterator[Comparison]:
    with warnings.catch_warnings(action="ignore", category=fvi.BoxWarning):
        yield from saving(stocks=False)
        yield from saving(stocks=True)
        yield household()
        yield battery()
        yield panel()
