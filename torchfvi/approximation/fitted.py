"""A value function: numbers on the nodes, extended to every point by the basis."""

import math
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchfvi.approximation.basis import Basis
from torchfvi.approximation.cells import Cells
from torchfvi.approximation.windows import Windows
from torchfvi.model.speculation import speculating
from torchfvi.model.tensors import joined, slices, take, tracing

_ENTRIES = 2**19
_WORTH_WINDOWS = 256


def dead_among(values: Tensor) -> Tensor | None:
    """The mask of the values that are -inf, if there are any."""
    return values.isneginf() if values.min().item() == -math.inf else None


class Fitted:
    """The function A v, for `values` [N]. A value of -inf marks a dead node.

    Between dead nodes and live ones, a point takes its value from the live ones. A `frontier` [N]
    holds signed distances from the dead states: where they interpolate below zero, a point is dead.
    """

    def __init__(self, basis: Basis, values: Tensor, frontier: Tensor | None = None) -> None:
        self.basis, self.values = basis, values
        self.dead = dead_among(values)
        self.may_be_dead = self.dead is not None
        self.filled = values if self.dead is None else values.masked_fill(self.dead, 0)
        """The values with zero for -inf, so that a zero weight does no harm."""
        binds = frontier is not None and self.dead is not None and frontier.min().item() < 0
        self.frontier = frontier if binds else None
        self._by_cells = Cells.suits(basis) and (basis.continuous or not binds) and basis.is_product
        self._window = None if self._by_cells or binds else Windows.factor_for(basis)
        self.width = 1 if self._by_cells else basis.width
        """The working memory of one look-up, in numbers."""
        if self._window is not None:
            along = basis.factors[self._window].width
            self.width = max(along, basis.width // along)

    def at(self, columns: list[Tensor]) -> Tensor:
        """The value at points whose columns broadcast against each other."""
        if tracing() or not self.basis.is_product:
            return self._by_weights(columns, self.dead)
        if self.dead is None or not self.basis.space.intervals:
            return self._quickly(columns)
        if torch.is_grad_enabled() or not (self.frontier is None or self._by_cells):
            return self._by_weights(columns, self.dead)
        few = _ENTRIES // self.basis.width
        if speculating() and torch.broadcast_tensors(*columns)[0].numel() <= few:
            return self._by_weights(columns, self.dead)
        # Dead nodes are NaN in the table, which picks out the few points that touch one.
        result = self._quickly(columns)
        touched = result.isnan().nonzero(as_tuple=True)
        if len(touched[0]):
            picked = [column.expand(result.shape)[touched] for column in columns]
            parts = slices(len(touched[0]), few)
            result[touched] = joined(
                [self._by_weights([c[p] for c in picked], self.dead) for p in parts]
            )
        return result

    def at_rows(self, columns: list[Tensor]) -> Tensor:
        """`at` for any number of points [B], in bounded memory."""
        parts = slices(columns[0].shape[0], _ENTRIES // self.basis.width)
        return joined([self.at([column[part] for column in columns]) for part in parts])

    def at_nodes(self) -> Tensor:
        """The function at the nodes, where a smoothing averager differs from `values`."""
        basis = self.basis
        if basis.interpolates:
            return self.values
        if self.dead is not None or max(f.size * f.width for f in basis.factors) > 8 * _ENTRIES:
            return self.at_rows(basis.space.split(basis.nodes))
        table = self.values
        for factor, stride in zip(basis.factors, basis.strides, strict=True):
            if not factor.interpolates:
                table = factor.smooth(table.view(-1, factor.size, stride))
        return table.reshape(-1)

    def _by_weights(self, columns: list[Tensor], dead: Tensor | None) -> Tensor:
        index, weight = self.basis.weights(columns, dead)
        if weight is None:
            return take(self.values, index[0])
        result = (take(self.filled, index) * weight).sum(0)
        if dead is None:
            return result
        if self.frontier is None:
            lost = (take(dead, index) * weight).sum(0) > 0
        else:
            lost = self.is_dead_at(columns)
        return torch.where(lost, -math.inf, result)

    def is_dead_at(self, columns: list[Tensor]) -> Tensor:
        """Whether points have no live node around them, or lie beyond the frontier."""
        assert self.dead is not None
        index, weight = self.basis.anchors(columns)
        lost = (~take(self.dead, index) * weight).sum(0) == 0
        if self.frontier is None:
            return lost
        return lost | ((take(self.frontier, index) * weight).sum(0) < 0)

    def _quickly(self, columns: list[Tensor]) -> Tensor:
        if self.cells is not None:
            return self.cells.at(columns)
        basis = self.basis
        many = max(column.numel() for column in columns) >= _WORTH_WINDOWS
        if self._window is not None and many and not torch.is_grad_enabled():
            return self._windows.at(columns)
        parts = [factor.weights(columns) for factor in basis.factors]
        weighted = [
            (i * s, w) for (i, w), s in zip(parts, basis.strides, strict=True) if w is not None
        ]
        plain = (i[0] * s for (i, w), s in zip(parts, basis.strides, strict=True) if w is None)
        index: Any = sum(plain)
        for k, (own, _) in enumerate(weighted):
            index = own[(slice(None), *[None] * k)] + index
        # One factor at a time, so that no product of weights is ever formed.
        result = take(self._marked, index)
        for _, weight in reversed(weighted):
            rank = result.ndim - weight.ndim
            result = (result * weight[(slice(None), *[None] * rank)]).sum(0)
        return result

    @cached_property
    def _marked(self) -> Tensor:
        if self.dead is None or not self.basis.space.intervals:
            return self.values
        return self.values.masked_fill(self.dead, math.nan)

    @cached_property
    def _windows(self) -> Windows:
        assert self._window is not None
        return Windows(self.basis, self._window, self._marked)

    @cached_property
    def cells(self) -> Cells | None:
        """The table of a multilinear fit, in which a dead node is NaN."""
        return Cells(self.basis, self._marked) if self._by_cells else None


class Geometric(Fitted):
    """A fit of the logarithms of positive values. On log axes it is exact for a power."""

    def __init__(self, basis: Basis, values: Tensor, frontier: Tensor | None = None) -> None:
        super().__init__(basis, values, frontier)
        self.positive = self.filled.clamp(min=torch.finfo(values.dtype).tiny)
        logs = self.positive.log().masked_fill(values.isneginf(), -math.inf)
        self.logs = Fitted(basis, logs, frontier)

    def at(self, columns: list[Tensor]) -> Tensor:
        logs = self.logs.at(columns)
        return logs.exp().masked_fill(logs.isneginf(), -math.inf)
