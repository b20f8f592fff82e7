"""Sharing a sweep's points among worker processes, any of which may die."""

import contextlib
import gc
import io
import multiprocessing
import pickle
import pkgutil
import signal
import sys
import types
from collections import Counter
from collections.abc import Iterator
from multiprocessing.connection import Connection, wait
from typing import Any, Protocol

import cloudpickle
import torch
from torch import Tensor

from torchfvi.calibration.sweeps.points import Point, dealt
from torchfvi.calibration.sweeps.warm_starts import Outcome, solve_points
from torchfvi.compiled.loading import is_available
from torchfvi.errors import withheld
from torchfvi.memory import free_memory
from torchfvi.model.copying import private_copy
from torchfvi.model.devices import resolve_device
from torchfvi.solution.handle import record_of
from torchfvi.solution.solution import Solution

FORKS = sys.platform == "linux"
"""Whether a worker starts at once, with the models already in its memory."""

_ATTEMPTS = 2


class Workers(Protocol):
    """Processes that each send back `packed_outcomes` for their points."""

    def start(self, points: list[Point]) -> Any:
        """Start one, and return its handle."""

    def receive(self, handles: list[Any]) -> tuple[Any, bytes | None]:
        """The next message of any of them, or None once it has ended or died."""

    def stop(self, handle: Any) -> None:
        """End one, whether or not it has finished."""


def shared_out(workers: Workers, points: list[Point], count: int) -> Iterator[Outcome]:
    """The outcomes as they arrive. A new worker takes over from one that dies.

    A point fails if two workers have died on it.
    """
    left: dict[Any, list[Point]] = {}
    deaths: Counter[int] = Counter()
    try:
        for share in dealt(points, min(count, len(points))):
            left[workers.start(share)] = share
        while left:
            handle, message = workers.receive(list(left))
            if message is not None:
                yield _unpacked(message, left[handle].pop(0))
                continue
            workers.stop(handle)
            if rest := left.pop(handle):
                deaths[rest[0].index] += 1
                if deaths[rest[0].index] >= _ATTEMPTS:
                    reason = "Two workers died while solving it, perhaps for lack of memory."
                    yield Outcome(rest.pop(0).index, error=RuntimeError(reason))
            if rest:
                left[workers.start(rest)] = rest
    finally:
        for handle in left:
            workers.stop(handle)


def share_memory(points: list[Point], sharers: int) -> None:
    """Split the default budget, half of the free memory, among the workers that use it."""
    if points[0].options.get("memory_budget") is None:
        budget = free_memory(resolve_device(points[0].options.get("device"))) / (2 * sharers)
        for point in points:
            point.options["memory_budget"] = budget


def packed_outcomes(points: list[Point]) -> Iterator[bytes]:
    """A worker's job, on one thread."""
    torch.set_num_threads(1)
    for outcome in solve_points(points):
        # The text comes first, since a user's exception may not survive the journey.
        text = outcome.error and f"{type(outcome.error).__name__}: {outcome.error}"
        stream = io.BytesIO()
        try:
            _Packer(stream, outcome).dump(outcome)
        except Exception as error:
            text = text or f"Its solution could not be sent back ({error}). Use workers=1."
        yield pickle.dumps((text, stream.getvalue()))


class _Packer(pickle.Pickler):
    """Leaves the model out: the caller has it, and its class may be one that cannot be imported."""

    def __init__(self, stream: io.BytesIO, outcome: Outcome) -> None:
        super().__init__(stream, pickle.HIGHEST_PROTOCOL)
        solution = outcome.solution or getattr(outcome.error, "solution", None)
        self.problem = record_of(solution).problem if isinstance(solution, Solution) else None

    def reducer_override(self, thing: Any) -> Any:
        if self.problem is not None and thing is self.problem.model:
            return _callers_model, (self.problem.device, self.problem.dtype)
        if type(thing) is Tensor and thing.is_cpu and thing.layout is torch.strided:
            # Many times quicker than torch's own way, for the many small tensors of a solution.
            return torch.from_numpy, (thing.detach().numpy().copy(),)
        if isinstance(thing, type) and _came_by_value(thing):
            return pkgutil.resolve_name, (f"{thing.__module__}:{thing.__name__}",)
        return NotImplemented


def _came_by_value(kind: type) -> bool:
    """Whether only the caller knows the class by its name, as a notebook's warning or error."""
    known = getattr(sys.modules.get(kind.__module__), kind.__name__, None)
    return known is not kind and kind.__module__ != "builtins" and "." not in kind.__qualname__


def _callers_model(device: torch.device, dtype: torch.dtype) -> None:
    """Only a name in a message, for which `_Unpacker` puts a copy of the point's model."""


