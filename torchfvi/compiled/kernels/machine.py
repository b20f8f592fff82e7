"""The machine that runs programs, each instruction on many lanes at once.

A model is data to it, so no model is ever compiled, and nothing of a model's becomes code.
"""

import math
from typing import Any

import numba
import numpy as np
from numba import types

from torchfvi.compiled import instructions as op
from torchfvi.compiled.instructions import LANES, STRIDE
from torchfvi.compiled.kernels import intrinsics as fast
from torchfvi.compiled.kernels.intrinsics import at, call, helper, inlined, kernel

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
def _rank(table: Any, count: int, buckets: int, shift: int, x: float) -> int:
    """Buckets by the bits of the distance from the first entry suit even and geometric tables."""
    if not table[0] <= x < table[count - 1]:
        return 0 if x < table[0] else count
    gap = table[count]
    bucket = min((fast.bits(x - table[0] + gap) - fast.bits(gap)) >> shift, buckets - 1)
    low, high = int(table[count + 1 + bucket]), int(table[count + 2 + bucket])
    while high - low > 2:
        middle = (low + high) >> 1
        low, high = (middle + 1, high) if table[middle] <= x else (low, middle)
    low += table[low] <= x
    return low + (table[low] <= x)


@numba.cfunc(_SIGNATURE, cache=True, error_model="numpy")
def machine(
    words: Any, stage: int, registers: Any, numbers: Any, data: Any, out: Any, n: int
) -> float:
    """Run one stage on `n` lanes. The kernels call it by address, so it is compiled just once."""
    place, stop, draw = words[stage], words[stage + 1], 0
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
            value = _scalar(numbers, p, draw)
            for i in range(n):
                d[i] = value
        elif code == op.MULADD:
            for i in range(n):
                d[i] = a[i] * b[i] + c[i]
        elif code == op.BELOW:
            for i in range(n):
                x = a[i]
                d[i] = x if x < b[i] else math.nan
        elif code == op.READ or code == op.GATHER:
            table, low, high = (
                at(data if code == op.READ else numbers, p + r),
                -r + 0.0,
                q - r + 0.0,
            )
            for i in range(1 if word[8] else n):
                x = a[i]
                d[i] = table[int(x)] if low <= x < high else math.nan
            value = d[0]
            for i in range(n if word[8] else 0):
                d[i] = value
        elif code == op.LOOK:
            table, beside, high = at(data, p), at(data, p + r), float(q)
            for i in range(n):
                x = a[i]
                d[i] = b[i] * table[int(x)] + c[i] * beside[int(x)] if 0 <= x < high else math.nan
        elif code == op.LERP:
            table, beside, high, step = at(data, p), at(data, p + r), float(q), float(r)
            for i in range(n):
                cell = fast.floor(b[i])
                x, share = fast.fma(cell, step, a[i]), b[i] - cell
                inside = 0 <= x < high
                d[i] = (1 - share) * table[int(x)] + share * beside[int(x)] if inside else math.nan
        elif code == op.RANK:
            table, shift = at(numbers, p), word[8]
            for i in range(n):
                d[i] = _rank(table, q, r, shift, a[i])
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
                if 0 <= a[i] < high:
                    out[i * q + int(a[i])] += b[i]
                elif b[i] != 0:
                    out[i * q] = math.nan
        elif code == op.REPEAT:
            place, draw = (q, draw + 1) if draw + 1 < p else (place, 0)
            for i in range(0 if draw else n):
                lost = a[i]
                d[i] += lost if abs(lost) < math.inf else 0.0
        elif code == op.SKIP:
            failures = 0
            for i in range(n):
                d[i] = b[i]
                failures += a[i] == 0
            place = place if failures else q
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
        elif code == op.FMA:
            for i in range(n):
                d[i] = fast.fma(a[i], b[i], c[i])
        elif code == op.POW:
            for i in range(n):
                d[i] = math.pow(a[i], b[i])
        else:
            for i in range(n):
                d[i] = fast.fmod(a[i], b[i])
    return 0.0


