"""Timing a call warm, and finding the memory that it takes."""

import ctypes
import gc
import math
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any


@dataclass
class Measured:
    seconds: float
    """The best of the warm runs."""
    mebibytes: float
    """The peak resident memory of one run, above what was resident before it."""
    result: Any
    call: Callable[[], Any] | None = None
    """What was timed, if it can be timed again."""


@dataclass
class Comparison:
    """One row of the table. Each error is the largest distance from the same reference."""

    problem: str
    peer: str
    ours: Measured
    theirs: Measured
    errors: tuple[float, float]
    allowed: float
    """The error up to which the answers count as agreeing."""


def _resident(key: str) -> float:
    words = Path("/proc/self/status").read_text().split()
    return int(words[words.index(key) + 1]) / 1024


def once(call: Callable[[], Any]) -> Measured:
    """One run, from a trimmed heap. Memory is only measured on Linux."""
    gc.collect()
    try:
        ctypes.CDLL("libc.so.6").malloc_trim(0)
        Path("/proc/self/clear_refs").write_text("5")  # Resets the high-water mark.
        before = _resident("VmRSS:")
    except OSError:
        before = math.nan
    start = time.perf_counter()
    result = call()
    seconds = time.perf_counter() - start
    return Measured(seconds, before if math.isnan(before) else _resident("VmHWM:") - before, result)


def measure(call: Callable[[], Any], seconds: float = 1.0) -> Measured:
    """Warm `call` up, and then repeat it for about so many `seconds`."""
    call()
    best = replace(once(call), call=call)
    _repeat(best, seconds)
    return best


def alternate(contestants: list[Measured], rounds: int = 4) -> None:
    """Time the contestants again in turns, so that a slow spell of the machine favours none."""
    if all(own.call is not None and own.seconds < 10 for own in contestants):
        for own in contestants * rounds:
            _repeat(own, 0.5)


def _repeat(best: Measured, seconds: float) -> None:
    assert best.call is not None
    time.sleep(0.3)  # The threads of the last contestant spin for a while.
    for _ in range(min(30, math.ceil(seconds / best.seconds))):
        start = time.perf_counter()
        best.call()
        best.seconds = min(best.seconds, time.perf_counter() - start)


def duration(seconds: float) -> str:
    return f"{seconds * 1e3:.3g} ms" if seconds < 0.9995 else f"{seconds:.3g} s"


def print_table(header: list[str], rows: Iterable[list[str]]) -> None:
    """A Markdown table, row by row as they come."""
    print("| " + " | ".join(header) + " |\n|" + "---|" * len(header), flush=True)
    for row in rows:
        print("| " + " | ".join(row) + " |", flush=True)
