"""Warm brackets, multigrid and shared rows end where a plain solve does, on rugged models."""

import numpy as np
import pytest
import torch
from torch import distributions as dist

import torchfvi as fvi
from tests.bellman.brute_force import NODES, BruteForce
from tests.bellman.test_fast_paths import EXACT, STRUCTURES, UNIT, noise
from tests.small_models import FAMILIES, close, drift, model_of, solve
from torchfvi.bellman.search import post_decision


def two_peaks(x, a, u):
    """The better peak changes with the state, and the future favours the one that pays less."""
    peaks = torch.exp(-90 * (a.m - 0.2) ** 2) + (0.3 + 0.6 * x.k) * torch.exp(
        -200 * (a.m - 0.8) ** 2
    )
    return {"k": 0.3 * x.k + 0.7 * a.m + u.e}, peaks + 0.45 * x.k + 0.1 * torch.sin(17 * x.k)


def rugged(actions=UNIT):
    return model_of({"k": UNIT}, {"m": actions}, two_peaks, 0.8, shocks=noise)


@pytest.mark.parametrize("method", ["policy", "value"])
@pytest.mark.parametrize("averager", ["linear", "spline", "gaussian"])
def test_warm_brackets_end_at_the_global_maximum(averager, method):
    approximator = FAMILIES[averager](9)
    solution = solve(
        rugged(), approximator=approximator, method=method, **EXACT | {"tolerance": 1e-7}
    )
    plain = BruteForce(rugged(), approximator, solution.nodes)
    values = plain.fixed_point(solution.policy(solution.nodes)[:, None].numpy())
    close(solution.value(solution.nodes), plain.fit(values, plain.nodes), 1e-6)
    tried = np.tile(np.linspace(0, 1, 26)[:, None], (len(values), 1, 1))
    assert (plain.q(plain.rows(plain.nodes, tried), values).max(1) <= values + 1e-6).all()


@pytest.mark.parametrize("averager", FAMILIES)
def test_multigrid_and_search_match_a_fine_list_of_actions(averager):
    options = {"approximator": FAMILIES[averager](400), "sampler": fvi.Quadrature(NODES)}
    listed = solve(rugged(fvi.Discrete(np.linspace(0, 1, 401))), **options)
    floor = listed.value(listed.nodes)
    for multigrid in (True, False):
        gain = solve(rugged(), multigrid=multigrid, **options).value(listed.nodes) - floor
        assert -(2e-3 if averager == "nearest" else 2e-6) < gain.min() <= gain.max() < 2e-2


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (rugged(), {"approximator": fvi.Linear(400), "sampler": fvi.Quadrature(16)}),
        (rugged(), {"approximator": fvi.Spline(400), "sampler": fvi.Quadrature(16)}),
        (drift(actions=fvi.Interval(-0.5, 0.5)), {"approximator": fvi.Spline(24)}),
        (drift(), {"approximator": fvi.Simplex(70)}),
        (STRUCTURES["log and periodic axes"], {"approximator": fvi.Linear(70)}),
        (drift(1.0, average_reward=True), {"approximator": fvi.Linear(70)}),
    ],
)
def test_multigrid_gives_the_same_answer(model, options, monkeypatch):
    monkeypatch.setattr("torchfvi.solvers.multigrid._LEAST_COMPILED_WORK", 300_000)
    one, other = (
        solve(model, multigrid=on, **{"sampler": fvi.Quadrature(NODES)} | options)
        for on in (True, False)
    )
    close(one.value(one.nodes), other.value(one.nodes), 2e-5 if model.average_reward else 2e-6)
    assert one.history[0] < other.history[0]


def saving(seed):
    """Saving under an S-shaped technology. For some seeds it does not trace."""
    random = np.random.default_rng(seed)
    threshold, steepness, ripple = random.uniform([0.5, 3, 0], [2, 25, 0.1])

    def transition(x, a, u):
        output = a.k**0.4 * (0.7 + 1.5 * torch.sigmoid(steepness * (a.k - threshold)))
        reward = torch.log(x.y - a.k) + ripple * torch.sin(6 * x.y)
        return {"y": u.z * output}, reward if seed % 3 else torch.tensor(reward.numpy())

    return model_of(
        {"y": fvi.Interval(0.02, 6, log=seed % 2 == 0)},
        {"k": fvi.Interval(0, 6)},
        transition,
        shocks=lambda x, a: {"z": dist.LogNormal(0.0, 0.1)},
        action_bounds=lambda x, a: {"k": (0, x.y)},
    )


@pytest.mark.parametrize("seed", range(6))
def test_rows_shared_between_states_give_the_plain_answer(seed, monkeypatch):
    options = {"approximator": fvi.Spline(120), "sampler": fvi.Sobol(32), "engine": "torch"}
    shared = solve(saving(seed), **options)
    monkeypatch.setattr(post_decision, "cut_of", lambda backup: None)
    plain = solve(saving(seed), **options)
    close(shared.value(plain.nodes), plain.value(plain.nodes), 2e-6)
