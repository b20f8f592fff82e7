"""Finite problems, against QuantEcon and exact linear algebra."""

import warnings

import numpy as np
import pytest
import torch
from quantecon.markov import DiscreteDP, backward_induction
from scipy import sparse, special

import torchfvi as fvi
from tests.small_models import close, model_of, random_table, solve, table_values

SIZES = [12, 200]
"""On both sides of the size at which the linear solver changes."""


def ring(states, seed=0):
    """A slowly mixing problem: step left or right, with a chance of staying."""
    rows, transitions = np.arange(states), np.zeros((states, 2, states))
    for action, step in enumerate((-1, 1)):
        transitions[rows, action, (rows + step) % states] = 0.6
        transitions[rows, action, rows] = 0.4
    return np.random.default_rng(seed).normal(size=(states, 2)), transitions


@pytest.mark.parametrize("method", ["policy", "value"])
@pytest.mark.parametrize("states", SIZES)
@pytest.mark.parametrize("seed", range(3))
def test_random_tables_match_quantecon(seed, states, method):
    rewards, transitions = random_table(seed, states, 4)
    rewards[:, 1:][np.random.default_rng(seed).random((states, 3)) < 0.3] = -np.inf
    peer = DiscreteDP(rewards, transitions, 0.95).solve()
    solution = solve(fvi.Tabular(rewards, transitions, 0.95), method=method)
    close(solution.value(solution.nodes), peer.v)
    close(solution.policy(solution.nodes)[:, 0], peer.sigma, 0)
    close(solution.q_values(solution.nodes), rewards + 0.95 * transitions @ peer.v)


def as_torch_csr(matrix):
    with warnings.catch_warnings(action="ignore"):
        return torch.tensor(matrix).to_sparse_csr()


@pytest.mark.parametrize(
    "form",
    [
        sparse.csr_matrix,
        sparse.csc_array,
        sparse.coo_array,
        sparse.lil_matrix,
        as_torch_csr,
        lambda m: torch.tensor(m).to_sparse(),
        lambda m: m.reshape(9, 3, 9).tolist(),
        lambda m: torch.tensor(m.reshape(9, 3, 9), dtype=torch.float32),
    ],
)
def test_every_form_of_a_table_gives_the_same_values(form):
    rewards, transitions = random_table(0, 9, 3)
    solution = solve(fvi.Tabular(rewards, form(transitions.reshape(27, 9)), 0.9))
    close(solution.value(range(9)), table_values(rewards, transitions, 0.9)[0], 1e-5)


def test_state_action_pairs_match_quantecon():
    rewards, transitions = random_table(1, 10, 4)
    s, a = np.nonzero((np.random.default_rng(0).random((10, 4)) < 0.5) | (np.arange(4) == 2))
    arrays = rewards[s, a], sparse.csr_matrix(transitions[s, a]), 0.9, s, a
    peer, solution = DiscreteDP(*arrays).solve(), solve(fvi.Tabular.from_pairs(*arrays))
    close(solution.value(range(10)), peer.v)
    close(solution.policy(range(10))[:, 0], peer.sigma, 0)


def test_repeated_successors_and_explicit_zeros():
    matrix = sparse.csr_array(([0.25, 0.0, 0.75, 0.5, 0.5], [1, 0, 1, 1, 1], [0, 3, 5]), (2, 2))
    close(solve(fvi.Tabular([[1.0], [2.0]], matrix, 0.5)).value([0, 1]), [3, 4])
    assert matrix.nnz == 5


def test_an_explicit_zero_does_not_lead_to_a_dead_state():
    matrix = sparse.csr_array(([1.0, 0.0, 1.0], [0, 1, 1], [0, 2, 3]), (2, 2))
    close(solve(fvi.Tabular([[1.0], [-np.inf]], matrix, 0.5)).value([0, 1]), [2, -np.inf])


