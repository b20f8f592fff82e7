"""Every solve warns of a fit that is grossly off, and `target_error` refines where it is."""

import numpy as np
import pytest
import torch
from torch.distributions import Bernoulli, Gamma

import torchfvi as fvi
from scripts.closed_forms import Drawdown, Rooms, truth
from tests.small_models import model_of

pytestmark = pytest.mark.filterwarnings("ignore::torchfvi.BoxWarning")
FEW = fvi.Stratified(16)


@pytest.mark.parametrize(
    ("model", "approximator"),
    [
        (Drawdown(), fvi.Linear(100)),
        (Drawdown(horizon=5), fvi.Spline(100)),
        (Drawdown(horizon=40), fvi.Linear()),
        (Rooms(2), fvi.Linear(12)),
        (Rooms(2), fvi.Linear()),
        (Rooms(4, 20.0), fvi.Kernel(fvi.Sobol(64))),
    ],
)
def test_a_coarse_fit_is_reported_and_the_advice_helps(model, approximator):
    with pytest.warns(fvi.AccuracyWarning, match="too coarse.*Leave out the approximator"):
        coarse = fvi.solve(model, approximator, FEW)
    if len(coarse.nodes[0]) == 1:
        assert truth(fvi.solve(model, sampler=FEW), 4, 20)[1] < truth(coarse, 4, 20)[1] / 20


def test_a_policy_that_is_held_on_the_nodes_is_reported():
    model = model_of(
        {"assets": fvi.Interval(0, 4000), "pay": fvi.MarkovChain.rouwenhorst(3, 0.9, 0.3)},
        {"kept": fvi.Interval(0, 4000)},
        lambda x, a, u: fvi.Transition(
            {"assets": a.kept}, (1.02 * x.assets + x.pay.exp() - a.kept).log()
        ),
        action_bounds=lambda x, a: {"kept": (0, 1.02 * x.assets + x.pay.exp())},
        discount=0.97,
    )
    with pytest.warns(fvi.AccuracyWarning, match="its mean assets is 0"):
        fvi.solve(model, fvi.Linear(60))


def test_a_policy_that_ends_in_ruin_loses_everything():
    with pytest.warns(fvi.AccuracyWarning, match="of its episodes earn -inf"):
        solution = fvi.solve(Drawdown(high=5e6), fvi.Linear(200), FEW)
    estimate = fvi.estimate_error(solution)
    assert estimate.expected_loss == estimate.policy_loss == np.inf
    assert "Adaptive" in estimate.advice


@pytest.mark.parametrize("constant", [0.0, 1.0])
def test_a_value_that_is_flat_but_for_rounding_is_quiet(constant, recwarn):
    unit = fvi.Interval(0, 1)
    model = model_of(
        {"s": unit}, {"a": unit}, lambda x, a, u: ({"s": x.s / 2}, constant - (a.a - x.s**2) ** 2)
    )
    fvi.solve(model, fvi.Linear(11))
    assert not recwarn


def test_good_answers_and_runs_of_fixed_length_are_quiet(recwarn):
    fvi.solve(Drawdown(), fvi.Spline(np.geomspace(10, 5e7, 300)), FEW)
    fvi.solve(Rooms(2, 10.0), fvi.Linear(40), FEW)
    fvi.solve(Drawdown(), fvi.Linear(100), FEW, iterations=40)
    assert not [own for own in recwarn if own.category is fvi.AccuracyWarning]


def test_a_target_adds_nodes_at_the_kink_alone():
    def transition(x, a, u):
        wage = torch.where((a.take == 1) & (u.fired == 0), x.wage, u.offer)
        return fvi.Transition({"wage": wage}, torch.where(a.take == 1, x.wage, 10.0))

    model = model_of(
        {"wage": fvi.Interval(0, 200)},
        {"take": fvi.Discrete(2)},
        transition,
        shocks=lambda x, a: {"offer": Gamma(4.0, 0.2), "fired": Bernoulli(0.05)},
    )
    solution = fvi.solve(model, fvi.Linear(21), target_error=0.02)
    widths = solution.nodes[:, 0].diff()
    assert len(widths) < 100
    assert widths.min() < widths.max() / 30


def parking(box, discount, goal):
    """Bring a cart to rest near the `goal`, from 4 away. That takes 40 steps, at a cost of 0.1."""

    def transition(x, a, u):
        is_there = ((x.place - goal).abs() < 0.15) & (x.speed.abs() < 0.15)
        place = x.place + 0.1 * x.speed + 0.005 * a.force
        return {"place": place, "speed": x.speed + 0.1 * a.force}, -0.1, is_there

    states, start = dict.fromkeys(("place", "speed"), fvi.Interval(-box, box)), goal + 4.0
    return model_of(
        states,
        {"force": fvi.Discrete([-1, 0, 1])},
        transition,
        discount,
        initial_state=lambda: {"place": start, "speed": 0.0},
    )


@pytest.mark.parametrize(("box", "goal"), [(100, 0), (float("inf"), 0), (10, 3)])
def test_a_small_goal_is_found(box, goal):
    solution = fvi.solve(parking(box, 1.0, goal))
    assert fvi.evaluate(solution, episodes=1, steps=100).lengths[0] <= 44


def test_a_goal_between_the_nodes_is_reported():
    with pytest.warns(fvi.AccuracyWarning, match="the goal lies between the nodes"):
        fvi.solve(parking(100, 0.99, 61.9))
