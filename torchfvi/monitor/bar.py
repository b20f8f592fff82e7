"""The progress bar."""

import math
import shutil
import time
from typing import Any

from torchfvi.solvers.progress import Progress

_LAYOUT = "{desc} {percentage:3.0f}%|{bar}| {elapsed}{postfix}"
_REFRESH = 0.1
_TYPICAL_SWEEPS = 8


class Bar:
    """Appears after `delay` seconds. It fills by iterations where their number is known, and
    otherwise by the digits that the error bound has gained, of those that it needs. It also moves
    within a long sweep, and never goes back.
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
        self.within_sweep(0.0)

    def within_sweep(self, share: float) -> None:
        if time.monotonic() >= self._next:
            self._next = time.monotonic() + _REFRESH
            self._show(self._latest, share)

    def close(self) -> None:
        if self._bar is not None:
            self._show(self._latest, 0.0)
            self._bar.close()
            self._bar = None

    def _show(self, progress: Progress | None, within: float) -> None:
        if self._bar is None:
            from tqdm import tqdm

            # Left to itself, tqdm shows nothing on a terminal that reports no size.
            columns, rows = shutil.get_terminal_size()
            layout = {"bar_format": _LAYOUT, "ncols": columns - 1, "nrows": rows}
            self._bar = tqdm(desc=self._name, total=1.0, leave=self._stays, **layout)
            self._bar.start_t -= time.monotonic() - self._started
        parts = []
        if progress is not None:
            parts = [f"iteration {progress.iteration:,}", f"{progress.nodes:,} nodes"]
            if progress.coarse:
                parts[1] += " (coarse)"
            if 0 < progress.bound < math.inf:
                parts.append(f"bound {progress.bound:.1e} of {progress.target:.1e}")
        done = 0.0 if progress is None or progress.coarse else self._share(progress)
        total = None if progress is None else progress.total
        done += within * (1 / total if total else (1 - done) / _TYPICAL_SWEEPS)
        self._bar.n = done = min(1.0, max(done, self._bar.n if self._bar.n < 1 else 0.0))
        if 0 < done < 1:
            left = (time.monotonic() - self._started) * (1 - done) / done
            parts.insert(0, f"{self._bar.format_interval(left)} left")
        self._bar.set_postfix_str(", ".join(parts))

    def _share(self, progress: Progress) -> float:
        if progress.total is not None:
            return min(progress.iteration / progress.total, 1.0)
        if progress.bound <= progress.target:
            return 1.0
        if not 0 < progress.target < progress.bound < self._first_bound < math.inf:
            return min(progress.iteration, 2) / _TYPICAL_SWEEPS
        first = math.log(self._first_bound)
        return (first - math.log(progress.bound)) / (first - math.log(progress.target))
