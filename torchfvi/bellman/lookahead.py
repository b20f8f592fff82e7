"""What a policy sees when it looks ahead from each period."""

import torch
from torch import Tensor

from torchfvi.approximation.fitted import dead_among
from torchfvi.bellman.discretisation import Discretisation, Outlook
from torchfvi.bellman.mean_value import mean_value
from torchfvi.bellman.reachable import Reached, filled
from torchfvi.bellman.search.greedy import Greedy
from torchfvi.errors import require_count
from torchfvi.model.tensors import Named

_MOST_LEAVES = 2**24
_DEEPEST = 64


class Outlooks:
    """The outlook on `values`, [N] or [periods, N], from each period, `depth` steps deep.

    Values that are only `Reached` are solved in full, unless a caller names the states `x`.
    """

    def __init__(
        self,
        discretisation: Discretisation,
        greedy: Greedy,
        values: Tensor | Reached,
        depth: int = 1,
        frontier: Tensor | None = None,
    ) -> None:
        self.discretisation, self.greedy, self.depth = discretisation, greedy, depth
        self.known = values
        self.problem, self.frontier = discretisation.problem, frontier
        self._kept: tuple[int, Tensor, Outlook] | None = None
        self._dead: dict[int, Tensor | None] = {}

    @property
    def values(self) -> Tensor:
        return self.known.whole() if isinstance(self.known, Reached) else self.known

    def _table(self, x: Named | None, t: int) -> Tensor:
        if isinstance(self.known, Reached) and x is not None:
            return self.known.covering(x, t)
        return self.values

    def _row(self, table: Tensor, t: int) -> Tensor:
        if self.problem.horizon is None:
            return table
        row = t - self.problem.horizon + len(table)
        if row < 0:
            raise ValueError(f"This solve stopped before it had gone back to period {t}.")
        return filled(table[row]) if isinstance(self.known, Reached) else table[row]

    def values_at(self, t: int, x: Named | None = None) -> Tensor:
        """The values [N] of period `t`."""
        return self._row(self._table(x, t), t)

    def frontier_at(self, t: int) -> Tensor | None:
        """The frontier [N] that goes with `values_at`."""
        if self.frontier is None or self.problem.horizon is None:
            return self.frontier
        return self.frontier[t - self.problem.horizon]

    def dead_at(self, t: int) -> Tensor | None:
        """The dead nodes of period `t`, if there are any."""
        if t not in self._dead:
            self._dead[t] = dead_among(self.values_at(t))
        return self._dead[t]

    def at(self, t: int, x: Named | None = None, depth: int | None = None) -> Outlook:
        """The outlook from period `t`."""
        horizon, depth = self.problem.horizon, depth or self.depth
        if horizon is not None and t + 1 >= horizon:
            return self.discretisation.final_outlook()
        # Where every state is a node the values are exact, and looking further changes nothing.
        if depth > 1 and self.problem.states.intervals:
            return Outlook(self.discretisation.backup, Deeper(self, t + 1, depth - 1))
        table, key, kept = self._table(x, t), 0 if horizon is None else t, self._kept
        is_linked = torch.is_grad_enabled() and self.problem.parameters
        if not is_linked and kept is not None and kept[0] == key and kept[1] is table:
            return kept[2]
        values, frontier = self._row(table, t + 1), self.frontier_at(t + 1)
        outlook = self.discretisation.outlook(values, frontier=frontier, t=t + 1)
        if not is_linked:
            self._kept = key, table, outlook
        return outlook


class Deeper:
    """A future that is itself the best of one more step, from the nearest point of the box."""

    may_be_dead, width = True, 1

    def __init__(self, outlooks: Outlooks, t: int, depth: int) -> None:
        self.outlooks, self.t, self.depth = outlooks, t, depth

    def at(self, columns: list[Tensor]) -> Tensor:
        problem = self.outlooks.problem
        points = torch.broadcast_tensors(*problem.states.nearest(columns))
        x: Named = problem.with_period(
            problem.states.group([p.reshape(-1) for p in points]), self.t
        )
        best = mean_value(self.outlooks.greedy, self.outlooks.at(self.t, x, self.depth), x)
        return best.view(points[0].shape)


def check_lookahead(discretisation: Discretisation, depth: int) -> None:
    """Refuse a lookahead that the model cannot have."""
    problem = discretisation.problem
    if depth == 1:
        return
    if problem.bias != 1:
        problem.require_expected_sum("lookahead")
    if problem.actions.intervals:
        raise ValueError(
            f"lookahead needs discrete actions, and {problem.name} has a continuous one."
        )
    if not problem.states.intervals:
        return
    require_count("lookahead", depth, most=_DEEPEST)
    backup = discretisation.backup
    branches = problem.actions.combinations * max(backup.entries // discretisation.basis.width, 1)
    branches *= discretisation.structure.iid.count
    if branches**depth > _MOST_LEAVES:
        raise ValueError(
            f"lookahead={depth} would try {branches:,}^{depth} paths from each state, and "
            f"the limit is {_MOST_LEAVES:,}. Look fewer steps ahead, or use fewer draws."
        )
