"""Many states: a trend fitted where the episodes go, against answers found in other ways."""

import functools
import math

import numpy as np
import pytest
import torch
from pytest import approx
from scipy import linalg
from torch import nn
from torch.distributions import Independent, Normal, Uniform

import torchfvi as fvi
from tests.small_models import model_of
from torchfvi.solvers.trends import planning

OFF_LEVEL = pytest.mark.filterwarnings("ignore:.*off the value of its own policy")
"""On a vast box, the fit reaches where the actions' bounds bind. Its level can then be off."""


class Chain(fvi.SDP):
    """A push on the first of `n` states is handed down the line, and each is paid for."""

    def __init__(self, n, cost=0.5, **declaration):
        states = {"s": fvi.Interval(-50, 50, size=n)}
        super().__init__(
            states=states,
            actions={"push": fvi.Interval(-20, 20)},
            **{"discount": 0.8} | declaration,
        )
        self.n, self.cost = n, nn.Parameter(torch.tensor(cost, dtype=torch.float64))

    def initial_state(self):
        return {"s": Uniform(-1.0, 1.0)}

    def shocks(self, x, a):
        return {"e": Normal(0.0, 0.3)}

    def transition(self, x, a, u):
        first, *rest = (0.5 * x.s + 0.4 * x.s.roll(1, -1)).unbind(-1)
        reward = -x.s.square().sum(-1) - self.cost * a.push**2
        return fvi.Transition({"s": [first + a.push + u.e, *rest]}, reward)

    def riccati(self, states, change=0.0):
        """The best pushes, and the values."""
        a, b = 0.5 * np.eye(self.n) + 0.4 * np.roll(np.eye(self.n), 1, 0), np.eye(self.n, 1)
        cost, beta = self.cost.item() + change, 0.8
        p = linalg.solve_discrete_are(beta**0.5 * a, beta**0.5 * b, np.eye(self.n), [[cost]])
        pushes = -states @ (beta * p @ a)[0] / (cost + beta * p[0, 0])
        return pushes, -((states @ p) * states).sum(1) - 0.09 * p[0, 0] * beta / (1 - beta)


class Calls(fvi.SDP):
    """Independent calls, of which a toll that switches at random is paid on each until the end."""

    def __init__(self, n):
        toll = fvi.MarkovChain([0.0, 0.1], [[0.8, 0.2], [0.3, 0.7]])
        states = {"prices": fvi.Interval(0.05, 20, log=True, size=n), "toll": toll}
        super().__init__(states=states, actions={"lift": fvi.Discrete(2)}, discount=0.95, horizon=3)
        self.n, self.spread = n, nn.Parameter(torch.tensor(0.2, dtype=torch.float64))

    def initial_state(self):
        return {"prices": 1.0, "toll": 0.0}

    def shocks(self, x, a):
        return {"e": Independent(Normal(torch.zeros(self.n), 1.0), 1)}

    def final_value(self, x):
        return (x.prices - 1).clamp(min=0).sum(-1)

    def transition(self, x, a, u):
        prices = x.prices * (self.spread * u.e).exp()
        return fvi.Transition({"prices": prices}, self.n * a.lift * (0.05 - x.toll))


class Ripples(Chain):
    def transition(self, x, a, u):
        return fvi.Transition(super().transition(x, a, u).state, (40 * x.s).sin().prod(-1))


def some_states(n):
    return np.random.default_rng(0).uniform(-1, 1, (8, n))


@functools.cache
def solved(kind, n):
    return (model := kind(n)), fvi.solve(model, differentiable=True)


@pytest.mark.parametrize("n", [4, 9])
def test_a_regulator_is_exact_however_far_out(n):
    (model, solution), states = solved(Chain, n), some_states(n) * np.linspace(1, 10, 8)[:, None]
    pushes, values = model.riccati(states)
    assert solution.policy(states)[:, 0].tolist() == approx(pushes, abs=0.01)
    assert solution.value(states).tolist() == approx(values, rel=0.005)


