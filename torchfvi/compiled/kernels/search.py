"""The search over continuous actions: a scan of the unit cube, then a climb from each peak."""

import math
from typing import Any

import numpy as np

from torchfvi.compiled import instructions as op
from torchfvi.compiled.instructions import LANES
from torchfvi.compiled.kernels.climb_state import (
    NEAREST,
    ROUNDING,
    ROW,
    TRIAL,
    VALUE,
    begin,
    bracket,
    climb_size,
)
from torchfvi.compiled.kernels.frames import copy, frame_of, input_of, output_of, run
from torchfvi.compiled.kernels.intrinsics import at, call, clamp, helper, hold, kernel
from torchfvi.compiled.kernels.scan import load, spread

_MOST_PEAKS, _SURE_PEAKS = 12, 4


@helper
def _climb(frame: Any, rows: Any, climbs: Any, active: Any, count: int, grid: Any) -> bool:
    """Take the `count` climbs that are `active` to their ends. False if there was a fault."""
    advance, m, spacing, tolerance, steps = grid
    inputs, size = frame[0][op.ROW_INPUTS], climbs.shape[1]
    while count and steps:
        kept, steps = 0, steps - 1
        for first in range(0, count, LANES):
            n = min(LANES, count - first)
            for i in range(n):
                climb = at(climbs, active[first + i] * size)
                for j in range(inputs):
                    input_of(frame, j)[i] = at(rows, j * rows.shape[1])[int(climb[ROW])]
                for j in range(m):
                    input_of(frame, inputs + j)[i] = climb[TRIAL + j]
            run(frame, op.ROW, n)
            run(frame, op.CANDIDATE, n)
            values = output_of(frame, 0)
            for i in range(n):
                if not values[i] < math.inf:
                    return False
                climb = at(climbs, active[first + i] * size)
                if call(advance, (climb, m, values[i], spacing, tolerance)):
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
            stride, is_top = scan, True
            while is_top and stride < count:
                position = k // stride % scan
                is_top = not (position and values[k - stride] >= value)
                is_top &= not (position + 1 < scan and values[k + stride] > value)
                stride *= scan
            promise = _promise(values, k, scan, m) if is_top else math.nan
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
def _windows(values: Any, scan: int, top: int, several: bool, out: Any, room: int) -> None:
    """The first cells of pairs where a peak could hide, unless the whole scan is concave."""
    best, noise, found, covered = values[top], ROUNDING * 2 * abs(values[top]), 0, 0
    doubtful = several
    for k in range(1, scan - 1):
        bend = values[k - 1] - 2 * values[k] + values[k + 1]
        doubtful |= (noise + ROUNDING * 2 * abs(values[k]) < bend) & (bend < math.inf)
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
        row = int(climb[ROW])
        if climb[VALUE] > value[row]:
            value[row] = climb[VALUE]
            copy(at(point, row * m), at(climb, TRIAL + m), m)


@kernel("b1(i8, W, V, W, V, V, M, M, i8, i8, b1, f8, f8, i8, V, M, M, V, M, V, V, i8, i8)")
def search(
    advance: int,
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

    `advance` is the address of that function of `climb`.
    The guide's program scans the `points` [m, scan^m]; if `guided`, it only comes near the values.
    The result is no worse than `warm`. For one action, the `windows` [R, most] get the cells where
    a peak may hide, and a closer scan of those adds a row's `shift` to its points. Each of these
    three may be empty. A climb takes at most so many `steps`, unless that is negative. False if
    there was a fault.
    """
    m, count = points.shape
    spacing, inputs = points[m - 1, 1], words[op.ROW_INPUTS]
    grid = advance, m, spacing, tolerance, steps
    block = max(1, min(LANES, high - low, 2**16 // count))
    registers, more = np.empty(words[op.REGISTERS]), np.empty(guide_words[op.REGISTERS])
    frame = frame_of(words, at(registers, 0), numbers, data)
    guide = frame_of(guide_words, at(more, 0), guide_numbers, data)
    scanned, promises = np.empty(block * count), np.empty(_MOST_PEAKS + 1)
    climbs = np.empty((block * (_MOST_PEAKS + 1), climb_size(m)))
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
                    climb[TRIAL + j] = min(start + points[j, k], 1.0)
                if (
                    len(shift)
                    and k % (scan - 1) == 0
                    and spacing / 2 < climb[TRIAL] < 1 - spacing / 2
                ):
                    continue  # The function only rises towards the edge of the window.
                goes_on, known = True, not guided and (m == 1 or effort == op.SCAN)
                reach = 0.0 if effort == op.SCAN else spacing / 8
                if reach and not known:
                    _towards_top(at(climb, TRIAL), values, k, scan, m, spacing)
                    if unmet and _is_beside(at(warm, row * m), at(climb, TRIAL), m, spacing / 2):
                        copy(at(climb, TRIAL), at(warm, row * m), m)
                        reach, unmet = clamp(warm_radius[row], NEAREST, reach), False
                begin(climb, m, row, slack, reach, spacing)
                if known:
                    bracket(climb, values, at(points, 0), start, k, scan if m == 1 else 0)
                    goes_on = call(advance, (climb, m, math.nan, spacing, tolerance)) > 0
                active[busy] = made
                made, busy = made + 1, busy + goes_on
            if unmet and effort != op.SCAN:
                climb = at(climbs, made * size)
                copy(at(climb, TRIAL), at(warm, row * m), m)
                reach = max(warm_radius[row], NEAREST) if effort == op.LOCAL else 0.0
                begin(climb, m, row, slack, reach, spacing)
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
                    copy(at(climb, TRIAL), at(point, (first + i) * m), m)
                    climb[TRIAL + j], active[busy] = zero[i], busy
                    begin(climb, m, first + i, 0.0, 0.0, spacing)
                    busy += 1
            sound = sound and _climb(frame, rows, climbs, at(active, 0), busy, grid)
            _keep_best(climbs, busy, m, at(point, 0), at(value, 0))
        for row in range(first, first + n):
            moved = 0.0 if len(warm) and value[row] > -math.inf else 1.0
            for j in range(m if len(warm) else 0):
                moved = max(moved, abs(point[row, j] - warm[row, j]))
            radius[row] = clamp(moved / 8, NEAREST, spacing)
    hold((registers, more, scanned, promises, active, peaks))
    return sound
