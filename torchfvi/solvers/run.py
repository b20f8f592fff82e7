"""The state of one iteration towards a fixed point, and the steps that all the methods share."""

import math
from dataclasses import dataclass
from functools import cached_property, partial

import torch
from torch import Tensor

from torchfvi.approximation.fitted import Fitted
from torchfvi.bellman.discretisation import Exact, Outlook
from torchfvi.bellman.operator import Operator
from torchfvi.bellman.present_bias import foreseen
from torchfvi.bellman.search.greedy import Choice
from torchfvi.bellman.search.settings import Effort
from torchfvi.bellman.transition_matrix import Chain
from torchfvi.errors import ModelError
from torchfvi.model.tensors import lifted, read
from torchfvi.solvers.differences import LOCAL, Differences
from torchfvi.solvers.moulding import Moulding
from torchfvi.solvers.progress import Iterate, Progress, Start, Task
from torchfvi.solvers.retreat import Retreat

_COARSE_GAIN = 0.01
_NEAR = 0.003
"""With residuals below this share of their rises, the values have the shape of the answer."""

_STEADY, _DEAR, _KEPT_ENTRIES = 0.01, 64, 2**21
"""A policy's matrix serves again until its actions have moved so far, if a row takes so many
look-ups and the whole is no larger than this."""


