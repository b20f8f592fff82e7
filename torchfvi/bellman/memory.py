"""How much memory there is, and how much a solve cannot do without."""

import os
import sys
from pathlib import Path

import torch

from torchfvi.model.problem import Problem

WORKING = 2**26
"""Bytes that any solve may use for its chunks, whatever its budget."""

_MOST_NODES = 2**31 - 1
_CONTAINER_FILES = (
    ("memory.max", "memory.current", "memory.stat", "inactive_file"),
    (
        "memory/memory.limit_in_bytes",
        "memory/memory.usage_in_bytes",
        "memory/memory.stat",
        "total_inactive_file",
    ),
)


def free_memory(device: torch.device) -> int:
    """The bytes that this process could still take, within any container or process limit."""
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    limits = [_system_free(), *container_free(Path("/sys/fs/cgroup")), *_process_free()]
    return max(0, min(limits))


def _entry(path: Path, key: str) -> int | None:
    """The number after `key` in a kernel's table."""
    try:
        words = path.read_text().split()
        return int(words[words.index(key) + 1])
    except (OSError, ValueError):
        return None


def _system_free() -> int:
    available = _entry(Path("/proc/meminfo"), "MemAvailable:")
    if available is not None:
        return 1024 * available
    try:
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") // 2
    except (AttributeError, ValueError):
        return 2**32  # Windows offers the standard library no figure.


def container_free(root: Path) -> list[int]:
    """What each control group under `root` leaves. File pages that can be dropped count as free."""
    free = []
    for limit, usage, statistics, droppable in _CONTAINER_FILES:
        try:
            room = int((root / limit).read_text()) - int((root / usage).read_text())
        except (OSError, ValueError):
            continue
        free.append(room + (_entry(root / statistics, droppable) or 0))
    return free


def _process_free() -> list[int]:
    if sys.platform == "win32":
        return []
    import resource

    free = []
    for kind, key in ((resource.RLIMIT_AS, "VmSize:"), (resource.RLIMIT_DATA, "VmData:")):
        limit = resource.getrlimit(kind)[0]
        if limit != resource.RLIM_INFINITY:
            free.append(limit - 1024 * (_entry(Path("/proc/self/status"), key) or 0))
    return free


def cache_budget(problem: Problem, nodes: int, budget: float | None) -> int:
    """The bytes left for keeping the operator, after the vectors over the nodes.

    Raises ValueError if not even those fit. The default budget is half of the free memory.
    """
    actions = problem.actions
    per_option = len(actions.intervals) + 2 if actions.intervals else int(problem.temperature > 0)
    periods = problem.horizon or 1
    numbers = len(problem.states.columns) + 14 + 3 * actions.combinations * per_option
    needed = nodes * (numbers + 2 * periods * (1 + len(actions.columns))) * problem.dtype.itemsize
    free = free_memory(problem.device)
    limit = free if budget is None else min(free, max(budget, WORKING))
    if needed > limit or nodes > _MOST_NODES:
        source = "is free" if limit == free else "is the memory_budget"
        raise ValueError(
            f"{problem.name} on {nodes:,} nodes needs at least {in_units(needed)} of memory, and "
            f"{in_units(limit)} {source}. Use fewer points per axis, scattered nodes or float32."
        )
    return max(0, int(min(free, free / 2 if budget is None else budget)) - needed)


def in_units(count: float) -> str:
    """A number of bytes, for a message."""
    for unit in ("bytes", "KiB", "MiB", "GiB"):
        if count < 1024:
            return f"{count:.4g} {unit}"
        count /= 1024
    return f"{count:,.1f} TiB"
