import math

import numpy as np
import pytest
from click.testing import CliRunner
from scipy import stats
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchfvi as fvi
from tests.rl import models
from tests.rl.models import Counter, Dial, Saver
from tests.rl.test_exploring import Chase
from torchfvi.cli import main
from torchfvi.rl.baselines import Agent, RandomPolicy, Recipe
from torchfvi.rl.compare import compare
from torchfvi.rl.translation import Translated, Translation
from torchfvi_envs.control.zoo import ZOO

pytestmark = pytest.mark.filterwarnings("ignore::torchfvi.BoxWarning")
SMALL = {"approximator": fvi.Linear(20), "sampler": fvi.Sobol(4)}


def test_a_learners_actions_span_the_bounds_of_each_state():
    env = fvi.SDPEnv(Saver())
    learner = Translated(env, Translation(env, flat=False))
    assert learner.reset(seed=0)[0] == pytest.approx(math.log(2))
    # Three quarters of 2 double to 3, and then half of 3 does.
    assert learner.step(np.float32([0.5]))[0] == pytest.approx(math.log(3))
    assert learner.step(np.float32([0.0]))[0] == pytest.approx(math.log(3))
    assert not learner.step(np.float32([1.0]))[2]


def test_the_random_policy_is_uniform_within_the_bounds():
    saved = RandomPolicy(fvi.SDPEnv(Saver()), 0).predict(np.full((4000, 1), 0.5, np.float32))[0]
    assert np.quantile(saved, [0, 0.5, 1]) == pytest.approx([0, 0.25, 0.5], abs=0.015)


def test_a_baseline_learns_and_acts_in_the_models_own_encoding():
    settings = {"n_steps": 64, "learning_rate": 0.01, "gamma": 0.0}
    recipe = Recipe("PPO", 384, settings, normalise=True)
    agent = Agent(recipe, lambda: fvi.SDPEnv(Dial(fvi.Discrete([-1, 0, 1]))), seed=0)
    agent.train()
    assert agent.predict(np.float32([[1], [4]]))[0].tolist() == [[1, 2], [1, 2]]


@pytest.mark.slow
def test_the_table_and_the_curves_of_a_users_model(tmp_path):
    model = Saver(horizon=4)
    result = compare(model, ["sac"], steps=110, episodes=6, seed=3, log_dir=tmp_path, **SMALL)
    ours, random, sac = (points[-1] for points in result.curves.values())
    expected = fvi.evaluate(fvi.solve(model, seed=3, **SMALL), model, 6, seed=3)
    np.testing.assert_allclose(ours.evaluation.returns, expected.returns)
    assert (ours.samples, random.samples, sac.samples) == (0, 0, 110)
    gaps = random.evaluation.returns - expected.returns
    assert f"{gaps.mean():.5g} ± {gaps.std(ddof=1) / math.sqrt(6):.2g}" in str(result)
    assert "torchfvi is given the model" in str(result)
    for name, points in result.curves.items():
        events = EventAccumulator(str(tmp_path / name)).Reload().Scalars("by_samples/return")
        assert len(events) == (10 if name == "SAC" else 2)
        assert events[-1].step == 110
        assert events[-1].value == pytest.approx(points[-1].evaluation.mean)


def test_dqn_takes_several_discrete_actions_as_one():
    model = Dial(fvi.Discrete([-1, 0, 1]))
    result = compare(model, "DQN", steps=120, episodes=2, max_episode_steps=5, **SMALL)
    assert result.curves["torchfvi"][-1].evaluation.returns.tolist() == [25, 25]
    assert result.curves["DQN"][-1].evaluation.lengths.tolist() == [5, 5]


def test_a_twin_meets_the_zoos_baseline_in_gymnasium():
    result = compare("MountainCar-v0", steps=32, episodes=3, approximator=fvi.Linear(80))
    assert list(result.curves) == ["torchfvi", "random", "DQN"]
    solution = fvi.solve("MountainCar-v0", approximator=fvi.Linear(80))
    expected = fvi.evaluate(solution, "MountainCar-v0", 3)
    assert result.curves["torchfvi"][-1].evaluation.returns.tolist() == expected.returns.tolist()
    lost = result.curves["random"][-1].evaluation
    assert lost.discounted_mean == pytest.approx(-(1 - 0.999**200) / 0.001)


