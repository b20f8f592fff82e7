"""Evaluating a policy on few nodes, where a call from Python would cost more than a product."""

import math
from typing import Any

import numpy as np

from torchfvi.compiled.kernels.intrinsics import at, fma, helper, hold, kernel


@helper
def _product(matrix: Any, rows: int, vector: Any, factor: float, out: Any) -> None:
    starts, columns, weights = matrix
    for i in range(rows):
        total = 0.0
        for k in range(starts[i], starts[i + 1]):
            total = fma(weights[k], vector[columns[k]], total)
        out[i] = total * factor


@helper
def _norm(term: Any, count: int, centred: bool) -> float:
    least, most = math.inf, -math.inf
    for i in range(count):
        least, most = min(least, term[i]), max(most, term[i])
    return (most - least) / 2 if centred else max(-least, most)


@kernel("void(I, I, V, I, I, V, V, V, f8, f8, i8, b1, b1)")
def series(
    starts: Any,
    columns: Any,
    weights: Any,
    inner_starts: Any,
    inner_columns: Any,
    inner_weights: Any,
    x: Any,
    term: Any,
    factor: float,
    target: float,
    count: int,
    hopeful: bool,
    centred: bool,
) -> None:
    """`System.sweeps` in place, for compressed rows times `inner` ones, unless those are empty."""
    rows, middle = len(x), len(inner_starts) - 1
    outer = at(starts, 0), at(columns, 0), at(weights, 0)
    inner = at(inner_starts, 0), at(inner_columns, 0), at(inner_weights, 0)
    averaged, size = np.empty(max(middle, rows)), _norm(at(term, 0), rows, centred)
    for done in range(0, count, 4):
        if size <= target:
            break
        for _ in range(4):
            for i in range(rows):
                at(x, 0)[i] += at(term, 0)[i]
                at(averaged, 0)[i] = at(term, 0)[i]
            _product(inner, middle, at(term, 0), 1.0, at(averaged, 0))
            _product(outer, rows, at(averaged, 0), factor, at(term, 0))
        before, size = size, _norm(at(term, 0), rows, centred)
        if hopeful and done >= 8 and size * (size / before) ** ((count - done) / 4) > target:
            break
    hold(averaged)
