"""The progress bar."""

import math
import shutil
import time
from typing import Any

from torchfvi.solvers.progress import Progress

_LAYOUT = "{desc} {percentage:3.0f}%|{bar}| {elapsed}{postfix}"
_REFRESH = 0.1


class Bar:
    """Appears after `delay` seconds. It fills by iterations where their number is known, and
    otherwise by the digits that the error bound has gained, of those that it needs.
    """

    def __init__(self, name: str, delay: float) -> None:
        self._name, self._started = name, time.monotonic()
        self._next, self._stays = self._started + delay, delay == 0
        self._bar: Any = None
        self._latest: Progress | None = None
        self._first_bound = math.inf

    def watch(self, progress: Progress) -> None:
        if progress.iteration == 1 or self._first_bound == math.inf:
            self._first_bound = progress.bound
        self._latest = progress
        if time.monotonic() >= self._next:
            self._next = time.monotonic() + _REFRESH
            self._show(progress)

    def close(self) -> None:
        if self._bar is not None and self._latest is not None:
            self._show(self._latest)
            self._bar.close()
            self._bar = None

    def _show(self, progress: Progress) -> None:
        if self._bar is None:
            from tqdm import tqdm

            # Left to itself, tqdm shows nothing on a terminal that reports no size.
            columns, rows = shutil.get_terminal_size()
            layout = {"bar_format": _LAYOUT, "ncols": columns - 1, "nrows": rows}
            self._bar = tqdm(desc=self._name, total=1.0, leave=self._stays, **layout)
            self._bar.start_t -= time.monotonic() - self._started
        parts = [f"iteration {progress.iteration:,}", f"{progress.nodes:,} nodes"]
        if progress.coarse:
            parts[1] += " (coarse)"
        if 0 < progress.bound < math.inf:
            parts.append(f"bound {progress.bound:.1e} of {progress.target:.1e}")
        self._bar.n = self._share(progress)
        self._bar.set_postfix_str(", ".join(parts))

    def _share(self, progress: Progress) -> float:
        if progress.total is not None:
            return min(progress.iteration / progress.total, 1.0)
        if progress.bound <= progress.target:
            return 1.0
        if not 0 < progress.target < progress.bound < self._first_bound < math.inf:
            return 0.0
        first = math.log(self._first_bound)
        return (first - math.log(progress.bound)) / (first - math.log(progress.target))
