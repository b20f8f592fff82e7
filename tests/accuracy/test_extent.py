"""States with an infinite end."""

import math

import numpy as np
import pytest
import torch
from scipy import linalg, special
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


def test_a_first_box_that_reaches_past_all_control_is_narrowed():
    """Beyond 10,000 no push holds the state, so the gain there is another."""
    model = model_of(
        {"s": fvi.Interval(-math.inf, math.inf)},
        {"push": fvi.Interval(-500, 500)},
        lambda x, a, u: ({"s": 1.05 * x.s + a.push + u.e}, -(x.s**2 + 4 * a.push**2)),
        1.0,
        average_reward=True,
        shocks=lambda x, a: {"e": Normal(0.0, 12.0)},
        initial_state=lambda: {"s": 0.0},
    )
    riccati = linalg.solve_discrete_are(1.05, 1, 1, 4).item()
    assert fvi.solve(model).gain == pytest.approx(-144 * riccati, rel=1e-4)


@pytest.mark.parametrize("box", [(-math.inf, math.inf), (-1e4, 4e4)])
def test_miller_and_orrs_cash(box):
    """Its bounds cross far out, and its value is flat outside a band, where the mould is noise."""
    model = model_of(
        {"cash": fvi.Interval(*box)},
        {"moved": fvi.Interval(-1e6, 1e6)},
        lambda x, a, u: (
            {"cash": x.cash + a.moved + u.e},
            -50.0 * (a.moved != 0) - 2e-4 * (x.cash + a.moved),
        ),
        1.0,
        average_reward=True,
        shocks=lambda x, a: {"e": Normal(0.0, 2000.0)},
        action_bounds=lambda x, a: {"moved": (-x.cash, 1e6)},
        initial_state=lambda: {"cash": 1e4},
    )
    cash = np.arange(-1e4, 4e4, 100) + 50
    moves, values = special.softmax(-(((cash - cash[:, None]) / 2000) ** 2) / 2, 1), 0 * cash
    for _ in range(500):
        kept = np.where(cash >= 0, moves @ (values - values[0]) - 2e-4 * cash, -np.inf)
        values = np.maximum(kept, kept.max() - 50)
    assert fvi.solve(model).gain == pytest.approx(values[0], rel=0.005)
