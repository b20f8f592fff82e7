"""Solutions and trajectories as pandas tables."""

import pytest

import torchfvi as fvi
from tests.small_models import close, model_of, solve


@pytest.fixture(scope="module")
def solution():
    """It has a vector, a chain, and a state with the name of one of the table's own columns."""
    states = {"value": fvi.Discrete(2, size=2), "z": fvi.MarkovChain([1, 2], [[0.5] * 2] * 2)}
    model = model_of(
        states,
        {"stop": fvi.Discrete(2)},
        lambda x, a, u: ({"value": x.value}, a.stop * x.z, a.stop == 1),
        horizon=3,
    )
    return solve(model, engine="torch")


def test_a_solution_has_a_row_for_each_node_and_period(solution):
    table = solution.to_frame(range(3))
    assert list(table) == ["t", "value[0]", "value[1]", "z", "stop", "value_"]
    assert (len(table), table["stop"].dtype.kind) == (24, "i")
    states = table[["value[0]", "value[1]", "z"]]
    close(table["value_"], solution.value(states, table["t"]))
    close(table[["stop"]], solution.policy(states, table["t"]))
    assert solution.to_frame().equals(table[:8])
    with pytest.raises(ValueError, match="from 0 to 2"):
        solution.to_frame(3)


def test_trajectories_have_a_row_for_each_step_that_took_place(solution):
    paths = fvi.simulate(solution, episodes=20)
    table = paths.to_frame()
    assert list(table) == ["episode", "t", "value[0]", "value[1]", "z", "stop", "z_", "reward"]
    close(table.groupby("episode").size(), paths.lengths)
    close(table["reward"], table["stop"] * table["z"])
