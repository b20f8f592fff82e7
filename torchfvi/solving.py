"""`solve`: resolve, check, plan, iterate, verify, return."""

import os
from collections.abc import Callable
from functools import partial
from typing import Any

import torch

from torchfvi.accuracy.adaptation import Plan
from torchfvi.accuracy.verification import verify
from torchfvi.approximation.approximator import Approximator
from torchfvi.approximation.samplers import Sampler
from torchfvi.bellman.search.settings import Search
from torchfvi.bellman.shard import Shard, join_processes
from torchfvi.gradients.implicit import check_differentiable, make_differentiable
from torchfvi.model.checks import prepare
from torchfvi.model.modes import in_plain_mode
from torchfvi.model.resolving import resolve_model
from torchfvi.model.simulator import check_initial_state
from torchfvi.monitor.session import Session
from torchfvi.rounds import Rounds
from torchfvi.solution.handle import record_of
from torchfvi.solution.solution import Solution
from torchfvi.solvers.fixed_point import (
    Limits,
    check_horizon,
    suits_host,
)
from torchfvi.solvers.progress import Start
from torchfvi.solvers.settings import Settings


def solve(
    model: Any,
    approximator: Approximator | None = None,
    sampler: Sampler | None = None,
    *,
    search: Search | None = None,
    method: str | None = None,
    tolerance: float | None = None,
    seed: int | None = None,
    device: torch.device | str | int | None = None,
    dtype: torch.dtype | None = None,
    engine: str | None = None,
    initial: Solution | Callable[[Any], Any] | None = None,
    iterations: int | None = None,
    max_iterations: int | None = None,
    multigrid: bool | None = None,
    lookahead: int | None = None,
    interpolate_policy: bool | None = None,
    target_error: float | None = None,
    differentiable: bool = False,
    memory_budget: float | None = None,
    distributed: bool = False,
    log_dir: str | os.PathLike[str] | None = None,
    resume: bool = False,
    progress: bool | None = None,
) -> Solution:
    """Solve a stochastic dynamic program by fitted value iteration.

    An option left at None takes a registered model's recommended value, or else the default.

    Args:
        model: An `SDP`, an `SDPEnv`, a registered name, or a Gymnasium environment or its id.
        approximator: How values on the nodes extend to the box. Default: `Linear(Adaptive())`,
            whose nodes the solver places.
        sampler: How the shocks are drawn, once. Default: `Stratified(256)`.
        search: The search over continuous actions. Default: `Search()`.
        method: "policy" (default), or "value" for the papers' plain iteration.
        tolerance: A bound on the value's distance to the fitted operator's fixed point. Default:
            1e-6. It tightens where the values or their local differences are small, and is floored
            at what `dtype` resolves.
        seed: Fixes the sample. Default: 0. The global random state is neither read nor changed.
        device: Default: CUDA where there is one. A model that works only on the CPU is solved
            there, and its results still arrive on `device`.
        dtype: torch.float64 (default) or torch.float32.
        engine: "compiled" or "torch". Default: compiled, on a CPU and where the model traces.
            `explain` says which runs, and why.
        initial: A function of `x`, or an earlier solution, to start from.
        iterations: Run exactly so many iterations, whether or not they converge.
        max_iterations: Raise `ConvergenceError` after so many.
        multigrid: Start policy iteration from coarser grids where that pays. Default: True.
        lookahead: The steps that the policy searches through the model, with discrete actions,
            before it uses the fitted value. Default: 1.
        interpolate_policy: Act by interpolating the nodes' actions: quicker, and less exact.
        target_error: Refine nodes and draws until the estimated error of the value is this small.
        differentiable: Let gradients pass from the solution's answers to the model's parameters.
        memory_budget: Bytes. The operator is kept as far as it fits, and the rest recomputed.
            Default: half of the free memory.
        distributed: Share this solve among the processes of torch.distributed.
        log_dir: A folder for TensorBoard events and checkpoints. Without it, nothing is written.
        resume: Go on from the checkpoint in `log_dir`, if there is one. One for other settings or
            parameters is refused.
        progress: Show a progress bar. Default: for long solves on a terminal.

    Raises:
        ModelError: For a fault in the model.
        ValueError: For a bad argument, or a problem too large for memory.
        ConvergenceError: If there is no answer. Its `solution` is what was reached.

    Warns:
        AccuracyWarning: If the policy earns nothing like what the value promises, or rounding has
            swallowed the differences between the rewards.
        BoxWarning: If moving an edge of the box would change the value or the policy from the
            initial states by about 1% or more.
    """
    session = Session(log_dir, resume, progress)
    return solve_in(
        session,
        session.conclude,
        model,
        approximator=approximator,
        sampler=sampler,
        search=search,
        method=method,
        tolerance=tolerance,
        seed=seed,
        device=device,
        dtype=dtype,
        engine=engine,
        initial=initial,
        iterations=iterations,
        max_iterations=max_iterations,
        multigrid=multigrid,
        lookahead=lookahead,
        interpolate_policy=interpolate_policy,
        target_error=target_error,
        differentiable=differentiable,
        memory_budget=memory_budget,
        distributed=distributed,
    )


@in_plain_mode
def solve_in(
    session: Session,
    conclude: Callable[[Solution], None],
    model: Any,
    *,
    device: torch.device | str | int | None = None,
    engine: str | None = None,
    initial: Solution | Callable[[Any], Any] | None = None,
    iterations: int | None = None,
    max_iterations: int | None = None,
    target_error: float | None = None,
    differentiable: bool = False,
    memory_budget: float | None = None,
    distributed: bool = False,
    **given: Any,
) -> Solution:
    """The whole of a solve. `conclude` has the solution before a warning can cost it."""
    # Resolve
    model, recommended = resolve_model(model)
    settings = Settings.merged(recommended, given)
    limits = Limits(iterations, max_iterations, memory_budget, engine)
    shard, device = join_processes(device) if distributed else (Shard(), device)
    start = record_of(initial) if isinstance(initial, Solution) else initial

    # Check
    like = start.like if isinstance(start, Start) else None
    problem = prepare(
        model,
        device,
        settings.dtype,
        differentiable,
        like,
        start,
        partial(suits_host, settings, limits),
    )
    check_horizon(problem, limits, start)
    if like is None:
        check_initial_state(problem)
    if differentiable:
        check_differentiable(problem, settings)

    # Plan and iterate
    with session.watching(problem.name, shard):
        rounds = Rounds(session, limits, shard, target_error)
        record = rounds.solved(Plan(problem, settings, start))

    # Verify
    if differentiable:
        make_differentiable(record)
    solution = Solution(record)
    conclude(solution)
    verify(record, is_cut_short=iterations is not None and problem.horizon is None)
    return solution
