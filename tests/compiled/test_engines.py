"""The two engines give the same answers, and the compiled one serves what it should."""

import math
import pickle
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
import torch
from torch import distributions as D

import torchfvi as fvi
from tests.compiled.traces import why_untraced
from tests.small_models import model_of
from torchfvi import solving
from torchfvi.bellman.operator import Operator
from torchfvi.bellman.search.post_decision import ScanEstimate
from torchfvi.compiled import engine, pool
from torchfvi.model.registry import lookup, registrations
from torchfvi.model.tensors import lattice
from torchfvi.solution.handle import record_of
from torchfvi.solvers.node_policy import policy_chain
from torchfvi.solvers.policy_evaluation import LinearSolver

pytestmark = pytest.mark.filterwarnings("ignore:At .* value is -inf")
GRIDS = [
    fvi.Linear(21),
    fvi.Linear({"s": np.linspace(0, 1, 15) ** 2}),
    fvi.Spline(17),
    fvi.Spline({"s": np.linspace(0, 1, 15) ** 2}, degree=3),
    fvi.Kernel(21),
    fvi.Kernel(21, kernel="exponential"),
    fvi.Kernel(21, bandwidth=0.12, kernel="epanechnikov"),
    fvi.Simplex(21),
    fvi.Nearest(21),
    fvi.Nearest(21, k=2),
]


class Random(fvi.SDP):
    """Wavy rewards and moves. By its seed it has deaths, endings, a horizon or a temperature."""

    def __init__(self, seed, continuous, preferences=None):
        random = np.random.default_rng(seed)
        self.w = random.uniform(-1, 1, 8).tolist()
        self.dies, self.ends, timed, soft, self.sticky = (random.random(5) < 0.4).tolist()
        regime = fvi.MarkovChain([0.5, 1.5], [[0.8, 0.2], [0.4, 0.6]])
        push = fvi.Interval(-1, 1) if continuous else fvi.Discrete([-1, -0.3, 0, 0.4, 1])
        super().__init__(
            states={"s": fvi.Interval(0, 1), "regime": regime},
            actions={"gear": fvi.Discrete(2), "push": push},
            discount=0.8,
            horizon=4 if timed else None,
            temperature=0.1 * soft,
            preferences=preferences,
        )

    def shocks(self, x, a):
        hit = D.Bernoulli(0.1 + 0.3 * x.s.clamp(0, 1) if self.sticky else 0.2)
        return {"hit": hit, "noise": D.Normal(0.0, 0.05 + 0.1 * a.gear * self.sticky)}

    def action_bounds(self, x, a):
        return {"gear": (0, (x.s > 0.3).long()), "push": (-1, 0.5 + x.s * a.gear)}

    def transition(self, x, a, u):
        w = self.w
        s = x.s + 0.3 * a.push * (1 + a.gear) + 0.1 * w[0] * x.regime + u.noise - 0.1 * u.hit
        reward = w[1] * (5 * w[2] * a.push + 4 * x.s).sin() - 0.2 * a.push**2 + w[3] * a.gear
        reward = reward + w[4] * x.s * x.regime + w[5] * u.hit * x.s
        if self.horizon:
            reward = reward * torch.tensor([1.0, 0.5, 2.0, 1.0])[x.t]
        if self.dies:
            reward = torch.where((x.s < 0.02) | (a.push < -0.9), -math.inf, reward)
            s = s.clamp(min=0.03)
        return fvi.Transition(
            {"s": s}, reward, terminated=self.ends and (u.hit == 1) & (a.gear == 1)
        )

    def final_value(self, x):
        return self.w[6] * x.s**2


class Saver(fvi.SDP):
    def __init__(self, choice="consumption", gamma=2.0):
        share = {"share": fvi.Interval(0, 1)}
        own = {"a": fvi.Interval(0, 1 if choice == "rate" else 20)}
        actions = {"share first": share | own, "share last": own | share}.get(choice, own)
        super().__init__(
            states={"cash": fvi.Interval(0.3, 20, log=True)}, actions=actions, discount=0.9
        )
        self.choice, self.gamma = choice, gamma

    def shocks(self, x, a):
        return {"income": D.LogNormal(0.0, 0.2), "stocks": D.Normal(1.05, 0.15)}

    def action_bounds(self, x, a):
        return {} if self.choice == "rate" else {"a": (0, x.cash)}

    def transition(self, x, a, u):
        c = {"saving": x.cash - a.a, "rate": x.cash * a.a}.get(self.choice, a.a)
        gross = 1.01 + a.share * (u.stocks - 1.01) if "share" in self.actions else u.stocks
        cash = u.income + gross * x.cash - gross * c
        return fvi.Transition({"cash": cash}, c ** (1 - self.gamma) / (1 - self.gamma))


