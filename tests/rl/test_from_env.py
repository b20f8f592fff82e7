import math
import random

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces

import torchfvi as fvi
from tests.rl.models import recent_gymnasium


def table_values(table, discount):
    values = dict.fromkeys(table, 0.0)
    for _ in range(250):
        values = {
            state: max(
                sum(p * (r + (not end) * discount * values[s]) for p, s, r, end in entries)
                for entries in actions.values()
            )
            for state, actions in table.items()
        }
    return list(values.values())


@recent_gymnasium
@pytest.mark.parametrize(
    "name", ["FrozenLake-v1", "FrozenLake8x8-v1", "CliffWalkingSlippery-v1", "Taxi-v4"]
)
def test_a_table_is_solved_exactly(name):
    env = gym.make(name)
    solution = fvi.solve(fvi.from_env(env, discount=0.9), tolerance=1e-10)
    expected = table_values(env.unwrapped.P, 0.9)
    assert solution.value(np.arange(len(expected))).tolist() == pytest.approx(expected, abs=1e-8)


def test_a_table_inside_wrappers_is_explored_exactly():
    lake = gym.make("FrozenLake-v1")
    env = gym.wrappers.TransformReward(gym.wrappers.FlattenObservation(lake), lambda r: 3 * r)
    env = gym.wrappers.TransformAction(env, lambda action: action + 2, spaces.Discrete(4, start=-2))
    solution = fvi.solve(fvi.from_env(env, 0.9), tolerance=1e-10)
    expected = 3 * np.array(table_values(lake.unwrapped.P, 0.9))
    assert solution.predict_values(np.eye(16)).numpy() == pytest.approx(expected, abs=1e-8)
    plain = fvi.evaluate(fvi.solve(fvi.from_env(lake, 0.9)), lake, 10).returns
    assert fvi.evaluate(solution, env, 10).returns == pytest.approx(3 * plain)


@recent_gymnasium
def test_the_policy_of_a_table_acts_in_the_environment_and_in_the_model():
    solution = fvi.solve(fvi.from_env("CliffWalking-v1", 1.0))
    assert fvi.evaluate(solution, "CliffWalking-v1", 2).mean == -13
    assert fvi.evaluate(solution, episodes=2).mean == -13


@recent_gymnasium
def test_a_table_that_is_wrong_is_refused():
    with pytest.raises(ValueError, match="P does not describe this TaxiEnv"):
        fvi.from_env(gym.make("Taxi-v4", fickle_passenger=True), 0.9)
    env = gym.make("FrozenLake-v1")
    for entries in ([(0.5, 0, 0, False)], [(1, 16, 0, False)], [(1, 0, math.nan, False)], []):
        env.unwrapped.P[3][1] = entries
        with pytest.raises(ValueError, match=r"P\[3\]\[1\]"):
            fvi.from_env(env, 0.9)
    del env.unwrapped.P[3]
    with pytest.raises(ValueError, match="for every state"):
        fvi.from_env(env, 0.9)


class Drift(gym.Env):
    """A level that halves, is pushed and drifts at random. The reward is the new level."""

    observation_space = spaces.Box(-np.inf, np.inf, (1,))
    action_space = spaces.Discrete(2)

    def __init__(self, noise=lambda env: env.np_random.normal()):
        self.noise, self.own = noise, np.random.default_rng()

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.level, self.steps, self.secret = 0, 0, self.np_random.random()
        return np.float32([self.level]), {}

    def step(self, action):
        self.steps += 1
        self.level = self.level / 2 + action + self.noise(self) / 2
        return np.float32([self.level]), self.level, False, False, {}


LEVEL = {"level": fvi.Interval(-6, 8)}


@pytest.mark.parametrize(
    "noise",
    [
        lambda env: env.np_random.normal(),
        lambda env: env.own.normal(),
        lambda env: np.random.normal(),
        lambda env: random.gauss(),
        lambda env: 0,
    ],
)
def test_a_stepped_environment_has_its_closed_form_value(noise):
    env = Drift(noise)
    env.reset(seed=5)
    before = np.random.get_state()[1].tolist(), random.getstate(), dict(vars(env))
    model = fvi.from_env(env, 0.5, states=LEVEL)
    solution = fvi.solve(model, approximator=fvi.Linear(8))
    assert (np.random.get_state()[1].tolist(), random.getstate(), vars(env)) == before
    # V(x) = (1 + V'/2)(x/2 + 1) + V(0)/2 gives V(x) = 2x/3 + 8/3.
    assert solution.value([0, 3]).tolist() == pytest.approx([8 / 3, 14 / 3], abs=0.12)
    assert fvi.evaluate(solution, env, 2, 100).mean > 150


def test_a_saved_solution_knows_its_environment_by_what_it_does(tmp_path):
    model, path = fvi.from_env(Drift(), 0.5, states=LEVEL, draws=2), tmp_path / "drift"
    solution = fvi.solve(model, approximator=fvi.Linear(8))
    solution.save(path)
    fvi.evaluate(solution, episodes=2)
    assert fvi.load(path, model).value([1]) == solution.value([1])
    other = Drift(lambda env: 2 * env.np_random.normal())
    with pytest.raises(ValueError, match="different"):
        fvi.load(path, fvi.from_env(other, 0.5, states=LEVEL, draws=2))


def test_the_kept_seeds_have_the_spread_of_the_noise():
    envs = fvi.SDPVectorEnv(fvi.from_env(Drift(), 0.5, states=LEVEL), 3000)
    envs.reset(seed=0)
    assert envs.step(np.zeros(3000))[0].std() == pytest.approx(0.5, rel=0.1)


