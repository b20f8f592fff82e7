"""Where a policy spends its time: the stationary distribution, and the edges of the box."""

import numpy as np
import pytest
import torch
from quantecon.markov import gth_solve

import torchfvi as fvi
from tests.bellman.brute_force import NODES, BruteForce
from tests.bellman.test_fast_paths import STRUCTURES
from tests.small_models import FAMILIES, Growth, close, model_of, random_table, solve


def chain(matrix):
    return solve(fvi.Tabular(np.zeros((len(matrix), 1)), np.asarray(matrix)[:, None], 0.9))


@pytest.mark.parametrize("states", [10, 250])
@pytest.mark.parametrize("temperature", [0.0, 1.0])
def test_a_random_table_matches_quantecon(temperature, states):
    rewards, transitions = random_table(0, states, 3, successors=5)
    solution = solve(fvi.Tabular(rewards, transitions, 0.9, temperature=temperature))
    matrix = np.einsum("sa,san->sn", solution.choice_probabilities(range(states)), transitions)
    close(solution.stationary_distribution(), gth_solve(matrix), 1e-7)


@pytest.mark.parametrize("states", [10, 250])
def test_periodic_transient_and_nearly_split_chains(states):
    cycle = np.roll(np.eye(states), 1, 1)
    close(chain(cycle).stationary_distribution(), 1 / states, 1e-12)
    cycle[-1] = np.eye(states)[-2]
    close(chain(cycle).stationary_distribution(), np.r_[np.zeros(states - 2), 0.5, 0.5], 1e-12)
    halves = np.kron([[1 - 1e-8, 1e-8], [3e-8, 1 - 3e-8]], np.full((states // 2,) * 2, 2 / states))
    close(chain(halves).stationary_distribution()[: states // 2].sum(), 0.75)


@pytest.mark.parametrize("averager", FAMILIES)
@pytest.mark.parametrize("name", ["chain", "everything matters"])
def test_it_is_stationary_under_the_plain_operator(name, averager):
    model, approximator = STRUCTURES[name], FAMILIES[averager](6)
    solution = solve(model, approximator=approximator, sampler=fvi.Quadrature(NODES))
    plain = BruteForce(model, approximator, solution.nodes)
    matrix = (
        plain.rows(plain.nodes, solution.policy(solution.nodes)[:, None].numpy())[1][:, 0] / 0.9
    )
    shares = solution.stationary_distribution().numpy()
    close(shares @ matrix, shares, 1e-8)
    close(shares.sum(), 1, 1e-12)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_growth_is_log_normal_in_the_long_run(dtype):
    solution = solve(Growth(), sampler=fvi.Quadrature(9), dtype=dtype)
    shares, logs = solution.stationary_distribution(), solution.nodes[:, 0].log()
    mean = shares @ logs
    close(mean, 0.33 * np.log(0.33 * 0.95) / 0.67, 2e-3)
    close(shares @ (logs - mean) ** 2, 0.25**2 / (1 - 0.33**2), 1e-3)


def test_no_one_stationary_distribution():
    with pytest.raises(ValueError, match=r"not unique.*2 closed sets"):
        chain([[1, 0, 0], [0.5, 0, 0.5], [0, 0, 1]]).stationary_distribution()
    with pytest.raises(ValueError, match="horizon"):
        solve(Growth(horizon=1)).stationary_distribution()
    ending = model_of(
        {"s": fvi.Discrete(2)}, {"i": fvi.Discrete(1)}, lambda x, a, u: ({"s": 1}, 0, x.s)
    )
    with pytest.raises(ValueError, match="ends"):
        solve(ending).stationary_distribution()