def values_of(solution):
    return record_of(solution).iterate.values


def both(model, *arguments, **options):
    return [fvi.solve(model, *arguments, engine=e, **options) for e in ("compiled", "torch")]


@pytest.fixture(autouse=True)
def without_the_box_check(monkeypatch):
    monkeypatch.setattr(solving, "verify", lambda record, is_cut_short: None)


@pytest.fixture
def never_declines(monkeypatch):
    """A fault that is none would go unseen otherwise, since torch then gives the answer."""
    choose, rows = engine.Compiled.choose, engine.Compiled.rows

    def served(method):
        def checked(self, greedy, *rest):
            found = method(self, greedy, *rest)
            plain = greedy.problem.temperature == 0 and greedy.problem.recursive is None
            assert found is not None or (method is rows and not plain)
            return found

        return checked

    monkeypatch.setattr(engine.Compiled, "choose", served(choose))
    monkeypatch.setattr(engine.Compiled, "rows", served(rows))


@pytest.fixture
def estimates(monkeypatch):
    """How far off each of torch's estimates of a scan typically is, as a share of its values."""
    found, estimate = [], ScanEstimate.__call__

    def compared(self, outlook):
        ours, m = estimate(self, outlook), len(self.backup.problem.actions.intervals)
        shares = torch.linspace(0, 1, round(len(ours) ** (1 / m)), dtype=ours.dtype)
        exact = replace(self.f, outlook=outlook)(*(own[:, None] for own in lattice([shares] * m)))
        found.append((ours / exact - 1).abs().nanquantile(0.9).item())
        return ours

    monkeypatch.setattr(ScanEstimate, "__call__", compared)
    return found


@pytest.mark.parametrize("seed", range(20))
def test_discrete_actions_have_the_same_values(seed, never_declines):
    model = Random(seed, continuous=False)
    ours, theirs = both(model, GRIDS[seed % 10], fvi.Sobol(8), tolerance=1e-10, memory_budget=0)
    states = {"s": np.linspace(0.001, 1.1, 23), "regime": 1.5}
    np.testing.assert_allclose(values_of(ours), values_of(theirs), atol=1e-9)
    np.testing.assert_allclose(ours.q_values(states), theirs.q_values(states), atol=1e-9)
    assert torch.equal(ours.policy(states), theirs.policy(states))


@pytest.mark.parametrize("seed", range(6))
def test_given_actions_have_the_same_worth_under_bent_weights(seed):
    nodes = {"s": np.linspace(0, 1, 15) ** (1 + seed % 2)}
    solution = fvi.solve(Random(seed, continuous=True), fvi.Linear(fvi.Adaptive(nodes)))
    record = record_of(solution)
    greedy, outlook = record.greedy, record.outlooks.at(0)
    s = torch.linspace(-0.1, 1.2, 131, dtype=torch.float64)
    x = record.problem.with_period({"s": s, "regime": torch.full_like(s, 1.5)}, 0)
    with torch.no_grad():
        ours = greedy.engine.q(greedy, outlook, x, greedy.wanted(*greedy.all_candidates()))
    np.testing.assert_allclose(ours, greedy.q(outlook, x, *greedy.all_candidates()), atol=1e-12)


@pytest.mark.parametrize("seed", range(8))
def test_attitudes_to_risk_have_the_same_values(seed, never_declines):
    kinds = fvi.RiskSensitive(3), fvi.CVaR(0.3, 0.6), fvi.RiskSensitive(-1), fvi.CVaR(0.11)
    model = Random(seed, False, kinds[seed % 4])
    ours, theirs = both(model, GRIDS[seed % 3], fvi.Sobol(8), tolerance=1e-10)
    np.testing.assert_allclose(values_of(ours), values_of(theirs), atol=1e-9)


