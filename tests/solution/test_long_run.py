"""Where a policy spends its time: the stationary distribution, and the edges of the box."""

import numpy as np
import pytest
import torch
from quantecon.markov import gth_solve
from scipy import stats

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


def leaving(after, **rest):
    return model_of(
        {"calm": fvi.Interval(0, 1), "w": rest.pop("w", fvi.Interval(0, 1))},
        {"i": fvi.Discrete(1)},
        lambda x, a, u: ({"calm": 0.5, "w": after(x, u)}, x.w, rest.get("ends", lambda: False)()),
        shocks=lambda x, a: {"e": stats.uniform()},
        **rest,
    )


@pytest.mark.parametrize("averager", FAMILIES)
@pytest.mark.parametrize("horizon", [None, 8])
@pytest.mark.parametrize(("shift", "side"), [(0.03, "upper"), (-0.03, "lower")])
def test_leaving_the_box_warns_with_the_variable_and_the_side(shift, side, horizon, averager):
    model = leaving(lambda x, u: u.e + shift, horizon=horizon)
    with pytest.warns(fvi.BoxWarning, match=f"[23].[0-9]% at the {side} edge of w") as caught:
        fvi.solve(model, approximator=FAMILIES[averager](5))
    assert caught[0].filename == __file__
    assert "calm" not in str(caught[0].message)


@pytest.mark.parametrize("horizon", [None, 8])
@pytest.mark.parametrize(
    ("after", "settings"),
    [
        (lambda x, u: u.e + 0.004, {}),
        (lambda x, u: (2 * u.e).clamp(max=1), {}),
        (lambda x, u: 2 * u.e, {"w": fvi.Interval(0, 1, periodic=True)}),
        (lambda x, u: 2 * u.e, {"ends": lambda: True}),
        (lambda x, u: torch.where(x.w > 0.6, 2, 0.25), {"initial_state": lambda: {"w": 0.0}}),
    ],
    ids=["seldom", "clamped by the model", "periodic", "at the end", "never reached"],
)
def test_no_warning_without_cause(after, settings, horizon, recwarn):
    fvi.solve(leaving(after, horizon=horizon, **settings), approximator=fvi.Linear(5))
    assert not recwarn


def saving_within(highest, next_capital=lambda a: a.saved, action=None):
    """Capital would settle at 0.177, beyond the box."""
    return model_of(
        {"k": fvi.Interval(0.01, 0.1)},
        {"saved": action or fvi.Interval(0, 1)},
        lambda x, a, u: ({"k": next_capital(a)}, torch.log(x.k**0.33 - a.saved)),
        0.95,
        action_bounds=lambda x, a: {"saved": (0.01, (x.k**0.33).clamp(max=highest))},
    )


@pytest.mark.parametrize("kind", [fvi.Linear, fvi.Spline, fvi.Kernel])
@pytest.mark.parametrize("action", [None, fvi.Discrete(np.arange(1, 21) / 100)])
def test_a_policy_that_stops_on_the_edge_warns(kind, action):
    with pytest.warns(fvi.BoxWarning, match="upper edge of k"):
        fvi.solve(saving_within(1, action=action), kind(30))


@pytest.mark.parametrize(
    "model", [saving_within(0.1), saving_within(1, lambda a: a.saved.clamp(max=0.1))]
)
def test_a_limit_that_the_model_states_does_not_warn(model):
    assert fvi.estimate_error(fvi.solve(model, fvi.Linear(30))).box_share == 0
