"""The order of cheap and thorough sweeps, where actions are continuous."""

import math

from torchfvi.bellman.operator import Effort
from torchfvi.solvers.run import Run, Sweep


class Schedule:
    """Chooses each sweep's effort: cheap ones while far away, and a global one to finish."""

    def __init__(self, run: Run) -> None:
        self.run, self.effort = run, Effort.GLOBAL
        operator, self._last = run.operator, math.inf
        if operator.greedy.refines and run.plan.iterations is None:
            if run.choice is not None:
                self.effort = Effort.LOCAL
            elif run.cold and operator.scan_is_cheap(
                operator.discretisation.outlook(run.values, True)
            ):
                self.effort = Effort.SCAN
        self._local_sweeps = 0

    def after(self, sweep: Sweep, bound: float, met: bool) -> None:
        """Choose the next effort, given the last sweep and its bound."""
        run = self.run
        if not run.operator.greedy.refines or run.plan.iterations is not None:
            return
        # Near the end policy iteration is Newton's method, so each gain foretells the next.
        expected = bound * (bound / self._last) ** 2 if bound < self._last < math.inf else bound
        self._last = bound
        self._local_sweeps = self._local_sweeps + 1 if sweep.effort is Effort.LOCAL else 0
        if sweep.effort is Effort.SCAN:
            self.effort = Effort.GLOBAL if met or run.changed < 0.2 else Effort.SCAN
            self._last = math.inf
        elif met or expected <= run.tolerance or self._local_sweeps >= 4:
            self.effort = Effort.GLOBAL
        else:
            self.effort = Effort.LOCAL
