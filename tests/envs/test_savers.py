"""Savers with lognormal shocks, against endogenous grids written in NumPy."""

import numpy as np
import pytest
from scipy import special

from tests.envs.recommended import solved

SAVED = np.r_[0, np.geomspace(1e-3, 1e4, 400)]


def mean_one(sizes, points):
    """Every combination of the lognormal shocks' nodes, and their weights."""
    scores, weights = special.roots_hermitenorm(points)
    picks = np.indices([points] * len(sizes)).reshape(len(sizes), -1)
    draws = [np.exp(s * scores[pick] - s**2 / 2) for s, pick in zip(sizes, picks, strict=True)]
    return *draws, (weights / weights.sum())[picks].prod(0)


def test_the_buffer_stock_saver_follows_the_euler_equation():
    permanent, transitory, weights = mean_one([0.1, 0.1], 9)
    cash, eaten, rise = SAVED, SAVED, 1.01 * permanent
    for _ in range(200):
        later = np.interp(1.03 * SAVED[:, None] / rise + transitory, cash, eaten)
        now = (0.96 * 0.98 * 1.03 * (rise * later) ** -2 @ weights) ** -0.5
        cash, eaten = np.r_[0, SAVED + now], np.r_[0, now]
    some = np.array([0.8, 1.2, 2.0, 5.0])
    found = solved("BufferStock-v0").policy(some)[:, 0].numpy()
    assert found == pytest.approx(np.interp(some, cash, eaten), rel=0.01)


def test_the_life_cycle_portfolio_follows_its_euler_equations():
    solution, some = solved("LifeCyclePortfolio-v0"), np.array([2.0, 5.0, 15.0])
    permanent, transitory, market, weights = mean_one([0.1, 0.27, 0.15], 4)
    cash, eaten, excess = SAVED, SAVED, 1.06 * market - 1.02
    for t in reversed(range(79)):
        age, low, high = 21 + t, np.zeros(len(SAVED)), np.ones(len(SAVED))
        rise = (1 + 0.002 * (45 - age)) * permanent if age < 65 else 0.68 if age == 65 else 1.0
        for _ in range(9):
            stocks = (low + high) / 2
            gross = 1.02 + stocks[:, None] * excess
            later = gross * SAVED[:, None] / rise + (transitory if age < 65 else 1)
            marginal = (rise * np.interp(later, cash, eaten)) ** -5
            more = marginal * excess @ weights > 0
            low, high = np.where(more, stocks, low), np.where(more, high, stocks)
        now = (0.96 * np.exp(-0.01 * 2 ** ((age - 60) / 8)) * (gross * marginal) @ weights) ** -0.2
        cash, eaten = np.r_[0, SAVED + now], np.r_[0, now]
        if t in (0, 25, 44, 60):
            c, share = solution.policy(some, t).numpy().T
            assert c == pytest.approx(np.interp(some, cash, eaten), rel=0.01)
            assert share == pytest.approx(np.interp(some, cash[1:], stocks), abs=0.03)


@pytest.mark.parametrize(("gamma", "psi"), [(8.0, 1.5), (4.0, 0.5)])
def test_the_epstein_zin_saver_follows_the_euler_equation(gamma, psi):
    market, income, weights = mean_one([0.1, 0.2], 7)
    gross, rho, beta = 1.04 * market, 1 - 1 / psi, 0.92
    later = SAVED[:, None] * gross + income
    c, v, some = later, later, np.array([0.8, 1.2, 2.0, 5.0])
    for _ in range(250):
        sure = (v ** (1 - gamma) @ weights) ** (1 / (1 - gamma))
        tilt = (v / sure[:, None]) ** (1 / psi - gamma)
        now = (beta * (tilt * gross * c ** (-1 / psi)) @ weights) ** -psi
        cash = np.r_[0, SAVED + now]
        c, eaten = (np.interp(m, cash, np.r_[0, now]) for m in (later, some))
        v = ((1 - beta) * c**rho + beta * np.interp(later - c, SAVED, sure) ** rho) ** (1 / rho)
    found = solved("EpsteinZinSaver-v0", risk_aversion=gamma, elasticity=psi).policy(some)
    assert found[:, 0].numpy() == pytest.approx(eaten, rel=0.005)
