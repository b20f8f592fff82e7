"""What is told of a finished solve, on the command line and in TensorBoard."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, fields
from typing import Any, Self

from torch import Tensor, nn

from torchfvi.accuracy.error import ErrorEstimate, estimate_error, leading_rows
from torchfvi.errors import dispensable, withheld
from torchfvi.model.problem import Problem
from torchfvi.simulation.evaluation import Evaluation, evaluate
from torchfvi.simulation.steps import steps_that_count
from torchfvi.solution.handle import record_of
from torchfvi.solution.panels import query_work
from torchfvi.solution.solution import Solution
from torchfvi.solvers.settings import Settings

Rows = list[tuple[str, str]]

_BRIEF_EPISODES, _BRIEF_WORK = 32, 2**23
_BRIEF_STEPS, _BRIEF_REFINED_STEPS = 200, 40
"""A step that refines a continuous action takes some ten times as long as one that does not."""

_BLANK_MODULE = frozenset(vars(nn.Module()))


@dataclass(frozen=True)
class Trial:
    """An evaluation, and where it took place."""

    evaluation: Evaluation
    place: str

    @classmethod
    def brief(cls, solution: Solution) -> Self:
        """A few short episodes in the solution's own model, with bounded work."""
        problem = record_of(solution).problem
        greedy = record_of(solution).greedy
        most = max(_BRIEF_REFINED_STEPS // greedy.dimension, 1) if greedy.refines else _BRIEF_STEPS
        steps = problem.horizon or int(min(steps_that_count(problem.discount), most))
        episodes = max(
            2, min(_BRIEF_EPISODES, _BRIEF_WORK // (steps * query_work(record_of(solution))))
        )
        with withheld(RuntimeWarning):
            return cls(evaluate(solution, None, episodes, steps), "the model")

    def rows(self) -> Rows:
        found = self.evaluation
        episodes = f"{len(found.returns):,} of {found.lengths.mean():,.4g} steps"
        episodes += " on average" * bool(found.lengths.min() < found.lengths.max())
        return [
            ("Return", _mean(found.mean, found.standard_error)),
            ("Discounted", _mean(found.discounted_mean, found.discounted_standard_error)),
            ("Episodes", f"{episodes}, in {self.place}"),
        ]


def _mean(mean: float, error: float) -> str:
    return f"{mean:.6g}" if math.isnan(error) else f"{mean:.6g} +/- {error:.2g}"


def _at_worst(bound: float) -> str:
    return f"at most about {float(f'{bound:.2g}'):g}, in the worst state"


@dataclass
class Report:
    """A solution, and as much as has been found out about it."""

    solution: Solution
    seconds: float
    trial: Trial | None = None
    estimate: ErrorEstimate | None = None

    def add_estimate(self) -> None:
        if record_of(self.solution).problem.preferences is not None:
            return
        with dispensable("The error estimate"):
            self.estimate = estimate_error(self.solution)

    def outcome(self) -> Rows:
        solution = self.solution
        count = f"{solution.iterations:,} iteration{'s' * (solution.iterations != 1)}"
        label = "Converged" if solution.converged else "Not converged"
        rows = [
            (label, f"{count} on {record_of(solution).basis.size:,} nodes, {self.seconds:.3g} s")
        ]
        gain = record_of(solution).gain
        return rows if gain is None else [*rows, ("Gain", f"{gain:.8g} per step")]

    def headlines(self) -> Rows:
        """The few lines that matter most."""
        rows, estimate = self.outcome(), self.estimate
        if self.trial is not None:
            rows += self.trial.rows()[::2]
        if estimate is None:
            return rows
        rows += leading_rows(estimate)
        if estimate.value_error < math.inf:
            rows.append(("Value error", _at_worst(estimate.value_error)))
        else:
            rows.append(("Residual", f"{estimate.residual:.2g}; no bound applies"))
        if estimate.policy_loss < math.inf:
            rows.append(("Policy loss", _at_worst(estimate.policy_loss)))
        return [*rows, ("Advice", estimate.advice)]

    def __str__(self) -> str:
        rows = [*self.outcome(), *(self.trial.rows() if self.trial else [])]
        return table(rows) + (f"\n\nError estimate\n{self.estimate}" if self.estimate else "")


def table(rows: Iterable[tuple[str, Any]]) -> str:
    return "\n".join(f"{label:<16} {text}" for label, text in rows)


def described(problem: Problem, settings: Settings) -> dict[str, Any]:
    """The model's name, its plain numbers and the solver's settings, as numbers and text."""
    model = problem.model
    held = {n: v for n, v in vars(model).items() if n not in _BLANK_MODULE and n[0] != "_"}
    held |= dict(model.named_parameters()) | dict(model.named_buffers())
    entries: dict[str, Any] = {"model": problem.name}
    for name, given in held.items():
        given = given.item() if isinstance(given, Tensor) and given.numel() == 1 else given
        if isinstance(given, bool | int | float | str):
            entries[f"model.{name}"] = given
    for field in fields(settings):
        given = getattr(settings, field.name)
        entries[field.name] = given if isinstance(given, bool | int | float) else str(given)
    return entries | {"device": str(problem.device)}