def test_a_large_sparse_table_is_never_made_dense():
    count = 200_000  # Dense, it would take 320 GB.
    rows = np.arange(count)
    matrix = sparse.csr_array((np.ones(count), (rows, rows // 2)), (count, count))
    solution = solve(fvi.Tabular(1.0 * (rows == 0)[:, None], matrix, 0.5))
    close(solution.value([0, 1, 2, 4]), [2, 1, 0.5, 0.25])


@pytest.mark.parametrize("states", SIZES)
@pytest.mark.parametrize("discount", [0.0, 0.5, 0.999, 0.9999])
@pytest.mark.parametrize("slow", [False, True])
def test_the_tolerance_bounds_the_error_at_any_discount(slow, discount, states):
    table = ring(states) if slow else random_table(2, states, 3)
    solution = solve(fvi.Tabular(*table, discount))
    close(solution.value(solution.nodes), table_values(*table, discount)[0])


@pytest.mark.parametrize("method", ["policy", "value"])
@pytest.mark.parametrize("tolerance", [1e-1, 1e-3])
def test_a_loose_tolerance_still_bounds_the_error(tolerance, method):
    table = ring(200)
    solution = solve(fvi.Tabular(*table, 0.99), tolerance=tolerance, method=method)
    close(solution.value(solution.nodes), table_values(*table, 0.99)[0], tolerance)


@pytest.mark.parametrize("method", ["policy", "value"])
@pytest.mark.parametrize("states", SIZES)
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("scale", [0.0, 1e-12, 1.0, 1e12])
def test_rewards_of_any_scale(scale, dtype, states, method):
    rewards, transitions = random_table(3, states, 3)
    values, q = table_values(rewards, transitions, 0.9)
    solution = solve(fvi.Tabular(scale * rewards, transitions, 0.9), dtype=dtype, method=method)
    found = solution.value(solution.nodes)
    assert found.dtype == dtype
    close(found, scale * values, scale * (2e-5 if dtype == torch.float64 else 2e-4))
    close(solution.policy(solution.nodes)[:, 0], q.argmax(1) if scale else 0, 0)


@pytest.mark.parametrize("states", SIZES)
@pytest.mark.parametrize("gap", [0.0, 1e-15, 1e-12])
def test_tied_actions_end_and_break_the_same_way(gap, states):
    _, transitions = random_table(4, states, 4)
    rewards = 1 + gap * np.random.default_rng(0).random((states, 4))
    one, other = (solve(fvi.Tabular(rewards, transitions, 0.99)) for _ in range(2))
    assert one.iterations < 10
    close(one.value(one.nodes), 100)
    close(one.policy(one.nodes), other.policy(one.nodes) if gap else 0, 0)


@pytest.mark.parametrize("states", SIZES)
def test_several_absorbing_states(states):
    rewards, transitions = ring(states)
    for state in (0, states // 3, states // 2):
        transitions[state] = np.eye(states)[state]
    solution = solve(fvi.Tabular(rewards, transitions, 0.999))
    close(solution.value(solution.nodes), table_values(rewards, transitions, 0.999)[0])


@pytest.mark.parametrize("discount", [0.9, 1.0])
def test_a_horizon_matches_quantecon(discount):
    table = random_table(5, 15, 3)
    with warnings.catch_warnings(action="ignore"):
        values, policies = backward_induction(DiscreteDP(*table, discount), 4)
    solution = solve(fvi.Tabular(*table, discount, horizon=4))
    for t in range(4):
        close(solution.value(solution.nodes, t), values[t], 1e-12)
        close(solution.policy(solution.nodes, t)[:, 0], policies[t], 0)


@pytest.mark.parametrize("method", ["policy", "value"])
@pytest.mark.parametrize("states", SIZES)
@pytest.mark.parametrize("temperature", [1e-4, 0.5, 30.0])
def test_logit_values_and_choice_probabilities(temperature, states, method):
    rewards, transitions = random_table(6, states, 3)
    rewards[::4, 1] = -np.inf
    values = np.zeros(states)
    for _ in range(160):
        q = rewards + 0.8 * transitions @ values
        values = temperature * special.logsumexp(q / temperature, axis=1)
    model = fvi.Tabular(rewards, transitions, 0.8, temperature=temperature)
    solution = solve(model, method=method, tolerance=1e-9)
    close(solution.value(solution.nodes), values, 1e-8)
    close(solution.choice_probabilities(solution.nodes), special.softmax(q / temperature, 1))


def test_a_logit_policy_samples_its_choice_probabilities():
    rewards = np.log([[0.2, 0.5, 0.3, 1.0]]) + np.array([0, 0, 0, -np.inf])
    policy = solve(fvi.Tabular(rewards, np.ones((1, 4, 1)), 0.5, temperature=1.0)).policy
    drawn, _ = policy.predict(np.zeros(20_000, int), deterministic=False)
    close(np.bincount(drawn, minlength=4) / 20_000, [0.2, 0.5, 0.3, 0], 0.012)
    assert (policy.predict(np.zeros(50, int))[0] == 1).all()


@pytest.mark.parametrize("states", SIZES)
def test_a_table_written_as_a_model_gives_the_same_values(states):
    rewards, transitions = random_table(7, states, 3)
    paid, moves = torch.tensor(rewards), torch.tensor(transitions)
    model = model_of(
        {"s": fvi.Discrete(states)},
        {"a": fvi.Discrete(3)},
        lambda x, a, u: ({"s": u.next}, paid[x.s, a.a]),
        shocks=lambda x, a: {"next": torch.distributions.Categorical(moves[x.s, a.a])},
    )
    close(solve(model).value(range(states)), table_values(rewards, transitions, 0.9)[0])


def test_rounding_does_not_make_policies_cycle():
    """Many closed sets of nearly equal worth, whose values float32 blurs at this discount."""
    states, random = 10_000, np.random.default_rng(0)
    order = random.permutation(states)
    near = np.argsort(order)[:, None, None] + random.integers(-2, 3, (states, 3, 3))
    chances = random.random(near.shape) + 0.1
    chances /= chances.sum(-1, keepdims=True)
    columns, starts = order[near.clip(0, states - 1)].ravel(), np.arange(0, near.size + 1, 3)
    transitions = sparse.csr_array((chances.ravel(), columns, starts), (3 * states, states))
    model = fvi.Tabular(random.random((states, 3)), transitions, 0.9999)
    rough, exact = solve(model, dtype=torch.float32, max_iterations=300), solve(model)
    close(rough.value(exact.nodes), exact.value(exact.nodes), 0, 0.01)
