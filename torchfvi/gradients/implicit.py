"""Gradients through a solve, by the implicit function theorem.

At the fixed point V = G(V, θ), so dV/dθ = (I − P)⁻¹ ∂G/∂θ, with P of the optimal policy. A backward
pass is one transposed solve and one differentiable sweep, in chunks; no iteration is unrolled.
Under a horizon, the same sweep carries the gradient from each period to the next.
"""

import operator
from collections.abc import Iterator
from contextvars import ContextVar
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
from torchfvi.bellman.transition_matrix import Chain, Transposed
from torchfvi.errors import AccuracyWarning, ModelError, warn
from torchfvi.gradients.blind_spots import check_paths
from torchfvi.gradients.trend_chain import summed_by_trend
from torchfvi.model.linear_maps import linear_map
from torchfvi.model.modes import in_plain_mode
from torchfvi.model.problem import Problem
from torchfvi.model.tensors import rows_of, slices
from torchfvi.solvers.node_policy import policy_chain, sharpest_choice
from torchfvi.solvers.policy_evaluation import LinearSolver
from torchfvi.solvers.record import Record
from torchfvi.solvers.settings import Settings

TRANSPOSING = ContextVar("transposing", default=False)
"""Whether a backward pass is only recorded, so that its transpose can be run."""

_CORRECTIONS = 2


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
        if TRANSPOSING.get():
            return None, *context.adjoint.recorded(gradient)
        if torch.is_grad_enabled():
            raise RuntimeError(
                "A solve has first derivatives only, so create_graph=True cannot pass through it. "
                "Take differences of gradients for a Hessian, or use scores."
            )
        return None, *context.adjoint.pull_back(gradient)


