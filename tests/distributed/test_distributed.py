"""One solve across two real processes on loopback."""

import os
import socket
import subprocess
import sys

import pytest
import torch

import torchfvi as fvi
from tests.distributed import worker
from torchfvi.bellman.transition_matrix import Chain
from torchfvi.solvers import policy_evaluation, undiscounted


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


@pytest.mark.slow
def test_two_ranks_share_the_rows_and_find_the_same_answer(tmp_path):
    launch = ["--nproc-per-node=2", "--master-addr=127.0.0.1", f"--master-port={free_port()}"]
    command = [sys.executable, "-m", "torch.distributed.run", *launch, worker.__file__, tmp_path]
    loopback = {"GLOO_SOCKET_IFNAME": "lo" if sys.platform == "linux" else "lo0"}
    done = subprocess.run(
        command, env=os.environ | loopback, capture_output=True, text=True, timeout=300
    )
    assert done.returncode == 0, done.stderr

    alone = worker.findings()
    for rank in (0, 1):
        shared = torch.load(tmp_path / f"{rank}.pt")
        for case, (values, actions, _) in alone.items():
            torch.testing.assert_close(shared[case][0], values, rtol=0, atol=1e-5, msg=case)
            same = (shared[case][1] - actions).abs().amax(1) < 1e-4
            assert same.double().mean() > 0.98, case  # Near ties may fall either way.
        for case in ("multigrid", "value iteration"):
            assert shared[case][2] / alone[case][2] == pytest.approx(0.5, abs=0.05)
        error, bound, iterations = torch.load(tmp_path / f"walk-{rank}.pt")
        assert error < min(bound, 1e-4) and iterations < 10
    assert any((tmp_path / "log-0").iterdir())
    assert not (tmp_path / "log-1").exists()


@pytest.mark.parametrize("direct", [True, False])
def test_the_bound_holds_on_a_slowly_mixing_chain(monkeypatch, direct):
    if not direct:
        monkeypatch.setattr(Chain, "at_hand", False)
    error, bound, _ = worker.long_walk(4000 if direct else 400)
    assert error <= bound < (0.01 if direct else 1e-5)


def test_an_evaluation_that_gives_up_claims_no_answer(monkeypatch):
    damped = undiscounted.damped

    def then_impatient(*arguments):
        result = damped(*arguments)
        monkeypatch.setattr(Chain, "at_hand", False)
        monkeypatch.setattr(policy_evaluation, "_MOST_PRODUCTS", 0)
        return result

    monkeypatch.setattr(undiscounted, "damped", then_impatient)
    with pytest.raises(fvi.ConvergenceError, match="too long for its policy to be evaluated"):
        worker.long_walk(400, tolerance=0.1)


def test_without_torchrun_it_says_what_to_do(monkeypatch):
    monkeypatch.delenv("RANK", raising=False)
    with pytest.raises(ValueError, match="torchrun"):
        fvi.solve("BusEngine-v0", distributed=True)
