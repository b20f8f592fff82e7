"""The models of operations research, against their published answers."""

import itertools

import numpy as np
import pytest
from scipy import stats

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
