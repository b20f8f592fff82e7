"""Asking a solution for values and actions."""

import copy
import functools
import math

import numpy as np
import pandas as pd
import pytest
import torch

import torchfvi as fvi
from tests.bellman.brute_force import NODES, BruteForce, every_action, steps
from tests.small_models import FAMILIES, Growth, close, drift, model_of, solve

ROWS = [[1, 20], [2, 10], [0, 20]]


@functools.cache
def mixed(horizon=None):
    model = model_of(
        {"k": fvi.Interval(0, 2), "z": fvi.Discrete([20, 10])},
        {"n": fvi.Discrete([5, 7]), "c": fvi.Interval(0, 3)},
        lambda x, a, u: ({"k": x.k, "z": x.z}, a.n + a.c + x.z),
        0.5,
        action_bounds=lambda x, a: {"c": (0, x.k.clamp(min=0))},
        horizon=horizon,
    )
    return solve(model, approximator=fvi.Linear(3))


@pytest.mark.parametrize(
    "states",
    [
        ROWS,
        tuple(map(tuple, ROWS)),
        np.array(ROWS),
        np.array(ROWS, np.uint8),
        np.array(ROWS[::-1], np.float32)[::-1],
        torch.tensor(ROWS),
        torch.tensor(ROWS).float().requires_grad_(),
        list(torch.tensor(ROWS)),
        {"z": [20, 10, 20], "k": np.array([1.0, 2, 0])},
        pd.DataFrame({"z": [20, 10, 20], "k": [1.0, 2, 0]}, index=[7, 3, 5]),
        pd.DataFrame({"z": pd.array([20, 10, 20], "Int64"), "k": [1.0, 2, 0]}),
        pd.DataFrame(ROWS),
    ],
)
def test_states_in_any_form(states):
    solution = mixed()
    close(solution.value(states), [56, 38, 54])
    close(solution.policy(states), [[7, 1], [7, 2], [7, 0]], 0)
    close(solution.q_values(states), [[54, 56], [36, 38], [52, 54]])
    assert solution.policy(states).dtype == torch.float64


@pytest.mark.parametrize("horizon", [None, 2])
@pytest.mark.parametrize(
    "states", [[], np.zeros((0, 2)), {"k": [], "z": []}, pd.DataFrame(columns=["k", "z"])]
)
def test_an_empty_batch(states, horizon):
    solution = mixed(horizon)
    assert solution.value(states).shape == (0,)
    for answer in (solution.policy, solution.q_values, solution.choice_probabilities):
        assert answer(states).shape == (0, 2)


@pytest.mark.parametrize(
    ("states", "message"),
    [
        ([[1, 20], [math.nan, 20]], "k is NaN in row 1"),
        ([[1, math.nan]], "z is NaN"),
        ([[1, 0]], r"z is 0 in row 0.*one of \[20, 10\]"),
        ([1, 20], r"shape \[N, 2\].*k, z"),
        ([[1, 20], [1]], "array of numbers"),
        ([["a", "b"]], "array of numbers"),
        ({"k": [1]}, "'z' is missing"),
        ({"kk": [1], "z": [20]}, "Did you mean 'k'"),
        ({"k": [1, 2], "z": [20, 10, 20]}, r"shape \[N\]"),
    ],
)
def test_a_bad_query_is_refused(states, message):
    for answer in (mixed().value, mixed().policy, mixed().q_values):
        with pytest.raises(ValueError, match=message):
            answer(states)


def test_periods():
    solution = mixed(2)
    close(solution.value(ROWS, [0, 1, 2]), [42, 19, 0])
    for t in (-1, 2, 0.5):
        with pytest.raises(ValueError, match="from 0 to 1"):
            solution.policy(ROWS, t)
    with pytest.raises(ValueError, match="no horizon"):
        mixed().value(ROWS, 1)


def test_beyond_the_box_the_value_is_flat_and_the_policy_is_not():
    close(mixed().value([[1e9, 20], [-5, 20]]), [58, 54])
    close(mixed().policy([[2.5, 20], [1e9, 20], [-5, 20]])[:, 1], [2.5, 3, 0], 0)


def test_a_solution_shares_no_memory_with_its_answers():
    solution = copy.deepcopy(mixed())
    for answer in (solution.nodes, solution.value(solution.nodes), solution.policy(solution.nodes)):
        answer.zero_()
    close(solution.value(ROWS), [56, 38, 54])


def test_predict_takes_one_observation_or_a_batch():
    policy = mixed().policy
    action, state = policy.predict(np.array([1.5, 20], np.float32))
    assert (action.tolist(), action.dtype, state) == ([1, 1.5], np.float32, None)
    assert policy.predict(np.array(ROWS))[0].shape == (3, 2)
    assert isinstance(policy, torch.nn.Module)


