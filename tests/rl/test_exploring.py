"""Environments as their authors write them, with no word to `from_env` about their state."""

import itertools
import random
from dataclasses import dataclass

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces
from scipy import stats

import torchfvi as fvi
from torchfvi.rl.enumeration import Script, ScriptedGenerator

MOVES = np.array([(1, 0), (0, 1), (-1, 0), (0, -1)])


class Chase(gym.Env):
    """Walk to a goal that is never where the walker starts, on a small part of a vast space."""

    observation_space = spaces.Dict({k: spaces.Box(0, 999, (2,), int) for k in ("me", "goal")})
    action_space = spaces.Discrete(4, start=1)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self._me = self._goal = self.np_random.integers(0, 3, size=2)
        while (self._me == self._goal).all():
            self._goal = self.np_random.integers(0, 3, size=2)
        self.steps = 0
        return {"me": self._me, "goal": self._goal}, {}

    def step(self, action):
        self._me, self.steps = np.clip(self._me + MOVES[action - 1], 0, 2), self.steps + 1
        there = (self._me == self._goal).all()
        return {"me": self._me, "goal": self._goal}, -1, there, self.steps >= 9, {}


@pytest.fixture(scope="module")
def chase():
    return fvi.solve(fvi.from_env(Chase(), 1.0))


def test_only_what_can_be_reached_is_a_state(chase):
    assert len(chase.nodes) == 81
    assert "exploring its 81 states, exactly" in repr(chase)
    assert chase.predict_values({"me": [0, 2], "goal": [2, 1]}) == pytest.approx(-3)
    assert chase.value([[2, 1, 0, 2], [0, 0, 0, 1]]).tolist() == pytest.approx([-3, -1])
    with pytest.raises(ValueError, match="no state for the observation"):
        chase.predict({"me": [7, 7], "goal": [0, 0]})


def test_the_policy_acts_in_the_spaces_of_the_environment(chase):
    assert chase.predict({"me": np.array([0, 2]), "goal": np.array([0, 0])})[0] == 4
    envs = gym.vector.SyncVectorEnv([Chase] * 5)
    seen, _ = envs.reset(seed=0)
    distances = np.abs(seen["me"] - seen["goal"]).sum(1)
    assert fvi.evaluate(chase, Chase(), 5).returns.tolist() == (-distances).tolist()
    for _ in range(6):
        seen = envs.step(chase.predict(seen)[0])[0]


def test_its_table_is_exported_by_observation(chase, tmp_path):
    fvi.export(chase, tmp_path / "chase.csv")
    header, _, row, *_ = (tmp_path / "chase.csv").read_text().splitlines()
    assert (header, row) == ("state,goal_0,goal_1,me_0,me_1,value,action", "1,0,0,0,1,-1.0,4")


def test_the_starts_have_their_exact_joint_chances(chase):
    assert sorted(chase.model.starts.tolist()) == pytest.approx([0] * 9 + [1 / 72] * 72)
    assert fvi.evaluate(chase, fvi.SDPEnv(chase.model), 50).lengths.max() == 4


class Shop(gym.Env):
    """An inventory whose order is a Tuple: how much, and whether to advertise."""

    observation_space = spaces.Discrete(5, start=-1)
    action_space = spaces.Tuple([spaces.Box(0, 2, (1,), int), spaces.MultiBinary(1)])

    def __init__(self, demand):
        self.demand = demand

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.books = {"stock": 0}
        return 0, {}

    def step(self, action):
        (order,), (advert,) = action
        stock = min(self.books["stock"] + order, 3)
        left = self.books["stock"] = max(stock - self.demand(self, 1 + advert), -1)
        return left, 3 * (stock - left) - order - advert - 2 * (left < 0), False, False, {}


def shop_values():
    values, demand = np.zeros(5), np.arange(30)
    for _ in range(100):
        q = np.zeros((5, 3, 2))
        for level, order, advert in np.ndindex(q.shape):
            stock = min(level - 1 + order, 3)
            left = np.maximum(stock - demand, -1)
            later = 3 * (stock - left) - order - advert - 2 * (left < 0) + 0.7 * values[left + 1]
            q[level, order, advert] = CHANCES[advert] @ later
        values = q.max((1, 2))
    return values


CHANCES = stats.poisson.pmf(np.arange(30), [[1], [2]])


