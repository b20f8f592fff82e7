"""A shock that depends on others, at many draws of those at once.

A model's `shocks` only ever sees the two batch axes [K, B]. So S draws of the shocks that one reads
are handed over as S · K actions.
"""

import torch
from torch import Tensor

from torchfvi.model.problem import Problem
from torchfvi.model.shocks.laws import FiniteLaw
from torchfvi.model.tensors import Named


class Conditional:
    """The law of the shock `name` at a batch [K, B], for each of S draws `u` [S, K, B]."""

    def __init__(
        self, problem: Problem, name: str, x: Named, a: Named, u: Named, count: int
    ) -> None:
        self.problem, self.name, self.count = problem, name, count
        dependence = problem.dependences[name]
        u = {parent: u[parent] for parent in dependence.parents}
        if not dependence.reads_action:
            a = {action: own[:1, :1] for action, own in a.items()}
        self.options = max([len(own) for own in a.values()] + [own.shape[1] for own in u.values()])
        a = {n: self._flat(own[None]) if len(own) > 1 else own for n, own in a.items()}
        self.law = problem.law_given(name, x, a, {n: self._flat(own) for n, own in u.items()})

    def _flat(self, tensor: Tensor) -> Tensor:
        return tensor.expand(self.count, self.options, *tensor.shape[2:]).flatten(0, 1)

    def _apart(self, tensor: Tensor) -> Tensor:
        """[n, S, K, B] from [n, S · K, B]."""
        if tensor.shape[1] == 1:
            return tensor[:, None].expand(-1, self.count, *tensor.shape[1:])
        return tensor.unflatten(1, (self.count, self.options))

    def from_scores(self, scores: Tensor) -> Tensor:
        """One draw [S, K, B] for each of those before, from `scores` [S, K, B, dimension]."""
        what = f"The shock {self.name!r} of {self.problem.name}"
        return self._apart(self.problem.call(what, self.law.from_scores, self._flat(scores)[None]))[
            0
        ]

    def support(self) -> tuple[Tensor, Tensor]:
        """Its n values [n, S, K, B] after each of the draws, and their probabilities."""
        assert isinstance(self.law, FiniteLaw)
        values, mass = self.law.support()
        return self._apart(values), self._apart(mass)


def possible(values: Tensor, mass: Tensor) -> Tensor:
    """`values` [n, S, K, B], with one that can occur in place of each that cannot.

    What is left of a stock is negative after selling more than there is, which no count may be.
    """
    occurs = mass > 0
    occurs = occurs if values.ndim == occurs.ndim else occurs[..., None]
    first = (values * (occurs & (occurs.cumsum(0) == 1))).sum(0, keepdim=True)
    return torch.where(occurs, values, first)
