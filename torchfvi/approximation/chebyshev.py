"""A least-squares polynomial fit: the expansive comparison, for which nothing is guaranteed."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchfvi.approximation.approximator import Approximator
from torchfvi.approximation.axis import Axis
from torchfvi.approximation.basis import HIGHEST_DEGREE, AxisFactor, Basis, Weights, steps_like
from torchfvi.errors import require_count
from torchfvi.memory import require_memory
from torchfvi.model.space import Space


@dataclass(frozen=True, eq=False, repr=False)
class Chebyshev(Approximator):
    """Products of Chebyshev polynomials up to `degree`, fitted by least squares.

    Its weights can be negative, so iteration may diverge. It is always solved by value iteration.

    Args:
        degree: The highest degree along each axis.
        points: As for `Linear`; a count gives Chebyshev nodes. The default is 2·(degree + 1).
        extrapolate: Follow the polynomial beyond the box, where the others use its nearest point.
    """

    degree: int
    points: Any = None
    extrapolate: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        degree = require_count("Chebyshev's degree", self.degree, 0, most=HIGHEST_DEGREE)
        object.__setattr__(self, "degree", degree)

    def default_count(self, dimension: int) -> int:
        return 2 * (self.degree + 1)

    def on_grid(self, space: Space, axes: dict[int, Axis]) -> Basis:
        factors = [
            _ChebyshevAxis(i, axis, self.degree, self.extrapolate) for i, axis in axes.items()
        ]
        own = {factor.columns[0]: factor.axis for factor in factors}
        return Basis(space, [*factors], own, averages=False)


class _ChebyshevAxis(AxisFactor):
    interpolates = False

    def __init__(self, column: int, axis: Axis, degree: int, extrapolate: bool) -> None:
        if axis.count <= degree:
            raise ValueError(f"Chebyshev of degree {degree} needs more than {axis.count} points.")
        require_memory(
            f"A fit of degree {degree} on {axis.count:,} points", 40 * degree * axis.count
        )
        if axis.counted:
            angles = (
                torch.arange(axis.count, dtype=torch.float64, device="cpu") + 0.5
            ) / axis.count
            nodes = axis.variable.from_unit((1 - (math.pi * angles).cos()) / 2)
            axis = Axis(axis.variable, nodes, axis.device, axis.dtype)
        super().__init__(column, axis)
        self.degree, self.width = degree, axis.count
        self.extrapolate = extrapolate and not axis.periodic
        self.fit = torch.linalg.pinv(self._polynomials(axis.exact)).to(axis.device, axis.dtype)

    def _polynomials(self, values: Tensor) -> Tensor:
        """T₀ … T_degree, on a first axis."""
        variable = self.axis.variable
        if not self.extrapolate:
            values = variable.to_axis(values)
        elif variable.log:
            values = values.clamp(min=torch.finfo(values.dtype).tiny).log()
        start, stop = variable.span
        point = (2 * values - start - stop) / (stop - start)
        terms = [torch.ones_like(point), point]
        while len(terms) <= self.degree:
            terms.append(2 * point * terms[-1] - terms[-2])
        return torch.stack(terms[: self.degree + 1])

    def weights(self, columns: list[Tensor]) -> Weights:
        values = columns[self.columns[0]]
        return steps_like(self.width, values), torch.tensordot(
            self.fit, self._polynomials(values), 1
        )
