"""`explain`: how a model would be solved, and what that would take."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch

from torchfvi.bellman.discretisation import Outlook
from torchfvi.bellman.mean_value import mean_value
from torchfvi.bellman.memory import WORKING, vector_bytes
from torchfvi.bellman.operator import LONG_HORIZON, Operator
from torchfvi.bellman.reachable import reachable
from torchfvi.bellman.row_cache import states_per_table
from torchfvi.bellman.search.post_decision import applies
from torchfvi.bellman.shard import Shard
from torchfvi.compiled.engine import Compiled
from torchfvi.errors import require_parameters
from torchfvi.memory import in_units
from torchfvi.model.checks import prepare
from torchfvi.model.modes import in_plain_mode
from torchfvi.model.resolving import resolve_model
from torchfvi.model.tensors import Named, rows_of
from torchfvi.monitor.report import table
from torchfvi.solvers.fixed_point import Limits, plan_operator, suits_host, why_torch
from torchfvi.solvers.multigrid import coarser
from torchfvi.solvers.settings import Settings
from torchfvi.solvers.trends.planning import with_blank_trend
from torchfvi.solving import solve

_SAMPLE_SECONDS = 0.02
_TRIALS = 6
"""The exact values that a search takes in torch, once an estimate has shown it where."""
_POLICY_SWEEPS, _PRODUCTS = 12, 800
"""Those of a typical policy iteration: sweeps, and products with a policy's matrix."""
_ROUNDS_SECONDS = 2.0
"""What the rounds of a trend take."""
_TREND_SWEEPS = 4
"""The actions hardly depend on what a trend leaves, so its solve ends soon."""
_PILOTS, _PLAN = 3, 0.015
"""A typical number of pilots, and the seconds that each takes before its first sweep."""
_CALL, _ENTRY, _ITERATION, _CHECKS = 2e-5, 1e-9, 7e-4, 0.025
"""In seconds: a product's call, an entry of it, an iteration's own work, and a solve's checks."""


@dataclass(frozen=True, repr=False)
class Explanation:
    """What `explain` found. Printing it gives a table.

    Attributes:
        name: The model's.
        engine: "compiled" or "torch".
        reason: Why that one. Where a model does not trace, it names the line.
        nodes: The states at which values are kept.
        draws: The terms of the largest expectation.
        candidates: The actions that a sweep scans at each node.
        structure: What was found in the model that saves work, as sentences.
        memory: A forecast of the bytes that the solve takes.
        seconds: A forecast of its time on this machine, from a sweep over a sample of the nodes.
    """

    name: str
    engine: str
    reason: str
    nodes: int
    draws: int
    candidates: int
    structure: tuple[str, ...]
    memory: int
    seconds: float

    def __repr__(self) -> str:
        first, *more = self.structure or ["nothing that saves work"]
        seconds = f"{float(f'{self.seconds:.2g}'):,g} s"
        rows = [("Model", self.name), ("Engine", f"{self.engine}: {self.reason}")]
        rows += [("Nodes", f"{self.nodes:,}"), ("Draws", f"{self.draws:,}")]
        rows += [("Actions", f"{self.candidates:,} scanned at each node"), ("Structure", first)]
        rows += [("", line) for line in more]
        return table([*rows, ("Forecast", f"about {seconds} and {in_units(self.memory)}")])


