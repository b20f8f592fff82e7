"""How near the inner loops come to the machine's memory bandwidth, and what torch.compile adds."""

import argparse
from collections.abc import Iterator
from functools import partial
from typing import Any

import torch
from cases.tables import random_table
from measure import duration, measure, once, print_table

import torchfvi as fvi
from torchfvi.bellman.discretisation import CHUNK
from torchfvi_envs.economics.growth import Growth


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
        matrix = fvi.solve(model)._discretisation.backup.matrix
        values = torch.rand(100_000, dtype=torch.float64)
        name = f"Sparse product, {'near' if mixing == 'slow' else 'scattered'} successors"
        yield row(
            name,
            measure(partial(matrix.__matmul__, values)).seconds,
            len(matrix.values),
            12,
            reading,
        )
    future = fvi.solve(Growth(log=False), approximator=fvi.Linear(1000))._outlooks.at(0).future
    chunks = (8 * torch.rand(32, CHUNK, dtype=torch.float64)).unbind()
    seconds = measure(lambda: [future.at([points]).sum() for points in chunks]).seconds
    yield row("Linear look-up", seconds, len(chunks) * CHUNK, 8, reading)


class Steering(fvi.SDP):
    """Both next states depend on the state, the action and the shocks, so no structure helps."""

    def __init__(self) -> None:
        box = fvi.Interval(-3, 3)
        super().__init__(
            states={"p": box, "q": box}, actions={"c": fvi.Interval(-1, 1)}, discount=0.9
        )

    def shocks(self, x: Any, a: Any) -> dict[str, Any]:
        return dict.fromkeys("ef", torch.distributions.Normal(0.0, 0.1))

    def transition(self, x: Any, a: Any, u: Any) -> fvi.Transition:
        state = {"p": 0.5 * x.p + 0.2 * x.q + a.c + u.e, "q": 0.5 * x.q - 0.5 * a.c + u.f}
        return fvi.Transition(state, -(x.p**2 + x.q**2 + a.c**2))


def compiling() -> list[str]:
    options: dict[str, Any] = {"approximator": fvi.Linear(200), "sampler": fvi.Sobol(128)}
    runs = [
        once(partial(fvi.solve, Steering(), compile=on, **options)) for on in (False, True, True)
    ]
    plain, _, fused = (run.result.value(run.result.nodes) for run in runs)
    return [*(duration(run.seconds) for run in runs), f"{(plain - fused).abs().max():.0e}"]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--compile", action="store_true", help="needs a C++ compiler")
    chosen = parser.parse_args()
    with torch.no_grad():
        header = ["Loop", "ns per entry", "Bytes per entry", "GB/s", "Of the bandwidth"]
        print_table(header, rows())
    if chosen.compile:
        print()
        print_table(
            ["Plain", "Compiled, first time", "Compiled, again", "Difference"], [compiling()]
        )
