"""How near the inner loops come to the machine's memory bandwidth."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import torch
from cases.tables import random_table
from measure import measure, print_table

import torchfvi as fvi
from torchfvi.bellman.discretisation import CHUNK
from torchfvi.solution.handle import record_of
from torchfvi_envs.economics.growth import Growth

DRAWS = 256


def row(name: str, seconds: float, count: int, size: int, reading: float) -> list[str]:
    rate = count * size / seconds
    return [
        name,
        f"{seconds / count * 1e9:.2f}",
        str(size),
        f"{rate / 1e9:.1f}",
        f"{rate / reading:.0%}",
    ]


def rows() -> Iterator[list[str]]:
    stream = torch.ones(2**26, dtype=torch.float64)
    seconds = measure(stream.sum).seconds
    reading = stream.nbytes / seconds
    yield row("Reading 512 MiB (the bandwidth)", seconds, len(stream), 8, reading)
    for mixing in ("slow", "fast"):
        model = fvi.Tabular(*random_table(100_000, 20, mixing), 0.5)
        matrix = record_of(fvi.solve(model)).discretisation.backup.matrix
        values = torch.rand(100_000, dtype=torch.float64)
        name = f"Sparse product, {'near' if mixing == 'slow' else 'scattered'} successors"
        yield row(
            name,
            measure(partial(matrix.__matmul__, values)).seconds,
            len(matrix.values),
            12,
            reading,
        )
    record = record_of(fvi.solve(Growth(log=False), fvi.Linear(1000), fvi.Sobol(DRAWS)))
    outlook, count = record.outlooks.at(0), 32 * CHUNK // DRAWS
    chunks = (8 * torch.rand(32, CHUNK // DRAWS, DRAWS, dtype=torch.float64)).unbind()
    seconds = measure(lambda: [outlook.future.at([points]).sum(1) for points in chunks]).seconds
    yield row("Linear look-up, in torch", seconds, count * DRAWS, 8, reading)
    sweep = record.greedy.engine.sweep(record.greedy, outlook)
    pairs = np.random.default_rng(0).random((2, count)) * [[4], [1]]
    seconds = measure(partial(sweep.program([]), pairs, sweep.data(outlook, 0, []))).seconds
    yield row("A draw's next state and look-up, compiled", seconds, count * DRAWS, 8, reading)


if __name__ == "__main__":
    with torch.no_grad():
        print_table(["Loop", "ns per entry", "Bytes per entry", "GB/s", "Of the bandwidth"], rows())
