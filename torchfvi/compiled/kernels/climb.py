"""From a point of the unit cube to the top of its peak, one value at a time.

One action takes a line search. Several go through stages, and stop at the first that is sure:

1. Newton's method, which is quickest where the function is smooth.
2. Each action in turn, roughly and then closely. That ends on a kink across an axis.
3. With three or more, Newton's method again.
4. One line search inside another, for each group of actions that interact. That needs no
   smoothness, so it follows a ridge with a crease, as a constraint or a node of the fit makes. A
   group of more than four is taken pair by pair.

With three or more actions, the last three are repeated for as long as they gain.
"""

import math
from typing import Any

import numba

from torchfvi.compiled.kernels import climb_state as own
from torchfvi.compiled.kernels import line_search as lines
from torchfvi.compiled.kernels import newton
from torchfvi.compiled.kernels.climb_state import NEAREST, ROUNDING, TRIAL, VALUE, line_of
from torchfvi.compiled.kernels.intrinsics import at, clamp, helper, inlined
from torchfvi.compiled.kernels.line_search import BEST, VALUES, WIDTH

_MOST_ROUNDS, _DEEPEST, _SLIGHT = 30, 4, 1e-4


@helper
def _go_on(climb: Any, m: int, slack: float) -> bool:
    """To the next step that has any `AXES`. False if the climb is over."""
    stage, step, axes = int(climb[own.STAGE]), int(climb[own.STEP]), 0
    groups = at(climb, TRIAL + 2 * m)
    while not axes:
        stage, step = (stage + 1, 0) if step + 1 == m * m else (stage, step + 1)
        if stage > own.NESTED:
            gain, climb[own.ROUND] = climb[VALUE] - climb[own.MARK], climb[own.ROUND] + 1
            if m == 2 or climb[own.ROUND] > _MOST_ROUNDS or not gain > 4 * m * slack:
                return False
            stage = own.CLOSE
        first, second = step // m, step % m
        if stage == own.CLOSE and not step:
            climb[own.MARK] = climb[VALUE]
        if stage == own.PROBING and not step:
            joined = _cornered(at(climb, TRIAL + m), m) if m > 2 else 3
            for j in range(m):
                groups[j] = joined if joined >> j & 1 else 1 << j
        if stage in (own.ROUGH, own.CLOSE):
            axes = 1 << first if first == second else 0
        elif stage == own.AGAIN:
            axes = 1 if m > 2 and not step else 0
        elif stage > own.AGAIN and first < second:
            group, pair = int(groups[first]), 1 << first | 1 << second
            if (group & pair == pair) == (stage == own.NESTED):
                is_first = group & (2 << second) - 1 == pair
                axes = (
                    pair if stage == own.PROBING or _count(group) > _DEEPEST else group * is_first
                )
    climb[own.STAGE], climb[own.STEP], climb[own.AXES], climb[own.PROBES] = stage, step, axes, 0.0
    return True


@inlined
def _cornered(top: Any, m: int) -> int:
    """The actions on a bound, as bits. Three may gain together there what no two of them show."""
    axes = 0
    for j in range(m):
        axes |= 0 if NEAREST < top[j] < 1 - NEAREST else 1 << j
    return axes


@inlined
def _count(axes: int) -> int:
    count = 0
    while axes:
        axes, count = axes & axes - 1, count + 1
    return count


@helper
def _nested(climb: Any, m: int, axes: int, value: float, limits: Any) -> bool:
    """A line search along each of the `axes`, which are bits, with the later inside the earlier."""
    trial, top, (slack, noise, spacing, tolerance) = at(climb, TRIAL), at(climb, TRIAL + m), limits
    for j in range(m - 1, -1, -1):
        if not axes >> j & 1:
            continue
        line, outer = line_of(climb, m, j), j - 1
        while outer >= 0 and not axes >> outer & 1:
            outer -= 1
        if value == value:
            lines.accept(line, trial[j], value, noise, spacing)
        # A point of the search around this one that is well behind needs few digits.
        ahead = line_of(climb, m, outer if outer >= 0 else j)[VALUES + BEST]
        behind = (ahead - line[VALUES + BEST]) / 64
        point = lines.propose(line, behind if slack < behind < math.inf else slack, tolerance)
        if point != lines.DONE:
            trial[j] = point
            for k in range(j + 1, m):
                if axes >> k & 1:
                    line, trial[k] = line_of(climb, m, k), top[k]
                    radius = clamp(max(abs(point - top[j]) / 8, line[WIDTH]), NEAREST, spacing)
                    lines.begin(line, top[k], radius if 0 < top[k] < 1 else NEAREST)
            return True
        if axes == 1 << j:
            lines.finish(line)
        # What an inner search leaves is noise to the one around it.
        value, noise, slack = line[VALUES + BEST], slack, 4 * slack
    return False


