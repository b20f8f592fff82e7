"""Discount one: shortest paths, and the average reward."""

import math

import numpy as np
import pytest
import torch
from scipy import optimize, sparse, special
from scipy.sparse import csgraph
from torch import distributions as dist

import torchfvi as fvi
from tests.small_models import FAMILIES, Growth, close, model_of, random_table, solve

sizes = pytest.mark.parametrize("states", [9, 200])
methods = pytest.mark.parametrize("method", ["policy", "value"])
dtypes = pytest.mark.parametrize("dtype", [torch.float64, torch.float32])


def corridor(states, reward, slip=0.0, goal=True):
    """Stay, step back or step on. The episode ends on reaching the last state."""

    def transition(x, a, u):
        after = (x.s + a.step * (1 - u.slip)).clamp(0, states - 1)
        arrived = (after == states - 1) & goal
        return {"s": after}, reward(x, a, arrived), arrived

    return model_of(
        {"s": fvi.Discrete(states)},
        {"step": fvi.Discrete([0, -1, 1])},
        transition,
        1.0,
        shocks=lambda x, a: {"slip": dist.Bernoulli(slip)},
    )


@sizes
@methods
@dtypes
@pytest.mark.parametrize("slip", [0.0, 0.3])
def test_a_first_policy_that_never_ends(slip, dtype, method, states):
    solution = solve(corridor(states, lambda x, a, end: -1, slip), method=method, dtype=dtype)
    start = np.arange(states - 1)
    rtol = 1e-4 if dtype == torch.float32 else 0
    close(solution.value(start), (start + 1 - states) / (1 - slip), rtol=rtol)
    close(solution.policy(start), 1, 0)


@sizes
@methods
@pytest.mark.parametrize("slip", [0.0, 0.3])
def test_the_policy_arrives_where_waiting_is_worth_as_much(slip, method, states):
    solution = solve(corridor(states, lambda x, a, end: 1.0 * end, slip), method=method)
    close(solution.value(range(states - 1)), 1)
    close(solution.policy(range(states - 1)), 1, 0)


@sizes
@methods
@pytest.mark.parametrize("seed", range(8))
def test_shortest_paths_match_dijkstra(seed, method, states):
    random = np.random.default_rng(seed)
    targets = random.integers(states, size=(states, 3))
    targets[:, 2] = np.maximum(np.arange(states) - 1, 0)
    costs = random.uniform(0.1, 3, (states, 3))
    targets[0], costs[0] = 0, 0  # The goal absorbs at no cost, and nothing terminates.
    lengths = np.full((states, states), np.inf)
    np.minimum.at(lengths, (np.arange(states)[:, None], targets), costs)
    model = fvi.Tabular(-costs, np.eye(states)[targets], 1.0)
    distances = csgraph.dijkstra(lengths.T, indices=0)
    close(solve(model, method=method).value(range(states)), -distances)


@sizes
@methods
def test_gamblers_ruin_with_two_absorbing_states(method, states):
    transitions, inner = np.zeros((states, 1, states)), np.arange(1, states - 1)
    transitions[inner, 0, inner - 1] = transitions[inner, 0, inner + 1] = 0.5
    transitions[0, 0, 0] = transitions[-1, 0, -1] = 1
    rewards = 0.5 * (np.arange(states) == states - 2)[:, None]
    solution = solve(fvi.Tabular(rewards, transitions, 1.0), method=method)
    close(solution.value(inner), inner / (states - 1))


