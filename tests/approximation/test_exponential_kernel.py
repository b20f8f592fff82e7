"""An exponential kernel that is summed ahead equals the kernel."""

import numpy as np
import pytest
import torch

import torchfvi as fvi
from tests.small_models import close
from torchfvi.approximation.approximator import Layout
from torchfvi.approximation.fitted import Fitted
from torchfvi.bellman.expectation.live_means import LiveMeans
from torchfvi.bellman.expectation.preaveraging import Ahead, narrowing
from torchfvi.bellman.sparse import Matrix
from torchfvi.model.space import Space

UNEVEN = np.sort(np.random.default_rng(0).uniform(0.1, 3, 90))
AXES = {
    "even": (fvi.Interval(0.1, 3), 70),
    "short": (fvi.Interval(0.1, 3), 7),
    "log": (fvi.Interval(0.1, 3, log=True), 70),
    "uneven": (fvi.Interval(0.1, 3), UNEVEN),
    "uneven log": (fvi.Interval(0.1, 3, log=True), UNEVEN),
    "periodic": (fvi.Interval(0.1, 3, periodic=True), 71),
    "all round": (fvi.Interval(0.1, 3, periodic=True), 8),
    "all round and odd": (fvi.Interval(0.1, 3, periodic=True), 7),
    "uneven periodic": (fvi.Interval(0.1, 3, periodic=True), UNEVEN),
    "many": (fvi.Interval(0.1, 3), 300),
}


def summed_ahead(name, bandwidth=None, dtype=torch.float64):
    variable, points = AXES[name]
    variables = {"y": variable, "i": fvi.Discrete(2), "z": fvi.Interval(-1, 1)}
    space = Space("state", variables, torch.device("cpu"), dtype)
    kernel = fvi.Kernel({"y": points, "z": 6}, bandwidth and {"y": bandwidth}, "exponential")
    basis = Layout.of(kernel, space).build(0)
    return basis, Ahead(basis, narrowing(basis, frozenset()))


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("bandwidth", [None, 1e-9, 0.01, 30.0])
@pytest.mark.parametrize("name", AXES)
def test_two_means_match_the_kernel_on_rough_values(name, bandwidth, dtype):
    basis, ahead = summed_ahead(name, bandwidth, dtype)
    random = torch.Generator().manual_seed(0)
    values = torch.rand(basis.size, generator=random, dtype=dtype)
    y, z = 3.4 * torch.rand(2, 500, 1, generator=random, dtype=dtype) - 0.2
    y[:5, 0] = basis.factors[0].nodes[0][[0, 1, 2, -2, -1]]
    columns = [y, torch.arange(2)[None], z - 1.5]
    found = Fitted(ahead.basis, ahead.average(values)).at(columns)
    close(found, Fitted(basis, values).at(columns), 2000 * torch.finfo(dtype).eps)
    if bandwidth is None and name != "all round and odd":
        assert ahead.basis.width == 4


def with_dead_nodes(basis, ahead, has_frontier=False):
    random = torch.Generator().manual_seed(1)
    values, chance, depth = torch.rand(3, basis.size, generator=random, dtype=torch.float64)
    values[chance < 0.6] = -np.inf
    fitted = Fitted(basis, values, depth * (1 - 2 * values.isinf()) if has_frontier else None)
    return fitted, LiveMeans(ahead, fitted)


@pytest.mark.parametrize("has_frontier", [False, True])
@pytest.mark.parametrize("name", AXES)
def test_means_over_the_live_nodes_match_the_kernel(name, has_frontier):
    fitted, means = with_dead_nodes(*summed_ahead(name), has_frontier)
    y, z = 3.4 * torch.rand(2, 500, 1, generator=torch.Generator().manual_seed(0)).double() - 0.2
    y[:5, 0] = fitted.basis.factors[0].nodes[0][[0, 1, 2, -2, -1]]
    columns = [y, torch.arange(2)[None], z - 1.5]
    expected = fitted.at(columns)
    assert 0.05 < expected.isinf().double().mean() < 0.95
    close(means.fit(fitted.filled).at(columns), expected, 1e-9)


@pytest.mark.parametrize("has_dead", [False, True])
@pytest.mark.parametrize("name", ["short", "many"])
def test_the_matrix_is_the_same_in_each_of_its_forms(name, has_dead):
    basis, ahead = summed_ahead(name)
    ahead = with_dead_nodes(basis, ahead)[1] if has_dead else ahead
    matrix, random = ahead.to_scipy(), torch.Generator().manual_seed(0)
    few, many = (
        torch.rand(size, generator=random, dtype=torch.float64) for size in matrix.shape[::-1]
    )
    close(ahead.average(few), matrix @ few.numpy(), 1e-12)
    close(ahead.average(many, transposed=True), matrix.T @ many.numpy(), 1e-12)
    picked = torch.randint(len(many), (400, 1), generator=random)
    rows = Matrix.from_entries(picked.int(), torch.ones(400, 1).double(), len(many))
    close(ahead.after(rows), matrix[picked[:, 0].numpy()].toarray(), 1e-12)
    assert matrix.min() >= 0
    has_mass = np.append(ahead.basis.mass > 0, False) if has_dead else 1
    close(matrix @ np.ones(basis.size), has_mass, 1e-12)
