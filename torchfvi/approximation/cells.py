"""Multilinear interpolation from one index per point, which all the corners of its cell share."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchfvi.approximation.basis import AxisFactor, Basis, strides_of
from torchfvi.model.tensors import take


class Share(NamedTuple):
    """How far points are through their cells along one axis, and that axis's stride."""

    way: Tensor
    stride: int


class Cells:
    """The `values` [N] of a basis that `suits`, with one more node on each linear axis."""

    def __init__(self, basis: Basis, values: Tensor) -> None:
        self.factors, table = basis.factors, values.view(basis.sizes)
        for k, factor in enumerate(self.factors):
            if type(factor) is AxisFactor:
                after = (0, 1 % factor.size) if factor.axis.periodic else (factor.size - 1,)
                table = torch.cat([table, *(table.narrow(k, node, 1) for node in after)], k)
        self.strides = strides_of(list(table.shape))
        self._tables: dict[tuple[int, ...], Tensor] = {(): table.reshape(-1)}

    @staticmethod
    def suits(basis: Basis) -> bool:
        """Whether each factor interpolates linearly or picks one node."""
        return all(type(factor) is AxisFactor or factor.width == 1 for factor in basis.factors)

    def differences(self, *strides: int) -> Tensor:
        """The flat table, differenced once along each of the axes with these strides."""
        if strides not in self._tables:
            table, step = self.differences(*strides[:-1]), strides[-1]
            self._tables[strides] = table[step:] - table[:-step]
        return self._tables[strides]

    def locate(self, columns: list[Tensor]) -> tuple[Tensor, list[Share]]:
        """The first corner of each point's cell, and its share along each linear axis."""
        offsets, shares = [], []
        for factor, stride in zip(self.factors, self.strides, strict=True):
            if type(factor) is AxisFactor:
                position = factor.axis.position(columns[factor.columns[0]])
                cell = position.int()
                way = position.frac() if position.requires_grad else position.frac_()
                shares.append(Share(way, stride))
            else:
                cell = factor.weights(columns)[0][0]
            offsets.append(cell * stride if stride != 1 else cell)
        offsets.sort(key=torch.numel)
        return sum(offsets[1:], offsets[0]), shares

    def at(self, columns: list[Tensor]) -> Tensor:
        """The value at points whose columns broadcast against each other."""
        index, shares = self.locate(columns)
        table = self.differences()
        if not shares:
            return take(table, index)
        flat, (*outer, last) = index.reshape(-1), shares
        slope = self.differences(last.stride)

        def edge(shift: int) -> Tensor:
            level, rise = (
                t[shift:].index_select(0, flat).view(index.shape) for t in (table, slope)
            )
            return level.addcmul_(rise, last.way)

        return blended(edge, outer)


def blended(corner: Callable[[int], Tensor], shares: list[Share], shift: int = 0) -> Tensor:
    """Nested lerps between the values that `corner` gives for a shift of the index."""
    if not shares:
        return corner(shift)
    (way, stride), *rest = shares
    return blended(corner, rest, shift).lerp_(blended(corner, rest, shift + stride), way)
