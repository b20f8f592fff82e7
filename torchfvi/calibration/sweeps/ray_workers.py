"""A sweep's workers as Ray tasks, on a private local instance or on a cluster."""

import contextlib
import logging
import os
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from unittest import mock

from torchfvi.calibration.sweeps.points import Point
from torchfvi.calibration.sweeps.workers import packed_outcomes
from torchfvi.extras import require

_LOOPBACK = ("127.0.0.1", "localhost")
_PRIVATE = {"RAY_USAGE_STATS_ENABLED": "0", "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0"}
"""Despite its name the second holds on Linux too, and keeps Ray on the loopback address."""


@contextlib.contextmanager
def connected(address: str | bool, workers: int | None) -> Iterator["RayWorkers"]:
    """Workers on the Ray that this process already uses, or else at `address`, or on a new one."""
    ray = require("ray", "ray", "A sweep on Ray")
    if ray.is_initialized():
        yield RayWorkers(ray)
        return
    is_local = address is True or address == "local"
    on_loopback = is_local or str(address).rpartition(":")[0] in _LOOPBACK
    with kept_private() if on_loopback else contextlib.nullcontext():
        local = {"address": "local", "num_cpus": workers, "include_dashboard": False}
        try:
            ray.init(**(local if is_local else {"address": address}), logging_level=logging.ERROR)
            yield RayWorkers(ray)
        finally:
            ray.shutdown()


@contextlib.contextmanager
def kept_private() -> Iterator[None]:
    """While this lasts, a Ray that is started or joined here contacts no other machine.

    Left alone, Ray looks up its own address by a route to a public server. And even without a
    dashboard or usage reports it starts the dashboard's process, which asks the cloud providers'
    metadata services where it runs. No option prevents that, so the process is not started.
    """
    with (
        mock.patch.dict(os.environ, _PRIVATE),
        mock.patch("ray._private.ray_constants.ENABLE_RAY_CLUSTER", False),
        mock.patch("ray._private.node.Node.start_api_server"),
    ):
        yield


class RayWorkers:
    """Each worker is one task, which streams its outcomes. The sweep retries it, not Ray."""

    def __init__(self, ray: Any) -> None:
        self.ray = ray
        self.cpus = max(1, int(ray.cluster_resources().get("CPU", 1)))
        self.task = ray.remote(num_cpus=1, max_retries=0)(_work)

    def start(self, points: list[Point]) -> Any:
        pickler = self.ray.cloudpickle
        modules = _users_modules(points) - pickler.cloudpickle.list_registry_pickle_by_value()
        with contextlib.ExitStack() as registered:
            for module in map(sys.modules.__getitem__, modules):
                pickler.register_pickle_by_value(module)
                registered.callback(pickler.unregister_pickle_by_value, module)
            try:
                message = pickler.dumps(points)
            except (TypeError, pickler.pickle.PicklingError) as error:
                raise ValueError(f"A model cannot be sent to Ray's workers: {error}.") from error
        on_gpu = str(points[0].options.get("device")).startswith("cuda")
        return self.task.options(num_gpus=int(on_gpu)).remote(message)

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


def _work(message: bytes) -> Iterator[bytes]:
    yield from packed_outcomes(require("ray", "ray", "A sweep on Ray").cloudpickle.loads(message))


def _users_modules(points: list[Point]) -> set[str]:
    """The modules of the models' classes that are not installed, so that a node may lack them."""
    names = {kind.__module__ for point in points for kind in type(point.model).__mro__}
    files = {name: getattr(sys.modules.get(name), "__file__", None) for name in names}
    return {
        name
        for name, file in files.items()
        if file is not None
        and name.partition(".")[0] not in ("torch", __name__.partition(".")[0])
        and name.partition(".")[0] not in sys.stdlib_module_names
        and not {"site-packages", "dist-packages"} & set(Path(file).parts)
    }
