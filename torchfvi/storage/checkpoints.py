"""Saving a solve as it goes, and finding it again."""

import dataclasses
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchfvi.errors import dispensable
from torchfvi.model.problem import Problem
from torchfvi.pacing import Pace
from torchfvi.solvers.progress import Progress
from torchfvi.solvers.record import Record
from torchfvi.solvers.settings import Settings
from torchfvi.storage.records import Stored, save

_SECONDS = 2.0


def checkpoint_files(folder: Path) -> list[Path]:
    return sorted(folder.glob("checkpoint*.safetensors"))


def checkpoint_path(folder: Path, round_: int) -> Path:
    """Under `target_error` each round has its own, so that resuming retraces the same rounds."""
    return folder / f"checkpoint{f'-{round_}' * (round_ > 1)}.safetensors"


def opened(path: Path) -> Stored | None:
    try:
        return Stored(path) if path.exists() else None
    except ValueError as error:
        raise ValueError(f"Cannot resume. {error}") from error


def read_checkpoint(path: Path, problem: Problem, settings: Settings) -> Record | None:
    """The checkpoint, if there is one. One for another model or other settings is refused."""
    if (stored := opened(path)) is None:
        return None
    cure = "To start afresh, use another log_dir, or leave out resume."
    try:
        checkpoint = stored.record(problem) if stored.settings.dtype == problem.dtype else None
    except ValueError as error:
        raise ValueError(f"Cannot resume. {error}") from error
    settings = settings.with_draws(problem)
    if not settings.density:
        approximator = settings.layout(problem).settled(settings.seed)
        settings = dataclasses.replace(settings, approximator=approximator)
    for field in dataclasses.fields(settings):
        had, wanted = getattr(stored.settings, field.name), getattr(settings, field.name)
        if not _same(had, wanted):
            raise ValueError(
                f"Cannot resume. {path} is of a solve with other settings: its {field.name} was "
                f"{had!r}, not {wanted!r}. {cure}"
            )
    return checkpoint


def _same(one: Any, other: Any) -> bool:
    if isinstance(one, Tensor) or isinstance(other, Tensor):
        both = isinstance(one, Tensor) and isinstance(other, Tensor) and one.shape == other.shape
        return both and torch.allclose(one.cpu().double(), other.cpu().double(), 1e-12, 0)
    if dataclasses.is_dataclass(one):
        return type(one) is type(other) and _same(vars(one), vars(other))
    if isinstance(one, dict) and isinstance(other, dict):
        return one.keys() == other.keys() and all(_same(one[key], other[key]) for key in one)
    return bool(one == other)


class Checkpointer:
    """Keeps the last iteration at hand, and writes it from time to time and when told to."""

    def __init__(self, folder: Path, resumes: bool) -> None:
        self._folder, self._pace = folder, Pace(_SECONDS)
        self._stale = [] if resumes else checkpoint_files(folder)
        self._unsaved: tuple[int, Callable[[], Record]] | None = None
        self._round = 1

    def watch(self, progress: Progress, partial: Callable[[], Record]) -> None:
        if progress.coarse:
            return
        if self._stale:
            self._set_aside()
        self._unsaved = progress.iteration, partial
        if self._pace.due():
            with self._pace.working():
                self.flush()

    def flush(self) -> None:
        """Write the last iteration, unless it has been written."""
        if self._unsaved is None:
            return
        count, partial = self._unsaved
        with dispensable("Saving a checkpoint"):
            record = partial()
            # A signal may have come between the next iteration's entry and its values.
            history, values = record.iterate.history[:count], record.iterate.known
            iterate = dataclasses.replace(record.iterate, values=values, history=history)
            path = checkpoint_path(self._folder, self._round)
            save(dataclasses.replace(record, iterate=iterate), path)
            self._unsaved = None

    def end_round(self, record: Record) -> None:
        self._unsaved = record.iterations, lambda: record
        self.flush()
        self._unsaved, self._round = None, self._round + 1

    def _set_aside(self) -> None:
        """Forgetting `resume` once must not cost the work of the solve before."""
        stale, self._stale = self._stale, []
        with dispensable("Setting the earlier checkpoint aside"):
            for path in stale:
                path.replace(path.with_name(f"previous-{path.name}"))
