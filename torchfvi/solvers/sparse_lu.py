"""A sparse LU of I − P, and an estimate of its cost that is made without doing it."""

import math

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import splu

from torchfvi.solvers.banded import best_width, solve_banded

_NARROW = 40
_MOST_FILL = 2**27


class Elimination:
    """Picks the band solver or SuperLU, and for that an order in which little fills in.

    Finding that order is dear. Where the work must exceed `limit` anyway it is not looked for, and
    `work` is only a floor.
    """

    def __init__(self, matrix: sparse.csr_array, limit: float = math.inf) -> None:
        self.matrix, self.order, self.is_floor = matrix, None, False
        size = matrix.shape[0]
        rows = np.repeat(np.arange(size, dtype=matrix.indices.dtype), np.diff(matrix.indptr))
        columns = matrix.indices
        band = reach = _envelope(rows, columns, size)
        self.narrow = band.mean() < _NARROW
        if not self.narrow:
            degree = np.bincount(columns, minlength=size) + np.diff(matrix.indptr)
            hub = degree > 10 * math.sqrt(size)
            ordinary = ~(hub[rows] | hub[columns])
            rows, columns = rows[ordinary], columns[ordinary]
            reach = np.where(hub, math.inf, _envelope(rows, columns, size))
        self.width, self.work = best_width(reach, matrix.nnz)
        """The work is in units of one entry of a sparse product."""
        self.far: np.ndarray | None = reach > self.width
        general = 250 * matrix.nnz + 2000 * size
        if self.work <= general:
            return
        if not self.narrow:
            general += 150 * matrix.nnz
            if general > limit:
                self.work, self.is_floor = min(self.work, general), self.work > general
                return
            self.order, band = _reordered(rows, columns, hub)
            self.narrow = band.mean() < _NARROW
        # A few long lines, as on a ring, each cost their length times the usual band.
        flops = band.sum() * np.quantile(band, 0.99) if band.sum() <= _MOST_FILL else math.inf
        if general + flops <= self.work:
            self.work, self.far = float(general + flops), None

    def solve(self, b: np.ndarray, damping: float) -> np.ndarray:
        """The x with (I − damping · P) x = b."""
        system = sparse.eye_array(len(b), format="csr") - damping * self.matrix
        x = None if self.far is None else solve_banded(system, b, self.far, self.width)
        if x is not None:
            return x
        order = slice(None) if self.order is None else self.order
        system = system if self.order is None else system[order][:, order]
        ordering = "NATURAL" if self.narrow else "COLAMD"
        # A dominant diagonal needs no pivoting. The transpose is at hand in compressed columns.
        factors = splu(system.T, ordering, diag_pivot_thresh=0.0, relax=1, panel_size=4)
        x = np.empty_like(b)
        x[order] = factors.solve(b[order], "T")
        return x


def _envelope(rows: np.ndarray, columns: np.ndarray, size: int) -> np.ndarray:
    """For each node, how far back its row and its column can fill in."""
    first = np.arange(size, dtype=rows.dtype)
    np.minimum.at(first, np.maximum(rows, columns), np.minimum(rows, columns))
    return np.arange(size, dtype=float) - first


def _reordered(
    rows: np.ndarray, columns: np.ndarray, hub: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The strongly connected parts one after another, each in reverse Cuthill–McKee order.

    Each `hub`, such as the state after a reset, comes last. Its entries are not among those given.
    """
    size = len(hub)
    part = csgraph.connected_components(_graph(rows, columns, size), connection="strong")[1]
    inside = part[rows] == part[columns]
    rows, columns = rows[inside], columns[inside]
    banded = csgraph.reverse_cuthill_mckee(_graph(rows, columns, size))
    order = banded[np.argsort(np.where(hub, size, part)[banded], kind="stable")]
    place = np.argsort(order)
    return order, _envelope(place[rows], place[columns], size) + hub.sum()


def _graph(rows: np.ndarray, columns: np.ndarray, size: int) -> sparse.csr_array:
    return sparse.csr_array((np.ones(len(rows), bool), (rows, columns)), (size, size))
