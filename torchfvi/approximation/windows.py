"""Look-ups under a product of wide factors, such as a kernel's on two axes.

A point's nodes along one axis are consecutive. With each such window stored as one row of a table,
the other axes' weights pick and add up whole rows in one sparse product, and no single node is
ever gathered.
"""

from torch import Tensor

from torchfvi.approximation.basis import AxisFactor, Basis, product, steps_like
from torchfvi.model.tensors import common_shape, compressed_rows, even_starts

_LARGEST = 2**23
_FEWEST_WEIGHTS = 9


class Windows:
    """For each of the N nodes, the `values` from there on along the factor `k`."""

    def __init__(self, basis: Basis, k: int, values: Tensor) -> None:
        self.basis, self.k = basis, k
        factor = basis.factors[k]
        assert isinstance(factor, AxisFactor)
        nodes = factor.axis.wrap(steps_like(factor.size + factor.width - 1, values[0]))
        padded = values.view(-1, factor.size, basis.strides[k]).index_select(1, nodes)
        self.table = padded.unfold(1, factor.width, 1).reshape(basis.size, -1).contiguous()

    @staticmethod
    def factor_for(basis: Basis) -> int | None:
        """The factor to lay the windows along, or None if they would not pay."""
        widths = {k: f.width for k, f in enumerate(basis.factors) if f.consecutive}
        k = max(reversed(widths), key=widths.__getitem__, default=None)
        if k is None or basis.size * widths[k] > _LARGEST:
            return None
        return k if 1 < widths[k] < basis.width >= _FEWEST_WEIGHTS else None

    def at(self, columns: list[Tensor]) -> Tensor:
        """The value at points whose columns broadcast against each other."""
        basis = self.basis
        parts = [factor.weights(columns) for factor in basis.factors]
        nodes, along = parts[self.k]
        parts[self.k] = nodes[:1], None
        index, across = product(parts, basis.strides)
        assert along is not None and across is not None
        *shape, width = common_shape([t.movedim(0, -1).shape for t in (index, across)])
        index, across = (t.movedim(0, -1).expand(*shape, -1).reshape(-1) for t in (index, across))
        # A sparse product does not check its columns, and an overflow could make one of NaN.
        index, count = index.clamp_(0, basis.size - 1), len(index) // width
        starts = even_starts(count, width, index)
        rows = (compressed_rows(starts, index, across, basis.size) @ self.table)[:count]
        return (along * rows.view(*shape, -1).movedim(-1, 0)).sum(0)
