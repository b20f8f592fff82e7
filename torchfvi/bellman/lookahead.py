"""What a policy sees when it looks ahead from each period."""

import torch
from torch import Tensor

from torchfvi.approximation.fitted import Fitted
from torchfvi.bellman.discretisation import Discretisation, Outlook
from torchfvi.bellman.mean_value import mean_value
from torchfvi.bellman.search.greedy import Greedy
from torchfvi.errors import require_count
from torchfvi.model.tensors import Named

_MOST_LEAVES = 2**24
_DEEPEST = 64


class Outlooks:
    """The outlook on `values`, [N] or [periods, N], from each period, `depth` steps deep."""

    def __init__(
        self,
        discretisation: Discretisation,
        greedy: Greedy,
        values: Tensor,
        depth: int = 1,
        frontier: Tensor | None = None,
    ) -> None:
        self.discretisation, self.greedy, self.values, self.depth = (
            discretisation,
            greedy,
            values,
            depth,
        )
        self.problem, self.frontier = discretisation.problem, frontier
        self._kept: dict[int, Outlook] = {}
        self._dead: dict[int, Tensor | None] = {}

    def values_at(self, t: int) -> Tensor:
        """The values [N] of period `t`."""
        if self.problem.horizon is None:
            return self.values
        row = t - self.problem.horizon + len(self.values)
        if row < 0:
            raise ValueError(f"This solve stopped before it had gone back to period {t}.")
        return self.values[row]

    def frontier_at(self, t: int) -> Tensor | None:
        """The frontier [N] that goes with `values_at`."""
        if self.frontier is None or self.problem.horizon is None:
            return self.frontier
        return self.frontier[t - self.problem.horizon]

    def dead_at(self, t: int) -> Tensor | None:
        """The dead nodes of period `t`, if there are any."""
        if t not in self._dead:
            self._dead[t] = Fitted(self.discretisation.basis, self.values_at(t)).dead
        return self._dead[t]

    def at(self, t: int, depth: int | None = None) -> Outlook:
        """The outlook from period `t`."""
        horizon, depth = self.problem.horizon, depth or self.depth
        if horizon is not None and t + 1 >= horizon:
            return self.discretisation.final_outlook()
        # Where every state is a node the values are exact, and looking further changes nothing.
        if depth > 1 and self.problem.states.intervals:
            return Outlook(self.discretisation.backup, Deeper(self, t + 1, depth - 1))
        values, frontier = self.values_at(t + 1), self.frontier_at(t + 1)
        if torch.is_grad_enabled() and self.problem.parameters:
            return self.discretisation.outlook(values, frontier=frontier)
        key = 0 if horizon is None else t
        if key not in (kept := self._kept):  # Another thread may replace it at any time.
            kept = self._kept = {key: self.discretisation.outlook(values, frontier=frontier)}
        return kept[key]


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
        best = mean_value(self.outlooks.greedy, self.outlooks.at(self.t, self.depth), x)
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
