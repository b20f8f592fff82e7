"""With no options, the solver places its own nodes."""

import math

import numpy as np
import pytest
import torch
from torch.distributions import Normal

import torchfvi as fvi
from scripts.closed_forms import Drawdown, Economy, JobSearch, Rooms, Warehouse, truth
from tests.small_models import close, model_of

FEW = fvi.Stratified(32)


def share_off(solution):
    _, distance, size = truth(solution, episodes=4, steps=25)
    return distance / size


@pytest.mark.parametrize(
    "model",
    [
        pytest.param(Drawdown(), id="dollars on a wide box"),
        pytest.param(Drawdown(gamma=4.0, risk=0.0), id="no risk"),
        pytest.param(Drawdown(horizon=8), id="horizon"),
        pytest.param(Warehouse(), id="a fractile in the tail"),
        pytest.param(Economy(2e4, 2.0), id="two states"),
        pytest.param(Rooms(2), id="a peak", marks=pytest.mark.slow),
    ],
)
def test_the_default_is_within_half_a_percent_where_the_policy_goes(model):
    assert share_off(fvi.solve(model)) < 0.005


@pytest.mark.parametrize("seed", range(3))
def test_the_seed_hardly_matters(seed):
    model = JobSearch(2000.0)
    wage = fvi.solve(model, seed=seed).value([[0.0]]).item() / 20
    assert wage == pytest.approx(model.least_wage(), rel=2e-4)


def test_the_long_run_has_nodes_where_no_initial_state_is_given():
    def mean_assets(high):
        model = model_of(
            {"assets": fvi.Interval(0, high), "pay": fvi.MarkovChain.rouwenhorst(3, 0.9, 0.2)},
            {"kept": fvi.Interval(0, high)},
            lambda x, a, u: fvi.Transition(
                {"assets": a.kept}, -1 / (1.03 * x.assets + x.pay.exp() - a.kept)
            ),
            action_bounds=lambda x, a: {"kept": (0, 1.03 * x.assets + x.pay.exp())},
            discount=0.95,
        )
        options = {"approximator": fvi.Linear(6000)} if high < 100 else {}
        solution = fvi.solve(model, **options)
        return (solution.stationary_distribution() @ solution.nodes[:, 0]).item()

    assert mean_assets(4000.0) == pytest.approx(mean_assets(40.0), rel=0.005)


def test_the_nodes_keep_their_count_and_ends_and_repeat():
    first, second = (fvi.solve(Drawdown(), sampler=FEW).nodes[:, 0] for _ in range(2))
    assert torch.equal(first, second)
    assert (len(first), first[0], first[-1]) == (257, 0, 5e7)
    assert (first.diff() > 0).all()


@pytest.mark.parametrize("kind", [fvi.Linear, fvi.Spline, fvi.Simplex, fvi.Nearest])
@pytest.mark.filterwarnings("ignore::torchfvi.AccuracyWarning", "ignore::torchfvi.BoxWarning")
def test_any_averager_gains_by_adaptive_nodes(kind):
    even, placed = (fvi.solve(Drawdown(), kind(p), FEW) for p in (120, fvi.Adaptive(120)))
    assert len(placed.nodes) == 120
    assert share_off(placed) < share_off(even) / 3


def test_nodes_that_are_given_stay_and_the_others_are_placed():
    given = np.linspace(-1, 1, 9)
    points = fvi.Adaptive({"capital": 30, "z": given})
    nodes = fvi.solve(Economy(2e4, 1.0), fvi.Linear(points), FEW).nodes
    close(nodes[:, 1].unique(), given)
    assert (nodes[:, 0].unique() < 1000).sum() > 15


@pytest.mark.parametrize("bad", [{"points": fvi.Sobol(8)}, {"points": 0}, {"scattered": 1}])
def test_bad_arguments_are_refused(bad):
    with pytest.raises(ValueError, match="Adaptive's"):
        fvi.Adaptive(**bad)


def test_a_warm_start_keeps_the_nodes_while_they_suit():
    near = fvi.solve(Drawdown(), sampler=FEW)
    assert fvi.solve(Drawdown(), sampler=FEW, initial=near).iterations < near.iterations
    assert torch.equal(fvi.solve(Drawdown(3.05), sampler=FEW, initial=near).nodes, near.nodes)

    class Poor(Drawdown):
        def initial_state(self):
            return {"wealth": 0.5}

    far = fvi.solve(Poor(), sampler=FEW, initial=near)
    assert not torch.equal(far.nodes, near.nodes)
    assert share_off(far) < 0.005