class _Unpacker(pickle.Unpickler):
    def __init__(self, message: bytes, point: Point) -> None:
        super().__init__(io.BytesIO(message))
        self.model = point.model

    def find_class(self, module: str, name: str) -> Any:
        if (module, name) == (__name__, _callers_model.__name__):
            return lambda device, dtype: private_copy(self.model, device, dtype, False)[0]
        return super().find_class(module, name)


def _unpacked(message: bytes, point: Point) -> Outcome:
    text, content = pickle.loads(message)
    try:
        return _Unpacker(content, point).load()
    except Exception as error:
        return Outcome(point.index, error=RuntimeError(text or f"It could not be read: {error}"))


def by_value(points: list[Point], pickler: Any, modules: set[str]) -> bytes:
    """The points with the code of their classes from __main__ and `modules`, by a cloudpickle."""
    with contextlib.ExitStack() as registered:
        for name in modules - pickler.cloudpickle.list_registry_pickle_by_value():
            pickler.register_pickle_by_value(sys.modules[name])
            registered.callback(pickler.unregister_pickle_by_value, sys.modules[name])
        return pickler.dumps(points)


def modules_of(points: list[Point]) -> dict[str, types.ModuleType]:
    """Those that define the models' classes."""
    names = {kind.__module__ for point in points for kind in type(point.model).__mro__}
    return {name: sys.modules[name] for name in names & sys.modules.keys()}


class Processes:
    """Workers on this machine. One that is not forked first reports whether it could start."""

    def __init__(self, fork: bool) -> None:
        self.fork = fork
        self.context: Any = multiprocessing.get_context("fork" if fork else "spawn")
        self.running: dict[Connection, Any] = {}
        self.starting: set[Connection] = set()
        self.has_started = False

    def start(self, points: list[Point]) -> Connection:
        reader, writer = self.context.Pipe(duplex=False)
        inherited = [reader, *self.running] if self.fork else []
        if points[0].options.get("engine") != "torch":
            is_available()  # So that the kernels are compiled, or loaded, once for all the workers.
        # A forked child keeps to one thread, so it never waits for the parent's thread pools.
        with writer, withheld(DeprecationWarning, "This process"), self._sent(points) as sent:
            arguments = sent, writer, inherited
            process = self.context.Process(target=_work, args=arguments, daemon=True)
            process.start()
        self.running[reader] = process
        if not self.fork:
            self.starting.add(reader)
        return reader

    @contextlib.contextmanager
    def _sent(self, points: list[Point]) -> Iterator[list[Point] | bytes]:
        """The points, as a process that starts within this block can read them."""
        if self.fork:
            yield points
            return
        main = sys.modules["__main__"]
        try:
            made_up = {name for name, own in modules_of(points).items() if own.__spec__ is None}
            message = by_value(points, cloudpickle, made_up)
            # With nothing to import from the user's script, the child need not run it again.
            sys.modules["__main__"] = types.ModuleType("__main__")
        except (TypeError, pickle.PicklingError) as error:
            try:
                message = pickle.dumps(points)
            except (TypeError, AttributeError, pickle.PicklingError):
                raise ValueError(
                    f"A model cannot be sent to other processes: {error}. Use workers=1."
                ) from error
        try:
            yield message
        finally:
            sys.modules["__main__"] = main

    def receive(self, handles: list[Connection]) -> tuple[Connection, bytes | None]:
        while True:
            ready: Any = wait(handles)[0]
            try:
                message = ready.recv_bytes()
            except (EOFError, OSError):
                message = None
            if ready not in self.starting or (message is None and self.has_started):
                return ready, message
            if message != b"":
                raise ValueError(
                    f"A worker could not start ({message.decode() if message else 'it died'}). "
                    "Use workers=1, or define the model in a module that can be imported, and "
                    'call sweep under `if __name__ == "__main__":`.'
                )
            self.starting.remove(ready)
            self.has_started = True

    def stop(self, handle: Connection) -> None:
        process = self.running.pop(handle)
        process.kill()
        process.join()
        handle.close()


def _work(sent: list[Point] | bytes, writer: Connection, inherited: list[Connection]) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The caller hears it too, and stops its workers.
    gc.freeze()  # Collecting would touch, and so copy, all the memory shared with the caller.
    for reader in inherited:
        reader.close()  # So that a worker notices when the caller is gone.
    with contextlib.suppress(BrokenPipeError):
        try:
            points = pickle.loads(sent) if isinstance(sent, bytes) else sent
        except Exception as error:
            writer.send_bytes(f"{type(error).__name__}: {error}".encode(errors="replace"))
            return
        if points is not sent:
            writer.send_bytes(b"")
        for message in packed_outcomes(points):
            writer.send_bytes(message)
