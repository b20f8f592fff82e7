"""The fixed sample of the IID states, and the mean of a value over it.

A *case* is a state with one of the S draws. The cases of one state follow each other.
"""

import math

import torch
from torch import Tensor

from torchfvi.approximation.samplers import Sampler
from torchfvi.bellman.expectation.sample import LARGEST_SUM, ShockAxis, shock_axes
from torchfvi.errors import ModelError
from torchfvi.model.preferences import certain
from torchfvi.model.problem import Problem
from torchfvi.model.shocks.laws import FiniteLaw
from torchfvi.model.tensors import Named, count_of, lattice, rows_of


class IIDSample:
    """Every combination of the draws on the `axes`. Without any, a state is its own one case."""

    def __init__(self, problem: Problem, axes: list[ShockAxis]) -> None:
        self.problem, self.axes = problem, axes
        with torch.no_grad():
            self._fixed = self._drawn()
        self.count = len(self._fixed[1])

    def __bool__(self) -> bool:
        return bool(self.axes)

    def draws(self) -> tuple[Named, Tensor]:
        """A batch [S] of the IID states, and its probabilities, with gradients if they are on."""
        is_linked = self and self.problem.parameters and torch.is_grad_enabled()
        return self._drawn() if is_linked else self._fixed

    def _drawn(self) -> tuple[Named, Tensor]:
        problem, parts = self.problem, []
        device, dtype = problem.device, problem.dtype
        for axis in self.axes:
            laws = {name: problem.iid[name].law(device, dtype) for name in axis.names}
            if axis.weights is None:
                ((name, law),) = laws.items()
                assert isinstance(law, FiniteLaw)
                values, mass = (own[:, 0, 0] for own in law.support())
                parts.append(({name: values[mass > 0]}, mass[mass > 0] / mass.sum()))
                continue
            drawn = {}
            for name, scores in axis.scores.items():
                what, own = f"The IID state {name!r} of {problem.name}", scores.to(device, dtype)
                drawn[name] = problem.call(what, laws[name].from_scores, own[:, None, None])[
                    :, 0, 0
                ]
                if not drawn[name].isfinite().all():
                    raise ModelError(f"{what} has draws that are NaN or infinite in {dtype}.")
            parts.append((drawn, axis.weights.to(device, dtype)))
        batch, weights = Named(), torch.ones(1, device=device, dtype=dtype)
        picks = lattice([torch.arange(len(mass), device=device) for _, mass in parts])
        for (drawn, mass), pick in zip(parts, picks, strict=True):
            batch, weights = batch | rows_of(drawn, pick), weights * mass[pick]
        return batch, weights

    def cases(self, x: Named) -> Named:
        """The cases [B · S] of a batch of states, whose own IID entries are ignored."""
        if not self:
            return x
        drawn, count = self.draws()[0], count_of(x)
        return {
            name: drawn[name].repeat(count, *[1] * (own.ndim - 1))
            if name in drawn
            else own.repeat_interleave(self.count, 0)
            for name, own in x.items()
        }

    def rows(self, rows: slice | Tensor) -> slice | Tensor:
        """The numbers of the cases of some of the states."""
        if isinstance(rows, slice):
            return slice(rows.start * self.count, rows.stop * self.count)
        return (rows[:, None] * self.count + torch.arange(self.count, device=rows.device)).view(-1)

    def some(self, x: Named) -> Named:
        """One case of each state. Together they take every draw alike, however light it is."""
        if not self:
            return x
        steps = torch.arange(count_of(x), device=self.problem.device)
        return x | rows_of(self._fixed[0], steps * 1_000_003 % self.count)

    def split(self, mass: Tensor) -> Tensor:
        """A `mass` [B] shared out among the cases."""
        return (mass[:, None] * self.draws()[1]).view(-1) if self else mass

    def mean(self, values: Tensor) -> Tensor:
        """[B], from the `values` of the cases. Under recursive preferences it is their own mean."""
        if not self:
            return values
        values, weights = values.reshape(-1, self.count), self.draws()[1]
        recursive, dead = self.problem.recursive, values.isneginf()
        values = values.masked_fill(dead, 0)
        if recursive is None:
            mean = values @ weights
        else:
            mean = certain(recursive, values.T, weights[:, None], self.problem.model.discount)
        return mean.masked_fill(dead.any(1), -math.inf)

    def slopes(self, values: Tensor) -> Tensor:
        """Those of the `mean` in each of the `values`."""
        if self.problem.recursive is None:
            return self.split(values.new_ones(len(values) // self.count))
        with torch.enable_grad():
            values = values.detach().nan_to_num(neginf=0.0).requires_grad_()
            return torch.autograd.grad(self.mean(values).sum(), values)[0].nan_to_num(0, 0, 0)


def iid_axes(problem: Problem, sampler: Sampler, seed: int) -> list[ShockAxis]:
    """As for the shocks, finite ones are summed exactly unless there would be too many terms."""
    laws = {name: own.law(problem.device, problem.dtype) for name, own in problem.iid.items()}
    counts = {name: law.count for name, law in laws.items() if isinstance(law, FiniteLaw)}
    while True:
        axes = shock_axes(problem, laws, set(counts), sampler, seed + 1)
        sampled = math.prod(len(axis.weights) for axis in axes if axis.weights is not None)
        if math.prod(counts.values()) * sampled <= max(LARGEST_SUM, 64 * sampled):
            return axes
        del counts[max(sorted(counts), key=counts.__getitem__)]
