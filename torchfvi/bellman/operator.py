"""Sweeps over the nodes, and the matrices of the policies that they find."""

import math
from collections.abc import Callable
from functools import cached_property, partial

import torch
from torch import Tensor

from torchfvi.approximation.fitted import Fitted, Geometric
from torchfvi.bellman.discretisation import Discretisation, Outlook
from torchfvi.bellman.memory import WORKING, vector_bytes
from torchfvi.bellman.row_cache import Store, renormalised, states_per_table, within
from torchfvi.bellman.rows import Table
from torchfvi.bellman.search import post_decision
from torchfvi.bellman.search.continuous import Searcher
from torchfvi.bellman.search.greedy import Choice, Greedy
from torchfvi.bellman.search.settings import Effort, Search
from torchfvi.bellman.shard import Shard
from torchfvi.bellman.sparse import Matrix
from torchfvi.bellman.transition_matrix import Chain
from torchfvi.memory import require_memory
from torchfvi.model.tensors import Named, count_of, rows_of, slices

LONG_HORIZON = 100
_SEARCHER_BYTES = 32
"""What a `Searcher` keeps for each candidate at each node."""

_TRIALS, _STEP, _SCANNED = 8, 40, 6
"""The trials of a line search, and in look-ups a trial's own cost and that of a scanned point."""


def _are_small(*blocks: Matrix) -> bool:
    """Whether copying blocks of a policy's rows into one saves more in calls than it costs."""
    return all(block.nbytes < 2**22 for block in blocks)


