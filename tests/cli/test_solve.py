import json
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import gymnasium
import numpy as np
import pytest
import torch

import torchfvi as fvi
from tests.cli.commands import project, row, run  # noqa: F401
from tests.monitor.fixtures import no_matplotlib  # noqa: F401
from tests.monitor.logs import Log, interrupted, needs_signals
from tests.monitor.saver import FLAGS, OPTIONS, Saver
from torchfvi.cli.runs import Run, new_folder
from torchfvi.model.registry import registrations

QUICK = [*FLAGS, "--episodes", 2]
FIRST = Path("runs/Saver_1")


def saved(folder):
    return Run.open(Path(folder)).solution()


def test_a_twin_is_rolled_out_in_gymnasiums_own_environment():
    result = run("solve", "MountainCar-v0", "--approximator", "Linear(80)", "--episodes", 3)
    policy, env = saved("runs/MountainCar-v0_1").policy, gymnasium.make("MountainCar-v0")
    rewards = []
    for seed in range(3):
        observation, ends = env.reset(seed=seed)[0], []
        while not any(ends):
            observation, reward, *ends, _ = env.step(policy.predict(observation)[0])
            rewards.append(reward)
    assert float(row(result, "Return")[0]) == pytest.approx(sum(rewards) / 3, rel=1e-5)
    assert "Gymnasium's own MountainCar-v0, reset seeds 0 to 2" in result.stdout
    assert row(result, "TensorBoard") == ["tensorboard", "--logdir", "runs"]
    logged = Log("runs/MountainCar-v0_1").scalars("evaluation/return")
    assert logged == pytest.approx([sum(rewards) / 3])


def test_a_twin_with_other_parameters_is_rolled_out_in_itself():
    flags = ["--approximator", "Linear(15)", "--episodes", 2]
    assert row(run("solve", "Pendulum", "-p", "g=2", *flags), "Episodes")[-2:] == ["the", "model"]


def test_a_users_model_is_solved_kept_and_found_again(project, monkeypatch):  # noqa: F811
    result = run("solve", "saver.py:Saver", "-p", "alpha=0.4", "--seed", 3, *QUICK)
    solution, expected = saved(FIRST), fvi.solve(Saver(0.4), seed=3, **OPTIONS)
    assert torch.equal(solution.value(solution.nodes), expected.value(expected.nodes))
    assert str(fvi.estimate_error(expected)) in result.stdout and not result.stderr
    names = sorted(path.name.partition(".")[0] for path in FIRST.iterdir())
    assert names == ["events", "settings", "solution"]
    assert json.loads((FIRST / "settings.json").read_text())["solved_with"]["model.alpha"] == 0.4

    def evaluated(*arguments):
        return row(run("evaluate", *arguments, "--episodes", 2), "Return")

    monkeypatch.chdir(project.parent)
    assert evaluated(project / FIRST) == row(result, "Return")
    assert evaluated(project / FIRST, "--seed", 1) != row(result, "Return")
    shutil.move(project, "moved")
    assert evaluated("moved" / FIRST) == row(result, "Return")
    shutil.move("moved/saver.py", "other.py")
    assert "--model" in run("evaluate", "moved" / FIRST, status=1).stderr
    assert evaluated("moved" / FIRST, "--model", "other.py:Saver") == row(result, "Return")
    Path("other.py").write_text(Path("other.py").read_text().replace("0.0, 0.1", "0.0, 0.2"))
    refusal = run("evaluate", "moved" / FIRST, "--model", "other.py", status=1)
    assert "different parameters" in refusal.stderr


def test_a_run_is_never_overwritten_and_can_start_the_next():
    run("solve", "saver.py", *FLAGS, "--episodes", 0)
    before = {path: path.read_bytes() for path in FIRST.iterdir()}
    run("solve", "saver.py", *FLAGS, "--episodes", 0, "--initial", FIRST)
    assert "nothing to resume" in run("resume", FIRST).stdout
    assert {path: path.read_bytes() for path in FIRST.iterdir()} == before
    assert saved("runs/Saver_2").history[0] < 1e-3 < saved(FIRST).history[0]