@pytest.mark.parametrize(
    ("preferences", "log"),
    [(fvi.EpsteinZin(6, 1.5), True), (fvi.EpsteinZin(1, 0.5), False), (fvi.CVaR(0.4, 0.5), False)],
)
def test_a_saver_with_other_preferences_has_a_post_decision_state(preferences, log, never_declines):
    model = model_of(
        {"cash": fvi.Interval(0.3, 20, log=log)},
        {"c": fvi.Interval(0, 20)},
        lambda x, a, u: ({"cash": x.cash - a.c + u.income}, a.c.sqrt(), False, None, 0.98),
        shocks=lambda x, a: {"income": D.LogNormal(0.0, 0.3)},
        action_bounds=lambda x, a: {"c": (0, x.cash)},
        preferences=preferences,
    )
    options = {"approximator": fvi.Linear(40), "sampler": fvi.Quadrature(5)}
    tables = [line for line in fvi.explain(model, **options).structure if "post" in line]
    assert tables and not any(" x " in line for line in tables)
    np.testing.assert_allclose(*map(values_of, both(model, **options)), atol=2e-5)


@pytest.mark.parametrize("seed", range(20, 28))
def test_continuous_actions_beat_brute_force_on_both_engines(seed, never_declines):
    model, s = Random(seed, continuous=True), np.linspace(0.05, 1, 12)
    ours, theirs = both(model, GRIDS[seed % 5], fvi.Sobol(8))
    np.testing.assert_allclose(values_of(ours), values_of(theirs), atol=2e-4)
    gear, share, at = (own.ravel() for own in np.meshgrid([0, 1], np.linspace(0, 1, 801), s))
    push = np.minimum(-1 + share * (1.5 + at * gear), 1)
    tried = theirs.q_values({"s": at, "regime": 0.5}, actions=np.c_[gear * (at > 0.3), push])
    for solution in (ours, theirs):
        found = solution.q_values({"s": s, "regime": 0.5}).amax(1)
        assert (found >= tried.view(-1, len(s)).amax(0) - 3e-4).all()


@pytest.mark.parametrize("choice", ["consumption", "saving", "rate", "share first", "share last"])
def test_the_post_decision_state_is_found_however_the_choice_is_written(
    choice, never_declines, estimates
):
    options = {"approximator": fvi.Linear(60), "sampler": fvi.Quadrature(4)}
    (found,) = (line for line in fvi.explain(Saver(choice), **options).structure if "post" in line)
    assert found.count(" x ") == ("share" in choice)
    ours, theirs = both(Saver(choice), **options)
    np.testing.assert_allclose(values_of(ours), values_of(theirs), atol=2e-5)
    assert estimates and max(estimates) < 0.002


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_torch_follows_the_plan_with_a_chain_an_option_and_a_chance_of_death(dtype, estimates):
    def transition(x, a, u):
        cash = 1.02 * (x.cash - a.c) + u.wage * u.luck * (1 + a.works)
        return {"cash": cash}, a.c.sqrt() - 0.4 * a.works, False, None, 0.99 - 0.01 * a.works

    wage = fvi.MarkovChain([0.5, 1.5], [[0.8, 0.2], [0.4, 0.6]])
    model = model_of(
        {"cash": fvi.Interval(0.1, 12), "wage": wage},
        {"works": fvi.Discrete(2), "c": fvi.Interval(0, 12)},
        transition,
        shocks=lambda x, a: {"luck": D.LogNormal(0.0, 0.3)},
        action_bounds=lambda x, a: {"c": (0, x.cash)},
    )
    theirs = fvi.solve(model, fvi.Linear(80), fvi.Sobol(16), engine="torch", dtype=dtype)
    ours = fvi.solve(model, fvi.Linear(80), fvi.Sobol(16))
    np.testing.assert_allclose(values_of(ours), values_of(theirs), atol=2e-4)
    assert estimates and max(estimates) < 0.002


@pytest.mark.parametrize("name", registrations())
def test_every_ready_model_traces(name):
    assert why_untraced(lookup(name).make()) is None