@dataclass
class Sweep:
    """One application of the operator to the values `old`."""

    old: Tensor
    new: Tensor
    effort: Effort
    comparable: bool
    """False if states just died, or `old` was a user's function: then `residual` says nothing."""
    dead: Tensor | None
    scale: float
    """The largest magnitude of a live node's value."""
    conclusive: bool = True

    @cached_property
    def residual(self) -> Tensor:
        """new − old. A dead node has the entry of a live one, so it changes no maximum."""
        residual = self.new - self.old
        if self.dead is None:
            return residual
        return torch.where(self.dead, residual[self.dead.int().argmin()], residual)

    @cached_property
    def magnitudes(self) -> Tensor:
        return self.new.abs().nan_to_num_(posinf=0.0)

    @cached_property
    def differences(self) -> Differences:
        return Differences(self.new)

    @cached_property
    def rises(self) -> Tensor:
        return self.differences.at_nodes()

    @cached_property
    def resolved(self) -> Tensor:
        """The residual less its rounding error, node by node.

        One node with a vast value, as CRRA utility has near zero, must not excuse the others.
        """
        typical = self.magnitudes[:: len(self.new) // 256 + 1].median()
        noise = self.magnitudes.maximum(self.rises.clamp(max=typical))
        noise *= 4 * torch.finfo(self.new.dtype).eps
        resolved = self.residual - self.residual.clamp(-noise, noise)
        if self.dead is None:
            return resolved
        return torch.where(self.dead, resolved[self.dead.int().argmin()], resolved)

    @cached_property
    def extremes(self) -> tuple[float, float]:
        """The least and the most of the residual, less its rounding error where that shows."""
        least, most = read(*self.residual.aminmax())
        if not 1e5 * torch.finfo(self.new.dtype).eps * self.scale < most - least < math.inf:
            least, most = read(*self.resolved.aminmax())
        return least, most

    @property
    def size(self) -> float:
        return max(-self.extremes[0], self.extremes[1])

    def beyond(self, share: float) -> float:
        """The most by which a node's residual exceeds this `share` of its own value."""
        excess = self.residual.abs() - share * self.magnitudes
        return excess.masked_fill_(self.new.isinf(), 0).max().item()

    @cached_property
    def local_size(self) -> float:
        """The largest residual, as a share of the values' rise at its node."""
        return (self.resolved / self.rises).abs_().masked_fill_(self.new.isinf(), 0).max().item()


class Run:
    """Holds the values, makes sweeps, and keeps the record."""

    def __init__(self, operator: Operator, task: Task, start: Start) -> None:
        self.operator, self.task, self.problem = operator, task, operator.problem
        self.basis = operator.discretisation.basis
        self.history = list(start.history)
        self.choice, self.changed, self.expected = start.choice, 1.0, start.expected
        self.hopped = False
        """Whether the last sweep moved some continuous action to another peak."""
        self._first_bound = self._rounding = self._drift = 0.0
        self._chain: Chain | None = None
        self.cold = start.values is None and start.function is None
        self.values = torch.zeros(
            operator.size, dtype=self.problem.dtype, device=self.problem.device
        )
        self.outlook: Outlook | None = None
        self._function = None
        if start.function is not None:
            structure = operator.discretisation.structure
            self._function = Exact(structure, "The initial function", start.function)
            columns = self.basis.space.split(lifted(self.basis.nodes))
            self._shown = self._function.at(columns).expand(1, operator.size)[0]
            if not self._shown.isfinite().any():
                raise ValueError("The initial function must be finite at some node.")
            self.values = _all_alive(self._shown)
        else:
            if start.values is not None:
                self.values = _all_alive(start.values)
            self._shown = Fitted(self.basis, self.values).at_nodes()
        self._dead: Tensor | None = None
        self._retreat, self._moulding = Retreat(operator), Moulding(operator, task, start)
        self.scale = 0.0 if self.cold else self.values.abs().max().item()
        self._start_scale = self.scale
        self._best_bound, self._since_best = math.inf, 0
        self._best_local, self._since_local = math.inf, 0
        self.last: Sweep | None = None
        self.polishing = False
        """Whether the largest values are settled, so that what is left is among the smaller."""
        self.gain: float | None = None

    @property
    def tolerance(self) -> float:
        """The task's, made relative where the values are below one, as with tiny rewards."""
        scale = max(self.scale, 1e-12 * self._start_scale)
        # A coarse level need only beat the error of its grid, which its first sweep shows.
        rough = self._first_bound * _COARSE_GAIN if self.task.coarse else 0.0
        return max(self.task.tolerance * min(1.0, scale), rough)

    @property
    def finest(self) -> float:
        """The tolerance where the values differ least. Searches and evaluations aim for it.

        Under a trend it is that which has the differences, and not the nodes' values.
        """
        if self.task.coarse or self.basis.trend is not None:
            return self.tolerance
        differences = self.last.differences if self.last else Differences(self.values)
        return min(self.tolerance, LOCAL * self.task.tolerance * differences.least)

    @property
    def frontier(self) -> Tensor | None:
        return self._retreat.frontier

    @property
    def stuck(self) -> bool:
        """Whether the bound has not fallen for some sweeps."""
        return self._since_best >= 8

    def exhausted(self, default: int) -> bool:
        """Whether the iterations have run out."""
        return len(self.history) >= (self.task.iterations or self.task.max_iterations or default)

    def outlook_on(self, values: Tensor) -> Outlook:
        """That of a sweep on any `values`."""
        return self._moulding.discretisation.outlook(values, True, self._retreat.frontier)

    def sweep(self, effort: Effort, slack: float, damping: float = 1.0) -> Sweep:
        """Apply the operator, with its discount times `damping`. `values` stays as it is."""
        operator, function = self.operator, self._function
        if function is not None:
            self.outlook, self._function = Outlook(operator.discretisation.backup, function), None
        else:
            self._moulding.follow(self.values)
            self.outlook = self.outlook_on(self.values * damping)
        choice = foreseen(operator, self.outlook, effort, slack, self.choice)
        new = operator.values(choice.value)
        least, most = read(*new.aminmax())
        dead, died = self._dead, False
        if least == -math.inf or dead is not None:
            dead = new.isneginf() if dead is None else new.isneginf() | dead
            self._chain = None
            died = self._dead is None or not torch.equal(dead, self._dead)
            if died and effort is not Effort.GLOBAL and operator.greedy.refines:
                return self.sweep(Effort.GLOBAL, slack, damping)  # Only that can show a node dead.
            if most == -math.inf and self._retreat.frontier is not None:
                self._retreat.abandon()
                self.values, self._dead, self.choice = torch.zeros_like(new), None, None
                return self.sweep(effort, slack, damping)
            if most == -math.inf:
                raise ModelError(
                    f"{self.problem.name} has the value -inf at every node: each action is "
                    "infeasible, or leads to a state where all are. "
                    "Check action_bounds and the rewards."
                )
            # A node that only the user's function made dead may yet live.
            new = new.masked_fill(dead, -math.inf) if function is None else new
            self._dead = dead if function is None else None
            if function is None and self.basis.axes and not self.task.coarse:
                died |= self._retreat.follow(self.values, dead, died)
            least = new.nan_to_num(neginf=0.0).min().item()
        self.scale = max(abs(least), abs(most), abs(self.gain or 0))
        self.changed = self._share_changed(choice)
        self.choice = choice
        comparable = function is None and not died
        self.last = Sweep(self.values, new, effort, comparable, dead, self.scale)
        return self.last

    def _share_changed(self, choice: Choice) -> float:
        before = self.choice
        if before is None:
            return 1.0
        changed = choice.option != before.option
        cases = self.operator.size * self.operator.iid.count
        if choice.shares is not None and before.shares is not None:
            moved = (choice.best_shares() - before.best_shares()).abs_().amax(1)  # type: ignore[operator]
            switches = changed.count_nonzero()
            # Rounding blurs a smooth maximum over the square root of the dtype's resolution.
            changed |= moved > max(1e-4, 16 * torch.finfo(moved.dtype).eps ** 0.5)
            counts = self.operator.gather(changed).count_nonzero(), switches
            count, switched, own = read(*counts, moved.max())
            farthest = -self.operator.shard.least(-own, moved.device)
            self._drift += math.inf if switched else farthest
            self.hopped = farthest > 2 * self.operator.greedy.precision.spacing
            return count / cases
        return int(self.operator.gather(changed).count_nonzero()) / cases

    def chain(self, exact: bool = True) -> Chain:
        """The matrix of the last sweep's policy, or unless `exact` perhaps an estimate of it."""
        assert self.outlook is not None and self.choice is not None
        last, self._chain = self._chain, None
        if not exact and last and self._drift < _STEADY and last.inner is self.outlook.ahead:
            self._chain = last
            return last
        del last
        estimate = None if exact else self.operator.estimated_chain(self.outlook, self.choice)
        chain = estimate or self.operator.chain(self.outlook, self.choice)
        if not (exact or estimate) and self.operator.greedy.refines and self._dead is None:
            is_dear = self.outlook.backup.entries >= _DEAR and chain.at_hand
            self._chain = chain if is_dear and chain.entries <= _KEPT_ENTRIES else None
            self._drift = 0.0
        return chain

    def met(self, sweep: Sweep, bound: float, amplification: float) -> bool:
        """Whether `bound` is within the tolerance, or is rounding error that will not go away."""
        if not self._first_bound and bound < math.inf and self._is_telling(sweep):
            self._first_bound = bound
        if sweep.effort is not Effort.SCAN:
            self._since_best = 0 if bound < self._best_bound else self._since_best + 1
            self._best_bound = min(bound, self._best_bound)
        noise = 4 * torch.finfo(sweep.new.dtype).eps
        self._rounding = noise * self.scale * amplification
        # While actions still change, a bound that stands still may just be news on its way.
        settled = self.task.method == "policy" and self.changed == 0
        stalled = bound <= 16 * self._rounding and (
            self._since_best >= (8 if settled else 100)
            or (settled and sweep.local_size <= noise)
            or (settled and amplification * sweep.beyond(16 * noise) <= self.tolerance / 4)
        )
        self.polishing |= sweep.comparable and bound <= max(self.tolerance, 1e3 * self._rounding)
        met = sweep.comparable and (bound <= self.tolerance or stalled)
        met = met and (self.task.coarse or self._met_locally(sweep, bound))
        if self.task.is_pilot and sweep.comparable and self.problem.discount < 1:
            met |= sweep.local_size * amplification <= LOCAL * self.task.tolerance
        if not self._moulding.stands(sweep.new, met, partial(_has_shape, sweep, met)):
            self._best_bound = self._best_local = math.inf
            met = self.polishing = False
        return met

    def _met_locally(self, sweep: Sweep, bound: float) -> bool:
        """Whether each node is settled beside its own differences, or will get no nearer."""
        if bound <= self.finest:
            return True
        error = sweep.local_size * bound / max(sweep.size, 1e-300)
        if sweep.conclusive:
            self._since_local = 0 if error < 0.99 * self._best_local else self._since_local + 1
            self._best_local = min(error, self._best_local)
        patience = 4 if self.task.method == "policy" else 100
        return error <= LOCAL * self.task.tolerance or self._since_local >= patience

    def _is_telling(self, sweep: Sweep) -> bool:
        """Whether the sweep's bound says something about the grid, and not about a cold start."""
        return not self.cold or (self.operator.greedy.refines and sweep.effort is not Effort.SCAN)

    def move_to(self, values: Tensor, bound: float = math.inf) -> None:
        """End an iteration at these values."""
        shown = values if self.basis.interpolates else Fitted(self.basis, values).at_nodes()
        distance = (shown - self._shown).abs().nan_to_num_(0.0, 0.0).max().item()
        self._shown = shown
        self.values = _all_alive(values) if self._dead is None and self.history == [] else values
        self.history.append(distance)
        task = self.task
        if task.report is not None:
            iterate = Iterate(values, self.history, False, bound, self.gain)
            iterate.frontier, iterate.mould = self._retreat.frontier, self._moulding.mould
            figures = distance, bound, self.tolerance, self.changed
            task.report(
                Progress(
                    len(self.history), *figures, len(values), task.iterations, task.coarse, iterate
                )
            )

    def result(self, converged: bool, bound: float, failure: str | None = None) -> Iterate:
        if not converged and failure is None and self.task.iterations is None:
            cure = 'use method="policy"' if self.task.method == "value" else "loosen the tolerance"
            failure = (
                f"{self.problem.name} did not converge in {len(self.history):,} iterations: the "
                f"error bound is {bound:.3g}, and the tolerance {self.tolerance:.3g}. "
                f"Raise max_iterations, or {cure}."
            )
        bound = max(bound, self._rounding) if self.problem.discount < 1 else bound
        result = Iterate(self.values, self.history, converged, bound, self.gain, failure=failure)
        result.choice, result.first_bound = self.choice, self._first_bound
        result.frontier, result.mould = self._retreat.frontier, self._moulding.mould
        return result


def _has_shape(sweep: Sweep, met: bool) -> bool:
    return met or (
        sweep.comparable and sweep.effort is not Effort.SCAN and sweep.local_size < _NEAR
    )


def _all_alive(values: Tensor) -> Tensor:
    """Starting values without dead nodes, since a wrong guess of those would never be undone."""
    finite = values.isfinite()
    if finite.all():
        return values
    return torch.where(finite, values, values[finite].min() if finite.any() else 0.0)
