"""Newton's method on the unit cube, one value at a time, for several actions on a smooth function.

Each round fits a quadratic to a stencil around the centre, and steps to its top. The stencil
shrinks from round to round, so a crease shows as a curvature that grows. The method then gives up,
as it does if its steps gain too little, and leaves the climb to searches that need no smoothness.
"""

import math
from typing import Any

from torchfvi.compiled.kernels.intrinsics import at, clamp, helper, inlined

GOING, FOUND, FAILED = range(3)
_PLACE, _ROUND, _LEVEL, _GAIN, _BEFORE, _HIGHEST, _AXES = range(7)
"""A search's numbers. Then come those of each axis, a matrix of values or of bends, and room."""
_CENTRE, _RADIUS, _SECOND, _SLOPE, _BEND, _MOVE, _AXIS = range(7)
_MOST_ROUNDS = 10
_SHRINKING, _CREASE = 4.0, 2.5
"""By so much a stencil shrinks at least. Across a crease its curvature grows as much."""


@inlined
def size(m: int) -> int:
    return _AXES + m * (_AXIS + 2 * m + 1)


@inlined
def _axis(state: Any, j: int) -> Any:
    return at(state, _AXES + j * _AXIS)


@inlined
def _offsets(axis: Any) -> tuple[float, float]:
    """Those of an axis's two points, which are on one side where the cube ends."""
    centre, radius = axis[_CENTRE], axis[_RADIUS]
    first = radius if centre + radius <= 1 else -radius
    return first, -first if 0 <= centre - first <= 1 else 2 * first


@helper
def begin(state: Any, m: int, radius: float) -> None:
    """The first value to `advance` by is that at the centre."""
    state[_PLACE], state[_ROUND], state[_GAIN] = -1.0, 0.0, 0.0
    for j in range(m):
        _axis(state, j)[_RADIUS] = radius


@helper
def _fit(state: Any, m: int, noise: float) -> bool:
    """Turn the stencil's values into slopes and bends. False if there is a crease."""
    table, level, is_smooth = _axis(state, m), state[_LEVEL], True
    for i in range(m):
        axis = _axis(state, i)
        (first, second), rise = _offsets(axis), table[i * m + i] - level
        for j in range(i + 1, m):
            both = table[i * m + j] - table[j * m + j] - rise
            both = both / (first * _offsets(_axis(state, j))[0]) if abs(both) > noise else 0.0
            table[i * m + j] = table[j * m + i] = -both
        bend = 2 * ((axis[_SECOND] - level) / second - rise / first) / (first - second)
        bend = bend if abs(bend) * first * first > 2 * noise else 0.0
        if state[_ROUND]:
            is_smooth &= (abs(bend) - _CREASE * abs(axis[_BEND])) * first * first <= 16 * noise
        slope = rise / first + bend * first / 2
        axis[_SLOPE] = slope if bend or abs(rise) > noise else 0.0
        axis[_BEND], axis[_MOVE], table[i * m + i] = bend, 0.0, bend
    return is_smooth


