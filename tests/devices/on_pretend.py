"""The library on the pretend device. `test_devices` runs these in a process of their own."""

from functools import partial

import numpy as np
import pytest
import torch
from click.testing import CliRunner
from torch.distributions import LogNormal, Normal

import torchfvi as fvi
from tests import small_models
from tests.compiled.test_engines import Saver
from tests.devices import pretend
from tests.devices.cases import CASES, FEW, answers
from tests.devices.pretend import DEVICE
from tests.small_models import Growth, cake, close, drift, model_of
from torchfvi.bellman.operator import Operator
from torchfvi.bellman.search.settings import Effort
from torchfvi.cli import main
from torchfvi.solution.handle import record_of

solve = partial(small_models.solve, engine="torch")
STATES = [[0.3, 0.4], [-0.8, 1.7]]
GAINS = torch.tensor([0.5, 1.0, 0.2], dtype=torch.float64)


def test_the_device_has_a_gpus_rules():
    there = torch.ones(2, device=DEVICE)
    with pytest.raises(RuntimeError, match="same device"):
        there + torch.ones(2)
    with pytest.raises(RuntimeError, match="same device"):
        torch.ones(2)[there.long()]
    with pytest.raises((TypeError, RuntimeError), match="numpy"):
        there.numpy()
    before = pretend.waits.total(), pretend.launches.total()
    assert (there * torch.tensor(2.0))[there > 0].sum().item() == 4
    assert (pretend.waits.total() - before[0], pretend.launches.total() - before[1]) == (2, 5)


@pytest.mark.parametrize("name", CASES)
def test_it_agrees_with_the_host(name):
    for found, expected in zip(answers(name, DEVICE), answers(name, "cpu"), strict=True):
        assert found.device == DEVICE
        close(found, expected, 1e-4)


@pytest.mark.parametrize(
    ("name", "waits", "launches"),
    [
        ("value iteration", 6, 40),
        ("total reward", 10, 150),
        ("multigrid", 24, 300),
    ],
)
def test_what_a_sweep_asks_of_the_device(monkeypatch, name, waits, launches):
    """From one sweep to the next, so with the policy's evaluation. The first builds the rows."""
    counts, sweep = [], Operator.sweep

    def counted(*arguments, **keywords):
        counts.append([pretend.waits.total(), pretend.launches.total()])
        return sweep(*arguments, **keywords)

    monkeypatch.setattr(Operator, "sweep", counted)
    answers(name, DEVICE)
    typical = np.median(np.diff(counts, axis=0), 0)
    assert typical[0] <= waits and typical[1] <= launches, pretend.waits.most_common(9)


PORTFOLIO = model_of(
    {"m": fvi.Interval(0.2, 8)},
    {"c": fvi.Interval(0, 8), "s": fvi.Interval(0, 1)},
    lambda x, a, u: ({"m": (x.m - a.c) * (1.02 + a.s * u.excess) + 1}, -1 / a.c),
    shocks=lambda x, a: {"excess": Normal(0.02, 0.2)},
    action_bounds=lambda x, a: {"c": (0, x.m)},
)


def saving(reward, spread=lambda a: 0.2, kept=lambda a: 1.02 * a.s):
    return model_of(
        {"m": fvi.Interval(0.2, 8)},
        {"s": fvi.Interval(0, 8), "w": fvi.Discrete(2)},
        lambda x, a, u: ({"m": kept(a) + u.y}, reward(x, a) - 0.2 * a.w),
        shocks=lambda x, a: {"y": LogNormal(0.3 * a.w - 0.01 * a.s, spread(a))},
        action_bounds=lambda x, a: {"s": (0, x.m)},
    )


