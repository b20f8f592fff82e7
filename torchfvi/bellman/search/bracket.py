"""Brackets around the maxima of many functions on [0, 1], and their refinement.

A bracket is three evenly spaced points whose best is the middle one, or an end of [0, 1]. If the
function is concave there, no point inside gains more than the bracket's second difference, which
is what ends the refinement.

R brackets are one tensor [7, R]: the centre, the radius, the three values, and the function's
slopes just outside, on the left and on the right (NaN where they are not known).
"""

import itertools
import math
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple, Protocol, Self

import torch
from torch import Tensor

from torchfvi.bellman.search.settings import ROUNDINGS
from torchfvi.model.tensors import joined, read

_FEW = 2**14
"""Up to this many numbers, a call of the function costs the same whatever their count."""

_FEW_ON_DEVICE, _WIDE_ZOOM = 2**23, 64
"""The same on an accelerator, and the factor by which a bracket then shrinks."""

_NARROW = 2.0**-15
"""The top of so narrow a bracket is not worth a call of the function."""


class Line(Protocol):
    """R functions on [0, 1]."""

    def __call__(self, points: Tensor, /) -> Tensor:
        """The values [K, R] at `points` [K, R] or [K, 1]."""

    def select(self, rows: Tensor) -> Self: ...

    @property
    def work(self) -> int:
        """Roughly how many numbers one point of each function takes to evaluate, in all."""


@dataclass(frozen=True)
class Precision:
    """How hard to search."""

    scan: int
    tolerance: float
    """A bracket this narrow is not refined."""
    slack: float
    """Nor is one that can gain no more than this."""
    smooth: bool
    """Whether the function is free of small jumps, so that its shape can be trusted."""
    sweeping: bool
    """Whether this is a solver's sweep, whose results may vary with the batch within the slack."""
    device: torch.device
    dtype: torch.dtype

    def spares_waits(self, f: Line) -> bool:
        """Whether many needless points cost less than waiting to learn which are needed."""
        return self.device.type != "cpu" and 2 * _WIDE_ZOOM * f.work <= _FEW_ON_DEVICE

    def steps(self, start: float, stop: float, count: int) -> Tensor:
        """Even points [count, 1]."""
        return torch.linspace(start, stop, count, dtype=self.dtype, device=self.device)[:, None]

    @property
    def spacing(self) -> float:
        return 1 / (self.scan - 1)

    @property
    def noise(self) -> float:
        return _noise(self.dtype)


@lru_cache
def _noise(dtype: torch.dtype) -> float:
    return ROUNDINGS * torch.finfo(dtype).eps


class Peak(NamedTuple):
    """The best point of each function, its value, and the radius of its last bracket."""

    point: Tensor
    value: Tensor
    radius: Tensor

    def select(self, rows: Tensor) -> "Peak":
        return Peak(*(own.index_select(0, rows) for own in self))

    def replaced(self, other: "Peak", rows: Tensor) -> "Peak":
        """This peak, with `other` in the given `rows`."""
        return Peak(*(own.index_copy(0, rows, new) for own, new in zip(self, other, strict=True)))

    def improved(self, other: "Peak", rows: Tensor | None = None) -> "Peak":
        """This peak, or `other` where that is higher. `other` may cover just the given `rows`."""
        if rows is not None:
            return self.replaced(self.select(rows).improved(other), rows)
        higher = other.value > self.value
        point = torch.where(higher.view(-1, *[1] * (self.point.ndim - 1)), other.point, self.point)
        radius = torch.where(higher, other.radius, self.radius)
        return Peak(point, torch.maximum(self.value, other.value), radius)


def highest(peaks: Peak, rows: Tensor, count: int) -> Peak:
    """For each of `count` functions, the first of its best `peaks`, which belong to `rows`."""
    top = peaks.value.new_full((count,), -math.inf).scatter_reduce_(0, rows, peaks.value, "amax")
    best = torch.arange(len(rows), device=rows.device).masked_fill_(
        peaks.value < top[rows], len(rows)
    )
    return peaks.select(
        rows.new_zeros(count).scatter_reduce_(0, rows, best, "amin", include_self=False)
    )


def where(mask: Tensor) -> Tensor:
    """The numbers of the true entries of a mask [R]."""
    return mask.nonzero().view(-1)


def which(mask: Tensor, count: int) -> Tensor:
    """`where`, with no wait, for a mask that is known to have `count` true entries."""
    if not count:
        return mask.new_empty(0, dtype=torch.int64)
    return where(mask) if mask.is_cpu else mask.byte().argsort(stable=True)[-count:]


