"""The numbers that one climb keeps between two values, and how it starts."""

import math
from typing import Any

from torchfvi.compiled.kernels import line_search as lines
from torchfvi.compiled.kernels import newton
from torchfvi.compiled.kernels.intrinsics import at, clamp, helper, inlined
from torchfvi.compiled.kernels.line_search import BEST, VALUES

ROW, VALUE, SLACK, RADIUS, STAGE, STEP, AXES, ROUND, MARK, PROBES, AROUND = range(11)
TRIAL = AROUND + 9
"""A climb's numbers. Then come its trial and best points, each action's group as bits, a line
search for each, and Newton's method. The values `AROUND` are a pair's three by three probes."""

FIRST, ROUGH, CLOSE, AGAIN, PROBING, NESTED = range(6)
"""The stages. Each has a step for every two axes, of which it skips most."""

ROUNDING, NEAREST = 4 * 2.0**-52, 1e-6


@inlined
def climb_size(m: int) -> int:
    return TRIAL + m * (3 + lines.SIZE) + newton.size(m)


@inlined
def line_of(climb: Any, m: int, j: int) -> Any:
    return at(climb, TRIAL + 3 * m + j * lines.SIZE)


@helper
def begin(climb: Any, m: int, row: int, slack: float, radius: float, spacing: float) -> None:
    """Start from the trial point. With no `radius`, that alone is tried."""
    climb[ROW], climb[VALUE], climb[SLACK], climb[RADIUS] = row, -math.inf, slack, radius
    climb[STAGE], climb[STEP] = FIRST if m > 1 else NESTED, 0.0
    climb[AXES], climb[ROUND] = 1.0, 0.0
    newton.begin(line_of(climb, m, m), m, clamp(radius, spacing / 256, spacing / 64))
    for j in range(m):
        climb[TRIAL + m + j] = climb[TRIAL + j]
        lines.begin(line_of(climb, m, j), climb[TRIAL + j], radius)


@helper
def bracket(climb: Any, values: Any, points: Any, shift: float, k: int, scan: int) -> None:
    """Give a climb in one action what the scan found around its peak `k`."""
    line = line_of(climb, 1, 0)
    climb[VALUE] = values[k]
    for j in range(max(0, BEST - k), min(VALUES, scan - k + BEST)):
        line[j], line[VALUES + j] = min(shift + points[k + j - BEST], 1.0), values[k + j - BEST]
