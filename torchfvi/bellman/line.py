"""Maximising many functions on [0, 1] at once: a global scan, then a local refinement.

A bracket is three evenly spaced points whose best is the middle one, or an end of [0, 1]. If the
function is concave there, no point inside gains more than the bracket's second difference, which
is what ends the refinement. Each function's result is independent of the others in the batch.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple, Protocol, Self

import torch
from torch import Tensor

from torchfvi.model.tensors import joined

PEAKS = 4
"""How many of the scan's highest local maxima are refined."""

_JUMP = 16


class Line(Protocol):
    """R functions on [0, 1]."""

    def __call__(self, points: Tensor) -> Tensor:
        """The values [K, R] at `points` [K, R] or [K, 1]."""

    def select(self, rows: Tensor) -> Self: ...


@dataclass(frozen=True)
class Precision:
    """How hard to search."""

    scan: int
    tolerance: float
    """A bracket this narrow is not refined."""
    slack: float
    """Nor is one that can gain no more than this."""
    smooth: bool
    """Whether a parabola can be trusted."""
    zoom: int
    """The factor by which a bracket shrinks where it cannot."""
    device: torch.device
    dtype: torch.dtype

    def steps(self, start: float, stop: float, count: int) -> Tensor:
        """Even points [count, 1]."""
        return torch.linspace(start, stop, count, dtype=self.dtype, device=self.device)[:, None]

    @property
    def spacing(self) -> float:
        return 1 / (self.scan - 1)

    @property
    def noise(self) -> float:
        return 8 * torch.finfo(self.dtype).eps


class Peak(NamedTuple):
    """The best point of each function, its value, and the half-width of its last bracket."""

    point: Tensor
    value: Tensor
    radius: Tensor

    def improved(self, other: "Peak", rows: Tensor | None = None) -> "Peak":
        """This peak, or `other` where that is higher. `other` may cover just the given `rows`."""
        own = self if rows is None else Peak(*(t.index_select(0, rows) for t in self))
        higher = other.value > own.value
        best = [
            torch.where(higher.view(-1, *[1] * (a.ndim - 1)), b, a)
            for a, b in zip(own, other, strict=True)
        ]
        if rows is not None:
            best = [t.index_copy(0, rows, part) for t, part in zip(self, best, strict=True)]
        return Peak(*best)


def search(f: Line, precision: Precision, scanned: Tensor | None = None) -> Peak:
    """The global maxima, as far as the scan can see. `scanned` [scan, R] saves making it."""
    values = f(precision.steps(0, 1, precision.scan)) if scanned is None else scanned
    best, at = values.max(0)
    peak = _refine_scanned(f, values, at, precision)
    if precision.spacing > precision.tolerance:
        for rows, others in _other_peaks(values, at):
            peak = peak.improved(
                _refine_scanned(f.select(rows), values[:, rows], others, precision), rows
            )
    lost = (best == -math.inf).nonzero()[:, 0]
    return peak.improved(_rescue(f.select(lost), precision), lost) if len(lost) else peak


def climb(f: Line, start: Tensor, radius: Tensor, precision: Precision, tries: int = 2) -> Peak:
    """The maxima near `start` [R]. Where two brackets fail to hold one, the search is global."""
    bracket = _bracket(f, start, radius, precision)
    held = _holds(bracket, precision)
    if held.all():
        return _refine(f, bracket, precision)
    peak = _best_of(bracket)
    inside, outside = held.nonzero()[:, 0], (~held).nonzero()[:, 0]
    if len(inside):
        refined = _refine(f.select(inside), bracket[:, inside], precision)
        peak = Peak(*(t.index_copy(0, inside, part) for t, part in zip(peak, refined, strict=True)))
    if tries == 1:
        return peak.improved(search(f.select(outside), precision), outside)
    wide = torch.full_like(peak.point[outside], precision.spacing)
    return peak.improved(climb(f.select(outside), peak.point[outside], wide, precision, 1), outside)


def _other_peaks(values: Tensor, best: Tensor) -> list[tuple[Tensor, Tensor]]:
    """For the second highest local maximum and so on: the rows that have one, and where it is."""
    rises = values[1:] > values[:-1]
    # A second maximum needs a rise that follows a step which is none.
    rows = (rises[1:] > rises[:-1]).any(0).nonzero()[:, 0]
    if not len(rows):
        return []
    rises, edge = rises[:, rows], rises.new_ones(1, len(rows))
    is_peak = torch.cat([edge, rises]) & torch.cat([~rises, edge])
    heights = (
        values[:, rows].masked_fill(~is_peak, -math.inf).scatter_(0, best[None, rows], -math.inf)
    )
    found = []
    for _ in range(PEAKS - 1):
        height, at = heights.max(0)
        kept = (height > -math.inf).nonzero()[:, 0]
        if not len(kept):
            break
        rows, at = rows[kept], at[kept]
        heights = heights[:, kept].scatter_(0, at[None], -math.inf)
        found.append((rows, at))
    return found


def _refine_scanned(f: Line, values: Tensor, at: Tensor, precision: Precision) -> Peak:
    origin = values.new_zeros(len(at))
    return _refine(f, _around(values, at, origin, origin + precision.spacing), precision)


