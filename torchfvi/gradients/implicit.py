"""Gradients through a solve, by the implicit function theorem.

At the fixed point V = G(V, θ), so dV/dθ = (I − P)⁻¹ ∂G/∂θ, with P of the optimal policy. A backward
pass is one transposed solve and one differentiable sweep, in chunks; no iteration is unrolled.
Under a horizon, the same sweep carries the gradient from each period to the next.
"""

from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor

from torchfvi.approximation.chebyshev import Chebyshev
from torchfvi.approximation.fitted import Fitted
from torchfvi.approximation.nearest import Nearest
from torchfvi.bellman.discretisation import Outlook
from torchfvi.bellman.search.envelope import differentiable_value
from torchfvi.bellman.search.greedy import Choice
from torchfvi.bellman.transition_matrix import Transposed
from torchfvi.errors import AccuracyWarning, ModelError, warn
from torchfvi.gradients.blind_spots import check_paths
from torchfvi.model.modes import in_plain_mode
from torchfvi.model.problem import Problem
from torchfvi.model.tensors import rows_of, slices
from torchfvi.solvers.node_policy import policy_chain, sharpest_choice
from torchfvi.solvers.policy_evaluation import LinearSolver
from torchfvi.solvers.record import Record
from torchfvi.solvers.settings import Settings


def check_differentiable(problem: Problem, settings: Settings) -> None:
    """Refuse, before solving, what can have no gradient."""
    if problem.bias != 1:
        problem.require_expected_sum("differentiable=True", "Take differences.")
    for name, variable in (problem.states.variables | problem.actions.variables).items():
        if variable.drops_gradient:
            raise ModelError(
                f"{problem.name} declares {name} from a tensor that requires a gradient, but a "
                "declaration keeps only plain numbers, so that gradient would be wrong. Declare "
                "fixed numbers, and apply the parameter in transition or action_bounds."
            )
    if not problem.parameters:
        raise ValueError(
            f"differentiable=True needs something to differentiate by, and {problem.name} has no "
            "nn.Parameter that requires a gradient."
        )
    if isinstance(settings.approximator, Nearest | Chebyshev) and problem.states.intervals:
        raise ValueError(
            f"{type(settings.approximator).__name__} gives no gradient that can be trusted. "
            "Use Spline, Linear or Kernel."
        )


def make_differentiable(record: Record) -> None:
    """Let the solution's answers carry gradients to the parameters of the caller's model."""
    if not (record.basis.continuous or record.settings.density):
        raise ValueError(
            "A kernel this narrow is flat between the nodes, so its gradient would be a false "
            "zero. Use a bandwidth of about one node spacing."
        )
    if not record.converged:
        raise ValueError("Only a fixed point has a gradient, and this solve stopped before it.")
    check_paths(record)
    record.differentiable = partial(_with_gradient, _Adjoint(record))


def _with_gradient(adjoint: "_Adjoint") -> Tensor:
    return _FixedPoint.apply(adjoint, *adjoint.problem.parameters)


class _FixedPoint(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, adjoint: "_Adjoint", *parameters: Tensor) -> Tensor:
        context.adjoint = adjoint
        return adjoint.values.clone()

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled():
            raise RuntimeError(
                "A solve has first derivatives only, so create_graph=True cannot pass through it. "
                "Take differences of gradients for a Hessian."
            )
        return None, *context.adjoint.pull_back(gradient)


class _Adjoint:
    """Turns a gradient in the values on the nodes into one in the parameters."""

    def __init__(self, record: Record) -> None:
        self.record, self.problem = record, record.problem
        self.values, self.solver = record.iterate.values, LinearSolver(extrapolate=False)

    @cached_property
    def _policy(self) -> tuple[Choice, Transposed]:
        choice = sharpest_choice(self.record)
        return choice, Transposed(policy_chain(self.record, discounted=True, choice=choice))

    @in_plain_mode
    def pull_back(self, gradient: Tensor) -> list[Tensor]:
        problem, values = self.problem, self.values
        totals = [torch.zeros_like(parameter) for parameter in problem.parameters]
        gradient = gradient.masked_fill(values.isneginf(), 0)
        if problem.horizon is None:
            self._add_sweep(totals, self._occupancy(gradient), 0, values)
        else:
            carried = torch.zeros_like(gradient[0])
            for t in range(problem.horizon):
                after = values[t + 1].clone().requires_grad_() if t + 1 < problem.horizon else None
                carried = self._add_sweep(totals, gradient[t] + carried, t, after)
        if not all(total.isfinite().all() for total in totals) and gradient.isfinite().all():
            raise RuntimeError(
                f"The gradient through {problem.name} is not finite. The usual causes are a root "
                "or a power of zero, as in (p * c).sqrt() at c = 0, and a branch of torch.where "
                "that is NaN or infinite where it is not taken. Clamp the argument, as with "
                ".clamp(min=1e-30)."
            )
        return totals

    def _occupancy(self, gradient: Tensor) -> Tensor:
        """(I − Pᵀ)⁻¹ `gradient`."""
        problem, chain = self.problem, self._policy[1]
        rounding = torch.finfo(problem.dtype).eps
        if problem.average_reward:
            # The values are relative to that of the first live node.
            gradient[self.values.isneginf().int().argmin()] -= gradient.sum()
        damping = 1.0 if problem.discount < 1 else 1 - rounding**0.55
        accuracy = max(1e-9 * max(1 - problem.discount, 1e-3), rounding)
        found = self.solver.solve(chain, gradient, accuracy * gradient.abs().max().item(), damping)
        if self.solver.gave_up:
            warn(
                f"The chain of {problem.name} mixes so slowly that its gradient may be far off. "
                "Use float64, fewer nodes or a smaller discount.",
                AccuracyWarning,
            )
        return found

    def _add_sweep(
        self, totals: list[Tensor], weights: Tensor, t: int, after: Tensor | None
    ) -> Tensor:
        """Add the gradient of weights · G to `totals`, and return that in the values `after`."""
        record, problem = self.record, self.problem
        discretisation, greedy = record.discretisation, record.greedy
        nodes = ((weights != 0) & record.outlooks.values_at(t).isfinite()).nonzero()[:, 0]
        carried, fixed = torch.zeros_like(weights), record.outlooks.at(t)
        inputs = [
            *problem.parameters,
            *([after] if after is not None and after.requires_grad else []),
        ]
        plain = Fitted(record.basis, torch.zeros_like(weights))
        size = Outlook(discretisation.backup, plain).states_at_once(greedy.options)
        for part in slices(len(nodes), size) if len(nodes) else []:
            rows = nodes[part]
            x = problem.with_period(rows_of(record.basis.nodes, rows), t)
            if problem.horizon is None:
                choice = self._policy[0].mapped(lambda own, rows=rows: own[rows])  # type: ignore[misc]
            else:
                choice = greedy.evaluate(fixed, x)
            with torch.enable_grad():
                outlook = fixed if after is None else discretisation.outlook(after)
                value = differentiable_value(greedy, (outlook, fixed), x, choice)
            if value.requires_grad:
                found = torch.autograd.grad(value, inputs, weights[rows], materialize_grads=True)
                for total, own in zip([*totals, carried], found, strict=False):
                    total += own
        return carried