@pytest.mark.parametrize(
    ("model", "approximator", "waits"),
    [
        (Saver(), fvi.Linear(50), 5),
        (saving(lambda x, a: (x.m - a.s - 1e-15).log()), fvi.Linear(40), 6),
        (cake(fvi.Interval(0.01, 1)), fvi.Linear(60), 8),
        (cake(fvi.Interval(0, 1)), fvi.Kernel(20), 12),
        (PORTFOLIO, fvi.Spline(20), 20),
    ],
    ids=["smooth", "a pole", "several peaks", "dead nodes", "two actions"],
)
def test_what_a_search_asks_of_the_device(monkeypatch, model, approximator, waits):
    """The sweeps that refine their actions, without the policy's evaluation."""
    counts, sweep = [], Operator.sweep

    def counted(operator, outlook, effort, *arguments, **keywords):
        before = pretend.waits.total()
        choice = sweep(operator, outlook, effort, *arguments, **keywords)
        counts.extend([pretend.waits.total() - before] * (effort is not Effort.SCAN))
        return choice

    options = FEW | {"approximator": approximator}
    here = solve(model, **options)
    monkeypatch.setattr(Operator, "sweep", counted)
    close(solve(model, device=DEVICE, **options).value(here.nodes), here.value(here.nodes), 1e-5)
    assert np.median(counts) <= waits, counts


def holed(a):
    """NaN in a stretch that no scan meets, and that the refinement must."""
    return 0 * ((a.s - 0.103).abs() - 0.002).sqrt()


@pytest.mark.parametrize(
    ("reward", "rest", "message"),
    [
        (holed, {}, "a NaN reward"),
        (lambda a: 0, {"kept": lambda a: a.s + holed(a)}, "a next m that is NaN"),
        (lambda a: 0, {"spread": lambda a: 0.2 + holed(a)}, "'y' of Toy is no distribution"),
    ],
)
def test_a_search_that_put_off_its_checks_still_names_the_fault(reward, rest, message):
    model = saving(lambda x, a: reward(a) - 99 * (a.s - 0.103) ** 2, **rest)
    options = FEW | {"approximator": fvi.Linear(2), "device": DEVICE}
    solve(model, search=fvi.Search(33, 0.5), iterations=1, **options)
    with pytest.raises(fvi.ModelError, match=message):
        solve(model, **options)


def test_the_command_for_a_gpus_owner(monkeypatch):
    arguments = ["check", "--device", "pretend", "BusEngine-v0"]
    done = CliRunner().invoke(main, arguments)
    assert done.exit_code == 0 and "agrees" in done.output, done.output
    value = fvi.Solution.value
    monkeypatch.setattr(fvi.Solution, "value", lambda s, x: value(s, x) + s.nodes.is_cpu)
    done = CliRunner().invoke(main, arguments)
    assert done.exit_code == 1 and "DIFFERS" in done.output


def results(solution):
    paths = fvi.simulate(solution, episodes=3, steps=4)
    return [
        solution.nodes,
        solution.value(STATES),
        solution.policy(STATES),
        solution.q_values(STATES),
        solution.predict_values(STATES),
        solution.population().weights,
        solution.choice_probabilities(STATES),
        solution.stationary_distribution(),
        *paths.values(),
        paths.lengths,
        paths.terminated,
    ]


def closing_over(table):
    return lambda x, a: torch.where(table[a.i] > 0.4, x.p, other=table[2:] * 2)


def like_drift(reward, **rest):
    return model_of(
        {"p": fvi.Interval(-1, 1), "q": fvi.Interval(0, 2)},
        {"i": fvi.Discrete(3)},
        lambda x, a, u: ({"p": 0.4 * x.p + 0.1 * a.i, "q": 0.53 * x.q + 0.3}, reward(x, a)),
        **rest,
    )


