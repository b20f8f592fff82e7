import copy
import math
import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces
from gymnasium.utils.env_checker import check_env
from PIL import Image

import torchfvi as fvi
from tests.rl.models import Counter, Dial, Saver
from tests.small_models import model_of
from torchfvi.rl.canvas import BLUE, ORANGE


def started(model, **options):
    env = fvi.SDPEnv(model, **options)
    env.reset(seed=0)
    return env


@pytest.mark.filterwarnings("ignore:.*symmetric and normalized", "ignore:.*not having a spec")
@pytest.mark.parametrize(
    "model", [Saver(), Saver(horizon=3), Counter(), Dial(), Dial(fvi.Discrete(3))]
)
def test_every_form_of_the_encoding_passes_the_checker(model):
    check_env(fvi.SDPEnv(model, render_mode="rgb_array"))


def test_one_discrete_state_and_action_go_by_index():
    env = fvi.SDPEnv(Counter())
    assert (env.observation_space, env.action_space) == (spaces.Discrete(4), spaces.Discrete(3))
    assert env.reset()[0] == 0
    assert env.step(2) == (2, 2.0, False, False, {})
    # Only 10 more fit, so that is what 20 becomes.
    assert env.step(2) == (3, 1.0, True, False, {})
    with pytest.warns(UserWarning, match="Call reset"):
        assert env.step(0) == (3, 0.0, True, False, {})


def test_several_actions_make_one_vector():
    discrete = started(Dial(fvi.Discrete([-2, 3, 7])))
    assert discrete.action_space == spaces.MultiDiscrete([2, 3])
    assert discrete.step([1, 2])[1] == 35
    mixed = started(Dial())
    assert mixed.action_space == spaces.Box(np.float32([0, -1]), np.float32([1, 1]))
    assert mixed.step([0.6, -0.5])[1::3] == (-2.5, {"discount": 0.5})
    assert mixed.step([0.4, 9.0])[1::3] == (1.0, {})


def test_observations_leave_the_box_but_not_the_space():
    env = started(Saver())
    for saved in (1.5, 2.5, 4.5):
        observation = env.step([saved])[0]
        assert observation == 2 * saved
        assert observation in env.observation_space


def test_a_periodic_state_is_wrapped():
    env = fvi.SDPEnv(Dial())
    env.reset(seed=0, options={"state": {"angle": 4.0}})
    assert env.step([1, 1.0])[0][0] == pytest.approx(9 - math.tau, abs=0.4)


def test_an_unbounded_action_takes_its_space_from_the_bounds():
    env = started(Saver(most=math.inf))
    assert env.action_space == spaces.Box(0, 4, (1,))


def test_an_infeasible_action_ends_the_episode_with_a_finite_reward():
    env = started(Saver())
    _, reward, terminated, _, _ = env.step([5.0])
    assert terminated
    # Worse than 200 steps of eating a hundredth of the least wealth.
    assert -math.inf < reward == env.infeasible_reward < 200 * math.log(0.001)
    assert started(Saver(), infeasible_reward=-7).step([5.0])[1] == -7


def test_the_last_step_of_a_horizon_terminates_and_adds_the_final_value():
    env = started(Saver(horizon=2), max_episode_steps=5)
    observation, *rest = env.step([1.0])
    assert (observation.tolist(), rest) == ([2, 1], [0.0, False, False, {}])
    observation, reward, terminated, truncated, _ = env.step([0.5])
    assert (observation.tolist(), terminated, truncated) == ([1, 2], True, False)
    assert observation in env.observation_space
    assert reward == pytest.approx(math.log(1.5) + 0.9 * 3)


def test_a_time_limit_only_truncates():
    env = started(Saver(), max_episode_steps=2)
    assert [env.step([1.0])[2:4] for _ in range(2)] == [(False, False), (False, True)]


def test_a_seed_fixes_the_episode_and_copies_continue_it():
    env, other = started(Dial()), started(Dial())
    copies = [other, copy.deepcopy(env), pickle.loads(pickle.dumps(env))]
    expected = env.step([0, 0.3])[0]
    assert all(each.step([0, 0.3])[0] == expected for each in copies)
    other.reset(seed=1)
    assert other.step([0, 0.3])[0] != expected


