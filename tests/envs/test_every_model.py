"""Everything that follows a solve works for every registered model, on coarse settings."""

import functools
import math
from dataclasses import dataclass

import pytest
import torch
from click.testing import CliRunner
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchfvi as fvi
from tests.small_models import COARSE
from torchfvi.cli import main
from torchfvi.model.registry import lookup, registrations

# Grids this coarse stray from the box. The tests of the recommended settings allow no warning.
pytestmark = [pytest.mark.filterwarnings("ignore::torchfvi.BoxWarning"), COARSE]

SMALLER = {
    "Aiyagari-v0": {"interest": 0.01, "high": 20.0},
    "AmericanPut-v0": {"dates": 5},
    "Battery-v0": {"capacity": 2, "levels": 3, "beta": 0.9},
    "CarRental-v0": {"capacity": 6, "max_move": 2},
    "IncomeFluctuation-v0": {"levels": 3},
    "LifeCyclePortfolio-v0": {"years": 3},
    "LostSales-v0": {"mean_demand": 1, "max_order": 3, "max_stock": 6},
    "MaxCall-v0": {"dates": 3},
    "OccupationalChoice-v0": {"years": 3},
    "PerishableInventory-v0": {"lead_time": 2, "max_order": 4},
    "Pipeline-v0": {"lead_time": 2},
    "Retirement-v0": {"periods": 4},
}


@dataclass
class Case:
    name: str

    @property
    def parameters(self):
        return SMALLER.get(self.name, {})

    def make(self):
        return lookup(self.name).make(**self.parameters)

    @property
    def points(self):
        states = self.make().states.values()
        dimension = sum(v.size or 1 for v in states if isinstance(v, fvi.Interval))
        return {1: 40, 2: 12}.get(dimension, 5)

    @functools.cached_property
    def solution(self):
        return fvi.solve(self.make(), approximator=fvi.Linear(self.points), sampler=fvi.Sobol(8))

    @property
    def states(self):
        nodes = self.solution.nodes
        return nodes[:: math.ceil(len(nodes) / 20)]


@pytest.fixture(scope="module", params=sorted(registrations()))
def case(request):
    return Case(request.param)


def test_a_saved_solution_gives_the_same_answers(case, tmp_path):
    case.solution.save(tmp_path / "solution.safetensors")
    loaded = fvi.load(tmp_path / "solution.safetensors", case.make())
    assert torch.equal(loaded.value(case.states), case.solution.value(case.states))
    assert torch.equal(loaded.policy(case.states), case.solution.policy(case.states))
    assert (loaded.history, loaded.gain) == (case.solution.history, case.solution.gain)


def test_simulation_follows_the_policy_and_agrees_with_evaluation(case):
    options = {"episodes": 4, "steps": 5, "deterministic": True}
    paths = fvi.simulate(case.solution, **options)
    first = case.solution.policy({name: path[:, 0] for name, path in paths.states.items()})
    taken = torch.cat([path[:, 0].reshape(4, -1).double() for path in paths.actions.values()], 1)
    torch.testing.assert_close(taken, first)
    assert paths.rewards.isfinite().all()
    mean = fvi.evaluate(case.solution, **options).mean
    assert mean == pytest.approx(paths.rewards.sum(1).mean().item())


def test_the_policy_acts_in_the_environment(case):
    env = fvi.SDPEnv(case.make())
    observation, _ = env.reset(seed=0)
    for _ in range(5):
        action, _ = case.solution.policy.predict(observation)
        assert env.action_space.contains(action)
        observation, reward, terminated, _, _ = env.step(action)
        assert env.observation_space.contains(observation)
        assert env.infeasible_reward < reward < math.inf
        if terminated:
            break


def test_the_error_estimate_covers_what_a_finer_solve_finds(case):
    solution, model = case.solution, case.solution.model
    if hasattr(model, "preferences"):
        with pytest.raises(ValueError, match="expected sum"):
            fvi.estimate_error(solution)
        return
    estimate = fvi.estimate_error(solution)
    assert estimate.advice in " ".join(str(estimate).split())
    # Where the discount is drawn too, 16 draws can be further from the truth than 8.
    sampler = fvi.Sobol(256 if case.name == "BufferStock-v0" else 16)
    finer = fvi.solve(
        model, approximator=fvi.Linear(2 * case.points), sampler=sampler, tolerance=1e-9
    )
    if model.average_reward:
        assert estimate.value_error == math.inf
        assert abs(solution.gain - finer.gain) <= estimate.residual < 1e-3
    else:
        gap = (solution.value(case.states) - finer.value(case.states)).abs().max()
        assert gap <= estimate.value_error < math.inf


@pytest.mark.slow
def test_the_command_line_solves_evaluates_and_logs(case, tmp_path):
    parameters = [f"--param={name}={value}" for name, value in case.parameters.items()]
    coarse = [f"--approximator=Linear({case.points})", "--sampler=Sobol(8)", "--episodes=0"]
    defaults = ["--dtype=float64", "--tolerance=1e-6", "--lookahead=1", "--search=Search()"]
    result = CliRunner().invoke(
        main, ["solve", case.name, *parameters, *coarse, *defaults, f"--log-dir={tmp_path}"]
    )
    assert result.exit_code == 0, result.output
    (run,) = tmp_path.iterdir()

    loaded = fvi.load(run / "solution.safetensors", case.make())
    torch.testing.assert_close(loaded.value(case.states), case.solution.value(case.states))
    result = CliRunner().invoke(main, ["evaluate", str(run), "--episodes=2", "--steps=3"])
    assert result.exit_code == 0, result.output
    assert "return" in result.output.lower()

    events = EventAccumulator(str(run), {"scalars": 0, "images": 0}).Reload()
    (tag,) = [tag for tag in events.Tags()["scalars"] if "distance" in tag]
    shown = [event.value for event in events.Scalars(tag)]
    assert shown == pytest.approx(case.solution.history, rel=1e-5, abs=1e-9)
    pictures = " ".join(events.Tags()["images"])
    assert "value" in pictures
    assert "policy" in pictures
