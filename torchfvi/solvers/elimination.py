"""A sparse LU of I − P, and an estimate of its cost that is made without doing it."""

import math

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import splu

_NARROW = 40
_MOST_FILL = 2**27


class Elimination:
    """Orders the nodes so that little fills in, unless their own order does that."""

    def __init__(self, matrix: sparse.csr_array) -> None:
        self.matrix, self.order = matrix, None
        size = matrix.shape[0]
        rows = np.repeat(np.arange(size, dtype=matrix.indices.dtype), np.diff(matrix.indptr))
        self.band = _envelope(rows, matrix.indices, size)
        """For each node, how far back its row and its column can fill in."""
        if self.band.mean() >= _NARROW:
            self.order, self.band = _reordered(rows, matrix.indices, size)

    @property
    def work(self) -> float:
        """Roughly the cost, in units of one entry of a sparse product."""
        if self.band.sum() > _MOST_FILL:
            return math.inf
        entries = (250 if self.order is None else 400) * self.matrix.nnz
        # A few long lines, as on a ring, each cost their length times the usual band.
        flops = self.band.sum() * np.quantile(self.band, 0.99)
        return float(flops + entries + 2000 * len(self.band))

    def solve(self, b: np.ndarray, damping: float) -> np.ndarray:
        """The x with (I − damping · P) x = b."""
        order = slice(None) if self.order is None else self.order
        matrix = self.matrix if self.order is None else self.matrix[order][:, order]
        system = sparse.eye_array(len(b), format="csr") - damping * matrix
        ordering = "NATURAL" if self.band.mean() < _NARROW else "COLAMD"
        # A dominant diagonal needs no pivoting. The transpose is at hand in compressed columns.
        factors = splu(system.T, ordering, diag_pivot_thresh=0.0, relax=1, panel_size=4)
        x = np.empty_like(b)
        x[order] = factors.solve(b[order], "T")
        return x


def _envelope(rows: np.ndarray, columns: np.ndarray, size: int) -> np.ndarray:
    first = np.arange(size, dtype=rows.dtype)
    np.minimum.at(first, np.maximum(rows, columns), np.minimum(rows, columns))
    return np.arange(size, dtype=float) - first


def _reordered(rows: np.ndarray, columns: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """The strongly connected parts one after another, each in reverse Cuthill–McKee order.

    Hubs, such as the state after a reset, come last.
    """
    degree = np.bincount(columns, minlength=size) + np.bincount(rows, minlength=size)
    hub = degree > 10 * math.sqrt(size)
    ordinary = ~(hub[rows] | hub[columns])
    rows, columns = rows[ordinary], columns[ordinary]
    part = csgraph.connected_components(_graph(rows, columns, size), connection="strong")[1]
    inside = part[rows] == part[columns]
    rows, columns = rows[inside], columns[inside]
    banded = csgraph.reverse_cuthill_mckee(_graph(rows, columns, size))
    order = banded[np.argsort(np.where(hub, size, part)[banded], kind="stable")]
    place = np.argsort(order)
    return order, _envelope(place[rows], place[columns], size) + hub.sum()


def _graph(rows: np.ndarray, columns: np.ndarray, size: int) -> sparse.csr_array:
    return sparse.csr_array((np.ones(len(rows), bool), (rows, columns)), (size, size))
