"""States with an infinite end."""

import math

import numpy as np
import pytest
import torch
from torch.distributions import LogNormal, Normal

import torchfvi as fvi
from scripts.closed_forms import Drawdown, Economy, Warehouse, truth
from tests.small_models import model_of


@pytest.mark.parametrize(
    "model",
    [Drawdown(high=math.inf), Warehouse(math.inf), Economy()],
    ids=lambda m: type(m).__name__,
)
def test_the_solver_finds_a_box(model):
    solution = fvi.solve(model)
    _, distance, size = truth(solution, episodes=4, steps=25)
    assert distance < 0.005 * size
    for k, (name, (low, high)) in enumerate(solution.box.items()):
        assert (solution.nodes[:, k].min(), solution.nodes[:, k].max()) == (low, high)
        assert math.isfinite(high - low)
        assert model.states[name].low in (low, -math.inf)


def dividends(growth, **rest):
    """The value is the state over 1 - 0.95 × `growth`."""
    return model_of(
        {"paid": fvi.Interval(0, math.inf)},
        {"hold": fvi.Discrete(1)},
        lambda x, a, u: fvi.Transition({"paid": x.paid * u.rise}, x.paid),
        shocks=lambda x, a: {"rise": LogNormal(math.log(growth) - 0.005, 0.1)},
        discount=0.95,
        **rest,
    )


@pytest.mark.parametrize("given", [{}, {"initial_state": lambda: {"paid": 0.5}}])
def test_the_box_widens_until_the_value_stands_still(given):
    solution = fvi.solve(dividends(1.03, **given))
    assert solution.value([[0.5]]).item() == pytest.approx(0.5 / (1 - 0.95 * 1.03), rel=0.002)


def test_a_value_without_a_bound_is_reported():
    with pytest.raises(fvi.ConvergenceError, match="has no bound: paid grows without end"):
        fvi.solve(dividends(1.08))


def test_the_scale_comes_from_the_dynamics_where_the_start_has_none():
    model = model_of(
        {"s": fvi.Interval(-math.inf, math.inf)},
        {"a": fvi.Discrete(1)},
        lambda x, a, u: fvi.Transition({"s": 0.5 * x.s + u.e}, -(x.s**2)),
        shocks=lambda x, a: {"e": Normal(0.0, 1e6)},
        initial_state=lambda: {"s": 0.0},
    )
    assert fvi.solve(model).value([[0.0]]).item() == pytest.approx(-9e12 / 0.775, rel=1e-3)


def test_even_nodes_get_a_tight_box_and_given_ones_their_own():
    low, high = fvi.solve(Warehouse(math.inf), fvi.Linear(200)).box["stock"]
    assert -5000 < low < -500 < 700 < high < 5000
    nodes = np.linspace(-3000, 1500, 50)
    assert fvi.solve(Warehouse(math.inf), fvi.Linear(nodes)).box == {"stock": (-3000, 1500)}


def test_an_open_model_is_an_environment():
    env = fvi.SDPEnv(Drawdown(high=math.inf))
    observation, _ = env.reset(seed=0)
    assert observation in env.observation_space
    assert torch.tensor(env.step(np.array([2e4], np.float32))[0]).isfinite().all()


def test_a_box_is_not_widened_to_where_no_path_goes():
    """Euler's steps for Van der Pol's oscillator blow up far from its cycle."""

    def transition(x, a, u):
        pull = (1 - x.p**2) * x.v - x.p + a.push
        return {"p": x.p + 0.1 * x.v, "v": x.v + 0.1 * pull}, -(x.p**2 + x.v**2 + a.push**2)

    def value(side):
        states, push = {"p": side, "v": side}, {"push": fvi.Interval(-0.3, 1)}
        model = model_of(states, push, transition, 0.98, initial_state=lambda: {"p": 0.0, "v": 1.0})
        return fvi.solve(model).value([[0.0, 1.0]])

    found = value(fvi.Interval(-math.inf, math.inf))
    assert found == pytest.approx(value(fvi.Interval(-3, 3)), rel=1e-3)