@pytest.mark.parametrize(
    ("model", "options", "works_there"),
    [
        (drift(), {}, True),
        (like_drift(lambda x, a: GAINS[a.i] * x.p), {}, True),
        (like_drift(closing_over(GAINS), shocks=lambda x, a: {"e": Normal(GAINS, 1)}), {}, True),
        (like_drift(lambda x, a: GAINS[:1].expand(x.p.shape).clone().add_(x.p) * a.i), {}, False),
        (like_drift(lambda x, a: torch.from_numpy(np.sin(x.p.numpy())) * a.i), {}, False),
        (drift(), {"initial": lambda x: x.p * GAINS[:1]}, True),
    ],
    ids=["plain", "a global tensor", "a closure", "written to", "numpy", "a start on the host"],
)
def test_results_arrive_on_the_device_wherever_the_model_can_run(
    model, options, works_there, tmp_path
):
    there, here = (solve(model, device=device, **FEW, **options) for device in (DEVICE, "cpu"))
    assert (record_of(there).problem.device == DEVICE) == works_there
    there.save(tmp_path / "file")
    for solution in (there, fvi.load(tmp_path / "file", model, DEVICE)):
        for found, expected in zip(results(solution), results(here), strict=True):
            assert found.device == DEVICE
            close(found, expected)
    close(there.value(there.nodes), here.value(here.nodes))
    close(there.predict(STATES)[0], here.predict(STATES)[0])
    close(*(fvi.evaluate(s, model, 3, 4).returns for s in (there, here)))
    close(*(fvi.evaluate(s, fvi.SDPEnv(model), 2, 4).returns for s in (there, here)))
    close(*(fvi.estimate_error(s).value_error for s in (there, here)))


def test_a_policy_acts_in_a_model_that_only_runs_on_the_host():
    world = like_drift(lambda x, a: torch.from_numpy(x.p.numpy()) * a.i)
    model = like_drift(lambda x, a: x.p * a.i)
    there, here = (solve(model, device=device, **FEW) for device in (DEVICE, "cpu"))
    close(*(fvi.evaluate(s, world, 3, 4).returns for s in (there, here)))


def test_the_default_engine_leaves_a_device_to_torch():
    found = small_models.solve(drift(), device=DEVICE, **FEW).policy(STATES)
    assert found.device == DEVICE
    close(found, solve(drift(), **FEW).policy(STATES))


def test_the_post_decision_state_is_found_on_a_device():
    model, options = Saver(), {"approximator": fvi.Linear(30), "sampler": fvi.Sobol(16)}
    assert "post-decision" in fvi.explain(model, device=DEVICE, **options).structure[0]
    close(*(solve(model, device=own, **options).value([2.0]) for own in (DEVICE, "cpu")))


def test_a_fault_of_the_model_is_told_as_on_the_host():
    with pytest.raises(fvi.ModelError, match="ZeroDivisionError"):
        solve(like_drift(lambda x, a: GAINS[a.i] + 1 / 0), device=DEVICE)


@pytest.mark.parametrize("name", ["linear", "horizon", "multigrid", "density", "scattered Simplex"])
def test_a_policy_moves(name):
    model, options = CASES[name]
    solution = solve(model, device=DEVICE, **FEW | options)
    states = solution.nodes.cpu()[1:9] * 0.9
    expected = solution.policy(states)
    policy = solution.policy.cpu()
    before = pretend.launches.total()
    found = policy(states).numpy()
    assert pretend.launches.total() == before
    close(found, expected)
    assert solution.value(states).device == DEVICE
    close(torch.nn.Sequential(policy).to(DEVICE)(states), expected)
    assert record_of(policy).problem.device == policy(states).device == DEVICE


def test_gradients_reach_a_parameter_on_the_host():
    found = []
    for device in (DEVICE, "cpu"):
        alpha = torch.tensor(0.33, dtype=torch.float64, requires_grad=True)
        solution = solve(Growth(alpha=alpha), device=device, differentiable=True, **FEW)
        with torch.autograd.set_multithreading_enabled(False):
            solution.value([1.0]).sum().backward()
        found.append(alpha.grad)
    close(*found, 1e-4)


def test_files_and_pictures(tmp_path):
    solution = solve(drift(), device=DEVICE, log_dir=tmp_path / "log", **FEW)
    solution.plot(tmp_path / "figure.png")
    fvi.export(solution, tmp_path / "table.csv")
    fvi.export(solution, tmp_path / "policy.pt2")
    exported = torch.export.load(tmp_path / "policy.pt2").module()
    close(exported(torch.tensor(STATES)), solution.predict(STATES)[0])


def test_a_vector_environment():
    seen = []
    for device in (DEVICE, "cpu"):
        envs = fvi.SDPVectorEnv(drift(), 3, device=device)
        envs.reset(seed=0)
        seen.append(envs.step(np.arange(3))[0])
    close(*seen)
