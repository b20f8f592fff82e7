"""A sweep's workers as Ray tasks, on a private local instance or on a cluster."""

import contextlib
import inspect
import logging
import math
import os
import pickle
import pkgutil
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from unittest import mock

from torchfvi.calibration.sweeps.points import Point
from torchfvi.calibration.sweeps.workers import by_value, modules_of, packed_outcomes, share_memory
from torchfvi.errors import warn
from torchfvi.extras import require
from torchfvi.model.devices import resolve_device

_LOOPBACK = ("127.0.0.1", "localhost")
_PRIVATE = {"RAY_USAGE_STATS_ENABLED": "0", "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0"}
"""Despite its name the second holds on Linux too, and keeps Ray on the loopback address."""

_PATCHED = {
    "ray._private.ray_constants.ENABLE_RAY_CLUSTER": "ray._private.services.get_node_ip_address",
    "ray._private.node.Node.start_api_server": "ray._private.node.Node.start_head_processes",
}
"""What `kept_private` replaces, and the function of Ray's that must go through it."""

_PER_GPU = 4
"""The workers that share a GPU by default. Each holds a CUDA context of its own."""


@contextlib.contextmanager
def connected(address: str | bool, workers: int | None, device: Any) -> Iterator[Any]:
    """The Ray that this process already uses, or else the one at `address`, or a new one."""
    ray = require("ray", "ray", "A sweep on Ray")
    if ray.is_initialized():
        yield ray
        return
    is_local = address is True or address == "local"
    if is_local:
        resolve_device(device)  # Ray would wait for ever for a GPU that is not there.
    on_loopback = str(address).rpartition(":")[0] in _LOOPBACK
    is_private = is_local or (on_loopback and not _unpatchable())
    with kept_private() if is_private else contextlib.nullcontext():
        local = {"address": "local", "num_cpus": workers, "include_dashboard": False}
        try:
            ray.init(**(local if is_local else {"address": address}), logging_level=logging.ERROR)
            yield ray
        finally:
            ray.shutdown()


def _unpatchable() -> str | None:
    """The first of `_PATCHED` that this version of Ray lacks or no longer uses."""
    for patched, user in _PATCHED.items():
        try:
            pkgutil.resolve_name(patched)
            used = inspect.unwrap(pkgutil.resolve_name(user)).__code__.co_names
        except (ImportError, AttributeError):
            return patched
        if patched.rpartition(".")[2] not in used:
            return patched
    return None


@contextlib.contextmanager
def kept_private() -> Iterator[None]:
    """While this lasts, a Ray that is started or joined here contacts no other machine.

    Left alone, Ray looks up its own address by a route to a public server. And even without a
    dashboard or usage reports it starts the dashboard's process, which asks the cloud providers'
    metadata services where it runs. No option prevents that, so the process is not started.
    """
    if changed := _unpatchable():
        raise ValueError(
            f"This version of Ray has changed {changed}, so a local instance could not be kept "
            'from contacting other machines, and none is started. Run pip install "torchfvi[ray]" '
            "for a version that is known, or start Ray yourself and give its address."
        )
    with (
        mock.patch.dict(os.environ, _PRIVATE),
        mock.patch("ray._private.ray_constants.ENABLE_RAY_CLUSTER", False),
        mock.patch("ray._private.node.Node.start_api_server"),
    ):
        yield


class RayWorkers:
    """Each worker is one task, which streams its outcomes. The sweep retries it, not Ray."""

    def __init__(self, ray: Any, count: int | None, device: Any) -> None:
        self.ray, resources = ray, ray.cluster_resources()
        self.count = count or max(1, int(resources.get("CPU", 1)))
        self.per_gpu = 0
        if isinstance(device, int) or str(device).startswith("cuda"):
            gpus = int(resources.get("GPU", 0))
            if not gpus:
                warn("Ray has no GPU now, so the sweep waits for one.", RuntimeWarning)
            self.count = count or min(self.count, _PER_GPU * max(gpus, 1))
            self.per_gpu = math.ceil(self.count / gpus) if gpus else 1
        share = self.per_gpu and 10_000 // self.per_gpu / 10_000  # Ray counts in such parts.
        self.task = ray.remote(num_cpus=1, num_gpus=share, max_retries=0)(_work)

    def start(self, points: list[Point]) -> Any:
        try:
            message = by_value(points, self.ray.cloudpickle, _users_modules(points))
        except (TypeError, pickle.PicklingError) as error:
            raise ValueError(f"A model cannot be sent to Ray's workers: {error}.") from error
        return self.task.remote(message, self.count, self.per_gpu)

    def receive(self, handles: list[Any]) -> tuple[Any, bytes | None]:
        (ready,), _ = self.ray.wait(handles, num_returns=1)
        try:
            return ready, self.ray.get(next(ready))
        except self.ray.exceptions.RayTaskError as error:
            raise ValueError(
                f"Ray's workers cannot run the sweep ({error.cause!r}). Every node needs torchfvi, "
                "and whatever the model's file imports."
            ) from error
        except (StopIteration, self.ray.exceptions.RayError):
            return ready, None

    def stop(self, handle: Any) -> None:
        self.ray.cancel(handle)


def _work(message: bytes, count: int, per_gpu: int) -> Iterator[bytes]:
    points = pickle.loads(message)
    if per_gpu:
        for point in points:
            point.options["device"] = "cuda"  # Ray shows each task only the GPU that it shares.
    share_memory(points, per_gpu or min(count, os.cpu_count() or 1))
    yield from packed_outcomes(points)


def _users_modules(points: list[Point]) -> set[str]:
    """The modules of the models' classes that are not installed, so that a node may lack them."""
    files = {name: getattr(own, "__file__", None) for name, own in modules_of(points).items()}
    return {
        name
        for name, file in files.items()
        if file is not None
        and name.partition(".")[0] not in ("torch", __name__.partition(".")[0])
        and name.partition(".")[0] not in sys.stdlib_module_names
        and not {"site-packages", "dist-packages"} & set(Path(file).parts)
    }
