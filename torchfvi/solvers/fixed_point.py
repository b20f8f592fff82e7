"""From a problem and its settings to a record, with nothing written and nothing shown."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch

from torchfvi.bellman.discretisation import Discretisation
from torchfvi.bellman.expectation.structure import draw_sample
from torchfvi.bellman.lookahead import check_lookahead
from torchfvi.bellman.memory import cache_budget, check_weights
from torchfvi.bellman.operator import Operator
from torchfvi.bellman.shard import Shard
from torchfvi.compiled.engine import Compiled
from torchfvi.errors import require_choice, require_count, require_positive, warn
from torchfvi.model.problem import Problem
from torchfvi.model.queries import parse_query
from torchfvi.solvers.dispatch import iterate
from torchfvi.solvers.improper_policies import without_idling
from torchfvi.solvers.progress import Progress, Start, Task
from torchfvi.solvers.record import Record
from torchfvi.solvers.settings import Settings

Watcher = Callable[[Progress, Callable[[], Record]], None]
"""Hears of each iteration. The second argument makes the partial record, on the last level."""

_FEW_PAIRS = 100_000
"""Of a node and an option. This is a guess: no GPU has been timed."""


@dataclass(frozen=True)
class Limits:
    """The options of `solve` that bound or place the work, and leave its answer as it is."""

    iterations: int | None = None
    max_iterations: int | None = None
    memory_budget: float | None = None
    engine: str | None = None

    def __post_init__(self) -> None:
        if self.engine is not None:
            require_choice("engine", self.engine, ("compiled", "torch"))
        if self.iterations is not None:
            require_count("iterations", self.iterations, most=10**9)
        if self.max_iterations is not None:
            require_count("max_iterations", self.max_iterations)
        if self.memory_budget is not None and self.memory_budget != 0:
            require_positive("memory_budget, in bytes,", self.memory_budget)
        if self.iterations is not None and self.max_iterations is not None:
            raise ValueError(
                "Give iterations, to run exactly so many, or max_iterations, not both."
            )

    @classmethod
    def to_check(cls, record: Record, most: int) -> "Limits":
        """Those of a solve that checks `record`, in at most so many iterations."""
        engine = None if record.discretisation.engine else "torch"
        return cls(None, None if record.problem.horizon else most, record.memory_budget, engine)

    def new_engine(self) -> Compiled | None:
        return None if self.engine == "torch" else Compiled()

    def are_met_by(self, record: Record) -> bool:
        if self.iterations is None or record.problem.horizon is not None:
            return record.converged
        return record.iterations == self.iterations


@torch.no_grad()
def plan_operator(
    problem: Problem,
    settings: Settings,
    limits: Limits,
    shard: Shard,
    like: Discretisation | None = None,
) -> tuple[Operator, Settings]:
    """The fitted operator, and the `settings` with each default and random node written out.

    It has the sample and the trace of an earlier round that it is `like` in all but the nodes.
    """
    if problem.iid and settings.interpolate_policy:
        raise ValueError(
            f"{problem.name} has IID states, on which its actions depend, so the nodes hold none "
            "to interpolate. Solve without interpolate_policy."
        )
    settings, layout = settings.with_draws(problem), settings.layout(problem)
    budget = int(
        shard.least(cache_budget(problem, layout.size, limits.memory_budget), problem.device)
    )
    if not settings.density:
        settings = replace(settings, approximator=layout.settled(settings.seed))
    basis = layout.build(settings.seed)
    check_weights(problem.name, basis, settings.density)
    if not basis.averages:
        warn(
            "Chebyshev is not an averager, so nothing is guaranteed: the iteration may diverge, "
            "and the tolerance bounds no error."
        )
    net = settings.net(problem, basis)
    if like is None:
        structure = draw_sample(problem, settings.sampler, settings.seed, basis.trend is not None)
        engine = limits.new_engine()
        discretisation = Discretisation(structure, basis, settings.density, engine, net=net)
    else:
        discretisation = like.on(basis, net)
    check_lookahead(discretisation, settings.lookahead)
    operator = Operator(discretisation, settings.search, budget, shard)
    if limits.engine == "compiled" and (reason := why_torch(operator)):
        raise ValueError(f'engine="compiled" cannot run {problem.name}: {reason}.')
    return operator, settings


def suits_host(settings: Settings, limits: Limits, problem: Problem) -> bool:
    """Whether the compiled engine is asked for, or would be done before a GPU had got going."""
    if limits.engine is not None:
        return limits.engine == "compiled"
    return settings.layout(problem).size * problem.actions.combinations <= _FEW_PAIRS


def why_torch(operator: Operator) -> str | None:
    """Why an operator's sweeps run on the torch engine, if they do."""
    discretisation, engine = operator.discretisation, operator.discretisation.engine
    if engine is None:
        return "it was asked for"
    with torch.no_grad():
        return engine.reason(operator.greedy, discretisation.blank_outlook())


