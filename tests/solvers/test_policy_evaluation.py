"""The solvers of a policy's linear system, on chains of each shape."""

import numpy as np
import pytest
import torch
from scipy import sparse

from tests.small_models import close
from torchfvi.bellman.shard import Shard
from torchfvi.bellman.sparse import Matrix
from torchfvi.bellman.transition_matrix import Chain
from torchfvi.solvers.banded import solve_banded
from torchfvi.solvers.policy_evaluation import LinearSolver
from torchfvi.solvers.sparse_lu import Elimination

SIZE = 1200
RANDOM = np.random.default_rng(0)
NEAR = np.arange(SIZE)[:, None] + RANDOM.integers(-4, 5, (SIZE, 5))
LINE, SHUFFLE = NEAR.clip(0, SIZE - 1), RANDOM.permutation(SIZE)
SUCCESSORS = {
    "no moves": (np.arange(SIZE)[:, None], True),
    "line": (LINE, True),
    "ring": (NEAR % SIZE, True),
    "resets": (np.column_stack([LINE, np.zeros(SIZE, int), np.full(SIZE, 700)]), True),
    "shuffled ring": (SHUFFLE[NEAR % SIZE][SHUFFLE.argsort()], False),
    "anywhere": (RANDOM.integers(SIZE, size=(SIZE, 3)), False),
}


@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize("name", SUCCESSORS)
def test_each_shape_of_chain_gets_its_solver_and_the_dense_answer(name, transposed):
    random, (columns, banded) = np.random.default_rng(1), SUCCESSORS[name]
    dense, b = np.zeros((SIZE, SIZE)), random.normal(size=SIZE)
    chances = random.dirichlet(np.ones(columns.shape[1]), SIZE)
    np.add.at(dense, (np.arange(SIZE)[:, None], columns), chances)
    dense = dense.T if transposed else dense
    elimination = Elimination(sparse.csr_array(dense))
    assert (elimination.far is not None) == banded
    close(elimination.solve(b, 0.999), np.linalg.solve(np.eye(SIZE) - 0.999 * dense, b), 1e-8)


@pytest.mark.parametrize("far", [[False, False], [False, True]])
def test_the_band_solver_declines_a_singular_system(far):
    system = sparse.csr_array([[1.0, -1], [-1, 1]])
    assert solve_banded(system, np.ones(2), np.array(far), 1) is None


def test_no_order_is_sought_where_the_work_must_exceed_the_limit():
    columns = SUCCESSORS["shuffled ring"][0]
    matrix = sparse.csr_array(
        (np.full(columns.size, 0.2), columns.ravel(), 5 * np.arange(SIZE + 1))
    )
    floor, whole = Elimination(matrix, limit=1000), Elimination(matrix)
    assert (floor.is_floor, floor.order, whole.is_floor) == (True, None, False)
    assert 1000 < floor.work <= whole.work


@pytest.mark.parametrize("conserves", [False, True])
def test_a_wide_chain_is_solved_through_its_heavy_entries(conserves, monkeypatch):
    size, reach = 16_000, torch.arange(-30, 31)
    weights = (-((reach - 1.0).double() / 2).square()).softmax(0).repeat(size, 1)
    columns = (torch.arange(size)[:, None] + reach).clamp(0, size - 1).int()
    rows = Matrix.from_entries(columns, weights, size)
    chain = Chain(size, [rows], 0.99, None, Shard(), on_host=True, conserves=conserves)
    made, thinned = [], Chain.thinned
    monkeypatch.setattr(Chain, "thinned", lambda *given: made.append(thinned(*given)) or made[-1])
    b = torch.arange(size, dtype=torch.float64).div(50).sin()
    x = LinearSolver(extrapolate=conserves).solve(chain, b, 1e-10)
    close(x - chain @ x, b, 1e-10)
    assert made[0].entries < chain.entries / 4
    close(made[0] @ torch.ones_like(b), 0.99, 1e-14)
