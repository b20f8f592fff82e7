"""The search over continuous actions: a scan of the unit cube, then a climb from each peak.

A climb in several actions first takes each in turn, which is quick where they hardly interact. It
ends with one line search inside another. That needs no smoothness, so it follows a ridge with a
crease, as a constraint or a node of the fit makes.
"""

import math
from typing import Any

import numpy as np

from torchfvi.compiled import instructions as op
from torchfvi.compiled.instructions import LANES
from torchfvi.compiled.kernels import line_search as lines
from torchfvi.compiled.kernels.frames import copy, frame_of, input_of, output_of, run
from torchfvi.compiled.kernels.intrinsics import at, clamp, helper, hold, inlined, kernel
from torchfvi.compiled.kernels.line_search import BEST, VALUES, WIDTH
from torchfvi.compiled.kernels.scan import load, spread

# A climb's numbers. Then come its trial point, its best point, and a line search for each action.
_ROW, _VALUE, _SLACK, _RADIUS, _TURNS, _TRIAL = range(6)
_MOST_PEAKS, _SURE_PEAKS = 12, 4
_ROUNDING = 4 * 2.0**-52
_NEAREST = 1e-6


@inlined
def _line(climb: Any, m: int, level: int) -> Any:
    return at(climb, _TRIAL + 2 * m + level * lines.SIZE)


@helper
def _begin(climb: Any, m: int, row: int, slack: float, radius: float) -> None:
    """Start from the climb's trial point."""
    climb[_ROW], climb[_VALUE], climb[_SLACK], climb[_RADIUS] = row, -math.inf, slack, radius
    climb[_TURNS] = 2 * m if m > 1 else 0
    for j in range(m):
        climb[_TRIAL + m + j] = climb[_TRIAL + j]
        lines.begin(_line(climb, m, j), climb[_TRIAL + j], radius)


@helper
def _advance(climb: Any, m: int, value: float, spacing: float, tolerance: float) -> bool:
    """Take in the value at the trial point, and set the next one if there is any."""
    trial, top = at(climb, _TRIAL), at(climb, _TRIAL + m)
    if value > climb[_VALUE]:
        climb[_VALUE] = value
        for j in range(m):
            top[j] = trial[j]
    if climb[_RADIUS] == 0:
        return False
    noise = _ROUNDING * abs(climb[_VALUE]) if climb[_VALUE] > -math.inf else 0.0
    slack = max(climb[_SLACK] / (1 << 2 * (m - 1)), noise)
    while climb[_TURNS]:
        j = (2 * m - int(climb[_TURNS])) % m
        line = _line(climb, m, j)
        lines.accept(line, trial[j], value, noise, spacing)
        rough = climb[_TURNS] > m
        trial[j] = lines.propose(line, slack, max(tolerance, spacing / 64) if rough else tolerance)
        if trial[j] != lines.DONE:
            return True
        trial[j], value, climb[_TURNS] = top[j], climb[_VALUE], climb[_TURNS] - 1
        lines.finish(line)
        for k in range(m if climb[_TURNS] <= m else 0):
            # A nested search must start further out than its inner one's tolerance can blur.
            radius = clamp(max(1000 * tolerance, _line(climb, m, k)[WIDTH]), _NEAREST, spacing)
            radius = spacing / 64 if climb[_TURNS] else radius
            lines.begin(_line(climb, m, k), top[k], radius if 0 < top[k] < 1 else _NEAREST)
    for level in range(m - 1, -1, -1):
        line = _line(climb, m, level)
        if value == value:
            lines.accept(line, trial[level], value, noise, spacing)
        # A point of the search around this one that is well behind needs few digits.
        behind = _line(climb, m, level - 1)[VALUES + BEST] - line[VALUES + BEST] if level else 0.0
        point = lines.propose(
            line, behind / 64 if slack < behind / 64 < math.inf else slack, tolerance
        )
        if point != lines.DONE:
            trial[level] = point
            for j in range(level + 1, m):
                trial[j] = top[j]
                radius = max(abs(point - top[level]) / 8, _line(climb, m, j)[WIDTH])
                radius = clamp(radius, _NEAREST, spacing)
                lines.begin(_line(climb, m, j), top[j], radius if 0 < top[j] < 1 else _NEAREST)
            return True
        # What an inner search leaves is noise to the one around it.
        value, noise, slack = line[VALUES + BEST], slack, 4 * slack
    return False