def test_both_engines_find_the_same_trend():
    (model, compiled), states = solved(Chain, 4), some_states(4)
    assert fvi.explain(model).engine == "compiled"
    in_torch = fvi.solve(model, engine="torch")
    assert compiled.history[0] == approx(in_torch.history[0], rel=0.01)
    assert in_torch.value(states).tolist() == approx(compiled.value(states).tolist(), rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("end", [10.0, pytest.param(math.inf, marks=OFF_LEVEL)])
def test_an_unstable_regulator_that_no_constant_push_holds(end):
    random = np.random.default_rng(1)
    a, b = random.standard_normal((4, 4)), random.standard_normal((4, 2)) / 2
    a *= 1.2 / abs(np.linalg.eigvals(a)).max()

    def transition(x, action, u):
        s = x.s @ torch.tensor(a.T) + action.push @ torch.tensor(b.T) + u.e
        return {"s": s}, -x.s.square().sum(-1) - 0.1 * action.push.square().sum(-1)

    model = model_of(
        {"s": fvi.Interval(-end, end, size=4)},
        {"push": fvi.Interval(-20, 20, size=2)},
        transition,
        0.95,
        shocks=lambda x, a: {"e": Independent(Normal(torch.zeros(4), 0.1), 1)},
        initial_state=lambda: {"s": Uniform(-1.0, 1.0)},
    )
    p = linalg.solve_discrete_are(0.95**0.5 * a, 0.95**0.5 * b, np.eye(4), 0.1 * np.eye(2))
    gains = np.linalg.solve(0.1 * np.eye(2) + 0.95 * b.T @ p @ b, 0.95 * b.T @ p @ a)
    states = some_states(4)
    assert fvi.solve(model).policy(states).numpy() == approx(-states @ gains.T, abs=0.03)


def test_two_actions_under_a_horizon_whose_last_value_is_flat():
    def transition(x, a, u):
        gaps = a.push - x.s[..., :2]
        return {"s": 0.5 * x.s + u.e[..., None]}, -x.s.square().sum(-1) - gaps.square().sum(-1)

    model = model_of(
        {"s": fvi.Interval(-5, 5, size=4)},
        {"push": fvi.Interval(-9, 9, size=2)},
        transition,
        horizon=2,
        shocks=lambda x, a: {"e": Normal(0.0, 0.1)},
        initial_state=lambda: {"s": Uniform(-1.0, 1.0)},
    )
    states = some_states(4)
    assert fvi.solve(model).policy(states).numpy() == approx(states[:, :2], abs=1e-4)


def test_up_to_six_states_results_are_listed_on_the_default_grid():
    solution = solved(Chain, 4)[1]
    assert solution.nodes.shape == (13**4, 4)
    assert solution.nodes[:, 0].unique().tolist() == approx(np.linspace(-50, 50, 13))
    with pytest.raises(ValueError, match="Use simulate"):
        solved(Chain, 9)[1].stationary_distribution()


def test_the_gradient_follows_the_trend():
    (model, solution), states = solved(Chain, 9), some_states(9)
    (found,) = torch.autograd.grad(solution.value(states).sum(), model.cost)
    up, down = (model.riccati(states, change)[1].sum() for change in (1e-5, -1e-5))
    assert found.item() == approx((up - down) / 2e-5, rel=0.01)


def test_a_horizon_with_kinks_and_a_chain_is_the_sum_of_its_parts():
    (model, solution), one = solved(Calls, 7), Calls(1)
    part = fvi.solve(one, fvi.Spline(300), fvi.Quadrature(64), differentiable=True)
    for toll, t in (0.0, 0), (0.1, 1):
        whole, each = solution.value([[1.0] * 7 + [toll]], t), part.value([[1.0, toll]], t)
        assert whole.item() == approx(7 * each.item(), rel=0.02)
    (slope,), (right,) = (
        torch.autograd.grad(whole, model.spread),
        torch.autograd.grad(each, one.spread),
    )
    assert slope.item() == approx(7 * right.item(), rel=0.05)


def test_far_from_the_episodes_the_value_is_tame_and_the_user_is_told():
    with pytest.warns(fvi.AccuracyWarning, match="far from where the episodes"):
        far = solved(Calls, 7)[1].value([[0.05] * 6 + [20, 0.0]])
    assert 0 < far.item() < 25


def test_a_trend_is_saved_and_exported(tmp_path):
    (model, solution), states = solved(Calls, 7), [[1.1] * 7 + [0.1], [0.9] * 7 + [0.0]]
    solution.save(tmp_path / "calls.safetensors")
    opened = fvi.load(tmp_path / "calls.safetensors", model)
    assert opened.value(states, 1).tolist() == approx(solution.value(states, 1).tolist())
    fvi.export(opened, tmp_path / "calls.pt2")  # It is compared with the live policy.


def test_the_seed_fixes_the_answer_and_resuming_spares_the_rounds(tmp_path, monkeypatch):
    with pytest.raises(fvi.ConvergenceError):
        fvi.solve(Chain(9), max_iterations=1, log_dir=tmp_path)
    monkeypatch.delattr(planning, "find_trend")
    monkeypatch.setattr("torchfvi.monitor.session.Session.conclude", lambda *_: None)
    resumed, first = fvi.solve(Chain(9), log_dir=tmp_path, resume=True), solved(Chain, 9)[1]
    assert torch.equal(resumed.nodes, first.nodes)
    assert resumed.value(first.nodes).tolist() == approx(
        first.value(first.nodes).tolist(), abs=1e-5
    )


@pytest.mark.parametrize("kind", [fvi.Kernel, fvi.Nearest, fvi.Simplex])
def test_adaptive_scattered_nodes_lie_where_the_episodes_go(kind):
    model, states = Chain(2), some_states(2)
    solution = fvi.solve(model, kind(fvi.Adaptive(40, scattered=True)), fvi.Quadrature(3))
    assert solution.nodes.shape == (40, 2) and solution.nodes.abs().max() < 5
    assert solution.value(states).tolist() == approx(model.riccati(states)[1], rel=0.01)


def test_what_cannot_have_scattered_nodes_is_refused_before_the_rounds():
    with pytest.raises(ValueError, match="Linear needs a grid"):
        fvi.solve(Chain(2), fvi.Linear(fvi.Adaptive(40, scattered=True)))
    with pytest.raises(ValueError, match="number of scattered nodes"):
        fvi.Adaptive({"s": 5}, scattered=True)


def test_a_poor_fit_is_reported():
    with pytest.warns(fvi.AccuracyWarning, match="the trend misses"):
        fvi.solve(Ripples(7, horizon=1), sampler=fvi.Sobol(2))


def test_explain_tells_of_the_trend_without_fitting_one(monkeypatch):
    monkeypatch.delattr(planning, "find_trend")
    assert "fit a trend" in repr(fvi.explain(Chain(20)))


@pytest.mark.slow
def test_episodes_that_lie_on_one_curve():
    """A craft with drag and one start. Gradient descent on its path earns -266.79."""

    def transition(x, a, u):
        drag = 0.01 * (x.speed.square().sum(-1, keepdim=True) + 1e-6).sqrt() * x.speed
        cost = x.place.square().sum(-1) / 100 + 5 * a.push.square().sum(-1)
        return {"place": x.place + x.speed, "speed": x.speed + a.push - drag}, -cost

    anywhere = fvi.Interval(-math.inf, math.inf, size=2)
    model = model_of(
        {"place": anywhere, "speed": anywhere},
        {"push": fvi.Interval(-1, 1, size=2)},
        transition,
        0.95,
        initial_state=lambda: {"place": [60.0, -20.0], "speed": [0.0, 5.0]},
    )
    earned = fvi.evaluate(fvi.solve(model), episodes=1, steps=100).discounted_mean
    assert earned == pytest.approx(-266.79, rel=0.01)
