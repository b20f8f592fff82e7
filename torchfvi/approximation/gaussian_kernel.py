"""A Gaussian kernel along one axis, as cubic pieces so short that they match it to about 1e-11.

A look-up then takes four numbers, where the kernel takes ten or more weights with an exponential
each. That pays in a sweep with many draws and a continuous action.
"""

import math
from functools import cached_property

import torch
from torch import Tensor

from torchfvi.approximation.basis import AxisFactor, Basis, product, strides_of
from torchfvi.approximation.fitted import Fitted
from torchfvi.model.tensors import take

_PIECES_PER_BANDWIDTH = 128
_MOST_WEIGHTS = 2**23
_COEFFICIENTS = [[1, 0, 0, 0], [-5.5, 9, -4.5, 1], [9, -22.5, 18, -4.5], [-4.5, 13.5, -13.5, 4.5]]
"""Of 1, t, t² and t³, from a cubic's values at t = 0, 1/3, 2/3 and 1."""


class Tabulation:
    """The kernel's weights at the points that define the pieces, for the factor `k` of a basis."""

    def __init__(self, basis: Basis, k: int, factor: AxisFactor, pieces: int) -> None:
        self.basis, self.k, self.factor, self.pieces = basis, k, factor, pieces
        axis = factor.axis
        marks = axis.start + axis.length * torch.linspace(
            0, 1, 3 * pieces + 1, dtype=axis.dtype, device=axis.device
        )
        index, weight = factor.weights(
            [marks.exp() if axis.variable.log else marks] * len(basis.space.columns)
        )
        assert weight is not None
        self.index, self.weight = index.expand(weight.shape).reshape(-1), weight[..., None]
        self.sizes = [pieces + 1 if j == k else size for j, size in enumerate(basis.sizes)]

    @classmethod
    def of(cls, basis: Basis) -> "Tabulation | None":
        """None unless the basis has just one factor with weights, and that is smooth enough."""
        wide = [(k, factor) for k, factor in enumerate(basis.factors) if factor.width > 1]
        if len(wide) != 1 or basis.space.dtype != torch.float64:
            return None
        k, factor = wide[0]
        if not isinstance(factor, AxisFactor) or factor.smoothness is None:
            return None
        pieces = math.ceil(factor.axis.cells * _PIECES_PER_BANDWIDTH / factor.smoothness)
        weights = 3 * pieces * factor.width * basis.size // factor.size
        return cls(basis, k, factor, pieces) if weights <= _MOST_WEIGHTS else None

    def coefficients(self, values: Tensor) -> Tensor:
        """[4, pieces of all the nodes], with one more piece, a constant, at the upper end."""
        table = values.view(-1, self.factor.size, self.basis.strides[self.k])
        picked = table.index_select(1, self.index).view(len(table), *self.weight.shape[:2], -1)
        samples = (picked * self.weight).sum(1)
        samples = torch.cat([samples, samples[:, -1:].expand(-1, 3, -1)], 1).unfold(1, 4, 3)
        # From the differences, so that a large level costs no digits.
        powers = (samples - samples[..., :1]) @ values.new_tensor(_COEFFICIENTS).T
        powers[..., 0] = samples[..., 0]
        return powers.reshape(-1, 4).T.contiguous()


class Tabulated(Fitted):
    """A `Fitted` without dead nodes, which is read from the pieces."""

    def __init__(self, tabulation: Tabulation, values: Tensor) -> None:
        super().__init__(tabulation.basis, values)
        self.tabulation, self.width = tabulation, 1

    @cached_property
    def _coefficients(self) -> Tensor:
        return self.tabulation.coefficients(self.values)

    def at(self, columns: list[Tensor]) -> Tensor:
        own = self.tabulation
        axis = own.factor.axis
        position = axis.offset(columns[own.factor.columns[0]]).mul_(own.pieces / axis.cells)
        parts = [
            (position.int()[None], None) if factor is own.factor else factor.weights(columns)
            for factor in self.basis.factors
        ]
        index, share = product(parts, strides_of(own.sizes))[0][0], position.frac_()
        *lower, result = (take(row, index) for row in self._coefficients)
        for coefficient in reversed(lower):
            result = coefficient.addcmul_(result, share)
        return result
