"""Solving discrete states, under a horizon, only where they can be reached.

A combination of the discrete states is solved at all its nodes or at none. The solved ones are
closed: whatever the action and the other states, the next combination is solved too. The rest hold
NaN, until a query needs them. A combination goes by the number of its first node, its *head*.
"""

import math
from functools import cached_property, reduce

import torch
from torch import Tensor

from torchfvi.bellman.backup import Backup, Pairs
from torchfvi.bellman.discretisation import Outlook, chunk
from torchfvi.bellman.expectation.structure import Structure
from torchfvi.bellman.frontier import Frontiers
from torchfvi.bellman.mean_value import mean_value
from torchfvi.bellman.operator import Operator
from torchfvi.bellman.search.greedy import Greedy
from torchfvi.errors import ModelError
from torchfvi.model.births import births
from torchfvi.model.sdp import defines
from torchfvi.model.tensors import Named, lifted, rows_of, slices

_LEAST_WORK = 2**18
"""A sweep of fewer action values costs little more than its calls."""

_FEWEST = 8
_IN_TORCH = 8
"""How many times dearer a step is in torch than compiled."""


class Combinations:
    """Which ones some action and some draw lead to. It may give too many, but never too few."""

    def __init__(self, greedy: Greedy) -> None:
        self.greedy, self.problem = greedy, greedy.problem
        self.basis, self.structure = greedy.discretisation.basis, greedy.discretisation.structure
        problem, structure, basis = self.problem, self.structure, self.basis
        self.unlisted = {*problem.iid} | {
            space.columns[i].name
            for space in (problem.states, problem.actions)
            for i in space.intervals
        }
        """The variables whose values cannot all be tried."""
        reaches = Structure(structure.sample, structure.point, self.unlisted).columns
        factors, discretes = (
            [factor.columns[0] for factor in basis.factors],
            problem.states.discretes,
        )
        self.strides = {i: basis.strides[k] for k, i in enumerate(factors) if i in discretes}
        self.listed = [i for i in discretes if not reaches[i].state and discretes[i].n > 1]
        """The next states that do not depend on those. The others may be anything."""
        self._within = self._offsets([k for k, i in enumerate(factors) if i not in discretes])
        self._anything = self._offsets(
            [k for k, i in enumerate(factors) if i in discretes and i not in self.listed]
        )
        needed = (reaches[i].shocks for i in self.listed)
        self.idle = frozenset(range(len(structure.sizes))).difference(*needed)
        sizes = (size for j, size in enumerate(structure.sizes) if j not in self.idle)
        self.work = greedy.options * math.prod(sizes)

    def _offsets(self, factors: list[int]) -> Tensor:
        """From a node to all that differ from it in these factors alone."""
        basis, found = self.basis, torch.zeros(1, dtype=torch.int64, device=self.problem.device)
        for k in factors:
            steps = torch.arange(basis.sizes[k], device=found.device) * basis.strides[k]
            found = (found[:, None] + steps).view(-1)
        return found

    def heads(self, x: Named) -> Tensor:
        """Those of a batch of states, each once."""
        states = self.problem.states
        columns = states.split(x)
        places = [states.discretes[i].index(columns[i]) * step for i, step in self.strides.items()]
        return torch.stack(places).sum(0).unique()

    def nodes(self, heads: Tensor) -> Tensor:
        return (heads[:, None] + self._within).view(-1)

    def after(self, heads: Tensor, t: int) -> Tensor:
        """Those that can follow these in period `t`."""
        problem, basis = self.problem, self.basis
        found = torch.zeros(basis.size + 1, dtype=torch.bool, device=problem.device)
        for rows in slices(len(heads), chunk(problem.device) // self.work):
            pairs = self._pairs(problem.with_period(rows_of(basis.nodes, heads[rows]), t))
            draws = self.structure.sample.at(pairs.x, pairs.a, found.new_zeros(()), self.idle)
            state = problem.step(pairs.x, pairs.a, draws.u).state
            index, masks = heads.new_zeros(()), draws.possible()
            for i in self.listed:
                variable = problem.states.discretes[i]
                index = index + variable.index(state[i].nan_to_num()) * self.strides[i]
                masks.append(variable.holds(state[i]))
            found[reduce(lambda own, mask: own.where(mask, basis.size), masks, index)] = True
        return (found[:-1].nonzero() + self._anything).view(-1)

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


def reachable(operator: Operator) -> list[Tensor] | None:
    """The nodes that `initial_state` can lead to in each period, if that halves the work."""
    problem, greedy, discretisation = operator.problem, operator.greedy, operator.discretisation
    basis, backup, horizon = discretisation.basis, discretisation.backup, problem.horizon
    each = greedy.candidates * min(backup.draws, backup.table_work) * operator.iid.count
    count = problem.states.combinations
    if horizon is None or count < _FEWEST or basis.size * each < _LEAST_WORK:
        return None
    is_plain = type(backup) is Backup and basis.axes is not None and operator.shard.count == 1
    if not is_plain or problem.parameters or not defines(problem.model, "initial_state"):
        return None
    whole = horizon * each
    if not greedy.refines and operator.store.keeps(discretisation.blank_outlook()):
        whole = min(whole, each + horizon * greedy.candidates * backup.merged)
    try:
        combinations = Combinations(greedy)
        finding = combinations.work * (_IN_TORCH if greedy.engine else 1)
        room = basis.size * whole / (basis.size / count * each + finding) / 2
        found = [combinations.heads(births(problem)[0])]
        for t in range(horizon):
            if len(found[t]) * (horizon - t) > room:
                return None
            room -= len(found[t])
            rests = t > 0 and not problem.reads_period and torch.equal(found[t], found[t - 1])
            found.append(found[t] if rests or t + 1 == horizon else combinations.after(found[t], t))
    except ModelError:  # An action may be beyond its bounds. A true fault shows in the sweep.
        return None
    return [combinations.nodes(heads) for heads in found[:-1]]


def filled(values: Tensor) -> Tensor:
    """With a number at the nodes that are not solved, which no solved node gives any weight."""
    return values.masked_fill(values.isnan(), 0)


def solve_nodes(
    greedy: Greedy,
    table: Tensor,
    frontier: Tensor | None,
    t: int,
    nodes: Tensor,
    slack: float = 0.0,
) -> None:
    """Fill in some nodes of period `t`, in a `table` and a `frontier` that end with the last."""
    problem, discretisation = greedy.problem, greedy.discretisation
    row = t - (problem.horizon or 0)

    def outlook(on_nodes: bool) -> Outlook:
        if row == -1:
            return discretisation.final_outlook()
        limits = None if frontier is None else frontier[row + 1]
        return discretisation.outlook(filled(table[row + 1]), on_nodes, limits)

    x = problem.with_period(rows_of(discretisation.basis.nodes, nodes), t)
    table[row, nodes] = values = mean_value(greedy, outlook(on_nodes=True), x, slack)
    if frontier is not None and values.isneginf().any():
        dead = torch.zeros_like(table[row], dtype=torch.bool).index_put_(
            (nodes,), values.isneginf()
        )
        if (found := Frontiers(greedy).find(outlook(on_nodes=False), dead, t)) is not None:
            frontier[row, nodes] = found[nodes]


class Reached:
    """Values that are solved as they are needed. The `table` is [periods solved, N].

    It is replaced and never changed, so any number of threads may ask. With continuous states there
    is a `frontier` of its shape, which is filled in where nothing has read it yet.
    """

    def __init__(self, greedy: Greedy, table: Tensor, frontier: Tensor | None) -> None:
        self.greedy, self.table, self.frontier = greedy, table, frontier
        self._whole: Tensor | None = None

    @cached_property
    def _combinations(self) -> Combinations:
        return Combinations(self.greedy)

    @torch.no_grad()
    def covering(self, x: Named, t: int) -> Tensor:
        """A table in which the states `x` of period `t` are solved, and all that follows them."""
        table, horizon = self.table, self.greedy.problem.horizon or 0
        if t < horizon - len(table):  # A solve that was stopped can still look ahead from there.
            return self.whole()
        if self._whole is not None:
            return self._whole
        combinations, wanted = self._combinations, {}
        heads = combinations.heads(x)
        try:
            while t < horizon and len(heads := heads[table[t - horizon, heads].isnan()]):
                wanted[t] = combinations.nodes(heads)
                heads, t = combinations.after(heads, t) if t + 1 < horizon else heads, t + 1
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
                solve_nodes(self.greedy, table, self.frontier, t, wanted[t])
            self.table = table
        return table
