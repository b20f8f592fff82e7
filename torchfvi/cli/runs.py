"""Run folders: making one that is new, and opening one that was saved."""

import contextlib
import functools
import itertools
import json
import os
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import click

from torchfvi.cli.console import quoted
from torchfvi.cli.options import Command, SolverOptions
from torchfvi.cli.sources import ModelSource
from torchfvi.files import atomic
from torchfvi.solution.solution import Solution, load

SETTINGS, SOLUTION = "settings.json", "solution.safetensors"
_VERSION = 1


def new_folder(parent: Path, name: str) -> Path:
    """Make `parent/name_1`, or the next such folder. No two commands ever get the same."""
    stem = re.sub(r"[^\w.-]+", "-", name).strip(".-")[:80] or "run"
    parent.mkdir(parents=True, exist_ok=True)
    taken = (re.fullmatch(rf"{re.escape(stem)}_(\d+)", entry.name) for entry in parent.iterdir())
    for number in itertools.count(1 + max((int(m[1]) for m in taken if m), default=0)):
        try:
            (parent / f"{stem}_{number}").mkdir()
            break
        except FileExistsError:
            continue
    return parent / f"{stem}_{number}"


def tensorboard_hint(folder: Path) -> str:
    """The command that opens TensorBoard on `folder`."""
    return f"tensorboard --logdir {quoted(folder)}"


@dataclass(frozen=True)
class Run:
    """One solve's folder, and what was asked of it."""

    folder: Path
    source: ModelSource
    options: SolverOptions

    def save_settings(self, **notes: Any) -> None:
        """Write what `open` needs, and `notes` for a reader."""
        record = {
            "version": _VERSION,
            "model": self.source.reference,
            "parameters": dict(self.source.texts),
            "options": dict(self.options.typed),
        }
        if self.source.file is not None:
            with contextlib.suppress(ValueError):  # On Windows no path leads to another drive.
                way = os.path.relpath(self.source.file, self.folder.resolve())
                record["model_file"] = Path(way).as_posix()
        with atomic(self.folder / SETTINGS) as temporary:
            temporary.write_text(json.dumps(record | notes, indent=2) + "\n", encoding="utf-8")

    @classmethod
    def open(cls, path: Path, model: str | None = None) -> Self:
        """The run in the folder `path`. `model` says where its model is now, if that has moved."""
        folder = path.parent if path.name in (SETTINGS, SOLUTION) else path
        record = _read_settings(folder)
        source = ModelSource.located(model or record["model"], record["parameters"])
        if model is None and source.file is not None:
            # First beside the run, since a project may have been moved or copied as a whole.
            places = [folder.resolve() / record.get("model_file", ""), source.file]
            found = next((place for place in places if place.is_file()), None)
            if found is None:
                raise ValueError(
                    f"The model of {folder} was in {source.file}, which is gone. "
                    "Say where it is now, with --model FILE.py:Name."
                )
            source = source.moved_to(found)
        return cls(folder, source, SolverOptions(record["options"]))

    @property
    def finished(self) -> bool:
        return (self.folder / SOLUTION).exists()

    @property
    def resume_hint(self) -> str:
        return f"torchfvi resume {quoted(self.folder)}"

    def solution(self, device: str | None = None) -> Solution:
        """The saved solution, for the model as its code is now."""
        if not self.finished:
            raise ValueError(f"{self.folder} has no solution yet. Go on with: {self.resume_hint}")
        return load(self.folder / SOLUTION, self.source.make(), device)


def _read_settings(folder: Path) -> dict[str, Any]:
    file = folder / SETTINGS
    if not file.is_file():
        inside = sorted(folder.glob(f"*/{SETTINGS}"), key=os.path.getmtime)
        hint = f"Did you mean {inside[-1].parent}?" if inside else "torchfvi solve makes one."
        fault = f"has no {SETTINGS}" if folder.exists() else "does not exist"
        raise ValueError(f"{folder} is not a run folder: it {fault}. {hint}")
    try:
        record = json.loads(file.read_bytes())
        kinds = {"version": int, "model": str, "parameters": dict, "options": dict}
        wrong = [name for name, kind in kinds.items() if not isinstance(record.get(name), kind)]
    except (ValueError, AttributeError) as error:
        raise ValueError(f"{file} is not the settings of a run: it is no JSON object.") from error
    if wrong:
        raise ValueError(f"{file} is not the settings of a run: it has no {wrong[0]}.")
    if record["version"] > _VERSION:
        raise ValueError(f"{file} was written by a newer torchfvi. Upgrade torchfvi.")
    return record


def run_argument(command: Command) -> Command:
    """Add RUN and --model. The command gets `run`, a `Run`."""

    @click.argument("folder", metavar="RUN", type=click.Path(path_type=Path))
    @click.option("--model", metavar="FILE.py:Name", help="Where the run's model is, if it moved.")
    @functools.wraps(command)
    def with_run(folder: Path, model: str | None, **rest: Any) -> Any:
        return command(run=Run.open(folder, model), **rest)

    return with_run
