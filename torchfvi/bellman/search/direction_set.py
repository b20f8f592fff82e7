"""Maximising over several continuous actions, by searches along lines.

Two actions are searched one inside the other, which follows ridges and the edges of infeasible
regions. Beyond two that costs too much: the best peaks of a scan are climbed along the axes and
along the directions of recent progress, which is Powell's idea.
"""

import itertools
import math
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from torchfvi.bellman.search import line_search
from torchfvi.bellman.search.bracket import Peak, Precision, where
from torchfvi.bellman.search.objective import Objective
from torchfvi.model.tensors import lattice

_CYCLES = 40


def scan_points(dimension: int, precision: Precision) -> list[Tensor]:
    """The scan's points, as one tensor [scan ** dimension, 1] per action."""
    return [
        axis[:, None] for axis in lattice([precision.steps(0, 1, precision.scan)[:, 0]] * dimension)
    ]


def search(
    f: Objective, dimension: int, precision: Precision, scanned: Tensor | None = None
) -> Peak:
    """The global maxima, with points [R, dimension]. `scanned` holds the scan's values."""
    if dimension == 1:
        return as_cube(line_search.search(f, precision, scanned))
    if dimension == 2:
        return _nested(f, precision)
    points = torch.cat(scan_points(dimension, precision), 1)
    values = f(*scan_points(dimension, precision)) if scanned is None else scanned
    heights, at = _peaks(values, dimension, precision.scan).topk(line_search.PEAKS, 0)
    radius = torch.full_like(heights[0], precision.spacing)
    peak = climb(f, points[at[0]], radius, precision)
    for height, start in zip(heights[1:], at[1:], strict=True):
        rows = where(height > -math.inf)
        if len(rows):
            peak = peak.improved(
                climb(f.select(rows), points[start[rows]], radius[rows], precision), rows
            )
    return _slid(f, peak, precision)


def screened_search(
    f: Objective,
    estimates: Tensor,
    dimension: int,
    precision: Precision,
    warm: tuple[Tensor, Tensor] | None,
) -> Peak:
    """`search`, given `estimates` of the scan's values and perhaps the last maxima and radii."""
    if dimension == 1:
        start, radius = (None, None) if warm is None else (warm[0][:, 0], warm[1])
        return as_cube(line_search.screened_search(f, estimates, precision, start, radius))
    if dimension == 2:
        peak = _nested(f, precision, estimates.unflatten(0, (precision.scan, -1)).amax(1))
    else:
        peak = search(f, dimension, precision, estimates)
    return peak if warm is None else peak.improved(value_at(f, *warm))


def _slid(f: Objective, peak: Peak, precision: Precision) -> Peak:
    """Slide along the edge of an infeasible region, where no axis leads uphill, pair by pair."""
    dimension = peak.point.shape[1]
    steps = (
        torch.eye(dimension, dtype=precision.dtype, device=precision.device) * precision.noise**0.3
    )
    beside = (peak.point + torch.cat([steps, -steps])[:, None]).clamp(0, 1)
    rows = where(f(*beside.unbind(-1)).isneginf().any(0) & (peak.value > -math.inf))
    finer = replace(precision, scan=max(precision.scan, 9))
    for _ in range(_CYCLES if precision.spacing > precision.tolerance else 0):
        if not len(rows):
            break
        own = before = peak.select(rows)
        for pair in itertools.combinations(range(dimension), 2):
            found = _nested(_Plane(f.select(rows), own.point, pair), finer)
            point = own.point.clone()
            point[:, pair] = found.point
            own = own.improved(found._replace(point=point))
        peak, rows = peak.replaced(own, rows), rows[_gained(before, own, precision)]
    return peak


def _nested(f: "Objective | _Plane", precision: Precision, estimates: Tensor | None = None) -> Peak:
    inner = _Inner(f, replace(precision, slack=precision.slack / 8))
    if estimates is None:
        outer = line_search.search(inner, precision)
    else:
        start = estimates.argmax(0).to(estimates.dtype) * precision.spacing
        radius = torch.full_like(start, precision.spacing)
        outer = line_search.screened_search(inner, estimates, precision, start, radius)
    best = inner.maximise(outer.point[None])
    return Peak(torch.stack([outer.point, best.point], 1), best.value, outer.radius)


def _gained(before: Peak, after: Peak, precision: Precision) -> Tensor:
    """Where another cycle is worth making."""
    moved = (after.point - before.point).abs().amax(1) > precision.tolerance
    return moved & (
        after.value - before.value > precision.slack + precision.noise * after.value.abs()
    )


