"""Running a program on batches: its frame of registers, its outputs, and the rows it stores."""

from typing import Any

import numpy as np

from torchfvi.compiled import instructions as op
from torchfvi.compiled.instructions import LANES, STRIDE
from torchfvi.compiled.kernels.intrinsics import at, call, helper, hold, inlined, kernel


@inlined
def run(frame: Any, stage: int, n: int) -> None:
    """A frame is the pointers to a program's words, registers and numbers, and to the data."""
    words, registers, numbers, data = frame
    call(words[op.MACHINE], (words, np.int64(stage), registers, numbers, data, data, np.int64(n)))


@helper
def frame_of(words: Any, registers: Any, numbers: Any, data: Any) -> Any:
    """A frame with its constants in place."""
    frame = at(words, 0), registers, at(numbers, 0), at(data, 0)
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
    frame = frame_of(words, at(registers, 0), numbers, data)
    for first in range(low, high, LANES):
        n = min(LANES, high - first)
        for j in range(words[op.INPUTS]):
            copy(input_of(frame, j), at(inputs, j * inputs.shape[1] + first), n)
        run(frame, op.ROW, n)
        run(frame, op.CANDIDATE, n)
        for j in range(words[op.OUTPUTS]):
            copy(at(out, j * out.shape[1] + first), output_of(frame, j), n)
    hold(registers)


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
    adds up a dense row. The `columns` and `weights` must have room for all that a row can hold.
    """
    room = 2 * entries or size
    lanes = max(1, min(LANES, 2**17 // room))
    registers, stored = np.empty(words[op.REGISTERS]), np.zeros(room * lanes)
    seen = np.zeros(size if entries > 4 else 0, np.int32)
    frame = frame_of(words, at(registers, 0), numbers, data)
    count, out, sound = 0, at(stored, 0), True
    starts[0] = 0
    for first in range(low, high, lanes):
        n = min(lanes, high - first)
        for j in range(words[op.INPUTS]):
            copy(input_of(frame, j), at(inputs, j * inputs.shape[1] + first), n)
        stage = np.int64(op.ROW)  # Every input is a row's, so that is the whole program.
        call(words[op.MACHINE], (frame[0], stage, frame[1], frame[2], frame[3], out, n))
        for i in range(n):
            start, row = count, at(out, i * size)
            for k in range(0 if entries else size):
                weight, row[k] = row[k], 0.0
                if weight != 0:
                    at(columns, 0)[count], at(weights, 0)[count] = k, weight
                    count, sound = count + 1, sound and weight == weight
            for k in range(entries):
                node, weight = out[2 * k * n + i], out[(2 * k + 1) * n + i]
                if weight == 0:
                    continue
                if not (0 <= node < size and weight == weight):
                    sound = False
                elif entries > 4 and at(seen, 0)[int(node)] > start:
                    at(weights, 0)[at(seen, 0)[int(node)] - 1] += weight
                else:
                    at(columns, 0)[count], at(weights, 0)[count] = int(node), weight
                    count += 1
                    if entries > 4:
                        at(seen, 0)[int(node)] = count
            starts[first - low + i + 1] = count
    hold((registers, stored, seen))
    return sound
