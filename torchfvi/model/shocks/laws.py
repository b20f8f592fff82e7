"""One interface to every kind of distribution that a model may name as a shock.

`shocks` is called with states and actions of two batch axes [K, B]. So a parameter with two or
more axes varies with them, and one with an odd number of axes makes the shock a vector.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchfvi.errors import ModelError
from torchfvi.model.shocks import quantiles
from torchfvi.model.tensors import lattice, take, with_rank


@dataclass
class Law:
    """A distribution, as a function from standard normal scores to draws."""

    from_scores: Callable[[Tensor], Tensor]
    """Scores [S, K, B, dimension] to draws [S, K, B] or [S, K, B, size]; K and B may be 1."""
    dimension: int
    size: int | None
    varies: bool
    """Whether it depends on the state or the action."""
    gaussian: bool


@dataclass
class FiniteLaw(Law):
    """A distribution with few enough values to list."""

    probabilities: Tensor
    """[K, B, dimension, S]: each of `dimension` independent picks is one of S outcomes."""
    outcomes: Callable[[Tensor], Tensor]
    """Picks [S, K, B, dimension] to draws."""

    @property
    def count(self) -> int:
        """The size of the joint support."""
        return self.probabilities.shape[-1] ** self.dimension

    def support(self) -> tuple[Tensor, Tensor]:
        """Every value [S, K, B] or [S, K, B, size], and its probability [S, K, B]."""
        table = self.probabilities
        picks = lattice([torch.arange(table.shape[-1], device=table.device)] * self.dimension)
        mass = table[:, :, 0].permute(2, 0, 1)
        if self.dimension > 1:
            mass = torch.stack([table[:, :, i, pick] for i, pick in enumerate(picks)]).prod(0)
            mass = mass.permute(2, 0, 1)
        return self.outcomes(torch.stack(picks, -1)[:, None, None]), mass


def empirical_law(values: Tensor, probabilities: Tensor) -> FiniteLaw:
    """The law of `values` [n], [n, size] or [K, B, n], with `probabilities` [n] or [K, B, n]."""

    def outcomes(picks: Tensor) -> Tensor:
        if values.ndim < 3:
            return take(values, picks[..., 0])
        return torch.take_along_dim(values[None], picks, -1)[..., 0]

    size = values.shape[1] if values.ndim == 2 else None
    law = finite_law(probabilities, outcomes, size)
    law.varies |= values.ndim == 3
    return law


def scalar_law(law: Law) -> Law:
    """The law of a vector with one entry, such as `Normal(torch.zeros(1), 1)`, as a number's."""
    scalar = replace(law, size=None, from_scores=lambda scores: law.from_scores(scores)[..., 0])
    if isinstance(law, FiniteLaw) and isinstance(scalar, FiniteLaw):
        scalar.outcomes = lambda picks: law.outcomes(picks)[..., 0]
    return scalar


def layout(shape: tuple[int, ...]) -> tuple[int | None, bool]:
    """The size of a draw of this shape, and whether it varies over the batch."""
    if len(shape) > 3:
        raise ModelError(f"its draws have the shape {list(shape)}, not a number's or a vector's.")
    return (shape[-1] if len(shape) % 2 else None), len(shape) >= 2


def finite_law(table: Tensor, outcomes: Callable[[Tensor], Tensor], size: int | None) -> FiniteLaw:
    """A law from the probabilities [..., S] of its outcomes."""
    picks, varies = layout(table.shape[:-1])
    table = with_rank(table if picks else table.unsqueeze(-2), 4)

    def from_scores(scores: Tensor) -> Tensor:
        below = table.detach().cumsum(-1)
        level = quantiles.uniform(scores)
        if below.shape[:-1] == (1, 1, 1):
            edges = below[0, 0, 0, :-1] / below[0, 0, 0, -1]
            return outcomes(torch.bucketize(level.contiguous(), edges))
        return outcomes((below[..., :-1] < level[..., None] * below[..., -1:]).sum(-1))

    return FiniteLaw(from_scores, picks or 1, size or picks, varies, False, table, outcomes)


def count_law(
    start: int | Tensor, table: Tensor, shape: tuple[int, ...], kind: torch.dtype
) -> FiniteLaw:
    size, _ = layout(shape)
    if size:
        table = table.expand(*table.shape[:-2], size, -1)
    return finite_law(
        table, lambda picks: ((picks if size else picks[..., 0]) + start).to(kind), None
    )
