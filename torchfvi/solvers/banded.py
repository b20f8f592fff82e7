"""Solving (I − P) x = b by LAPACK's band solver, where nearly all moves are to nearby nodes.

The few nodes that reach far, as the ends of a ring or a hub do, form a border, which is solved
for through its Schur complement.
"""

import math

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

_WIDEST = 64
_MOST_NUMBERS = 2**25
_ABOVE_SUBNORMAL = 1e-200
"""The border's pull fades exponentially, and arithmetic on subnormal numbers can be very slow."""


def best_width(band: np.ndarray, entries: int) -> tuple[int, float]:
    """The band's half-width, and its cost in units of one entry of a sparse product.

    `band` says how far back each node reaches, in its row or its column.
    """
    size, width = len(band), np.arange(_WIDEST + 1.0)
    counts = np.bincount(np.minimum(band, _WIDEST + 1).astype(int), minlength=_WIDEST + 1)
    border = (size - counts.cumsum()[: _WIDEST + 1]).astype(float)
    work = size * (600 + 1.2 * width**2 + border * (60 + 6 * width)) + border**3 + 60 * entries
    work[(size * (3 * width + border) > _MOST_NUMBERS) | (border == size)] = math.inf
    return int(work.argmin()), float(work.min())


def solve_banded(
    system: sparse.csr_array, b: np.ndarray, far: np.ndarray, width: int
) -> np.ndarray | None:
    """The x with `system` x = b, whose entries lie within `width` but for the nodes `far` [N].

    None if the system is singular.
    """
    size, border = len(b), np.flatnonzero(far)
    entries = system.tocoo()
    rows, columns, values = entries.row, entries.col, entries.data
    inner = ~(far[rows] | far[columns])
    packed = np.zeros((size, 3 * width + 1))
    packed.ravel()[(3 * width * columns.astype(int) + rows + 2 * width)[inner]] = values[inner]
    packed[border, 2 * width] = 1
    sides = np.full((len(border) + 1, size), _ABOVE_SUBNORMAL)
    outer = ~inner & ~far[rows]
    sides[0], sides[1 + border.searchsorted(columns[outer]), rows[outer]] = b, values[outer]
    sides[:, border] = 0
    *_, solved, singular = lapack.dgbsv(width, width, packed.T, sides.T, True, True)
    if singular or not len(border):
        return None if singular else solved[:, 0]
    own = system[border]
    reached = own @ solved
    *_, rest, singular = lapack.dgesv(own[:, border] - reached[:, 1:], b[border] - reached[:, 0])
    x = solved[:, 0] - np.einsum("ij,j->i", solved[:, 1:], rest)
    x[border] = rest
    return None if singular else x
