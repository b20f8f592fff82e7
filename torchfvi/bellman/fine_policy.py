"""A policy worked out on a grid so fine that a large simulation can read it in place of searching.

It serves only in the cells at whose middle it proves as good as a search, so it blurs no jump.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torchfvi.approximation.basis import Basis
from torchfvi.approximation.linear import linear_basis
from torchfvi.bellman.action_interpolation import blend, with_bounds
from torchfvi.bellman.discretisation import Outlook
from torchfvi.bellman.search.objective import pairs_inside
from torchfvi.model.bounds import clipped, place
from torchfvi.model.tensors import Named, joined, lifted, rows_of, slices, take

_FINEST, _COARSEST = 8, 2
"""How many times as fine as the solution's grid it is, at most and at least."""
_DECISIONS_PER_NODE, _FEWEST_DECISIONS = 16, 50_000
_NEAR, _LOSS = 2e-4, 1e-3
"""As a share of an action's range, and of the value's rise across a cell."""


def fine_basis(basis: Basis, decisions: float) -> Basis | None:
    """The grid that so many `decisions` repay, if there is one."""
    if not basis.axes or basis.space.iid or decisions <= _FEWEST_DECISIONS:
        return None
    times = min(_FINEST, (decisions / _DECISIONS_PER_NODE / basis.size) ** (1 / len(basis.axes)))
    if times < _COARSEST or any(axis.periodic or not axis.cells for axis in basis.axes.values()):
        return None
    axes = {i: axis.resized(int(times) * axis.cells + 1) for i, axis in basis.axes.items()}
    return linear_basis(basis.space, axes)


class FinePolicy:
    """The actions and values that `best` finds on `outlook` in period `t`, on a linear `basis`."""

    def __init__(
        self, basis: Basis, outlook: Outlook, t: int, best: Callable[[Named], tuple[Named, Tensor]]
    ) -> None:
        self.basis, self.problem = basis, (problem := outlook.backup.problem)
        actions, nodes = problem.actions, problem.with_period(basis.nodes, t)
        a, values = best(nodes)
        self._table = with_bounds(problem, nodes, actions.matrix(a))
        x = problem.with_period(self._middles(), t)
        (a, value), (columns, corners) = best(x), self._blended(x)
        placed, q = place(problem, lifted(x), columns, clipped), []
        for rows in slices(basis.size, outlook.states_at_once(1)):
            pairs = pairs_inside(problem, rows_of(x, rows), [own[:, rows] for own in columns])
            q.append(outlook.q(pairs).expand(1, pairs.count)[0])
        least, most = take(values, corners).aminmax(dim=0)
        allowed = _LOSS * (most - least) + 64 * torch.finfo(value.dtype).eps * value.abs()
        self._serves = (value - joined(q) <= allowed) & least.isfinite()
        """[N], by the first corner of each cell."""
        for i, exact in enumerate(actions.split(a)):
            low, high = placed.ranges.get(i, (0, 0))
            self._serves &= ((placed.columns[i] - exact).abs() <= _NEAR * (high - low))[0]
            if i in actions.discretes:
                self._serves &= (self._table[corners, i] == exact).all(0)

    def _middles(self) -> Named:
        """For each node, the middle of the cell that begins there."""
        columns = self.basis.space.split(self.basis.nodes)
        for i, axis in (self.basis.axes or {}).items():
            after = axis.wrap(axis.position(columns[i]).round().long() + 1)
            columns[i] = (columns[i] + axis.nodes[after]) / 2
        return self.basis.space.group(columns)

    def _blended(self, x: Named) -> tuple[list[Tensor], Tensor]:
        index, weight = self.basis.weights(self.basis.space.split(x))
        return blend(take(self._table, index), weight, self.problem.actions), index

    def __call__(self, x: Named) -> tuple[list[Tensor], Tensor]:
        """The columns [1, B] to clip into the bounds, and the rows in which they are of no use."""
        (actions, corners), columns = self._blended(x), self.basis.space.split(x)
        serves = take(self._serves, corners[0])
        for i, axis in (self.basis.axes or {}).items():
            serves &= (axis.nodes[0] <= columns[i]) & (columns[i] <= axis.nodes[-1])
        return actions, torch.nonzero(~serves)[:, 0]
