"""The stationary distribution of chains that are nearly split, or that a grid traps in a corner."""

import numpy as np
import pytest
import torch
from quantecon.markov import gth_solve
from scipy import sparse
from torch import distributions as dist

import torchfvi as fvi
from tests.small_models import close, model_of, solve
from torchfvi.solvers import ergodic


def only(states, after, **rest):
    return model_of(states, {"i": fvi.Discrete(1)}, lambda x, a, u: (after(x, u), 0.0), **rest)


@pytest.mark.parametrize("beside", [False, True])
@pytest.mark.parametrize("rho", [0.995, 0.999])
def test_a_sticky_chain_is_exact(rho, beside):
    chain = fvi.MarkovChain.tauchen(5, rho, 0.01)
    states = {"z": chain} | ({"w": fvi.Interval(-1, 1)} if beside else {})
    model = only(states, lambda x, u: {"w": 0.5 * x.w + 0.3 * x.z} if beside else {})
    shares = solve(model).stationary_distribution().view(5, -1).sum(1)
    close(shares, gth_solve(chain.matrix.numpy()), 1e-9)
    close(shares, shares.flip(0).numpy(), 1e-9)


@pytest.mark.parametrize("iterated", [False, True])
@pytest.mark.parametrize("seed", range(6))
def test_random_nearly_split_chains(seed, iterated, monkeypatch):
    random = np.random.default_rng(seed)
    size = int(random.integers(60, 300))
    part = random.integers(3, size=size)
    matrix = random.random((size, size)) * (random.random((size, size)) < 0.3)
    matrix *= np.where(part[:, None] == part, 1, 10.0 ** -random.uniform(8, 40, (3, 1))[part])
    matrix /= matrix.sum(1, keepdims=True)
    if iterated:
        monkeypatch.setattr(ergodic, "_QUICK", 0)
    close(ergodic.stationary_shares(sparse.csr_array(matrix)), gth_solve(matrix), 0, 1e-6)


def test_a_long_queue_whose_shares_span_more_than_floats_do():
    size = 2000
    moves = sparse.diags_array([np.full(size - 1, 0.75), np.full(size - 1, 0.25)], offsets=[-1, 1])
    matrix = (moves + sparse.diags_array(1 - moves.sum(1))).tocsr()
    close(ergodic.stationary_shares(matrix)[:500], 2 / 3 * 3.0 ** -np.arange(500), 0, 1e-9)


def household(approximator, nodes, high, interest=0.03):
    def cash(x):
        return (1 + interest) * x.assets + x.income

    income = fvi.MarkovChain([0.5, 1.5], [[0.95, 0.05], [0.05, 0.95]])
    model = model_of(
        {"assets": fvi.Interval(0, high), "income": income},
        {"saving": fvi.Interval(0, high)},
        lambda x, a, u: ({"assets": a.saving}, -((cash(x) - a.saving) ** -2)),
        0.96,
        action_bounds=lambda x, a: {"saving": (0, cash(x))},
    )
    grid = (np.geomspace(0.25, high + 0.25, nodes) - 0.25).clip(0, high)
    return solve(model, approximator=approximator({"assets": grid}))


def mean_of(solution):
    return solution.stationary_distribution() @ solution.nodes[:, 0]


def test_a_corner_that_only_the_grid_makes_does_not_count():
    wide = household(fvi.Spline, 100, 4000)
    close(wide.policy([[4000, 0.5]]), [[4000]], 0, 1e-3)
    close(mean_of(wide), mean_of(household(fvi.Spline, 300, 200)), 0, 0.05)


def test_a_corner_that_takes_everything_is_reported():
    with pytest.warns(fvi.AccuracyWarning, match="edge of the box, at assets=4000"):
        household(fvi.Spline, 25, 4000).stationary_distribution()


def test_a_corner_that_the_model_seeks_counts():
    close(mean_of(household(fvi.Spline, 60, 50, interest=0.08)), 50, 0, 0.05)


@pytest.mark.parametrize("approximator", [fvi.Linear(40), fvi.Spline(40), fvi.Kernel(40)])
@pytest.mark.parametrize(
    "after",
    [
        lambda x, u: 0.5 + 0.3 * torch.tanh(5 * (x.s - 0.51)),
        lambda x, u: torch.where(x.s > 0.8, (x.s + 0.1).clamp(max=1), 0.5 * x.s + 0.1),
        lambda x, u: u.e * 1.5 * x.s / (1 + x.s),
    ],
    ids=["two steady states", "one on the edge", "extinction"],
)
def test_a_real_second_class_is_reported(after, approximator):
    model = only(
        {"s": fvi.Interval(0, 1)},
        lambda x, u: {"s": after(x, u)},
        shocks=lambda x, a: {"e": dist.Uniform(0.8, 1.2)},
    )
    with pytest.raises(ValueError, match="not unique"):
        solve(model, approximator=approximator).stationary_distribution()
