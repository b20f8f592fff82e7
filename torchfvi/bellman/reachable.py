"""Solving discrete states, under a horizon, only where they can be reached.

The nodes that are solved are closed: whatever is done at one, and whatever its IID states are, the
next node is solved too. The others hold NaN, until a query needs them.
"""

import math
from functools import cached_property, reduce

import torch
from torch import Tensor

from torchfvi.bellman.backup import Backup, Pairs
from torchfvi.bellman.discretisation import chunk
from torchfvi.bellman.expectation.structure import Structure
from torchfvi.bellman.mean_value import mean_value
from torchfvi.bellman.search.greedy import Greedy
from torchfvi.errors import ModelError
from torchfvi.model.births import births
from torchfvi.model.sdp import defines
from torchfvi.model.tensors import Named, lifted, rows_of, slices

_LEAST_WORK = 2**18
"""A sweep of fewer action values costs little more than its calls."""

_IN_TORCH = 8
"""How many times dearer a step is in torch than compiled."""


class Successors:
    """The nodes that some action and some draw lead to. It may give too many, but never too few."""

    def __init__(self, greedy: Greedy) -> None:
        self.greedy, self.problem = greedy, greedy.problem
        self.basis, self.structure = greedy.discretisation.basis, greedy.discretisation.structure
        problem, structure = self.problem, self.structure
        actions = problem.actions
        self.unlisted = {*problem.iid, *(actions.columns[i].name for i in actions.intervals)}
        """The variables whose values cannot all be tried."""
        reaches = Structure(structure.sample, structure.point, self.unlisted).columns
        self.free = [i for i, reach in enumerate(reaches) if reach.state]
        """The next states that depend on those, and so may be anything."""
        needed = (reach.shocks for reach in reaches if not reach.state)
        self.idle = frozenset(range(len(structure.sizes))).difference(*needed)
        sizes = (size for j, size in enumerate(structure.sizes) if j not in self.idle)
        self.work = greedy.options * math.prod(sizes)

    def __call__(self, nodes: Tensor, t: int) -> Tensor:
        """The numbers of the nodes that can follow these in period `t`."""
        problem, basis = self.problem, self.basis
        found = torch.zeros(basis.size + 1, dtype=torch.bool, device=problem.device)
        for rows in slices(len(nodes), chunk(problem.device) // self.work):
            pairs = self._pairs(problem.with_period(rows_of(basis.nodes, nodes[rows]), t))
            draws = self.structure.sample.at(pairs.x, pairs.a, found.new_zeros(()), self.idle)
            state = problem.step(pairs.x, pairs.a, draws.u).state
            index, masks = nodes.new_zeros(()), draws.possible()
            for i, variable in problem.states.discretes.items():
                if i not in self.free and variable.n > 1:
                    index = index + variable.index(state[i].nan_to_num()) * basis.strides[i]
                    masks.append(variable.holds(state[i]))
            found[reduce(lambda own, mask: own.where(mask, basis.size), masks, index)] = True
        grid = found[:-1].view(basis.sizes)
        grid = grid.any(self.free, keepdim=True).expand_as(grid) if self.free else grid
        return grid.reshape(-1).nonzero()[:, 0]

    def _pairs(self, x: Named) -> Pairs:
        """Every option, within its bounds unless those may depend on what cannot be tried."""
        actions = self.problem.actions
        columns = actions.split(self.structure.point[1])
        for i, values in self.greedy.discrete.items():
            columns[i] = values[:, None]
        if self.unlisted:
            return Pairs(lifted(x), actions.group(columns))
        pairs = self.greedy.pairs(x, columns)
        return Pairs(pairs.x, pairs.inside or pairs.a)


def reachable(greedy: Greedy) -> list[Tensor] | None:
    """The nodes that `initial_state` can lead to in each period, if that halves the work."""
    problem, discretisation = greedy.problem, greedy.discretisation
    basis, backup, horizon = discretisation.basis, discretisation.backup, problem.horizon
    each = greedy.candidates * min(backup.draws, backup.table_work) * backup.structure.iid.count
    if horizon is None or problem.states.intervals or basis.size * each < _LEAST_WORK:
        return None
    if (
        type(backup) is not Backup
        or problem.parameters
        or not defines(problem.model, "initial_state")
    ):
        return None
    try:
        successors = Successors(greedy)
        finding = successors.work * (_IN_TORCH if greedy.engine else 1)
        room = horizon * basis.size * each / (each + finding) / 2
        found = [_numbers(greedy, births(problem)[0])]
        for t in range(horizon):
            if len(found[t]) * (horizon - t) > room:
                return None
            room -= len(found[t])
            rests = t > 0 and not problem.reads_period and torch.equal(found[t], found[t - 1])
            found.append(found[t] if rests or t + 1 == horizon else successors(found[t], t))
    except ModelError:  # An action may be beyond its bounds. A true fault shows in the sweep.
        return None
    return found[:-1]


def _numbers(greedy: Greedy, x: Named) -> Tensor:
    return greedy.discretisation.basis.weights(greedy.problem.states.split(x))[0].long().unique()


def filled(values: Tensor) -> Tensor:
    """With a number at the nodes that are not solved, which no solved node gives any weight."""
    return values.masked_fill(values.isnan(), 0)


def solve_nodes(greedy: Greedy, table: Tensor, t: int, nodes: Tensor, slack: float = 0.0) -> None:
    """Fill in some nodes of period `t`, in a `table` that ends with the last period."""
    problem, discretisation = greedy.problem, greedy.discretisation
    assert problem.horizon is not None
    row = t - problem.horizon
    if row == -1:
        outlook = discretisation.final_outlook()
    else:
        outlook = discretisation.outlook(filled(table[row + 1]), on_nodes=True)
    x = problem.with_period(rows_of(discretisation.basis.nodes, nodes), t)
    table[row, nodes] = mean_value(greedy, outlook, x, slack)


class Reached:
    """Values that are solved as they are needed. The `table` is [periods solved, N].

    It is replaced and never changed, so any number of threads may ask.
    """

    def __init__(self, greedy: Greedy, table: Tensor) -> None:
        self.greedy, self.table = greedy, table
        self._whole: Tensor | None = None

    @cached_property
    def _successors(self) -> Successors:
        return Successors(self.greedy)

    @torch.no_grad()
    def covering(self, x: Named, t: int) -> Tensor:
        """A table in which the states `x` of period `t` are solved, and all that follows them."""
        table, horizon = self.table, self.greedy.problem.horizon or 0
        if t < horizon - len(table):  # A solve that was stopped can still look ahead from there.
            return self.whole()
        nodes, wanted = _numbers(self.greedy, x), {}
        try:
            while t < horizon and len(nodes := nodes[table[t - horizon, nodes].isnan()]):
                wanted[t] = nodes
                nodes, t = self._successors(nodes, t) if t + 1 < horizon else nodes, t + 1
        except ModelError:
            return self.whole()
        return self._with(table, wanted)

    @torch.no_grad()
    def whole(self) -> Tensor:
        """The table with every node solved."""
        if self._whole is None:
            table, horizon = self.table, self.greedy.problem.horizon or 0
            rows = zip(range(horizon - len(table), horizon), table.isnan(), strict=True)
            wanted = {t: row.nonzero()[:, 0] for t, row in rows if row.any()}
            self._whole = self._with(table, wanted)
        return self._whole

    def _with(self, table: Tensor, wanted: dict[int, Tensor]) -> Tensor:
        if wanted:
            table = table.clone()
            for t in sorted(wanted, reverse=True):
                solve_nodes(self.greedy, table, t, wanted[t])
            self.table = table
        return table
