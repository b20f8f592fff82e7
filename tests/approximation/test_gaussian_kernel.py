"""The cubic pieces of a Gaussian kernel equal the kernel."""

import pytest
import torch

import torchfvi as fvi
from torchfvi.approximation.approximator import Layout
from torchfvi.approximation.fitted import Fitted
from torchfvi.approximation.gaussian_kernel import Tabulated, Tabulation
from torchfvi.model.space import Space


@pytest.mark.parametrize("log", [False, True])
@pytest.mark.parametrize("bandwidth", [None, 0.4, 30.0])
def test_the_pieces_match_the_kernel_on_rough_values(log, bandwidth):
    variables = {"a": fvi.Discrete(2), "y": fvi.Interval(0.1, 3, log=log), "b": fvi.Discrete(3)}
    space = Space("state", variables, torch.device("cpu"), torch.float64)
    basis = Layout.of(fvi.Kernel(25, bandwidth), space).build(0)
    random = torch.Generator().manual_seed(0)
    values = 100 + torch.rand(basis.size, generator=random, dtype=torch.float64)
    y = 3.4 * torch.rand(2000, 1, 1, generator=random, dtype=torch.float64) - 0.2
    columns = [torch.arange(2).view(1, 2, 1), y, torch.arange(3).view(1, 1, 3)]
    pieces = Tabulated(Tabulation.of(basis), values).at(columns)
    torch.testing.assert_close(pieces, Fitted(basis, values).at(columns), rtol=0, atol=1e-10)
