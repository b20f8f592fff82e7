"""Value iteration and policy iteration, for a discount below one.

Both end on a bound for the distance to the fixed point V, from one sweep with d = T v − v:

    ‖V − T v‖ ≤ β/(1−β) ‖d‖,   and   T v + β/(1−β) min d ≤ V ≤ T v + β/(1−β) max d  (MacQueen).

Where a step can end, the end counts as one more state, with d = 0. Where steps have discounts of
their own, β is the policy's effective discount, and no less than the model's: see `compounding`.
"""

import math

import torch
from torch import Tensor

from torchfvi.bellman.search.settings import Effort
from torchfvi.bellman.transition_matrix import Chain
from torchfvi.solvers.compounding import Compounding
from torchfvi.solvers.policy_evaluation import LinearSolver
from torchfvi.solvers.progress import Iterate
from torchfvi.solvers.recursive import policy_value
from torchfvi.solvers.run import Run, Sweep
from torchfvi.solvers.schedule import Schedule

_MOST_GRADES = 12
_DIVERGED = 1e4
"""A step this many times the smallest so far is divergence: a contraction's steps never grow."""


def value_iteration(run: Run) -> Iterate:
    """The papers' plain iteration, v ← A Rₙ v."""
    compounding, averages, smallest = Compounding(run), run.basis.averages, math.inf
    while True:
        beta, count = compounding.discount, len(run.history) + 1
        weight, limit = beta / (1 - beta), 1000 + math.ceil(80 / (1 - beta))
        slack = run.finest * (1 - beta) / 64 if run.operator.greedy.refines else 0.0
        sweep = run.sweep(Effort.GLOBAL, slack)
        bound = weight * sweep.size if sweep.comparable else math.inf
        met, overflowed = run.met(sweep, bound, weight), not sweep.new.max() < math.inf
        last = count >= (run.task.iterations or run.task.max_iterations or limit)
        if (met or last or count.bit_count() == 1) and not overflowed:
            # A policy's matrix costs more than a sweep, so it is not made for each.
            compounding.follow(sweep)
            if compounding.discount > beta:
                bound = sweep.size * compounding.discount / (1 - compounding.discount)
                met = met and (bound <= run.tolerance or 1 - compounding.discount > (1 - beta) / 2)
                limit = 1000 + math.ceil(80 / (1 - compounding.discount))
        if compounding.endless:
            vast = not sweep.scale < torch.finfo(sweep.new.dtype).max ** 0.8
            if (met or last or vast) and run.task.iterations is None:
                return run.result(False, math.inf, compounding.failure)
            met, bound = False, math.inf
        run.move_to(sweep.new, bound)
        step = run.history[-1]
        smallest = min(smallest, max(step, run.tolerance))
        grew = not averages and step > _DIVERGED * smallest and run.task.iterations is None
        if overflowed or grew:
            return run.result(False, math.inf, _divergence(run))
        if (met and run.task.iterations is None) or run.exhausted(limit):
            return run.result(met, bound)


def _divergence(run: Run) -> str:
    found = (
        f"The iteration for {run.problem.name} diverged, with a step of {run.history[-1]:.3g} "
        f"at iteration {len(run.history)}."
    )
    if run.basis.averages:
        return f"{found} The values overflow {run.problem.dtype}: scale the rewards down."
    return f"{found} A polynomial fit can do that; Linear, Spline and Kernel cannot."


