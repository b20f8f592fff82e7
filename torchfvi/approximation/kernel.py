"""Kernel averaging: wⱼ(x) ∝ ψ(‖x − xⱼ‖ / h)."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchfvi.approximation.approximator import Approximator, check_names
from torchfvi.approximation.axis import Axis
from torchfvi.approximation.basis import AxisFactor, Basis, Narrowed, Weights, steps_like
from torchfvi.approximation.cloud import CloudFactor
from torchfvi.approximation.exponential_kernel import by_sides
from torchfvi.errors import require_choice, require_positive
from torchfvi.model.space import Space
from torchfvi.model.tensors import SUSPICIONS, take

_CUT = math.log(1e10)
_REACH = {"gaussian": math.sqrt(_CUT), "exponential": _CUT, "epanechnikov": 1.0}
"""In bandwidths, the distance beyond which a weight is below 1e-10 of the largest."""

_NARROWEST = 1e-7
"""In node spacings. A narrower kernel picks the nearest node just the same, but overflows."""


@dataclass(frozen=True, eq=False, repr=False)
class Kernel(Approximator):
    """A weighted mean of the nodes near a point. It smooths, and does not interpolate.

    Args:
        points: As for `Linear`, or scattered nodes: `Sobol(n)`, `MonteCarlo(n)` or a matrix with
            one column per continuous axis. On a grid, the kernel is a product over the axes.
        bandwidth: h, a number or a dict by name, in the axis's units (logarithms on a log axis).
            The default is one node spacing per axis.
        kernel: "gaussian", exp(−t²); "exponential", exp(−t); or "epanechnikov", max(1 − t², 0).
            Where all weights vanish, the nearest node has them.
    """

    points: Any = None
    bandwidth: float | Mapping[str, float] | None = None
    kernel: str = "gaussian"

    def __post_init__(self) -> None:
        super().__post_init__()
        require_choice("kernel", self.kernel, _REACH)
        given = self.bandwidth
        if isinstance(given, Mapping):
            given = {name: require_positive("bandwidth", h) for name, h in given.items()}
        elif given is not None:
            given = require_positive("bandwidth", given)
        object.__setattr__(self, "bandwidth", given)

    def _bandwidth(self, space: Space, column: int, spacing: float) -> float:
        """h on one column, in node spacings."""
        given = self.bandwidth
        if isinstance(given, Mapping):
            check_names("bandwidth", given, space)
            given = given.get(space.columns[column].name)
        return 1.0 if given is None else max(given / spacing, _NARROWEST)

    def on_grid(self, space: Space, axes: dict[int, Axis]) -> Basis:
        widths = {i: self._bandwidth(space, i, axis.spacing) for i, axis in axes.items()}
        factors = [
            _KernelAxis(i, axis, widths[i], self.kernel) if axis.count > 1 else AxisFactor(i, axis)
            for i, axis in axes.items()
        ]
        return Basis(space, [*factors], axes, continuous=min(widths.values()) > 0.5)

    def on_cloud(self, space: Space, nodes: Tensor) -> Basis:
        spacing = len(nodes) ** (-1 / nodes.shape[1])
        widths = [
            self._bandwidth(space, i, spacing * (variable.span[1] - variable.span[0]))
            for i, variable in space.intervals.items()
        ]
        factor = _KernelCloud(space, nodes, [width * spacing for width in widths], self.kernel)
        return Basis(space, [factor], continuous=min(widths) > 0.5)


def _normalised(kernel: str, squared: Tensor) -> Tensor:
    """The weights [W, ...] for squared distances [W, ...] in bandwidths."""
    if kernel == "epanechnikov":
        weight = (1 - squared).clamp(min=0)
        nearest = steps_like(squared.shape[0], squared[0]) == squared.argmin(0)
        weight = weight + (nearest & (weight.sum(0) == 0))
    else:
        tiny = torch.finfo(squared.dtype).tiny
        distance = squared if kernel == "gaussian" else squared.clamp(min=tiny).sqrt()
        # Measured from the nearest node, so that no bandwidth can underflow to 0/0.
        # In base 2, which torch raises far faster than e where the result underflows.
        weight = (distance.detach().amin(0) - distance).mul_(math.log2(math.e)).exp2_()
    return weight / weight.sum(0)


class _KernelAxis(AxisFactor):
    """A window of nodes around the point: those that can carry any weight to speak of."""

    interpolates = False

    def __init__(self, column: int, axis: Axis, bandwidth: float, kernel: str) -> None:
        super().__init__(column, axis)
        self.bandwidth, self.kernel = bandwidth, kernel
        reach = _REACH[kernel] * bandwidth
        if axis.even:
            side = math.ceil(reach)
        else:
            marks = axis.marks
            if axis.periodic:
                marks = torch.cat([marks[:-1], marks + axis.cells])
            within = torch.bucketize(marks + reach, marks) - steps_like(len(marks), marks[0])
            side = int(within.max())
        self.width = min(2 * max(side, 1), axis.count)
        self._cannot_vanish = kernel == "gaussian" and axis.even and bandwidth >= 0.25
        """Whether the nearest node's weight is far from underflow, which spares some passes."""

    def weights(self, columns: list[Tensor]) -> Weights:
        axis, values = self.axis, columns[self.columns[0]]
        offset, steps = axis.offset(values), steps_like(self.width, values)
        index, first = steps, None
        if self.width < axis.count:
            cell = (offset if axis.even else axis.position(values)).detach().int()
            first = cell - (self.width // 2 - 1)
            if axis.periodic:
                index = steps + axis.wrap(first)
                index = index - (index >= axis.count).int() * axis.count
            else:
                first = first.clamp(0, axis.count - self.width)
                index = steps + first
        if (
            first is not None
            and self._cannot_vanish
            and self.bandwidth > 0.9
            and SUSPICIONS.get() is not None
        ):
            # Compiled, a product is far cheaper than an exponential. Narrower, it could overflow.
            ratio = ((offset - first - self.width / 2) * (2 / self.bandwidth**2)).exp()
            bends = ((self.width + 1 - 2 * steps.double()) / self.bandwidth**2).exp()
            weight = torch.cat([torch.ones_like(ratio)[None], ratio * bends[1:]]).cumprod(0)
            return index, weight * weight.sum(0).reciprocal()
        if first is not None and self._cannot_vanish:
            # In base 2, which torch raises to a power more than twice as fast as e.
            scale = math.log2(math.e) ** 0.5 / self.bandwidth
            near, ahead = (offset - first) * scale, steps.to(offset.dtype) * scale
            weight = (ahead - near).square_().neg_().exp2_()
            return index, weight * weight.sum(0).reciprocal()
        distance = (index.to(offset.dtype) if axis.even else take(axis.marks, index)) - offset
        if axis.periodic:
            distance = distance - axis.cells * (distance / axis.cells).round()
        if self.bandwidth != 1:
            distance = distance / self.bandwidth
        return index, _normalised(self.kernel, distance * distance)

    def narrowed(self) -> Narrowed | None:
        suits = self.kernel == "exponential" and self.width > 4
        return by_sides(self, self.bandwidth) if suits else None


class _KernelCloud(CloudFactor):
    """A radial kernel over every node: in many dimensions, few are far enough to be cut."""

    interpolates = False

    def __init__(self, space: Space, nodes: Tensor, bandwidths: list[float], kernel: str) -> None:
        super().__init__(space, nodes)
        self.kernel, self.width = kernel, self.size
        self.bandwidths = self.unit.new_tensor(bandwidths)
        # ‖a − b‖² by a matrix product loses digits, which only a smooth, wide kernel can spare.
        rounding = torch.finfo(space.dtype).eps / min(bandwidths) ** 2
        self.by_product = kernel == "gaussian" and not any(self.periodic) and rounding < 1e-5

    def weights(self, columns: list[Tensor]) -> Weights:
        points = self.points(columns)
        flat = points.reshape(-1, self.dimension)
        if self.by_product:
            nodes, flat = (self.unit - 0.5) / self.bandwidths, (flat - 0.5) / self.bandwidths
            # A point's own ‖b‖² is the same for every node, and cancels in the weights.
            squared = torch.addmm(nodes.square().sum(1, keepdim=True), nodes, flat.T, alpha=-2)
        else:
            squared = (self.wrapped(self.unit[:, None] - flat) / self.bandwidths).square().sum(-1)
        weight = _normalised(self.kernel, squared).view(self.size, *points.shape[:-1])
        index = steps_like(self.size, points[..., 0])
        return index.expand(weight.shape).clone() if self.size == 1 else index, weight
