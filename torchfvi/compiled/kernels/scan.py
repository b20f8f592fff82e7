"""Every candidate at every row: the whole search over discrete actions, and its start otherwise."""

import math
from typing import Any

import numpy as np

from torchfvi.compiled import instructions as op
from torchfvi.compiled.instructions import LANES
from torchfvi.compiled.kernels.frames import copy, frame_of, input_of, output_of, run
from torchfvi.compiled.kernels.intrinsics import at, helper, hold, kernel


@helper
def spread(frame: Any, rows: Any, stride: int, n: int, count: int) -> int:
    """Load `n` rows as often as the lanes hold them, for `count` candidates. Returns how often."""
    times = min(LANES // n, count)
    for j in range(frame[0][op.ROW_INPUTS]):
        for k in range(times):
            copy(at(input_of(frame, j), k * n), at(rows, j * stride), n)
    run(frame, op.ROW, times * n)
    return times


@helper
def load(frame: Any, candidates: Any, stride: int, n: int, times: int) -> None:
    """Put so many candidates beside the rows that were `spread`."""
    first = frame[0][op.ROW_INPUTS]
    for j in range(frame[0][op.INPUTS] - first):
        for k in range(times):
            lanes, value = at(input_of(frame, first + j), k * n), candidates[j * stride + k]
            for i in range(n):
                lanes[i] = value


@helper
def _improve(top: Any, chosen: Any, values: Any, k: int, n: int) -> int:
    """Take the option `k` wherever it is the first or beats the `top`. Returns the faults."""
    faults = 0
    for i in range(n):
        new, old, before = values[i], top[i], chosen[i]
        wins = (new > old) | (k == 0)
        faults += not new < math.inf
        chosen[i], top[i] = (k if wins else before), (new if wins else old)
    return faults


@kernel("b1(W, V, V, M, M, V, W, M, i8, i8)")
def enumerate_options(
    words: Any,
    numbers: Any,
    data: Any,
    rows: Any,
    options: Any,
    value: Any,
    option: Any,
    q: Any,
    low: int,
    high: int,
) -> bool:
    """The best of the `options` [columns, D] at the `rows` [columns, B] from `low` to `high`.

    All their values go to `q` [B, D], unless that is empty. False if there was a fault.
    """
    registers = np.empty(words[op.REGISTERS])
    frame = frame_of(words, at(registers, 0), numbers, data)
    count, faults, blocks = options.shape[1], 0, -(-(high - low) // LANES)
    for block in range(blocks):
        first = low + (high - low) * block // blocks
        n = low + (high - low) * (block + 1) // blocks - first
        times = spread(frame, at(rows, first), rows.shape[1], n, count)
        for start in range(0, count, times):
            stop = min(start + times, count)
            load(frame, at(options, start), count, n, stop - start)
            run(frame, op.CANDIDATE, (stop - start) * n)
            for k in range(start, stop):
                own = at(output_of(frame, 0), (k - start) * n)
                faults += _improve(at(value, first), at(option, first), own, k, n)
                for i in range(n if len(q) else 0):
                    q[first + i, k] = own[i]
    hold(registers)
    return faults == 0


@kernel("i8(W, V, V, M, M, M, M, i8, i8)")
def induct(
    words: Any,
    numbers: Any,
    data: Any,
    pairs: Any,
    options: Any,
    values: Any,
    actions: Any,
    first: int,
    count: int,
) -> int:
    """Up to `count` periods from `first` down, each on the `values` [periods, N] of the next.

    The inputs are `pairs` [columns, D · N], and the `actions` [periods, N · columns]. It stops
    before a fault or a dead node, and returns the periods done.
    """
    size, (width, choices), total = values.shape[1], options.shape, pairs.shape[1]
    # Each block of pairs has its own registers, so that its inputs are put in place just once.
    room, blocks, done = words[op.REGISTERS], -(-total // LANES), 0
    registers, option = np.empty(room * blocks), np.empty(size, np.int64)
    for block in range(blocks):
        frame, start = frame_of(words, at(registers, block * room), numbers, data), block * LANES
        for j in range(len(pairs)):
            copy(input_of(frame, j), at(pairs, j * total + start), min(LANES, total - start))
    while done < count:
        t = first - done
        value, action, faults = at(values, t * size), at(actions, t * size * width), 0
        data[0], k, i = t, 0, 0
        copy(at(data, 1), at(value, size), size)
        for block in range(blocks):
            frame = at(words, 0), at(registers, block * room), at(numbers, 0), at(data, 0)
            q, left = output_of(frame, 0), min(LANES, total - block * LANES)
            run(frame, op.ROW, left)
            while left:
                n = min(left, size - i)
                faults += _improve(at(value, i), at(option, i), q, k, n)
                q, left, k, i = at(q, n), left - n, k + (i + n == size), (i + n) % size
        for i in range(size):
            faults += value[i] == -math.inf
        if faults:
            break
        for j in range(width):
            for i in range(size):
                action[i * width + j] = at(options, j * choices)[at(option, 0)[i]]
        done += 1
    hold((registers, option))
    return done
