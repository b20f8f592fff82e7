"""A kernel's sum taken ahead, where some nodes are dead.

The fit over the live nodes is a ratio of two sums. So each narrowed node holds a mean over live
nodes, and weighs by the mass that those have. One more node is dead, and takes the dead points.
"""

import math

import torch
from scipy import sparse
from torch import Tensor

from torchfvi.approximation.basis import Basis, Weights, product
from torchfvi.approximation.fitted import Fitted
from torchfvi.bellman.expectation.preaveraging import Ahead
from torchfvi.model.tensors import take


class _ByMass(Basis):
    """The `narrow` basis with the `mass` of each node. A point is dead where it is in `whole`."""

    is_product = False

    def __init__(self, narrow: Basis, mass: Tensor, whole: Fitted) -> None:
        super().__init__(narrow.space, narrow.factors, narrow.axes, continuous=False)
        self.size, self.width = self.size + 1, self.width + 1
        self.mass, self.whole = mass, whole

    def weights(self, columns: list[Tensor], dead: Tensor | None = None) -> Weights:
        # Rounding can leave no weight on the far side of a long cell, which may be the live one.
        least = torch.finfo(self.space.dtype).eps ** 2
        parts = [factor.weights(columns) for factor in self.factors]
        parts = [(i, w if w is None else w.clamp(min=least)) for i, w in parts]
        index, weight = product(parts, self.strides)
        assert weight is not None
        weight, lost = take(self.mass, index) * weight, self.whole.is_dead_at(columns)
        weight = weight * torch.where(lost, 0.0, weight.sum(0).reciprocal())
        index = index.expand(weight.shape)
        last = torch.full_like(index[:1], self.size - 1)
        return torch.cat([index, last]), torch.cat([weight, lost[None].to(weight.dtype)])


class LiveMeans(Ahead):
    """What is `ahead`, over the nodes that are alive in `fitted`."""

    def __init__(self, ahead: Ahead, fitted: Fitted) -> None:
        assert fitted.dead is not None
        self.ahead, self.dead, self.width = ahead, fitted.dead, ahead.width
        self.size = ahead.size
        self._live = (~fitted.dead).to(fitted.values.dtype)
        mass = ahead.average(self._live)
        self._scale = torch.where(mass > 0, mass.reciprocal(), 0)
        self.basis = _ByMass(ahead.basis, mass, fitted)

    def fit(self, values: Tensor) -> Fitted:
        means = self.average(values)
        means[-1] = -math.inf
        return Fitted(self.basis, means)

    def average(self, values: Tensor, transposed: bool = False) -> Tensor:
        live, scale = (own.view(-1, *[1] * (values.ndim - 1)) for own in (self._live, self._scale))
        if transposed:
            return live * self.ahead.average(scale * values[:-1], transposed)
        means = scale * self.ahead.average(live * values)
        return torch.cat([means, torch.zeros_like(means[:1])])

    def _multiplied_out(self) -> sparse.csr_array:
        live, scale = (own.numpy(force=True) for own in (self._live, self._scale))
        rows = sparse.diags_array(scale, shape=(len(scale) + 1, len(scale)))
        return sparse.csr_array(rows @ self.ahead.to_scipy() @ sparse.diags_array(live))
