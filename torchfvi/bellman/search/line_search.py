"""Maximising many functions on [0, 1] at once: a global scan, then a local refinement."""

import math

import torch
from torch import Tensor

from torchfvi.bellman.search.bracket import (
    Line,
    Peak,
    Precision,
    around,
    best_of,
    columns,
    evaluated,
    holds,
    refined,
    where,
    zoomed,
)

PEAKS = 4
"""How many of the scan's highest local maxima are refined."""


def search(f: Line, precision: Precision, scanned: Tensor | None = None) -> Peak:
    """The global maxima, as far as the scan can see. `scanned` [scan, R] saves making it."""
    values = f(precision.steps(0, 1, precision.scan)) if scanned is None else scanned
    at, several = survey(values)
    count, extra = at.shape[0], []
    if precision.spacing > precision.tolerance and len(several):
        extra = _other_peaks(columns(values, several), several, at[several])
    if extra:
        # All the peaks are refined together, since each round costs a call of the model.
        rows = torch.cat([torch.arange(count, device=at.device), *(rows for rows, _ in extra)])
        brackets = [
            around(columns(values, rows), own, 0.0, precision.spacing) for rows, own in extra
        ]
        first = around(values, at, 0.0, precision.spacing)
        found = refined(f.select(rows), torch.cat([first, *brackets], 1), precision)
        sizes = [count, *(len(rows) for rows, _ in extra)]
        peak, *others = (Peak(*part) for part in zip(*(t.split(sizes) for t in found), strict=True))
        for other, (rows, _) in zip(others, extra, strict=True):
            peak = peak.improved(other, rows)
    else:
        peak = refined(f, around(values, at, 0.0, precision.spacing), precision)
    lost = where(peak.value == -math.inf)
    return peak.improved(_rescue(f.select(lost), precision), lost) if len(lost) else peak


def survey(values: Tensor) -> tuple[Tensor, Tensor]:
    """The best entry of each column of `values` [K, R], and the columns with several peaks."""
    rises = (values[1:] > values[:-1]).view(torch.uint8)
    # A second peak needs a rise after a step that is none. With one, the rises count its place.
    several = where((rises[1:] & ~rises[:-1]).amax(0))
    at = rises.sum(0, dtype=torch.uint8 if len(rises) < 256 else torch.int64).long()
    if len(several):
        at[several] = columns(values, several).max(0).indices
    return at, several


def climb(f: Line, start: Tensor, radius: Tensor, precision: Precision) -> Peak:
    """The maxima near `start` [R]. Where three brackets fail to hold one, the search is global."""
    bracket = tried = evaluated(f, start, radius, precision)
    rows = None
    for wide in (False, True, None):
        outside = where(~holds(tried, precision))
        if not len(outside):
            return refined(f, bracket, precision)
        rows = outside if rows is None else rows[outside]
        if wide is not None:
            tried = evaluated(
                f.select(rows), *_uphill(columns(tried, outside), wide, precision), precision
            )
            bracket.scatter_(1, rows.expand(7, -1), tried)
    assert rows is not None
    bracket[0, rows], bracket[1, rows] = best_of(columns(bracket, rows)).point, 0  # Settled.
    peak = refined(f, bracket, precision)
    peak.radius[rows] = precision.spacing
    return peak.improved(search(f.select(rows), precision), rows)


def _uphill(bracket: Tensor, wide: bool, precision: Precision) -> tuple[Tensor, Tensor]:
    """The centre and the radius to try after a miss: Newton's step, or the scan's spacing."""
    centre, radius, left, middle, right = bracket[:5].unbind()
    spacing, best = precision.spacing, best_of(bracket).point
    if wide or not precision.smooth:
        return best, torch.full_like(best, spacing)
    step = (right - left) / (2 * (2 * middle - left - right).clamp(min=0)) * radius
    short = step.abs() < spacing
    width = torch.maximum(radius, step.abs() / 8)
    return torch.where(short, centre + step, best), torch.where(short, width, spacing)


def estimated_peak(estimates: Tensor, precision: Precision) -> Peak:
    """The best of the scan's values or their `estimates`, at the top of its parabola."""
    value, at = estimates.max(0)
    inner = at.clamp(1, precision.scan - 2)
    left, middle, right = estimates.gather(0, torch.stack([inner - 1, inner, inner + 1])).unbind()
    tilt = right - left
    shift = tilt / torch.add(middle - left, middle - right).clamp_(min=0)
    usable = shift.abs() < 2
    place = torch.where(usable, torch.add(inner, shift, alpha=0.5), at)
    value = torch.where(usable, torch.addcmul(middle, tilt, shift, value=0.125), value)
    return Peak(
        place.mul_(precision.spacing), value, torch.full_like(value, precision.spacing / 16)
    )


def screened_search(
    f: Line, estimates: Tensor, precision: Precision, start: Tensor | None, radius: Tensor | None
) -> Peak:
    """`search`, given `estimates` [scan, R] of the scan's values and perhaps the last maxima.

    Where the estimates show one peak, the true function is climbed from there.
    """
    at, several = survey(estimates)
    if start is None or radius is None:
        start, _, radius = estimated_peak(estimates, precision)
    point = at.to(estimates.dtype) * precision.spacing
    same = (start - point).abs() <= precision.spacing
    peak = climb(
        f, torch.where(same, start, point), torch.where(same, radius, precision.spacing), precision
    )
    return peak.improved(search(f.select(several), precision), several) if len(several) else peak


def _other_peaks(values: Tensor, rows: Tensor, best: Tensor) -> list[tuple[Tensor, Tensor]]:
    """For the second highest local maximum and so on: the rows that have one, and where it is."""
    rises = values[1:] > values[:-1]
    edge = rises.new_ones(1, len(rows))
    is_peak = torch.cat([edge, rises]) & torch.cat([~rises, edge])
    heights = values.masked_fill(~is_peak, -math.inf).scatter_(0, best[None], -math.inf)
    found = []
    for _ in range(PEAKS - 1):
        height, at = heights.max(0)
        kept = where(height > -math.inf)
        if not len(kept):
            break
        rows, at = rows[kept], at[kept]
        heights = columns(heights, kept).scatter_(0, at[None], -math.inf)
        found.append((rows, at))
    return found


def rescue_points(precision: Precision) -> tuple[Tensor, Tensor]:
    """Where a rescue looks [K, 1], and how far [K, 1] from each point the maximum may lie.

    The points crowd towards the ends: a limit such as "at most the stock" leaves a sliver there.
    """
    nearest, near = 2 ** precision.steps(-36, -12, 7), 2 ** precision.steps(-12, -4.2, 40)
    inner = precision.steps(1 / 128, 127 / 128, 64)
    ends, radii = torch.cat([nearest, near]), torch.cat([8 * nearest, near / 4])
    points = torch.cat([ends, inner, 1 - ends])
    return points, torch.cat([radii, torch.full_like(inner, 1 / 64), radii])


def _rescue(f: Line, precision: Precision) -> Peak:
    """Look for a feasible stretch that the scan stepped over."""
    points, radii = rescue_points(precision)
    value, at = f(points).max(0)
    peak = Peak(points[at, 0], value, torch.full_like(value, precision.spacing))
    rows = where(value > -math.inf)
    if not len(rows):
        return peak
    f, at = f.select(rows), at[rows]
    bracket = evaluated(f, points[at, 0], radii[at, 0], precision)
    return peak.improved(refined(f, zoomed(f, bracket, 8, precision), precision), rows)
