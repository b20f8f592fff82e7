"""Finding parameters whose effect on a model autograd cannot see.

A parameter that passes through `float()`, NumPy or a comparison changes the model, and yet its
gradient is zero, or lacks a part. Nudging the parameters and watching the action values shows it.
"""

import contextlib
from collections.abc import Iterator

import torch
from torch import Tensor

from torchfvi.bellman.backup import Pairs
from torchfvi.bellman.search.objective import pairs_at, pairs_inside
from torchfvi.errors import ModelError
from torchfvi.model.checks import probe_points, spread_points
from torchfvi.model.tensors import lifted, rows_of
from torchfvi.solvers.record import Record

_PROBES = 96
_LEAPS = (1e-3, -1e-3, 0.1, -0.1, 0.6, -0.6)
_ONE_BY_ONE = 8
_NODES, _NUDGE = 512, 1e-4


def check_paths(record: Record) -> None:
    """Raise ModelError if some parameter's gradient would be wrong."""
    probe = _Probe(record)
    values, gradients = probe.measure()
    everything = [_direction(parameter) for parameter in probe.parameters]
    if record.problem.dtype == torch.float64 and not probe.slope_fits(
        values, gradients, everything
    ):
        for k in range(len(everything)):
            if not probe.slope_fits(values, gradients, _alone(everything, k)):
                probe.refuse(k)
    for k, gradient in enumerate(gradients):
        silent = (gradient == 0).reshape(-1).nonzero()
        for entries in silent if len(silent) <= _ONE_BY_ONE else [silent[:, 0]]:
            mask = torch.zeros_like(gradient).put_(entries, gradient.new_ones(len(entries)))
            if probe.acts_unseen(values, k, _alone(everything, k, mask)):
                probe.refuse(k)
    if record.problem.actions.intervals and probe.moves_a_wall(everything):
        for k in range(len(everything)):
            if probe.moves_a_wall(_alone(everything, k)):
                raise ModelError(
                    f"{probe.name(k)} moves a constraint of {probe.problem.name} that binds, and "
                    "that a reward of -inf marks. Autograd cannot follow that, so the gradient "
                    "would be wrong. State the constraint in action_bounds."
                )


def _direction(parameter: Tensor) -> Tensor:
    """An irregular step, of the size of each entry."""
    sizes = parameter.detach().abs()
    shares = spread_points(parameter.numel(), 1)[:, 0].to(parameter).view(parameter.shape)
    return torch.where(sizes > 1e-6, sizes, 1) * (0.5 + shares)


def _alone(steps: list[Tensor], k: int, mask: Tensor | float = 1.0) -> list[Tensor]:
    return [step * (mask if j == k else 0) for j, step in enumerate(steps)]


