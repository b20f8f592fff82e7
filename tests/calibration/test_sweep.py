import json
import os
import subprocess
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from click.testing import CliRunner
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.hparams.metadata import parse_session_start_info_plugin_data

import torchfvi as fvi
from tests.known_values import Annuity, Fatal
from torchfvi.calibration.sweeps import warm_starts
from torchfvi.cli import main
from torchfvi.model.registry import registrations
from torchfvi_envs.economics.growth import Growth

SMALL = {"approximator": fvi.Linear(20), "sampler": fvi.MonteCarlo(16)}
PAYS = [{"pay": pay} for pay in (1.0, 2.0, 3.0, 4.0)]
forks = pytest.mark.skipif(sys.platform != "linux", reason="Local classes need a forked worker.")


def values(result):
    return [solution and round(solution.value([0]).item(), 4) for solution in result]


@pytest.mark.parametrize("workers", [1, 2])
def test_it_agrees_with_a_loop_and_starts_warm(workers):
    alphas = np.random.default_rng(0).permutation(np.linspace(0.3, 0.33, 24))
    result = fvi.sweep(Growth, ({"alpha": a} for a in alphas), workers=workers, **SMALL)
    for alpha, swept in list(zip(alphas, result, strict=True))[::3]:
        alone = fvi.solve(Growth(alpha), **SMALL)
        assert swept.model.alpha == alpha
        assert (swept.value(alone.nodes) - alone.value(alone.nodes)).abs().max() < 2e-6
        assert swept.policy([0.5]).item() == pytest.approx(alpha * 0.95 * 0.5, rel=1e-4)
    assert np.median([solution.iterations for solution in result]) <= 2


@forks
@pytest.mark.parametrize("workers", [1, 2])
def test_a_failed_point_loses_no_other(workers):
    class Local(Annuity):
        pass

    points = [{"pay": 1.0}, {"pay": float("nan")}, {"beta": 2}, {"pai": 1}, {"pay": 2.0}]
    with pytest.warns(RuntimeWarning, match=r"3 of 5 points failed, first point 1 \(pay=nan\)"):
        result = fvi.sweep(lambda **own: Local(**own), points, workers=workers)
    assert values(result) == [10, None, None, None, 20]
    assert [type(e) for e in result.failures.values()] == [fvi.ModelError] * 2 + [TypeError]
    assert type(result[0].model) is Local


def test_warnings_as_errors_lose_nothing(capsys):
    result = fvi.sweep(Growth, [{"high": 0.3}, {}], workers=2, **SMALL)
    assert all(result)
    assert "BoxWarning: 1 of 2 points gave a warning" in capsys.readouterr().err


def test_a_partial_solution_comes_back_from_a_worker():
    with pytest.warns(RuntimeWarning, match="did not converge"):
        result = fvi.sweep(Annuity, PAYS, workers=2, method="value", max_iterations=2)
    assert values([result.failures[1].solution]) == [3.8]


def test_points_may_differ_in_kind():
    points = [{}, {"horizon": 1}, {"temperature": 1e-3}, {"beta": 0.5}, {"beta": 0.5}]
    assert values(fvi.sweep(Annuity, points, workers=2)) == [10, 10, 10, 2, 2]
    assert fvi.sweep(Annuity, []) == []


def test_points_may_differ_in_size():
    def table(states):
        return fvi.Tabular(np.ones((states, 1)), np.eye(states)[:, None], 0.5)

    assert values(fvi.sweep(table, [{"states": n} for n in (2, 3, 4)], workers=1)) == [2, 2, 2]


@forks
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", ["BusEngine", "CakeEating", "AmericanPut", "IncomeFluctuation"])
def test_registered_models_survive_the_journey(name):
    (registration,) = (r for known, r in registrations().items() if known.startswith(name))
    (swept,), alone = fvi.sweep(registration.name, [{}], workers=2), fvi.solve(registration.name)
    torch.testing.assert_close(swept.value(alone.nodes[::9]), alone.value(alone.nodes[::9]))
    torch.testing.assert_close(swept.policy(alone.nodes[::9]), alone.policy(alone.nodes[::9]))


