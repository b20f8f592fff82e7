"""Discounts above the model's, and above 1."""

import itertools
import math

import numpy as np
import pytest
import torch
from torch import distributions as dist

import torchfvi as fvi
from tests.small_models import close, model_of, solve

ONE = {"s": fvi.Discrete(1)}, {"a": fvi.Discrete(1)}


def constant(own, reward=1.0, **rest):
    return model_of(*ONE, lambda x, a, u: fvi.Transition({"s": x.s}, reward, discount=own), **rest)


def ring(rewards, discounts, **rest):
    """Each action has its reward and its discount, and the second one skips a state."""
    paid, kept, n = torch.tensor(rewards), torch.tensor(discounts), len(rewards)
    return model_of(
        {"s": fvi.Discrete(n)},
        {"a": fvi.Discrete(2)},
        lambda x, a, u: ({"s": (x.s + 1 + a.a) % n}, paid[x.s, a.a], False, kept[x.s, a.a]),
        **rest,
    )


def best_of_all_policies(rewards, discounts):
    n, best = len(rewards), -math.inf
    for policy in map(np.array, itertools.product(range(2), repeat=n)):
        matrix, s = np.zeros((n, n)), np.arange(n)
        matrix[s, (s + 1 + policy) % n] = discounts[s, policy]
        if abs(np.linalg.eigvals(matrix)).max() < 1:
            best = np.maximum(best, np.linalg.solve(np.eye(n) - matrix, rewards[s, policy]))
    return best


@pytest.mark.parametrize("engine", ["compiled", "torch"])
@pytest.mark.parametrize(("method", "own"), [("policy", 0.5), ("value", 0.5), ("policy", 1.0)])
def test_costs_find_the_best_policy_whose_discounts_fade(engine, method, own):
    for seed in range(3):
        random = np.random.default_rng(seed)
        rewards, discounts = -random.uniform(0.1, 1, (5, 2)), random.uniform(0.6, 1.2, (5, 2))
        rewards[:, 0], discounts[:, 0] = -0.01, discounts[:, 0] + 0.2  # Tempting, and endless.
        discounts[:, 1] *= 0.97 / discounts[:, 1].prod() ** 0.2
        solution = solve(ring(rewards, discounts, discount=own), method=method, engine=engine)
        close(solution.value(solution.nodes), best_of_all_policies(rewards, discounts), 2e-6)


@pytest.mark.parametrize("method", ["policy", "value"])
def test_the_tolerance_holds_for_a_discount_far_above_the_models(method):
    solution = solve(constant(0.99, discount=0.1), method=method, tolerance=1e-2)
    close(solution.value([[0]]), [100], 1e-2)
    assert fvi.estimate_error(solution).value_error >= abs(solution.value([[0]]).item() - 100)


@pytest.mark.parametrize(("method", "model"), [("policy", 0.9), ("value", 0.9), ("policy", 1.0)])
@pytest.mark.parametrize(("own", "reward"), [(1.01, 1.0), (1.01, -1.0), (3.0, 1.0)])
def test_discounts_that_compound_without_end_are_refused(method, model, own, reward):
    with pytest.raises(fvi.ConvergenceError, match=r"s=0, the discounts .* compound without end"):
        solve(constant(own, reward, discount=model), method=method)


def test_a_large_chain_that_compounds_is_refused():
    with pytest.raises(fvi.ConvergenceError, match="compound"):
        solve(ring(np.ones((600, 2)), np.ones((600, 2))))


def test_a_homothetic_saver_whose_discount_is_the_growth_of_wealth():
    def transition(x, a, u):
        return fvi.Transition({"s": x.s}, -1 / a.c, discount=0.9 / ((1 - a.c) * u.gross))

    model = model_of(
        ONE[0],
        {"c": fvi.Interval(0.001, 0.999)},
        transition,
        shocks=lambda x, a: {"gross": dist.LogNormal(0.03, 0.2)},
    )
    solution, eaten = solve(model, sampler=fvi.Quadrature(9)), 1 - (0.9 * math.exp(-0.01)) ** 0.5
    close(solution.policy([[0]]), [[eaten]], 1e-5)
    close(solution.value([[0]]), [-(eaten**-2)], 1e-4)


def test_the_models_own_discount_may_exceed_one_under_a_horizon():
    solution = solve(model_of(*ONE, lambda x, a, u: ({"s": x.s}, 1.0), discount=1.5, horizon=4))
    total = 1 + 1.5 + 1.5**2 + 1.5**3
    close(solution.value([[0]]), [total])
    close(fvi.evaluate(solution, episodes=1).discounted_mean, total)
    assert fvi.estimate_error(solution).value_error < 1e-9


def test_episodes_last_until_their_own_discounts_have_faded():
    model = constant(0.9, discount=0.1)
    for world in (model, fvi.SDPEnv(model)):
        close(fvi.evaluate(solve(model), world, episodes=2).discounted_mean, 10, 1e-4)


@pytest.mark.parametrize("own", [-0.1, math.inf, math.nan])
def test_a_discount_must_be_a_weight(own):
    with pytest.raises(fvi.ModelError, match="a discount that is negative, NaN or infinite"):
        solve(constant(own))
