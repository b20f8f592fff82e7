"""A saved solution opens as it was, and a bad file is refused for the right reason."""

import copy
import json
import os
import pickle
from pathlib import Path

import gymnasium
import numpy as np
import pytest
import safetensors
import safetensors.torch
import torch

import torchfvi as fvi
from tests.files.stored.models import CASES, Growth, Put
from tests.storage.cases import answers, random_states, solve, solved
from torchfvi.approximation import samplers
from torchfvi.bellman.shard import Shard
from torchfvi.model.checks import prepare
from torchfvi.solution.handle import record_of
from torchfvi.solvers.fixed_point import Limits, fixed_point, plan_operator, starting_point
from torchfvi.solvers.progress import Start
from torchfvi.solvers.settings import Settings
from torchfvi.storage import records


@pytest.fixture
def path(tmp_path):
    return tmp_path / "solution.safetensors"


@pytest.fixture
def saved(path):
    solved("continuous").save(path)
    return path


def rewrite(path, **changes):
    with safetensors.safe_open(path, "pt") as file:
        metadata = file.metadata()
    tensors = safetensors.torch.load(path.read_bytes())
    path.write_bytes(safetensors.torch.save(tensors, metadata | changes))


@pytest.mark.parametrize("name", CASES)
def test_a_solution_opens_exactly_as_it_was_saved(name, path):
    solution, model = solved(name), CASES[name][0]()
    solution.save(path)
    fvi.load(path, model).save(path)
    opened, states = fvi.load(path, model), random_states(model, 20)
    assert answers(opened, states) == answers(solution, states)
    assert torch.equal(opened.nodes, solution.nodes)
    assert opened.value(states).dtype == solution.value(states).dtype
    assert (opened.history, opened.gain) == (solution.history, solution.gain)
    assert repr(opened) == repr(solution)


@pytest.mark.parametrize("name", CASES)
def test_a_solution_can_be_copied_and_pickled(name):
    solution = solved(name)
    states = random_states(solution.model, 5)
    expected = answers(solution, states)
    assert answers(copy.deepcopy(solution), states) == expected
    if name != "logit":  # That model holds a lambda.
        assert answers(pickle.loads(pickle.dumps(solution)), states) == expected


def test_a_differentiable_solution_can_be_saved_copied_and_pickled(path):
    model = Growth(alpha=torch.nn.Parameter(torch.tensor(0.33, dtype=torch.float64)))
    solution = solve(model, **CASES["continuous"][1], differentiable=True)
    solution.save(path)
    value = solution.value([0.5]).sum()
    value.backward()
    expected = value.item()
    for twin in (
        fvi.load(path, model),
        copy.deepcopy(solution),
        pickle.loads(pickle.dumps(solution)),
    ):
        assert twin.value([0.5]).item() == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize("name", ["continuous", "scattered", "density"])
def test_a_file_does_not_depend_on_the_random_generators(name, path, monkeypatch):
    solution = solved(name)
    solution.save(path)
    for sampler in (samplers.MonteCarlo, samplers.Sobol):
        monkeypatch.setattr(sampler, "unit_points", None)
    monkeypatch.setattr(samplers, "_sobol", None)
    states = random_states(solution.model, 10)
    assert answers(fvi.load(path, Growth()), states) == answers(solution, states)


def test_an_unfinished_horizon_is_saved_and_resumed(path):
    def save_the_second(progress, partial):
        if progress.iteration == 2:
            records.save(partial(), path)

    settings = Settings(fvi.Linear(20), fvi.Sobol(8))
    operator, settings = plan_operator(prepare(Put()), settings, Limits(), Shard())
    whole = fvi.Solution(fixed_point(operator, settings, Limits(), Start(), save_the_second))
    opened = fvi.load(path, Put())
    assert not opened.converged
    assert torch.equal(opened.value([30.0], t=3), whole.value([30.0], t=3))
    with pytest.raises(ValueError, match="period 2"):
        opened.value([30.0], t=2)
    with pytest.raises(ValueError, match="stopped at period 3"):
        fvi.export(opened, path.with_suffix(".pt2"))
    start = starting_point(operator, None, record_of(opened))
    resumed = fvi.Solution(fixed_point(operator, settings, Limits(), start, None))
    assert torch.equal(resumed.value([30.0]), whole.value([30.0]))


