"""The models of operations research, against their published answers."""

import itertools

import numpy as np
import pytest
import torch
from pytest import approx
from scipy import optimize, stats

import torchfvi as fvi
from tests.envs.recommended import solved
from torchfvi_envs.operations import PerishableInventory

PUBLISHED_ORDERS = (
    "444444444 443333333 433322222 332211111 322111100 221100000 211000000 110000000 100000000"
)


@pytest.mark.parametrize(("beta", "kept"), [(1.0, range(3, 26)), (0.97, range(4, 27))])
def test_automobile_is_kept_at_howards_ages(beta, kept):
    solution = solved("Automobile-v0", beta=beta)
    bought = solution.policy(solution.nodes)[:, 0].tolist()
    assert bought == [-1 if age in kept else 12 for age in range(1, 41)]
    if beta == 1:
        assert solution.gain == pytest.approx(-150.9458, abs=1e-4)
    else:
        assert solution.value([[1]]).item() == pytest.approx(-3924.7093, abs=1e-4)


def test_car_rental_has_the_known_values():
    values = solved("CarRental-v0").value([[0, 0], [20, 20]]).tolist()
    assert values == pytest.approx([421.414063, 636.989607], abs=1e-5)


@pytest.mark.parametrize(
    ("mean", "reorder", "level", "cost"), [(10, 6, 40, 35.022), (21, 15, 65, 50.406)]
)
def test_inventory_follows_the_published_s_s_policy(mean, reorder, level, cost):
    solution = solved("Inventory-v0", mean_demand=mean)
    expected = [level if stock <= reorder else stock for stock in solution.nodes[:, 0].tolist()]
    assert solution.policy(solution.nodes)[:, 0].tolist() == expected
    assert solution.gain == pytest.approx(-cost, abs=5e-4)


def test_perishable_inventory_gives_the_published_orders():
    solution = solved("PerishableInventory-v0")
    assert solution.value([[0, 0]]).item() == pytest.approx(-1510.470, abs=1e-3)
    orders = solution.policy([[old, fresh] for fresh in range(9) for old in range(9)])
    groups = ["".join(str(int(order)) for order in row) for row in orders.view(9, 9)]
    assert " ".join(groups) == PUBLISHED_ORDERS


def perishable_period(pipeline, stock, order, demand):
    """One period, unit by unit: the next state and the cost."""
    left = []
    for units in stock:
        sold = min(units, demand)
        left.append(units - sold)
        demand -= sold
    arriving, *waiting = (*pipeline, order)
    return (*waiting, *left[1:], arriving), 3 * order + 5 * demand + 7 * left[0] + sum(left[1:])


@pytest.mark.parametrize(("life", "lead_time"), [(1, 1), (1, 2), (3, 2), (2, 3)])
def test_perishable_inventory_matches_plain_value_iteration(life, lead_time):
    states = list(itertools.product(range(3), repeat=life + lead_time - 1))
    chances = np.diff(stats.gamma(1.5).cdf(np.arange(31) - 0.5))
    costs, moves = np.zeros((len(states), 3)), np.zeros((len(states), 3, len(states)))
    for (i, state), order, demand in itertools.product(enumerate(states), range(3), range(30)):
        later, cost = perishable_period(state[:-life], state[-life:], order, demand)
        costs[i, order] += chances[demand] * cost
        moves[i, order, states.index(later)] += chances[demand]
    value = np.zeros(len(states))
    for _ in range(250):
        value = (0.9 * moves @ value - costs).max(1)
    parameters = {"max_order": 2, "mean_demand": 1.5, "beta": 0.9}
    solution = solved("PerishableInventory-v0", life=life, lead_time=lead_time, **parameters)
    assert solution.value(states).numpy() == pytest.approx(value, abs=1e-5)


def test_perishable_inventory_refuses_a_lead_time_of_zero():
    with pytest.raises(ValueError, match="lead_time must be at least 1"):
        PerishableInventory(lead_time=0)


@pytest.mark.parametrize(("penalty", "costs"), [(4, [4.40, 4.60, 4.73]), (9, [6.09, 6.53, 6.84])])
def test_lost_sales_has_zipkins_costs(penalty, costs):
    gains = [solved("LostSales-v0", lead_time=lead, penalty=penalty).gain for lead in (2, 3, 4)]
    assert [round(-gain, 2) for gain in gains] == costs


def test_a_base_stock_policy_restores_its_level():
    model = solved("LostSales-v0", lead_time=3, max_order=12, max_stock=12).model
    paths = fvi.simulate(model.base_stock(12), model, 3, 20)
    position = paths["stock"][:, :-1] + paths["pipeline"][:, :-1].sum(-1) + paths["order"]
    assert (position == 12).all()


def test_a_battery_at_certain_prices_earns_what_a_linear_program_does():
    solution = solved("Battery-v0", sigma=1e-9, levels=2, beta=0.98)
    hours = np.arange(720)
    prices, weights = solution.model.usual_prices.numpy()[hours % 24], 0.98**hours
    costs = np.r_[weights * prices / 0.93, -weights * (0.93 * prices - 4)]
    charge = np.hstack([np.tri(720), -np.tri(720)])
    plan = optimize.milp(costs, bounds=(0, 2), constraints=(charge, 0, 8))
    assert solution.value(solution.nodes[:1]).item() == pytest.approx(-plan.fun, rel=1e-4)


def test_a_battery_at_uncertain_prices_matches_plain_value_iteration():
    solution = solved("Battery-v0", beta=0.95)
    model, value = solution.model, np.zeros((24, 9, 9))
    news = model.states["news"]
    prices = model.usual_prices.numpy()[:, None, None] * news.values.exp().numpy()
    for _ in range(400):
        later = 0.95 * np.roll(value, -1, 0) @ news.matrix.numpy().T
        later = np.pad(later, [(0, 0), (2, 2), (0, 0)], constant_values=-np.inf)
        paid = {f: f * (prices / 0.93 if f > 0 else 0.93 * prices - 4) for f in range(-2, 3)}
        value = np.max([later[:, 2 + f : 11 + f] - paid[f] for f in paid], 0)
    states = list(itertools.product(range(24), range(9), news.values.tolist()))
    assert solution.value(states).numpy() == pytest.approx(value.ravel(), abs=1e-5)


def test_the_pipeline_keeps_a_base_stock_that_the_solver_is_not_told_of():
    solution, start = fvi.solve("Pipeline-v0"), torch.ones(1, 8, dtype=torch.float64)
    model, paths = solution.model, fvi.simulate(solution, episodes=16, steps=30)
    states = torch.cat([paths["stock"][..., None], paths["pipeline"]], -1)[:, :-1].flatten(0, 1)
    assert solution.value(start).item() == approx(model.exact_value(start).item(), rel=0.005)
    assert (paths["order"].flatten() - model.exact_policy(states)).abs().mean() < 0.1
    assert model.excess_cost(states, paths["order"].flatten()).mean() < 0.002