@helper
def _probe(climb: Any, m: int, value: float, spacing: float, slack: float) -> bool:
    """Try the points around the best in the plane of two axes, and join them if they interact.

    They do if a concave function with these values could rise between them, and along neither.
    """
    count, around, groups = int(climb[own.PROBES]), at(climb, own.AROUND), at(climb, TRIAL + 2 * m)
    around[count], climb[own.PROBES] = value, count + 1
    first, second = int(climb[own.STEP]) // m, int(climb[own.STEP]) % m
    for j, place in ((first, (count + 1) // 3), (second, (count + 1) % 3)):
        line = line_of(climb, m, j)
        step = clamp(8 * line[WIDTH], spacing / 1024, spacing)
        climb[TRIAL + j] = clamp(line[BEST] + (-step if place == 2 else place * step), 0.0, 1.0)
    for k in range(4 if count == 8 else 0):
        row, column = 3 + 3 * (k // 2), 1 + k % 2
        one, other = around[0] - around[row], around[0] - around[column]
        excess = around[row + column] - around[0] + one + other
        doubt = 4 * slack + _SLIGHT * (abs(one) + abs(other))
        if not excess <= max(min(one, other), 0.0) / 2 + doubt < math.inf:
            joined = int(groups[first]) | int(groups[second])
            for j in range(m):
                groups[j] = joined if joined >> j & 1 else groups[j]
    return count < 8


@numba.cfunc("f8(CPointer(f8), i8, f8, f8, f8)", cache=True, error_model="numpy")
def advance(climb: Any, m: int, value: float, spacing: float, tolerance: float) -> float:
    """Take in the value at the trial point, and set the next one. It gives 0 if there is none.

    The search calls it by address, so that it is compiled just once.
    """
    trial, top = at(climb, TRIAL), at(climb, TRIAL + m)
    if value > climb[VALUE]:
        climb[VALUE] = value
        for j in range(m):
            top[j] = trial[j]
    while climb[own.RADIUS]:
        stage, axes = int(climb[own.STAGE]), int(climb[own.AXES])
        noise = ROUNDING * abs(climb[VALUE]) if climb[VALUE] > -math.inf else 0.0
        slack = max(climb[own.SLACK] / (1 << 2 * (min(m, _DEEPEST) - 1)), noise)
        limits = slack, noise, spacing, max(tolerance, spacing / 64 * (stage == own.ROUGH))
        if stage in (own.FIRST, own.AGAIN):
            outcome = newton.advance(line_of(climb, m, m), m, trial, value, limits)
            if outcome == newton.GOING:
                return 1.0
            if outcome == newton.FOUND and _count(_cornered(top, m)) <= 2:
                break
        elif stage == own.PROBING:
            if _probe(climb, m, value, spacing, slack):
                return 1.0
        elif _nested(climb, m, axes, value, limits):
            return 1.0
        if m == 1 or not _go_on(climb, m, slack):
            break
        value, stage = climb[VALUE], int(climb[own.STAGE])
        newton.begin(line_of(climb, m, m), m, spacing / 4096)
        for j in range(m):
            # A nested search must start further out than its inner one's tolerance can blur.
            radius = clamp(max(1000 * tolerance, line_of(climb, m, j)[WIDTH]), NEAREST, spacing)
            radius = spacing / 64 if stage == own.CLOSE else radius
            radius = (
                climb[own.RADIUS] if stage == own.ROUGH else radius if 0 < top[j] < 1 else NEAREST
            )
            trial[j] = top[j]
            lines.begin(line_of(climb, m, j), top[j], radius)
    return 0.0
