"""Readiness for a GPU, as far as a CPU can show it, and the comparison where there is one."""

import subprocess
import sys
from pathlib import Path
from unittest import mock

import pytest
import torch
from torch.utils import backend_registration

import torchfvi as fvi
from tests.devices.cases import CASES, answers
from tests.small_models import close, drift, solve
from torchfvi.bellman import shard
from torchfvi.model import checks
from torchfvi.model.devices import resolve_device


@pytest.mark.slow
@pytest.mark.skipif(
    not hasattr(backend_registration, "_setup_privateuseone_for_python_backend"),
    reason="This PyTorch cannot register a device from Python.",
)
def test_on_a_pretend_device():
    here = Path(__file__).parent
    command = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", "--tb=short"]
    done = subprocess.run(
        [*command, here / "on_pretend.py"], capture_output=True, text=True, cwd=here.parents[1]
    )
    assert done.returncode == 0, done.stdout + done.stderr


@pytest.mark.skipif(torch.cuda.is_available(), reason="There is a CUDA device.")
@pytest.mark.parametrize("device", [0, "0", "cuda", torch.device("cuda", 0)])
def test_a_missing_gpu_is_named(device):
    with pytest.raises(ValueError, match="finds 0 CUDA devices"):
        solve(drift(), device=device)


def test_mps_is_refused_with_the_reason(monkeypatch):
    monkeypatch.setattr(torch.mps, "device_count", lambda: 1)
    with pytest.raises(ValueError, match=r"no float64.*device='cpu'"):
        resolve_device("mps")


@pytest.mark.parametrize(
    ("given", "gpus", "index"), [(None, 4, 3), ("cuda", 4, 3), (None, 1, 0), ("cuda:1", 4, 1)]
)
def test_a_rank_selects_its_gpu_before_it_joins(monkeypatch, given, gpus, index):
    calls = mock.Mock(is_initialized=bool, device_count=lambda: gpus, current_device=int)
    monkeypatch.setattr(torch, "cuda", calls)
    monkeypatch.setattr(shard, "distributed", calls)
    monkeypatch.setattr(shard, "atexit", mock.Mock())
    monkeypatch.setattr(torch, "empty", lambda _, device: mock.Mock(device=device))
    monkeypatch.setenv("RANK", "7")
    monkeypatch.setenv("LOCAL_RANK", "3")
    device = torch.device("cuda", index)
    assert shard.join_processes(given)[1] == device
    made = [call for call in calls.mock_calls if call[0] in ("set_device", "init_process_group")]
    assert made == [mock.call.set_device(device), mock.call.init_process_group("nccl")]


@pytest.mark.parametrize(("device", "points"), [(None, 9), (None, 900), ("meta", 9)])
def test_only_a_small_problem_with_no_device_named_stays_on_the_host(monkeypatch, device, points):
    def checked(model, device, *rest):
        if device.type == "meta":
            raise LookupError("It went to the device.")
        return on_host(model, device, *rest)

    on_host = checks._checked
    monkeypatch.setattr(checks, "resolve_device", lambda given: torch.device("meta"))
    monkeypatch.setattr(checks, "_checked", checked)
    options = {"device": device, "approximator": fvi.Linear(points), "iterations": 1}
    if (device, points) == (None, 9):
        solution = solve(drift(), **options)
        assert solution.value([[0.1, 0.1]]).is_meta
    else:
        with pytest.raises(LookupError):
            solve(drift(), **options)


def test_a_policy_returns_the_dtype_that_it_is_given():
    solution = solve(drift())
    states = solution.nodes[:50]
    exact = solution.policy(states)
    assert torch.equal(torch.nn.Sequential(solution.policy).float()(states), exact.float())
    assert solution.value(states).dtype == torch.float64
    assert not solution.policy.state_dict()


@pytest.mark.skipif(not torch.cuda.is_available(), reason="There is no CUDA device.")
@pytest.mark.parametrize("name", CASES)
def test_cuda_agrees_with_the_cpu(name):
    for found, expected in zip(answers(name, "cuda"), answers(name, "cpu"), strict=True):
        assert found.is_cuda
        close(found, expected, 1e-4)
