"""`export`: a policy as a file that can be used without torchfvi."""

import csv
import os
from pathlib import Path

import torch
from torch import Tensor

from torchfvi.approximation.fitted import Fitted
from torchfvi.bellman.decision_rule import DecisionRule
from torchfvi.errors import ModelError
from torchfvi.exporting.graph import quietly, write_pt2
from torchfvi.exporting.onnx_format import require_onnx, write_onnx
from torchfvi.exporting.traceable_policy import (
    Actor,
    is_trend_alone,
    periods_of,
    traceable,
    with_tensors,
)
from torchfvi.exporting.verification import disagreement, trial_observations
from torchfvi.files import atomic
from torchfvi.model.devices import HOST
from torchfvi.model.modes import in_plain_mode
from torchfvi.solution.handle import record_of
from torchfvi.solution.interface import listed
from torchfvi.solution.policy import Policy
from torchfvi.solution.solution import Solution
from torchfvi.solvers.record import Record
from torchfvi.storage.records import moved

_GRAPHS = {".pt2": write_pt2, ".onnx": write_onnx}
_EXAMPLE = 23
"""The batch size that is traced. It is no likely size of anything else."""


@in_plain_mode
def export(policy: Policy | Solution, path: str | os.PathLike[str]) -> None:
    """Write a policy in the format that the ending of `path` names.

    `.pt2` (for `torch.export.load`) and `.onnx` map a batch of an environment's observations to
    its actions, as `policy.predict` does. Each is compared with the live policy before it takes
    its place. `.csv` lists the value and the policy at every node, in every period.

    Raises:
        ValueError: If the policy cannot be written in that format. Nothing is written then.
    """
    if not isinstance(policy, Solution | Policy):
        raise ValueError(f"export takes a Solution or its policy, not {type(policy).__name__}.")
    suffix = format_of(path)
    with torch.no_grad(), atomic(path) as temporary:
        if suffix == ".csv":
            _write_table(record_of(policy), temporary)
        else:
            _write_graph(moved(record_of(policy), HOST).rule, temporary, suffix)


def format_of(path: str | os.PathLike[str]) -> str:
    """The ending of `path`, if that names a format that can be written here."""
    suffix = Path(path).suffix.lower()
    if suffix not in (*_GRAPHS, ".csv"):
        raise ValueError(f"The name of an export must end in .pt2, .onnx or .csv, unlike {path}.")
    if suffix == ".onnx":
        require_onnx()
    return suffix


def _write_graph(rule: DecisionRule, path: Path, suffix: str) -> None:
    problem = rule.problem

    def refusal(reason: str) -> ValueError:
        return ValueError(
            f"The policy of {problem.name} cannot be exported as {suffix}: {reason}. "
            "A .csv of the nodes can always be exported."
        )

    if problem.preferences is not None:
        raise refusal(f"it has {problem.preferences}")
    if listed(problem) is not None:
        raise refusal("its states are a list of what an environment showed")
    if rule.outlooks.discretisation.basis.axes is None and not is_trend_alone(rule):
        raise refusal("its nodes are scattered. Solve it on a grid, such as Linear(100)")
    if periods_of(rule).start:
        raise refusal(f"its solve stopped at period {periods_of(rule).start}. Resume it first")
    observations = trial_observations(rule)
    try:
        with quietly():
            exported = _written(rule, observations, path, suffix)
        fault = disagreement(rule, exported, observations)
    except (OSError, MemoryError):
        raise
    except Exception as error:
        raise refusal(_reason(error)) from error
    if fault:
        raise refusal(f"the file does not act as the policy does: {fault}")


def _written(rule: DecisionRule, observations: Tensor, path: Path, suffix: str) -> Actor:
    def attempt(own: DecisionRule) -> Actor:
        actor = traceable(own, own.encoding.state(observations))
        return _GRAPHS[suffix](actor, own.problem, observations[:_EXAMPLE].clone(), path)

    try:
        return attempt(rule)
    except ModelError as error:
        if "numpy" not in str(error).lower():
            raise
    return attempt(with_tensors(rule))


def _reason(error: BaseException) -> str:
    """Why tracing or converting failed, in one line, and what to do about it."""
    while error.__cause__ is not None:
        error = error.__cause__
    text = next(iter(str(error).strip().splitlines()), "")[:200].rstrip(".")
    return (
        f"it cannot be written as a fixed graph ({type(error).__name__}: {text}). The model must "
        "use common torch operations, with no NumPy or SciPy function, .item() or `if` on a "
        "tensor. With solve(..., interpolate_policy=True), neither transition nor shocks is needed"
    )


def _write_table(record: Record, path: Path) -> None:
    problem, basis, rule = record.problem, record.shown, record.rule
    states, actions, timed = problem.states, problem.actions, problem.horizon is not None

    def unused(name: str) -> str:
        return unused(f"{name}_") if name in (*states.labels, *actions.labels) else name

    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        shown = listed(problem) or {}
        labels = [*states.labels, *(name for name in shown if name != "state")]
        writer.writerow([*[unused("t")] * timed, *labels, unused("value"), *actions.labels])
        named = {
            timed + start + i: variable
            for start, space in ((0, states), (len(labels) + 1, actions))
            for i, variable in space.discretes.items()
            if variable.names
        }
        for t in periods_of(rule):
            x = problem.with_period(basis.nodes, t)
            if record.basis.trend is None:
                value = Fitted(basis, record.outlooks.values_at(t)).at_nodes()
            else:
                value = record.value(x, t)
            columns = [*(x | shown).values()] if shown else states.split(x)
            columns += [value, *actions.split(rule.act(x))]
            columns = [x["t"], *columns] if timed else columns
            cells = [column.tolist() for column in columns]
            for k, variable in named.items():
                cells[k] = [variable.names[i] for i in variable.name_index(columns[k]).tolist()]  # type: ignore[index]
            writer.writerows(zip(*cells, strict=True))