@pytest.mark.parametrize(
    ("action", "message"),
    [([0, math.nan], "NaN"), ([0.5], r"shape \[2\]"), ("left", "numbers"), (None, "shape")],
)
def test_a_bad_action_is_refused_and_nothing_moves(action, message):
    env = started(Dial())
    with pytest.raises(ValueError, match=message):
        env.step(action)
    assert env.step([0, 0])[0] == started(Dial()).step([0, 0])[0]


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        ("Pendulum-v1", {"mas": 2}, "Did you mean 'mass'"),
        ("Pendulm-v1", {}, "Did you mean 'Pendulum-v1'"),
        (Saver(), {"most": 2}, "registered name"),
        (Saver(), {"infeasible_reward": -math.inf}, "finite"),
        (Saver(), {"render_mode": "human"}, "rgb_array"),
        (Saver(), {"max_episode_steps": 0}, "max_episode_steps"),
        (Saver, {}, "instance"),
    ],
)
def test_a_bad_argument_is_refused(model, options, message):
    with pytest.raises(ValueError, match=message):
        fvi.SDPEnv(model, **options)


def test_reset_comes_first_and_knows_its_options():
    env = fvi.SDPEnv(Saver())
    with pytest.raises(gym.error.ResetNeeded):
        env.step([1.0])
    with pytest.raises(ValueError, match="Did you mean 'state'"):
        env.reset(options={"states": [1.0]})


def test_declared_observation_bounds_are_checked_and_kept():
    model = Saver()
    model.observation_bounds = lambda: (0, 2.5)
    assert started(model).step([1.5])[0] == 2.5
    model.observation_bounds = lambda: ([0, 0], [1, 1])
    with pytest.raises(fvi.ModelError, match="observation_bounds"):
        fvi.SDPEnv(model)


def centre_of(picture, colour):
    return np.argwhere((picture == colour).all(-1)).mean(0)


def test_the_general_picture_follows_the_state():
    env = started(Saver(), render_mode="rgb_array")
    before = centre_of(env.render(), ORANGE)
    env.step([0.1])
    lower, later = centre_of(env.render(), ORANGE) - before
    assert lower > 100
    assert later > 5


def test_a_model_can_draw_itself():
    env = fvi.SDPEnv("Pendulum-v1", render_mode="rgb_array")
    env.reset(options={"state": [0.0, 0.0]})
    assert centre_of(env.render(), BLUE) == pytest.approx([160 - 67, 240], abs=4)
    model = Saver()
    model.draw = lambda x: np.zeros((4, 4))
    with pytest.raises(fvi.ModelError, match="uint8"):
        started(model, render_mode="rgb_array").render()


@pytest.mark.parametrize("suffix", [".gif", ".png", ".webp"])
def test_an_animation_has_a_frame_for_every_state(tmp_path, suffix):
    path = tmp_path / f"count{suffix}"
    fvi.save_animation(lambda observation: 1, Counter(), path, fps=2)
    with Image.open(path) as film:
        assert (film.n_frames, film.size) == (4, (480, 320))


def test_an_animation_of_a_solution_needs_no_environment(tmp_path):
    solution = fvi.solve(Dial(), approximator=fvi.Linear(8), sampler=fvi.Sobol(4))
    fvi.save_animation(solution, None, tmp_path / "dial.gif", steps=3)
    with Image.open(tmp_path / "dial.gif") as film:
        assert film.n_frames == 4
    with pytest.raises(ValueError, match=r"\.gif"):
        fvi.save_animation(solution, None, tmp_path / "dial.mp4")
    with pytest.raises(ValueError, match="render_mode"):
        fvi.save_animation(solution, fvi.SDPEnv(Dial()), tmp_path / "dial.gif")


def test_values_that_float32_cannot_tell_apart_are_refused():
    states = {"code": fvi.Discrete([20_000_000, 20_000_001]), "k": fvi.Interval(0, 1)}
    model = model_of(states, {"m": fvi.Discrete(2)}, lambda x, a, u: ({"code": x.code, "k": 0}, 1))
    with pytest.raises(fvi.ModelError, match=r"code are the same: \[20000000, 20000001\]"):
        fvi.SDPEnv(model)


def test_an_environment_whose_model_has_changed_is_not_solved_as_if_it_had_not():
    env = fvi.SDPEnv(Counter())
    env.model.discount = 0.123
    with pytest.raises(ValueError, match=r"as it was when it was made.*not 0\.123"):
        fvi.solve(env)
