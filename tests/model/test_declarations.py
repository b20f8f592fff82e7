"""Variables, chains and tables: what they hold, and what is refused when they are built."""

import math
import warnings

import numpy as np
import pytest
import quantecon
from scipy import sparse

import torchfvi as fvi
from tests.small_models import close, model_of, solve

UNIT = fvi.Interval(0, 1)
STAY = np.eye(2)[:, None]


def declared(**changes):
    return fvi.SDP(**{"states": {"s": UNIT}, "actions": {"c": UNIT}, "discount": 0.9} | changes)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: fvi.Interval(1, 1), "empty"),
        (lambda: fvi.Interval(0, math.nan), "empty"),
        (lambda: fvi.Interval(0, 1, log=True), "start above zero"),
        (lambda: fvi.Interval(0, 1, 50), "log must be True or False.*approximator"),
        (lambda: fvi.Interval(1, 2, log=True, periodic=True), "both log and periodic"),
        (lambda: fvi.Interval([0, 0], [1, 2]), "must be numbers"),
        (lambda: fvi.Interval(0, 1, size=0), "size"),
        (lambda: fvi.Discrete(0), "at least 1"),
        (lambda: fvi.Discrete([]), "non-empty"),
        (lambda: fvi.Discrete([1, 2, 1]), "value 1 more than once"),
        (lambda: fvi.Discrete("low"), "list of numbers"),
        (lambda: fvi.Discrete(["low", 1]), "every value of a Discrete has a name"),
        (lambda: fvi.Discrete(["low", "low"]), "name 'low' more than once"),
        (lambda: fvi.Empirical([1, 2], [1.0]), "2 values"),
        (lambda: fvi.Empirical([1, 2], [1.5, -0.5]), "negative"),
        (lambda: fvi.Empirical([1, math.nan]), "NaN"),
        (lambda: fvi.MarkovChain([0, 1], [[1.0]]), r"shape \[2, 2\]"),
        (lambda: fvi.MarkovChain([0, 1], [[1, 0], [0.5, 0.49]]), "row 1.*0.99"),
        (lambda: fvi.MarkovChain.tauchen(5, 1.0, 0.1), "rho"),
        (lambda: fvi.MarkovChain.rouwenhorst(5, 0.5, 0.0), "sigma"),
        (lambda: declared(discount=1.01), r"discount.*\[0, 1\]"),
        (lambda: declared(discount=math.nan), "discount"),
        (lambda: declared(discount="0.9"), "one number"),
        (lambda: declared(horizon=0), "horizon"),
        (lambda: declared(temperature=-1), "temperature"),
        (lambda: declared(temperature=1), "needs a Discrete action"),
        (lambda: declared(average_reward=True), "discount=1.0"),
        (lambda: declared(average_reward=True, discount=1, horizon=3), "horizon"),
        (lambda: declared(states={}), "at least one"),
        (lambda: declared(states={"s": (0, 1)}), "Declare it as an Interval"),
        (lambda: declared(states={"t": UNIT}), "called 't'"),
        (lambda: declared(states={"c": UNIT}), "both a state and an action"),
        (lambda: declared(states={"my state": UNIT}), "cannot follow a dot"),
        (lambda: declared(states={"s": fvi.Interval(0, math.inf, periodic=True)}), "finite ends"),
        (lambda: declared(actions={"c": fvi.MarkovChain([0], [[1]])}), "only a state"),
        (lambda: fvi.Tabular([0, 0], STAY, 0.9), r"shape \[S, A\]"),
        (lambda: fvi.Tabular([[0], [math.nan]], STAY, 0.9), "state 1, action 0.*NaN"),
        (lambda: fvi.Tabular([[0], [0]], np.eye(3), 0.9), r"shape \[2, 1, 2\]"),
        (lambda: fvi.Tabular([[0], [0]], 0.9 * STAY, 0.9), "state 0, action 0.*0.9"),
        (lambda: fvi.Tabular([[0], [0]], sparse.csr_array([[1, 0], [2, -1]]), 0.9), "negative"),
        (lambda: fvi.Tabular.from_pairs([0, 0], np.eye(2), 0.9, [0, 0], [1, 1]), "more than once"),
    ],
)
def test_a_bad_declaration_is_refused(make, message):
    with pytest.raises(fvi.ModelError, match=message):
        make()


@pytest.mark.parametrize("kind", ["tauchen", "rouwenhorst"])
@pytest.mark.parametrize("arguments", [(2, 0.0, 1.0), (7, 0.9, 0.1), (12, -0.5, 2.0, 3.0)])
def test_chains_match_quantecon(arguments, kind):
    with warnings.catch_warnings(action="ignore"):
        peer = getattr(quantecon.markov, kind)(*arguments)
    chain = getattr(fvi.MarkovChain, kind)(*arguments)
    close(chain.values, peer.state_values, 1e-12)
    close(chain.matrix, peer.P, 1e-12)


def test_a_typed_row_is_rescaled_with_a_warning():
    with pytest.warns(UserWarning, match="row 1.*rescaled") as caught:
        chain = fvi.MarkovChain([0, 1], [[1, 0], [0.333, 0.666]])
    assert caught[0].filename == __file__
    close(chain.matrix[1], [1 / 3, 2 / 3], 1e-12)


def test_a_chain_shows_today_and_tomorrow():
    values, matrix = np.array([5, 2]), np.array([[0.9, 0.1], [0.4, 0.6]])
    model = model_of(
        {"z": fvi.MarkovChain(values, matrix)},
        {"i": fvi.Discrete(1)},
        lambda x, a, u: ({}, x.z + 10 * u.z),
    )
    exact = np.linalg.solve(np.eye(2) - 0.9 * matrix, values + 10 * matrix @ values)
    close(solve(model).value(values), exact)