def test_a_sweep_is_smooth_in_its_parameter():
    gammas = np.linspace(2.9, 3.1, 7)
    found = fvi.sweep(Drawdown, [{"gamma": gamma} for gamma in gammas], sampler=FEW, workers=1)
    spent = np.array([solution.policy([[5e5]]).item() for solution in found])
    assert np.abs(np.diff(spent, 3)).max() < 0.05 * np.abs(np.diff(spent)).min()


@pytest.mark.parametrize("horizon", [None, 5])
def test_gradients_agree_with_differences_of_whole_solves(horizon):
    def answers(model, **options):
        solution = fvi.solve(model, sampler=FEW, **options)
        return solution.value([[5e5]])[0], solution.policy([[5e5]])[0, 0]

    model = Drawdown(horizon=horizon)
    model.gamma = torch.nn.Parameter(torch.tensor(3.0, dtype=torch.float64))
    up, down = (answers(Drawdown(gamma, horizon=horizon)) for gamma in (3.05, 2.95))
    for own, high, low in zip(answers(model, differentiable=True), up, down, strict=True):
        (slope,) = torch.autograd.grad(own, model.gamma, retain_graph=True)
        assert slope.item() == pytest.approx((high - low).item() / 0.1, rel=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("horizon", [None, 4])
def test_the_fit_is_saved_and_exported(horizon, tmp_path):
    model, states = Drawdown(high=math.inf, horizon=horizon), torch.tensor([[3e5], [6e5]])
    solution = fvi.solve(model, fvi.Linear(fvi.Adaptive(60)), FEW)
    solution.save(tmp_path / "fit.safetensors")
    again = fvi.load(tmp_path / "fit.safetensors", model)
    assert again.box == solution.box
    assert torch.equal(again.value(states), solution.value(states))
    assert torch.equal(again.policy(states), solution.policy(states))
    fvi.export(solution.policy, tmp_path / "fit.pt2")
    seen = torch.cat([states, 0 * states], 1) if horizon else states
    exported = torch.export.load(tmp_path / "fit.pt2").module()(seen)
    close(exported, solution.policy(states), rtol=2e-4)


def test_a_solve_resumes_on_the_nodes_that_it_placed(tmp_path):
    model, options = Drawdown(high=math.inf), {"sampler": FEW, "log_dir": tmp_path}
    with pytest.raises(fvi.ConvergenceError):
        fvi.solve(model, max_iterations=2, **options)
    resumed, whole = fvi.solve(model, resume=True, **options), fvi.solve(model, sampler=FEW)
    assert torch.equal(resumed.nodes, whole.nodes)
    close(resumed.policy([[5e5]]), whole.policy([[5e5]]), rtol=2e-4)


def test_a_model_that_fails_far_in_the_tail_gets_draws_of_equal_weight():
    model = model_of(
        {"s": fvi.Discrete(1)},
        {"a": fvi.Discrete(1)},
        lambda x, a, u: fvi.Transition({"s": x.s}, u.income.log()),
        shocks=lambda x, a: {"income": Normal(1.0, 0.2)},
    )
    assert fvi.solve(model).value([[0]]).item() == pytest.approx(-0.2148, rel=0.03)
    with pytest.raises(fvi.ModelError, match="NaN"):
        fvi.solve(model, sampler=fvi.Stratified(256))


@pytest.mark.parametrize("steps", [52, 365])
def test_short_steps_are_as_exact(steps):
    discount, drift, risk = 0.96 ** (1 / steps), 0.05 / steps, 0.15 / steps**0.5
    model = model_of(
        {"w": fvi.Interval(0, math.inf)},
        {"c": fvi.Interval(0, math.inf)},
        lambda x, a, u: ({"w": (x.w - a.c) * u.e.exp()}, -1 / a.c),
        discount,
        shocks=lambda x, a: {"e": Normal(drift, risk)},
        action_bounds=lambda x, a: {"c": (0, x.w)},
        initial_state=lambda: {"w": 5e5},
    )
    share = 1 - (discount * math.exp(risk**2 / 2 - drift)) ** 0.5
    wealth = np.array([[3e5], [5e5], [1e6]])
    close(fvi.solve(model).policy(wealth), share * wealth, 0, 0.005)