@pytest.mark.parametrize(
    "demand",
    [
        lambda env, mean: env.np_random.poisson(mean),
        lambda _, mean: np.random.poisson(mean),
        lambda _, mean: random.choices(range(30), CHANCES[mean - 1])[0],
    ],
)
def test_draws_get_their_exact_chances(demand):
    before = np.random.poisson, random.choices
    solution = fvi.solve(fvi.from_env(Shop(demand), 0.7))
    assert (np.random.poisson, random.choices) == before
    assert solution.value(range(-1, 4)).numpy() == pytest.approx(shop_values(), abs=1e-5)
    assert Shop.action_space.contains(solution.predict(-1)[0])


@pytest.mark.slow
def test_draws_that_cannot_be_listed_are_sampled_and_the_estimate_says_so():
    env = Shop(lambda env, mean: int((env.np_random.exponential(size=12).cumsum() < mean).sum()))
    solution = fvi.solve(fvi.from_env(env, 0.7))
    assert solution.value(range(-1, 4)).numpy() == pytest.approx(shop_values(), rel=0.1)
    assert "32 seeds" in fvi.estimate_error(solution).note


@pytest.mark.parametrize(
    "draw",
    [
        lambda g: (g.random() < 0.3) + 2 * (np.float64(0.5) >= g.uniform(-1, 1)),
        lambda g: np.argmax(np.array([0.1, 0.5, 1]) > g.random()),
        lambda g: (g.random(3) < [0.1, 0.5, 0.9]).sum(),
        lambda g: g.integers([1, 2], 3, endpoint=True).prod(),
        lambda g: g.choice([1, 2, 4], 2, replace=False, p=[0.6, 0.3, 0.1]).sum(),
        lambda g: g.permutation(3)[0] + g.binomial(3, 0.2) + g.choice(2),
    ],
)
def test_listed_draws_are_as_likely_as_numpys(draw):
    script, listed, real = Script(1000), np.zeros(10), np.random.default_rng(0)
    for _ in script.runs():
        value = draw(ScriptedGenerator(script))
        listed[value] += script.chance
    drawn = np.bincount([draw(real) for _ in range(3000)], minlength=10) / 3000
    assert listed == pytest.approx(drawn, abs=0.025)


class Vault(gym.Env):
    """The key at one end opens the vault at the other."""

    action_space = spaces.Discrete(2)

    def __init__(self, shows_key):
        self.shows_key, self.observation_space = shows_key, spaces.Box(0, 1, (1 + shows_key,))

    def seen(self):
        return np.float32([self.place / 4, "key" in self.bag][: 1 + self.shows_key])

    def reset(self, *, seed=None, options=None):
        self.place, self.bag = 2, set()
        return self.seen(), {}

    def step(self, action):
        self.place = min(max(self.place + 2 * action - 1, 0), 4)
        self.bag |= {"key"} if self.place == 0 else set()
        opened = self.place == 4 and "key" in self.bag
        return self.seen(), float(opened), opened, False, {}


def test_a_finite_environment_may_show_floats_but_must_show_what_matters():
    solution = fvi.solve(Vault(True))
    assert solution.predict_values([0.5, 0]).item() == pytest.approx(0.99**5)
    with pytest.raises(ValueError, match="also depends on bag"):
        fvi.solve(Vault(False))


@pytest.mark.skipif(gym.__version__.startswith("1.0."), reason="Its wrapper needs a spec.")
def test_a_time_limit_that_is_shown_is_a_horizon():
    env = gym.wrappers.TimeAwareObservation(gym.wrappers.TimeLimit(Vault(True), 7))
    solution = fvi.solve(fvi.from_env(env, 1.0))
    assert solution.predict_values([[0.5, 0, 0], [0.5, 0, 2]]).tolist() == pytest.approx([1, 0])


def test_a_wrapper_with_a_state_is_named():
    env = gym.wrappers.NormalizeReward(Vault(True))
    with pytest.raises(ValueError, match=r"NormalizeReward\."):
        fvi.from_env(env, 0.9)


class Walk(gym.Env):
    """Only even places can be reached, and each step may pay twice."""

    observation_space, action_space = spaces.MultiDiscrete([6, 2]), spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state = np.zeros(2, int)
        return self.state, {}

    def step(self, action):
        self.state = (self.state + [2 * action, 0]) % 6  # noqa: RUF005
        return self.state, self.state[0] * self.np_random.integers(1, 3), False, False, {}


