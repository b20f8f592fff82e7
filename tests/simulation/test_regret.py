import gymnasium as gym
import numpy as np
import pytest
import torch

import torchfvi as fvi
from tests.rl.test_exploring import Chase
from tests.solution.test_action_values import Store


@pytest.fixture(scope="module")
def lake():
    return fvi.solve("FrozenLake-v1", tolerance=1e-10)


def lake_value(policy):
    table, matrix, rewards = gym.make("FrozenLake-v1").unwrapped.P, np.eye(16), np.zeros(16)
    for state in range(16):
        for chance, successor, reward, ended in table[state][policy[state]]:
            rewards[state] += chance * reward
            matrix[state, successor] -= 0.99 * chance * (not ended)
    return np.linalg.solve(matrix, rewards)[0]


@pytest.mark.parametrize("env", [None, "FrozenLake-v1"])
def test_regret_is_the_value_lost_and_falls_where_the_policy_errs(lake, env):
    best = lake.predict(np.arange(16))[0]
    worse = np.where(np.arange(16) == 14, 2, best)
    found = fvi.regret(lambda seen: worse[seen], lake, 128, 300, env=env)
    lost = lake_value(best) - lake_value(worse)
    assert found.mean == pytest.approx(lost, abs=3 * found.standard_error)
    assert 5 * found.by_episode.std() < found.differences.std()
    states, losses = found.by_state()
    assert (states[0], losses[0]) == (14, pytest.approx(found.mean))
    assert found.by_step.sum() == pytest.approx(found.mean)


def test_the_solutions_own_policy_loses_nothing(lake):
    assert fvi.regret(lake, lake, 20).mean == pytest.approx(0, abs=1e-12)


def test_without_noise_regret_is_the_difference_of_returns_in_each_episode():
    solution = fvi.solve(Store(), fvi.Linear(5))
    found = fvi.regret(lambda x: {"late": 3, "sell": x.stock / 2}, solution, 2, initial=[2, 4])
    # The best is to sell all in the second period, for a value that equals the stock.
    assert found.gaps.tolist() == pytest.approx([1.5, 2, 1.5, 2.5])
    assert found.by_episode == pytest.approx(np.array([2, 4]) - found.evaluation.discounted_returns)
    stopped = fvi.regret(lambda x: {"late": 3, "sell": 0}, solution, 3, 1)
    assert stopped.by_episode == pytest.approx(stopped.differences)


def two_rooms(**options):
    rewards, stay = [[1, 0], [2, -np.inf]], np.eye(2)[[[0, 1], [1, 1]]]
    return fvi.solve(fvi.Tabular(rewards, stay, **options))


def test_an_average_reward_loses_its_gain_and_an_infeasible_action_everything():
    solution = two_rooms(discount=1.0, average_reward=True)
    found = fvi.regret(lambda states: 0, solution, 1, 10, initial=[0])
    assert found.mean == pytest.approx(found.differences.mean())
    assert fvi.regret(lambda states: 1, two_rooms(discount=0.5), 2).mean == np.inf


def test_a_logit_policy_loses_nothing_on_average_and_its_likeliest_action_does():
    solution = two_rooms(discount=0.5, temperature=2.0)
    found = fvi.regret(solution, solution, 400, initial=[0])
    assert found.mean == pytest.approx(0, abs=3 * found.standard_error)
    assert fvi.regret(solution, solution, 2, initial=[0], deterministic=True).mean > 0.5


def test_an_agent_is_judged_beneath_the_wrappers_that_it_needs(lake):
    env = gym.wrappers.FlattenObservation(gym.make("FrozenLake-v1"))
    env = gym.wrappers.TransformAction(env, lambda action: 3 - action, env.action_space)
    found = fvi.regret(lambda seen: seen.argmax() % 4, lake, 5, env=env, critic=lambda s: s[:, 0])
    plain = fvi.regret(lambda seen: 3 - seen % 4, lake, 5, env="FrozenLake-v1")
    assert found.gaps.tolist() == plain.gaps.tolist()
    assert (found.critic == (found.states["state"] == 0)).all()


def test_the_picture_shows_where_and_when_and_the_critic(lake):
    found = fvi.regret(lambda seen: 2, lake, 20, critic=lambda seen: seen / 16)
    best, own, critic = (axes for axes in found.plot().axes if axes.get_title())
    assert own.collections[0].get_array().sum() == pytest.approx(found.mean)
    assert (best.get_title(), critic.get_xlabel()) == ("The best policy", "optimal value")
    found = fvi.regret(lambda x: {"late": 3, "sell": 0}, fvi.solve(Store(), fvi.Linear(5)))
    for axes in found.plot().axes:
        assert axes.lines[0].get_ydata().sum() == pytest.approx(found.mean)


def test_regret_needs_a_solution():
    with pytest.raises(ValueError, match="call solve"):
        fvi.regret(abs, Store())


def test_experience_is_what_stepping_the_environment_gives():
    def policy(seen):
        return 1 + seen["me"][0] // 2

    found, env, k = fvi.collect(policy, Chase(), 6, seed=2), Chase(), 0
    for episode in range(6):
        seen, over = env.reset(seed=2 + episode)[0], False
        while not over:
            assert (found.observations["me"][k] == seen["me"]).all()
            seen, *outcome, _ = env.step(found.actions[k])
            assert (found.next_observations["me"][k] == seen["me"]).all()
            assert [found.rewards[k], found.terminated[k]] == outcome[:2]
            over, k = any(outcome[1:]), k + 1
            assert found.truncated[k - 1] == (over and not outcome[1])
    assert k == len(found.rewards) and found.truncated.any() and found.terminated.any()


def test_a_models_experience_is_in_the_spaces_of_its_environment(lake):
    seen, actions, rewards, after, terminated, truncated = fvi.collect(lake, None, 30, 20)
    assert (lake.predict(seen)[0] == actions).all() and (rewards == (after == 15)).all()
    assert (terminated | truncated).sum() == 30
    assert (seen[1:] == np.where(terminated | truncated, 0, after)[:-1]).all()
    found = fvi.collect(lambda s: torch.tensor([[3, 0.5]]), Store(), initial=[2], episodes=1)
    assert found.next_observations.tolist() == [[1.5, 1], [1, 2]]
    assert found.actions.tolist() == [[1, 0.5]] * 2 and found.terminated.tolist() == [False, True]
