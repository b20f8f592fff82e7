"""Sharing a kernel's rows among threads, in parts short enough for Ctrl-C and a progress bar.

The kernels release the interpreter's lock. Numba's own threads would not survive a fork, nor two
solves at once. A row's result depends on no other row, so none depends on the number of threads.
"""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any

from torchfvi.pacing import advanced
from torchfvi.threads import thread_count

_PARTS = 2
_WORTH_A_THREAD = 1.5e6
LONGEST_PART = 5e8
"""In additions: about 0.2 ms, and 0.1 s."""


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(os.cpu_count(), "torchfvi-kernels")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)


def in_parts(kernel: Callable[..., Any], arguments: Any, count: int, cost: float) -> list[Any]:
    """`kernel(*arguments, low, high)` over `count` rows, each of which takes `cost` additions."""
    work = count * cost
    if work < 2 * _WORTH_A_THREAD:
        return [kernel(*arguments, 0, count)]
    threads = max(1, min(thread_count(), int(work / _WORTH_A_THREAD), count))
    # Rows differ in cost, so each thread takes several parts, as it comes free.
    each = min(_PARTS, int(work / (threads * _WORTH_A_THREAD))) if threads > 1 else 1
    parts = min(count, threads * max(each, 1 + int(work / (threads * LONGEST_PART))))
    results: list[Any] = [None] * parts
    waiting = list(range(parts))[::-1]

    def work_off(leads: bool) -> None:
        while True:
            try:
                k = waiting.pop()
            except IndexError:
                return
            results[k] = kernel(*arguments, count * k // parts, count * (k + 1) // parts)
            if leads and work > LONGEST_PART:
                advanced(1 - len(waiting) / parts)

    others = [_pool().submit(work_off, False) for _ in range(threads - 1)]
    try:
        work_off(True)
    finally:
        waiting.clear()
    for other in others:
        if not other.cancel():
            other.result()
    return results