def test_a_dead_worker_is_replaced(tmp_path):
    points = [*PAYS, {"pay": 5.0, "kills": True, "mark": tmp_path / "x"}, {"pay": 6, "kills": True}]
    with pytest.warns(RuntimeWarning, match="1 of 6 points failed.*Two workers died"):
        result = fvi.sweep(Fatal, points, workers=2)
    assert (tmp_path / "x").exists()
    assert values(result) == [10, 20, 30, 40, 50, None]


def test_an_interrupted_sweep_resumes(tmp_path, monkeypatch):
    solved = []

    def solve(model, **options):
        solved.append(model.pay)
        if len(solved) == 3:
            raise KeyboardInterrupt
        return fvi.solve(model, **options)

    monkeypatch.setattr(warm_starts, "solve", solve)
    with pytest.raises(KeyboardInterrupt):
        fvi.sweep(Annuity, PAYS, log_dir=tmp_path, workers=1)
    result = fvi.sweep(Annuity, PAYS[::-1], log_dir=tmp_path, workers=1)
    assert values(result) == [40, 30, 20, 10]
    assert sorted(solved[:2] + solved[3:]) == [1, 2, 3, 4]
    index = json.loads((tmp_path / "sweep.json").read_text())
    assert [entry["folder"] for entry in index] == [place.name for place in result.folders]


def test_stale_results_are_neither_used_nor_lost(tmp_path):
    (place,) = fvi.sweep(Annuity, PAYS[:1], log_dir=tmp_path).folders
    assert values(fvi.sweep(lambda pay: Annuity(2 * pay), PAYS[:1], log_dir=tmp_path)) == [20]
    assert values([fvi.load(place / "older-1.safetensors", Annuity())]) == [10]
    other = fvi.sweep(Annuity, PAYS[:1], log_dir=tmp_path, method="value", iterations=1)
    assert values(other) == [1]


def test_the_hyperparameter_table(tmp_path):
    result = fvi.sweep(Annuity, PAYS[:2], log_dir=tmp_path)
    events = EventAccumulator(str(result.folders[1])).Reload()
    start = events.PluginTagToContent("hparams")["_hparams_/session_start_info"]
    assert parse_session_start_info_plugin_data(start).hparams["pay"].number_value == 2
    assert events.Scalars("sweep/value")[0].value == pytest.approx(20)


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((Annuity(), PAYS), {}, "not an instance"),
        ((Annuity, {"pay": [1, 2]}), {}, "one dict of keywords for each"),
        ((Annuity, PAYS), {"tolerence": 1}, "Did you mean 'tolerance'"),
        ((Annuity, PAYS), {"tolerance": -1}, "tolerance must be"),
        ((Annuity, PAYS), {"workers": 0}, "workers must be"),
        ((Annuity, PAYS), {"workers": 2, "differentiable": True}, "Gradients cannot"),
    ],
)
def test_bad_arguments(arguments, options, message):
    with pytest.raises(ValueError, match=message):
        fvi.sweep(*arguments, **options)


def test_the_command(tmp_path):
    def run(*arguments):
        return CliRunner().invoke(main, ["sweep", "Growth-v0", "--log-dir", tmp_path, *arguments])

    result = run("--vary", "alpha=0.3:0.4:3", "--vary", "beta=0.9,2", "-p", "sigma=0.1")
    rows = [line.split() for line in result.stdout.splitlines()]
    assert (result.exit_code, rows[3][:2], rows[4][2]) == (1, ["0.35", "0.9"], "failed")
    exact = Growth(0.35, 0.9).exact_value(torch.tensor(0.5)).item()
    assert float(rows[3][2]) == pytest.approx(exact, abs=1e-3)
    (folder,) = tmp_path.iterdir()
    again = CliRunner().invoke(main, ["evaluate", str(folder / rows[3][3]), "--steps", "2"])
    assert again.exit_code == 0, again.output
    assert "Did you mean 'alpha'" in run("--vary", "alfa=1,2").stderr
    assert "START:STOP:COUNT" in run("--vary", "alpha=1:2").stderr
    assert list(tmp_path.iterdir()) == [folder]


