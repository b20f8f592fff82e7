"""The machine that runs programs, each instruction on many lanes at once.

A model is data to it, so no model is ever compiled, and nothing of a model's becomes code.
"""

import math
from typing import Any

import numba
import numpy as np
from numba import types

from torchfvi.compiled import instructions as op
from torchfvi.compiled.kernels import intrinsics as fast
from torchfvi.compiled.kernels.intrinsics import at, call, helper, inlined
from torchfvi.compiled.kernels.means import mean

_NUMBERS, _LONG = types.CPointer(types.float64), types.int64
_SIGNATURE = types.float64(types.CPointer(_LONG), _LONG, *[_NUMBERS] * 4, _LONG)


@helper
def _library(which: int, x: float, y: float) -> float:
    """The functions of `instructions.MATH`."""
    if which < 3:
        return math.sin(x) if which == 0 else math.cos(x) if which == 1 else math.tan(x)
    if which < 6:
        return math.asin(x) if which == 3 else math.acos(x) if which == 4 else math.atan(x)
    if which < 9:
        return math.sinh(x) if which == 6 else math.cosh(x) if which == 7 else math.tanh(x)
    if which < 12:
        return math.asinh(x) if which == 9 else math.acosh(x) if which == 10 else math.atanh(x)
    if which < 15:
        return math.log1p(x) if which == 12 else math.expm1(x) if which == 13 else math.log2(x)
    if which < 18:
        return math.log10(x) if which == 15 else math.erf(x) if which == 16 else math.erfc(x)
    return math.lgamma(x) if which == 18 else math.atan2(x, y)


@inlined
def _scalar(numbers: Any, word: int, draw: int) -> float:
    return numbers[(word >> 1) + (word & 1) * draw]


@inlined
def _checked(index: float, count: float, factor: float) -> tuple[float, float]:
    """A float whose bits are the whole `index`, and `factor`; or, out of range, 0 and NaN."""
    inside = (index >= 0) & (index < count)
    whole = fast.bits((index if inside else 0.0) + 2.0**52) & (2**52 - 1)
    return fast.from_bits(whole), factor if inside else math.nan


@inlined
def _rank(table: Any, guide: Any, bucket: float, x: float) -> int:
    """How many entries are at most `x`. The guide counts those of the earlier buckets."""
    k = fast.bits(guide[fast.bits(bucket)])
    k += table[k] <= x
    while table[k] <= x:
        k += 8 if table[k + 7] <= x else 1
    return k


@helper
def _exchange(registers: Any, size: int, listed: int, start: int, stop: int, step: int) -> None:
    """In every other register, swap each lane k with the one that the register `listed` names."""
    for k in range(start, stop, step):
        i = int(registers[listed + k])
        for own in range(0, size, op.STRIDE):
            if own != listed:
                registers[own + i], registers[own + k] = registers[own + k], registers[own + i]