@pytest.mark.parametrize("name", ZOO)
def test_the_zoos_settings_are_ones_that_stable_baselines_takes(name):
    agent = Agent(Recipe(**ZOO[name]), lambda: fvi.SDPEnv(name), seed=0)
    assert agent.network.gamma == ZOO[name]["settings"].get("gamma", 0.99)


def test_several_seeds_give_intervals_in_an_environment_of_any_spaces(tmp_path):
    result = compare(Chase(), "DQN", steps=20, episodes=4, seeds=3, log_dir=tmp_path)
    ends = [run[-1] for run in result.runs["DQN"]]
    assert result.curves["torchfvi"][-1].regrets == pytest.approx(0)
    regrets = [point.regrets.mean() for point in ends]
    low, high = stats.t.interval(0.95, 2, np.mean(regrets), stats.sem(regrets))
    assert high - low > 0 and f"{np.mean(regrets):.5g} [{low:.4g}, {high:.4g}]" in str(result)
    assert "in Chase itself" in str(result)
    logged = {"DQN": np.mean(regrets), "DQN/seed_2": regrets[2]}
    for folder, last in logged.items():
        events = EventAccumulator(str(tmp_path / folder)).Reload().Scalars("by_samples/regret")
        assert (len(events), events[-1].value) == (10, pytest.approx(last))


def test_the_command_compares_on_a_gymnasium_id_with_its_options(tmp_path):
    arguments = "compare FrozenLake-v1 -p is_slippery=False -a dqn --steps 4 --seeds 2 --episodes 2"
    result = CliRunner().invoke(main, [*arguments.split(), "--log-dir", str(tmp_path)])
    assert "| torchfvi | 1 ± 0 " in result.output
    assert "95% interval" in result.output and "Gymnasium's own FrozenLake-v1" in result.output


def test_an_infeasible_action_scores_as_in_the_environment():
    class Trap(Counter):
        def transition(self, x, a, u):
            return fvi.Transition({"count": x.count}, (a.add == 10).double().log())

    env = fvi.SDPEnv(Trap(), infeasible_reward=-50)
    result = compare(env, ["DQN"], steps=4, episodes=4, max_episode_steps=30)
    assert result.curves["random"][-1].evaluation.mean == -50
    assert result.curves["torchfvi"][-1].evaluation.mean == 0


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (Counter(), {"algorithms": ["SAC"]}, "SAC needs continuous"),
        (Saver(), {"algorithms": ["DQN"]}, "DQN needs discrete"),
        (Saver(), {"algorithms": ["PPPO"]}, "Did you mean 'PPO'"),
        (Saver(), {"steps": 0}, "steps"),
        (Saver(), {"episodes": 1}, "episodes"),
    ],
)
def test_a_bad_request_is_refused_before_any_work(model, options, message):
    with pytest.raises(ValueError, match=message):
        compare(model, **options)


def test_the_command_compares_on_a_users_file(tmp_path):
    model = f"{models.__file__}:Saver"
    arguments = ["compare", model, "-p", "horizon=2", "--log-dir", str(tmp_path), "--steps", "8"]
    refused = CliRunner().invoke(main, [*arguments, "-a", "dqn"])
    assert (refused.exit_code, list(tmp_path.iterdir())) == (1, [])
    assert "DQN needs discrete actions" in refused.output
    result = CliRunner().invoke(main, [*arguments, "-a", "sac", "--approximator", "Linear(20)"])
    assert result.exit_code == 0, result.output
    expected = fvi.evaluate(fvi.solve(Saver(horizon=2), **SMALL)).mean
    assert f"| torchfvi | {expected:.5g} " in result.output
    folder = tmp_path / "compare-Saver_1"
    assert (folder / "comparison.md").read_text(encoding="utf-8") in result.output
    assert {path.parent.name for path in folder.glob("*/events*")} == {"torchfvi", "random", "SAC"}


def test_a_twin_with_parameters_is_not_scored_in_gymnasiums_unchanged_world(tmp_path):
    arguments = ["compare", "MountainCar", "--log-dir", str(tmp_path), "--steps", "1"]
    arguments += ["--episodes", "2", "--approximator", "Linear(20)", "-p", "goal_position=-1.2"]
    result = CliRunner().invoke(main, [*arguments, "-p", "goal_velocity=-1"])
    assert "| torchfvi | -1 ± 0 " in result.output