@pytest.mark.parametrize("dies", [False, True])
def test_a_long_horizon_is_the_same_in_one_call(dies):
    prices = torch.tensor(np.random.default_rng(0).uniform(1, 2, 130))

    def transition(x, a, u):
        reward = -prices[x.t] * a.move - 0.1 * a.move.abs() + 0.01 * u.e * x.level
        stuck = (x.t == 60) & (x.level == 3) & dies
        return {"level": (x.level + a.move - u.e).clamp(0, 6)}, reward.masked_fill(stuck, -math.inf)

    model = model_of(
        {"level": fvi.Discrete(7)},
        {"move": fvi.Discrete([-2, 0, 1])},
        transition,
        horizon=130,
        shocks=lambda x, a: {"e": D.Bernoulli(0.2)},
        action_bounds=lambda x, a: {"move": (-x.level, None)},
    )
    ours, theirs = (record_of(own).iterate for own in both(model))
    np.testing.assert_allclose(ours.values, theirs.values, atol=1e-12)
    np.testing.assert_allclose(ours.history, theirs.history, atol=1e-12)
    assert torch.equal(ours.actions, theirs.actions)


@pytest.mark.parametrize(
    "law",
    [
        lambda x, a: D.Poisson(6 * torch.exp(-a.price)),
        lambda x, a: D.Binomial(x.stock, 1 / (1 + a.price)),
        lambda x, a: D.Gamma(2.0, 0.3 + a.price),
        lambda x, a: D.Categorical(logits=torch.stack([a.price, 0 * a.price, -a.price], -1)),
        lambda x, a: fvi.Empirical([0 * a.price, 3 - a.price], [0.4, 0.6]),
    ],
)
def test_a_shock_may_depend_on_the_state_and_the_action(law, never_declines):
    def transition(x, a, u):
        sold = torch.minimum(x.stock, u.demand.long())
        return {"stock": (x.stock - sold + 1).clamp(max=8)}, a.price * sold

    states, actions = {"stock": fvi.Discrete(9)}, {"price": fvi.Discrete([0.3, 0.9, 1.7])}
    model = model_of(states, actions, transition, shocks=lambda x, a: {"demand": law(x, a)})
    ours, theirs = both(model, None, fvi.Sobol(16), memory_budget=0, tolerance=1e-10)
    np.testing.assert_allclose(values_of(ours), values_of(theirs), atol=1e-9)


def test_a_dead_node_follows_a_live_one_in_a_policy_evaluation():
    def transition(x, a, u):
        return {"s": (x.s + a.move).clamp(0, 298)}, torch.where(x.s == 299, -math.inf, -0.01 * x.s)

    model = model_of({"s": fvi.Discrete(300)}, {"move": fvi.Discrete([-1, 1])}, transition)
    record = record_of(fvi.solve(model, engine="compiled"))
    chain, b = policy_chain(record, discounted=True), torch.arange(300.0, dtype=torch.float64)
    b = b[chain.alias]
    x = LinearSolver().solve(chain, b, 1e-9, patience=400)
    np.testing.assert_allclose(x - chain @ x, b, atol=1e-8)


def test_results_do_not_depend_on_the_threads(monkeypatch):
    alone = fvi.solve(Saver("share last"), fvi.Linear(40), fvi.Quadrature(3))
    monkeypatch.setattr(pool, "_WORTH_A_THREAD", 10.0)
    monkeypatch.setattr(pool, "thread_count", lambda: 3)
    assert torch.equal(
        values_of(fvi.solve(Saver("share last"), fvi.Linear(40), fvi.Quadrature(3))),
        values_of(alone),
    )


def test_a_nan_is_reported_in_the_same_words():
    class Broken(Saver):
        def transition(self, x, a, u):
            hole = (x.cash - 20).abs() + (a.a - 10).abs() < 1e-9
            return fvi.Transition({"cash": u.income}, torch.where(hole, math.nan, -a.a))

    messages = set()
    for name in ("compiled", "torch"):
        with pytest.raises(fvi.ModelError, match=r"NaN reward.*cash=20, a=10") as caught:
            fvi.solve(Broken(), fvi.Linear(9), fvi.Quadrature(2), engine=name)
        messages.add(str(caught.value).partition("first at")[2])
    assert len(messages) == 1


