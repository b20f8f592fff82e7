"""A sparse LU of I − P, and an estimate of its cost that is made without doing it."""

import math

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import splu

_NARROW = 40
_MOST_FILL = 2**27


class Elimination:
    """Orders the nodes so that little fills in.

    The chain's strongly connected parts come in the order in which it passes through them, each
    in reverse Cuthill–McKee order. Hubs, such as the state after a reset, come last.
    """

    def __init__(self, matrix: sparse.csr_array) -> None:
        self.matrix = matrix
        size, lengths = matrix.shape[0], np.diff(matrix.indptr)
        rows, columns = np.repeat(np.arange(size), lengths), matrix.indices
        hub = np.bincount(columns, minlength=size) + lengths > 10 * math.sqrt(size)
        ordinary = ~(hub[rows] | hub[columns])
        rows, columns = rows[ordinary], columns[ordinary]
        part = csgraph.connected_components(_graph(rows, columns, size), connection="strong")[1]
        inside = part[rows] == part[columns]
        rows, columns = rows[inside], columns[inside]
        banded = csgraph.reverse_cuthill_mckee(_graph(rows, columns, size))
        self.order = banded[np.argsort(np.where(hub, 1, -part)[banded], kind="stable")]
        place, first = np.argsort(self.order), np.arange(size)
        np.minimum.at(
            first, np.maximum(place[rows], place[columns]), np.minimum(place[rows], place[columns])
        )
        self.band = (np.arange(size) - first + hub.sum()).astype(float)

    @property
    def work(self) -> float:
        """Roughly the cost, in units of one entry of a sparse product."""
        if self.band.sum() > _MOST_FILL:
            return math.inf
        return float(np.square(self.band).sum() + 200 * self.matrix.nnz + 1500 * len(self.band))

    def solve(self, b: np.ndarray, damping: float) -> np.ndarray:
        """The x with (I − damping · P) x = b."""
        system = sparse.eye_array(len(b)) - damping * self.matrix[self.order][:, self.order]
        # The matrix is diagonally dominant, so it needs no pivoting.
        ordering = "NATURAL" if self.band.mean() < _NARROW else "COLAMD"
        factors = splu(system.tocsc(), ordering, diag_pivot_thresh=0.0, relax=1, panel_size=4)
        x = np.empty_like(b)
        x[self.order] = factors.solve(b[self.order])
        return x


def _graph(rows: np.ndarray, columns: np.ndarray, size: int) -> sparse.csr_array:
    return sparse.csr_array((np.ones(len(rows), bool), (rows, columns)), (size, size))
