import os
import subprocess
import sys

import gymnasium as gym
import numpy as np
import pytest
import stable_baselines3 as sb3
import torch
from gymnasium.utils.env_checker import check_env
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.logger import Logger

import torchfvi as fvi
from tests.rl.models import Counter, Dial, Saver
from torchfvi.model.registry import registrations

NAMES = sorted(registrations())


# Actions are in the model's own units, and CartPole's twin has Gymnasium's own infinite bounds.
@pytest.mark.filterwarnings("ignore:.*symmetric and normalized", "ignore:.*infinity")
@pytest.mark.parametrize("name", NAMES)
def test_a_registered_model_passes_the_checker_and_stays_in_its_space(name):
    check_env(gym.make(f"torchfvi/{name}").unwrapped)
    envs = gym.make_vec(f"torchfvi/{name}", 32)
    envs.reset(seed=0)
    envs.action_space.seed(0)
    for _ in range(60):
        observations, rewards, *_ = envs.step(envs.action_space.sample())
        assert observations in envs.observation_space
        assert np.isfinite(rewards).all()


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.slow
def test_stable_baselines_trains_on_a_registered_model(name):
    env = gym.make(f"torchfvi/{name}")
    agent = sb3.PPO("MlpPolicy", env, n_steps=32, batch_size=32, n_epochs=2, seed=0, device="cpu")
    agent.set_logger(Logger(None, []))
    before = torch.nn.utils.parameters_to_vector(agent.policy.parameters())
    after = torch.nn.utils.parameters_to_vector(agent.learn(64).policy.parameters())
    assert after.isfinite().all()
    assert not torch.equal(before, after)


@pytest.mark.filterwarnings("ignore::torchfvi.BoxWarning")
@pytest.mark.parametrize("model", [Counter(), Saver(horizon=3), Dial(), Dial(fvi.Discrete(3))])
def test_evaluate_policy_accepts_our_policies(model):
    solution = fvi.solve(model, approximator=fvi.Linear(20), sampler=fvi.Sobol(4))
    envs = make_vec_env(lambda: fvi.SDPEnv(model, max_episode_steps=4), 2, seed=0)
    mean, _ = evaluate_policy(solution.policy, envs, 2)
    assert mean == pytest.approx(fvi.evaluate(solution, model, 2, 4).mean, rel=1e-5)


PLUGIN = """
import torchfvi as fvi
from torchfvi_envs.control import Pendulum
MODELS = [fvi.Registration("Moon-v0", lambda: Pendulum(g=1.6))]
"""
USER = """
import plugin, gymnasium, pytest
from torchfvi.model.registry import lookup, registrations
from torchfvi.rl.registration import register_environments
assert "torchfvi/Pendulum-v1" in gymnasium.registry
register_environments()
assert gymnasium.make("torchfvi/Moon-v0").unwrapped.model.g == 1.6
with pytest.warns(RuntimeWarning, match="absent:MODELS did not load"):
    assert "Moon-v0" in registrations()
with pytest.raises(ValueError, match="No module named 'absent'"):
    lookup("Absent-v0")
"""


def test_a_broken_or_half_imported_package_leaves_the_others_usable(tmp_path):
    (tmp_path / "plugin.py").write_text(PLUGIN)
    info = tmp_path / "plugin-1.0.dist-info"
    info.mkdir()
    (info / "METADATA").write_text("Name: plugin\nVersion: 1.0\n")
    points = "[torchfvi.models]\nlate = plugin:MODELS\nbroken = absent:MODELS\n"
    (info / "entry_points.txt").write_text(points)
    path = os.pathsep.join([str(tmp_path), *filter(None, [os.environ.get("PYTHONPATH")])])
    result = subprocess.run(
        [sys.executable, "-W", "error", "-c", USER],
        env=os.environ | {"PYTHONPATH": path},
        capture_output=True,
        text=True,
    )
    assert result.returncode == 0, result.stderr
