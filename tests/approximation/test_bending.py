"""Bent weights are an averager's, and fit the shape of their mould to third order."""

import math

import pytest
import torch

import torchfvi as fvi
from torchfvi.approximation.approximator import Layout
from torchfvi.approximation.bending import Net, Shape
from torchfvi.approximation.fitted import Fitted, dead_among
from torchfvi.bellman.expectation.preaveraging import Bent
from torchfvi.model.space import Space

VARIABLES = {
    "s": fvi.Interval(0, 1),
    "kind": fvi.Discrete(2),
    "angle": fvi.Interval(0, 1, periodic=True),
}
SPACE = Space("state", VARIABLES, torch.device("cpu"), torch.float64)


def numbers(seed, *shape):
    return torch.rand(shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def net_of(count, peaks=True):
    points = {"s": torch.linspace(0, 1, count, dtype=torch.float64) ** 1.5, "angle": count}
    basis = Layout.of(fvi.Linear(points), SPACE).build(0)
    return SPACE.split(basis.nodes), Net(basis, peaks)


def fit(shape, values, columns):
    return Fitted(shape.net.basis, shape.points(values)).at_rows(columns)


@pytest.mark.parametrize("seed", range(4))
def test_any_mould_gives_an_averager_through_the_nodes(seed):
    nodes, net = net_of(7)
    mould, one, other = numbers(seed, 3, net.size) ** 4
    shape, points = Shape(net, mould, None), SPACE.split(SPACE.from_unit(numbers(seed, 400, 3)))
    matrix = Bent(shape, None).to_scipy()
    assert matrix.min() >= 0
    assert matrix.sum(1) == pytest.approx(1)
    assert fit(shape, one, nodes).numpy() == pytest.approx(one.numpy(), abs=1e-12)
    change = shape.points(one) - shape.points(other)
    assert change.numpy() == pytest.approx(matrix @ (one - other).numpy(), abs=1e-12)
    assert (fit(shape, one, points) - fit(shape, other, points)).abs().max() <= (
        (one - other).abs().max()
    )


def test_the_error_falls_with_the_cube_of_the_spacing():
    def smooth(s, kind, angle):
        return (2 * s + kind).exp() + (s - 0.4) ** 2 * (2 + (2 * math.pi * angle).cos())

    points, errors = SPACE.split(SPACE.from_unit(numbers(0, 2000, 3))), []
    for count in (20, 80):
        nodes, net = net_of(count)
        values = smooth(*nodes)
        errors.append(
            (fit(Shape(net, values, None), values, points) - smooth(*points)).abs().mean()
        )
    assert errors[1] < errors[0] / 40


def test_a_jump_and_a_dead_end_make_no_overshoot():
    nodes, net = net_of(12, peaks=False)
    values = ((nodes[0] > 0.5) + 0.1 * nodes[0] ** 2).masked_fill(nodes[0] == 0, -math.inf)
    points = SPACE.split(SPACE.from_unit(numbers(1, 2000, 3)))
    found = fit(Shape(net, values, dead_among(values)), values, points)
    assert values[values.isfinite()].min() - 1e-12 <= found.min() < found.max() <= values.max()
