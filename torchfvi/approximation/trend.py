"""A value as a fixed trend φ plus an averager of what is left: φ + A (v − φ).

The trend only shifts the operator by a constant, so that stays a contraction. It is a quadratic in
the standardised state z, plus H ridges √(1 + (w·z)²), which bend once and then run straight. D is
the number of entries of z, of which the first is 1, and F that of the features.

A policy would seek out any place where the fit extrapolates too kindly. So beyond the states that
it was fitted at, φ pays a toll, which is in proportion to the fit's error.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchfvi.approximation.approximator import Approximator
from torchfvi.approximation.basis import Basis, Factor, Narrowed, Weights, steps_like
from torchfvi.approximation.cloud import CloudFactor
from torchfvi.approximation.fitted import Fitted
from torchfvi.model.space import Space
from torchfvi.model.tensors import Named, rows_of

_MOST_CROSSED = 32
"""With more entries in z, their products are left out."""

_REACH = 2.0
"""In deviations, how far beyond its fence a trend with ridges goes before it runs flat."""


@dataclass(frozen=True, eq=False)
class Trend:
    """The numbers of a trend in each of T periods, or in one if there is no horizon."""

    centre: Tensor
    """[D]"""
    scale: Tensor
    """[D]"""
    directions: Tensor
    """[T, H, D]"""
    coefficients: Tensor
    """[T, F]"""
    fence: Tensor
    """[2, D]: the least and the largest z that it was fitted at."""
    tolls: Tensor
    """[T, D]: φ is lowered by these times the squared distances beyond the fence."""

    @property
    def width(self) -> int:
        """The working memory of one look-up, in numbers."""
        return 2 * len(self.centre) + self.directions.shape[1]

    @property
    def parts(self) -> tuple[Tensor, ...]:
        return self.centre, self.scale, self.directions, self.coefficients, self.fence, self.tolls

    def to(self, device: torch.device, dtype: torch.dtype) -> "Trend":
        return Trend(*(own.to(device, dtype) for own in self.parts))

    def standardised(self, space: Space, columns: list[Tensor]) -> Tensor:
        """z [D, ...], at the nearest points of the box."""
        raw = coordinates(space, columns)
        shape = -1, *[1] * (raw.ndim - 1)
        return (raw - self.centre.view(shape)) / self.scale.view(shape)

    def at(self, space: Space, columns: list[Tensor], t: int | Tensor = 0) -> Tensor:
        """φ at points whose columns broadcast, in one period or in periods that broadcast too."""
        z, size, maps = self.standardised(space, columns), len(self.centre), self._maps[t]
        flat, ridges = z.flatten(1), self.directions.shape[1]
        beyond = (flat - flat.clamp(*self.fence[..., None])).square()
        if ridges:
            flat = flat.clamp(self.fence[0, :, None] - _REACH, self.fence[1, :, None] + _REACH)
        heights = self.coefficients[t][..., self.coefficients.shape[1] - ridges :]
        if isinstance(t, Tensor):
            z, beyond = (own.reshape(z.shape).movedim(0, -1) for own in (flat, beyond))
            mapped = (maps @ z[..., None])[..., 0]
            plain = mapped[..., :size] * z - self.tolls[t] * beyond
            return plain.sum(-1) + (bent(mapped[..., size:]) * heights).sum(-1)
        mapped = maps @ flat
        plain = (mapped[:size] * flat).sum(0) - self.tolls[t] @ beyond
        return (plain + heights @ bent(mapped[size:])).view(z.shape[1:])

    def guesses(self, space: Space, columns: list[Tensor]) -> Tensor:
        """Where [B] the points lie beyond the reach of a trend that is no exact quadratic."""
        z = self.standardised(space, columns)
        beyond = (z - z.clamp(*self.fence[..., None])).abs().amax(0)
        return (beyond > _REACH) & bool(self.directions.shape[1])

    def of(self, t: int) -> "Trend":
        """That of one period."""
        t = t if len(self.coefficients) > 1 else 0
        return replace(
            self,
            directions=self.directions[t, None],
            coefficients=self.coefficients[t, None],
            tolls=self.tolls[t, None],
        )

    def taken_from(self, basis: Basis, values: Tensor, t: int) -> tuple["Trend", Tensor]:
        """That of one period, and what it leaves of the `values` [N]."""
        own = self.of(t)
        return own, values - own.at(basis.space, basis.space.split(basis.nodes))

    def features(self, space: Space, x: Named) -> Tensor:
        """[F, B] for a batch of states, in the first period."""
        return features(self.standardised(space, space.split(x)), self.directions[0])

    def following(self, basis: Basis, values: Tensor) -> "Trend":
        """The same trend, with the gradient that a regression on the `values` [N] would have.

        The averager alone would make a poor fit of the value's derivatives.
        """
        live = values.isfinite().nonzero()[:, 0]
        rows, own = self.features(basis.space, rows_of(basis.nodes, live)), values[live]
        return replace(
            self, coefficients=self.coefficients + projection(rows) @ (own - own.detach())
        )

    @cached_property
    def _maps(self) -> Tensor:
        """[T, D + H, D]: the quadratic form, and below it the directions."""
        size = len(self.centre)
        first, second = products(size, self.centre.device)
        form = self.coefficients.new_zeros(len(self.coefficients), size, size)
        form[:, first, second] = self.coefficients[:, : len(first)]
        return torch.cat([form, self.directions], 1)


def coordinates(space: Space, columns: list[Tensor]) -> Tensor:
    """[D, ...]: one, and each column in its axis's units, or as a point of a circle."""
    rows = []
    for i, column in enumerate(columns):
        variable = space.intervals.get(i)
        if variable is not None and variable.periodic:
            angle = column * (2 * math.pi / (variable.high - variable.low))
            rows += [angle.cos(), angle.sin()]
        else:
            rows.append(column.to(space.dtype) if variable is None else variable.to_axis(column))
    return torch.stack(torch.broadcast_tensors(rows[0].new_ones(()), *rows))