@in_plain_mode
@torch.no_grad()
def explain(
    model: Any, approximator: Any = None, sampler: Any = None, **options: Any
) -> Explanation:
    """Say how `solve` would go about a model, without solving it. The arguments are `solve`'s."""
    require_parameters("explain", solve, options)
    model, recommended = resolve_model(model)
    given = {name: options.get(name) for name in Settings.__dataclass_fields__}
    settings = Settings.merged(
        recommended, given | {"approximator": approximator, "sampler": sampler}
    )
    limits = Limits(**{name: options.get(name) for name in Limits.__dataclass_fields__})
    problem = prepare(
        model,
        options.get("device"),
        settings.dtype,
        suits_host=partial(suits_host, settings, limits),
    )
    settings = with_blank_trend(
        problem, settings, bool(limits.iterations or options.get("target_error"))
    )
    is_adaptive = settings.layout(problem).is_adaptive
    operator, settings = plan_operator(problem, settings, limits, Shard())
    reason, outlook = why_torch(operator), operator.discretisation.blank_outlook()
    wanted = reachable(operator)
    keeps_rows = wanted is None and operator.store.keeps(outlook)
    structure, share = _structure(operator, outlook, reason is None, keeps_rows), 1.0
    if wanted is not None:
        share = sum(map(len, wanted)) / (len(wanted) * operator.size)
        structure.append(f"only the {100 * share:.2g}% of nodes that can be reached are solved")
    seconds = _seconds(operator, outlook, settings, limits, keeps_rows, share)
    memory = _memory(operator, outlook, reason is None, keeps_rows)
    if operator.discretisation.basis.trend is not None:
        memory += WORKING
        structure.append("rounds of episodes first fit a trend, and place the nodes")
        seconds += _ROUNDS_SECONDS
    elif is_adaptive and problem.states.intervals:
        structure.append("rough solves first place the nodes")
        plans = _PLAN * len(problem.states.intervals) ** 2 + _ITERATION * (problem.horizon or 12)
        seconds = 1.5 * seconds + _PILOTS * plans
    return Explanation(
        problem.name,
        "torch" if reason else "compiled",
        reason or "the model traces, and the device is the CPU",
        operator.size,
        operator.discretisation.backup.draws,
        operator.greedy.candidates,
        tuple(structure),
        memory,
        seconds,
    )


def _structure(operator: Operator, outlook: Outlook, compiled: bool, keeps_rows: bool) -> list[str]:
    backup, labels, found = outlook.backup, operator.problem.states.labels, []
    if backup.held:
        names = ", ".join(labels[i] for i in sorted(backup.held))
        found.append(f"the expectation over {names} is taken once per sweep")
    if compiled and isinstance(engine := operator.greedy.engine, Compiled):
        for own in engine.sweep(operator.greedy, outlook).tables:
            shape = " x ".join(f"{len(axis.points):,}" for axis in own.axes) or "1"
            use = "holds an expectation exactly" if own.is_exact else "guides the scan"
            found.append(f"a table of {shape} post-decision states {use}")
    if operator.iid:
        names, count = ", ".join(operator.problem.iid), operator.iid.count
        found.append(f"only the mean over {count:,} draws of {names} is stored")
    if not compiled and operator.greedy.refines and applies(outlook):
        found.append("rows that are shared by post-decision state guide the scan")
    if backup.by_parts:
        found.append("parts of the next state share no shock, and are summed on their own")
    if keeps_rows:
        found.append("the rows of all actions are kept from sweep to sweep")
    return found


def _memory(operator: Operator, outlook: Outlook, compiled: bool, keeps_rows: bool) -> int:
    row, size = 12 * outlook.backup.merged, operator.size
    rows = size * row * (operator.problem.horizon is None)
    if keeps_rows:
        successor, options = outlook.backup.structure.successor, operator.greedy.candidates
        rows += 8 * size * options
        rows += row * (size if successor.state else 1) * (options if successor.action else 1)
    scratch = min(WORKING, 2**22 + 64 * size * operator.greedy.candidates)
    if compiled and not keeps_rows:  # It needs no chunks, and merges most of a row's successors.
        rows, scratch = rows // 2, min(WORKING // 4, scratch)
    return vector_bytes(operator.problem, size) + min(rows, operator.budget) + scratch


