"""The maximum of a function on [0, 1], one value at a time, so that many searches run in step.

A search keeps its best point and the two nearest on each side. It steps to the top of a parabola
or, where the slopes show a kink, to where the two sides' lines meet. It ends once a concave
function could gain no more than the slack. Its result is always a point that it has tried.
"""

import math
from typing import Any

from torchfvi.compiled.kernels.intrinsics import clamp, helper, inlined

BEST, VALUES, RADIUS, LAST, BEFORE, STEPS, WIDTH, SIZE = 2, 5, 10, 11, 12, 13, 14, 15
"""A search's numbers: five points in order, NaN where there is none; their values; the rest."""
DONE = -1.0

_GOLDEN = (3 - 5**0.5) / 2
_MOST_STEPS = 120
_SETTLED = 1e-5
"""A search that starts at an end with so small a radius only asks whether that is still best."""


@helper
def begin(line: Any, x: float, radius: float) -> None:
    """The first value to `accept` is that at `x`. The next points tried are `radius` away."""
    for k in range(RADIUS):
        line[k] = math.nan
    line[BEST], line[RADIUS], line[LAST], line[BEFORE], line[STEPS] = x, radius, 2.0, 2.0, 0.0


@inlined
def finish(line: Any) -> None:
    """Keep the `WIDTH` of the bracket, if there is one. A search nearby needs no narrower one."""
    width = math.sqrt((line[BEST] - line[1]) * (line[3] - line[BEST]))
    line[WIDTH] = width if width == width else 0.0


@inlined
def _move(line: Any, target: int, source: int) -> None:
    line[target], line[VALUES + target] = line[source], line[VALUES + source]


@helper
def accept(line: Any, x: float, value: float, noise: float, spacing: float) -> None:
    """Take in the `value` at `x`, which may be off by `noise`."""
    best, side, place = line[VALUES + BEST], 1 if x > line[BEST] else -1, BEST
    if best == value == -math.inf:
        return
    if best == best:
        if math.isnan(line[BEST + side]):
            if not abs(value - best) > noise and line[RADIUS] < spacing and 0 < x < 1:
                # Too near to show which way the function goes.
                line[RADIUS] = min(8 * line[RADIUS], spacing)
                return
            line[RADIUS] *= 3 if value > best else 1
        if value > best:
            _move(line, BEST - 2 * side, BEST - side)
            _move(line, BEST - side, BEST)
        else:
            _move(line, BEST + 2 * side, BEST + side)
            place += side
    line[place], line[VALUES + place] = x, value


@inlined
def _room(length: float, rise: float, outer: float, fall: float, tolerance: float) -> Any:
    """The most to gain on one side of the best point, and how far away a kink would have it.

    The function has the slope `outer` and then `rise` towards the point, and drops by `fall` after.
    """
    if not length > tolerance:
        return 0.0, math.nan
    if not fall < math.inf:
        gain = abs(outer - rise) * length
        return (gain if gain == gain else math.inf), math.nan
    if rise <= outer < math.inf and fall > 0:
        away = (outer - rise) * length / (outer + fall)
        return fall * away, away
    return fall * length, math.nan


@helper
def propose(line: Any, slack: float, tolerance: float) -> float:
    """The next point to try, or `DONE`."""
    x, f = line[BEST], line[VALUES + BEST]
    line[STEPS] += 1
    if line[STEPS] > _MOST_STEPS:
        return DONE
    while f == -math.inf:  # Look for what is feasible, on each side in turn and ever further.
        line[RADIUS] *= 1.7
        line[LAST] = -line[LAST]
        point = x + math.copysign(line[RADIUS], line[LAST])
        if line[RADIUS] > 1:
            return DONE
        if 0 <= point <= 1:
            return point
    if x < 1 and math.isnan(line[3]):
        return min(x + line[RADIUS], 1.0)
    if x > 0 and math.isnan(line[1]):
        return max(x - line[RADIUS], 0.0)
    if (x == 0 or x == 1) and line[RADIUS] <= _SETTLED:
        return DONE
    left, right = x - line[1], line[3] - x
    rise, fall = (f - line[VALUES + 1]) / left, (f - line[VALUES + 3]) / right
    early = (line[VALUES + 1] - line[VALUES]) / (line[1] - line[0])
    late = (line[VALUES + 3] - line[VALUES + 4]) / (line[4] - line[3])
    gain_left, kink_left = _room(left, rise, early, fall, tolerance)
    gain_right, kink_right = _room(right, fall, late, rise, tolerance)
    if max(gain_left, gain_right) <= slack:
        return DONE
    bend_left, bend_right = (early - rise) / (x - line[0]), (late - fall) / (line[4] - x)
    if gain_left > gain_right:
        side, length, slope, kink, opposite = -1.0, left, rise, kink_left, bend_right
    else:
        side, length, slope, kink, opposite = 1.0, right, fall, kink_right, bend_left
    halves = False
    if rise + fall < math.inf:
        bend = (rise + fall) / (left + right)
        step = (rise * right - fall * left) / (2 * (rise + fall))
        if abs(opposite) < bend / 4:
            step, halves = side * min(kink, 0.9 * length), kink != kink
    else:  # An end of the range, or of what is feasible, is on one side.
        if rise < math.inf:
            bend, step = bend_left, (rise - bend_left * left) / (2 * bend_left)
        else:
            bend, step = bend_right, (bend_right * right - fall) / (2 * bend_right)
        if not (0 < bend < math.inf and (0 > step > -left or 0 < step < right)):
            bend, step, halves = slope / length, 0.0, slope == math.inf
    least = max(0.7 * math.sqrt(slack / bend) if bend > 0 else length, tolerance / 2)
    if abs(step) < least or (gain_left if step < 0 else gain_right) <= slack:
        step = side * min(least, length / 2)
    if halves:
        step = side * length / 2
    elif not abs(step) < line[BEFORE] / 2:
        step, line[LAST] = side * _GOLDEN * length, length
    line[BEFORE], line[LAST] = line[LAST], abs(step)
    point = clamp(x + step, 0.0, 1.0)
    return DONE if point == x else point