def climb(f: Objective, start: Tensor, radius: Tensor, precision: Precision) -> Peak:
    """The local maxima uphill from `start` [R, dimension]."""
    dimension = start.shape[1]
    if dimension == 1:
        return as_cube(line_search.climb(f, start[:, 0], radius, precision))
    result = peak = value_at(f, start, radius)
    rows = torch.arange(len(start), device=start.device)
    axes = torch.eye(dimension, dtype=start.dtype, device=start.device)
    recent: list[Tensor] = []
    for _ in range(_CYCLES if precision.spacing > precision.tolerance else 0):
        before = peak
        for j, axis in enumerate(axes):
            segment = _Segment(f, peak.point * (1 - axis), axis.expand_as(peak.point))
            peak = peak.improved(segment.climb(peak.point[:, j], before.radius, precision))
        for direction in recent:
            peak = _along(f, peak, direction, before.radius, precision)
        move = peak.point - before.point
        length = move.abs().amax(1)
        recent = [*recent[2 - dimension or len(recent) :], move / length.clamp(min=1e-30)[:, None]]
        peak = _along(f, peak, recent[-1], before.radius, precision)
        peak = peak._replace(
            radius=length.clamp(min(precision.tolerance, precision.spacing), precision.spacing)
        )
        result = result.improved(peak, rows)
        kept = where(_gained(before, peak, precision))
        if not len(kept):
            break
        f, rows, peak = f.select(kept), rows[kept], peak.select(kept)
        recent = [direction[kept] for direction in recent]
    return result


def value_at(f: Objective, point: Tensor, radius: Tensor) -> Peak:
    """The given points [R, dimension] as a candidate."""
    return Peak(point, f(*point.T[:, None])[0], radius)


def best_scanned(values: Tensor, dimension: int, precision: Precision) -> Peak:
    """The best of the `scan_points`, from their values [points, R]."""
    value, at = values.max(0)
    points = torch.cat(scan_points(dimension, precision), 1)
    return Peak(points[at], value, torch.full_like(value, precision.spacing))


def best_estimated(f: Objective, estimates: Tensor, dimension: int, precision: Precision) -> Peak:
    """`best_scanned`, from `estimates` of the values."""
    if dimension == 1:
        point, _, radius = as_cube(line_search.estimated_peak(estimates, precision))
    else:
        point, _, radius = best_scanned(estimates, dimension, precision)
    return value_at(f, point, radius)


def as_cube(peak: Peak) -> Peak:
    """A peak on a line, with points [R, 1]."""
    return peak._replace(point=peak.point[:, None])


def _along(
    f: Objective, peak: Peak, direction: Tensor, radius: Tensor, precision: Precision
) -> Peak:
    segment = _Segment(f, peak.point - direction, 2 * direction)
    return peak.improved(segment.climb(torch.full_like(radius, 0.5), radius / 2, precision))


def _peaks(values: Tensor, dimension: int, scan: int) -> Tensor:
    """The scan's `values`, with -inf at each point that has a higher neighbour."""
    grid = values.reshape(*[scan] * dimension, -1)
    lower = torch.zeros_like(grid, dtype=torch.bool)
    for axis in range(dimension):
        rises = grid.narrow(axis, 1, scan - 1) > grid.narrow(axis, 0, scan - 1)
        lower.narrow(axis, 0, scan - 1).logical_or_(rises)
        lower.narrow(axis, 1, scan - 1).logical_or_(~rises)
    return grid.masked_fill(lower, -math.inf).view(values.shape)


@dataclass
class _Segment:
    """The objective along origin + t · direction, each [R, dimension], bent to stay in the cube."""

    f: Objective
    origin: Tensor
    direction: Tensor

    def __call__(self, points: Tensor) -> Tensor:
        return self.f(
            *(o + points * d for o, d in zip(self.origin.T, self.direction.T, strict=True))
        )

    def select(self, rows: Tensor) -> Self:
        return type(self)(self.f.select(rows), self.origin[rows], self.direction[rows])

    @property
    def work(self) -> int:
        return self.f.work

    def climb(self, start: Tensor, radius: Tensor, precision: Precision) -> Peak:
        peak = line_search.climb(self, start, radius, precision)
        return peak._replace(point=(self.origin + peak.point[:, None] * self.direction).clamp(0, 1))


@dataclass
class _Plane:
    """The objective in a `pair` of the actions, with the others as in `point` [R, dimension]."""

    f: Objective
    point: Tensor
    pair: tuple[int, int]

    def __len__(self) -> int:
        return len(self.f)

    def __call__(self, *shares: Tensor) -> Tensor:
        moved = dict(zip(self.pair, shares, strict=True))
        return self.f(*(moved.get(j, held[None]) for j, held in enumerate(self.point.T)))

    def select(self, rows: Tensor) -> Self:
        return type(self)(self.f.select(rows), self.point[rows], self.pair)

    @property
    def work(self) -> int:
        return self.f.work


@dataclass
class _Second:
    """The objective along the second action, with the first [1, R] fixed."""

    f: Objective | _Plane
    first: Tensor

    def __call__(self, points: Tensor) -> Tensor:
        return self.f(self.first, points)

    def select(self, rows: Tensor) -> Self:
        return type(self)(self.f.select(rows), self.first[:, rows])

    @property
    def work(self) -> int:
        return self.f.work


@dataclass
class _Inner:
    """The maximum over the second action, as a function of the first."""

    f: Objective | _Plane
    precision: Precision

    def __call__(self, points: Tensor) -> Tensor:
        return self.maximise(points).value.view(len(points), -1)

    def select(self, rows: Tensor) -> Self:
        return type(self)(self.f.select(rows), self.precision)

    @property
    def work(self) -> int:
        return 2 * self.precision.scan * self.f.work

    def maximise(self, first: Tensor) -> Peak:
        count = len(self.f)
        rows = torch.arange(count, device=first.device).repeat(len(first))
        second = _Second(self.f.select(rows), first.expand(-1, count).reshape(1, -1))
        return line_search.search(second, self.precision)
