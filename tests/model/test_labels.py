"""Arrays with labels or masks, and tables that are laid out another way, wherever one is taken."""

import io
from collections import namedtuple

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import sparse, stats

import torchfvi as fvi
from tests.small_models import close, drift, model_of, random_table, solve, table_values

MATRIX = np.array([[0.7, 0.3, 0.0], [0.2, 0.5, 0.3], [0.1, 0.0, 0.9]])
WORDS = ["bust", "flat", "boom"]
SALES = pd.Series([3, 3, 3, 1, 2, 2])


def shuffled(frame, random, axes=(0, 1)):
    for axis in axes:
        frame = frame.take(random.permutation(frame.shape[axis]), axis=axis)
    return frame


@pytest.mark.parametrize("seed", range(8))
def test_a_chain_is_read_by_its_labels(seed):
    random, values = np.random.default_rng(seed), [0.1 * 3, 2.0, 1.0]
    worded, numbered = (pd.DataFrame(MATRIX, names, names) for names in (WORDS, [0.3, 2, 1]))
    from_file = pd.read_csv(io.StringIO(shuffled(numbered, random).to_csv()), index_col=0)
    for given in [
        (values, shuffled(worded, random, [1])),
        (pd.Series(values, WORDS), shuffled(worded, random)),
        (values, shuffled(numbered, random)),
        (values, from_file),
        (
            values,
            [row[row > 0].sample(frac=1, random_state=seed) for _, row in numbered.iterrows()],
        ),
        (3, shuffled(pd.DataFrame(MATRIX), random)),
        ([0.5, 1.5, 2.5], shuffled(pd.DataFrame(MATRIX), random, [1])),
    ]:
        close(fvi.MarkovChain(*given).matrix, MATRIX, 1e-15)


@pytest.mark.parametrize(
    "matrix",
    [
        pd.DataFrame(MATRIX),
        pd.DataFrame(MATRIX, columns=WORDS),
        pd.DataFrame(MATRIX, WORDS),
        pd.DataFrame(MATRIX, columns=[2, 0, 1]),
        pd.DataFrame(MATRIX, WORDS, [f"to {word}" for word in WORDS]),
        [pd.Series(row) for row in MATRIX],
        np.ma.array(np.where(MATRIX > 0, MATRIX, 9), mask=MATRIX == 0),
        sparse.csr_array(MATRIX),
        sparse.coo_matrix(MATRIX),
        torch.tensor(MATRIX).to_sparse(),
    ],
)
def test_a_chain_without_such_labels_goes_by_position(matrix):
    close(fvi.MarkovChain([2, 0, 1], matrix).matrix, MATRIX, 1e-15)


def test_a_chain_counted_from_a_series():
    path = pd.Series([5, 1, 2, 2, 1, 1, 2, 1])
    counted = pd.crosstab(path[:-1].to_numpy(), path[1:].to_numpy(), normalize="index")
    expected = [[0, 0, 1], [0, 1 / 3, 2 / 3], [0, 2 / 3, 1 / 3]]
    close(fvi.MarkovChain([5, 2, 1], counted).matrix, expected)


def mean_of(shock):
    model = model_of(
        {"s": fvi.Discrete(1)},
        {"i": fvi.Discrete(1)},
        lambda x, a, u: ({"s": 0}, 1.0 * (u.e if u.e.ndim == x.s.ndim else u.e[..., 0])),
        0.0,
        shocks=lambda x, a: {"e": shock},
    )
    return solve(model).value([0])


def shocks_with_the_mean_of_sales():
    shares = SALES.value_counts(normalize=True)
    table = pd.DataFrame({"sold": [2, 3, 1], "p": [2 / 6, 3 / 6, 1 / 6]}, [3, 1, 2])
    pairs = pd.DataFrame({"sold": SALES, "price": 7}).value_counts(normalize=True)
    bins = pd.cut(SALES, [0.5, 1.5, 2.5, 3.5]).value_counts(normalize=True)
    gaps = np.ma.masked_equal([*SALES, -999], -999)
    return [
        ([1, 2, 3], shares),
        (range(5), shares),
        (shares.index, shares),
        (pd.Series([1, 2, 3]), shares),
        (table.sold, table.p),
        (table.sold.set_axis([*"abc"]), table.p.set_axis([*"abc"])[::-1]),
        ([2, 3, 1], table.p.set_axis([*"abc"])),
        ([2, 3, 1], table.p.set_axis([0, 2, 7])),
        ([2, 3, 1], table.p.reset_index(drop=True)),
        ([3, 2, 1], shares.set_axis(shares.index - 1)),
        ([[1, 7], [2, 7], [3, 7]], pairs),
        ([1, 2, 3], bins),
        (SALES[::-1], None),
        (gaps, None),
        (gaps, np.full(7, 1 / 7)),
        (np.ma.column_stack([gaps, np.ones(7)]), None),
        ([1, 2, 3, 4], np.ma.masked_equal([1 / 6, 2 / 6, 3 / 6, 9], 9)),
    ]