def columns(table: Tensor, rows: Tensor) -> Tensor:
    """`table[:, rows]`, by the quickest route."""
    return table.gather(1, rows.expand(table.shape[0], -1))


def evaluated(f: Line, centre: Tensor, radius: Tensor, precision: Precision) -> Tensor:
    """The three points about `centre`, moved if need be so that all of them are inside."""
    bracket = centre.new_full((7, centre.shape[0]), math.nan)
    centre = torch.clamp(centre, radius, 1 - radius, out=bracket[0])
    bracket[1], bracket[2:5] = radius, f(torch.addcmul(centre, radius, precision.steps(-1, 1, 3)))
    return bracket


def around(values: Tensor, at: Tensor, first: Tensor | float, spacing: Tensor | float) -> Tensor:
    """The brackets about the entries `at` of `values` [K, R], taken at first + k · spacing."""
    last = values.shape[0] - 1
    middle = at.clamp(1, last - 1)
    five = values.gather(
        0, (middle + torch.arange(-2, 3, device=at.device)[:, None]).clamp_(0, last)
    )
    bracket = values.new_empty(7, at.shape[0])
    bracket[0], bracket[1], bracket[2:5] = (
        middle.to(values.dtype) * spacing + first,
        spacing,
        five[1:4],
    )
    # At an end of the points the difference is zero, which no test takes for a kink's slope.
    torch.sub(five[1::3], five[0::3], out=bracket[5:]).div_(spacing)
    return bracket


def holds(bracket: Tensor, precision: Precision) -> Tensor:
    """Whether the best of the three points is the middle one, or an end of [0, 1]."""
    centre, radius, left, middle, right = bracket[:5].unbind()
    inside = (middle >= torch.maximum(left, right)) & (middle > -math.inf)
    if inside.is_cpu and inside.all():
        return inside
    reach = radius + precision.noise
    return (
        inside | ((left > middle) & (centre <= reach)) | ((right > middle) & (1 - centre <= reach))
    )


def best_of(bracket: Tensor) -> Peak:
    """The best of the three points; the first, if they tie."""
    centre, radius, left, middle = bracket[:4].unbind()
    value = bracket[2:5].amax(0)
    steps = (left < value).to(value.dtype).mul_((middle < value).to(value.dtype).add_(1)).sub_(1)
    return Peak(torch.addcmul(centre, radius, steps), value, radius)


def refined(f: Line, bracket: Tensor, precision: Precision) -> Peak:
    """Narrow each bracket until nothing is left to gain."""
    bracket = (_together if precision.spares_waits(f) else _apart)(f, bracket, precision)
    wide = precision.smooth and precision.slack > 0
    return _topped(f, bracket, precision) if wide else best_of(bracket)


def _is_done(bracket: Tensor, best: Tensor, precision: Precision) -> Tensor:
    gain = torch.add(bracket[2] + bracket[4], bracket[3], alpha=-2).abs_()
    # Written so that a NaN, from a neighbour of -inf, leaves the bracket open.
    done = gain.sub_(best.abs(), alpha=precision.noise) <= precision.slack
    return done | (bracket[1] <= precision.tolerance) | (best == -math.inf)


def _together(f: Line, bracket: Tensor, precision: Precision) -> Tensor:
    """Zoom all the brackets, and only ask after the rounds that a smooth peak takes."""
    most = math.log(precision.spacing / precision.tolerance, _WIDE_ZOOM)
    blind = min(2 if precision.slack else 4, most)
    for made in itertools.count():
        done = _is_done(bracket, bracket[2:5].amax(0), precision)
        if made >= blind and done.all():
            break
        bracket = bracket.where(done, zoomed(f, bracket, _WIDE_ZOOM, precision))
    return bracket


def _apart(f: Line, bracket: Tensor, precision: Precision) -> Tensor:
    """Drop each bracket as it is done."""
    finished: list[tuple[Tensor, Tensor]] = []
    rows = None
    while True:
        best = bracket[2:5].amax(0)
        done = _is_done(bracket, best, precision)
        # Beside an infeasible point there is no shape to go by.
        shapely = (bracket[2:5].amin(0) > -math.inf) > done
        count, shapes = map(int, read(done.count_nonzero(), shapely.count_nonzero()))
        if count == done.shape[0]:
            break
        if count:
            ended, kept = which(done, count), which(~done, len(done) - count)
            finished.append((ended if rows is None else rows[ended], columns(bracket, ended)))
            rows = kept if rows is None else rows[kept]
            f, bracket, best = f.select(kept), columns(bracket, kept), best[kept]
        if precision.smooth and shapes:
            bracket = _jumped(f, bracket, best, precision)
        else:
            bracket = zoomed(f, bracket, max(8, _zoom(f, precision)), precision)
    if rows is None:
        return bracket
    finished.append((rows, bracket))
    bracket, rows = joined([part for _, part in finished], 1), joined([at for at, _ in finished])
    return torch.empty_like(bracket).scatter_(1, rows.expand(7, -1), bracket)


