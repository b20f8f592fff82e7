"""Solving only the nodes that can be reached gives the answers of solving them all."""

import pickle

import pytest
import torch
from pytest import approx
from torch import distributions as dist

import torchfvi as fvi
from tests.small_models import solve
from torchfvi.bellman import reachable
from torchfvi.solution.handle import record_of

ELSEWHERE = {"skills": [[7, 3], [1, 5]], "mood": [1, 0], "wage": [0.5, 2.0]}


class Trades(fvi.SDP):
    """Practice in one of two trades pays off with a chance. The mood follows the wage."""

    def __init__(self, start=True):
        states = {
            "skills": fvi.Discrete(13, size=2),
            "mood": fvi.Discrete(2),
            "wage": fvi.IID(dist.LogNormal(0.0, 0.5)),
        }
        super().__init__(states=states, actions={"trade": fvi.Discrete(2)}, discount=0.9, horizon=6)
        self.start = start

    def initial_state(self):
        return {"skills": 0, "mood": 0} if self.start else {}

    def shocks(self, x, a):
        return {"learns": dist.Bernoulli(0.7)}

    def transition(self, x, a, u):
        first, second = x.skills.unbind(-1)
        skills = first + u.learns * (a.trade == 0), second + u.learns * (a.trade == 1)
        pay = torch.where(a.trade == 0, x.wage * (1 + first), 1.2 + second) + x.mood
        state = {"skills": [own.clamp(max=12) for own in skills], "mood": x.wage > 2.5}
        return fvi.Transition(state, pay)


@pytest.fixture(autouse=True)
def however_small(monkeypatch):
    monkeypatch.setattr(reachable, "_LEAST_WORK", 0)


@pytest.fixture(scope="module")
def whole():
    return solve(Trades(start=False), sampler=fvi.Sobol(32))


def partly(**options):
    return solve(Trades(), sampler=fvi.Sobol(32), **options)


def solved(solution):
    """The nodes that have a value, in each period."""
    return (~record_of(solution).iterate.table.isnan()).sum(1).tolist()


@pytest.mark.parametrize("engine", ["compiled", "torch"])
def test_queries_anywhere_are_answered_rightly(whole, engine):
    solution = partly(engine=engine)
    assert solved(solution) == [1, 6, 12, 20, 30, 42]
    assert solved(whole) == [338] * 6
    for t in (4, 1, 0):
        torch.testing.assert_close(solution.q_values(ELSEWHERE, t), whole.q_values(ELSEWHERE, t))
    torch.testing.assert_close(solution.value(ELSEWHERE, [2, 3]), whole.value(ELSEWHERE, [2, 3]))
    assert sum(solved(solution)) < 338 * 6 / 2
    assert solution.to_frame(2)["value"].tolist() == approx(whole.to_frame(2)["value"].tolist())


def test_following_the_policy_solves_no_more():
    solution, env = solve(Trades()), fvi.SDPEnv(Trades())
    fvi.simulate(solution, episodes=200), fvi.regret(solution.policy, solution, episodes=20)
    solution.population(), solution.predict(env.reset(seed=0)[0])
    assert solved(solution) == [1, 6, 12, 20, 30, 42]


def test_what_reads_every_node_has_them_all(whole):
    solution = partly()
    torch.testing.assert_close(record_of(solution).iterate.values, record_of(whole).iterate.values)


def test_a_file_and_a_pickle_keep_what_was_solved(whole, tmp_path):
    solution, path = partly(), tmp_path / "trades.safetensors"
    solution.save(path)
    for again in (fvi.load(path, Trades(), "cpu"), pickle.loads(pickle.dumps(solution))):
        assert solved(again) == solved(solution)
        torch.testing.assert_close(again.value(ELSEWHERE), whole.value(ELSEWHERE))


def test_a_stopped_solve_resumes(whole, tmp_path, monkeypatch):
    def until_the_second_period(greedy, table, frontier, t, *rest):
        if t == 2:
            raise KeyboardInterrupt
        reachable.solve_nodes(greedy, table, frontier, t, *rest)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("torchfvi.solvers.backward.solve_nodes", until_the_second_period)
        partly(log_dir=tmp_path)
    assert solved(fvi.load(tmp_path / "checkpoint.safetensors", Trades(), "cpu")) == [20, 30, 42]
    monkeypatch.setattr("torchfvi.monitor.session.Session.conclude", lambda *_: None)
    start = [[0, 0, 0, 1.0]]
    assert float(partly(log_dir=tmp_path, resume=True).value(start)) == float(whole.value(start))


def test_explain_gives_the_share():
    assert "only the 5.5% of nodes" in str(fvi.explain(Trades(), sampler=fvi.Sobol(32)))


class Apprentice(fvi.SDP):
    """Saves, and earns by two skills. Those with none in the first trade owe a fee of 1."""

    def __init__(self, start=True, top=12.0):
        super().__init__(
            states={
                "first": fvi.Discrete(6),
                "cash": fvi.Interval(0, top),
                "second": fvi.Discrete(6),
            },
            actions={"trade": fvi.Discrete(2), "c": fvi.Interval(0, 30)},
            discount=0.9,
            horizon=4,
        )
        self.start = start

    def initial_state(self):
        return {"cash": 2.0} | ({"first": 1, "second": 0} if self.start else {})

    def action_bounds(self, x, a):
        return {"c": (0, x.cash)}

    def transition(self, x, a, u):
        pay = torch.where(a.trade == 0, 0.5 + 0.1 * x.first, 0.3 + 0.3 * x.second)
        first, second = (x.first + 1 - a.trade).clamp(max=5), (x.second + a.trade).clamp(max=5)
        spent = a.c - 1.0 * (x.first == 0)
        reward = torch.where(spent > 0, spent.clamp(min=1e-300).log(), -torch.inf)
        return fvi.Transition(
            {"first": first, "cash": x.cash - a.c + pay, "second": second}, reward
        )


@pytest.mark.filterwarnings("ignore::torchfvi.AccuracyWarning")
def test_beside_a_continuous_state():
    """The dead states end between two nodes, in combinations that the solve itself never met."""
    solution, whole = (
        solve(Apprentice(start), approximator=fvi.Linear(16)) for start in (True, False)
    )
    assert solved(solution) == [16, 32, 48, 64]
    states = [[0, 0.9, 2], [0, 1.1, 2], [0, 1.5, 0], [1, 2.0, 0], [4, 7.0, 1]]
    for t in (2, 0):
        assert solution.value(states, t).tolist() == approx(
            whole.value(states, t).tolist(), abs=1e-5
        )
    assert solution.value(states, 2)[:2].isfinite().tolist() == [False, True]


def test_the_default_nodes_and_the_checks_solve_no_more():
    solution = fvi.solve(Apprentice(), device="cpu")
    solution.population()
    assert solved(solution) == [257, 514, 771, 1028]
    start = [[1, 2.0, 0]]
    fine = solve(Apprentice(start=False), approximator=fvi.Linear(400))
    assert float(solution.value(start)) == approx(float(fine.value(start)), abs=1e-3)
    with pytest.warns(fvi.BoxWarning, match="upper edge of cash"):
        fvi.solve(Apprentice(top=1.2), fvi.Linear(20), device="cpu")
