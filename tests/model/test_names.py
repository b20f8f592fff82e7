"""Names for discrete values, and chains whose values are vectors or repeat."""

import csv

import numpy as np
import pandas as pd
import pytest
import torch

import torchfvi as fvi
from tests.small_models import close, model_of, solve, table_values

ENGINES = ["torch", "compiled"]
MOVES = [[0.8, 0.2], [0.4, 0.6]]
FEW = {"approximator": fvi.Linear(12)}


def worker(last=("none", "retire", "work"), **rest):
    """The state lists the action's names in another order."""

    def transition(x, a, u):
        wage = torch.where(x.market == "boom", 1.0, 0.5) * (a.job == "work")
        effort = 0.3 * (a.job != "retire") + 0.1 * (x.last != a.job) + 0.1 * (u.sky == "$rain$")
        state = {"wealth": a.saving, "last": a.job}
        return state, (0.1 + x.wealth + wage - a.saving).sqrt() - effort

    return model_of(
        {
            "wealth": fvi.Interval(0, 2),
            "last": fvi.Discrete(last),
            "market": fvi.MarkovChain(["boom", "bust"], MOVES),
        },
        {"job": fvi.Discrete(["work", "retire"]), "saving": fvi.Interval(0, 2)},
        transition,
        shocks=lambda x, a: {"sky": fvi.Empirical(["sun", "$rain$"], [0.7, 0.3])},
        action_bounds=lambda x, a: {
            "job": (1 * (x.last == "retire"), "retire"),
            "saving": (0, x.wealth),
        },
        initial_state=lambda: {"last": "none", "market": fvi.Empirical(["bust", "boom"], [1, 0])},
        **rest,
    )


def numbered_worker():
    def transition(x, a, u):
        wage = torch.where(x.market == 0, 1.0, 0.5) * (a.job == 0)
        effort = 0.3 * (a.job != 1) + 0.1 * (x.last != 2 - a.job) + 0.03
        state = {"wealth": a.saving, "last": 2 - a.job}
        return state, (0.1 + x.wealth + wage - a.saving).sqrt() - effort

    chain = fvi.MarkovChain([0, 1], MOVES)
    return model_of(
        {"wealth": fvi.Interval(0, 2), "last": fvi.Discrete(3), "market": chain},
        {"job": fvi.Discrete(2), "saving": fvi.Interval(0, 2)},
        transition,
        action_bounds=lambda x, a: {"job": (1 * (x.last == 1), 1), "saving": (0, x.wealth)},
    )


@pytest.fixture(scope="module")
def solution():
    return solve(worker(), **FEW)


@pytest.mark.parametrize("engine", ENGINES)
def test_names_stand_for_their_numbers(engine):
    named, plain = (solve(make(), engine=engine, **FEW) for make in (worker, numbered_worker))
    close(named.value(named.nodes), plain.value(plain.nodes), 1e-5)


def test_queries_take_names_in_every_form(solution):
    expected = solution.value([[1.0, 2, 1], [0.5, 0, 0]])
    named = {"wealth": [1.0, 0.5], "last": ["work", "none"], "market": np.array(["bust", "boom"])}
    table = pd.DataFrame(named)
    forms = named, table, table.astype({"last": "category"}), table.to_numpy()
    for states in (*forms, table.to_dict("records"), [[1.0, "work", 1], [0.5, "none", "boom"]]):
        close(solution.value(states), expected, 0)
    close(*(solution.q_values(named, actions=[[job, 0.2]]) for job in ("retire", 1)), 0)
    with pytest.raises(ValueError, match=r"state last .*no value 'wrok'. Did you mean 'work'"):
        solution.value([[1.0, "wrok", "boom"]])
    with pytest.raises(ValueError, match=r"shape \[N, 3\]"):
        solution.value([[1.0, "work"]])


def test_tables_show_names(solution, tmp_path):
    table = solution.to_frame()
    assert list(table["last"].cat.categories) == ["none", "retire", "work"]
    assert set(table[table["last"] == "retire"]["job"]) == {"retire"}
    close(solution.value(table[["wealth", "last", "market"]]), table["value"])
    fvi.export(solution, tmp_path / "table.csv")
    rows = list(csv.DictReader((tmp_path / "table.csv").read_text().splitlines()))
    assert [(row["last"], row["job"]) for row in rows] == [
        *zip(table["last"], table["job"], strict=True)
    ]
    steps = fvi.simulate(solution, episodes=20, steps=2).to_frame()
    first, second = steps[steps["t"] == 0], steps[steps["t"] == 1]
    assert {*first["last"], *first["market"], *steps["sky"]} == {"none", "bust", "sun", "$rain$"}
    assert [*second["last"], *second["market"]] == [*first["job"], *first["market_"]]


