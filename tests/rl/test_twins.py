import gymnasium as gym
import numpy as np
import pytest

import torchfvi as fvi
from tests.small_models import COARSE
from torchfvi.rl.twins import model_of

RANGES = {
    "Pendulum-v1": ([-10, -8], [10, 8]),
    "MountainCar-v0": ([-1.2, -0.07], [0.6, 0.07]),
    "MountainCarContinuous-v0": ([-1.2, -0.07], [0.6, 0.07]),
    "CartPole-v1": ([-2.4, -5, -0.21, -4], [2.4, 5, 0.21, 4]),
    "Acrobot-v1": ([-3.14, -3.14, -12, -28], [3.14, 3.14, 12, 28]),
}
CAR = {"max_speed": 0.05, "goal_position": 0.3, "min_position": -1.1, "max_position": 0.5}
CART = {"gravity": 5.0, "force_mag": 7.0, "tau": 0.03, "x_threshold": 2.0, "total_mass": 2.0}
LINKS = {"LINK_MASS_1": 1.3, "LINK_MASS_2": 0.7, "LINK_LENGTH_1": 1.2, "LINK_MOI": 0.8, "dt": 0.1}
CASES = [
    *((name, {}, {}) for name in RANGES),
    ("Pendulum-v1", {"g": 3.7}, {"m": 2.0, "l": 0.7, "dt": 0.1, "max_speed": 5, "max_torque": 1}),
    ("MountainCar-v0", {"goal_velocity": 0.02}, CAR | {"force": 0.002, "gravity": 0.003}),
    ("MountainCarContinuous-v0", {"goal_velocity": 0.02}, CAR | {"power": 0.003}),
    ("CartPole-v1", {"sutton_barto_reward": True}, CART | {"kinematics_integrator": "semi"}),
    ("Acrobot-v1", {}, LINKS | {"LINK_COM_POS_2": 0.4, "AVAIL_TORQUE": [2.0, 0.0, -1.0]}),
]


@pytest.mark.parametrize(("name", "options", "attributes"), CASES)
def test_a_twin_steps_as_gymnasium_does(name, options, attributes):
    made = gym.make(name, **options)
    theirs = made.unwrapped
    vars(theirs).update(attributes)
    count, (low, high) = 400, map(np.array, RANGES[name])
    # Beyond the range and then clipped, so that many states lie on a wall.
    reach = 0.1 * (high - low)
    states = np.random.default_rng(0).uniform(low - reach, high + reach, (count, len(low)))
    states = states.clip(low, high)
    ours = fvi.SDPVectorEnv(model_of(made)[0], count)
    ours.reset(options={"state": states})
    ours.action_space.seed(0)
    actions = ours.action_space.sample()
    observations, rewards, terminated, _, _ = ours.step(actions)
    for i in range(count):
        theirs.reset(seed=0)
        theirs.state = states[i].copy()
        expected = theirs.step(actions[i])
        np.testing.assert_allclose(observations[i], expected[0], rtol=1e-5, atol=1e-6)
        assert rewards[i] == pytest.approx(expected[1], abs=1e-6)
        assert terminated[i] == expected[2]
    assert name == "Pendulum-v1" or 0 < terminated.sum() < count


@pytest.mark.parametrize("name", RANGES)
def test_a_twin_has_the_same_spaces_limit_and_starts(name):
    theirs, ours = gym.make(name), gym.make(f"torchfvi/{name}")
    assert ours.observation_space == theirs.observation_space
    assert ours.action_space == theirs.action_space
    assert ours.spec.max_episode_steps == theirs.spec.max_episode_steps
    expected = np.stack([theirs.reset(seed=seed)[0] for seed in range(2000)])
    starts = fvi.SDPVectorEnv(name, 2000).reset(seed=0)[0]
    gap = np.quantile(starts, [0, 0.25, 0.75, 1], 0) - np.quantile(expected, [0, 0.25, 0.75, 1], 0)
    assert (np.abs(gap) <= 0.06 * np.ptp(expected, axis=0)).all()


def test_acrobot_has_the_noise_of_its_environment():
    theirs = gym.make("Acrobot-v1").unwrapped
    theirs.torque_noise_max = 0.5
    theirs.reset(seed=0)
    expected = []
    for _ in range(1000):
        theirs.state = np.zeros(4)
        expected.append(theirs.step(2)[0][-1])
    ours = fvi.SDPVectorEnv(model_of(theirs)[0], 1000)
    ours.reset(seed=0, options={"state": [0, 0, 0, 0]})
    speeds = ours.step(np.full(1000, 2))[0][:, -1]
    assert [speeds.min(), speeds.max()] == pytest.approx([min(expected), max(expected)], abs=0.01)


@pytest.mark.parametrize(
    ("name", "target"),
    [
        ("Pendulum-v1", -136),
        ("MountainCar-v0", -98),
        ("MountainCarContinuous-v0", 97),
        ("CartPole-v1", 500),
        ("Acrobot-v1", -69),
    ],
)
@pytest.mark.slow
def test_the_recommended_settings_reach_the_target_in_gymnasium(name, target):
    result = fvi.evaluate(fvi.solve(gym.make(name)), gym.make(name), episodes=100, seed=0)
    assert result.mean >= target
    assert name in ("Pendulum-v1", "CartPole-v1") or result.terminated.all()


def test_an_environment_of_ours_gives_its_model_and_settings():
    wrapped = gym.wrappers.RecordEpisodeStatistics(gym.make("torchfvi/Pendulum-v1", g=2.0))
    model, settings = model_of(wrapped)
    assert model.g == 2.0
    assert settings == model_of(gym.make("Pendulum-v1"))[1] != {}
    assert model_of(fvi.SDPEnv(model)) == (model, {})


@pytest.mark.parametrize("name", ["Pendulum-v1", "torchfvi/Pendulum-v1"])
@pytest.mark.parametrize(
    "wrap",
    [
        gym.wrappers.NormalizeObservation,
        gym.wrappers.ClipAction,
        lambda env: gym.wrappers.TimeLimit(gym.wrappers.TransformReward(env, abs), 5),
    ],
)
def test_a_wrapper_that_changes_the_problem_is_refused(name, wrap):
    with pytest.raises(ValueError, match=r"wrapper .* env\.unwrapped"):
        fvi.solve(wrap(gym.make(name)))


def test_an_environment_that_no_twin_follows_is_refused():
    pendulum, cart, acrobot = (
        gym.make(name).unwrapped for name in ("Pendulum-v1", "CartPole-v1", "Acrobot-v1")
    )
    subclass = type("Heavy", (type(pendulum),), {})()
    pendulum.step, cart.length, acrobot.book_or_nips = print, 1.0, "nips"
    for env, message in [
        (gym.make_vec("CartPole-v1", 2), "single one"),
        (subclass, "Heavy has no torch twin"),
        (pendulum, "a step of its own"),
        (cart, "polemass_length"),
        (acrobot, "nips"),
    ]:
        with pytest.raises(ValueError, match=message):
            fvi.solve(env)


@pytest.mark.filterwarnings("ignore::torchfvi.BoxWarning")
@pytest.mark.parametrize("changes", [{"torque_noise": 0.5}, {"torques": np.linspace(-1, 1, 15)}])
@COARSE
def test_the_recommended_lookahead_suits_the_acrobot_at_hand(changes):
    solution = fvi.solve(gym.make("torchfvi/Acrobot-v1", **changes), fvi.Linear(4))
    assert solution.policy([[0, 0, 0, 0]]).abs() <= 1
