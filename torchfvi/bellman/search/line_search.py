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
    highest,
    holds,
    refined,
    where,
    which,
    zoomed,
)
from torchfvi.bellman.search.settings import ROUNDINGS
from torchfvi.model.tensors import read

PEAKS = 4
"""So many of the scan's highest peaks are followed in any case."""

CLOSER = 8
"""How much finer the second scan is."""

_REACH = 2
"""Between the scan's points, a function is taken to rise by at most so many second differences."""


def search(f: Line, precision: Precision, scanned: Tensor | None = None) -> Peak:
    """The global maxima, as far as the scan can see. `scanned` [scan, R] saves making it."""
    values = f(precision.steps(0, 1, precision.scan)) if scanned is None else scanned
    at, doubtful, lost = survey(values)
    count, brackets = len(at), around(values, at, 0.0, precision.spacing)
    if precision.spacing > precision.tolerance and len(doubtful):
        rows, rivals = _rivals(f.select(doubtful), columns(values, doubtful), precision)
        # The best point of their scan is not refined, but stays to be beaten.
        brackets[0, doubtful] = at[doubtful].to(values.dtype) * precision.spacing
        brackets[1, doubtful] = 0
        # All the peaks are refined together, since each round costs a call of the model.
        rows = torch.cat([torch.arange(count, device=at.device), doubtful[rows]])
        peak = highest(
            refined(f.select(rows), torch.cat([brackets, rivals], 1), precision), rows, count
        )
        peak.radius.masked_fill_(peak.radius == 0, precision.spacing / CLOSER)
    else:
        peak = refined(f, brackets, precision)
    return peak.improved(_rescue(f.select(lost), precision), lost) if len(lost) else peak


def survey(values: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The best entry of each column of `values` [K, R], the doubtful columns, and the lost ones.

    The doubtful have several peaks, or bend upwards near the top, which a peak between two points
    causes. The lost have no feasible entry.
    """
    rises = (values[1:] > values[:-1]).view(torch.uint8)
    best, bends = values.amax(0), values.diff(n=2, dim=0)
    noise = best.abs() * (ROUNDINGS * torch.finfo(values.dtype).eps)
    near = torch.maximum(values[:-2], values[2:]).add_(bends, alpha=_REACH) >= best
    upwards = (near & (bends > noise) & (bends < math.inf)).view(torch.uint8)
    # A second peak needs a rise after a step that is none. With one, the rises count its place.
    doubts, lost = ((rises[1:] & ~rises[:-1]) | upwards).amax(0), best == -math.inf
    counts = read(doubts.count_nonzero(), lost.count_nonzero())
    doubtful, lost = (which(m, int(n)) for m, n in zip((doubts, lost), counts, strict=True))
    at = rises.sum(0, dtype=torch.uint8 if len(rises) < 256 else torch.int64).long()
    if len(doubtful):
        at[doubtful] = columns(values, doubtful).max(0).indices
    return at, doubtful, lost


def _rivals(f: Line, values: Tensor, precision: Precision) -> tuple[Tensor, Tensor]:
    """The rows [P] and brackets [7, P] of the peaks of a finer scan, wherever one could win."""
    best, heights = values.amax(0), values.masked_fill(~_peaks(values), -math.inf)
    # A narrow peak may show only its foot, so the few highest are looked at whatever their reach.
    few = heights.topk(min(PEAKS, len(heights)), 0)
    wanted = torch.zeros_like(heights, dtype=torch.bool).scatter_(0, few[1], few[0] > -math.inf)
    wanted |= _reach(values) > best + precision.noise * best.abs()
    cell, rows = (wanted[:-1] | wanted[1:]).nonzero().unbind(1)
    # Each cell is scanned a step beyond its ends, so that a peak at an end has both neighbours.
    step, last = precision.spacing / CLOSER, precision.scan - 2
    first = (cell * CLOSER - 1).clamp_(0, last * CLOSER - 2).to(values.dtype) * step
    points = first + precision.steps(0, (CLOSER + 2) * step, CLOSER + 3)
    finer = f.select(rows)(points.clamp_(max=1))
    peaks = _peaks(finer)
    peaks[0] &= cell == 0
    peaks[-1] &= cell == last
    peaks &= _reach(finer) >= best.scatter_reduce_(0, rows, finer.amax(0), "amax")[rows]
    at, own = peaks.nonzero().unbind(1)
    return rows[own], around(columns(finer, own), at, first[own], step)


def _reach(values: Tensor) -> Tensor:
    """How high the function may be beside each of its `values` [K, R]: any height, by a cliff."""
    bends = values.diff(n=2, dim=0).abs_()
    reach = torch.cat([bends[:1], bends, bends[-1:]]).mul_(_REACH).add_(values)
    return reach.nan_to_num_(math.inf, math.inf).masked_fill_(values.isneginf(), -math.inf)


def _peaks(values: Tensor) -> Tensor:
    """Where `values` [K, R] have a local maximum. A plateau's is its first point."""
    rises = values[1:] > values[:-1]
    return torch.cat([values[:1] > -math.inf, rises]) & torch.cat(
        [~rises, rises.new_ones(1, rises.shape[1])]
    )


def climb(f: Line, start: Tensor, radius: Tensor, precision: Precision) -> Peak:
    """The maxima near `start` [R]. Where three brackets fail to hold one, the search is global."""
    if precision.spares_waits(f):
        # A wider bracket costs one more round, and a miss several waits.
        radius = torch.maximum(radius, torch.minimum(start, 1 - start).clamp(max=precision.spacing))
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
    at, several, _ = survey(estimates)
    if start is None or radius is None:
        start, _, radius = estimated_peak(estimates, precision)
    point = at.to(estimates.dtype) * precision.spacing
    same = (start - point).abs() <= precision.spacing
    peak = climb(
        f, torch.where(same, start, point), torch.where(same, radius, precision.spacing), precision
    )
    return peak.improved(search(f.select(several), precision), several) if len(several) else peak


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
