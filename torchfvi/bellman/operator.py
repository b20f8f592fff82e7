"""Sweeps over the nodes, with the operator's rows kept as far as the memory budget allows."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

import torch
from torch import Tensor

from torchfvi.approximation.fitted import Fitted
from torchfvi.bellman import shortcut
from torchfvi.bellman.backup import Backup
from torchfvi.bellman.chain import Chain
from torchfvi.bellman.continuous import Searcher
from torchfvi.bellman.discretisation import Discretisation, Outlook, chunk
from torchfvi.bellman.greedy import Choice, Greedy
from torchfvi.bellman.matrix import Matrix
from torchfvi.bellman.memory import WORKING
from torchfvi.bellman.search import Effort, Search
from torchfvi.bellman.shard import Shard
from torchfvi.bellman.table import Table
from torchfvi.model.tensors import Named, count_of, rows_of, slices

Block = TypeVar("Block", Matrix, Table)

_ENTRY_BYTES = 12
_BLOCK_BYTES = 2**26
"""Chunks are stacked up to this size, so that a sweep is a few long sparse products."""


@dataclass
class _Cache:
    """The tables of all candidates at the first nodes, for one backup and one set of dead nodes."""

    backup: Backup
    dead: Tensor | None
    tables: list[Table]

    def serves(self, backup: Backup, dead: Tensor | None) -> bool:
        if dead is None or self.dead is None:
            return backup is self.backup and dead is self.dead
        return backup is self.backup and torch.equal(dead, self.dead)


class Operator:
    """The fitted operator on this process's share of the nodes. `budget` is in bytes."""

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
        self.keeps_tables = not (self.problem.horizon is not None and self.problem.reads_period)
        """Whether the candidates' rows will be needed often enough to be worth keeping."""
        self._cache: _Cache | None = None
        self._searchers: dict[int, Searcher] = {}

    @property
    def nbytes(self) -> int:
        """The memory that the kept rows take."""
        return 0 if self._cache is None else sum(table.nbytes for table in self._cache.tables)

    def scan_is_cheap(self, outlook: Outlook) -> bool:
        """Whether the rows of the whole scan of continuous actions fit, with room to spare."""
        size = self.size * self.greedy.candidates * (outlook.backup.merged * _ENTRY_BYTES + 12)
        fits = size / self.shard.count <= min(self.budget / 2, 2**30)
        return self.keeps_tables and fits and not shortcut.applies(outlook)

    def gather(self, own: Tensor) -> Tensor:
        return self.shard.gather(own, self.size)

    def sweep(
        self,
        outlook: Outlook,
        effort: Effort = Effort.GLOBAL,
        slack: float = 0.0,
        warm: Choice | None = None,
        t: int = 0,
    ) -> Choice:
        """The best actions at this process's nodes."""
        greedy, x = self.greedy, self.problem.with_period(self.nodes, t)
        refines = greedy.refines and effort is not Effort.SCAN
        uses_scan = not refines or (effort is not Effort.LOCAL and greedy.dimension != 2)
        small = (
            self.size * greedy.candidates * 32 <= self.budget / 2 and not self.problem.reads_period
        )
        choices = []
        for rows, table in self._blocks(outlook, x, uses_scan):
            own, start = rows_of(x, rows), warm and warm.rows(rows)
            if table is None:
                kept = self._searchers if small and rows.start == 0 else None
                choices.append(greedy.choose(outlook, own, effort, slack, start, kept=kept))
                continue
            assert isinstance(outlook.future, Fitted)
            if refines:
                choices.append(
                    greedy.choose(outlook, own, effort, slack, start, table.q(outlook.future))
                )
            elif greedy.dimension or self.problem.temperature > 0:
                choices.append(greedy.pick_scanned(table.q(outlook.future)))
            else:
                # A polynomial's negative weights void the bound on which `best` prunes.
                averages = self.discretisation.basis.averages
                best = table.best(outlook.future) if averages else table.q(outlook.future).max(1)
                choices.append(Choice(*best))
        return Choice.stacked(choices)

    def actions(self, choice: Choice, t: int = 0) -> Tensor:
        """The actions of a sweep at all the nodes, as a matrix [N, action columns]."""
        a = self.greedy.actions(
            self.problem.with_period(self.nodes, t), choice.option, choice.best_shares()
        )
        return self.gather(self.problem.actions.matrix(a))

    def estimated_chain(self, outlook: Outlook, choice: Choice) -> Chain | None:
        """A cheap stand-in for `chain`, where `shortcut` has one."""
        estimates = [searcher.estimate for searcher in self._searchers.values()]
        if len(estimates) != 1 or self.shard.count > 1 or not shortcut.applies(outlook):
            return None
        (estimate,), shares = estimates, choice.shares
        if (
            estimate is None
            or not estimate.usable
            or shares is None
            or len(estimate.f) != self.size
        ):
            return None
        on_host = self.problem.device.type == "cpu"
        return Chain(
            self.size,
            [estimate.at(shares[:, 0, 0])],
            self.problem.discount,
            estimate.rows,
            self.shard,
            on_host,
            conserves=True,
        )

    def chain(self, outlook: Outlook, choice: Choice, t: int = 0, discounted: bool = True) -> Chain:
        """The matrix of the policy `choice`, for values with the same dead nodes as `outlook`."""
        x = self.problem.with_period(self.nodes, t)
        soft = self.problem.temperature > 0
        # Where no step ends or has its own discount, the one discount stays out of the rows.
        plain = not self.discretisation.structure.can_end
        kept = self._cache is not None and discounted and not self.greedy.dimension
        makers: list[Callable[[], Matrix]] = []
        for rows, table in self._blocks(outlook, x, kept):
            if table is not None:
                makers.append(partial(self._policy_rows, table, choice.rows(rows), plain, True))
                continue
            size = self._states_at_once(outlook, self.greedy.options if soft else 1)
            for part in slices(rows.stop - rows.start, size):
                part = slice(rows.start + part.start, rows.start + part.stop)
                makers.append(
                    partial(
                        self._fresh_rows,
                        outlook,
                        rows_of(x, part),
                        choice.rows(part),
                        plain,
                        discounted,
                    )
                )
        made, later = _stacks(makers, max(self.budget - self.nbytes, WORKING // 2), Matrix.stacked)
        factor = self.problem.discount if plain and discounted else 1.0
        dead = outlook.future.dead if isinstance(outlook.future, Fitted) else None
        alias = None
        if dead is not None:
            alias = torch.arange(self.size, device=dead.device).masked_fill_(
                dead, int(dead.int().argmin())
            )
        return Chain(
            self.size,
            [*made, *later],
            factor,
            outlook.exogenous,
            self.shard,
            self.problem.device.type == "cpu",
            alias,
            plain,
        )

    def _policy_rows(self, table: Table, choice: Choice, plain: bool, all_options: bool) -> Matrix:
        if self.problem.temperature > 0:
            assert choice.q is not None
            return table.mixed(self.greedy.probabilities(choice.q), with_carry=not plain)
        matrix, carry = table.chosen(
            choice.option if all_options else torch.zeros_like(choice.option)
        )
        return matrix if plain else matrix.scaled(carry.expand(len(choice.option)))

    def _fresh_rows(
        self, outlook: Outlook, x: Named, choice: Choice, plain: bool, discounted: bool
    ) -> Matrix:
        wanted = self.greedy.taken(choice)
        table = outlook.backup.table(
            self.greedy.pairs(x, wanted), max(map(len, wanted)), _dead(outlook), discounted
        )
        return self._policy_rows(table, choice, plain, False)

    def _states_at_once(self, outlook: Outlook, options: int) -> int:
        backup = outlook.backup
        work = (
            backup.table_work if _dead(outlook) is None else 2 * max(backup.entries, backup.draws)
        )
        return max(1, 2 * chunk(self.problem.device) // (options * work))

    def _blocks(
        self, outlook: Outlook, x: Named, tabled: bool
    ) -> Iterator[tuple[slice, Table | None]]:
        """The nodes in order, in ranges: first those with a table, if `tabled`, then the rest."""
        start, count = 0, count_of(x)
        for table in self._tables(outlook, x) if tabled else []:
            yield slice(start, start + len(table.reward)), table
            start += len(table.reward)
        if start < count:
            yield slice(start, count), None

    def _tables(self, outlook: Outlook, x: Named) -> list[Table]:
        if not isinstance(outlook.future, Fitted):
            return []
        backup, dead = outlook.backup, _dead(outlook)
        if self._cache is not None and self._cache.serves(backup, dead):
            return self._cache.tables
        self._cache = None
        stored = backup.stored_table(self.rows)
        if stored is not None:
            self._cache = _Cache(backup, dead, [stored])
            return [stored]
        if not (self.scan_is_cheap(outlook) if self.greedy.refines else self.keeps_tables):
            return []
        options, wanted = self.greedy.candidates, self.greedy.wanted(*self.greedy.all_candidates())

        def table(rows: slice) -> Table:
            return backup.table(self.greedy.pairs(rows_of(x, rows), wanted), options, dead)

        size = self._states_at_once(outlook, options)
        if not backup.structure.successor.state and not self.greedy.dimension:
            size = max(size, 2 * chunk(self.problem.device) // (options * backup.reward_draws))
        # Part of the budget is left for the policy's own rows, which are needed far more often.
        room = self.budget - min(self.budget // 2, count_of(x) * backup.merged * _ENTRY_BYTES)
        parts = slices(count_of(x), size)
        tables, _ = _stacks(
            [partial(table, p) for p in parts], room, Table.stacked, Table.continues
        )
        self._cache = _Cache(backup, dead, tables)
        return tables


def _dead(outlook: Outlook) -> Tensor | None:
    """The dead nodes, where they change the weights: a discrete state is never renormalised."""
    future = outlook.future
    return future.dead if isinstance(future, Fitted) and future.basis.space.intervals else None


def _stacks(
    makers: list[Callable[[], Block]],
    room: int,
    stack: Callable[[list[Block]], Block],
    continues: Callable[[Block, Block], bool] = lambda first, second: True,
) -> tuple[list[Block], list[Callable[[], Block]]]:
    """The blocks that fit `room` bytes, stacked into larger ones, and the makers of the rest."""
    kept: list[Block] = []
    pending: list[Block] = []
    made = waiting = 0
    for maker in makers if room > 0 else []:
        block = maker()
        room -= block.nbytes
        if room < 0:
            break
        if pending and (waiting >= _BLOCK_BYTES or not continues(pending[-1], block)):
            kept.append(stack(pending))
            pending, waiting = [], 0
        pending.append(block)
        made, waiting = made + 1, waiting + block.nbytes
    return kept + ([stack(pending)] if pending else []), makers[made:]
