"""The stationary distribution of an irreducible chain, by state reduction.

This is Gaussian elimination in which each pivot is the sum of the ways out of a node, and never one
minus the chance of staying (Grassmann, Taksar and Heyman, 1985). Nothing is subtracted, so a chain
that is split but for chances of 1e-100 loses no digits. Nodes go a block at a time, and only the
*front* is held densely: the nodes that are linked to one that has gone.
"""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse import csgraph

_BLOCK = 48
_CHEAP = 5e7
"""Work below which a better order is not worth the search."""
_LOST = 1e-11
"""How much probability a block's plain inverse may lose to rounding."""


class Reduction:
    """An order in which to take the nodes of `matrix` away, and what that would cost."""

    def __init__(self, matrix: sparse.csr_array) -> None:
        entries = matrix.tocoo()
        moves = entries.row != entries.col
        self.size, self.chances = matrix.shape[0], entries.data[moves]
        self.ends = entries.row[moves].astype(np.intp), entries.col[moves].astype(np.intp)
        self._arrange(np.arange(self.size))
        if self.work > _CHEAP + 2e4 * len(self.chances):
            natural = self.work
            self._arrange(self._banded())
            if self.work > natural:
                self._arrange(np.arange(self.size))

    def _banded(self) -> np.ndarray:
        """Each node's place in reverse Cuthill–McKee order, with hubs such as a reset last."""
        rows, columns = self.ends
        degree = np.bincount(rows, minlength=self.size) + np.bincount(columns, minlength=self.size)
        hub = degree > 10 * np.sqrt(self.size) + 10 * degree.mean()
        links = ~(hub[rows] | hub[columns])
        graph = sparse.csr_array((links[links], (rows[links], columns[links])), (self.size,) * 2)
        order = csgraph.reverse_cuthill_mckee(graph)
        return np.argsort(order[np.argsort(hub[order], kind="stable")])

    def _arrange(self, place: np.ndarray) -> None:
        rows, columns = (place[end] for end in self.ends)
        if (np.sign(columns - rows) * self.chances).sum() < 0:
            # A block that the chain drifts out of is inverted without loss.
            place, rows, columns = (self.size - 1 - own for own in (place, rows, columns))
        self.place, self.rows, self.columns = place, rows, columns
        self.step = np.minimum(rows, columns) // _BLOCK
        """The block with which each entry joins the front."""
        own = np.arange(self.size) // _BLOCK
        self.joins = own.copy(), own.copy()
        """The same for each node's row, and for its column."""
        sides = []
        for joins, nodes in zip(self.joins, (rows, columns), strict=True):
            np.minimum.at(joins, nodes, self.step)
            in_turn = np.minimum.accumulate(joins[::-1])[::-1]
            if (own - in_turn + 1).sum() < 1.5 * (own - joins + 1).sum():
                joins[:] = in_turn  # The front then only grows at its end, which is quicker.
            joined = np.bincount(joins, minlength=own[-1] + 1).cumsum()
            sides.append(joined - np.arange(0.0, self.size, _BLOCK))
        tall, wide = sides
        self.work = 2 * _BLOCK * float((tall * wide).sum())
        """In floating-point operations."""
        self.numbers = float(_BLOCK * tall.sum() + 3 * (tall * wide).max())
        """How many are held at once."""

    def shares(self) -> np.ndarray:
        """The stationary distribution [N]."""
        count = (self.size - 1) // _BLOCK + 1
        tall = wide = np.zeros(0, np.intp)
        front, slot, taken = np.zeros((0, 0)), np.empty((2, self.size), np.intp), []
        groups = (_grouped(keys, count) for keys in (*self.joins, self.step))
        for new_rows, new_columns, entries in zip(*groups, strict=True):
            rows = np.sort(np.concatenate([tall, new_rows]))
            columns = np.sort(np.concatenate([wide, new_columns]))
            slot[0, rows], slot[1, columns] = np.arange(len(rows)), np.arange(len(columns))
            rest, front = front, np.zeros((len(rows), len(columns)))
            front[slot[0, self.rows[entries]], slot[1, self.columns[entries]]] = self.chances[
                entries
            ]
            front[_block(slot[0, tall], slot[1, wide])] += rest
            tall, wide, left = rows, columns, min(_BLOCK, self.size - 1 - rows[0])
            while left:
                visits = _visits(front, left)
                n = len(visits)
                entering = front[n:, :n] @ visits
                through = entering @ front[:n, n:]
                front = np.add(through, front[n:, n:], out=through)
                taken.append((tall[:n], tall[n:], entering))
                tall, wide, left = tall[n:], wide[n:], left - n
        # Shares can span more than floats do, so they are put back as logarithms.
        logs = np.zeros(self.size)
        with np.errstate(divide="ignore"):
            for nodes, sources, entering in reversed(taken):
                top = logs[sources].max(initial=-1e300)
                logs[nodes] = top + np.log(np.exp(logs[sources] - top) @ entering)
        shares = np.exp(logs - logs.max())
        return shares[self.place] / shares.sum()


def _grouped(keys: np.ndarray, count: int) -> list[np.ndarray]:
    """The positions of each key from 0 to `count` − 1."""
    order = np.argsort(keys.astype(np.min_scalar_type(count)), kind="stable")
    return np.split(order, np.bincount(keys, minlength=count).cumsum()[:-1])


def _block(*sides: np.ndarray) -> tuple[Any, ...]:
    """The index of some rows by some columns, both increasing: slices where they will do."""
    index = [own if own[-1:].sum() >= max(len(own), 1) else slice(len(own)) for own in sides]
    return tuple(index) if any(isinstance(own, slice) for own in index) else np.ix_(*sides)


def _visits(front: np.ndarray, most: int) -> np.ndarray:
    """The expected visits [n, n] among the first n nodes of the `front`, before they are left.

    n is `most`, halved until LAPACK's pivots have lost nothing: the chances of leaving sum to one.
    """
    n = most
    while n > 1:
        system, leaving = -front[:n, :n], front[:n, n:].sum(1)
        np.fill_diagonal(system, 0)
        np.fill_diagonal(system, leaving - system.sum(1))
        # The transpose has dominant columns, so no rows are swapped and no signs are mixed.
        factors, swaps, singular = lapack.dgetrf(system.T, overwrite_a=True)
        if not singular:
            visits = lapack.dgetri(factors, swaps, overwrite_lu=True)[0].T
            if visits.max() < 1e300 and np.abs(visits @ leaving - 1).max() < _LOST:
                return np.abs(visits)
        n //= 2
    return np.full((1, 1), 1 / max(front[0, 1:].sum(), 1e-300))
