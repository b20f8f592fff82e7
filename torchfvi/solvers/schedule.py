"""How thorough each sweep's search is: cheap while far from the answer, and global to finish."""

import math

from torchfvi.bellman.search.settings import Effort
from torchfvi.solvers.run import Run, Sweep

_MOST_LOCAL = 4
_LIGHT = 1_000_000
"""In look-ups, a full search that costs less than the rest of an iteration."""
_SLACK = 0.01
"""The share of a sweep's expected residual that its search may leave on the table."""


class Schedule:
    """Plans the sweeps of a run whose bound is `amplification` times the residual."""

    def __init__(self, run: Run, amplification: float) -> None:
        self.run, self.amplification = run, max(amplification, 1.0)
        self.active = run.operator.greedy.refines and run.task.iterations is None
        self.effort, self.expected = Effort.GLOBAL, 0.0
        self._last, self._local_sweeps = math.inf, 0
        if self.active and run.cold:
            self.effort = Effort.SCAN
        elif self.active:
            # From a good start there are too few scans to repay keeping their rows.
            run.operator.store.worthwhile = False
            self.expected = run.expected
            if run.choice is not None and not 0 < self.expected <= run.task.tolerance:
                self.effort = Effort.LOCAL

    def sweep(self, damping: float = 1.0) -> Sweep:
        """The next sweep. It is `conclusive` if its search left nothing that matters."""
        final = self.run.finest / 4
        slack = final if self.run.polishing else max(final, _SLACK * self.expected)
        sweep = self.run.sweep(self.effort, slack / self.amplification, damping)
        thorough = slack <= 2 * final
        sweep.conclusive = not self.active or (sweep.effort is Effort.GLOBAL and thorough)
        return sweep

    def _scan_loss(self) -> float:
        """A guess at the bound of the first sweep that looks between the scan's points."""
        run = self.run
        guess = run.scale * run.operator.greedy.precision.spacing**2 / 10
        return guess if guess > 25 * run.tolerance else 0.0

    def after(self, sweep: Sweep, bound: float, met: bool) -> None:
        """Choose the next effort, given the last sweep and its bound."""
        if not self.active:
            return
        run, last, self._last = self.run, self._last, bound
        if sweep.effort is Effort.SCAN:
            is_light = run.operator.compiled_work < _LIGHT
            if met or is_light or run.changed < 0.2 or len(run.history) > 30:
                self.effort, self._last = Effort.GLOBAL, math.inf
                self.expected = self._scan_loss()
            return
        # Near the end policy iteration is Newton's method, so each gain foretells the next.
        self.expected = bound * (bound / last if bound < last < math.inf else 0.01)
        self._local_sweeps = self._local_sweeps + 1 if sweep.effort is Effort.LOCAL else 0
        if met or not self.expected < math.inf:
            self.expected = 0.0
        ending = run.polishing or self.expected <= 25 * run.tolerance
        hopping = run.operator.greedy.dimension == 1 and run.hopped
        due = (ending or self._local_sweeps >= _MOST_LOCAL) and not run.task.coarse
        self.effort = Effort.GLOBAL if due or hopping else Effort.LOCAL