class _Adjoint:
    """Turns a gradient in the values on the nodes into one in the parameters, and back."""

    def __init__(self, record: Record) -> None:
        self.record, self.problem = record, record.problem
        self.values, self.solver = record.iterate.values, LinearSolver(extrapolate=False)
        self._pushed: tuple[Tensor, Tensor] | None = None

    @cached_property
    def _policy(self) -> tuple[Choice, Chain, Transposed]:
        choice = sharpest_choice(self.record)
        chain = policy_chain(self.record, discounted=True, choice=choice)
        return choice, chain, Transposed(chain)

    def recorded(self, gradient: Tensor) -> list[Tensor]:
        """Zeros in place of `pull_back`, whose own gradient is `push_forward`."""
        size = sum(parameter.numel() for parameter in self.problem.parameters)
        return self._apart(linear_map(gradient, lambda g: g.new_zeros(size), self.push_forward))

    def _apart(self, flat: Tensor) -> list[Tensor]:
        parameters = self.problem.parameters
        parts = flat.split([parameter.numel() for parameter in parameters])
        return [part.view(own.shape).to(own) for part, own in zip(parts, parameters, strict=True)]

    @in_plain_mode
    def push_forward(self, direction: Tensor) -> Tensor:
        """How the values move as the parameters' entries do. Every query asks for the same."""
        if self._pushed is not None and torch.equal(self._pushed[0], direction):
            return self._pushed[1]
        problem, values, steps = self.problem, self.values, self._apart(direction)
        if problem.horizon is None:
            solver = LinearSolver(relative=problem.average_reward)
            moves = self._summed(solver, self._policy[1], self._swept(steps, 0, values))
            for after in self._remoulded():
                missed = self._swept([*steps, moves], 0, after) - moves
                missed = missed.masked_fill(values.isneginf(), 0)
                moves = moves + self._summed(solver, self._policy[1], missed)
            if problem.average_reward:
                moves = moves - moves[values.isneginf().int().argmin()]
        else:
            moves = torch.zeros_like(values)
            for t in reversed(range(problem.horizon)):
                moves[t] = self._swept([*steps, *moves[t + 1 : t + 2]], t, self._after(t))
        self._pushed = direction.clone(), moves.masked_fill(values.isneginf(), 0)
        return self._pushed[1]

    def _swept(self, steps: list[Tensor], t: int, after: Tensor | None) -> Tensor:
        """How G moves [N] with `steps` of the parameters, and of the values `after`."""
        moves = self.values.new_zeros(self.record.basis.size)
        for rows, value, inputs in self._parts(torch.ones_like(moves), t, after):
            with torch.enable_grad():
                weights = torch.ones_like(value, requires_grad=True)
                found = torch.autograd.grad(
                    value, inputs, weights, create_graph=True, materialize_grads=True
                )
                along = sum((own * step).sum() for own, step in zip(found, steps, strict=True))
                moves[rows] = torch.autograd.grad(along, weights, materialize_grads=True)[0]  # type: ignore[arg-type]
        return moves

    def _remoulded(self) -> list[Tensor]:
        """The values, for each correction of P: it holds the mould still, which moves with them."""
        count = 0 if self.record.discretisation.net is None else _CORRECTIONS
        return [self.values.clone().requires_grad_() for _ in range(count)]

    def _after(self, t: int) -> Tensor | None:
        return self.values[t + 1].clone().requires_grad_() if t + 1 < len(self.values) else None

    @in_plain_mode
    def pull_back(self, gradient: Tensor) -> list[Tensor]:
        problem, values = self.problem, self.values
        totals = [torch.zeros_like(parameter) for parameter in problem.parameters]
        gradient = gradient.masked_fill(values.isneginf(), 0)
        if problem.horizon is None:
            weights = self._occupancy(gradient)
            for after in self._remoulded():
                carried = self._add_sweep([own.clone() for own in totals], weights, 0, after)
                weights = weights + self._occupancy(gradient + carried - weights)
            self._add_sweep(totals, weights, 0, values)
        else:
            carried = torch.zeros_like(gradient[0])
            for t in range(problem.horizon):
                carried = self._add_sweep(totals, gradient[t] + carried, t, self._after(t))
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
        if self.problem.average_reward:
            # The values are relative to that of the first live node.
            gradient[self.values.isneginf().int().argmin()] -= gradient.sum()
        return self._summed(self.solver, self._policy[2], gradient)

    def _summed(self, solver: LinearSolver, chain: Chain | Transposed, b: Tensor) -> Tensor:
        problem, rounding = self.problem, torch.finfo(self.problem.dtype).eps
        damping = 1.0 if problem.discount < 1 else 1 - rounding**0.55
        if self.record.basis.trend is not None:
            is_back = isinstance(chain, Transposed)
            return summed_by_trend(self.record, self._policy[0], b, damping, is_back)
        accuracy = max(1e-9 * max(1 - problem.discount, 1e-3), rounding)
        found = solver.solve(chain, b, accuracy * b.abs().max().item(), damping)
        if solver.gave_up:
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
        carried = torch.zeros_like(weights)
        for rows, value, inputs in self._parts(weights, t, after):
            found = torch.autograd.grad(value, inputs, weights[rows], materialize_grads=True)
            for total, own in zip([*totals, carried], found, strict=False):
                total += own
        return carried

    def _parts(
        self, weights: Tensor, t: int, after: Tensor | None
    ) -> Iterator[tuple[Tensor, Tensor, list[Tensor]]]:
        """Some of the nodes that have `weights`, G there, and what G has a gradient in."""
        record, problem = self.record, self.problem
        discretisation, greedy, iid = record.discretisation, record.greedy, record.iid
        nodes = ((weights != 0) & record.outlooks.values_at(t).isfinite()).nonzero()[:, 0]
        fixed = record.outlooks.at(t)
        inputs = [
            *problem.parameters,
            *([after] if after is not None and after.requires_grad else []),
        ]
        plain = Fitted(record.basis, torch.zeros_like(weights))
        widest = fixed if record.basis.trend else Outlook(discretisation.backup, plain)
        size = widest.states_at_once(greedy.options)
        for part in slices(len(nodes), size // iid.count) if len(nodes) else []:
            rows = nodes[part]
            with torch.enable_grad():
                x = iid.cases(problem.with_period(rows_of(record.basis.nodes, rows), t))
            if problem.horizon is None:
                choice = self._policy[0].mapped(operator.itemgetter(iid.rows(rows)))
            else:
                choice = greedy.evaluate(fixed, x)
            with torch.enable_grad():
                outlook = fixed if after is None else discretisation.outlook(after, t=t + 1)
                value = iid.mean(differentiable_value(greedy, (outlook, fixed), x, choice))
            if value.requires_grad:
                yield rows, value, inputs
