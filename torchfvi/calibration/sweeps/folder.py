"""A sweep's folder: one subfolder for each point, with its solution and its row in TensorBoard."""

import itertools
import json
import os
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchfvi.calibration.sweeps.points import Point, as_float, described, digest, is_number
from torchfvi.calibration.sweeps.warm_starts import Outcome
from torchfvi.files import atomic
from torchfvi.model.simulator import initial_states
from torchfvi.solution.handle import record_of
from torchfvi.solution.solution import Solution, load

_SOLUTION, _INDEX = "solution.safetensors", "sweep.json"
_INCIDENTAL = ("device", "memory_budget", "progress")
"""Options that leave the answer as it is, and so may change when a sweep is resumed."""


class Folder:
    """A point's subfolder is named after its parameters and options, and not its position.

    So a sweep that is reordered or extended finds what was solved, and overwrites nothing.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        parameters: list[dict[str, Any]],
        options: Mapping[str, Any],
    ) -> None:
        self.path, self.parameters = Path(path).expanduser(), parameters
        if self.path.exists() and not self.path.is_dir():
            raise ValueError(f"log_dir must be a folder, and {path} is a file.")
        self.path.mkdir(parents=True, exist_ok=True)
        shared = digest(
            {n: v for n, v in options.items() if n not in _INCIDENTAL and v is not None}
        )
        # The answer then depends on the start, which is a function or a solution, and has no name.
        self.reusable = options.get("iterations") is None or options.get("initial") is None
        seen: Counter[str] = Counter()
        self.places = []
        for name in (digest([own, shared]) for own in parameters):
            seen[name] += 1
            self.places.append(self.path / (name if seen[name] == 1 else f"{name}-{seen[name]}"))

    def stored(self, point: Point) -> Outcome | None:
        """The point's saved solution, if it has one that is for this very model."""
        file = self.places[point.index] / _SOLUTION
        if not (self.reusable and file.exists()):
            return None
        try:
            return Outcome(point.index, load(file, point.model, point.options.get("device")))
        except ValueError:
            return None

    def keep(self, outcome: Outcome) -> None:
        """Write a new outcome. What it replaces, from an older model, is set aside."""
        place = self.places[outcome.index]
        if outcome.solution is not None and (place / _SOLUTION).exists():
            names = (place / f"older-{k}.safetensors" for k in itertools.count(1))
            (place / _SOLUTION).rename(next(name for name in names if not name.exists()))
        # The row first, so that a point which counts as done always has one.
        self._write_row(place, self.parameters[outcome.index], outcome.solution)
        if outcome.solution is not None:
            outcome.solution.save(place / _SOLUTION)

    def write_index(self, solutions: list[Solution | None], failures: dict[int, Exception]) -> None:
        """List the points in order, with their subfolders."""
        entries = [
            {
                "parameters": {name: _shown(value) for name, value in own.items()},
                "folder": place.name,
                "solved": solution is not None,
                "error": str(failures[k]) if k in failures else None,
            }
            for k, (own, place, solution) in enumerate(
                zip(self.parameters, self.places, solutions, strict=True)
            )
        ]
        with atomic(self.path / _INDEX) as temporary:
            temporary.write_text(json.dumps(entries, indent=2) + "\n", encoding="utf-8")

    def _write_row(
        self, place: Path, parameters: dict[str, Any], solution: Solution | None
    ) -> None:
        from torch.utils.tensorboard import SummaryWriter

        for older in place.glob("events.out.tfevents.*"):
            older.unlink()
        # Every row names every metric, since TensorBoard takes its columns from any one of them.
        metrics = {"solved": 0.0, "value": np.nan, "iterations": np.nan}
        if solution is not None:
            metrics = {
                "solved": 1.0,
                "value": headline(solution),
                "iterations": solution.iterations,
            }
        with SummaryWriter(str(place)) as writer:
            shown = {name: _shown(value) for name, value in parameters.items()}
            writer.add_hparams(shown, {f"sweep/{n}": v for n, v in metrics.items()}, run_name=".")


@torch.no_grad()
def headline(solution: Solution) -> float:
    """The mean value at a fixed sample of initial states, or else the gain."""
    if (gain := record_of(solution).gain) is not None:
        return gain
    states = initial_states(record_of(solution).problem, 256, np.random.default_rng(0))
    return solution.value(states).mean().item()


def _shown(value: Any) -> bool | float | str:
    if isinstance(value, bool) or (type(value) is int and is_number(value)):
        return value
    return as_float(value) if is_number(value) else described(value)
