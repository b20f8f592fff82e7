import numpy as np
import pytest
import torch
from stable_baselines3 import DQN, PPO, SAC
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.vec_env import VecNormalize
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchfvi as fvi
from tests.rl.models import recent_gymnasium
from tests.solution.test_action_values import Store
from torchfvi.rl.sb3 import RegretCallback, SDPVecEnv


@recent_gymnasium
def test_an_episode_ends_as_stable_baselines_expects():
    envs = SDPVecEnv("CliffWalking-v1", 2, max_episode_steps=13)
    assert envs.reset().tolist() == [36, 36]
    for action in [0, *[1] * 11, 2]:
        seen, _, done, (arrived, late) = envs.step(np.array([action, 0]))
    assert (seen.tolist(), done.tolist()) == ([36, 36], [True, True])
    assert (arrived["terminal_observation"], arrived["TimeLimit.truncated"]) == (47, False)
    assert (late["terminal_observation"], late["TimeLimit.truncated"]) == (0, True)
    assert evaluate_policy(fvi.solve("CliffWalking-v1"), envs, 4) == (-13, 0)


def test_a_seed_fixes_the_episodes():
    envs, starts = SDPVecEnv(Store(), 3), []
    for seed in (1, 1, 2):
        envs.seed(seed)
        starts.append(envs.reset().tolist())
    assert starts[0] == starts[1] != starts[2]


def test_the_callback_logs_regret_along_training(tmp_path):
    solution = fvi.solve(Store(), fvi.Linear(5))
    envs, callback = VecNormalize(SDPVecEnv(Store(), 8)), RegretCallback(solution, 32, 10)
    agent = PPO(
        "MlpPolicy", envs, n_steps=8, n_epochs=1, tensorboard_log=str(tmp_path), device="cpu"
    )
    agent.learn(64, callback)
    found = fvi.regret(agent, solution, 10)
    events = EventAccumulator(str(tmp_path / "PPO_1")).Reload().Scalars("regret/mean")
    assert [event.step for event in events] == [0, 32, 64, 64]
    assert events[-1].value == pytest.approx(found.mean)
    seen = envs.normalize_obs(np.float32([[found.states["stock"][0], 0]]))
    believed = agent.policy.predict_values(torch.as_tensor(seen)).item()
    assert found.critic[0] == pytest.approx(envs.unnormalize_reward(believed), rel=1e-4)


def test_the_critics_of_other_algorithms_are_found():
    lake, store = fvi.solve("FrozenLake-v1"), fvi.solve(Store(), fvi.Linear(5))
    agent = DQN("MlpPolicy", SDPVecEnv("FrozenLake-v1"), buffer_size=9, device="cpu")
    expected = agent.q_net(torch.tensor([0])).max().item()
    assert fvi.regret(agent, lake, 1, 1).critic == pytest.approx([expected])
    agent = SAC("MlpPolicy", SDPVecEnv(Store()), buffer_size=9, device="cpu")
    seen = torch.tensor([[2.0, 0]])
    expected = min(agent.critic(seen, agent.actor(seen, deterministic=True))).item()
    assert fvi.regret(agent, store, 1, 1, initial=[2]).critic == pytest.approx([expected])
