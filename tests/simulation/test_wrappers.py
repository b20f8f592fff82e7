import gymnasium as gym
import numpy as np
import pytest
from gymnasium import wrappers

import torchfvi as fvi


@pytest.fixture(scope="module")
def solution():
    return fvi.solve("Pendulum-v1", fvi.Linear(15))


class Mirror(gym.Wrapper):
    """No `ObservationWrapper`, and it changes the array in place."""

    def step(self, action):
        observation, *rest = self.env.step(action)
        observation *= -1
        return observation, *rest


def rescaled(env, end=1):
    return wrappers.RescaleAction(env, np.float32([-end]), np.float32([end]))


@pytest.mark.parametrize(
    ("wrap", "message"),
    [
        (wrappers.NormalizeObservation, "NormalizeObservation changes the observations"),
        (lambda env: wrappers.ClipReward(rescaled(env), -1, 0), "RescaleAction changes the act"),
        pytest.param(
            lambda env: wrappers.RepeatAction(env, 2),
            "RepeatAction changes the actions",
            marks=pytest.mark.skipif(not hasattr(wrappers, "RepeatAction"), reason="It is newer."),
        ),
        (Mirror, "Mirror changes the observations"),
    ],
)
@pytest.mark.parametrize("run", [fvi.evaluate, fvi.simulate])
def test_a_wrapper_that_changes_something_is_named_once(solution, run, wrap, message):
    env = wrap(gym.make("Pendulum-v1"))
    with pytest.warns(UserWarning, match=message) as caught:
        run(solution, env, 2, 5)
    assert [warning.filename for warning in caught] == [__file__]
    assert not {"step", "reset"} & (vars(env).keys() | vars(env.unwrapped).keys())


def test_an_animation_names_the_wrapper(solution, tmp_path):
    env = Mirror(fvi.SDPEnv("Pendulum-v1", render_mode="rgb_array"))
    with pytest.warns(UserWarning, match="Mirror"):
        fvi.save_animation(solution, env, tmp_path / "film.gif", steps=2)


def test_a_wrapper_that_changes_nothing_is_let_be(solution):
    env = wrappers.ClipAction(rescaled(gym.make("Pendulum-v1"), 2))
    env = wrappers.TransformReward(wrappers.FlattenObservation(env), lambda reward: 2 * reward)
    plain = fvi.evaluate(solution, "Pendulum-v1", 2, 5).returns
    assert fvi.evaluate(solution, env, 2, 5).returns == pytest.approx(2 * plain)


def test_a_wrapper_that_changes_the_shape_is_named(solution):
    with pytest.raises(ValueError, match="inside TimeAwareObservation"):
        fvi.evaluate(solution, wrappers.TimeAwareObservation(gym.make("Pendulum-v1")))