@helper
def _climb(frame: Any, rows: Any, climbs: Any, active: Any, count: int, grid: Any) -> bool:
    """Take the `count` climbs that are `active` to their ends. False if there was a fault."""
    m, spacing, tolerance, steps = grid
    inputs, size = frame[0][op.ROW_INPUTS], climbs.shape[1]
    while count and steps:
        kept, steps = 0, steps - 1
        for first in range(0, count, LANES):
            n = min(LANES, count - first)
            for i in range(n):
                climb = at(climbs, active[first + i] * size)
                for j in range(inputs):
                    input_of(frame, j)[i] = at(rows, j * rows.shape[1])[int(climb[_ROW])]
                for j in range(m):
                    input_of(frame, inputs + j)[i] = climb[_TRIAL + j]
            run(frame, op.ROW, n)
            run(frame, op.CANDIDATE, n)
            values = output_of(frame, 0)
            for i in range(n):
                if not values[i] < math.inf:
                    return False
                if _advance(at(climbs, active[first + i] * size), m, values[i], spacing, tolerance):
                    active[kept] = active[first + i]
                    kept += 1
        count = kept
    return True


@helper
def _promise(values: Any, k: int, scan: int, m: int) -> float:
    """A bound on what a concave peak at the scan's point `k` reaches, or NaN if it is no peak."""
    value, promise = values[k], values[k]
    for move in range(3**m):
        other, rest, place, stride, axes, edge = k, move, k, 1, 0, False
        for _ in range(m):
            step, position = rest % 3 - 1, place % scan
            edge |= not 0 <= position + step < scan
            other, axes = other + step * stride, axes + (step != 0)
            rest, place, stride = rest // 3, place // scan, stride * scan
        if edge or other == k:
            continue
        if values[other] > value or (values[other] == value and other < k):
            return math.nan
        promise += value - values[other] if axes == 1 else 0.0
    return promise


@helper
def _peaks(values: Any, count: int, scan: int, m: int, peaks: Any, promises: Any) -> int:
    """The peaks of one row's scan that could win, the highest first. Returns how many."""
    found = 0
    for start in range(0, count, scan):
        for k in range(start, start + scan):
            value = values[k]
            if value <= (values[k - 1] if k > start else -math.inf):
                continue
            if k + 1 < start + scan and values[k + 1] > value:
                continue
            if (k >= scan and m == 2 and values[k - scan] >= value) or (
                k + scan < count and m == 2 and values[k + scan] > value
            ):
                continue
            promise = _promise(values, k, scan, m)
            if promise != promise:
                continue
            place = found
            while place and values[peaks[place - 1]] < value:
                peaks[place], promises[place] = peaks[place - 1], promises[place - 1]
                place -= 1
            peaks[place], promises[place], found = k, promise, min(found + 1, _MOST_PEAKS)
    kept = 0
    for j in range(found):
        if promises[j] >= values[peaks[0]] or (m == 1 and j < _SURE_PEAKS):
            peaks[kept] = peaks[j]
            kept += 1
    return kept


@helper
def _scan(frame: Any, rows: Any, first: int, n: int, points: Any, shift: Any, values: Any) -> bool:
    """The `values` [n, points] of some rows. False if there was a fault."""
    count, faults = points.shape[1], 0
    times = spread(frame, at(rows, first), rows.shape[1], n, count)
    for start in range(0, count, times):
        stop = min(start + times, count)
        load(frame, at(points, start), count, n, stop - start)
        shares, found = input_of(frame, frame[0][op.ROW_INPUTS]), output_of(frame, 0)
        for i in range((stop - start) * n if len(shift) else 0):
            shares[i] += at(shift, first)[i % n]
        run(frame, op.CANDIDATE, (stop - start) * n)
        for k in range(start, stop):
            for i in range(n):
                values[i * count + k] = value = found[(k - start) * n + i]
                faults += not value < math.inf
    return faults == 0


