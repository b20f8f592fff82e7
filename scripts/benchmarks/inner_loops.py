"""How near the inner loops come to the machine's memory bandwidth, and what torch.compile adds."""

import argparse
import time
from collections.abc import Callable, Iterator
from typing import Any

import torch
from cases.tables import random_table
from measure import measure, print_table

import torchfvi as fvi
from torchfvi.bellman.discretisation import CHUNK
from torchfvi_envs.economics.growth import Growth


def row(name: str, call: Callable[[], Any], count: int, size: int, copying: float) -> list[str]:
    seconds = measure(call).seconds
    rate = count * size / seconds
    return [
        name,
        f"{seconds / count * 1e9:.2f}",
        str(size),
        f"{rate / 1e9:.1f}",
        f"{rate / copying:.0%}",
    ]


def rows(compiled: bool) -> Iterator[list[str]]:
    stream = torch.ones(2**26, dtype=torch.float64)
    reading = stream.nbytes / measure(stream.sum).seconds
    yield row("Reading 512 MiB (the bandwidth)", stream.sum, len(stream), 8, reading)
    for mixing in ("slow", "fast"):
        model = fvi.Tabular(*random_table(100_000, 20, mixing), 0.5)
        matrix = fvi.solve(model)._discretisation.backup.matrix
        values = torch.rand(100_000, dtype=torch.float64)
        name = f"Sparse product, {'near' if mixing == 'slow' else 'scattered'} successors"
        yield row(name, lambda m=matrix, v=values: m @ v, len(matrix.values), 12, reading)
    future = fvi.solve(Growth(log=False), approximator=fvi.Linear(1000))._outlooks.at(0).future
    chunks = (8 * torch.rand(32, CHUNK, dtype=torch.float64)).unbind()

    def look_up(points: torch.Tensor) -> torch.Tensor:
        return future.at([points])

    count = len(chunks) * CHUNK
    yield row("Linear look-up", lambda: [look_up(c).sum() for c in chunks], count, 8, reading)
    if compiled:
        fused, start = torch.compile(look_up), time.perf_counter()
        fused(chunks[0])
        name = f"The same, after {time.perf_counter() - start:.0f} s in torch.compile"
        yield row(name, lambda: [fused(c).sum() for c in chunks], count, 8, reading)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--compile", action="store_true", help="needs a C++ compiler")
    with torch.no_grad():
        header = ["Loop", "ns per entry", "Bytes per entry", "GB/s", "Of the bandwidth"]
        print_table(header, rows(parser.parse_args().compile))
