import math

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import SyncVectorEnv

import torchfvi as fvi
from tests.rl.models import Counter, Dial, Saver, recent_gymnasium
from tests.small_models import solve
from torchfvi.rl.vector import AutoresetMode


@recent_gymnasium
@pytest.mark.parametrize("mode", list(AutoresetMode))
@pytest.mark.parametrize("model", [Counter(), Saver(), Saver(horizon=3)])
def test_episodes_end_and_restart_as_in_gymnasiums_own_vector_environment(model, mode):
    def single():
        return gym.wrappers.TimeLimit(fvi.SDPEnv(model), 3)

    theirs = SyncVectorEnv([single] * 5, autoreset_mode=mode)
    ours = fvi.SDPVectorEnv(model, 5, max_episode_steps=3, autoreset_mode=mode)
    assert ours.metadata["autoreset_mode"] is mode
    assert (ours.observation_space, ours.action_space) == (
        theirs.observation_space,
        theirs.action_space,
    )
    np.testing.assert_equal(ours.reset(seed=0), theirs.reset(seed=0))
    theirs.action_space.seed(0)
    ends = np.zeros(2)
    for _ in range(25):
        actions = theirs.action_space.sample()
        actions = actions if isinstance(model, Counter) else actions / 4
        result, expected = ours.step(actions), theirs.step(actions)
        np.testing.assert_equal(result[:4], expected[:4])
        assert [part.dtype for part in result[:4]] == [part.dtype for part in expected[:4]]
        assert result[4].keys() == expected[4].keys()
        for key, value in expected[4].items():
            np.testing.assert_equal(list(result[4][key]), list(value))
        ended = result[2] | result[3]
        ends += result[2].sum(), result[3].sum()
        if mode is AutoresetMode.DISABLED and ended.any():
            with pytest.raises(gym.error.ResetNeeded):
                ours.step(actions)
            np.testing.assert_equal(
                *(env.reset(options={"reset_mask": ended}) for env in (ours, theirs))
            )
    assert ends.all()


def test_make_vec_builds_it_with_parameters_and_the_time_limit():
    envs = gym.make_vec("torchfvi/Pendulum-v1", 3, g=0.0, render_mode="rgb_array")
    assert isinstance(envs, fvi.SDPVectorEnv)
    envs = gym.wrappers.vector.RecordEpisodeStatistics(envs)
    envs.reset(seed=0, options={"state": [1.0, 0.0]})
    for _ in range(200):
        *_, truncated, info = envs.step(np.zeros((3, 1)))
    assert truncated.all()
    # Without gravity the rod stays where it is.
    assert info["episode"]["r"] == pytest.approx([-200] * 3)
    assert [frame.shape for frame in envs.render()] == [(320, 480, 3)] * 3


@pytest.mark.parametrize("seed", [3, list(range(2000))])
def test_each_episode_has_its_own_shocks_and_a_seed_fixes_them(seed):
    envs, angles = fvi.SDPVectorEnv(Dial(), 2000), []
    for _ in range(2):
        envs.reset(seed=seed, options={"state": {"angle": 3.0}})
        angles.append(envs.step(np.zeros((2000, 2)))[0])
    np.testing.assert_array_equal(*angles)
    assert angles[0].std() == pytest.approx(0.1, rel=0.06)


def test_bad_input_is_refused():
    envs = fvi.SDPVectorEnv(Dial(), 3)
    envs.reset()
    for call, message in [
        (lambda: envs.step(np.zeros((2, 3))), r"shape \[3, 2\]"),
        (lambda: envs.step(np.full((3, 2), math.nan)), "NaN"),
        (lambda: envs.reset(seed=[1, 2]), "one seed"),
        (lambda: envs.reset(options={"reset_mask": [0, 1, 2]}), "reset_mask"),
        (lambda: envs.reset(options={"state": [[1.0], [2.0]]}), "2 states"),
        (lambda: fvi.SDPVectorEnv(Dial(), 0), "num_envs"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_a_policy_answers_the_observation_after_the_last_period():
    envs, policy = fvi.SDPVectorEnv(Saver(horizon=3), 2), solve(Saver(horizon=3)).policy
    observations, periods = envs.reset(seed=0)[0], []
    for _ in range(5):
        observations = envs.step(policy.predict(observations)[0])[0]
        periods.append(observations[0, -1])
    assert periods == [1, 2, 3, 0, 1]
