"""The household, the life cycle and the bus engine, against solvers written here in NumPy."""

import numpy as np
import pytest
from scipy import special

import torchfvi as fvi
from tests.envs.recommended import solved
from torchfvi_envs.economics.aiyagari import Aiyagari, excess_capital


def endogenous_grid_consumption(assets, income, matrix, beta=0.96, gross=1.02, gamma=2.0):
    """Carroll's method, which iterates on the Euler equation and has no value function."""
    cash = gross * assets + income[:, None]
    consumption = cash
    for _ in range(600):
        spent = (beta * gross * matrix @ consumption**-gamma) ** (-1 / gamma)
        saved = [np.interp(m, assets + c, assets) for m, c in zip(cash, spent, strict=True)]
        consumption = cash - np.array(saved)
    return consumption


def test_household_consumes_as_the_euler_equation_says():
    solution = solved("IncomeFluctuation-v0")
    chain, assets = solution.model.states["z"], 40 * np.linspace(0, 1, 1500) ** 2
    levels = chain.values.numpy()
    expected = endogenous_grid_consumption(assets, np.exp(levels), chain.matrix.numpy())
    for z, consumption in zip(levels, expected, strict=True):
        some = assets[:1000:20]
        saving = solution.policy({"assets": some, "z": np.full_like(some, z)})[:, 0].numpy()
        assert 1.02 * some + np.exp(z) - saving == pytest.approx(consumption[:1000:20], rel=3e-3)


def capital_per_worker(r, labour, matrix):
    """Supply less demand, with a histogram that is moved by the endogenous grid's policy."""
    demand, assets = (0.36 / (r + 0.08)) ** (1 / 0.64), 100 * np.linspace(0, 1, 600) ** 2
    income = 0.64 * demand**0.36 * labour
    eaten = endogenous_grid_consumption(assets, income, matrix, gross=1 + r, gamma=3.0)
    place = np.interp((1 + r) * assets + income[:, None] - eaten, assets, np.arange(600))
    cell = place.astype(int).clip(max=598)
    index, share = (cell + 600 * np.arange(len(labour))[:, None]).ravel(), (place - cell).ravel()
    mass = np.full(place.size, 1 / place.size)
    for _ in range(3000):
        moved = np.bincount(
            np.r_[index, index + 1], np.r_[mass * (1 - share), mass * share], mass.size
        )
        mass = (matrix.T @ moved.reshape(place.shape)).ravel()
    return mass @ (assets - demand * labour[:, None]).ravel()


def test_aiyagaris_interest_rate_clears_the_market_for_capital():
    grid = fvi.Spline({"assets": 100 * np.linspace(0, 1, 200) ** 2})
    bounds = {"interest": (0, 0.041)}
    found = fvi.equilibrium(Aiyagari, excess_capital, {"interest": 0.03}, bounds, approximator=grid)
    r, chain = found.unknowns["interest"], found.solution.model.states["z"]
    labour = np.exp(chain.values.numpy())
    below, above = (capital_per_worker(r + d, labour, chain.matrix.numpy()) for d in (-5e-5, 5e-5))
    assert below < 0 < above
    assert r == pytest.approx(Aiyagari().interest, abs=1e-4)


def brute_force_life_cycle(wealth, periods=20):
    """By period, the value [work, wealth] of each choice, and its consumption."""
    scores, weights = special.roots_hermitenorm(9)
    later = 1.03 * wealth[:, None] * np.exp(0.05 * scores)
    spent = wealth[:, None] + np.array([0.2, 1.0])[:, None, None] - wealth
    utility = np.log(spent, out=np.full_like(spent, -np.inf), where=spent > 0)
    utility[1] -= 1
    retired = working = np.zeros_like(wealth)
    plans = []
    for _ in range(periods):
        future = [np.interp(later, wealth, v) @ weights / weights.sum() for v in (retired, working)]
        objective = utility + 0.96 * np.array(future)[:, None]
        values = objective.max(-1)
        plans.append((values, np.take_along_axis(spent, objective.argmax(-1)[..., None], -1)))
        retired, working = values[0], values.max(0)
    return plans[::-1]


def test_retirement_matches_a_brute_force_solve():
    solution, wealth = solved("Retirement-v0"), np.linspace(0, 15, 1501)
    plans, rows = brute_force_life_cycle(wealth), np.arange(10, 1000, 13)
    workers, retirees = (np.c_[wealth[rows], np.full(len(rows), flag)] for flag in (0, 1))
    for t in (0, 8, 15, 19):
        values, consumption = (table[:, rows] for table in plans[t])
        assert solution.value(workers, t).numpy() == pytest.approx(values.max(0), abs=0.02)
        assert solution.value(retirees, t).numpy() == pytest.approx(values[0], abs=0.02)
        clear = np.abs(values[1] - values[0]) > 0.01
        work = solution.policy(workers, t)[:, 0].numpy()
        assert set(work) == {0, 1}
        assert (work == values.argmax(0))[clear].all()
        work, spent = solution.policy(retirees, t).numpy().T
        assert not work.any()
        assert spent == pytest.approx(consumption[0, :, 0], abs=0.03)


def newton_bus_engine(rc, theta, beta=0.9999):
    """The value [90], and the chance of replacing."""
    bins = np.arange(90)
    keep = np.zeros((90, 90))
    for move, count in enumerate([1682, 2555, 55]):
        keep[bins, np.minimum(bins + move, 89)] += count / 4292
    value = np.zeros(90)
    for _ in range(20):
        kept, replaced = -0.001 * theta * bins + beta * keep @ value, -rc + beta * keep[0] @ value
        chance = special.expit(replaced - kept)[:, None]
        slope = np.eye(90) - beta * ((1 - chance) * keep + chance * keep[0])
        value += np.linalg.solve(slope, np.logaddexp(kept, replaced) - value)
    return value, chance[:, 0]


@pytest.mark.parametrize(
    ("parameters", "rc", "theta"), [({}, 10.075, 2.293), ({"rc": 5, "theta": 8}, 5, 8)]
)
def test_bus_engine_matches_newtons_method(parameters, rc, theta):
    solution = solved("BusEngine-v0", **parameters)
    value, chance = newton_bus_engine(rc, theta)
    assert solution.value(solution.nodes).numpy() == pytest.approx(value, abs=1e-5)
    replacing = solution.choice_probabilities(solution.nodes)[:, 1].numpy()
    assert replacing == pytest.approx(chance, rel=1e-6)