@pytest.mark.parametrize("averager", FAMILIES)
@pytest.mark.parametrize("interpolate", [False, True])
def test_actions_are_inside_the_bounds_of_the_state_that_was_asked(interpolate, averager):
    model, y = Growth(fvi.Interval(0.1, 4, log=True)), np.geomspace(1e-9, 1e6, 200)
    options = {"approximator": FAMILIES[averager](60), "sampler": fvi.Quadrature(5)}
    saved = solve(model, interpolate_policy=interpolate, **options).policy(y)[:, 0].numpy()
    assert ((saved >= 0) & (saved <= y)).all()
    inside = (y > 0.4) & (y < 3)
    close(saved[inside], model.exact_policy(y[inside]), 0, 0.2 if averager == "nearest" else 5e-3)


def test_an_interpolated_policy_is_the_fit_of_the_nodes_actions():
    options = {"approximator": fvi.Linear({"y": [0.1, 0.2, 0.5, 3.0]}), "sampler": fvi.Sobol(16)}
    model, y = Growth(fvi.Interval(0.1, 3)), np.linspace(0.1, 3, 30)
    greedy, quick = (solve(model, interpolate_policy=on, **options) for on in (False, True))
    expected = np.interp(y, greedy.nodes[:, 0], greedy.policy(greedy.nodes)[:, 0])
    close(quick.policy(y)[:, 0], expected, 1e-3)


def test_an_interpolated_policy_never_blends_discrete_actions_or_across_a_seam():
    model = model_of(
        {"s": fvi.Interval(0, 1)},
        {"n": fvi.Discrete([0, 5, 10]), "turn": fvi.Interval(0, 1, periodic=True)},
        lambda x, a, u: (
            {"s": x.s},
            (x.s - 0.1) * a.n + torch.cos(math.tau * (a.turn - x.s - 0.45)),
        ),
    )
    policy = solve(model, approximator=fvi.Linear(11), interpolate_policy=True).policy
    s = np.linspace(0.21, 1, 41)
    assert set(policy(np.linspace(0, 1, 41))[:, 0].tolist()) == {0, 10}
    close(np.cos(math.tau * (policy(s)[:, 1].numpy() - s - 0.45)), 1, 1e-4)


@pytest.mark.parametrize("horizon", [None, 2])
def test_lookahead_searches_through_the_model(horizon):
    model, approximator = drift(horizon=horizon), fvi.Linear(3)
    options = {"approximator": approximator, "sampler": fvi.Quadrature(NODES)}
    solution, actions = solve(model, lookahead=2, **options), every_action(model)
    plain = BruteForce(model, approximator, solution.nodes)
    values = np.zeros(9) if horizon else plain.fixed_point()

    def q(state, action):
        draws = steps(model, state, action)
        after = np.clip([draw[3] for draw in draws], [-1, 0], [1, 2])
        best = plain.q(plain.rows(after), values).max(1)
        return sum(p * (r + carry * v) for (p, r, carry, _), v in zip(draws, best, strict=True))

    states = np.random.default_rng(0).uniform([-1, 0], [1, 2], (12, 2))
    expected = [max(actions, key=functools.partial(q, state)) for state in states]
    close(solution.policy(states), expected, 0)
    assert not np.array_equal(solve(model, **options).policy(states), expected)


def test_what_needs_discrete_actions_says_so():
    with pytest.raises(ValueError, match="needs discrete actions"):
        solve(Growth(), lookahead=2)
    with pytest.raises(ValueError, match="needs a discrete action"):
        solve(Growth(), approximator=fvi.Linear(5)).q_values([1.0])


def test_the_repr_says_what_was_solved():
    assert all(part in repr(mixed()) for part in ("Toy", "6 nodes", "Linear", "converged"))


def test_the_choice_probabilities_are_those_of_a_policy_that_looks_ahead():
    states = torch.linspace(-1, 1, 201)
    model = model_of(
        {"s": fvi.Interval(-1, 1)},
        {"a": fvi.Discrete([-0.1, 0.1])},
        lambda x, a, u: ({"s": (x.s + a.a).clamp(-1, 1)}, (9 * x.s).sin()),
    )
    near, far = (solve(model, approximator=fvi.Linear(4), lookahead=n) for n in (1, 3))
    assert not torch.equal(near.policy(states), far.policy(states))
    assert torch.equal(far.choice_probabilities(states)[:, 1] == 1, far.policy(states)[:, 0] > 0)


def test_changing_the_nodes_that_were_handed_out_changes_nothing():
    solution = solve(Growth(), approximator=fvi.Linear(5))
    solution.nodes.zero_()
    assert solution.nodes.min() > 0


def test_a_large_discrete_value_is_known_after_float32_has_rounded_it():
    model = model_of(
        {"n": fvi.Discrete([0.1, 0.3, 25_000_001]), "m": fvi.Discrete(2)},
        {"a": fvi.Discrete(2)},
        lambda x, a, u: ({"n": x.n, "m": x.m}, a.a * (x.n - 1)),
    )
    assert solve(model).predict(np.float32([25_000_001, 0]))[0] == 1