def test_a_name_cannot_lead_out_of_the_log_dir():
    assert new_folder(Path("runs"), "../a b/c") == Path("runs/a-b-c_1")


@needs_signals
@pytest.mark.parametrize(
    ("name", "horizon"), [("SIGINT", None), ("SIGTERM", 40), ("SIGKILL", None)]
)
@pytest.mark.slow
def test_a_signalled_run_resumes_from_another_folder(project, monkeypatch, name, horizon):  # noqa: F811
    number = getattr(signal, name)
    command = ["-m", "torchfvi", "solve", "saver.py", "-p", f"horizon={horizon}", "--method=value"]
    status, errors = interrupted([*command, *FLAGS], project / FIRST, number)
    if number != signal.SIGKILL:
        assert status == 128 + number
        assert errors.count("\n") == 1 and f"torchfvi resume {FIRST}" in errors
    whole = fvi.solve(Saver(horizon=horizon), method="value", **OPTIONS)
    assert 0 < fvi.load(FIRST / "checkpoint.safetensors", whole.model).iterations < whole.iterations
    monkeypatch.chdir(project.parent)
    assert "torchfvi resume" in run("evaluate", project / FIRST, status=1).stderr
    run("resume", project / FIRST, "--episodes", 0)
    resumed = saved(project / FIRST)
    assert resumed.iterations == whole.iterations
    assert resumed.value(whole.nodes) == pytest.approx(whole.value(whole.nodes), abs=1e-5)


@pytest.mark.slow
def test_two_processes_resume_one_run_and_only_the_first_prints_and_writes():
    stopped = run("solve", "saver.py", "--max-iterations", 2, *FLAGS, status=1)
    assert f"torchfvi resume {FIRST} --max-iterations" in stopped.stderr
    # One launch serves both commands, since most of its time goes on starting Python.
    commands = [["resume", str(FIRST), "--max-iterations=50"], ["solve", "saver.py", *FLAGS]]
    Path("both.py").write_text(
        "import sys; sys.modules['matplotlib'] = None\n"
        "from torchfvi.cli import main\n"
        f"for command in {commands}:\n"
        "    main([*command, '--distributed', '--episodes=2'], standalone_mode=False)\n"
    )
    torchrun = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
    local = ["--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0", "--local-addr=127.0.0.1"]
    done = subprocess.run([*torchrun, *local, "both.py"], capture_output=True, timeout=240)
    assert done.returncode == 0, done.stderr.decode()
    assert done.stdout.count(b"Run folder") == 2
    assert sorted(path.name for path in Path("runs").iterdir()) == ["Saver_1", "Saver_2"]
    assert len(list(Path("runs/Saver_2").glob("events*"))) == 1
    whole = fvi.solve(Saver(), **OPTIONS)
    for folder in Path("runs").iterdir():
        assert np.allclose(saved(folder).value(whole.nodes), whole.value(whole.nodes), atol=2e-3)


def test_list_shows_every_model_and_the_parameters_of_one():
    assert [line.split()[0] for line in run("list").stdout.splitlines()] == list(registrations())
    assert "alpha=0.3\n" in run("list", "saver.py").stdout


LABELLED = """
from saver import Saver

def make(label: str | None = None, other=None):
    print("given", repr(label), repr(other))
    return Saver()
"""


def test_text_stays_text():
    Path("labelled.py").write_text(LABELLED)
    result = run("solve", "labelled.py:make", "-p", "label=1e3", "-p", "other=007", *QUICK)
    assert "given '1e3' '007'" in result.stdout
    result = run("sweep", "labelled.py:make", "--vary", "label=1.10,2", "-p", "other=-inf", *FLAGS)
    assert "given '1.10' -inf\ngiven '2' -inf" in result.stdout