def products(size: int, device: torch.device) -> Tensor:
    """The pairs [2, P] of entries of z whose products are features. The first is the constant."""
    pairs = [(i, j) for i in range(size) for j in range(i, size)]
    kept = [(i, j) for i, j in pairs if size <= _MOST_CROSSED or i in (0, j)]
    return torch.tensor(kept, device=device).T


def bent(along: Tensor) -> Tensor:
    return torch.addcmul(along.new_ones(()), along, along).sqrt_()


def features(z: Tensor, directions: Tensor) -> Tensor:
    """[F, B], for z [D, B] and directions [H, D]."""
    first, second = products(len(z), z.device)
    return torch.cat([z[first] * z[second], bent(directions @ z)])


def solved(matrix: Tensor, right: Tensor, ridge: float | Tensor) -> Tensor:
    """The solution of normal equations, in which a feature may repeat others or vanish."""
    diagonal = matrix.diagonal().abs()
    added = ridge * diagonal + 1e-14 * diagonal[0] + torch.finfo(matrix.dtype).tiny
    return torch.linalg.solve(matrix + added.diag(), right)


def projection(rows: Tensor) -> Tensor:
    """[F, B]: from values at B points to the least-squares coefficients of their features."""
    return solved(rows.double() @ rows.double().T, rows.double(), 1e-8).to(rows.dtype)


class Detrended(Fitted):
    """The fit of what a `trend` leaves, with the trend added back."""

    def __init__(self, left: Fitted, trend: Trend) -> None:
        super().__init__(left.basis, left.values)
        self.trend = trend
        self.width += trend.width

    def at(self, columns: list[Tensor]) -> Tensor:
        return super().at(columns) + self.trend.at(self.basis.space, columns)


@dataclass(frozen=True, eq=False, repr=False)
class Trended(Approximator):
    """A `trend`, with scattered nodes at the `points`. Only the solver makes one.

    What it leaves goes to the `averager`. By default that is the mean over the nodes with the same
    discrete states: in many dimensions no node is near enough to add more than noise and cost.
    """

    points: Any
    trend: Trend
    averager: Approximator | None = None

    def __repr__(self) -> str:
        return f"a trend and {self.averager or 'a mean'}"

    def on_cloud(self, space: Space, nodes: Tensor) -> Basis:
        if self.averager is None:
            basis = Basis(space, [_Mean(space, nodes)])
        else:
            basis = self.averager.on_cloud(space, nodes)
        basis.trend = self.trend.to(space.device, space.dtype)
        return basis


class _Mean(CloudFactor):
    interpolates = False

    def __init__(self, space: Space, nodes: Tensor) -> None:
        super().__init__(space, nodes)
        self.width = self.size

    def weights(self, columns: list[Tensor]) -> Weights:
        index = steps_like(self.size, columns[0])
        index = index.expand(*index.shape[:-1], max(own.shape[-1] for own in columns))
        return index, torch.full_like(index, 1 / self.size, dtype=self.space.dtype)

    def smooth(self, table: Tensor) -> Tensor:
        return table.mean(1, keepdim=True).expand_as(table).contiguous()

    def narrowed(self) -> Narrowed:
        index, weight = self.weights([self.nodes[0][:1]])
        assert weight is not None
        return Narrowed(Anywhere(self.space), index, weight)


class Anywhere(Factor):
    """One node that stands for every point of the box."""

    width = 1

    def __init__(self, space: Space) -> None:
        middle = torch.full((1,), 0.5, dtype=space.dtype, device=space.device)
        self.columns = tuple(space.intervals)
        self.nodes = [variable.from_unit(middle) for variable in space.intervals.values()]

    def weights(self, columns: list[Tensor]) -> Weights:
        return steps_like(1, columns[0]), None
