"""Everything that watches one call of `solve`. What is not asked for is not even imported."""

import contextlib
import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torchfvi.bellman.shard import Shard
from torchfvi.errors import ConvergenceError
from torchfvi.model.problem import Problem
from torchfvi.monitor.bar import Bar
from torchfvi.pacing import listening
from torchfvi.solution.solution import Solution
from torchfvi.solvers.fixed_point import Limits, Watcher
from torchfvi.solvers.progress import Progress
from torchfvi.solvers.record import Record
from torchfvi.solvers.settings import Settings

if TYPE_CHECKING:
    from torchfvi.monitor.board import Board
    from torchfvi.storage.checkpoints import Checkpointer
    from torchfvi.storage.records import Stored

_LONG = 1.0
"""The seconds after which a solve on a terminal shows its bar."""


class Session:
    """The bar, the log and the checkpoints. Of several processes, only the first has any."""

    def __init__(
        self, log_dir: str | os.PathLike[str] | None, resume: bool, progress: bool | None
    ) -> None:
        if log_dir is not None and not (isinstance(log_dir, str | os.PathLike) and str(log_dir)):
            raise ValueError(f"log_dir must be the path of a folder, not {log_dir!r}.")
        if not isinstance(resume, bool):
            raise ValueError(
                f"resume must be True or False, not {resume!r}. Give log_dir the path."
            )
        if resume and log_dir is None:
            raise ValueError("resume=True needs the log_dir that holds the checkpoint.")
        self._folder = None if log_dir is None else Path(log_dir).expanduser().absolute()
        self._resume, self._progress, self._round = resume, progress, 0
        self._bar: Bar | None = None
        self._checkpointer: Checkpointer | None = None
        self.board: Board | None = None
        self.seconds = 0.0

    @contextlib.contextmanager
    def watching(self, name: str, shard: Shard) -> Iterator[None]:
        """Around all the rounds. However the block ends, the last iteration is saved."""
        if shard.rank == 0:
            self._open(name)
        started = time.monotonic()
        orderly = _orderly_sigterm() if self._checkpointer else contextlib.nullcontext()
        with orderly, listening(self._bar.within_sweep if self._bar else None):
            try:
                yield
            except ConvergenceError as error:
                self._close(started)
                self._show_failure(error.solution)
                raise
            except BaseException:
                self._close(started)
                raise
            self._close(started)

    @property
    def watcher(self) -> Watcher | None:
        return self._watch if self._bar or self.board else None

    def stored(self) -> "Stored | None":
        """Begin the rounds, perhaps anew. Gives the first one's checkpoint, if it is resumed."""
        self._round = 0
        if not self._resume or self._folder is None:
            return None
        from torchfvi.storage.checkpoints import checkpoint_path, opened

        return opened(checkpoint_path(self._folder, 1))

    def begin_round(
        self, problem: Problem, settings: Settings, limits: Limits, shard: Shard
    ) -> Record | None:
        """The checkpoint to go on from. A round is the whole solve, unless it is refined."""
        self._round += 1
        return self._checkpoint(problem, settings, limits, shard) if self._resume else None

    def end_round(self, record: Record) -> None:
        if self._checkpointer is not None and self.board is not None:
            self._checkpointer.end_round(record)
            self.board.end_round(record)

    def conclude(self, solution: Solution) -> None:
        """Log the pictures, the error estimate and a brief evaluation, if there is a log."""
        if self.board is not None:
            from torchfvi.monitor.board import brief_report

            self.board.show(brief_report(solution, self.seconds))

    def _open(self, name: str) -> None:
        if self._progress or (self._progress is None and _on_terminal()):
            self._bar = Bar(name, 0.0 if self._progress else _LONG)
        if self._folder is not None:
            from torchfvi.monitor.board import Board
            from torchfvi.storage.checkpoints import Checkpointer

            try:
                self.board = Board(self._folder)
            except OSError as error:
                raise ValueError(f"Cannot write in the log_dir {self._folder}: {error}.") from error
            self._checkpointer = Checkpointer(self._folder, self._resume)

    def _watch(self, progress: Progress, partial: Callable[[], Record]) -> None:
        if self._checkpointer is not None and self.board is not None:
            self._checkpointer.watch(progress, partial)
            self.board.watch(progress, partial)
        if self._bar is not None:
            self._bar.watch(progress)

    def _close(self, started: float) -> None:
        self.seconds = time.monotonic() - started
        if self._checkpointer is not None:
            self._checkpointer.flush()
        if self._bar is not None:
            self._bar.close()

    def _show_failure(self, reached: Solution | None) -> None:
        if self.board is not None and reached is not None:
            from torchfvi.monitor.report import Report

            self.board.show(Report(reached, self.seconds))

    def _checkpoint(
        self, problem: Problem, settings: Settings, limits: Limits, shard: Shard
    ) -> Record | None:
        from torchfvi.storage.checkpoints import checkpoint_path, read_checkpoint

        assert self._folder is not None
        path = checkpoint_path(self._folder, self._round)
        checkpoint = read_checkpoint(path, problem, settings)
        done = 0 if checkpoint is None else checkpoint.iterations
        if shard.least(done, problem.device) != -shard.least(-done, problem.device):
            raise ValueError(f"Cannot resume: the processes do not all see the same {path}.")
        if limits.iterations is not None and done > limits.iterations:
            raise ValueError(
                f"Cannot resume. {path} is already at iteration {done:,}, which is beyond "
                f"iterations={limits.iterations}."
            )
        return checkpoint


def _on_terminal() -> bool:
    try:
        return sys.stderr.isatty()
    except (AttributeError, ValueError):  # It is missing, or closed.
        return False


class _Terminated(BaseException):
    """Like KeyboardInterrupt, it passes through a model's `except Exception`."""


@contextlib.contextmanager
def _orderly_sigterm() -> Iterator[None]:
    """Let SIGTERM unwind the block before it ends the process. A caller's own handler is kept."""
    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGTERM) is not signal.SIG_DFL:
        yield
        return

    def unwind(*_: Any) -> None:
        signal.signal(signal.SIGTERM, signal.SIG_IGN)  # A second one must not cut the save short.
        raise _Terminated

    signal.signal(signal.SIGTERM, unwind)
    try:
        yield
    except _Terminated:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        signal.raise_signal(signal.SIGTERM)
        raise SystemExit(128 + signal.SIGTERM) from None  # Process 1 of a container survives that.
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