@pytest.mark.parametrize(
    "noise",
    [
        lambda env: env.steps > 200,
        lambda env: env.secret,
        lambda env: np.random.default_rng().random(),
    ],
)
def test_a_hidden_state_is_found(noise):
    with pytest.raises(ValueError, match="state of Drift does not determine its next step"):
        fvi.from_env(Drift(noise), 0.5, states=LEVEL)


def test_stepping_goes_through_wrappers_and_takes_a_setter():
    env = gym.wrappers.TransformReward(Drift(lambda env: 0), lambda reward: 3 * reward)
    model = fvi.from_env(
        env, 0.5, states=spaces.Box(-6, 8, (1,)), set_state=lambda e, s: setattr(e, "level", s[0])
    )
    assert fvi.solve(model, approximator=fvi.Linear(8)).value([0]).item() == pytest.approx(8)


@pytest.mark.filterwarnings("ignore::torchfvi.BoxWarning")
@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("MountainCar-v0", {}),
        ("CartPole-v1", {"states": fvi.SDPEnv("CartPole-v1").model.states}),
        (
            "Pendulum-v1",
            {
                "states": fvi.SDPEnv("Pendulum-v1").model.states,
                "observe": lambda s: [np.cos(s[0]), np.sin(s[0]), s[1]],
                "state_from": lambda seen: [np.arctan2(seen[1], seen[0]), seen[2]],
            },
        ),
    ],
)
def test_stepping_gymnasium_gives_the_solution_of_the_twin(name, options):
    settings = {"approximator": fvi.Linear(6), "search": fvi.Search(3, 0.5)}
    stepped = fvi.solve(fvi.from_env(gym.make(name), 0.9, **options), **settings)
    twin = fvi.solve(fvi.SDPEnv(name, discount=0.9), tolerance=1e-6, **settings)
    expected = twin.value(twin.nodes).tolist()
    assert stepped.value(twin.nodes).tolist() == pytest.approx(expected, rel=1e-4)
    assert fvi.evaluate(stepped, name, 2, 20).mean == pytest.approx(
        fvi.evaluate(twin, name, 2, 20).mean, rel=0.2
    )


class Corridor(gym.Env):
    action_space = spaces.Discrete(2)

    def __init__(self, space):
        self.observation_space = space

    def seen(self):
        return np.full(self.observation_space.shape, self.state)[()]

    def reset(self, *, seed=None, options=None):
        self.state = 2
        return self.seen(), {}

    def step(self, action):
        self.state = min(max(self.state + 2 * action - 1, 1), 5)
        return self.seen(), [0, 0, 0, 0, 0, 1][self.state], self.state == 5, False, {}


@pytest.mark.parametrize("space", [spaces.Discrete(6), spaces.Box(1, 5, (1,), np.int64)])
def test_a_discrete_state_needs_no_table(space):
    solution = fvi.solve(fvi.from_env(Corridor(space), 0.5))
    assert solution.value([2, 3]).tolist() == pytest.approx([0.25, 0.5])
    assert fvi.evaluate(solution, Corridor(space), 2).lengths.tolist() == [3, 3]


@pytest.mark.parametrize(
    ("env", "options", "message"),
    [
        ("Blackjack-v1", {}, "also depends on dealer"),
        ("CartPole-v1", {}, "states are unbounded"),
        ("Pendulum-v1", {}, "cannot be set"),
        ("Pendulum-v1", {"states": spaces.Box(-3, 3, (2,))}, "pass observe and state_from"),
        ("Nothing-v0", {}, "Nothing"),
        (Drift, {}, "single Gymnasium environment"),
        (Drift(), {"states": LEVEL, "observe": abs}, "both"),
        (Drift(), {"states": LEVEL, "observe": np.exp, "state_from": np.array}, "not the inverse"),
        (Drift(), {"states": LEVEL, "draws": 0}, "draws"),
    ],
)
def test_what_cannot_be_modelled_is_refused(env, options, message):
    with pytest.raises(ValueError, match=message):
        fvi.from_env(env, 0.9, **options)


class Insurance(gym.Env):
    """Each step risks a loss of 500, with a chance of 1%."""

    observation_space, action_space = spaces.Discrete(1), spaces.Discrete(1)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state = 0
        return 0, {}

    def step(self, action):
        return 0, self.np_random.normal() - 500 * (self.np_random.random() < 0.01), False, False, {}


def test_a_rare_event_keeps_its_chance():
    solution = fvi.solve(fvi.from_env(Insurance(), 0.0))
    assert solution.value([0]).item() == pytest.approx(-5, rel=0.3)
    estimate = fvi.estimate_error(solution)
    assert "32 seeds" in estimate.note and "32 seeds" in estimate.advice


class Dam(Drift):
    """It can burst only when it is nearly full."""

    def step(self, action):
        rain, burst = self.np_random.normal(), self.np_random.random() < 0.02 and self.level > 9
        self.level = np.clip(self.level + 0.1 * rain, 0, 10)
        return np.float32([self.level]), -100.0 * burst, False, False, {}


def test_a_rare_event_in_a_corner_keeps_its_chance():
    model = fvi.from_env(Dam(), 0.0, states={"level": fvi.Interval(0, 10)})
    assert fvi.solve(model, fvi.Linear(3)).value([10]).item() == pytest.approx(-2, rel=0.3)
