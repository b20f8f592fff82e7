"""The outcome of `compare`: a table, and curves on shared TensorBoard axes."""

import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from torchfvi.simulation.evaluation import Evaluation, standard_error

OURS, RANDOM = "torchfvi", "random"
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


@dataclass
class Comparison:
    """Each policy's points by name. The last point is its result.

    Attributes:
        notes: Sentences on how the policies were trained and evaluated.
    """

    curves: dict[str, list[Point]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    def __str__(self) -> str:
        header = ["Policy", "Return", f"Less {OURS}'s", "Discounted", f"Less {OURS}'s"]
        rows = [[*header, "Seconds", "Samples"], *map(self._row, self.curves)]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        rows.insert(1, ["-" * width for width in widths])
        lines = [f"| {' | '.join(map(str.ljust, row, widths))} |" for row in rows]
        errors = "± is one standard error; that of a difference is from episodes paired by seed."
        return "\n".join([*lines, "", *self.notes, errors, _FAIRNESS])

    def _row(self, name: str) -> list[str]:
        last, ours = self.curves[name][-1], self.curves[OURS][-1].evaluation
        cells = [name]
        for kind in ("returns", "discounted_returns"):
            returns = getattr(last.evaluation, kind)
            cells.append(estimate(returns))
            cells.append("" if name == OURS else estimate(returns - getattr(ours, kind)))
        return [*cells, f"{last.seconds:,.2f}", f"{last.samples:,}"]

    def log(self, log_dir: str | os.PathLike[str]) -> None:
        """Write one TensorBoard run for each policy, all with the same tags."""
        from torch.utils.tensorboard import SummaryWriter

        ends = [points[-1] for points in self.curves.values()]
        most_samples, most_seconds = max(p.samples for p in ends), max(p.seconds for p in ends)
        for name, points in self.curves.items():
            if name in (OURS, RANDOM):
                # They do not learn, so each is a level line for as long as any other does.
                points = [*points, Point(most_samples, most_seconds, points[-1].evaluation)]
            with SummaryWriter(str(Path(log_dir, name).expanduser())) as writer:
                for point in points:
                    _write(writer, point)
                if name == OURS:
                    writer.add_text("comparison", str(self))


def estimate(sample: np.ndarray) -> str:
    """A mean and its standard error."""
    return f"{sample.mean():.5g} ± {float(f'{standard_error(sample):.2g}'):g}"


def _write(writer: Any, point: Point) -> None:
    means = {"return": point.evaluation.mean, "discounted_return": point.evaluation.discounted_mean}
    for tag, mean in means.items():
        writer.add_scalar(f"by_samples/{tag}", mean, point.samples)
        writer.add_scalar(f"by_milliseconds/{tag}", mean, round(1000 * point.seconds))