class Operator:
    """The fitted operator on this process's share of the nodes. `budget` is in bytes.

    A choice has a row for each of the `cases`, which are the nodes unless some states are IID.
    """

    def __init__(
        self,
        discretisation: Discretisation,
        search: Search,
        budget: int,
        shard: Shard | None = None,
    ) -> None:
        self.discretisation, self.search, self.budget = discretisation, search, budget
        self.problem, self.shard = discretisation.problem, shard or Shard()
        self.greedy = Greedy(discretisation, search, sweeping=True)
        self.size = discretisation.basis.size
        self.rows = self.shard.rows(self.size)
        self.nodes = rows_of(discretisation.basis.nodes, self.rows)
        self.iid = discretisation.structure.iid
        self.store = Store(self.greedy, self.rows, budget)
        self._searchers: dict[int, Searcher] = {}
        self._conserves = not discretisation.structure.can_end
        """If no step ends or has its own discount, the one discount stays out of the rows."""

    @property
    def nbytes(self) -> int:
        """The memory that the kept rows take."""
        return self.store.nbytes

    @cached_property
    def cases(self) -> Named:
        """Each of this process's nodes, with each draw of the IID states."""
        problem, nodes, draws = self.problem, count_of(self.nodes), self.iid.count
        if self.iid:
            what = f"{problem.name} on {nodes:,} nodes with {draws:,} draws of its IID states"
            needed = vector_bytes(problem, nodes * draws)
            require_memory(what, needed, "Use fewer of either.", problem.device)
        return self.iid.cases(self.nodes)

    @cached_property
    def compiled_work(self) -> float:
        """In look-ups, a compiled sweep that refines continuous actions; inf if there is none."""
        greedy, outlook = self.greedy, self.discretisation.blank_outlook()
        if not (greedy.refines and greedy.is_compiled(outlook)):
            return math.inf
        each = _TRIALS * greedy.dimension**2 * greedy.options * (outlook.backup.entries + _STEP)
        return self.size * self.iid.count * (each + _SCANNED * greedy.candidates)

    def gather(self, own: Tensor) -> Tensor:
        """The entries of all the processes, which are by node or by case."""
        by_node = own.unflatten(0, (self.rows.stop - self.rows.start, -1))
        return self.shard.gather(by_node, self.size).flatten(0, 1)

    def values(self, own: Tensor) -> Tensor:
        """The values [N] of all the nodes, from those of this process's cases."""
        return self.gather(self.iid.mean(own))

    def sweep(
        self,
        outlook: Outlook,
        effort: Effort = Effort.GLOBAL,
        slack: float = 0.0,
        warm: Choice | None = None,
        t: int = 0,
    ) -> Choice:
        """The best actions in this process's cases."""
        greedy, x = self.greedy, self.problem.with_period(self.cases, t)
        refines = greedy.refines and effort is not Effort.SCAN
        uses_scan = not refines or (effort is not Effort.LOCAL and greedy.dimension != 2)
        small = self.size * self.iid.count * greedy.candidates * _SEARCHER_BYTES <= self.budget / 2
        choices = []
        for rows, table in self.store.blocks(outlook, x, uses_scan):
            choose = partial(
                greedy.choose, outlook, rows_of(x, rows), effort, slack, warm and warm.rows(rows)
            )
            if table is None:
                lasts = small and rows.start == 0 and not self.problem.reads_period
                choices.append(choose(kept=self._searchers if lasts else None))
                continue
            assert isinstance(outlook.future, Fitted)
            if refines:
                choices.append(choose(scanned=table.q(outlook.future)))
            else:
                choices.append(self._best_in(table, outlook.future))
        return Choice.stacked(choices)

    def induct(self, outlook: Outlook, values: Tensor, actions: Tensor, t: int) -> int:
        """Fill in several periods of a long horizon at once, from `t` down. Returns how many."""
        engine = self.greedy.engine
        if engine is None or self.shard.count > 1 or len(values) < LONG_HORIZON:
            return 0
        return engine.induct(self.greedy, outlook, values, actions, t)

    def _best_in(self, table: Table, future: Fitted) -> Choice:
        # `Table.best` rests on a bound that a polynomial's negative weights would void.
        if self.greedy.dimension or self.problem.temperature > 0 or not future.basis.averages:
            return self.greedy.pick_scanned(table.q(future))
        return Choice(*table.best(future))

    def actions(self, choice: Choice, t: int = 0) -> Tensor:
        """The actions of a sweep at all the nodes, as a matrix [N, action columns]."""
        x = self.problem.with_period(self.nodes, t)
        a = self.greedy.actions(x, choice.option, choice.best_shares())
        return self.gather(self.problem.actions.matrix(a))

    def chain(self, outlook: Outlook, choice: Choice, discounted: bool = True) -> Chain:
        """The matrix of the policy `choice`, for values with the same dead nodes as `outlook`."""
        options = self.greedy.options if self.problem.temperature > 0 else 1
        only_scans = not self.greedy.refines and not (self.greedy.dimension and options > 1)
        tabled = bool(self.store.tables) and discounted and only_scans
        makers: list[Callable[[], Matrix]] = []
        for rows, table in self.store.blocks(outlook, self.cases, tabled):
            own = choice.rows(rows)
            if table is not None:
                makers.append(partial(self._taken_rows, table, own, self.greedy.candidate(own)))
                continue
            x, draws = rows_of(self.cases, rows), self.iid.count
            fresh = partial(self._mean_rows if self.iid else self._fresh_rows, outlook, discounted)
            for nodes in slices(count_of(x) // draws, states_per_table(outlook, options) // draws):
                part = self.iid.rows(nodes)
                makers.append(partial(fresh, rows_of(x, part), own.rows(part)))
        room = max(self.budget - self.nbytes, WORKING // 2)
        made, later = within(room, makers, Matrix.stacked, _are_small)
        factor = self.problem.discount if self._conserves and discounted else 1.0
        chain = Chain(self.size, [*made, *later], factor, outlook.ahead, self.shard, self._on_host)
        chain.conserves, chain.room = self._conserves, room
        if isinstance(outlook.future, Geometric) and discounted:
            chain = chain.rescaled(None, 1 / outlook.future.positive)
        if (dead := outlook.dead) is not None:
            itself = torch.arange(self.size, device=dead.device)
            chain.alias = torch.where(dead, dead.int().argmin(), itself)
        chain.series = self.greedy.engine and self.greedy.engine.series(chain)
        return chain

    def estimated_chain(self, outlook: Outlook, choice: Choice) -> Chain | None:
        """A cheap stand-in for `chain`, where `post_decision` has one for all the nodes."""
        estimate = self._searchers[0].estimate if self._searchers else None
        if estimate is None or not estimate.usable or estimate.backup is not outlook.backup:
            return None
        plain = self._conserves and self.greedy.dimension == self.greedy.options == 1
        if not (plain and len(estimate.f) == self.size and post_decision.applies(outlook)):
            return None
        if choice.shares is None or (rows := estimate.at(choice.shares[:, 0, 0])) is None:
            return None
        inner = post_decision.SharedRows(estimate.rows, outlook.ahead)
        discount = self.problem.discount
        return Chain(self.size, [rows], discount, inner, self.shard, self._on_host, conserves=True)

    @property
    def _on_host(self) -> bool:
        return self.problem.device.type == "cpu"

    def _taken_rows(self, table: Table, choice: Choice, action: Tensor) -> Matrix:
        if self.problem.temperature > 0:
            assert choice.q is not None
            return table.mixed(self.greedy.probabilities(choice.q), with_carry=not self._conserves)
        matrix, carry = table.chosen(action)
        return matrix if self._conserves else matrix.scaled(carry.expand(len(action)))

    def _mean_rows(self, outlook: Outlook, discounted: bool, x: Named, choice: Choice) -> Matrix:
        iid, rows = self.iid, self._fresh_rows(outlook, discounted, x, choice)
        ones = torch.ones_like(choice.value[:: iid.count])
        weights = iid.slopes(choice.value) if discounted else iid.split(ones)
        return rows.scaled(weights.detach()).summed(iid.count).merged()

    def _fresh_rows(self, outlook: Outlook, discounted: bool, x: Named, choice: Choice) -> Matrix:
        greedy, carried = self.greedy, None if self._conserves else discounted
        if greedy.engine and (rows := greedy.engine.rows(greedy, outlook, x, choice, carried)):
            return rows
        wanted = self.greedy.taken(choice)
        pairs, options = self.greedy.pairs(x, wanted), max(map(len, wanted))
        if discounted and self.problem.recursive is not None:
            table = outlook.backup.slopes(pairs, options, renormalised(outlook), outlook.future)
        else:
            table = outlook.backup.table(pairs, options, renormalised(outlook), discounted)
        return self._taken_rows(table, choice, torch.zeros_like(choice.option))