def test_a_users_functions_compare_names(solution):
    people = solution.population(1)
    close(people.mean(lambda x, a: x.market == "boom"), 0.4)
    close(people.to_frame().groupby("market", observed=True)["weight"].sum(), [0.4, 0.6])
    paths = fvi.simulate(
        lambda x: {"job": "retire", "saving": 0.1 * (x.last == "none")},
        worker(),
        steps=2,
        initial=[1.0, "none", "boom"],
    )
    assert paths["saving"][0].tolist() == [0.1, 0]
    with pytest.raises(ValueError, match="last is one of"):
        fvi.simulate(solution, worker(["none", "work", "retire"]))


def test_pictures_show_names(solution, tmp_path):
    def texts(**options):
        figure = solution.plot(tmp_path / "figure.png", **options)
        return {text.get_text() for text in figure.findobj(lambda own: hasattr(own, "get_text"))}

    assert texts(at={"market": "bust"}) >= {"last=none", "market=bust", "work", "retire"}
    assert texts(axes=["last", "market"]) >= {"none", "boom", "bust", "retire"}


def test_a_stored_file_knows_its_names(solution, tmp_path):
    solution.save(tmp_path / "file")
    close(fvi.load(tmp_path / "file", worker()).nodes, solution.nodes)
    with pytest.raises(ValueError, match="named"):
        fvi.load(tmp_path / "file", worker(["none", "work", "retire"]))


def test_an_iid_state_is_tabled_by_name():
    model = model_of(
        {"sky": fvi.IID(fvi.Empirical(["sun", "rain"], [0.7, 0.3]))},
        {"go": fvi.Discrete(["out", "in"])},
        lambda x, a, u: ({}, 1.0 * ((a.go == "out") == (x.sky == "sun"))),
    )
    shares = solve(model).population().to_frame().groupby(["sky", "go"], observed=True)["weight"]
    assert shares.sum().to_dict() == pytest.approx({("sun", "out"): 0.7, ("rain", "in"): 0.3})


def machines(transition, **rest):
    states = {"m": fvi.Discrete(["new", "worn", "broken"], size=2)}
    return model_of(states, {"fix": fvi.Discrete({"no": 0.0, "both": 2.5})}, transition, **rest)


@pytest.mark.parametrize("engine", ENGINES)
def test_names_follow_what_is_computed_from_a_variable(engine):
    def transition(x, a, u):
        older = (1.0 + x.m).clamp(max=2)
        running = (older != "broken").sum(-1) + (x.m[..., 0] < "broken")
        return {"m": [older[..., 0].where(a.fix == "no", "new"), "worn"]}, running - a.fix

    found = solve(machines(transition), engine=engine)
    rewards = [[2, -0.5], [1, -1.5], [0, -2.5]]
    exact = table_values(np.array(rewards), np.eye(3)[[[1, 0], [2, 0], [2, 0]]], 0.9)[0]
    close(found.value({"m": [[own, "worn"] for own in ("new", "worn", "broken")]}), exact, 1e-5)


@pytest.mark.parametrize(
    ("transition", "message"),
    [
        (lambda x, a, u: ({"m": x.m}, 1.0 * (a.fix == "bth")), "Did you mean 'both'"),
        (lambda x, a, u: ({"m": "old"}, 0), "next m from Toy.transition.*no value 'old'"),
        (lambda x, a, u: ({"m": torch.where(x.m > 0, "new", x.m)}, 0), "take no names"),
        (lambda x, a, u: ({"m": x.m}, a.fix.log() * 0), r"fix=no"),
    ],
)
def test_faults_are_told_by_name(transition, message):
    with pytest.raises(fvi.ModelError, match=message):
        solve(machines(transition))


def test_variables_that_number_a_name_differently_are_not_mixed():
    model = model_of(
        {"last": fvi.Discrete(["off", "on"])},
        {"now": fvi.Discrete(["on", "off"])},
        lambda x, a, u: ({"last": torch.where(a.now == "on", a.now, x.last)}, 0),
    )
    with pytest.raises(fvi.ModelError, match="stands for different numbers"):
        solve(model)


def test_names_may_come_from_a_table():
    jobs = pd.Series(["b", "a", "b"])
    for names in (jobs.unique(), jobs.value_counts().index, dict.fromkeys(jobs).keys()):
        assert fvi.Discrete(names).names == ("b", "a")