@pytest.mark.parametrize(("values", "probs"), shocks_with_the_mean_of_sales())
def test_an_empirical_shock_is_read_by_its_labels_and_masks(values, probs):
    close(mean_of(fvi.Empirical(values, probs)), SALES.mean())


@pytest.mark.parametrize(
    "shock",
    [
        stats.norm(1.5, 0),
        stats.uniform(loc=1.5, scale=0),
        stats.lognorm(0, scale=1.5),
        stats.gamma(2, 1.5, 0),
        stats.norm([1.5, 0], [0, 1]),
        stats.geom(1, loc=0.5),
        stats.multivariate_normal([1.5, 0], np.diag([0, 1]), allow_singular=True),
    ],
)
def test_a_shock_with_no_spread_is_a_constant(shock):
    close(mean_of(shock), 1.5, 1e-12)


@pytest.mark.parametrize(
    "shock", [stats.norm(0, -1), stats.t(0), stats.pareto(0), stats.Normal(mu=0, sigma=-1)]
)
def test_a_shock_that_is_no_distribution_is_still_refused(shock):
    with pytest.raises(fvi.ModelError, match=r"shock 'e'.*out of range"):
        mean_of(shock)


@pytest.mark.parametrize("worded", [False, True])
@pytest.mark.parametrize("seed", range(4))
def test_a_table_is_read_by_its_labels(seed, worded):
    random, (rewards, transitions) = np.random.default_rng(seed), random_table(seed, 4, 3)
    states, actions = ([*"zyxw"], [*"cab"]) if worded else (range(4), range(3))
    paid = pd.DataFrame(rewards, states, actions)
    paid = paid if worded else shuffled(paid, random)
    pairs = pd.MultiIndex.from_product([states, actions])
    moves = shuffled(pd.DataFrame(transitions.reshape(12, 4), pairs, states), random)
    models = [
        fvi.Tabular(paid, moves, 0.9),
        fvi.Tabular(paid, moves.swaplevel() if worded else moves, 0.9),
        fvi.Tabular(paid, transitions, 0.9),
        fvi.Tabular(paid, [moves.loc[state] for state in states], 0.9),
    ]
    if not worded:
        s, a = np.array(moves.index.tolist()).T
        models.append(fvi.Tabular.from_pairs(rewards[s, a], moves, 0.9, s, a))
        models.append(fvi.Tabular(rewards, moves, 0.9))
    for model in models:
        close(solve(model).q_values(range(4)), table_values(rewards, transitions, 0.9)[1], 1e-5)


def test_values_that_differ_in_late_digits_are_told_apart():
    shares = pd.Series({1e6 + 0.02: 0.75, 1e6 + 0.01: 0.25})
    assert fvi.Empirical([1e6 + 0.01, 1e6 + 0.02], shares).probs.tolist() == [0.25, 0.75]


def test_a_masked_reward_is_an_infeasible_action():
    rewards, transitions = random_table(0, 4, 3)
    barred = rewards == rewards.max(1, keepdims=True)
    moves = np.ma.array(np.where(transitions > 0, transitions, 9), mask=transitions == 0)
    expected = table_values(np.where(barred, -np.inf, rewards), transitions, 0.9)[0]
    for paid in (masked := np.ma.array(rewards, mask=barred), list(masked)):
        close(solve(fvi.Tabular(paid, moves, 0.9)).value(range(4)), expected, 1e-5)


def test_masked_values_and_nodes_are_left_out():
    given = np.ma.masked_equal([0.0, -999, 1, 2], -999)
    assert fvi.Discrete(given).values.tolist() == [0, 1, 2]
    assert len(solve(drift(), approximator=fvi.Linear({"p": 2, "q": given})).nodes) == 6


@pytest.fixture(scope="module")
def solution():
    return solve(drift(horizon=3), approximator=fvi.Linear(9))


ROWS = pd.DataFrame({"q": [0.25, 1.5], "p": [0.75, -0.5]}, [1, 0])
PLAIN = ROWS[["p", "q"]].to_numpy()


@pytest.mark.parametrize(
    "given",
    [
        ROWS,
        ROWS.T,
        [row for _, row in ROWS.iterrows()],
        ROWS.to_dict("records"),
        ROWS.to_dict("series"),
        ROWS.to_records(index=False),
        list(ROWS.itertuples(index=False)),
        pd.DataFrame(PLAIN, ROWS.index),
        [pd.Series(row, ["first", "second"]) for row in PLAIN],
        np.ma.array(PLAIN),
    ],
)
def test_states_are_read_by_their_labels(solution, given):
    close(solution.value(given), solution.value(PLAIN), 0)
    close(solution.value(given, pd.Series([2, 0], ROWS.index)), solution.value(PLAIN, [2, 0]), 0)


@pytest.mark.parametrize("row", [ROWS.iloc[0], namedtuple("Row", "q p")(0.25, 0.75)])
def test_one_labelled_row_is_a_state_everywhere(solution, row):
    close(solution.value(row), solution.value(PLAIN[:1]), 0)
    close(fvi.SDPEnv(solution.model).reset(options={"state": row})[0], [0.75, 0.25, 0])
    paths = [fvi.simulate(solution, episodes=2, initial=own) for own in (row, PLAIN[0])]
    close(paths[0].rewards, paths[1].rewards, 0)


