"""What a solve shows in TensorBoard."""

import importlib.util
import math
import re
import time
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from torchfvi.errors import dispensable, withheld
from torchfvi.monitor import sketches
from torchfvi.monitor.events import Events
from torchfvi.monitor.report import Report, Trial, described, table
from torchfvi.pacing import Pace
from torchfvi.solution import figures
from torchfvi.solution.handle import record_of
from torchfvi.solution.panels import Panel, Scale, solution_panels
from torchfvi.solution.solution import Solution
from torchfvi.solvers.progress import Progress
from torchfvi.solvers.record import Record
from torchfvi.threads import ONE_AT_A_TIME

_GLANCE = "at_a_glance"
"""TensorBoard sorts its groups by name, and opens the first ones."""

_MOST_ACTIONS = 4
_EVERY_ITERATION = 10_000
"""Up to here every iteration is logged; then every tenth, and so on for each power of ten."""


class Board:
    """Logs one solve. If a write fails, it warns once and falls silent."""

    def __init__(self, folder: Path) -> None:
        self._events: Events | None = Events(folder)
        self._started, self._pictures = time.monotonic(), Pace(10.0)
        self._step = self._earlier_rounds = 0
        self._curves: list[tuple[int, float, float, float]] = []

    def end_round(self, record: Record) -> None:
        """Under `target_error`, the next solve's iterations follow on from this one's."""
        self._step = self._earlier_rounds = self._earlier_rounds + record.iterations

    def watch(self, progress: Progress, partial: Callable[[], Record]) -> None:
        if progress.coarse:
            return
        self._step = self._earlier_rounds + progress.iteration
        if self._step % 10 ** max(math.ceil(math.log10(self._step / _EVERY_ITERATION)), 0) == 0:
            self._log(lambda events: self._iteration(events, progress, partial))
        if self._pictures.due():
            with self._pictures.working():
                self._draw(partial())

    def show(self, report: Report) -> None:
        """Log the end of the solve."""
        self._log(lambda events: self._results(events, report))
        self._draw(record_of(report.solution))
        with dispensable("The summary's picture"):
            png = sketches.card(record_of(report.solution).problem.name, report.headlines())
            self._log(lambda events: events.picture(self._step, f"{_GLANCE}/1_summary", png))

    def _log(self, write: Callable[[Events], None]) -> None:
        events, self._events = self._events, None
        if events is not None:
            with dispensable(f"Writing to {events.path}"):
                write(events)
                self._events = events

    def _iteration(self, events: Events, progress: Progress, partial: Callable[[], Record]) -> None:
        if not self._curves:
            events.start_at(self._step)
            events.text(self._step, "settings", _settings(partial()))
        self._curves.append((self._step, progress.distance, progress.bound, progress.target))
        numbers = {
            "distance": progress.distance,
            "error_bound": progress.bound,
            "actions_changed": progress.changed,
            "time": time.monotonic() - self._started,
        }
        events.scalars(self._step, {f"convergence/{name}": n for name, n in numbers.items()})

    def _results(self, events: Events, report: Report) -> None:
        record, step = record_of(report.solution), self._step
        numbers = _final_numbers(report)
        events.scalars(step, numbers)
        events.text(step, "summary", str(report))
        events.hyperparameters(described(record.problem, record.settings), numbers)
        if self._earlier_rounds > record.iterations:
            events.text(step, "settings", _settings(record))
        if report.trial is not None:
            events.histogram(step, "evaluation/returns", report.trial.evaluation.returns)

    def _draw(self, record: Record) -> None:
        if self._events is None:
            return
        with dispensable("Drawing the solution"):
            if self._curves:
                self._picture("2_convergence", [self._convergence(record)])
            value, *policies = solution_panels(record)
            self._picture("3_value", value)
            for k, panels in enumerate(policies[:_MOST_ACTIONS], 4):
                self._picture(f"{k}_{re.sub(':? ', '_', panels[0].quantity)}", panels)

    def _picture(self, name: str, panels: Sequence[Panel]) -> None:
        plotter = figures if importlib.util.find_spec("matplotlib") else sketches
        with ONE_AT_A_TIME, withheld():  # Such as of a letter that the font lacks.
            png = plotter.draw(panels)
        self._log(lambda events: events.picture(self._step, f"{_GLANCE}/{name}", png))

    def _convergence(self, record: Record) -> Panel:
        """On a log axis, which TensorBoard's own charts cannot be told to open with."""
        steps, *rows = np.array(self._curves).T
        curves = np.array(rows if record.problem.horizon is None else rows[:1])
        curves[~(np.isfinite(curves) & (curves > 0))] = np.nan
        legend = ("distance", "error bound", "tolerance")[: len(curves)]
        iterations = Scale("iteration", steps, discrete=True)
        return Panel("in units of the value", curves, iterations, legend=legend, log=True)


def brief_report(solution: Solution, seconds: float) -> Report:
    """With the error estimate and a few episodes, both of bounded work."""
    report = Report(solution, seconds)
    report.add_estimate()
    with dispensable("The evaluation"):
        report.trial = Trial.brief(solution)
    return report


def _settings(record: Record) -> str:
    return table(described(record.problem, record.settings).items())


def _final_numbers(report: Report) -> dict[str, float]:
    numbers: dict[str, float] = {}
    estimate = report.estimate
    if estimate is not None:
        own = ("expected_loss", "value_error", "policy_loss", "residual", "box_share")
        numbers |= {f"error_estimate/{name}": getattr(estimate, name) for name in own}
        numbers |= {f"error_estimate/from_{name}": part for name, part in estimate.parts.items()}
    if report.trial is not None:
        numbers["evaluation/return"] = report.trial.evaluation.mean
        numbers["evaluation/discounted_return"] = report.trial.evaluation.discounted_mean
    if (gain := record_of(report.solution).gain) is not None:
        numbers["evaluation/gain"] = gain
    return numbers
