"""The stationary distribution of the policy's chain on the nodes."""

import numpy as np
import torch
from scipy import sparse
from scipy.sparse import csgraph
from torch import Tensor

from torchfvi.bellman.shard import Shard
from torchfvi.bellman.sparse import Matrix
from torchfvi.bellman.transition_matrix import Chain
from torchfvi.solvers.node_policy import policy_chain
from torchfvi.solvers.policy_evaluation import LinearSolver
from torchfvi.solvers.record import Record

_GAP = 1e-10
"""The shift of the inverse iteration."""


def stationary_distribution(record: Record) -> Tensor:
    """See `Solution.stationary_distribution`. It is zero at every node that the chain leaves."""
    problem, basis = record.problem, record.basis
    if problem.horizon is not None:
        raise ValueError(f"{problem.name} has a horizon, so it has no stationary distribution.")
    if not basis.averages:
        raise ValueError("Chebyshev's weights are no probabilities. Solve with Linear or Spline.")
    matrix = policy_chain(record, discounted=False).to_scipy()
    rounding = torch.finfo(problem.dtype).eps
    if problem.states.intervals:
        # A point on a node gives its neighbour a weight of rounding size, which is no way out.
        matrix.data[matrix.data < min(rounding * 64 * basis.size, 1e-6)] = 0
        matrix.eliminate_zeros()
    live = record.iterate.values.isfinite().cpu().numpy()
    classes = _closed_classes(matrix, live, rounding**0.5 * 10)
    if not classes:
        raise ValueError(
            f"Every episode of {problem.name} ends, so there is no stationary distribution."
        )
    if len(classes) > 1:
        places = "; ".join(basis.describe(int(nodes[0])) for nodes in classes[:3])
        raise ValueError(
            f"The stationary distribution is not unique: the policy has {len(classes):,} closed "
            f"sets of nodes, which hold {places}. Where the chain ends up depends on where it "
            "starts, so simulate from there."
        )
    shares = np.zeros(basis.size)
    shares[classes[0]] = _perron(matrix[classes[0]][:, classes[0]])
    return torch.from_numpy(shares).to(problem.device, problem.dtype)


def _closed_classes(matrix: sparse.csr_array, live: np.ndarray, slack: float) -> list[np.ndarray]:
    """The nodes of each strongly connected set that the chain never leaves, nor ends in."""
    count, label = csgraph.connected_components(matrix, connection="strong")
    entries = matrix.tocoo()
    is_open = np.zeros(count, bool)
    is_open[label[entries.row[label[entries.row] != label[entries.col]]]] = True
    is_open[label[~live | (matrix.sum(1) < 1 - slack)]] = True
    members = np.flatnonzero(~is_open[label])
    members = members[np.argsort(label[members], kind="stable")]
    return np.split(members, np.flatnonzero(np.diff(label[members])) + 1) if len(members) else []


def _perron(matrix: sparse.csr_array) -> np.ndarray:
    """The stationary distribution of an irreducible chain, by shifted inverse iteration."""
    size = matrix.shape[0]
    moves = (sparse.diags_array(1 / matrix.sum(1)) @ matrix).T.tocsr()
    starts, columns = (torch.from_numpy(a).int() for a in (moves.indptr, moves.indices))
    rows = Matrix(starts, columns, torch.from_numpy(moves.data), size)
    chain = Chain(size, [rows], 1.0, None, Shard(), on_host=True)
    solver = LinearSolver(extrapolate=False)
    shares = torch.full((size,), 1 / size, dtype=torch.float64, device="cpu")
    for _ in range(20):
        residual = chain @ shares - shares
        step = solver.solve(chain, residual, 1e-9 * residual.abs().max().item(), 1 - _GAP)
        before, shares = shares, (shares + step).clamp(min=0)
        shares /= shares.sum()
        if (shares - before).abs().sum() < 1e-10:
            break
    return shares.numpy()