def policy_iteration(run: Run) -> Iterate:
    """Howard's method, as Newton's: v ← v + (I − P)⁻¹ (T v − v), with P of the greedy policy."""
    beta, can_end = run.problem.discount, run.operator.discretisation.structure.can_end
    schedule, solver, compounding = Schedule(run, 1 / (1 - beta)), LinearSolver(), Compounding(run)
    exact, last = False, math.inf
    while True:
        sweep = schedule.sweep()
        compounding.follow(sweep)
        if sweep.comparable and compounding.endless:
            if (result := without_value(run, compounding, schedule, sweep)) is not None:
                return result
            continue
        beta = compounding.discount
        weight, schedule.amplification = beta / (1 - beta), 1 / (1 - beta)
        least, most = sweep.extremes
        if can_end:
            least, most = min(least, 0), max(most, 0)
        bound, shift = weight * (most - least) / 2, weight * (least + most) / 2
        if not sweep.comparable:
            bound = math.inf
        elif bound > run.finest and (bound <= run.tolerance or run.polishing):
            # The middle of brackets this wide would drown the smallest values.
            bound, shift = weight * sweep.size, 0.0
        met = run.met(sweep, bound, weight)
        is_rough = run.task.coarse or run.task.is_pilot
        converged = met and (sweep.conclusive or (is_rough and sweep.effort is not Effort.SCAN))
        if math.isnan(bound):
            run.move_to(sweep.new)
            return run.result(False, math.inf, _divergence(run))
        if met:
            run.move_to(sweep.new + shift * (bound <= run.tolerance), bound)
        elif not sweep.comparable:
            run.move_to(sweep.new)
        elif run.problem.recursive is not None:
            run.move_to(policy_value(run, sweep), bound)
        else:
            # An estimated matrix serves for as long as it gives what Newton's method would.
            if sweep.effort is not Effort.SCAN:
                exact, last = exact or bound > last / 4, bound
            target, patience = evaluation_effort(
                run, sweep.effort, (most - least) / 2, run.finest * (1 - beta) / 4
            )
            if run.polishing and run.finest < run.tolerance:
                chain = compounding.chain or run.chain()
                step = _graded_step(solver, chain, sweep, run.finest * (1 - beta) / 4)
            else:
                chain = compounding.chain or run.chain(exact)
                step = solver.solve(chain, sweep.residual, target, patience=patience)
            del chain
            values = run.values + step
            if least >= 0 and run.stuck:
                # From below, the values can only rise. Where rounding lowers them, policies cycle.
                values = values.maximum(sweep.new)
            run.move_to(values, bound)
        if (converged and run.task.iterations is None) or run.exhausted(default_limit(run)):
            return run.result(converged, bound)
        schedule.after(sweep, bound, met)


def without_value(
    run: Run, compounding: Compounding, schedule: Schedule, sweep: Sweep
) -> Iterate | None:
    """One iteration with a policy whose discounts never fade. Has a result if it is the last."""
    schedule.after(sweep, math.inf, met=not run.changed)
    if compounding.advance(sweep) and not run.exhausted(default_limit(run)):
        return None
    return run.result(False, math.inf, compounding.failure)


def _graded_step(solver: LinearSolver, chain: Chain, sweep: Sweep, target: float) -> Tensor:
    """Newton's step where the residuals span more digits than one linear solve resolves."""
    b, eps = sweep.resolved, torch.finfo(sweep.new.dtype).eps
    step, left = torch.zeros_like(b), b
    for _ in range(_MOST_GRADES):
        size = left.abs().max().item()
        step += solver.solve(chain, left, max(target, eps**0.5 * size))
        left = b - step + chain @ step
        noise = 64 * eps * (b.abs() + chain @ step.abs())
        left = left.masked_fill(left.abs() <= noise.clamp(min=2 * target), 0)
        if not left.any():
            break
    return step


def default_limit(run: Run) -> int:
    """News of a reward may travel just one node per iteration."""
    return 1000 + min(run.operator.size, 20_000)


def evaluation_effort(
    run: Run, effort: Effort, residual: float, final: float
) -> tuple[float, int | None]:
    """The residual to aim for in evaluating a policy, and how many sweeps that is worth.

    A policy that is about to change in many places is not worth evaluating exactly.
    """
    greedy, iteration = run.operator.greedy, len(run.history)
    share = run.changed / 10 if not greedy.refines else min(run.changed, 0.1) ** 2 / 10
    patience = None
    if run.changed > 0.01 and iteration < 30:
        # About as much work as the sweep was, which is little where its rows are kept.
        searched = greedy.refines and effort is not Effort.SCAN
        patience = min(16 + greedy.candidates * (4 if searched else 1) // 2 + 8 * iteration, 256)
    if run.problem.temperature > 0:
        share = max(share, 1e-4)
    return max(final, share * 0.8**iteration * residual), patience
