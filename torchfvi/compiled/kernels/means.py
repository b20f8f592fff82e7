"""The means that preferences put in the place of the expectation. Both overwrite their draws."""

import math
from typing import Any

from torchfvi.compiled.kernels.intrinsics import exp, helper, inlined, log


@inlined
def _exponential(values: Any, weights: Any, n: int, mass: float, rate: float) -> float:
    """log E exp(rate · values) / rate, with the weights taken as shares of their `mass`."""
    top, total = -math.inf, 0.0
    for k in range(n):
        top = rate * values[k] if rate * values[k] > top else top
    for k in range(n):
        values[k] = exp(rate * values[k] - top)
    for k in range(n):
        total += weights[k] * values[k]
    return (log(total / mass) + top) / rate


@inlined
def _tail(values: Any, weights: Any, n: int, level: float) -> float:
    """The mean of the worst `level`, by quickselect."""
    total, lacking = 0.0, level
    while n and lacking > 0:
        pivot, below, equal, part = values[n // 2], 0.0, 0.0, 0.0
        for k in range(n):
            weight = weights[k] * (values[k] < pivot)
            below, part = below + weight, part + weight * values[k]
            equal += weights[k] * (values[k] == pivot)
        side, kept = -1.0, 0
        if below <= lacking:
            taken = equal if equal < lacking - below else lacking - below
            total, lacking, side = total + part + taken * pivot, lacking - below - taken, 1.0
        for k in range(n):
            value = values[k]
            values[kept], weights[kept] = value, weights[k]
            kept += side * value > side * pivot
        n = kept
    return total / level


@helper
def mean(kind: int, values: Any, weights: Any, count: int, parameter: float) -> float:
    """One of the graph's `MEANS`. Where the expectation is -inf or NaN, so is this."""
    total, mass, n = 0.0, 0.0, 0
    for k in range(count):
        if weights[k] != 0:
            values[n], weights[n] = values[k], weights[k]
            total, mass, n = total + values[n] * weights[n], mass + weights[n], n + 1
    if not (n and abs(total) < math.inf):
        return total
    if kind:
        return _tail(values, weights, n, parameter)
    return _exponential(values, weights, n, mass, parameter) if parameter else total / mass