def test_a_few_states_that_can_be_set_keep_their_names_and_their_stored_files(tmp_path):
    model = fvi.from_env(Walk(), 0.5, draws=2)
    assert fvi.solve(model).value({"state_0": 5, "state_1": 1}).item() == pytest.approx(15)
    stepped = fvi.solve(fvi.from_env(Walk(), 0.5, states=Walk.observation_space, draws=2))
    stepped.save(tmp_path / "walk")
    assert fvi.load(tmp_path / "walk", model).value([[5, 1]]) == stepped.value([[5, 1]])


@dataclass
class Cistern:
    litres: float


class Pump(gym.Env):
    """A level that is kept inside an object and shown as a share, beside a switch."""

    observation_space = spaces.Dict(share=spaces.Box(0, 1, ()), day=spaces.Discrete(2, start=1))
    action_space = spaces.Dict(lift=spaces.Box(0, 100, (1,)))

    def seen(self):
        return {"share": np.float32(self.tank.litres / 200), "day": self._day}

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.tank, self._day = Cistern(self.np_random.uniform(0, 200)), 1
        return self.seen(), {}

    def step(self, action):
        reward = self.tank.litres * [0, 1, 0][self._day]
        self.tank.litres, self._day = self.tank.litres / 2 + action["lift"][0], 3 - self._day
        return self.seen(), reward - 0.3 * action["lift"][0], False, False, {}


def test_the_attributes_of_a_continuous_state_are_found():
    solution = fvi.solve(fvi.from_env(Pump(), 0.5), fvi.Linear(3), search=fvi.Search(3, 0.5))
    # A litre is worth 16/15 on the first day and 4/15 on the second, when it pays to lift.
    values = solution.value({"day": 1, "share": [0, 1]})
    assert values.tolist() == pytest.approx(np.array([0, 3200 / 15]) + 140 / 9, rel=1e-4)
    assert solution.predict({"share": 0.3, "day": 2})[0]["lift"] == pytest.approx(100)
    assert fvi.simulate(solution, Pump(), 1, 3)["lift"].tolist() == [[0, 100, 0]]


@pytest.mark.filterwarnings("ignore::torchfvi.BoxWarning")
@pytest.mark.slow
def test_a_rescaled_observation_is_followed_and_draws_no_warning():
    car = gym.make("MountainCar-v0")
    env = gym.wrappers.RescaleObservation(car, np.float32(-1), np.float32(1))
    models = fvi.from_env(env, 0.9), fvi.SDPEnv("MountainCar-v0", discount=0.9)
    wrapped, plain = (fvi.solve(model, fvi.Linear(6), tolerance=1e-6) for model in models)
    assert wrapped.value(wrapped.nodes) == pytest.approx(plain.value(plain.nodes), rel=1e-4)
    assert fvi.evaluate(wrapped, env, 1, 5).mean == -5
    with pytest.warns(UserWarning, match="inside RescaleObservation"):
        fvi.evaluate(wrapped, car, 1, 5)


@pytest.mark.parametrize(("natural", "sab"), [(False, True), (True, False), (False, False)])
def test_the_blackjack_twin_deals_and_pays_as_gymnasium_does(natural, sab, monkeypatch):
    env = gym.make("Blackjack-v1", natural=natural, sab=sab).unwrapped
    solution, script = fvi.solve(env), Script(10**5)
    deck = ScriptedGenerator(script)
    cards = np.array([1] * 9 + [4]) / 13
    monkeypatch.setattr(deck, "choice", lambda _: 1 + script.choose(cards))
    env.np_random = deck
    hands = {221: [1, 10], 121: [1, 5, 5], 117: [1, 6], 12: [10, 2], 20: [10, 10]}
    for (code, hand), shown, hit in itertools.product(hands.items(), (10, 7), (0, 1)):
        expected = 0
        for _ in script.runs():
            env.player, env.dealer = list(hand), [shown] + [deck.choice(0)] * (not hit)
            seen, reward, ended, *_ = env.step(hit)
            later = 0 if ended else 0.99 * solution.predict_values(seen).item()
            expected += script.chance * (reward + later)
        assert solution.q_values([[code, shown]])[0, hit] == pytest.approx(expected, abs=1e-6)


def test_the_best_blackjack_loses_the_known_amount():
    solution = fvi.solve(fvi.SDPEnv("Blackjack-v1", discount=1.0))
    starts = solution.model.initial_state()
    states = list(itertools.product(*(law.values.tolist() for law in starts.values())))
    chances = np.outer(*(law.probs.numpy() for law in starts.values())).ravel()
    assert chances @ solution.value(states).numpy() == pytest.approx(-0.043, abs=5e-4)