def test_a_failure_of_the_recording_itself_leaves_the_model_to_torch(monkeypatch):
    monkeypatch.setattr("torchfvi.bellman.trace.inputs_for", lambda *given: {}["missing"])
    assert "KeyError" in fvi.explain(Saver(), fvi.Linear(9), fvi.Quadrature(2)).reason
    assert fvi.solve(Saver(), fvi.Linear(9), fvi.Quadrature(2)).converged


def test_a_model_that_does_not_trace_runs_in_torch_and_is_told_where():
    class WithNumpy(Saver):
        def transition(self, x, a, u):
            reward = torch.as_tensor(np.sqrt(a.a.numpy()))
            return fvi.Transition({"cash": x.cash - a.a + u.income}, reward)

    options = {"approximator": fvi.Linear(9), "sampler": fvi.Quadrature(2)}
    found = fvi.explain(WithNumpy(), **options)
    assert found.engine == "torch" and "np.sqrt(a.a.numpy())" in found.reason in str(found)
    assert fvi.solve(WithNumpy(), **options).converged
    with pytest.raises(ValueError, match=r"cannot run WithNumpy.*NumPy, at test_engines\.py"):
        fvi.solve(WithNumpy(), engine="compiled", **options)
    with pytest.raises(ValueError, match="engine"):
        fvi.solve(WithNumpy(), engine="numba")


@pytest.mark.parametrize("seed", [1, 5, 22])
def test_acting_and_stepping_agree(seed):
    ours, theirs = both(Random(seed, seed % 2 == 0), fvi.Spline(15), fvi.Sobol(8), tolerance=1e-9)
    paths = [fvi.simulate(own, episodes=8, steps=11) for own in (ours, theirs)]
    for name in paths[0]:
        np.testing.assert_allclose(paths[0][name], paths[1][name], atol=1e-5)
    shown = fvi.SDPVectorEnv(ours.model, 30).reset(seed=0)[0]
    acted = pickle.loads(pickle.dumps(ours.policy)).predict(shown)[0]
    assert acted.dtype == theirs.predict(shown)[0].dtype
    np.testing.assert_allclose(acted, theirs.predict(shown)[0], atol=1e-5)
    assert np.array_equal(ours.predict(shown[3])[0], acted[3])


def test_a_large_simulation_acts_as_the_policy_does():
    solution = fvi.solve(Saver(), sampler=fvi.Sobol(16))
    paths = fvi.simulate(solution, episodes=6000, steps=10)
    exact = solution.policy(paths["cash"][:, -2, None])[:, 0]
    assert 0 < (paths["a"][:, -1] / exact - 1).abs().max() < 3e-3


def test_a_large_simulation_blurs_no_jump_and_searches_beyond_the_box():
    def transition(x, a, u):
        cost = a.order + 3.0 * (a.order > 0) + 0.2 * x.stock.abs() + 2 * (-x.stock).clamp(min=0)
        return {"stock": x.stock + a.order - u.demand}, -cost

    model = model_of(
        {"stock": fvi.Interval(-1, 12)},
        {"order": fvi.Interval(0, 12)},
        transition,
        shocks=lambda x, a: {"demand": D.LogNormal(0.0, 0.6)},
    )
    solution = fvi.solve(model, fvi.Spline(60), fvi.Sobol(64))
    paths = fvi.simulate(solution, episodes=6000, steps=10)
    stock, order = paths["stock"][:, -2], paths["order"][:, -1]
    exact = solution.policy(stock[:, None])[:, 0]
    assert stock.min() < -1 and torch.equal(order == 0, exact == 0)
    np.testing.assert_allclose(order, exact, atol=0.01)


def test_torch_has_its_threads_back_after_a_solve_that_is_interrupted(monkeypatch):
    def counts():
        with ThreadPoolExecutor(1) as other:
            return pool.thread_count(), other.submit(torch.get_num_threads).result()

    before = counts()

    def interrupted(*arguments, **keywords):
        assert counts() == before
        raise KeyboardInterrupt

    monkeypatch.setattr(Operator, "sweep", interrupted)
    with pytest.raises(KeyboardInterrupt):
        fvi.solve(Saver(), fvi.Linear(40), fvi.Quadrature(3))
    assert counts() == before