def _topped(f: Line, bracket: Tensor, precision: Precision) -> Peak:
    """`best_of`, or the top of the parabola if the function proves no lower there."""
    best = best_of(bracket)
    left, middle, right = bracket[2:5].unbind()
    curvature = torch.add(middle - left, middle - right)
    shift = (right - left) / curvature
    usable = (shift.abs() < 2) & (curvature > 0) & (bracket[1] > max(precision.tolerance, _NARROW))
    # The next sweep starts from this radius, which is best as wide as the slack allows.
    room = (precision.slack / 4 / curvature.abs()).sqrt_().nan_to_num_(1.0).clamp_(1, 4)
    best = best._replace(radius=best.radius * room)
    if usable.is_cpu and not usable.any():
        return best
    point = torch.where(usable, torch.addcmul(bracket[0], bracket[1], shift, value=0.5), best.point)
    return Peak(point, f(point[None])[0], best.radius).improved(best)


def _aim(bracket: Tensor, precision: Precision) -> tuple[Tensor, Tensor]:
    """Where the maximum should be, in radii from the centre, and how far off that may be.

    At a smooth maximum that is the top of the parabola. Interpolation puts many maxima on a kink,
    which is where the lines from both sides meet; it shows in one of them hitting the middle value.
    """
    left, middle, right = bracket[2:5].unbind()
    tiny = torch.finfo(bracket.dtype).tiny
    rise, fall = (bracket[5:] * bracket[1]).unbind()
    curvature = torch.add(middle - left, middle - right).clamp_(min=tiny)
    miss = (torch.minimum(left + rise, right - fall) - middle).abs_().div_(curvature)
    kinked = (miss < 0.25) & (rise > 0) & (fall < 0)
    tilt = right - left
    # No narrower than the slack needs, nor than the parabola's error, which is about radius².
    share = (0.8 * precision.slack / curvature).sqrt_().clamp_(max=0.25)
    share = torch.maximum(share, (2 * bracket[1]).clamp_(1 / 128, 1 / 16)).nan_to_num_(1 / 16)
    if kinked.is_cpu and not kinked.any():
        return tilt.div_(curvature).div_(2), share
    shift = torch.where(kinked, (tilt - rise - fall) / (rise - fall), tilt / curvature / 2)
    return shift, torch.where(kinked, miss.mul_(8).clamp_(2.0**-12, 0.25), share)


def _jumped(f: Line, bracket: Tensor, best: Tensor, precision: Precision) -> Tensor:
    """Try a far narrower bracket where the maximum should be, and zoom where that fails."""
    centre, radius = bracket[0], bracket[1]
    shift, share = _aim(bracket, precision)
    shift = shift.nan_to_num_(0.0).clamp_(-1, 1)
    narrow = evaluated(f, torch.addcmul(centre, radius, shift), radius * share, precision)
    moved, shrunk = narrow[0] - centre, radius - narrow[1]
    torch.div(narrow[2] - bracket[2], moved + shrunk, out=narrow[5])
    torch.div(narrow[4] - bracket[4], moved - shrunk, out=narrow[6])
    landed = holds(narrow, precision)
    landed &= narrow[2:5].amax(0) >= torch.add(best, best.abs(), alpha=-precision.noise)
    if not len(missed := where(~landed)):
        return narrow
    f = f.select(missed)
    wide = zoomed(f, columns(bracket, missed), _zoom(f, precision), precision)
    return narrow.scatter_(1, missed.expand(7, -1), wide)


def _zoom(f: Line, precision: Precision) -> int:
    """The factor by which a bracket shrinks. Few functions are best served by few, wide rounds."""
    if not precision.sweeping:
        return 16
    return 32 if 64 * f.work <= _FEW else 8 if 16 * f.work <= _FEW else 4


def zoomed(f: Line, bracket: Tensor, factor: int, precision: Precision) -> Tensor:
    """Fill each bracket with even points, and keep the best with its two neighbours."""
    centre, radius = bracket[0], bracket[1]
    inner = precision.steps(1 / factor, 1 - 1 / factor, factor - 1)
    below, above = f(torch.addcmul(centre, radius, torch.cat([inner - 1, inner]))).chunk(2)
    values = torch.cat([bracket[2:3], below, bracket[3:4], above, bracket[4:5]])
    return around(values, values.max(0).indices, centre - radius, radius / factor)