class _Probe:
    """The action values at fixed states and actions, and two moments of each IID state.

    The values on the nodes are held fixed.
    """

    def __init__(self, record: Record) -> None:
        self.record, self.problem = record, record.problem
        self.parameters = self.problem.parameters
        self.x, self.wanted = probe_points(self.problem, _PROBES)
        horizon = self.problem.horizon
        self.periods = [0] if horizon is None else sorted({0, horizon // 2, horizon - 1})
        count = _PROBES * len(self.periods) + 2 * len(self.problem.states.iid)
        self.weights = 1 + spread_points(count, 1)[:, 0].to(self.problem.device, self.problem.dtype)

    @torch.enable_grad()
    def values(self) -> Tensor:
        parts = []
        for t in self.periods:
            x = self.x if self.problem.horizon is None else self.x | {"t": self.x["t"] * 0 + t}
            q = self.record.outlooks.at(t).q(pairs_at(self.problem, x, self.wanted))
            parts.append(q.expand(1, _PROBES)[0])
        drawn, weights = self.record.iid.draws()
        for own in drawn.values():
            columns = own.reshape(len(own), -1).to(weights.dtype)
            parts += [weights @ columns, weights @ columns**2]
        return torch.cat(parts)

    def measure(self) -> tuple[Tensor, list[Tensor]]:
        """The values, and the gradient of a weighted sum of the finite ones."""
        values = self.values()
        if not values.requires_grad:
            return values, [torch.zeros_like(parameter) for parameter in self.parameters]
        weights = self.weights * values.isfinite()
        gradients = torch.autograd.grad(values, self.parameters, weights, materialize_grads=True)
        return values.detach(), list(gradients)

    @contextlib.contextmanager
    def moved(self, steps: list[Tensor], size: float) -> Iterator[None]:
        """The parameters moved for a while. A step that makes the model invalid shows nothing."""
        before = [parameter.data for parameter in self.parameters]
        for parameter, step in zip(self.parameters, steps, strict=True):
            parameter.data = parameter.data + size * step
        try:
            with contextlib.suppress(ModelError):
                yield
        finally:
            for parameter, data in zip(self.parameters, before, strict=True):
                parameter.data = data

    def slope_fits(self, values: Tensor, gradients: list[Tensor], steps: list[Tensor]) -> bool:
        """Whether the gradient lies between the slopes on the two sides, as it does at a kink."""
        terms = torch.cat(
            [(g * step).reshape(-1) for g, step in zip(gradients, steps, strict=True)]
        )
        slopes = []
        for size in (1e-6, -1e-6):
            with self.moved(steps, size):
                slopes.append(
                    (self.values().detach() - values).nan_to_num(0, 0, 0) * self.weights / size
                )
        if len(slopes) < 2 or not terms.isfinite().all():
            return True
        least, most = torch.stack(slopes).aminmax(dim=0)
        slack = 1e-4 * most.abs().sum() + 1e-8 * values.nan_to_num(0, 0, 0).abs().sum()
        return bool(least.sum() - slack <= terms.sum() <= most.sum() + slack)

    def acts_unseen(self, values: Tensor, k: int, steps: list[Tensor]) -> bool:
        """Whether the `steps` change the values, and have no gradient at their end either."""
        for size in _LEAPS:
            with self.moved(steps, size):
                moved, gradients = self.measure()
                if (gradients[k] * steps[k] != 0).any():
                    return False
                if not torch.equal(moved, values):
                    return True
        return False

    @torch.no_grad()
    def moves_a_wall(self, steps: list[Tensor]) -> bool:
        """Whether tiny `steps` give an optimal action, still in its bounds, a reward of -inf."""
        problem, size = self.problem, self.record.basis.size
        rows = (spread_points(_NODES, 1)[:, 0] * size).long().unique().to(problem.device)
        for t in self.periods:
            best = _node_pairs(self.record, rows, t)
            assert best.allowed is not None
            x, columns = (
                {name: own[0] for name, own in best.x.items()},
                problem.actions.split(best.a),
            )
            for nudge in (_NUDGE, -_NUDGE):
                with self.moved(steps, nudge):
                    pairs = pairs_inside(problem, x, columns)
                    barred = self.record.discretisation.backup.outcomes(pairs).reward.isneginf()
                    for before, after in zip(columns, problem.actions.split(pairs.a), strict=True):
                        barred = barred & (before == after)
                    if (barred & best.allowed).any():
                        return True
        return False

    def name(self, k: int) -> str:
        model = self.problem.model
        names = [name for name, own in model.named_parameters() if own is self.parameters[k]]
        return f"The parameter {names[0]!r}" if names else "A tensor that requires a gradient"

    def refuse(self, k: int) -> None:
        raise ModelError(
            f"{self.name(k)} changes {self.problem.name} in a way that autograd cannot follow, so "
            "its gradient would be wrong. Look for float(), .item(), .detach(), NumPy, rounding, a "
            "comparison or a mixture's weights on its way. Make that smooth (draw a mixture's "
            "component as a Categorical shock), or set requires_grad=False on it."
        )


def _node_pairs(record: Record, rows: slice | Tensor, t: int) -> Pairs:
    problem, actions = record.problem, record.problem.actions
    x = problem.with_period(rows_of(record.basis.nodes, rows), t)
    a = actions.group(actions.typed(list(record.node_actions(t)[rows].unbind(1))))
    # The actions passed the solver's checks, unless the node is dead and they do not matter.
    return Pairs(lifted(x), lifted(a), record.outlooks.values_at(t)[rows].isfinite()[None])