@helper
def _towards_top(trial: Any, values: Any, k: int, scan: int, m: int, spacing: float) -> None:
    """Move from the scan's peak `k` to the top of a parabola along each axis."""
    stride = 1
    for j in range(m - 1, -1, -1):
        if 0 < k // stride % scan < scan - 1:
            rise, fall = values[k] - values[k - stride], values[k] - values[k + stride]
            if 0 < rise + fall < math.inf:
                trial[j] += spacing * (rise - fall) / (2 * (rise + fall))
        stride *= scan


@helper
def _is_beside(warm: Any, peak: Any, m: int, distance: float) -> bool:
    """Whether an earlier result, inside the cube, is the better start for this peak."""
    beside = True
    for j in range(m):
        beside &= 0 < warm[j] < 1 and abs(warm[j] - peak[j]) < distance
    return beside


@helper
def _bracket(climb: Any, values: Any, points: Any, shift: float, k: int, scan: int) -> None:
    """Give a climb in one action what the scan found around its peak."""
    line = _line(climb, 1, 0)
    climb[_VALUE] = values[k]
    for j in range(max(0, BEST - k), min(VALUES, scan - k + BEST)):
        line[j], line[VALUES + j] = min(shift + points[k + j - BEST], 1.0), values[k + j - BEST]


@helper
def _windows(values: Any, scan: int, top: int, several: bool, out: Any, room: int) -> None:
    """The first cells of pairs where a peak could hide, unless the whole scan is concave."""
    best, noise, found, covered = values[top], _ROUNDING * 2 * abs(values[top]), 0, 0
    doubtful = several
    for k in range(1, scan - 1):
        bend = values[k - 1] - 2 * values[k] + values[k + 1]
        doubtful |= (noise + _ROUNDING * 2 * abs(values[k]) < bend) & (bend < math.inf)
    for k in range(scan if doubtful else 0):
        inner = min(max(k, 1), scan - 2)
        bend = abs(values[inner - 1] - 2 * values[inner] + values[inner + 1])
        if values[k] > -math.inf and not values[k] + 2 * bend <= best + noise:
            for cell in range(max(k - 1, 0), min(k + 1, scan - 1)):
                if cell >= covered and found < room:
                    out[found], found, covered = min(cell, scan - 3), found + 1, cell + 2


@helper
def _keep_best(climbs: Any, count: int, m: int, point: Any, value: Any) -> None:
    for k in range(count):
        climb = at(climbs, k * climbs.shape[1])
        row = int(climb[_ROW])
        if climb[_VALUE] > value[row]:
            value[row] = climb[_VALUE]
            copy(at(point, row * m), at(climb, _TRIAL + m), m)


