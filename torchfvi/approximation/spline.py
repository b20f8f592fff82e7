"""Schoenberg's operator: B-splines whose coefficients are the values on the nodes."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchfvi.approximation.approximator import Approximator
from torchfvi.approximation.axis import Axis, piecewise_position
from torchfvi.approximation.basis import HIGHEST_DEGREE, AxisFactor, Basis, Weights, steps_like
from torchfvi.errors import require_count
from torchfvi.model.space import Space
from torchfvi.model.tensors import take

_SUBDIVISIONS = 128


@dataclass(frozen=True, eq=False, repr=False)
class Spline(Approximator):
    """A smooth averager that keeps monotonicity and concavity, and reproduces straight lines.

    With a count, the knots are even, the end knots are repeated, and node j is the mean of knots
    j+1 … j+degree. Nodes that are given become the control points of a spline curve, which has
    the same properties.
    """

    points: Any = None
    degree: int = 2

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "degree", require_count("Spline's degree", self.degree))

    def on_grid(self, space: Space, axes: dict[int, Axis]) -> Basis:
        factors = [_SplineAxis(column, axis, self.degree) for column, axis in axes.items()]
        return Basis(space, [*factors], {factor.columns[0]: factor.axis for factor in factors})


class _SplineAxis(AxisFactor):
    """The knots are the whole numbers 0..spans; a point's place among them is its parameter."""

    def __init__(self, column: int, axis: Axis, degree: int) -> None:
        self.degree = degree = min(degree, axis.count - 1)
        require_count("Spline's degree", degree, 0, most=HIGHEST_DEGREE)
        self.width, self.interpolates = degree + 1, degree < 2
        self.spans = axis.count if axis.periodic else axis.count - degree
        self.curve = None
        counted = axis.counted or (axis.periodic and axis.even) or degree == 0
        if axis.counted and not axis.periodic and degree:
            knots = (torch.arange(axis.count + degree + 1, device="cpu") - degree).clamp(
                0, self.spans
            )
            means = knots[1:-1].unfold(0, degree, 1).double().mean(1) / self.spans
            axis = Axis(axis.variable, axis.variable.from_unit(means), axis.device, axis.dtype)
        super().__init__(column, axis)
        if not counted:
            self.curve = self._curve()

    def _curve(self) -> tuple[Tensor, Tensor]:
        """The curve as fine straight pieces: their ends' offsets, and each kind of span's weights.

        Weights that are linear along each piece keep straight lines and concavity exactly.
        """
        axis = self.axis
        spans = torch.arange(self._first, self.spans, device=axis.device)
        kinds = self._kind(spans)
        examples = spans[kinds.diff(prepend=kinds[:1] - 1) > 0, None].to(axis.dtype)
        way = torch.linspace(0, 1, _SUBDIVISIONS + 1, dtype=axis.dtype, device=axis.device)
        weights = self._splines(examples + way, examples)[1]
        index = spans + steps_like(self.width, spans)
        turns = index.div(axis.count, rounding_mode="floor")
        marks = take(axis.marks, axis.wrap(index)) + turns * axis.cells
        offsets = (marks[..., None] * weights[:, kinds]).sum(0)
        return torch.cat([offsets[:, :-1].flatten(), offsets[-1, -1:]]), weights.flatten(1)

    @property
    def _first(self) -> int:
        """A periodic curve starts inside the axis, so the turn before it is needed too."""
        return -self.spans if self.axis.periodic else 0

    def _kind(self, span: Tensor) -> Tensor:
        """The spans that are far from both ends have the same splines."""
        if self.axis.periodic:
            return span * 0
        return span - (span - self.degree).clamp(0, max(self.spans - 2 * self.degree - 1, 0))

    def weights(self, columns: list[Tensor]) -> Weights:
        axis = self.axis
        offset = axis.offset(columns[self.columns[0]])
        if self.curve is not None:
            offsets, table = self.curve
            position = piecewise_position(offsets, offset)
            piece = position.detach().floor().clamp(max=len(offsets) - 2)
            span = (piece / _SUBDIVISIONS).floor()
            row = (self._kind(span) * (_SUBDIVISIONS + 1) + (piece - span * _SUBDIVISIONS)).long()
            index = axis.wrap((span + self._first).int() + steps_like(self.width, span))
            return index, table[:, row].lerp(table[:, row + 1], position - piece)
        if axis.periodic:
            place = offset - (self.degree - 1) / 2
        else:
            place = offset * (self.spans / max(axis.cells, 1))
        index, weight = self._splines(place, place.detach().floor())
        return axis.wrap(index), weight

    def _splines(self, place: Tensor, span: Tensor) -> tuple[Tensor, Tensor]:
        """The Cox–de Boor recursion, for parameters within the given spans."""
        ends = not self.axis.periodic
        if ends:
            span = span.clamp(max=self.spans - 1)

        def knot(shift: int) -> Tensor:
            return (span + shift).clamp(0, self.spans) if ends else span + shift

        behind = [place - knot(-j) for j in range(self.degree)]
        ahead = [(knot(j + 1) - place).clamp(min=0) for j in range(self.degree)]
        splines = [torch.ones_like(place)]
        for order in range(self.degree):
            shares = [s / (ahead[j] + behind[order - j]) for j, s in enumerate(splines)]
            falling = [ahead[j] * share for j, share in enumerate(shares)]
            rising = [behind[order - j] * share for j, share in enumerate(shares)]
            splines = [falling[0], *map(torch.add, falling[1:], rising), rising[-1]]
        return span.int() + steps_like(self.width, place), torch.stack(splines)