@torch.no_grad()
def fixed_point(
    operator: Operator,
    settings: Settings,
    limits: Limits,
    start: Start,
    watcher: Watcher | None,
    is_pilot: bool = False,
) -> Record:
    """Iterate from `start`. If that gives no answer, the record's iterate has the `failure`."""
    discretisation = operator.discretisation

    def report(progress: Progress) -> None:
        assert watcher is not None
        watcher(progress, lambda: Record(discretisation, settings, progress.iterate))

    task = Task(
        settings.method,
        settings.tolerance,
        limits.iterations,
        limits.max_iterations,
        watcher and report,
        is_pilot=is_pilot,
    )
    result = iterate(operator, task, start, settings.multigrid)
    if getattr(operator.problem.preferences, "naive", False):
        result.choice = result.actions = None  # They are what is foreseen, and not what is done.
    if result.choice is not None:
        result.actions = None if operator.iid else operator.actions(result.choice)
        result.choice = result.choice.mapped(operator.gather)
    record = Record(discretisation, settings, result, memory_budget=limits.memory_budget)
    if result.failure is not None:
        return record
    if result.gain is not None:
        _check_gain(record.problem, result.gain, result.values, settings.tolerance)
    return without_idling(record, operator)


def _check_gain(problem: Problem, gain: float, values: torch.Tensor, tolerance: float) -> None:
    """The chain spends its time near the best states, so their rounding is the gain's."""
    rounding = torch.finfo(problem.dtype).eps * values.max().item()
    if rounding > max(1e-3 * abs(gain), 1e3 * tolerance):
        warn(
            f"The relative values of {problem.name} are so large that {problem.dtype} resolves its "
            f"gain, {gain:.4g}, only to about {rounding:.2g}. Use float64, or a smaller box.",
            RuntimeWarning,
        )


def check_horizon(problem: Problem, limits: Limits, initial: Any) -> None:
    """Refuse the options that a horizon leaves no room for."""
    if problem.horizon is None:
        return
    too_few = limits.max_iterations is not None and limits.max_iterations < problem.horizon
    if too_few or limits.iterations not in (None, problem.horizon):
        raise ValueError(
            f"{problem.name} has a horizon, so it takes exactly {problem.horizon} iterations."
        )
    if initial is not None and not isinstance(initial, Record | Start):
        raise ValueError(
            f"{problem.name} has a horizon: its final_value takes the place of initial."
        )


@torch.no_grad()
def starting_point(operator: Operator, initial: Any, checkpoint: Record | None) -> Start:
    """Zero, `initial`, or the `checkpoint` of this same solve."""
    problem, basis = operator.problem, operator.discretisation.basis
    if checkpoint is not None:
        values = checkpoint.iterate.table.to(problem.device, problem.dtype)
        held = checkpoint.iterate
        return Start(values, history=list(held.history), frontier=held.frontier, mould=held.mould)
    if initial is None or problem.horizon is not None:
        return Start()
    if isinstance(initial, Start):
        return initial
    if not isinstance(initial, Record):
        if not callable(initial):
            raise ValueError(f"initial must be a function of x or a Solution, not {initial!r}.")
        return Start(function=initial)
    earlier = initial.problem
    if sorted(earlier.states.labels) != sorted(problem.states.labels):
        raise ValueError(
            f"The initial solution has the states {', '.join(earlier.states.labels)}, and "
            f"{problem.name} has {', '.join(problem.states.labels)}."
        )
    nodes = problem.states.matrix(basis.nodes).to(earlier.device, earlier.dtype)
    own = earlier.states.matrix(initial.basis.nodes)
    if earlier.horizon is not None or not torch.equal(nodes, own):
        columns = earlier.states.split(
            {name: t.to(earlier.device) for name, t in basis.nodes.items()}
        )
        x = parse_query(earlier, earlier.states.group(earlier.states.typed(columns)), 0)
        values = initial.mean_value(x, 0)
        return Start(values.to(problem.device, problem.dtype))
    choice, greedy, mould = initial.iterate.choice, operator.greedy, initial.iterate.mould
    fits = earlier.device == problem.device and earlier.dtype == problem.dtype
    if (
        choice is None
        or choice.shares is None
        or not fits
        or choice.shares.shape != (len(own) * operator.iid.count, greedy.options, greedy.dimension)
    ):
        return Start(initial.iterate.values.to(problem.device, problem.dtype), mould=mould)
    choice = choice.mapped(lambda part: part[operator.iid.rows(operator.rows)])
    choice.radius = torch.full_like(choice.shares[..., 0], greedy.precision.spacing / 8)  # type: ignore[index]
    return Start(initial.iterate.values, choice=choice, mould=mould)