def test_the_model_can_be_a_name_or_an_environment(path):
    solution = solve("Pendulum-v1", approximator=fvi.Linear(9), iterations=2)
    solution.save(path)
    for model in ("Pendulum-v1", gymnasium.make("Pendulum-v1"), fvi.SDPEnv("Pendulum-v1")):
        assert torch.equal(fvi.load(path, model).value([[1, 2]]), solution.value([[1, 2]]))
    with pytest.raises(ValueError, match="different parameters"):
        fvi.load(path, gymnasium.make("Pendulum-v1", g=9.81))


def test_a_file_that_is_cut_short_anywhere_says_so(saved):
    content = saved.read_bytes()
    for length in (0, 3, 8, 9, 200, len(content) // 2, len(content) - 1):
        saved.write_bytes(content[:length])
        with pytest.raises(ValueError, match="cut short"):
            fvi.load(saved, Growth())


def test_no_changed_byte_goes_unnoticed(saved):
    content = saved.read_bytes()
    header = 8 + int.from_bytes(content[:8], "little")
    for place in [*range(0, header - 8, 7), *range(header, len(content), 997)]:
        saved.write_bytes(content[:place] + bytes([content[place] ^ 1]) + content[place + 1 :])
        reason = "corrupted" if place >= header else "corrupted|cut short|not a torchfvi|newer"
        with pytest.raises(ValueError, match=reason):
            fvi.load(saved, Growth())


@pytest.mark.parametrize(
    "write",
    [
        lambda path: path.write_text("y,value\n0.5,1.25\n"),
        lambda path: torch.save({"values": torch.ones(3)}, path),
        lambda path: safetensors.torch.save_file({"values": torch.ones(3)}, path),
        lambda path: path.write_bytes(np.random.default_rng(0).bytes(1000)),
    ],
)
def test_a_foreign_file_says_so(path, write):
    write(path)
    with pytest.raises(ValueError, match="not a torchfvi solution"):
        fvi.load(path, Growth())


def test_a_newer_format_says_so(saved):
    rewrite(saved, format_version="3")
    with pytest.raises(ValueError, match=r"version 3, which is newer.*Upgrade"):
        fvi.load(saved, Growth())


def test_a_missing_file_and_a_folder_are_refused(path):
    with pytest.raises(ValueError, match="no file") as raised:
        fvi.load(path, Growth())
    assert isinstance(raised.value, FileNotFoundError)
    with pytest.raises(ValueError, match="cannot be read"):
        fvi.load(path.parent, Growth())


def test_a_write_that_fails_leaves_the_old_file(saved, monkeypatch):
    before = saved.read_bytes()

    def fill_the_disk(self, content):
        with self.open("wb") as file:
            file.write(content[:100])
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(Path, "write_bytes", fill_the_disk)
    with pytest.raises(OSError, match="No space"):
        solved("logit").save(saved)
    assert saved.read_bytes() == before
    assert os.listdir(saved.parent) == [saved.name]


def test_safetensors_alone_reads_the_values(saved):
    with safetensors.safe_open(saved, "pt") as file:
        manifest = json.loads(file.metadata()["manifest"])
        nodes, values = file.get_tensor("nodes/0"), file.get_tensor("values")
    assert manifest["settings"]["entries"]["approximator"]["kind"] == "Linear"
    torch.testing.assert_close(solved("continuous").value(nodes), values)


def test_a_tilde_means_the_home_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    solution = solve(Put(), approximator=fvi.Linear(5), sampler=fvi.Sobol(4))
    solution.save("~/put.safetensors")
    assert (tmp_path / "put.safetensors").exists()
    assert fvi.load("~/put.safetensors", Put()).history == solution.history
