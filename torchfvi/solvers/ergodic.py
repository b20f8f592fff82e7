"""Where a Markov chain ends up: its closed classes, and the stationary distribution of one."""

import numpy as np
import torch
from scipy import sparse
from scipy.sparse import csgraph

from torchfvi.bellman.shard import Shard
from torchfvi.bellman.sparse import Matrix
from torchfvi.bellman.transition_matrix import Chain
from torchfvi.errors import AccuracyWarning, warn
from torchfvi.solvers.policy_evaluation import LinearSolver
from torchfvi.solvers.state_reduction import Reduction

_QUICK, _MOST_WORK, _MOST_NUMBERS = 4e9, 2e12, 2**27
_WEAK = 1e-4
"""Parts of a chain that only smaller chances link have their shares found apart."""
_GAP = 1e-7
"""The shift of the inverse iteration."""


def closed_classes(matrix: sparse.csr_array, ending: np.ndarray) -> list[np.ndarray]:
    """The nodes of each strongly connected set that is never left, and has no `ending` [N] node."""
    count, label = csgraph.connected_components(matrix, connection="strong")
    origin = np.repeat(label, np.diff(matrix.indptr))
    is_open = np.zeros(count, bool)
    is_open[origin[origin != label[matrix.indices]]] = True
    is_open[label[ending]] = True
    members = np.flatnonzero(~is_open[label])
    members = members[np.argsort(label[members], kind="stable")]
    return np.split(members, np.flatnonzero(np.diff(label[members])) + 1) if len(members) else []


def stationary_shares(matrix: sparse.csr_array) -> np.ndarray:
    """The stationary distribution of an irreducible chain.

    Where state reduction is dear, it is iterated for. An iteration can stall on a chain that is
    nearly split, and then it remembers its start. So it is run from two.
    """
    reduction = Reduction(matrix)
    if reduction.work <= _QUICK:
        return reduction.shares()
    size, parts = reduction.size, _parts(matrix)
    shares = _iterated(matrix, parts, np.full(size, 1 / size))
    lopsided = shares.copy()
    lopsided[shares.argmax()] += 1
    doubt = np.abs(_iterated(matrix, parts, lopsided / 2) - shares).sum()
    if doubt < 1e-7:
        return shares
    if reduction.work <= _MOST_WORK and reduction.numbers <= _MOST_NUMBERS:
        return reduction.shares()
    warn(
        f"The policy's chain mixes so slowly that {doubt:.1g} of the stationary distribution is in "
        "doubt. Solve with fewer nodes, for which it is found exactly.",
        AccuracyWarning,
    )
    return shares


def series(matrix: sparse.csr_array, b: np.ndarray, damping: float = 1.0) -> np.ndarray:
    """b + M b + M² b + …, where M is the `matrix` times `damping`."""
    solver, target = LinearSolver(extrapolate=False), 1e-11 * np.abs(b).max()
    total = solver.solve(_chain(matrix), torch.from_numpy(b), target, damping).numpy()
    if solver.gave_up and np.abs(b - total + damping * (matrix @ total)).max() > 1e5 * target:
        warn(
            "The policy's chain mixes so slowly that its long run may be far off. Solve with fewer "
            "nodes, for which it is found exactly.",
            AccuracyWarning,
        )
    return total


def _chain(matrix: sparse.csr_array) -> Chain:
    starts, columns = (torch.from_numpy(a).int() for a in (matrix.indptr, matrix.indices))
    rows = Matrix(starts, columns, torch.from_numpy(matrix.data).double(), matrix.shape[0])
    return Chain(matrix.shape[0], [rows], 1.0, None, Shard(), on_host=True)


def _parts(matrix: sparse.csr_array) -> np.ndarray:
    """For each node, the nearest of the sets that only weak links lead out of."""
    strong = matrix >= _WEAK * matrix.max(1).toarray().min()
    cores = closed_classes(strong, np.zeros(matrix.shape[0], bool))
    label = np.zeros(matrix.shape[0], int)
    if 1 < len(cores) <= 1000:
        nodes = np.concatenate(cores)
        label[nodes] = np.repeat(np.arange(len(cores)), [len(core) for core in cores])
        found = csgraph.dijkstra(strong.T, indices=nodes, return_predecessors=True, min_only=True)
        label = label[found[2]]
    return label


def _iterated(matrix: sparse.csr_array, parts: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Shifted inverse iteration within the `parts`, and state reduction between them."""
    size = len(shares)
    moves = (sparse.diags_array(1 / matrix.sum(1)) @ matrix).T.tocsr()
    chain, solver = _chain(moves), LinearSolver(False)
    member = sparse.csr_array((np.ones(size), (np.arange(size), parts)))
    into = matrix @ member
    for _ in range(30):
        before, residual = shares, torch.from_numpy(moves @ shares - shares)
        target = max(1e-5 * residual.abs().max().item(), 1e-15 * shares.max())
        shares = (shares + solver.solve(chain, residual, target, 1 - _GAP).numpy()).clip(1e-100)
        shares /= np.bincount(parts, shares)[parts]
        shares *= Reduction((member.T @ (into * shares[:, None])).tocsr()).shares()[parts]
        if np.abs(shares - before).sum() < 1e-10:
            break
    return shares
