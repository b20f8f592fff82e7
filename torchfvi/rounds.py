"""The rounds of one solve: pilots, the solve itself, and any that refine it."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

from torchfvi.accuracy.adaptation import Plan, adapted, fits
from torchfvi.accuracy.reference import is_sampled
from torchfvi.accuracy.refinement import solve_to_error
from torchfvi.approximation.linear import Linear
from torchfvi.approximation.samplers import Sobol
from torchfvi.approximation.trend import Trended
from torchfvi.bellman.shard import Shard
from torchfvi.errors import ConvergenceError, ModelError
from torchfvi.model.simulator import initial_states
from torchfvi.monitor.session import Session
from torchfvi.solution.solution import Solution
from torchfvi.solvers.fixed_point import Limits, fixed_point, plan_operator, starting_point
from torchfvi.solvers.progress import Start
from torchfvi.solvers.record import Record
from torchfvi.solvers.settings import DEFAULT_SAMPLER, Settings
from torchfvi.solvers.trends.planning import resuming, with_trend

_SHORT_TAILED = Sobol(DEFAULT_SAMPLER.n)


@dataclass
class Rounds:
    session: Session
    limits: Limits
    shard: Shard
    target_error: float | None

    def solved(self, plan: Plan) -> Record:
        """The last round's record.

        A model need not hold far in the tails: a normal income turns negative there. If the default
        draws leave it no answer, draws of equal weight are taken.
        """
        may_retreat = plan.settings.sampler == DEFAULT_SAMPLER and bool(
            plan.problem.shock_sizes or plan.problem.iid
        )
        try:
            record = self._from(plan)
            if not (may_retreat and _starts_dead(record)):
                return record
        except ModelError:
            if not may_retreat:
                raise
        return self._from(replace(plan, settings=replace(plan.settings, sampler=_SHORT_TAILED)))

    def _from(self, plan: Plan) -> Record:
        resumed = self._resumed(plan)
        plan = resumed or adapted(plan, self.limits, self.shard, self.session.watcher)
        if resumed is None:
            plan = self._trended(plan)
        plan.settings = plan.settings.with_draws(plan.problem)

        def solve_round(settings: Settings, start: Any) -> Record:
            is_alike = settings.sampler == plan.settings.sampler
            return self._round(replace(plan, settings=settings, start=start), is_alike)

        return solve_to_error(solve_round, plan.settings, plan.start, self.target_error)

    def _trended(self, plan: Plan) -> Plan:
        is_gridded = bool(self.limits.iterations or self.target_error)
        settings = with_trend(plan.problem, plan.settings, self.limits, is_gridded)
        if settings is plan.settings:
            return plan
        return Plan(plan.problem, settings, None if isinstance(plan.start, Start) else plan.start)

    def _resumed(self, plan: Plan) -> Plan | None:
        """With what the solver chose before. The first release chose even nodes and Sobol draws."""
        if (stored := self.session.stored()) is None:
            return None
        problem, settings, had = plan.problem.with_box(stored.box), plan.settings, stored.settings
        if settings.sampler == DEFAULT_SAMPLER and had.sampler == _SHORT_TAILED:
            settings = replace(settings, sampler=had.sampler)
        if isinstance(had.approximator, Trended):
            settings = resuming(problem, settings, had.approximator)
        elif fits(had.approximator, settings.layout(problem)):
            settings = replace(settings, approximator=had.approximator)
        elif settings.approximator is None and not settings.density and stored.version == 1:
            settings = replace(settings, approximator=Linear())
        return Plan(problem, settings, None)

    def _round(self, plan: Plan, is_alike: bool) -> Record:
        session, limits, problem = self.session, self.limits, plan.problem
        record = session.begin_round(problem, plan.settings, limits, self.shard)
        if record is None or problem.parameters or not limits.are_met_by(record):
            like = plan.like if is_alike else None
            operator, settings = plan_operator(problem, plan.settings, limits, self.shard, like)
            start = starting_point(operator, plan.start, record)
            if start.mould is None and plan.pilot is not None and problem.horizon is None:
                start = replace(start, mould=_on_nodes(plan.pilot, operator.discretisation.basis))
            record = fixed_point(operator, settings, limits, start, session.watcher)
            if record.iterate.failure is not None:
                raise ConvergenceError(record.iterate.failure, Solution(record))
        session.end_round(record)
        return record


@torch.no_grad()
def _on_nodes(record: Record, basis: Any) -> torch.Tensor:
    return record.mean_value(basis.nodes, 0)


@torch.no_grad()
def _starts_dead(record: Record) -> bool:
    if not is_sampled(record) or not record.iterate.table.isneginf().any():
        return False
    problem = record.problem
    starts = problem.with_period(initial_states(problem, 64, np.random.default_rng(0)), 0)
    return record.mean_value(starts, 0).isneginf().double().mean().item() > 0.5
