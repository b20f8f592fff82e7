"""The direct solvers of a policy's system, against a dense solve."""

import numpy as np
import pytest
from scipy import sparse

from tests.small_models import close
from torchfvi.solvers.banded import solve_banded
from torchfvi.solvers.elimination import Elimination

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
