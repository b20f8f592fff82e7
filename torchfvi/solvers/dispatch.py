"""Choosing the method that a problem needs."""

import contextlib
import math
from dataclasses import replace

from torchfvi.bellman.operator import Operator
from torchfvi.solvers import multigrid, undiscounted
from torchfvi.solvers.backward import backward_induction
from torchfvi.solvers.discounted import policy_iteration, value_iteration
from torchfvi.solvers.progress import Iterate, Start, Task
from torchfvi.solvers.recursive import successive_selves
from torchfvi.solvers.run import Run
from torchfvi.threads import lending_threads

_COARSE_ITERATIONS = 50
_FEW_ENTRIES = 2**21


def iterate(operator: Operator, task: Task, start: Start, coarse_levels: bool) -> Iterate:
    """Iterate to the fixed point. A failure is told in the result, and not raised."""
    with lending_threads() if _leaves_torch_little(operator) else contextlib.nullcontext():
        return _by_its_method(operator, task, start, coarse_levels)


def _leaves_torch_little(operator: Operator) -> bool:
    greedy, discretisation = operator.greedy, operator.discretisation
    entries = operator.size * operator.iid.count * discretisation.backup.entries
    return greedy.refines and entries <= _FEW_ENTRIES and operator.compiled_work < math.inf


def _by_its_method(operator: Operator, task: Task, start: Start, coarse_levels: bool) -> Iterate:
    problem = operator.problem
    if problem.horizon is not None:
        return backward_induction(operator, task, start)
    if problem.foresees_bias:
        return successive_selves(Run(operator, task, start))
    averages = operator.discretisation.basis.averages
    plain = task.method == "value" or not averages
    is_cold = start.values is None and start.function is None
    coarse_levels &= operator.discretisation.basis.trend is None
    if coarse_levels and is_cold and not plain and task.iterations is None:
        start = replace(_from_coarser(operator, task), mould=start.mould)
    run = Run(operator, task, start)
    if problem.discount < 1:
        return value_iteration(run) if plain else policy_iteration(run)
    if not averages:
        raise ValueError("Chebyshev needs a discount below 1 or a horizon. Use Linear or Spline.")
    if plain and (result := undiscounted.plain_sweeps(run)) is not None:
        return result
    solve = undiscounted.average_reward if problem.average_reward else undiscounted.total_reward
    return solve(run)


def _from_coarser(operator: Operator, task: Task) -> Start:
    coarse = multigrid.coarser(operator)
    if coarse is None:
        return Start()
    rough = replace(task, max_iterations=_COARSE_ITERATIONS, coarse=True)
    try:
        solved = iterate(coarse, rough, Start(), True)
    except ValueError:
        return Start()  # A coarse grid may have no feasible node. A true fault shows again.
    if not solved.converged and (operator.problem.discount == 1 or solved.bound == math.inf):
        return Start()
    return multigrid.prolong(coarse, solved, operator, task.tolerance)
