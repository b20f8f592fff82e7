import math
import statistics

import numpy as np
import pytest
import torch

import torchfvi as fvi
from scripts.error_coverage import CASES, errors, quadratic_truth
from tests.known_values import Annuity, Drift, true_error
from tests.small_models import COARSE
from torchfvi.accuracy import error
from torchfvi_envs.economics.growth import Growth
from torchfvi_envs.economics.linear_quadratic import LinearQuadratic


@pytest.fixture(autouse=True)
def fewer_test_points(monkeypatch):
    """Quicker, and only harder for the estimate."""
    monkeypatch.setattr(error, "_BUDGET", error._BUDGET // 8)


@pytest.mark.slow
@COARSE
def test_coverage_over_a_hundred_seeds():
    ratios = [np.divide(*errors(seed % len(CASES), seed)) for seed in range(100)]
    assert sum(ratio >= 1 for ratio in ratios) >= 95
    assert statistics.median(ratios) < 10


@pytest.mark.parametrize(
    ("options", "part", "advice"),
    [
        ({"sampler": fvi.MonteCarlo(10)}, "sampling", "more draws"),
        ({"sampler": fvi.Density(64)}, "sampling", "more nodes"),
        ({"approximator": fvi.Kernel(10)}, "approximation", "more nodes"),
        ({"approximator": fvi.Kernel(fvi.Sobol(8))}, "approximation", "more nodes"),
        ({"search": fvi.Search(5, 1.0)}, "search", "Search"),
        ({"method": "value", "iterations": 3}, "iteration", "more iterations"),
    ],
)
@pytest.mark.filterwarnings("ignore::torchfvi.BoxWarning")
def test_the_split_names_the_cause(options, part, advice):
    model = Growth()
    solution = fvi.solve(model, **{"sampler": fvi.Sobol(8)} | options)
    estimate = fvi.estimate_error(solution)
    assert estimate.value_error >= true_error(solution, model.exact_value, 1e-3, 8)
    assert estimate.parts[part] > estimate.value_error / 2
    assert sum(estimate.parts.values()) == pytest.approx(estimate.value_error)
    assert advice in estimate.advice
    assert part in str(estimate) and "not a proof" in str(estimate)


@pytest.mark.parametrize("options", [{"search": fvi.Search(5, 1.0)}, {"interpolate_policy": True}])
@COARSE
def test_the_policy_loss_covers_the_true_loss(options):
    model = Growth(low=0.02, high=5.0, log=False)
    solution = fvi.solve(model, approximator=fvi.Linear(12), sampler=fvi.Sobol(8), **options)
    starts = {"initial": np.geomspace(0.02, 5, 40), "steps": 100}
    best, own = (fvi.evaluate(p, model, **starts) for p in (model.exact_policy, solution))
    # With log utility the paired shocks all but cancel.
    loss = (best.discounted_returns - own.discounted_returns).mean()
    assert 0.01 < loss < fvi.estimate_error(solution).policy_loss < math.inf


@pytest.mark.parametrize("options", [{}, {"lookahead": 3}, {"dtype": torch.float32}])
def test_a_local_error_is_not_charged_for_ever(options):
    solution = fvi.solve(Drift(0.999), approximator=fvi.Linear([0, 0.001, 0.5, 1]), **options)
    true = true_error(solution, lambda x: x**2 / (1 - 0.999 / 4), 0, 1)
    estimate = fvi.estimate_error(solution)
    assert true <= estimate.value_error < estimate.residual / (1 - 0.999) / 20
    assert 0.5 < estimate.worst_state["x"] < 1


@pytest.mark.parametrize("horizon", [1, 4, 40])
def test_a_horizon_has_a_bound_even_at_discount_one(horizon):
    solution = fvi.solve(Drift(1.0, horizon=horizon), approximator=fvi.Linear(6))
    true = true_error(solution, lambda x: x**2 * (1 - 0.25**horizon) / 0.75, 0, 1)
    estimate = fvi.estimate_error(solution)
    assert true <= estimate.value_error < 40 * true
    assert estimate.worst_state["t"] < horizon


def test_logit_choice():
    solution = fvi.solve(Drift(temperature=1.0), approximator=fvi.Linear(5))
    true = true_error(solution, lambda x: x**2 / 0.775 + 10 * math.log1p(math.exp(-1)), 0, 1)
    assert true <= fvi.estimate_error(solution).value_error < 10 * true


def test_a_table():
    random = np.random.default_rng(0)
    model = fvi.Tabular(random.random((30, 3)), random.dirichlet(np.ones(30), (30, 3)), 0.9)
    exact, rough = fvi.solve(model), fvi.solve(model, method="value", iterations=5)
    true = (exact.value(exact.nodes) - rough.value(exact.nodes)).abs().max()
    assert true <= fvi.estimate_error(rough).value_error < 2 * true
    assert fvi.estimate_error(exact).value_error < 2e-6


@pytest.mark.filterwarnings("ignore::torchfvi.BoxWarning")
def test_discount_one_gives_the_residual_and_says_so():
    ending = fvi.estimate_error(fvi.solve(Annuity(beta=1.0, stop=True)))
    assert ending.value_error == math.inf and ending.residual < 1e-6
    assert "no bound applies" in str(ending)
    solution = fvi.solve(Drift(1.0, average_reward=True), approximator=fvi.Nearest([0.1, 0.5, 1]))
    assert 0.005 < solution.gain <= fvi.estimate_error(solution).residual  # The true gain is 0.


def test_chebyshev():
    with pytest.warns(UserWarning, match="not an averager"):
        solution = fvi.solve(Drift(0.5), approximator=fvi.Chebyshev(1))
    true = true_error(solution, lambda x: x**2 / 0.875, 0, 1)
    assert true <= fvi.estimate_error(solution).value_error < 10 * true


def test_dead_nodes_and_the_box_and_repeatability():
    with pytest.warns(fvi.BoxWarning):
        solution = fvi.solve(Growth(low=0, high=0.5, log=False), sampler=fvi.Sobol(8))
    before = torch.get_rng_state()
    estimate = fvi.estimate_error(solution)
    assert 0 < estimate.value_error < math.inf and estimate.box_share > 0.1
    assert estimate.advice.startswith("Widen the box at the upper edge of y")
    assert estimate == fvi.estimate_error(solution)
    assert torch.equal(before, torch.get_rng_state())


@pytest.mark.parametrize("sampler", [fvi.Quadrature(2), fvi.Sobol(4)])
def test_target_error_is_met_in_truth(sampler):
    model = LinearQuadratic()
    solution = fvi.solve(model, approximator=fvi.Linear(4), sampler=sampler, target_error=0.03)
    states, exact = quadratic_truth(model)
    assert (solution.value(states) - exact).abs().max() < 0.03
    assert fvi.estimate_error(solution).value_error <= 0.03


def test_target_error_narrows_a_bandwidth():
    solution = fvi.solve(Drift(0.5), approximator=fvi.Kernel(5, bandwidth=0.3), target_error=0.02)
    assert true_error(solution, lambda x: x**2 / 0.875, 0, 1) < 0.02


def test_an_unreachable_target_says_what_was_reached():
    with pytest.raises(fvi.ConvergenceError, match=r"least estimated error was \d") as caught:
        fvi.solve(Growth(), sampler=fvi.MonteCarlo(10), target_error=1e-9)
    assert caught.value.solution.converged


def test_bad_arguments():
    with pytest.raises(ValueError, match="target_error must be a positive"):
        fvi.solve(Drift(), target_error=0)
    with pytest.raises(ValueError, match="discount 1 and no horizon"):
        fvi.solve(Annuity(beta=1.0, stop=True), target_error=0.1)
    with pytest.raises(ValueError, match="takes a Solution"):
        fvi.estimate_error(Drift())
