"""Workers that are not forked, as on Windows and macOS, and Ray's, without starting Ray."""

import os
import subprocess
import sys
import threading
from unittest import mock

import pytest

import torchfvi as fvi
from tests.known_values import Annuity
from torchfvi.calibration.sweeps import entry, ray_workers, workers

PAYS = [{"pay": 1.0}, {"pay": 2.0}]
NOTEBOOK = """
import warnings, torchfvi as fvi
from torchfvi.calibration.sweeps import entry

entry.FORKS, TAX, ONE = False, 0.5, fvi.Discrete(1)
print("ran")

class Dear(UserWarning): ...

class Annuity(fvi.SDP):
    def __init__(self, pay):
        super().__init__(states={"s": ONE}, actions={"a": ONE}, discount=0.9)
        self.pay = pay

    def transition(self, x, a, u):
        warnings.warn("dear", Dear)
        return fvi.Transition({"s": x.s}, TAX * self.pay)

with warnings.catch_warnings(record=True) as caught:
    result = fvi.sweep(Annuity, [{"pay": 1.0}, {"pay": 2.0}], workers=2)
print([round(own.value([0]).item(), 4) for own in result], caught[0].category is Dear)
"""


@pytest.mark.slow
@pytest.mark.parametrize("place", ["notebook", "script without a guard"])
def test_a_class_that_cannot_be_imported_reaches_spawned_workers(place, tmp_path):
    (script := tmp_path / "script.py").write_text(NOTEBOOK)
    command = [sys.executable, *(["-c", NOTEBOOK] if place == "notebook" else [script])]
    done = subprocess.run(command, capture_output=True, text=True, timeout=200)
    assert done.stdout.splitlines() == ["ran", "[5.0, 10.0] True"], done.stderr


class Unreadable:
    def __reduce__(self):
        return int, ("no number",)


def holding(thing):
    def make(pay):
        model = Annuity(pay)
        model.thing = thing
        return model

    return make


def test_what_cannot_reach_a_spawned_worker_is_refused_once(monkeypatch):
    monkeypatch.setattr(entry, "FORKS", False)
    with pytest.raises(ValueError, match=r"cannot be sent.*lock.*workers=1"):
        fvi.sweep(holding(threading.Lock()), PAYS, workers=2)
    with pytest.raises(ValueError, match=r"could not start.*no number"):
        fvi.sweep(holding(Unreadable()), PAYS[:1], workers=2)


@pytest.mark.parametrize("change", ["removed", "no longer called"])
def test_a_ray_that_cannot_be_kept_private_is_not_started(monkeypatch, change):
    ray = pytest.importorskip("ray")
    monkeypatch.setattr(ray, "init", mock.Mock(side_effect=AssertionError))
    assert ray_workers._unpatchable() is None
    if change == "removed":
        monkeypatch.delattr("ray._private.node.Node.start_api_server")
    else:
        monkeypatch.setattr("ray._private.node.Node.start_head_processes", lambda self: None)
    with pytest.raises(ValueError, match=r"changed .*start_api_server.*none is started"):
        fvi.sweep(Annuity, PAYS, ray=True)


@pytest.mark.parametrize(
    ("device", "asked", "count", "share"),
    [("cpu", None, 16, 0), ("cuda", None, 8, 0.25), (0, 2, 2, 1), ("cuda:1", 5, 5, 0.3333)],
)
def test_rays_workers_share_the_gpus(device, asked, count, share):
    ray = mock.Mock(cluster_resources=lambda: {"CPU": 16.0, "GPU": 2.0})
    assert ray_workers.RayWorkers(ray, asked, device).count == count
    assert ray.remote.call_args.kwargs["num_gpus"] == share


def test_rays_workers_share_the_memory(monkeypatch):
    monkeypatch.setattr(workers, "free_memory", lambda device: 1200)
    monkeypatch.setattr(os, "cpu_count", lambda: 4)
    monkeypatch.setattr(ray_workers, "packed_outcomes", lambda points: [points[0].options])
    message = workers.pickle.dumps([workers.Point(0, None, {"device": "cpu"}, None, "")])
    budgets = [next(ray_workers._work(message, count, 0))["memory_budget"] for count in (3, 100)]
    assert budgets == [200, 150]
