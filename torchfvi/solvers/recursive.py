"""What a solve needs under preferences other than the expected sum."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchfvi.bellman.discretisation import Outlook
from torchfvi.bellman.search.settings import Effort
from torchfvi.model.preferences import EpsteinZin
from torchfvi.model.tensors import joined, rows_of, slices
from torchfvi.solvers.policy_evaluation import LinearSolver
from torchfvi.solvers.progress import Iterate
from torchfvi.solvers.run import Run, Sweep

_MOST_STEPS, _FURTHEST = 12, 5.0


def policy_value(run: Run, sweep: Sweep) -> Tensor:
    """The value of the sweep's policy, which solves an equation that is not linear.

    Newton's steps find it. Improving the policy after each of them could cycle; after all, it
    cannot (Hoffman and Karp, 1966).
    """
    operator, choice, outlook = run.operator, run.choice, run.outlook
    assert choice is not None and outlook is not None
    values, new, solver = sweep.old, sweep.new, LinearSolver(extrapolate=False)
    if not values.any():
        return new  # This policy has no thought of the future, and its value would mislead.
    live, limits, first = new.isfinite(), torch.finfo(new.dtype), None
    # Positive values may span many digits, and stay positive, if the steps are in logarithms.
    in_logs = isinstance(run.problem.preferences, EpsteinZin)
    for _ in range(_MOST_STEPS):
        values = values.clamp(min=limits.tiny) if in_logs else values
        residual = (new.log() - values.log() if in_logs else new - values).where(live, 0)
        noise = 16 * limits.eps * (1 + new.log().abs() if in_logs else new.abs())
        size = (residual.abs() - noise).where(live, 0).max().item()
        if first is not None and size <= first / 100:
            break
        first, chain = first or size, operator.chain(outlook, choice)
        if in_logs:
            chain = chain.rescaled(1 / new.where(live, 1)[operator.rows], values.where(live, 0))
        step = solver.solve(chain, residual, 1e-6 * residual.abs().max().item(), 1 - 8 * limits.eps)
        moved = values * step.clamp(-_FURTHEST, _FURTHEST).exp() if in_logs else values + step
        values = moved.where(live & moved.isfinite(), new)
        outlook = run.outlook_on(values)
        choice = replace(choice, value=_followed(run, outlook))
        new = operator.values(choice.value)
        new = new.where(new.isfinite(), values).where(live, -math.inf)
    return new


def _followed(run: Run, outlook: Outlook) -> Tensor:
    """One step of the last sweep's policy, in this process's cases."""
    operator, greedy, choice, parts = run.operator, run.operator.greedy, run.choice, []
    assert choice is not None
    is_logit = run.problem.temperature > 0
    size = outlook.states_at_once(greedy.options if is_logit else 1)
    for rows in slices(len(choice.value), size):
        own = choice.rows(rows)
        q = outlook.q(greedy.pairs(rows_of(operator.cases, rows), greedy.taken(own)))
        if is_logit and own.q is not None:
            chances = greedy.probabilities(own.q).T
            taste = run.problem.temperature * torch.special.entr(chances)
            q = (chances * q.where(chances > 0, 0) + taste).sum(0, keepdim=True)
        parts.append(q.expand(1, len(own.value))[0])
    return joined(parts)


def successive_selves(run: Run) -> Iterate:
    """Present bias that is foreseen: ever longer horizons, until they agree. They need not."""
    beta, least, since = run.problem.discount, math.inf, 0
    weight, patience = beta / (1 - beta), 30 + math.ceil(1 / (1 - beta))
    while True:
        sweep = run.sweep(Effort.GLOBAL, 0.0)
        bound = weight * sweep.size if sweep.comparable else math.inf
        met = run.met(sweep, bound, weight)
        run.move_to(sweep.new, bound)
        least, since = (bound, 0) if bound < 0.99 * least else (least, since + 1)
        if since >= patience and run.task.iterations is None and not met:
            # A smooth maximum is only located to the square root of the rounding.
            noise = 4 * torch.finfo(sweep.new.dtype).eps ** 0.5 * sweep.scale
            if run.operator.greedy.refines and max(run.history[-patience:]) <= noise:
                return run.result(True, bound)
            return run.result(False, math.inf, _cycle(run, sweep, patience))
        if (met and run.task.iterations is None) or run.exhausted(1000 + 80 * patience):
            return run.result(met, bound)


def _cycle(run: Run, sweep: Sweep, patience: int) -> str:
    place = run.basis.describe(int(sweep.residual.abs().argmax()))
    return (
        f"The present-biased choices of {run.problem.name} cycle: after {len(run.history):,} "
        f"iterations the value still moves by up to {max(run.history[-patience:]):.3g}, most at "
        f"{place}. Such a model need have no stationary equilibrium. Give it a horizon, more "
        "noise, a temperature or a Spline on fewer nodes, or loosen the tolerance."
    )
