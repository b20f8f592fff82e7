"""How much memory there is, and refusing what would take more."""

import os
import sys
from pathlib import Path

import torch

from torchfvi.errors import in_digits

_HOST = torch.device("cpu")
_TRIFLE = 2**24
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


def require_memory(what: str, needed: int, cure: str = "", device: torch.device = _HOST) -> None:
    """Refuse `what`, before it is begun, if the bytes that it takes are not free."""
    if needed > _TRIFLE and needed > (free := free_memory(device)):
        raise ValueError(
            f"{what} needs at least {in_units(needed)} of memory, and {in_units(free)} is free. "
            f"{cure}".rstrip()
        )


def in_units(count: float) -> str:
    """A number of bytes, for a message."""
    for power, unit in enumerate(("bytes", "KiB", "MiB", "GiB", "TiB")):
        if count < 1024 ** (power + 1):
            return f"{count / 1024**power:.4g} {unit}"
    return f"{in_digits(int(count) >> 40)} TiB"
