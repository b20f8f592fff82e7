"""Files that earlier versions wrote must open for good, and give the same answers."""

import json
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

import torchfvi as fvi
from tests.cli.commands import row, run
from tests.files.stored import models, models_2
from tests.files.stored.models import Growth
from tests.storage.cases import answers
from torchfvi.storage.container import VERSION

STORED = Path(__file__).parents[1] / "files" / "stored"
CASES = {1: models.CASES, 2: models_2.CASES}


@pytest.mark.parametrize(
    ("name", "version"), [(name, own) for own in range(1, VERSION + 1) for name in CASES[own]]
)
def test_a_stored_solution_gives_its_old_answers(name, version):
    path = STORED / f"version_{version}" / f"{name}.safetensors"
    solution = fvi.load(path, CASES[version][name][0]())
    expected = json.loads(path.with_suffix(".json").read_text())
    found = answers(solution, expected["states"])
    rounding = 1e-5 if name == "float32" else 1e-10
    # A flat maximum fixes an action to half of the digits, and a better search may move it so far.
    for kind, within in (("values", rounding), ("actions", 1e-5)):
        own, old = (torch.tensor(side[kind], dtype=torch.float64) for side in (found, expected))
        torch.testing.assert_close(own, old, rtol=within, atol=within)
    for attribute in ("converged", "iterations", "gain"):
        assert getattr(solution, attribute) == expected[attribute]


@pytest.fixture
def folders(tmp_path, monkeypatch):
    """A copy of what the commands of release 0.1.0 left, less the TensorBoard events.

    Growth_1 is a finished run, and Growth_2 the same solve stopped after two iterations.
    """
    shutil.copy(STORED / "models.py", tmp_path)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    return shutil.copytree(STORED / "folders_1", tmp_path / "runs")


OPTIONS = {"approximator": fvi.Linear(20), "sampler": fvi.Sobol(8), "search": fvi.Search(scan=9)}


def assert_goes_on_from(checkpoint, solution, folders):
    assert (checkpoint.iterations, checkpoint.converged) == (2, False)
    assert solution.converged and solution.history[:2] == checkpoint.history
    finished = fvi.load(folders / "Growth_1" / "solution.safetensors", Growth(0.4))
    nodes = finished.nodes
    torch.testing.assert_close(solution.value(nodes), finished.value(nodes), rtol=0, atol=2e-6)


def test_a_stored_run_opens(folders):
    assert "finished" in run("resume", folders / "Growth_1").stdout
    assert row(run("evaluate", folders / "Growth_1", "--episodes", 2, "--steps", 2), "Model")
    run("export", folders / "Growth_1", "policy.csv")
    y, _, k = np.loadtxt("policy.csv", delimiter=",", skiprows=1)[10]
    assert k == pytest.approx(0.4 * 0.9 * y, rel=1e-4)


def test_a_stored_run_resumes(folders):
    checkpoint = fvi.load(folders / "Growth_2" / "checkpoint.safetensors", Growth(0.4))
    run("resume", folders / "Growth_2", "--max-iterations", 50, "--episodes", 0)
    solution = fvi.load(folders / "Growth_2" / "solution.safetensors", Growth(0.4))
    assert_goes_on_from(checkpoint, solution, folders)


def test_a_stored_checkpoint_resumes(folders):
    checkpoint = fvi.load(folders / "Growth_2" / "checkpoint.safetensors", Growth(0.4))
    # A solve that began again would start from this, and leave another history.
    elsewhere = {"initial": lambda x: 100 * x.y, "resume": True}
    solution = fvi.solve(Growth(0.4), log_dir=folders / "Growth_2", **elsewhere, **OPTIONS)
    assert_goes_on_from(checkpoint, solution, folders)


def test_a_stored_sweep_resumes(folders):
    def solutions():
        return {file: file.stat().st_mtime_ns for file in folders.glob("sweep/*/*.safetensors")}

    before = solutions()
    points = [{"alpha": alpha, "sigma": 0.2} for alpha in (0.4, 0.35, 0.3)]
    result = fvi.sweep(Growth, points, workers=1, log_dir=folders / "sweep", **OPTIONS)
    assert len(before) == 2 and len(solutions()) == 3 and before.items() < solutions().items()
    saved = [solution.policy([[1.0]]).item() for solution in result]
    assert saved == pytest.approx([0.9 * point["alpha"] for point in points], rel=1e-4)
    assert row(run("evaluate", result.folders[0], "--episodes", 2, "--steps", 2), "Model")