@inlined
def run(frame: Any, stage: int, n: int) -> None:
    """A frame is the pointers to a program's words, registers and numbers, and to the data."""
    words, registers, numbers, data = frame
    call(words[op.MACHINE], (words, np.int64(stage), registers, numbers, data, data, np.int64(n)))


@helper
def frame_of(words: Any, registers: Any, numbers: Any, data: Any) -> Any:
    """A frame with its constants in place."""
    frame = at(words, 0), at(registers, 0), at(numbers, 0), at(data, 0)
    run(frame, op.CONSTANTS, LANES)
    return frame


@inlined
def input_of(frame: Any, j: int) -> Any:
    return at(frame[1], j * STRIDE)


@inlined
def output_of(frame: Any, j: int) -> Any:
    return at(frame[1], frame[0][op.FIRST_OUTPUT + j])


@helper
def copy(target: Any, source: Any, n: int) -> None:
    for i in range(n):
        target[i] = source[i]


@kernel("void(W, V, V, M, M, i8, i8)")
def apply(words: Any, numbers: Any, data: Any, inputs: Any, out: Any, low: int, high: int) -> None:
    """The outputs [outputs, n] of a program at the columns `low` to `high` of its inputs."""
    registers = np.empty(words[op.REGISTERS])
    frame = frame_of(words, registers, numbers, data)
    for first in range(low, high, LANES):
        n = min(LANES, high - first)
        for j in range(words[op.INPUTS]):
            copy(input_of(frame, j), at(inputs, j * inputs.shape[1] + first), n)
        run(frame, op.ROW, n)
        run(frame, op.CANDIDATE, n)
        for j in range(words[op.OUTPUTS]):
            copy(at(out, j * out.shape[1] + first), output_of(frame, j), n)
    fast.hold(registers)


@kernel("b1(W, V, V, M, i8, i8, I, I, V, i8, i8)")
def transitions(
    words: Any,
    numbers: Any,
    data: Any,
    inputs: Any,
    entries: int,
    size: int,
    starts: Any,
    columns: Any,
    weights: Any,
    low: int,
    high: int,
) -> bool:
    """Compressed rows with `size` columns. Repeats are merged. False if there was a fault.

    For each input, the program stores `entries` pairs of a node and a weight; or, if that is zero,
    adds up a dense row.
    """
    room = 2 * entries or size
    lanes = max(1, min(LANES, 2**16 // room))
    registers, stored = np.empty(words[op.REGISTERS]), np.zeros(room * lanes)
    seen = np.zeros(size if entries > 4 else 0, np.int32)
    frame = frame_of(words, registers, numbers, data)
    count, out, sound = 0, at(stored, 0), True
    starts[0] = 0
    for first in range(low, high, lanes):
        n = min(lanes, high - first)
        for j in range(words[op.INPUTS]):
            copy(input_of(frame, j), at(inputs, j * inputs.shape[1] + first), n)
        stage = np.int64(op.ROW)  # Every input is a row's, so that is the whole program.
        call(words[op.MACHINE], (frame[0], stage, frame[1], frame[2], frame[3], out, n))
        for i in range(n):
            start = count
            for k in range(entries or size):
                if entries:
                    node, weight = out[2 * k * n + i], out[(2 * k + 1) * n + i]
                else:
                    node, weight, out[i * size + k] = float(k), out[i * size + k], 0.0
                if weight == 0:
                    continue
                if not (0 <= node < size and weight == weight):
                    sound = False
                elif entries > 4 and seen[int(node)] > start:
                    weights[seen[int(node)] - 1] += weight
                elif count < len(columns):
                    columns[count], weights[count] = int(node), weight
                    count += 1
                    if entries > 4:
                        seen[int(node)] = count
                else:
                    sound = False
            starts[first - low + i + 1] = count
    fast.hold((registers, stored))
    return sound