@numba.cfunc(_SIGNATURE, cache=True, error_model="numpy")
def machine(
    words: Any, stage: int, registers: Any, numbers: Any, data: Any, out: Any, n: int
) -> float:
    """Run one stage on `n` lanes. The kernels call it by address, so it is compiled just once."""
    place, stop, draw = words[stage], words[stage + 1], 0
    e = at(registers, words[op.SCRATCH])
    f = at(e, op.STRIDE)
    while place < stop:
        word = at(words, place)
        place += op.WIDTH
        code, p, q, r = word[0], word[5], word[6], word[7]
        d, a = at(registers, word[1]), at(registers, word[2])
        b, c = at(registers, word[3]), at(registers, word[4])
        if code == op.LINE:
            before, factor = _scalar(numbers, p, draw), _scalar(numbers, q, draw)
            after, low, high = _scalar(numbers, r, draw), numbers[word[8]], numbers[word[9]]
            for i in range(n):
                d[i] = fast.clamp((a[i] + before) * factor + after, low, high)
        elif code == op.FILL:
            value = data[p] if q else _scalar(numbers, p, draw)
            for i in range(n):
                d[i] = value
        elif code == op.MULADD:
            for i in range(n):
                d[i] = a[i] * b[i] + c[i]
        elif code == op.SCALED:
            value = data[p] if q else _scalar(numbers, p, draw)
            for i in range(n):
                d[i] = a[i] * value + b[i]
        elif code == op.BELOW:
            for i in range(n):
                x = a[i]
                d[i] = x if x < b[i] else math.nan
        elif code == op.READ or code == op.GATHER:
            # A look-up first finds its places, which vectorises, and then only loads.
            table, high = at(data, p) if code == op.READ else fast.pointer(p), float(q)
            for i in range(1 if word[8] else n):
                d[i], e[i] = _checked(a[i] + r, high, 1.0)
            for i in range(1 if word[8] else n):
                d[i] = e[i] * table[fast.bits(d[i])]
            value = d[0]
            for i in range(n if word[8] else 0):
                d[i] = value
        elif code == op.LOOK or code == op.LERP:
            table, beside, high = at(data, p), at(data, p + r), float(q)
            for i in range(n if code == op.LOOK else 0):
                d[i], e[i] = _checked(a[i], high, b[i])
            for i in range(n if code == op.LOOK else 0):
                k = fast.bits(d[i])
                d[i] = fast.fma(c[i], beside[k], e[i] * table[k])
            degree, beyond = word[8] if code == op.LERP else 0, at(beside, r)
            for i in range(n if degree else 0):
                cell = fast.floor(b[i])
                d[i], e[i] = _checked(fast.fma(cell, float(r * degree), a[i]), high, b[i] - cell)
            for i in range(n if degree == 1 else 0):
                k, share = fast.bits(d[i]), e[i]
                d[i] = fast.fma(share, beside[k], (1 - share) * table[k])
            for i in range(n if degree == 2 else 0):
                k, share = fast.bits(d[i]), e[i]
                rest = 1 - share
                near = fast.fma(share + share, beside[k], rest * table[k])
                d[i] = fast.fma(share * share, beyond[k], rest * near)
        elif code == op.WINDOW:
            listed, high = at(words, word[8] + 2), float(q)
            rows, columns = words[word[8]], words[word[8] + 1]
            for i in range(n):
                x, lane, total = a[i], at(registers, i), math.nan
                if 0 <= x < high:
                    fast.add_rows(e, at(data, p + int(x)), r, lane, listed, rows)
                    total = 0.0
                    for k in range(columns):
                        total = fast.fma(e[k], lane[listed[rows + k]], total)
                d[i] = total
        elif code == op.RANK or code == op.PLACE:
            table, guide, shift = fast.pointer(p), at(fast.pointer(p), r), word[8]
            low, high, gap = table[0], table[q - 1], table[r - 1]
            for i in range(n):
                x = a[i]
                e[i] = x = (x if x < high else high) if x > low else low
                d[i] = fast.from_bits((fast.bits(x - low + gap) - fast.bits(gap)) >> shift)
            for i in range(n if code == op.RANK else 0):
                x = a[i]
                d[i] = _rank(table, guide, d[i], x) if x < high else q
            for i in range(n if code == op.PLACE else 0):
                x = e[i]
                above = _rank(table, guide, d[i], x)
                left = table[above - 1]
                d[i], e[i], f[i] = float(above - 1), x - left, table[above] - left
            for i in range(n if code == op.PLACE else 0):
                x = a[i]
                d[i] += e[i] / f[i] if x == x else x
        elif code == op.PICK:
            a = at(registers, words[p + draw])
            for i in range(n):
                d[i] = a[i]
        elif code == op.ACCUMULATE:
            value = _scalar(numbers, p, draw)
            for i in range(n):
                before, term = d[i], a[i] * value
                d[i] = total = before + term
                b[i] += before - total + term
        elif code == op.STORE:
            d = at(out, (draw * q + p) * n)
            for i in range(n):
                d[i] = a[i]
        elif code == op.SCATTER:
            high = float(q)
            for i in range(n):
                weight = b[i]
                f[i], x = _checked(a[i], high, weight)
                e[i] = x if weight != 0 else weight
            for i in range(n):
                out[i * q + fast.bits(f[i])] += e[i]
        elif code == op.KEEP:
            d = at(e, op.SPARE + p + draw)
            for i in range(n):
                d[2 * q * i], d[2 * q * i + q] = a[i], b[i]
        elif code == op.MEAN:
            for i in range(n):
                a = at(e, op.SPARE + 2 * q * i)
                d[i] = mean(r, a, at(a, q), q, numbers[p >> 1])
        elif code == op.REPEAT:
            place, draw = (q, draw + 1) if draw + 1 < p else (place, 0)
            for i in range(0 if draw else n):
                lost = a[i]
                d[i] += lost if abs(lost) < math.inf else 0.0
        elif code == op.SKIP:
            failures = 0
            for i in range(n):
                failures += a[i] == 0
            place, k = place if failures else q, 0
            for i in range(n if 0 < failures * p <= n else 0):
                d[k], k = i, k + (a[i] == 0)
            d[op.LANES], d[op.LANES + 1] = n, k
            if k:
                _exchange(registers, words[op.SCRATCH], word[1], 0, k, 1)
                n = k
        elif code == op.RESUME:
            n, k = int(a[op.LANES]), int(a[op.LANES + 1])
            if k:
                _exchange(registers, words[op.SCRATCH], word[2], k - 1, -1, -1)
        elif code == op.LIBRARY:
            for i in range(n):
                d[i] = _library(p, a[i], b[i])
        elif code == op.CALL:
            for i in range(n):
                d[i] = call(p, (a[i], np.int32(0)))
        elif code == op.ADD:
            for i in range(n):
                d[i] = a[i] + b[i]
        elif code == op.SUB:
            for i in range(n):
                d[i] = a[i] - b[i]
        elif code == op.MUL:
            for i in range(n):
                d[i] = a[i] * b[i]
        elif code == op.DIV:
            for i in range(n):
                d[i] = a[i] / b[i]
        elif code == op.MIN:
            for i in range(n):
                x, y = a[i], b[i]
                d[i] = y if (y < x) | (y != y) else x
        elif code == op.MAX:
            for i in range(n):
                x, y = a[i], b[i]
                d[i] = y if (y > x) | (y != y) else x
        elif code == op.LT:
            for i in range(n):
                d[i] = 1.0 if a[i] < b[i] else 0.0
        elif code == op.LE:
            for i in range(n):
                d[i] = 1.0 if a[i] <= b[i] else 0.0
        elif code == op.EQ:
            for i in range(n):
                d[i] = 1.0 if a[i] == b[i] else 0.0
        elif code == op.WHERE:
            for i in range(n):
                mask = -np.int64(a[i] != 0)  # By bits, or it becomes a branch.
                d[i] = fast.from_bits(fast.bits(b[i]) & mask | fast.bits(c[i]) & ~mask)
        elif code == op.PROVIDED:
            for i in range(n):
                d[i] = a[i] * (1.0 if b[i] != 0 else math.nan)
        elif code == op.ABS:
            for i in range(n):
                d[i] = abs(a[i])
        elif code == op.FLOOR:
            for i in range(n):
                d[i] = fast.floor(a[i])
        elif code == op.ROUND:
            for i in range(n):
                d[i] = fast.rint(a[i])
        elif code == op.TRUNC:
            for i in range(n):
                d[i] = fast.trunc(a[i])
        elif code == op.SQRT:
            for i in range(n):
                d[i] = math.sqrt(a[i])
        elif code == op.EXP:
            for i in range(n):
                d[i] = fast.exp(a[i])
        elif code == op.EXP2:
            for i in range(n):
                d[i] = fast.exp2(a[i])
        elif code == op.LOG:
            for i in range(n):
                d[i] = fast.log(a[i])
        elif code == op.SINGLE:
            for i in range(n):
                d[i] = np.float32(a[i])
        elif code == op.MIX:  # From the nearer end, as torch does, so that both ends are exact.
            for i in range(n):
                x, y, share = a[i], b[i], c[i]
                near = abs(share) < 0.5
                d[i] = fast.fma(share if near else share - 1, y - x, x if near else y)
        elif code == op.POW:
            for i in range(n):
                d[i] = math.pow(a[i], b[i])
        else:
            for i in range(n):
                d[i] = fast.fmod(a[i], b[i])
    return 0.0