def test_observations_are_read_by_their_labels(solution):
    seen = pd.DataFrame(np.random.default_rng(0).random((20, 2)), columns=["q", "p"]).assign(t=1)
    expected = solution.predict(seen[["p", "q", "t"]].to_numpy())[0]
    close(solution.predict(seen)[0], expected, 0)
    close([solution.predict(row)[0] for _, row in seen.iterrows()], expected, 0)


def test_actions_are_read_by_their_labels():
    model = model_of(
        {"s": fvi.Interval(0, 1)},
        {"buy": fvi.Interval(0, 1), "sell": fvi.Interval(0, 1)},
        lambda x, a, u: ({"s": x.s}, a.sell - a.buy),
    )
    action, env = pd.Series({"sell": 0.75, "buy": 0.25}), fvi.SDPEnv(model)
    env.reset(seed=0)
    assert env.step(action)[1] == 0.5
    close(fvi.simulate(lambda x: action, model, episodes=2, steps=1).rewards, 0.5)


def test_nodes_are_read_by_their_labels():
    nodes = pd.DataFrame(np.random.default_rng(0).random((20, 2)), columns=["q", "p"])
    for given in (nodes, nodes.to_records(index=False), nodes[["p", "q"]].add_prefix("at ")):
        close(solve(drift(), approximator=fvi.Nearest(given)).nodes, nodes[["p", "q"]], 0)
    grid = solve(drift(), approximator=fvi.Linear(pd.Series({"q": 3, "p": 5}))).nodes
    assert [len(column.unique()) for column in grid.T] == [5, 3]
    with pytest.raises(ValueError, match="must have the columns"):
        solve(drift(), approximator=fvi.Nearest(nodes.rename(columns={"p": "P"})))


@pytest.mark.parametrize(
    ("states", "t", "cause"),
    [
        (np.ma.masked_equal(PLAIN, 1.5), 0, "q is NaN in row 1.*masked"),
        (list(np.ma.masked_equal(PLAIN, 1.5)), 0, "masked"),
        (PLAIN, np.ma.masked_equal([0, 1], 1), "period"),
        (ROWS.rename(columns={"p": 0}), 0, "no state 0"),
        (ROWS[["p", "q", "p"]], 0, "twice"),
        ({"p": ROWS.p, "q": ROWS.q.sort_index()}, 0, "different orders"),
        (ROWS, pd.Series([0, 1]), "different orders"),
        ([ROWS.iloc[0], [0.5, 0.5]], 0, "same labels"),
        (pd.Series({"q": 1.0, "pp": 0.0}), 0, "Did you mean 'p'"),
    ],
)
def test_ambiguous_states_are_refused(solution, states, t, cause):
    with pytest.raises(ValueError, match=cause):
        solution.value(states, t)


REWARDS, MOVES = random_table(0, 3, 2)


@pytest.mark.parametrize(
    ("kind", "arguments", "cause"),
    [
        (fvi.MarkovChain, (3, pd.DataFrame(MATRIX, WORDS, ["boom", "bust", "x"])), "partly"),
        (fvi.MarkovChain, (3, pd.DataFrame(MATRIX, WORDS, ["boom", "bust", "bust"])), "partly"),
        (fvi.Empirical, ([1, 2, 4], SALES.value_counts(normalize=True)), "partly"),
        (fvi.Empirical, (pd.Series([2, 1], [1, 2]), pd.Series([0.2, 0.8], [2, 1])), "could stand"),
        (fvi.Empirical, (SALES.value_counts(normalize=True),), "shares.index"),
        (fvi.Empirical, (np.ma.masked_all(3),), "needs values"),
        (fvi.MarkovChain, (3, MATRIX.T), "columns sum to 1, so transpose"),
        (fvi.Tabular, (REWARDS, MOVES.swapaxes(0, 1), 0.9), r"swapaxes\(P, 0, 1\)"),
        (fvi.Tabular, (REWARDS, MOVES.swapaxes(1, 2), 0.9), r"swapaxes\(P, 1, 2\)"),
        (fvi.Tabular, (REWARDS, MOVES.swapaxes(0, 2), 0.9), r"swapaxes\(P, 0, 2\)"),
        (fvi.Tabular, (REWARDS.T, MOVES, 0.9), "Transpose the rewards"),
        (fvi.Tabular, (REWARDS, MOVES.reshape(6, 3).T, 0.9), "Transpose the transitions"),
        (fvi.Tabular, (REWARDS, [sparse.eye_array(3)] * 2, 0.9), "hstack"),
        (fvi.Tabular, (MATRIX, [pd.DataFrame(MATRIX, WORDS, WORDS)] * 3, 0.9), "Transpose"),
    ],
)
def test_a_refusal_names_the_cause(kind, arguments, cause):
    with pytest.raises(fvi.ModelError, match=cause):
        kind(*arguments)
