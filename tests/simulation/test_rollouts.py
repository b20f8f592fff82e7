import math

import gymnasium
import numpy as np
import pytest
import torch

import torchfvi as fvi
from tests.known_values import Annuity
from tests.small_models import model_of
from torchfvi.simulation import evaluation, model_rollout
from torchfvi_envs.economics.growth import Growth


@pytest.fixture(scope="module")
def growth():
    return fvi.solve(Growth(), approximator=fvi.Linear(30), sampler=fvi.Sobol(16))


def test_paths_follow_the_dynamics(growth):
    paths = fvi.simulate(growth, episodes=4, steps=6, initial={"y": [0.1, 0.5, 1, 20]})
    y, k, z = paths["y"], paths["k"], paths["z"]
    assert (y.shape, k.shape) == ((4, 7), (4, 6))
    assert y[:, 0].tolist() == [0.1, 0.5, 1, 20]
    torch.testing.assert_close(y[:, 1:], z * k**0.33)
    torch.testing.assert_close(paths.rewards, (y[:, :-1] - k).log())
    with pytest.raises(KeyError, match="Did you mean 'reward'"):
        paths["rewards"]


def test_every_kind_of_policy_meets_the_same_shocks(growth):
    class Saver:
        def predict(self, observation, state=None, episode_start=None, deterministic=True):
            return 0.3135 * observation, None

    expected = fvi.simulate(growth, steps=5, seed=3)["y"]
    for policy in (growth.policy, Saver(), lambda y: 0.3135 * y, lambda x: {"k": 0.3135 * x.y}):
        for arguments in ((policy, Growth()), (Growth(), policy)):
            found = fvi.simulate(*arguments, steps=5, seed=3)["y"]
            torch.testing.assert_close(found, expected, rtol=1e-4, atol=0)
    assert not torch.equal(fvi.simulate(growth, steps=5, seed=4)["y"], expected)


def test_discounted_returns_estimate_the_value():
    model = Growth()
    result = fvi.evaluate(model.exact_policy, model, episodes=2000)
    exact = model.exact_value(torch.tensor(0.5)).item()
    assert abs(result.discounted_mean - exact) < 4 * result.discounted_standard_error < 0.15
    assert result.standard_error == pytest.approx(np.std(result.returns, ddof=1) / 2000**0.5)


@pytest.mark.parametrize("wrap", [lambda model: model, fvi.SDPEnv], ids=["model", "environment"])
@pytest.mark.parametrize(
    ("options", "value"),
    [
        ({"beta": 0.5}, 2),
        ({"beta": 0.0}, 1),
        ({"own": 0.5}, 2),
        ({"stop": True, "beta": 1.0}, 3),
        ({"horizon": 2}, 1.9 + 0.81 * 20),
        ({"horizon": 3, "stop": True}, 2.71),
    ],
)
def test_each_objective_gives_its_value(options, value, wrap):
    model = Annuity(**options)
    result = fvi.evaluate(fvi.solve(model), wrap(model), episodes=2)
    assert result.discounted_mean == pytest.approx(value, rel=1e-5)


def test_a_logit_policy_draws_and_earns_its_value():
    solution = fvi.solve(Annuity(beta=0.5, temperature=1.0))
    result = fvi.evaluate(solution, episodes=4000)
    assert result.mean / result.lengths[0] == pytest.approx(1 / (1 + math.exp(-1)), abs=0.01)
    assert result.discounted_mean == pytest.approx(2 * math.log(1 + math.e), abs=0.04)
    assert fvi.simulate(solution, steps=5, deterministic=True)["take"].all()
    first, again = (fvi.evaluate(solution, fvi.SDPEnv(solution.model), 3) for _ in range(2))
    assert first.returns.tolist() == again.returns.tolist()


def test_ended_episodes_are_padded():
    paths = fvi.simulate(lambda x: 1, Annuity(stop=True), initial=[[0], [2]])
    assert paths["n"].tolist() == [[0, 1, 2, 3], [2, 3, 3, 3]]
    assert paths.rewards.tolist() == [[1, 1, 1], [1, 0, 0]]
    assert paths.lengths.tolist() == [3, 1]
    assert paths.terminated.all()


