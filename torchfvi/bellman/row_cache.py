"""The operator's rows for every candidate action, kept as far as the memory budget allows."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import TypeVar

from torch import Tensor

from torchfvi.approximation.fitted import Fitted
from torchfvi.approximation.trend import Detrended
from torchfvi.bellman.backup import Backup
from torchfvi.bellman.discretisation import Outlook, chunk
from torchfvi.bellman.rows import Table
from torchfvi.bellman.search import post_decision
from torchfvi.bellman.search.greedy import Greedy
from torchfvi.bellman.sparse import Matrix
from torchfvi.model.tensors import Named, count_of, rows_of, same, slices
from torchfvi.pacing import advanced

Block = TypeVar("Block", Matrix, Table)

_WORTH_A_PLAN = 2**22
_ENTRY_BYTES = 12
_BLOCK_BYTES = 2**26
"""Chunks are stacked up to this size, so that a sweep is a few long sparse products."""
_MOST_LOOSE, _SMALL = 4, 2**22


class Store:
    """Tables for the first of the nodes in `rows`, for one backup and one set of dead nodes."""

    def __init__(self, greedy: Greedy, rows: slice, budget: int) -> None:
        self.greedy, self.rows, self.budget = greedy, rows, budget
        self.worthwhile = not (greedy.problem.horizon is not None and greedy.problem.reads_period)
        """Whether the rows will be needed often enough to repay building them."""
        self.tables: list[Table] = []
        self._built_for: tuple[Backup, Tensor | None] | None = None

    @property
    def nbytes(self) -> int:
        return sum(table.nbytes for table in self.tables)

    def blocks(
        self, outlook: Outlook, x: Named, tabled: bool
    ) -> Iterator[tuple[slice, Table | None]]:
        """The nodes `x` in ranges: first those with a table, if `tabled`, and then the rest."""
        start, count = 0, count_of(x)
        # Rows know nothing of a frontier between the nodes.
        if tabled and isinstance(outlook.future, Fitted) and outlook.future.frontier is None:
            if not self._serves(outlook):
                self.tables = []  # Frees the old ones first.
                self.tables = self._built(outlook, x)
                self._built_for = outlook.backup, renormalised(outlook)
            for table in self.tables:
                yield slice(start, start + len(table.reward)), table
                start += len(table.reward)
        if start < count:
            yield slice(start, count), None

    def keeps(self, outlook: Outlook) -> bool:
        """Whether keeping rows is quicker than working them out in each sweep."""
        greedy, count = self.greedy, self.rows.stop - self.rows.start
        if greedy.problem.preferences is not None or greedy.problem.iid:
            return False
        if isinstance(outlook.future, Detrended):
            return False
        if not self.worthwhile or (greedy.refines and greedy.is_compiled(outlook)):
            return False
        large = count * greedy.candidates * outlook.backup.entries > _WORTH_A_PLAN
        if large and greedy.engine and greedy.engine.tabulates(greedy, outlook):
            return False
        # The scan is only a part of a search, so its rows are kept only if they all fit with ease.
        needed = count * greedy.candidates * (outlook.backup.merged + 1) * _ENTRY_BYTES
        ample = needed <= min(self.budget / 2, 2**30)
        return not greedy.refines or (ample and not post_decision.applies(outlook))

    def _serves(self, outlook: Outlook) -> bool:
        if self._built_for is None or self._built_for[0] is not outlook.backup:
            return False
        return same(self._built_for[1], renormalised(outlook))

    def _built(self, outlook: Outlook, x: Named) -> list[Table]:
        greedy, backup, count = self.greedy, outlook.backup, count_of(x)
        stored = backup.stored_table(self.rows)
        if stored is not None:
            return [stored]
        if not self.keeps(outlook):
            return []
        options, each = greedy.candidates, backup.merged * _ENTRY_BYTES
        wanted, dead = greedy.wanted(*greedy.all_candidates()), renormalised(outlook)

        def table(rows: slice) -> Table:
            return backup.table(greedy.pairs(rows_of(x, rows), wanted), options, dead)

        size = states_per_table(outlook, options)
        if not backup.structure.successor.state and not greedy.dimension:
            size = max(size, 2 * chunk(greedy.problem.device) // (options * backup.reward_draws))
        # Part of the budget is left for the policy's own rows, which are needed far more often.
        room = self.budget - min(self.budget // 2, count * each)
        makers: list[Callable[[], Table]] = [partial(table, rows) for rows in slices(count, size)]
        return within(room, makers, Table.stacked, Table.continues)[0]


def renormalised(outlook: Outlook) -> Tensor | None:
    """The dead nodes, where they change the weights: a discrete state is never renormalised."""
    future = outlook.future
    return future.dead if isinstance(future, Fitted) and future.basis.space.intervals else None


def states_per_table(outlook: Outlook, options: int) -> int:
    """How many states' rows can be built in one go, with `options` actions at each."""
    backup = outlook.backup
    work = backup.table_work
    if renormalised(outlook) is not None:
        work = 2 * max(backup.entries, backup.draws)
    return max(1, 2 * chunk(backup.problem.device) // (options * work))


def within(
    room: int,
    makers: list[Callable[[], Block]],
    stack: Callable[[list[Block]], Block],
    continues: Callable[[Block, Block], bool],
) -> tuple[list[Block], list[Callable[[], Block]]]:
    """The blocks that fit `room` bytes, stacked into larger ones, and the makers of the rest."""
    kept: list[Block] = []
    pending: list[Block] = []
    made = waiting = 0
    for maker in makers if room > 0 else []:
        if made:
            advanced(made / len(makers))
        block = maker()
        room -= block.nbytes
        if room < 0:
            break
        if pending and (waiting >= _BLOCK_BYTES or not continues(pending[-1], block)):
            kept.append(stack(pending))
            pending, waiting = [], 0
        pending.append(block)
        made, waiting = made + 1, waiting + block.nbytes
        # Each small block that lives on pins the hole that its far larger scratch left in the heap.
        while len(pending) > _MOST_LOOSE and pending[-2].nbytes <= 2 * pending[-1].nbytes <= _SMALL:
            pending[-2:] = [stack(pending[-2:])]
    return kept + ([stack(pending)] if pending else []), makers[made:]
