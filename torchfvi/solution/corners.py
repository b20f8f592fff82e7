"""Closed classes on an edge of the box, which may be the grid's doing.

On the edge the fit is exact, and beside it a concave value is fitted too low. So a policy can find
it best to stay there, where the model's would leave. And where the model does hold a state for
good, as it holds an extinct stock, interpolation leaks into it from states that never get there.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from torchfvi.approximation.axis import Axis
from torchfvi.approximation.basis import Basis
from torchfvi.approximation.linear import linear_basis
from torchfvi.bellman.search.greedy import Choice
from torchfvi.model.tensors import rows_of
from torchfvi.solvers.record import Record
from torchfvi.solvers.sparse_lu import Elimination

_PATIENCE = 1e6
"""The periods within which a node must be likely to fall into a class, to be in its basin."""
_ON_EDGE = 1e-4
"""In cells."""


@dataclass
class Corner:
    """A closed class whose `nodes` all lie at the position `end` of a column's `axis`."""

    record: Record
    nodes: np.ndarray
    column: int
    axis: Axis
    end: int

    @classmethod
    def around(cls, record: Record, nodes: np.ndarray) -> Iterator["Corner"]:
        for column, axis in (record.basis.axes or {}).items():
            for end in () if axis.periodic or not axis.cells else (0, axis.cells):
                corner = cls(record, nodes, column, axis, end)
                if corner.holds(record.basis, nodes):
                    yield corner

    def _depth(self, values: Tensor) -> np.ndarray:
        """How many cells the column's `values` are from the edge."""
        return (self.axis.position(values) - self.end).abs().cpu().numpy()

    def holds(self, basis: Basis, nodes: np.ndarray) -> bool:
        """Whether these nodes of any basis are all on the edge."""
        depths = self._depth(basis.space.split(basis.nodes)[self.column])
        return bool(depths[nodes].max() < _ON_EDGE)

    def _after(self, nodes: np.ndarray, wanted: list[Tensor]) -> np.ndarray:
        """The depths of the states that can follow `nodes` under the actions `wanted`, flat."""
        record, iid, depths = self.record, self.record.iid, []
        for k, node in enumerate(nodes.tolist()):
            x = iid.cases(rows_of(record.basis.nodes, slice(node, node + 1)))
            own = [w if w.shape[1] == 1 else w[:, iid.rows(slice(k, k + 1))] for w in wanted]
            outcomes = record.discretisation.backup.outcomes(record.greedy.pairs(x, own))
            counts = outcomes.reward.isfinite() & (outcomes.carry(discounted=False) > 0)
            for possible in outcomes.draws.possible():
                counts = counts & possible
            after, counts = torch.broadcast_tensors(outcomes.state[self.column], counts)
            depths.append(self._depth(after[counts]))
        return np.concatenate(depths)

    @cached_property
    def is_chosen(self) -> bool:
        """Whether some action leads away from the edge, so that only the policy stays."""
        greedy, sample = self.record.greedy, self.nodes[:: len(self.nodes) // 16 + 1]
        return bool((self._after(sample, greedy.wanted(*greedy.all_candidates())) > _ON_EDGE).any())

    def close_up(self) -> Basis:
        """Linear interpolation, with the cell on the edge cut ever finer towards it."""
        axis, basis = self.axis, self.record.basis
        edge, inner = axis.exact[self.end], axis.exact[abs(self.end - 1)]
        shares = 0.5 ** torch.arange(1, 9, dtype=torch.float64, device="cpu")
        nodes = torch.cat([axis.exact, edge.lerp(inner, shares)]).sort().values
        finer = Axis(axis.variable, nodes, axis.device, axis.dtype)
        return linear_basis(basis.space, (basis.axes or {}) | {self.column: finer})

    def basin(self, matrix: sparse.csr_array) -> np.ndarray:
        """The nodes [N] that are likely to fall into the class."""
        inside = np.isin(np.arange(matrix.shape[0]), self.nodes)
        outside = sparse.diags_array(1.0 * ~inside) @ matrix
        return Elimination(outside.tocsr()).solve(1.0 * inside, 1 - 1 / _PATIENCE) > 0.5

    def only_leaks_in(self, matrix: sparse.csr_array, choice: Choice) -> bool:
        """Whether the class is fed by interpolation alone, from nodes that drift away from it."""
        record, basis = self.record, self.record.basis
        depths = self._depth(basis.space.split(basis.nodes)[self.column])
        feeders = np.setdiff1d(np.flatnonzero(matrix[:, self.nodes].sum(1)), self.nodes)
        if not len(feeders) or (matrix @ depths - depths)[feeders].mean() <= 0:
            return False
        rows = record.iid.rows(torch.from_numpy(feeders).to(record.problem.device))
        after = self._after(feeders, record.greedy.taken(choice.mapped(lambda part: part[rows])))
        return bool((after > _ON_EDGE).all())