@helper
def _top(state: Any, m: int, reach: float) -> float:
    """Move to the quadratic's top within the cube and `reach`. Its gain, or NaN if it has none."""
    table, held, worst = _axis(state, m), 0, 0
    work, width, gain = at(table, m * m), m + 1, 0.0
    for i in range(m):
        axis = _axis(state, i)
        slope, centre = axis[_SLOPE], axis[_CENTRE]
        if axis[_BEND] <= 0 or centre == (1 if slope > 0 else 0):
            held, axis[_MOVE] = held | 1 << i, math.copysign(reach, slope) if slope else 0.0
            axis[_MOVE] = clamp(axis[_MOVE], -centre, 1 - centre)
    while worst >= 0:  # Solve for the free axes, and hold the one that goes furthest beyond.
        for i in range(m):
            for j in range(m):
                work[i * width + j] = 1.0 * (i == j) if held >> i & 1 else table[i * m + j]
            work[i * width + m] = _axis(state, i)[_MOVE if held >> i & 1 else _SLOPE]
        for k in range(m):
            if not work[k * width + k] > 0:
                return math.nan
            for i in range(m):
                factor = work[i * width + k] / work[k * width + k] * (i != k)
                for j in range(width):
                    work[i * width + j] -= factor * work[k * width + j]
        worst, least = -1, 1.0
        for i in range(m):
            axis, move = _axis(state, i), work[i * width + m] / work[i * width + i]
            axis[_MOVE] = clamp(move, max(-reach, -axis[_CENTRE]), min(reach, 1 - axis[_CENTRE]))
            if axis[_MOVE] / move < least and not held >> i & 1:
                worst, least = i, axis[_MOVE] / move
        held |= 1 << worst if worst >= 0 else 0
    for i in range(m):
        axis = _axis(state, i)
        gain += axis[_MOVE] * axis[_SLOPE]
        for j in range(m):
            gain -= axis[_MOVE] * table[i * m + j] * _axis(state, j)[_MOVE] / 2
    return gain if gain >= 0 else math.nan


@helper
def advance(state: Any, m: int, trial: Any, value: float, limits: Any) -> int:
    """Take in the `value` at the `trial` point, and while `GOING` set the next one."""
    slack, noise, reach, tolerance = limits
    k, gain, rounds = int(state[_PLACE]), state[_GAIN], state[_ROUND]
    if rounds > _MOST_ROUNDS or not (value > -math.inf or (k < 0 and rounds)):
        return FAILED
    state[_HIGHEST] = value if k < 0 else max(value, state[_HIGHEST])
    if k >= m * m:
        _axis(state, k - m * m)[_SECOND] = value
    elif k >= 0:
        _axis(state, m)[k] = value
    elif rounds and value - state[_LEVEL] < gain / 8 - 2 * noise:
        # Far from the top a step may overshoot. Later on, that shows a crease.
        state[_ROUND], state[_GAIN] = rounds + _MOST_ROUNDS / 3, gain / 3
        for j in range(m):
            trial[j] += (_axis(state, j)[_CENTRE] - trial[j]) * (2 / 3)
        return GOING if rounds < _MOST_ROUNDS / 2 else FAILED
    else:
        # What is left goes with the square of the quadratic's error.
        miss = 2 * ((value - state[_LEVEL]) / gain - 1)
        if rounds > 1 and gain * max(gain / state[_BEFORE], miss * miss) <= slack:
            return FOUND
        state[_LEVEL], state[_BEFORE] = value, gain
        for j in range(m):
            _axis(state, j)[_CENTRE] = trial[j]
    k += 1 + ((k + 1) // m if (k + 1) % m == 0 and k + 1 < m * m else 0)
    if k < m * m + m:
        for j in range(m):
            axis, is_second = _axis(state, j), k - m * m == j
            moves = is_second or (k < m * m and (j == k // m or j == k % m))
            trial[j] = axis[_CENTRE] + _offsets(axis)[int(is_second)] * moves
        state[_PLACE] = k
        return GOING
    gain = _top(state, m, reach) if _fit(state, m, noise) else math.nan
    if gain != gain:
        return FAILED
    furthest = 0.0
    for j in range(m):
        axis = _axis(state, j)
        trial[j], radius = clamp(axis[_CENTRE] + axis[_MOVE], 0.0, 1.0), axis[_RADIUS]
        furthest, least = max(furthest, abs(axis[_MOVE])), math.sqrt(1e4 * noise / abs(axis[_BEND]))
        least = min(least if least == least else radius, radius / (1 if rounds else _SHRINKING))
        axis[_RADIUS] = max(min(radius / _SHRINKING, abs(axis[_MOVE]) / 8), least, tolerance)
    if state[_HIGHEST] - state[_LEVEL] > 2 * (gain + slack):
        return FAILED
    state[_PLACE], state[_ROUND], state[_GAIN] = -1.0, rounds + 1, gain
    return FOUND if rounds and (gain <= slack or furthest <= tolerance) else GOING