@kernel("b1(W, V, W, V, V, M, M, i8, i8, b1, f8, f8, i8, V, M, M, V, M, V, V, i8, i8)")
def search(
    words: Any,
    numbers: Any,
    guide_words: Any,
    guide_numbers: Any,
    data: Any,
    rows: Any,
    points: Any,
    scan: int,
    effort: int,
    guided: bool,
    tolerance: float,
    slack: float,
    steps: int,
    shift: Any,
    windows: Any,
    warm: Any,
    warm_radius: Any,
    point: Any,
    value: Any,
    radius: Any,
    low: int,
    high: int,
) -> bool:
    """The best `point` [R, m] and its `value` at the `rows` [columns, R] from `low` to `high`.

    The guide's program scans the `points` [m, scan^m]; if `guided`, it only comes near the values.
    The result is no worse than `warm`. For one action, the `windows` [R, most] get the cells where
    a peak may hide, and a closer scan of those adds a row's `shift` to its points. Each of these
    three may be empty. A climb takes at most so many `steps`, unless that is negative. False if
    there was a fault.
    """
    m, count = points.shape
    spacing, inputs = points[m - 1, 1], words[op.ROW_INPUTS]
    grid, block = (m, spacing, tolerance, steps), max(1, min(LANES, high - low, 2**16 // count))
    registers, more = np.empty(words[op.REGISTERS]), np.empty(guide_words[op.REGISTERS])
    frame = frame_of(words, at(registers, 0), numbers, data)
    guide = frame_of(guide_words, at(more, 0), guide_numbers, data)
    scanned, promises = np.empty(block * count), np.empty(_MOST_PEAKS + 1)
    climbs = np.empty((block * (_MOST_PEAKS + 1), _TRIAL + m * (2 + lines.SIZE)))
    active, peaks = np.empty(len(climbs), np.int64), np.empty(_MOST_PEAKS + 1, np.int64)
    blocks, size, sound = -(-(high - low) // block), climbs.shape[1], True
    for part in range(blocks):
        first = low + (high - low) * part // blocks
        n = low + (high - low) * (part + 1) // blocks - first
        if effort != op.LOCAL and not _scan(guide, rows, first, n, points, shift, at(scanned, 0)):
            return False
        made = busy = 0
        for row in range(first, first + n):
            values, found = at(scanned, (row - first) * count), 0
            value[row] = -math.inf
            for j in range(m):
                point[row, j] = warm[row, j] if len(warm) else 0.5
            if effort != op.LOCAL:
                found = _peaks(values, count, scan, m, at(peaks, 0), at(promises, 0))
            if found and len(windows):
                room = windows.shape[1]
                _windows(values, scan, peaks[0], found > 1, at(windows, row * room), room)
            start, unmet = shift[row] if len(shift) else 0.0, len(warm) > 0
            for p in range(min(found, 1) if effort == op.SCAN else found):
                climb, k = at(climbs, made * size), peaks[p]
                for j in range(m):
                    climb[_TRIAL + j] = min(start + points[j, k], 1.0)
                if (
                    len(shift)
                    and k % (scan - 1) == 0
                    and spacing / 2 < climb[_TRIAL] < 1 - spacing / 2
                ):
                    continue  # The function only rises towards the edge of the window.
                goes_on, known = True, not guided and (m == 1 or effort == op.SCAN)
                reach = 0.0 if effort == op.SCAN else spacing / 8
                if reach and not known:
                    _towards_top(at(climb, _TRIAL), values, k, scan, m, spacing)
                    if unmet and _is_beside(at(warm, row * m), at(climb, _TRIAL), m, spacing / 2):
                        copy(at(climb, _TRIAL), at(warm, row * m), m)
                        reach, unmet = clamp(warm_radius[row], _NEAREST, reach), False
                _begin(climb, m, row, slack, reach)
                if known:
                    _bracket(climb, values, at(points, 0), start, k, scan if m == 1 else 0)
                    goes_on = _advance(climb, m, math.nan, spacing, tolerance)
                active[busy] = made
                made, busy = made + 1, busy + goes_on
            if unmet and effort != op.SCAN:
                climb = at(climbs, made * size)
                copy(at(climb, _TRIAL), at(warm, row * m), m)
                reach = max(warm_radius[row], _NEAREST) if effort == op.LOCAL else 0.0
                _begin(climb, m, row, slack, reach)
                active[busy] = made
                made, busy = made + 1, busy + 1
        sound = sound and _climb(frame, rows, climbs, at(active, 0), busy, grid)
        _keep_best(climbs, made, m, at(point, 0), at(value, 0))
        # The other outputs are the shares at which an action is zero, which no scan would find.
        for j in range(0 if effort == op.SCAN or len(shift) else words[op.OUTPUTS] - 1):
            spread(guide, at(rows, first), rows.shape[1], n, 1)
            for i in range(n * m):
                input_of(guide, inputs + i % m)[i // m] = at(point, first * m)[i]
            run(guide, op.CANDIDATE, n)
            zero, busy = output_of(guide, 1 + j), 0
            for i in range(n):
                if zero[i] == zero[i]:
                    climb = at(climbs, busy * size)
                    copy(at(climb, _TRIAL), at(point, (first + i) * m), m)
                    climb[_TRIAL + j], active[busy] = zero[i], busy
                    _begin(climb, m, first + i, 0.0, 0.0)
                    busy += 1
            sound = sound and _climb(frame, rows, climbs, at(active, 0), busy, grid)
            _keep_best(climbs, busy, m, at(point, 0), at(value, 0))
        for row in range(first, first + n):
            moved = 0.0 if len(warm) and value[row] > -math.inf else 1.0
            for j in range(m if len(warm) else 0):
                moved = max(moved, abs(point[row, j] - warm[row, j]))
            radius[row] = clamp(moved / 8, _NEAREST, spacing)
    hold((registers, more, scanned, promises, active, peaks))
    return sound
