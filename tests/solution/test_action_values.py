import math

import numpy as np
import pytest
import torch

import torchfvi as fvi


class Store(fvi.SDP):
    """Sell up to the stock at a rising price, and open late for a fee. A unit left is worth 2."""

    def __init__(self, fee=0.5):
        actions = {"late": fvi.Discrete([0, 3]), "sell": fvi.Interval(0, 4)}
        states = {"stock": fvi.Interval(0, 4)}
        super().__init__(states=states, actions=actions, discount=0.5, horizon=2)
        self.fee = fee

    def action_bounds(self, x, a):
        return {"sell": (0, x.stock)}

    def transition(self, x, a, u):
        return fvi.Transition({"stock": x.stock - a.sell}, (1 + x.t) * a.sell - self.fee * a.late)

    def final_value(self, x):
        return 2 * x.stock


@pytest.fixture(scope="module")
def solution():
    return fvi.solve(Store(), fvi.Linear(5))


def test_any_action_has_its_value_in_its_period(solution):
    q = solution.q_values([3, 3, 2], [1, 0, 1], actions=[[3, 1.0], [0, 0.5], [0, 2.0]])
    assert q.tolist() == pytest.approx([2 - 1.5 + 2, 0.5 + 2.5, 4])


def test_one_state_serves_many_actions_and_one_beyond_its_bounds_is_infeasible(solution):
    q = solution.q_values([0.3], 1, {"late": 0, "sell": np.float32([0.1, 0.3, 0.31, -1])})
    assert q.tolist() == pytest.approx([0.4, 0.6, -math.inf, -math.inf])
    with pytest.raises(ValueError, match="2 actions for 3 states"):
        solution.q_values([1, 2, 3], actions=[[0, 0], [0, 1]])
    with pytest.raises(ValueError, match="late is 1"):
        solution.q_values([1], actions=[[1, 0]])


def test_observations_and_actions_are_read_as_an_environment_has_them(solution):
    assert solution.predict_values([3, 1]).item() == pytest.approx(6)
    assert solution.predict_values([[3, 2], [1, 0]]).tolist() == pytest.approx([6, 1])
    assert solution.predict_q_values([3, 1]).tolist() == pytest.approx([6, 4.5])
    assert solution.predict_q_values([3, 1], [1, 4.0]).item() == pytest.approx(4.5)
    with pytest.raises(ValueError, match="An action has the shape"):
        solution.predict_q_values([3, 1], [1, 1, 1, 1])


def test_the_value_of_an_action_has_a_gradient():
    fee = torch.tensor(0.5, dtype=torch.float64, requires_grad=True)
    solution = fvi.solve(Store(fee), fvi.Linear(5), differentiable=True)
    solution.q_values([2], actions=[[3, 1]]).sum().backward()
    assert fee.grad.item() == pytest.approx(-3)


def test_a_table_values_given_actions_as_it_does_all():
    solution = fvi.solve(fvi.Tabular([[1, 0], [0, 2]], np.eye(2)[[[0, 1], [0, 1]]], 0.5))
    assert solution.q_values([0, 1], actions=[1, 0]).tolist() == pytest.approx([2, 1])
    assert solution.predict_q_values([0, 1], [1, 0]).tolist() == pytest.approx([2, 1])