@pytest.mark.slow
def test_on_ray_with_a_worker_that_is_killed(tmp_path):
    """In a process of its own, since Ray leaves threads and signal handlers behind."""
    pytest.importorskip("ray")
    root = Path(__file__).parents[2]
    with tempfile.TemporaryDirectory() as short:  # Ray's sockets need a short path.
        finished = subprocess.run(
            [sys.executable, "-m", "tests.calibration.ray_driver", tmp_path],
            cwd=root,
            env=os.environ | {"HOME": str(tmp_path), "RAY_TMPDIR": short},
            capture_output=True,
            text=True,
            timeout=300,
        )
        logs = {path.name for path in Path(short).glob("ray/*/logs/*")}
    assert finished.returncode == 0, finished.stderr
    report = json.loads((tmp_path / "report.json").read_text())
    assert (tmp_path / "killed").exists()
    assert report == {"local": [10, 20, 30, 40], "address": [10, 20], "host": "127.0.0.1"}
    assert "raylet.out" in logs and "dashboard.log" not in logs


@pytest.mark.parametrize("workers", [1, 2])
def test_one_model_may_be_handed_out_again_and_again(workers):
    model = Annuity()

    def make(pay):
        model.pay = pay
        return model

    assert values(fvi.sweep(make, PAYS, workers=workers)) == [10, 20, 30, 40]


def test_a_parameter_outside_the_model_is_refused():
    shared = {}

    class Reader(Annuity):
        def transition(self, x, a, u):
            return replace(super().transition(x, a, u), reward=shared["pay"])

    with pytest.raises(ValueError, match="such as a global variable"):
        fvi.sweep(lambda pay: shared.update(pay=pay) or Reader(), PAYS)


@pytest.mark.filterwarnings("ignore:.*torch.jit")
def test_records_and_odd_attributes_are_no_shared_parameters():
    class Keeper(Annuity):
        tried = [0.0]  # noqa: RUF012

        def __init__(self, pay):
            super().__init__(pay)
            self.tried.append(pay)
            self.vast, self.traced = [10**400], torch.jit.trace(torch.nn.Tanh(), torch.ones(2))

    assert values(fvi.sweep(Keeper, PAYS, workers=1)) == [10, 20, 30, 40]


@forks
@pytest.mark.parametrize("workers", [1, 3])
def test_a_long_sweep_still_copies_the_inputs_of_a_model_that_writes_into_them(workers):
    class Scribbler(fvi.SDP):
        def __init__(self, pay, cost):
            super().__init__(
                states={"s": fvi.Discrete([1.0, 2.0])}, actions={"m": fvi.Discrete(1)}, discount=0.5
            )
            self.pay, self.cost = pay, cost

        def transition(self, x, a, u):
            return fvi.Transition({"s": x.s.clone()}, x.s.mul_(self.pay) - self.cost)

    points = [{"pay": pay, "cost": cost} for pay in range(1, 9) for cost in range(6)]
    found = [s.value([2.0]).item() for s in fvi.sweep(Scribbler, points, workers=workers)]
    assert found == pytest.approx([2 * (2 * p["pay"] - p["cost"]) for p in points], abs=1e-5)


def test_a_fixed_count_of_iterations_from_another_start_is_not_taken_as_solved(tmp_path):
    options = {"iterations": 1, "method": "value", "workers": 1, "log_dir": tmp_path}
    low, high = (
        values(fvi.sweep(Annuity, PAYS[:1], initial=start, **options))
        for start in (lambda x: 0.0, lambda x: 100.0)
    )
    assert high[0] > low[0] + 10
