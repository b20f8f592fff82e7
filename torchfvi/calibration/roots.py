"""Roots of a dear function [n] to [n], within bounds. It may be NaN, where it has no value.

Each method returns the root, and whether the function only jumps across zero there.
"""

import contextlib
import itertools
import math
from collections.abc import Callable

import numpy as np
import scipy

Function = Callable[[np.ndarray], np.ndarray]

_FIRST_STEP, _DIFFERENCE, _CLOSE, _ENOUGH = 1e-2, 1e-3, 1e-7, 1e-4
"""As shares of an unknown's size: to learn a slope, for a Jacobian, to stop at, and to accept."""
_NOISE = 1e-3
"""The share of its swing below which the function may be the solver's own error."""
_MOST_STEPS, _MOST_RETREATS = 24, 8


class NoRootError(Exception):
    """Says why, and has the `points` that show it."""

    def __init__(self, reason: str, *points: np.ndarray) -> None:
        super().__init__(reason)
        self.points = points


def sizes_of(start: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    return np.minimum(high - low, np.where(start == 0, 1.0, np.abs(start)))


def of_one(
    function: Function, start: np.ndarray, low: np.ndarray, high: np.ndarray
) -> tuple[np.ndarray, bool]:
    """Walk downhill until the sign changes, or else the other way, and then close in."""
    seen: dict[float, float] = {}

    def f(x: float) -> float:
        if not math.isnan(value := function(np.array([x])).item()):
            seen[x] = value
        return value

    x, size, ends = start.item(), sizes_of(start, low, high).item(), [low.item(), high.item()]
    if f(x) == 0:
        return start, False
    step = _FIRST_STEP * size
    beside = x + step if x + step <= ends[1] else x - step
    rises = abs(f(beside)) < abs(f(x)) if beside > x else not abs(f(beside)) < abs(f(x))
    for end in ends[::-1] if rises else ends:
        if _bracket(seen, x) is None:
            _walk(f, seen, end, step)
    if (bracket := _bracket(seen, x)) is None:
        extremes = (np.array([end]) for end in (min(seen), max(seen)))
        raise NoRootError("the sign never changed.", *extremes)
    swing = max(abs(seen[own]) for own in (*bracket, x, beside) if own in seen)
    root = _close_in(f, seen, bracket, size, _NOISE * swing)
    return np.array([root]), abs(seen[root]) > 0.01 * swing


def _close_in(
    f: Callable[[float], float],
    seen: dict[float, float],
    bracket: tuple[float, float],
    size: float,
    noise: float,
) -> float:
    """Interpolate within the bracket, and halve it where that gains too little.

    Unlike SciPy's methods this uses the points already seen, and needs no step to confirm a root.
    """
    (low, high), steps, stalled = bracket, [math.inf] * 2, False
    while True:
        best = min(low, high, key=lambda x: abs(seen[x]))
        near = sorted(seen.keys() - {best}, key=lambda x: abs(x - best))
        guess = _crossing(seen, [best, *near[:2]])
        step = abs(guess - best) if low <= guess <= high else math.inf
        is_small, close = abs(seen[best]) <= noise, _CLOSE * (size / 100 + abs(best))
        if seen[best] == 0 or high - low <= close or (is_small and (stalled or step <= close)):
            return best
        if not close / 2 < step < steps[-2] / 2:
            guess = (low + high) / 2
        steps.append(abs(guess - best))
        if math.isnan(value := f(guess)):
            ends = np.array([low]), np.array([high])
            raise NoRootError("there is a gap where the sign changes.", *ends)
        stalled = abs(value) > abs(seen[best]) / 2 and steps[-1] <= _ENOUGH * size / 10
        low, high = (guess, high) if (value > 0) == (seen[low] > 0) else (low, guess)


def _crossing(seen: dict[float, float], points: list[float]) -> float:
    """The root of the line through two points, or of the hyperbola through three; else NaN.

    A supply that grows without bound at some price is much like a hyperbola.
    """
    x, *others = points
    slopes = [(seen[own] - seen[x]) / (own - x) for own in others]
    slope = slopes[0]
    if len(others) == 2 and (rise := seen[others[1]] - seen[others[0]]):
        slope = (slopes[0] * seen[others[1]] - slopes[1] * seen[others[0]]) / rise
    return x - seen[x] / slope if slope else math.nan


def _bracket(seen: dict[float, float], start: float) -> tuple[float, float] | None:
    """Of the neighbours between which the sign changes, those nearest to the `start`."""
    pairs = itertools.pairwise(sorted(seen))
    found = [(a, b) for a, b in pairs if np.sign(seen[a]) != np.sign(seen[b])]
    return min(found, key=lambda pair: abs(sum(pair) / 2 - start), default=None)


def _walk(f: Callable[[float], float], seen: dict[float, float], end: float, step: float) -> None:
    """Towards `end`, a little past where each secant points, and back from where `f` is NaN."""
    sign, retreats = 1 if end >= max(seen) and end > min(seen) else -1, 0
    beyond = 1.05
    for _ in range(_MOST_STEPS):
        *inner, x = sorted(seen, key=lambda own: sign * own)
        if x == end or retreats >= _MOST_RETREATS or _bracket(seen, x) is not None:
            return
        if inner:
            last, fall = abs(x - inner[-1]), abs(seen[inner[-1]]) - abs(seen[x])
            ahead = 1.2 * abs(seen[x]) / fall if fall > 0 else 4
            step = last * min(max(ahead, 1), 30)
            curved = sign * (_crossing(seen, [x, *inner[:-3:-1]]) - x)
            if fall > 0 and 0 < curved < step and 4 * abs(seen[x]) < 3 * abs(seen[inner[-1]]):
                step, beyond = beyond * curved, 1.5 * beyond
        room = abs(end - x) / (2 if retreats else 1)
        target = end if step >= room and not retreats else x + sign * min(step, room)
        if math.isnan(f(target)):
            end, retreats = target, retreats + 1


class _CloseEnoughError(Exception):
    pass


def of_several(
    function: Function, start: np.ndarray, low: np.ndarray, high: np.ndarray
) -> tuple[np.ndarray, bool]:
    """Least squares in a trust region. Each equation is measured by its slope at the start."""
    sizes = sizes_of(start, low, high)

    def point(z: np.ndarray) -> np.ndarray:
        return (start + sizes * z).clip(low, high)

    def slopes(z: np.ndarray) -> np.ndarray:
        columns = []
        for k, move in enumerate(_DIFFERENCE * np.eye(len(z))):
            for step in (move, -move):
                inside = low[k] <= start[k] + sizes[k] * (z + step)[k] <= high[k]
                if inside and np.isfinite(there := function(point(z + step))).all():
                    columns.append((there - function(point(z))) / step[k])
                    break
            else:
                raise NoRootError("there is no solution beside the last point.", point(z))
        return np.stack(columns, 1)

    best = origin = np.zeros(len(start))
    units = np.linalg.norm(slopes(origin), axis=1)
    units = np.where(units > 0, units, 1.0)

    def miss(z: np.ndarray) -> float:
        return float(np.linalg.norm(function(point(z)) / units))

    def residuals(z: np.ndarray) -> np.ndarray:
        nonlocal best
        best = z.copy() if miss(z) < miss(best) else best
        if miss(z) <= _CLOSE:
            raise _CloseEnoughError
        return function(point(z)) / units

    limits = (low - start) / sizes, (high - start) / sizes
    with contextlib.suppress(_CloseEnoughError):
        scipy.optimize.least_squares(
            residuals,
            origin,
            lambda z: slopes(z) / units[:, None],
            limits,
            "dogbox",
            ftol=1e-4,
            gtol=None,
            max_nfev=60,
        )
    # The slopes at the start may be far steeper, so what is left is held against those here.
    if (np.abs(function(point(best))) > _ENOUGH * np.linalg.norm(slopes(best), axis=1)).any():
        raise NoRootError("the search came to rest short of one.", start, point(best))
    return point(best), False