def _timed(work: Callable[[Named], Any], operator: Operator, most: int) -> float:
    """The seconds that `work` would take at all the nodes, from ever larger samples of them."""
    problem, size, count, times = operator.problem, operator.size, 1, [math.inf]
    while True:
        rows = torch.linspace(0, size - 1, count, device=problem.device).long()
        x = problem.with_period(rows_of(operator.nodes, rows), 0)
        for _ in range(1 + (count == 1)):  # The first call also plans.
            started = time.perf_counter()
            work(x)
            seconds = time.perf_counter() - started
        times.append(seconds)
        if count >= min(size, most) or seconds - min(times) > _SAMPLE_SECONDS:
            fixed = min(times) if count > 1 else 0.0
            return fixed + max(seconds - fixed, seconds / 4) * size / count
        count = min(size, most, 8 * count)


def _seconds(
    operator: Operator,
    outlook: Outlook,
    settings: Settings,
    limits: Limits,
    keeps_rows: bool,
    reached: float,
) -> float:
    problem, greedy, backup = operator.problem, operator.greedy, outlook.backup
    product, start = _CALL + _ENTRY * operator.size * min(backup.merged, 64), _CHECKS
    if keeps_rows and backup.stored_table(operator.rows) is None:
        wanted, options = greedy.wanted(*greedy.all_candidates()), greedy.candidates
        most = states_per_table(outlook, options)
        start += _timed(
            lambda x: backup.table(greedy.pairs(x, wanted), options, None), operator, most
        )
    if keeps_rows and not greedy.refines:
        shared = not backup.structure.successor.state
        sweep = _CALL + _ENTRY * operator.size * greedy.candidates * (
            1 if shared else min(backup.merged, 64)
        )
    elif not greedy.is_compiled(outlook) and greedy.dimension == 1 and applies(outlook):
        option = torch.arange(greedy.options, device=problem.device).repeat(_TRIALS)[:, None]
        shares = torch.full((len(option), 1, 1), 0.5, dtype=problem.dtype, device=problem.device)
        sweep = _timed(lambda x: greedy.q(outlook, x, option, shares), operator, 2**16)
    else:
        # Each sweep has a new outlook, and so makes its own tables.
        fresh = lambda: Outlook(backup, outlook.future, outlook.ahead)  # noqa: E731
        by_mean = operator.iid and problem.horizon is not None
        sweep = _timed(
            lambda x: (
                mean_value(greedy, fresh(), x)
                if by_mean
                else greedy.choose(fresh(), operator.iid.cases(x))
            ),
            operator,
            max(2**16 // operator.iid.count, 8),
        )
    if problem.horizon is not None:
        plain = not greedy.dimension and outlook.ahead is None and not problem.temperature
        plain &= not operator.iid
        if plain and problem.horizon >= LONG_HORIZON and greedy.is_compiled(outlook):
            return (
                start
                + problem.horizon * 4 * _ENTRY * operator.size * greedy.candidates * backup.entries
            )
        return start + problem.horizon * (reached * sweep + _ITERATION)
    if settings.method == "value" and 0 < problem.discount < 1:
        needed = math.log(settings.tolerance * (1 - problem.discount)) / math.log(problem.discount)
        return start + (limits.iterations or max(needed, 1)) * (sweep + _ITERATION / 2)
    usual = _POLICY_SWEEPS if operator.discretisation.basis.trend is None else _TREND_SWEEPS
    share = (limits.iterations or usual) / _POLICY_SWEEPS
    share *= 3 if problem.recursive else 1  # A policy's value is then itself iterated for.
    if greedy.refines and limits.iterations is None and settings.multigrid and coarser(operator):
        # Coarse levels leave few sweeps to the finest, and fewest where it is very fine.
        longest = max((axis.count for axis in (backup.basis.axes or {}).values()), default=0)
        share = min(1.0, max(0.12, (500 / max(longest, 1)) ** 0.6))
    return start + share * (_POLICY_SWEEPS * (sweep + _ITERATION) + _PRODUCTS * product)
