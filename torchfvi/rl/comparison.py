"""The outcome of `compare`: a table, and curves on shared TensorBoard axes."""

import os
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy import special

from torchfvi.simulation.evaluation import Evaluation, standard_error

OURS, RANDOM = "torchfvi", "random"
_ERRORS = (
    "± is one standard error; that of a difference is from episodes paired by seed. Regret is the "
    f"discounted sum of V - Q over an episode, by {OURS}'s solution."
)
_SEEDS = (
    "One training seed says little about an algorithm. Give --seeds for an interval over several.",
    "[low, high] is a 95% interval for the mean over training seeds, on these episodes.",
)
_FAIRNESS = (
    "torchfvi is given the model: its dynamics, rewards and shocks. The baselines are not, and "
    "learn from sampled steps alone. So this shows what having a model is worth."
)


@dataclass(frozen=True)
class Point:
    """How a policy did, after so many samples and seconds of training."""

    samples: int
    seconds: float
    evaluation: Evaluation
    regrets: np.ndarray
    """That of each episode."""

    @property
    def scores(self) -> dict[str, np.ndarray]:
        found = self.evaluation
        return {
            "return": found.returns,
            "discounted_return": found.discounted_returns,
            "regret": self.regrets,
        }


@dataclass
class Comparison:
    """Each policy's points by name. The last point of a run is its result.

    Attributes:
        runs: For each policy, the points of each training seed.
        notes: Sentences on how the policies were trained and evaluated.
    """

    runs: dict[str, list[list[Point]]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    @property
    def curves(self) -> dict[str, list[Point]]:
        """The points of each policy's first run."""
        return {name: runs[0] for name, runs in self.runs.items()}

    def add(self, name: str, run: int, point: Point) -> None:
        runs = self.runs.setdefault(name, [])
        runs += [[] for _ in range(len(runs), run + 1)]
        runs[run].append(point)

    def __str__(self) -> str:
        header = ["Policy", "Return", f"Less {OURS}'s", "Discounted", f"Less {OURS}'s", "Regret"]
        rows = [[*header, "Seconds", "Samples", "Seeds"], *map(self._row, self.runs)]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        rows.insert(1, ["-" * width for width in widths])
        lines = [f"| {' | '.join(map(str.ljust, row, widths))} |" for row in rows]
        several = any(len(runs) > 1 for runs in self.runs.values())
        return "\n".join([*lines, "", *self.notes, _ERRORS, _SEEDS[several], _FAIRNESS])

    def _row(self, name: str) -> list[str]:
        ends, ours = [run[-1] for run in self.runs[name]], self.curves[OURS][-1]
        cells = [name]
        for kind, own in ours.scores.items():
            scores = np.stack([point.scores[kind] for point in ends])
            cells.append(_summary(scores))
            if kind != "regret":
                cells.append("" if name == OURS else _summary(scores - own))
        seconds = np.mean([point.seconds for point in ends])
        seeds = "" if name in (OURS, RANDOM) else str(len(ends))
        return [*cells, f"{seconds:,.2f}", f"{min(point.samples for point in ends):,}", seeds]

    def log(self, log_dir: str | os.PathLike[str]) -> None:
        """Write a TensorBoard run for each policy, with its mean, and one for each of its seeds."""
        from torch.utils.tensorboard import SummaryWriter

        ends = [run[-1] for runs in self.runs.values() for run in runs]
        most_samples, most_seconds = max(p.samples for p in ends), max(p.seconds for p in ends)
        for name, runs in self.runs.items():
            if name in (OURS, RANDOM):
                # They do not learn, so each is a level line for as long as any other does.
                runs = [[*runs[0], replace(runs[0][0], samples=most_samples, seconds=most_seconds)]]
            folders = {name: runs}
            if len(runs) > 1:
                folders |= {f"{name}/seed_{k}": [run] for k, run in enumerate(runs)}
            for folder, own in folders.items():
                with SummaryWriter(str(Path(log_dir, folder).expanduser())) as writer:
                    for points in zip(*own, strict=False):
                        _write(writer, points)
                    if name == OURS:
                        writer.add_text("comparison", str(self))


def estimate(sample: np.ndarray) -> str:
    """A mean and its standard error."""
    return f"{sample.mean():.5g} ± {float(f'{standard_error(sample):.2g}'):g}"


def interval(means: np.ndarray) -> tuple[float, float]:
    """Student's 95% interval for the mean of a few runs."""
    half = special.stdtrit(len(means) - 1, 0.975) * standard_error(means)
    return means.mean() - half, means.mean() + half


def _summary(scores: np.ndarray) -> str:
    """Of the scores [seeds, episodes]."""
    if len(scores) == 1:
        return estimate(scores[0])
    low, high = interval(scores.mean(1))
    return f"{scores.mean():.5g} [{low:.4g}, {high:.4g}]"


def _write(writer: Any, points: tuple[Point, ...]) -> None:
    samples = round(np.mean([point.samples for point in points]))
    milliseconds = round(1000 * np.mean([point.seconds for point in points]))
    for tag in points[0].scores:
        means = np.array([point.scores[tag].mean() for point in points])
        writer.add_scalar(f"by_samples/{tag}", means.mean(), samples)
        writer.add_scalar(f"by_milliseconds/{tag}", means.mean(), milliseconds)
        for end, bound in zip(("low", "high"), interval(means), strict=True):
            if len(points) > 1:
                writer.add_scalar(f"interval/{tag}_{end}", bound, samples)
