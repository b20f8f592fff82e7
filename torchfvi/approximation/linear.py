"""Multilinear interpolation."""

from dataclasses import dataclass
from typing import Any

from torchfvi.approximation.approximator import Approximator
from torchfvi.approximation.axis import Axis
from torchfvi.approximation.basis import AxisFactor, Basis
from torchfvi.model.space import Space


@dataclass(frozen=True, eq=False, repr=False)
class Linear(Approximator):
    """Products of tent functions on a grid: 2^d nodes carry a point's weight.

    `points` is a count for every continuous axis, or a dict by name of counts or of the nodes
    themselves. The default is sized to the number of dimensions.
    """

    points: Any = None

    def on_grid(self, space: Space, axes: dict[int, Axis]) -> Basis:
        return linear_basis(space, axes)


def linear_basis(space: Space, axes: dict[int, Axis]) -> Basis:
    """Multilinear interpolation on the given axes."""
    return Basis(space, [AxisFactor(column, axis) for column, axis in axes.items()], axes)
