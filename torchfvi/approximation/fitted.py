"""A value function: numbers on the nodes, extended to every point by the basis."""

import math
from collections.abc import Callable
from functools import cache, cached_property
from typing import Any

import torch
from torch import Tensor

from torchfvi.approximation.basis import AxisFactor, Basis, strides_of
from torchfvi.model.tensors import joined, slices, take, tracing

_ENTRIES = 2**19
_WORTH_COMPILING = 2**14


class Fitted:
    """The function A v, for `values` [N]. A value of -inf marks a dead node."""

    def __init__(self, basis: Basis, values: Tensor) -> None:
        self.basis, self.values = basis, values
        self.dead = values.isneginf() if values.min().item() == -math.inf else None
        self.may_be_dead = self.dead is not None
        self.filled = values if self.dead is None else values.masked_fill(self.dead, 0)
        """The values with zero for -inf, so that a zero weight does no harm."""
        self._tents = [type(factor) is AxisFactor for factor in basis.factors]
        self._by_corners = all(
            tent or factor.width == 1
            for tent, factor in zip(self._tents, basis.factors, strict=True)
        )
        self.width = 1 if self._by_corners else basis.width
        """The working memory of one look-up, in numbers."""

    def at(self, columns: list[Tensor]) -> Tensor:
        """The value at points whose columns broadcast against each other."""
        if tracing():
            return self._by_weights(columns, self.dead)
        if self.dead is None or not self.basis.space.intervals:
            return self._quickly(columns)
        if torch.is_grad_enabled():
            return self._by_weights(columns, self.dead)
        # Dead nodes are NaN in the table, which picks out the few points that touch one.
        result = self._quickly(columns)
        touched = result.isnan().nonzero(as_tuple=True)
        if len(touched[0]):
            picked = [column.expand(result.shape)[touched] for column in columns]
            parts = slices(len(touched[0]), _ENTRIES // self.basis.width)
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
        return torch.where((take(dead, index) * weight).sum(0) > 0, -math.inf, result)

    def _quickly(self, columns: list[Tensor]) -> Tensor:
        if self._by_corners and self.basis.compiled:
            return self._by_compiled_corners(columns)
        if self._by_corners:
            return self._from_corners(columns)
        basis = self.basis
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

    def _by_compiled_corners(self, columns: list[Tensor]) -> Tensor:
        points = torch.broadcast_tensors(*columns)
        if points[0].numel() < _WORTH_COMPILING or self._padded[1] is None:
            return self._from_corners(columns)
        # Flat columns, so that one compiled function serves every shape.
        flat = [point.contiguous().view(-1).detach() for point in points]
        return _compiled()(self, flat).view(points[0].shape)

    @cached_property
    def _marked(self) -> Tensor:
        if self.dead is None or not self.basis.space.intervals:
            return self.values
        return self.values.masked_fill(self.dead, math.nan)

    @cached_property
    def _padded(self) -> tuple[Tensor, Tensor | None, list[int]]:
        """The table with a node added to each linear axis, its last slope, and its strides."""
        table = self._marked.view(self.basis.sizes)
        linear = [
            (k, f)
            for k, f in enumerate(self.basis.factors)
            if isinstance(f, AxisFactor) and self._tents[k]
        ]
        for k, factor in linear:
            after = (0, 1 % factor.size) if factor.axis.periodic else (factor.size - 1,)
            table = torch.cat([table, *(table.narrow(k, node, 1) for node in after)], k)
        strides, table = strides_of(list(table.shape)), table.reshape(-1)
        if not linear:
            return table, None, strides
        step = strides[linear[-1][0]]
        return table, table[step:] - table[:-step], strides

    def _from_corners(self, columns: list[Tensor]) -> Tensor:
        """Multilinear interpolation as nested lerps, with one index shared by all corners."""
        table, slope, strides = self._padded
        offsets, shares = [], []
        for factor, tent, stride in zip(self.basis.factors, self._tents, strides, strict=True):
            if isinstance(factor, AxisFactor) and tent:
                position = factor.axis.position(columns[factor.columns[0]])
                cell = position.int()
                shares.append(
                    (position.frac() if position.requires_grad else position.frac_(), stride)
                )
            else:
                cell = factor.weights(columns)[0][0]
            offsets.append(cell * stride if stride != 1 else cell)
        offsets.sort(key=torch.numel)
        index = sum(offsets[1:], offsets[0])
        if slope is None:
            return take(table, index)
        flat = index.reshape(-1)

        def corner(depth: int, shift: int) -> Tensor:
            share, stride = shares[depth]
            if depth + 1 < len(shares):
                return corner(depth + 1, shift).lerp_(corner(depth + 1, shift + stride), share)
            level, rise = (
                t[shift:].index_select(0, flat).view(index.shape) for t in (table, slope)
            )
            return level.addcmul_(rise, share)

        return corner(0, 0)


@cache
def _compiled() -> Callable[[Fitted, list[Tensor]], Tensor]:
    # The first torch.compile turns off the checks of every distribution's parameters.
    checked = torch.distributions.Distribution._validate_args
    try:
        return torch.compile(Fitted._from_corners, dynamic=True)
    finally:
        torch.distributions.Distribution.set_default_validate_args(checked)