@methods
def test_a_slippery_lake_is_crossed_as_often_as_its_value_says(method):
    holes, goal, side = [5, 7, 11, 12], 15, 4
    transitions = np.zeros((16, 4, 16))
    for s, a, turn in np.ndindex(16, 4, 3):
        down, right = [(0, -1), (1, 0), (0, 1), (-1, 0)][(a + turn - 1) % 4]
        after = np.clip(s // side + down, 0, 3) * side + np.clip(s % side + right, 0, 3)
        transitions[s, a, s if s in [*holes, goal] else after] += 1 / 3
    rewards = transitions[:, :, goal] * (np.arange(16) != goal)[:, None]
    solution = solve(fvi.Tabular(rewards, transitions, 1.0), method=method)
    close(solution.value([0]), 14 / 17)
    followed = transitions[np.arange(16), solution.policy(range(16))[:, 0].long()]
    close(np.linalg.matrix_power(followed, 2**14)[0, goal], 14 / 17)


@sizes
@methods
@pytest.mark.parametrize(
    ("reward", "goal", "fate"),
    [(1.0, True, "grows"), (-1.0, False, "falls"), (1e-9, True, "grows")],
)
def test_no_finite_value_is_reported_quickly(reward, goal, fate, method, states):
    with pytest.raises(fvi.ConvergenceError, match=f"no finite value.*{fate}") as caught:
        solve(corridor(states, lambda x, a, end: reward, goal=goal), method=method)
    assert caught.value.solution.iterations < 500


@pytest.mark.parametrize("averager", FAMILIES)
def test_a_stopping_problem_with_a_cost_per_offer(averager):
    model = model_of(
        {"offer": fvi.Interval(0, 1)},
        {"take": fvi.Discrete(2)},
        lambda x, a, u: ({"offer": u.next}, torch.where(a.take == 1, x.offer, -0.02), a.take == 1),
        1.0,
        shocks=lambda x, a: {"next": dist.Uniform(0.0, 1.0)},
    )
    solution = solve(model, approximator=FAMILIES[averager](201))
    close(solution.value([0.1, 0.9]), [1 - math.sqrt(2 * 0.02), 0.9], 1e-3)
    close(solution.policy([0.79, 0.81])[:, 0], [0, 1], 0)


def test_least_time_with_a_continuous_speed():
    model = model_of(
        {"gap": fvi.Interval(0, 1)},
        {"speed": fvi.Interval(0, 0.25)},
        lambda x, a, u: ({"gap": x.gap - a.speed}, -1 - 100 * a.speed**2, x.gap - a.speed <= 1e-9),
        1.0,
    )
    solution = solve(model, approximator=fvi.Linear(101))
    close(solution.value([0.5, 1.0]), [-10, -20], 1e-4)
    close(solution.policy([1.0]), 0.1, 1e-4)


def best_gain(rewards, transitions):
    """The linear program over long-run shares of state-action pairs."""
    states, actions = rewards.shape
    flow = sparse.csr_array(np.repeat(np.eye(states), actions, 0) - transitions.reshape(-1, states))
    system = sparse.vstack([flow.T, np.ones((1, rewards.size))])
    return -optimize.linprog(-rewards.ravel(), A_eq=system, b_eq=np.eye(states + 1)[-1]).fun


@sizes
@methods
@pytest.mark.parametrize("seed", range(3))
def test_the_gain_matches_a_linear_program(seed, method, states):
    rewards, transitions = random_table(seed, states, 3)
    solution = solve(fvi.Tabular(rewards, transitions, 1.0, average_reward=True), method=method)
    close(solution.gain, best_gain(rewards, transitions))
    bias = solution.value(solution.nodes).numpy()
    close((rewards + transitions @ bias).max(1), bias + solution.gain, 2e-6)


@sizes
@methods
@dtypes
def test_the_gain_of_a_periodic_chain(dtype, method, states):
    rewards = np.random.default_rng(0).normal(size=(states, 2))
    transitions = np.roll(np.eye(states), 1, 1)[:, None].repeat(2, 1)
    model = fvi.Tabular(rewards, transitions, 1.0, average_reward=True)
    solution = solve(model, method=method, dtype=dtype)
    close(solution.gain, rewards.max(1).mean(), 1e-6 if dtype == torch.float64 else 1e-4)


@sizes
@methods
@pytest.mark.parametrize("toll", [1.0, 1e4])
def test_a_first_policy_with_many_closed_sets(toll, method, states):
    """Staying pays more the further on the state is, and moving on costs a toll."""
    rows = np.arange(states)
    rewards = np.stack([rows / (states - 1), np.full(states, -toll)], 1)
    transitions = np.eye(states)[np.stack([rows, (rows + 1) % states], 1)]
    solution = solve(fvi.Tabular(rewards, transitions, 1.0, average_reward=True), method=method)
    close(solution.gain, 1)
    close(solution.policy(rows)[:, 0], rows < states - 1, 0)


def two_islands(states, difference):
    rewards, transitions = random_table(1, states // 2, 2)
    both = np.zeros((2 * len(rewards), 2, 2 * len(rewards)))
    both[: len(rewards), :, : len(rewards)] = both[len(rewards) :, :, len(rewards) :] = transitions
    model = fvi.Tabular(np.r_[rewards, rewards + difference], both, 1.0, average_reward=True)
    return model, best_gain(rewards, transitions)


@sizes
@methods
@pytest.mark.parametrize("difference", [1.0, 1e-3])
def test_a_gain_that_differs_between_states_is_reported(difference, method, states):
    with pytest.raises(fvi.ConvergenceError, match="gain of Tabular differs between states"):
        solve(two_islands(states, difference)[0], method=method)


@sizes
@methods
def test_closed_sets_with_one_gain(method, states):
    model, gain = two_islands(states, 0.0)
    close(solve(model, method=method).gain, gain)


@sizes
def test_the_gain_under_a_temperature(states):
    rewards, transitions = random_table(2, states, 3)
    solution = solve(fvi.Tabular(rewards, transitions, 1.0, average_reward=True, temperature=0.7))
    bias = solution.value(solution.nodes).numpy()
    soft = 0.7 * special.logsumexp((rewards + transitions @ bias) / 0.7, axis=1)
    close(soft, bias + solution.gain, 2e-6)


@pytest.mark.parametrize("averager", ["linear", "spline", "gaussian"])
def test_the_golden_rule_of_growth(averager):
    model = Growth(discount=1.0, average_reward=True)
    solution = solve(model, approximator=FAMILIES[averager](120), sampler=fvi.Quadrature(5))
    close(solution.gain, math.log(0.67) + 0.33 * math.log(0.33) / 0.67, 1e-5)
    close(solution.policy([0.5, 2.0])[:, 0], [0.165, 0.66], 1e-3)


def test_an_average_reward_cannot_terminate():
    model = corridor(5, lambda x, a, end: 1.0)
    model.average_reward = True
    with pytest.raises(fvi.ModelError, match="average_reward"):
        solve(model)


def queue(places, upside_down=False):
    """Far from the empty queue, the relative values are vast."""

    def transition(x, a, u):
        step = u.come - u.go
        length = places - 1 - x.n if upside_down else x.n
        after = (x.n + (-step if upside_down else step)).clamp(0, places - 1)
        return {"n": after}, -length - 2.0 * a.fast

    return model_of(
        {"n": fvi.Discrete(places)},
        {"fast": fvi.Discrete(2)},
        transition,
        1.0,
        average_reward=True,
        shocks=lambda x, a: {
            "come": dist.Bernoulli(0.39),
            "go": dist.Bernoulli(0.45 + 0.15 * a.fast),
        },
    )


def test_the_rounding_of_states_never_visited_stays_out_of_the_gain():
    close(solve(queue(5000), dtype=torch.float32).gain, solve(queue(100)).gain, 0.01)


def test_a_gain_that_float32_cannot_resolve_is_reported():
    with pytest.warns(RuntimeWarning, match="resolves its gain"):
        solve(queue(2000, upside_down=True), dtype=torch.float32)