def _rescue(f: Line, precision: Precision) -> Peak:
    """Look for a feasible stretch that the scan stepped over, above all beside the ends."""
    near = 2 ** precision.steps(-36, -8, 8)
    points = torch.cat([near, precision.steps(1 / 128, 127 / 128, 64), 1 - near.flip(0)])
    point = points[f(points).argmax(0), 0]
    radius = torch.minimum(point, 1 - point)
    peak = _refine(f, _bracket(f, point, radius.clamp(max=1 / 64), precision), precision)
    rows = ((peak.value > -math.inf) & (radius < 1 / 128)).nonzero()[:, 0]
    if not len(rows):
        return peak
    # Beside an end the points are a factor of 16 apart, so the maximum may lie further in.
    wide = 8 * radius[rows]
    bracket = _bracket(f.select(rows), point[rows], wide, precision)
    zoomed = _zoom(f.select(rows), bracket, 8, precision)
    return peak.improved(_refine(f.select(rows), zoomed, precision), rows)


def _bracket(f: Line, centre: Tensor, radius: Tensor, precision: Precision) -> Tensor:
    """[5, R]: a centre that keeps all three points inside, the radius, and the three values."""
    centre = centre.clamp(radius, 1 - radius)
    return torch.cat([centre[None], radius[None], f(centre + radius * precision.steps(-1, 1, 3))])


def _around(values: Tensor, at: Tensor, first: Tensor, spacing: Tensor) -> Tensor:
    """The bracket about entry `at` of `values` [K, R], taken at first + k · spacing."""
    middle = at.clamp(1, len(values) - 2)
    triple = values.gather(0, torch.stack([middle - 1, middle, middle + 1]))
    return torch.cat([(first + middle * spacing)[None], spacing[None], triple])


def _holds(bracket: Tensor, precision: Precision) -> Tensor:
    """Whether the best of the three points is the middle one, or an end of [0, 1]."""
    centre, radius, left, middle, right = bracket
    reach = radius + precision.noise
    holds = ((middle >= left) | (centre <= reach)) & ((middle >= right) | (1 - centre <= reach))
    return holds & (bracket[2:].amax(0) > -math.inf)


def _best_of(bracket: Tensor) -> Peak:
    value, at = bracket[2:].max(0)
    return Peak(torch.addcmul(bracket[0], bracket[1], (at - 1).to(value.dtype)), value, bracket[1])


def _refine(f: Line, bracket: Tensor, precision: Precision) -> Peak:
    finished: list[tuple[Tensor, Tensor]] = []
    rows = None
    while True:
        _, radius, left, middle, right = bracket
        best = bracket[2:].amax(0)
        curvature = (middle - left) + (middle - right)
        # The test is negated so that a NaN, from a neighbour of -inf, leaves the bracket open.
        done = (curvature.abs() <= best.abs().mul_(precision.noise).add_(precision.slack)) | (
            best == -math.inf
        )
        done |= radius <= precision.tolerance
        count = int(done.sum())
        if count == len(done):
            break
        if count:
            rows = torch.arange(len(done), device=done.device) if rows is None else rows
            ended, kept = done.nonzero()[:, 0], (~done).nonzero()[:, 0]
            finished.append((rows[ended], bracket[:, ended]))
            f, rows, bracket, best, curvature = (
                f.select(kept),
                rows[kept],
                bracket[:, kept],
                best[kept],
                curvature[kept],
            )
        if precision.smooth:
            bracket = _jump(f, bracket, best, curvature, precision)
        else:
            bracket = _zoom(f, bracket, 2 * precision.zoom, precision)
    if rows is not None:
        finished.append((rows, bracket))
        bracket = joined([part for _, part in finished], 1)
        bracket = torch.empty_like(bracket).index_copy_(
            1, joined([at for at, _ in finished]), bracket
        )
    return _best_of(bracket)


def _jump(
    f: Line, bracket: Tensor, best: Tensor, curvature: Tensor, precision: Precision
) -> Tensor:
    """Try a far narrower bracket at the top of the parabola, and zoom where that fails."""
    centre, radius, left, _, right = bracket
    tiny = torch.finfo(bracket.dtype).tiny
    shift = ((right - left) / (2 * curvature.clamp(min=tiny))).nan_to_num_(0.0).clamp_(-1, 1)
    narrow = _bracket(f, torch.addcmul(centre, radius, shift), radius / _JUMP, precision)
    landed = _holds(narrow, precision) & (narrow[2:].amax(0) >= best - precision.noise * best.abs())
    if landed.all():
        return narrow
    missed = (~landed).nonzero()[:, 0]
    return narrow.index_copy_(
        1, missed, _zoom(f.select(missed), bracket[:, missed], precision.zoom, precision)
    )


def _zoom(f: Line, bracket: Tensor, factor: int, precision: Precision) -> Tensor:
    """Fill the bracket with even points, and keep the best with its two neighbours."""
    centre, radius = bracket[:2]
    inner = precision.steps(1 / factor, 1 - 1 / factor, factor - 1)
    below, above = f(centre + radius * torch.cat([inner - 1, inner])).chunk(2)
    values = torch.cat([bracket[2:3], below, bracket[3:4], above, bracket[4:]])
    return _around(values, values.max(0).indices, centre - radius, radius / factor)