def test_an_infeasible_action_ends_the_episode():
    result = fvi.evaluate(lambda y: y, Growth(), episodes=2)
    assert (result.mean, result.lengths.tolist()) == (-math.inf, [1, 1])


def test_an_endless_episode_is_cut_with_a_warning(monkeypatch):
    for module in (model_rollout, evaluation):
        monkeypatch.setattr(module, "MOST_STEPS", 20)
    with pytest.warns(RuntimeWarning, match="2 of 2 episodes were cut after 20"):
        assert fvi.evaluate(lambda x: 1, Annuity(beta=1.0), episodes=2).mean == 20


def balance(observation):
    return (observation[..., 2] > 0).astype(int)


class Balancer:
    def predict(self, observation, **_):
        return balance(observation), None


def test_episode_i_is_reset_with_seed_plus_i():
    env, expected = gymnasium.make("CartPole-v1"), []
    for seed in range(7, 7 + 130):
        observation, over = env.reset(seed=seed)[0], False
        expected.append(0)
        while not over:
            observation, reward, *ends, _ = env.step(balance(observation))
            expected[-1], over = expected[-1] + reward, any(ends)
    for policy, world in ((Balancer(), "CartPole-v1"), (Balancer(), env), (balance, env)):
        assert fvi.evaluate(policy, world, episodes=130, seed=7).returns.tolist() == expected
    paths = fvi.simulate(Balancer(), env, episodes=130, seed=7)
    assert paths.lengths.tolist() == expected
    assert paths["observation"].shape == (130, max(expected) + 1, 4)


def test_a_wrapper_that_records_sees_every_episode():
    env = gymnasium.wrappers.RecordEpisodeStatistics(gymnasium.make("CartPole-v1"))
    assert fvi.evaluate(Balancer(), env, episodes=4).returns.tolist() == list(env.return_queue)


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((Growth(),), {}, "call solve"),
        ((lambda y: y,), {}, "no model of its own"),
        ((lambda y: y, "CartPol-v1"), {}, "Did you mean 'CartPole-v1'"),
        ((lambda y: y, Growth), {}, "instance of an SDP"),
        ((lambda y: y * math.nan, Growth()), {}, "no valid actions.*NaN"),
        ((lambda y: y[:2], Growth()), {}, "2 of them for 100"),
        ((lambda y: y, Growth()), {"episodes": 0}, "episodes must be"),
        ((lambda y: y, Growth()), {"episodes": 3, "initial": [1, 2]}, "2 states for 3"),
        ((balance, "CartPole-v1"), {"initial": [0]}, "initial needs an SDP"),
    ],
)
def test_bad_arguments(arguments, options, message):
    with pytest.raises(ValueError, match=message):
        fvi.evaluate(*arguments, **options)


def test_a_policy_for_another_problem_is_refused(growth):
    with pytest.raises(ValueError, match="has the states y"):
        fvi.evaluate(growth, Annuity())
    with pytest.raises(ValueError, match="observations of the shape"):
        fvi.evaluate(growth, "CartPole-v1")


def test_a_float32_network_is_a_policy():
    network = torch.nn.Linear(1, 1)
    network.weight.data.fill_(0.25), network.bias.data.zero_()
    model = fvi.SDPEnv("Growth-v0").model
    found, expected = (fvi.evaluate(p, model, 3, 4).mean for p in (network, lambda y: y / 4))
    assert found == pytest.approx(expected, rel=1e-5)


def test_an_environment_with_the_states_in_another_order_is_refused():
    def model(*names):
        return model_of(
            dict.fromkeys(names, fvi.Interval(0, 1)),
            {"go": fvi.Discrete(2)},
            lambda x, a, u: ({"p": x.p, "q": x.q}, a.go * (x.p - x.q)),
        )

    solution = fvi.solve(model("p", "q"), approximator=fvi.Linear(3))
    with pytest.raises(ValueError, match=r"order p, q, and the environment in the order q, p"):
        fvi.evaluate(solution, fvi.SDPEnv(model("q", "p")), episodes=1)
