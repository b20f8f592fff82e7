"""Discount one: the total reward until the end, and the average reward per step.

Neither operator is a contraction, and a policy that never ends makes I − P singular. So each
policy is evaluated with a discount just below one, and the sweeps correct what that leaves.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchfvi.bellman.search.settings import Effort
from torchfvi.errors import ModelError
from torchfvi.model.problem import Problem
from torchfvi.solvers.compounding import Compounding
from torchfvi.solvers.discounted import default_limit, evaluation_effort, without_value
from torchfvi.solvers.policy_evaluation import LinearSolver
from torchfvi.solvers.progress import Iterate
from torchfvi.solvers.run import Run, Sweep
from torchfvi.solvers.schedule import Schedule


def plain_sweeps(run: Run) -> Iterate | None:
    """Value iteration, while its steps shrink. Has a result if the iterations run out.

    Small steps prove nothing without a discount, so policy iteration always has the last word.
    """
    average, sizes = run.problem.average_reward, []
    while True:
        sweep = run.sweep(Effort.GLOBAL, run.finest * 1e-3)
        least, most = sweep.extremes
        sizes.append(most - least if average else sweep.size)
        if average and sweep.comparable:
            run.gain = (least + most) / 2
            # Half a step, so that a periodic chain settles too.
            run.move_to(_anchored(run.values + sweep.residual / 2), sizes[-1] / 2)
        else:
            run.move_to(sweep.new)
        if run.exhausted(math.inf):  # type: ignore[arg-type]
            bound = sizes[-1] / 2 if average and sweep.comparable else math.inf
            return run.result(bound <= run.tolerance, bound)
        stalled = len(sizes) > 200 and sizes[-1] > 0.9 * sizes[-200]
        if run.task.iterations is None and (
            stalled or (sweep.comparable and sizes[-1] <= run.tolerance)
        ):
            return None


def total_reward(run: Run) -> Iterate:
    """Solve with a discount of 1 − ε, and then take the ε out of that policy's value.

    The policy keeps following the discounted values. They break ties in favour of arriving, where
    the exact ones would let it circle for ever between states of equal value.
    """
    epsilon, solver = least_damping(run.problem), LinearSolver(extrapolate=False)
    result = damped(run, epsilon, solver)
    return _undamped(run, solver, epsilon, result.bound) if result.converged else result


def least_damping(problem: Problem) -> float:
    """The ε of `total_reward`."""
    return torch.finfo(problem.dtype).eps ** 0.5 / 16


def damped(run: Run, epsilon: float, solver: LinearSolver | None = None) -> Iterate:
    """Policy iteration with a discount of 1 − ε."""
    solver, schedule = solver or LinearSolver(extrapolate=False), Schedule(run, 250.0)
    limit = len(run.history) + default_limit(run)
    strictness = 1.0 if run.operator.greedy.dimension else epsilon / 100 / run.task.tolerance
    compounding = Compounding(run, 1 - epsilon)
    while True:
        sweep = schedule.sweep(1 - epsilon)
        compounding.follow(sweep)
        if sweep.comparable and compounding.endless:
            if (result := without_value(run, compounding, schedule, sweep)) is not None:
                return result
            continue
        bound, met = math.inf, False
        if sweep.comparable:
            patience = (
                evaluation_effort(run, sweep.effort, sweep.size, 0)[1] if sweep.size else None
            )
            step = solver.solve(
                compounding.chain or run.chain(),
                sweep.resolved,
                1e-4 * sweep.size,
                1 - epsilon,
                patience,
            )
            if patience is None:
                bound = step.abs().max().item()
                met = run.met(sweep, bound / min(strictness, 1.0), 1 / epsilon)
        run.move_to(run.values + step if sweep.comparable else sweep.new, bound)
        converged = met and sweep.conclusive
        if converged and (run.task.iterations is None or run.exhausted(limit)):
            return run.result(True, bound)
        if run.exhausted(limit):
            return run.result(False, bound)
        schedule.after(sweep, bound, met)


def _undamped(run: Run, solver: LinearSolver, epsilon: float, bound: float) -> Iterate:
    """Add the terms (I − (1−ε)P)⁻¹ ε P, each about ε · (steps to the end) times the one before."""
    guide, chain = run.values * (1 - epsilon), run.chain()
    term = run.values.nan_to_num(neginf=0.0)
    size = term.abs().max().item()
    rounding = 8 * torch.finfo(term.dtype).eps * size / epsilon
    assert run.last is not None
    unexplained = run.last.residual.abs() + 2 * torch.finfo(term.dtype).eps * term.abs()
    solver.gave_up = False
    for count in range(64):
        b = epsilon * (chain @ term)
        term = solver.solve(chain, b, 1e-6 * b.abs().max().item(), 1 - epsilon)
        unexplained += (b - term + (1 - epsilon) * (chain @ term)).abs()
        before, size = size, term.abs().max().item()
        run.values = run.values + term
        if size <= run.finest / 16:
            break
        if count and before / 2 < size <= rounding:
            # No sweep can see rounding error in a closed set that pays nothing. It is what stays
            # of the terms, and the values and each term so far hold it once.
            run.values, size = run.values - (count + 2) * term, 0.0
            break
        if count and size > before / 2:
            node = int(term.abs().argmax())
            fate = "grows" if term[node] > 0 else "falls"
            failure = (
                f"{run.problem.name} has no finite value: from {run.basis.describe(node)} the best "
                f"policy never ends, and its total reward {fate} without limit. Let episodes "
                "terminate, or give the model a discount below 1, a horizon or average_reward=True."
            )
            if run.problem.states.intervals and run.operator.discretisation.structure.carry.state:
                failure += " If a small goal lies between the nodes, put some around it."
            return run.result(False, math.inf, failure)
    if not run.task.coarse:
        # What each equation is still off by, rounding included, adds up over an episode's steps.
        largest = unexplained.max().item()
        summed = solver.solve(chain, unexplained, largest / 1000, 1 - epsilon).max().item()
        bound += largest / epsilon if solver.gave_up else summed
        if solver.gave_up and bound > run.tolerance:
            failure = (
                f"The episodes of {run.problem.name} are too long for its policy to be evaluated "
                f"by iteration: the error bound is {bound:.3g}. Raise memory_budget, use fewer "
                "nodes, or discount."
            )
            return run.result(False, bound, failure)
    result = run.result(True, bound + size)
    result.guide = guide
    return result


def average_reward(run: Run) -> Iterate:
    """Relative policy iteration. For any v, min (T v − v) ≤ gain ≤ max (T v − v)."""
    if run.operator.discretisation.structure.can_end:
        raise ModelError(
            f"{run.problem.name} has average_reward, so its steps can neither terminate nor have "
            "a discount or a survival of their own. Lead to a restart state instead."
        )
    rounding = torch.finfo(run.problem.dtype).eps
    epsilon, stalls, before = rounding**0.375, 0, None
    solver, schedule, limit = (
        LinearSolver(relative=True),
        Schedule(run, 2.0),
        len(run.history) + default_limit(run),
    )
    while True:
        sweep = schedule.sweep()
        bound, centred = math.inf, sweep
        if sweep.comparable:
            run.gain = _gain(sweep)
            centred = replace(sweep, old=sweep.old + run.gain)
            bound = centred.size
        met = run.met(centred, bound, 1.0)
        converged = met and sweep.conclusive
        if met or not sweep.comparable:
            run.move_to(_anchored(run.values if met else sweep.new), bound)
        else:
            target, patience = evaluation_effort(run, sweep.effort, bound, run.finest / 8)
            unmoved = before is not None and (centred.residual - before).abs().max() <= bound / 20
            stalls = stalls + 1 if unmoved and patience is None else 0
            if stalls and epsilon > rounding**0.75:
                # A longer view may show that a costly switch pays after all.
                epsilon, stalls = max(epsilon / 100, rounding**0.75), 0
            if stalls >= 2 and sweep.conclusive:
                return run.result(False, bound, _gains_differ(run, sweep))
            before = centred.residual
            step = solver.solve(run.chain(), centred.residual, target, 1 - epsilon, patience)
            run.move_to(_anchored(run.values + step), bound)
        if (converged and run.task.iterations is None) or run.exhausted(limit):
            return run.result(converged, bound)
        schedule.after(sweep, bound, met or stalls > 0)


def _gain(sweep: Sweep) -> float:
    """The middle of the residual's range, in which a vast value's rounding has no say."""
    live = sweep.new.isfinite()
    residual, noise = sweep.residual[live], sweep.magnitudes[live]
    noise = noise * (4 * torch.finfo(noise.dtype).eps)
    return ((residual + noise).min() + (residual - noise).max()).item() / 2


def _anchored(values: Tensor) -> Tensor:
    """Relative values, with the first live node at zero."""
    return values - values[values.isneginf().int().argmin()]


def _gains_differ(run: Run, sweep: Sweep) -> str:
    gains = sweep.residual
    low, high = int(gains.argmin()), int(gains.argmax())
    run.gain = None
    return (
        f"The gain of {run.problem.name} differs between states, so there is no one average "
        f"reward: it is about {gains[low]:.4g} from {run.basis.describe(low)} and "
        f"{gains[high]:.4g} from {run.basis.describe(high)}. Solve each closed set of states on "
        "its own, or discount."
    )