def test_a_chains_matrix_is_read_by_its_names():
    table = pd.DataFrame(MOVES, ["boom", "bust"], ["boom", "bust"])
    close(fvi.MarkovChain(["bust", "boom"], table).matrix, [[0.6, 0.4], [0.2, 0.8]])


CYCLE = np.array([[0.5, 0.5, 0], [0, 0.3, 0.7], [0.9, 0, 0.1]])
PAIRS = [[1.0, 0.5], [1.0, 2.0], [3.0, 0.5]]


def paid(values, reward, start=0):
    return model_of(
        {"z": fvi.MarkovChain(values, CYCLE), "k": fvi.Interval(0, 1)},
        {"a": fvi.Discrete(2)},
        lambda x, a, u: ({"k": x.k}, reward(x, u) - a.a),
        initial_state=lambda: {"z": start},
    )


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize(
    ("values", "reward", "rewards"),
    [
        (PAIRS, lambda x, u: x.z[..., 0] * u.z[..., 1], [1, 1, 3] * (CYCLE @ [0.5, 2, 0.5])),
        ([2.0, 2.0, 5.0], lambda x, u: x.z, [2, 2, 5]),
        ({"a": 2, "b": 2, "c": 5}, lambda x, u: x.z * (x.z != "b"), [2, 0, 5]),
        ({"a": 7.0, "b": 2.0, "c": 5.0}, lambda x, u: x.z * (x.z != "b"), [7, 0, 5]),
    ],
)
def test_the_model_sees_a_chains_levels(engine, values, reward, rewards):
    model = paid(values, reward, "a" if isinstance(values, dict) else 0)
    found = solve(model, engine=engine, **FEW)
    states = {"z": list(values) if isinstance(values, dict) else [0, 1, 2], "k": 0}
    close(found.value(states), np.linalg.solve(np.eye(3) - 0.9 * CYCLE, rewards), 1e-5)


def test_a_chain_of_vectors_is_given_by_position_or_by_vector(tmp_path):
    found = solve(paid(PAIRS, lambda x, u: x.z.prod(-1), PAIRS[2]), **FEW)
    expected = found.value([[2, 0.5], [0, 0.5]])
    close(found.value([[3.0, 0.5, 0.5], [1.0, 0.5, 0.5]]), expected, 0)
    close(found.value({"z": [PAIRS[2], PAIRS[0]], "k": 0.5}), expected, 0)
    close(found.population(1).mean(lambda x, a: x.z), CYCLE[2] @ PAIRS)
    assert found.to_frame().groupby("z")["z.level[1]"].mean().tolist() == [0.5, 2, 0.5]
    with pytest.raises(ValueError, match="0 of its vectors"):
        found.value([[3.0, 2.0, 0.5]])
    with pytest.raises(ValueError, match="position in the chain"):
        found.value([[0.5, 0.5]])
    found.save(tmp_path / "file")
    with pytest.raises(ValueError, match="values of z"):
        fvi.load(tmp_path / "file", paid(np.fliplr(PAIRS), lambda x, u: x.z.prod(-1)))
    with pytest.raises(fvi.ModelError, match="as an int"):
        solve(paid([1.0, 2.0, 2.0], lambda x, u: x.z, 1.0))


@pytest.mark.slow
def test_a_policy_with_names_is_exported(tmp_path):
    model = paid({"a": [1, 2], "b": [1, 2], "c": [0, 3]}, lambda x, u: x.z.sum(-1) * (u.z == "b"))
    found = solve(model, **FEW)
    fvi.export(found, tmp_path / "policy.pt2")
    exported = torch.export.load(tmp_path / "policy.pt2").module()
    close(exported(found.nodes.float()), found.predict(found.nodes)[0])


@pytest.mark.parametrize("engine", ENGINES)
def test_each_choice_has_its_own_best_action(engine):
    model = model_of(
        {"s": fvi.Discrete([1.0, 2.0])},
        {"q": fvi.Interval(0, 9), "plant": fvi.Discrete({"small": 1, "large": 2})},
        lambda x, a, u: ({"s": x.s}, x.s * a.plant * a.q - a.q**2 * (x.t + 1) / 2),
        0.0,
        horizon=2,
        action_bounds=lambda x, a: {"plant": (1, x.s)},
    )
    choices = solve(model, engine=engine).choices([2.0, 1.0], t=[1, 0])
    close(choices.values, [[1, 4], [0.5, -np.inf]])
    close(choices.actions.nan_to_num(-1), [[[1, 1], [2, 2]], [[1, 1], [-1, 2]]], 1e-5)
    table = choices.to_frame()
    assert list(table) == ["t", "s", "q", "plant", "value"]
    assert list(table["plant"]) == ["small", "large"] * 2
