"""The search over continuous actions at one batch of states, for each discrete option."""

import math
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from torchfvi.bellman.discretisation import Outlook
from torchfvi.bellman.search import direction_set, post_decision
from torchfvi.bellman.search.bracket import Peak, Precision, where
from torchfvi.bellman.search.objective import Objective
from torchfvi.bellman.search.settings import Effort
from torchfvi.model.bounds import inactions
from torchfvi.model.devices import HOST
from torchfvi.model.speculation import speculated
from torchfvi.model.tensors import Named, count_of


class Searcher:
    """Holds what stays the same from sweep to sweep. Its results have B·D rows, by state."""

    def __init__(self, outlook: Outlook, x: Named, discrete: dict[int, Tensor]) -> None:
        """`discrete` holds the value [D] of each discrete column in each option."""
        actions, states = outlook.backup.problem.actions, count_of(x)
        self.dimension, self.count = len(actions.intervals), states * actions.combinations
        if actions.combinations > 1:
            x = {name: own.repeat_interleave(actions.combinations, 0) for name, own in x.items()}
        chosen = {i: values.repeat(states)[None] for i, values in discrete.items()}
        self.objective, allowed = Objective(outlook, x, chosen).settled()
        self.rows = None if allowed is None else where(allowed)
        """The rows whose option is within its bounds, unless all are."""
        if self.rows is not None:
            self.objective = self.objective.select(self.rows)
        self.inactions = inactions(actions)
        self.estimate: post_decision.ScanEstimate | None = None

    def search(
        self,
        outlook: Outlook,
        precision: Precision,
        effort: Effort,
        warm: tuple[Tensor, Tensor] | None,
        scanned: Tensor | None,
    ) -> Peak:
        """The best shares [B·D, m].

        `warm` holds the last shares [B·D, m] and radii, which the result is no worse than, and
        `scanned` [B·D, points] the values of the scan, if they are known.
        """
        f, rows = replace(self.objective, outlook=outlook), self.rows
        if rows is None:
            return self._found(f, precision, effort, warm, scanned)
        blank = torch.zeros(self.count, dtype=precision.dtype, device=precision.device)
        peak = Peak(
            blank[:, None].repeat(1, self.dimension), blank - math.inf, blank + precision.spacing
        )
        if not len(rows):
            return peak
        warm = warm and (warm[0][rows], warm[1][rows])
        return peak.replaced(
            self._found(f, precision, effort, warm, None if scanned is None else scanned[rows]),
            rows,
        )

    def _found(
        self,
        f: Objective,
        precision: Precision,
        effort: Effort,
        warm: tuple[Tensor, Tensor] | None,
        scanned: Tensor | None,
    ) -> Peak:
        climbs = effort is Effort.LOCAL and warm is not None
        # What is kept for later sweeps is not made on speculation.
        estimates = self._estimates(f, precision) if scanned is None and not climbs else None
        work = partial(self._peak, f, precision, effort, warm, scanned, estimates)
        problem = f.outlook.backup.problem
        return work() if problem.device == HOST else speculated(work, problem.refuted)

    def _peak(
        self,
        f: Objective,
        precision: Precision,
        effort: Effort,
        warm: tuple[Tensor, Tensor] | None,
        scanned: Tensor | None,
        estimates: Tensor | None,
    ) -> Peak:
        if effort is Effort.LOCAL and warm is not None:
            peak = direction_set.climb(f, *warm, precision)
        elif estimates is not None:
            if effort is Effort.SCAN:
                return direction_set.best_estimated(f, estimates, self.dimension, precision)
            peak = direction_set.screened_search(f, estimates, self.dimension, precision, warm)
        elif effort is Effort.SCAN:
            return direction_set.best_scanned(
                f(*direction_set.scan_points(self.dimension, precision)), self.dimension, precision
            )
        else:
            known = None if scanned is None else scanned.T.contiguous()
            peak = direction_set.search(f, self.dimension, precision, known)
            peak = peak if warm is None else peak.improved(direction_set.value_at(f, *warm))
        for j, i in self.inactions.items() if precision.spacing > precision.tolerance else ():
            point = peak.point.clone()
            point[:, j] = f.zero(i, point)
            peak = peak.improved(direction_set.value_at(f, point, peak.radius))
        if warm is None:
            return peak
        moved = (peak.point - warm[0]).abs_().amax(1)
        return peak._replace(
            radius=torch.maximum(moved / 8, peak.radius).clamp_(
                min(precision.tolerance, precision.spacing), precision.spacing
            )
        )

    def _estimates(self, f: Objective, precision: Precision) -> Tensor | None:
        # A query's answer must not depend on the rest of its batch, so only sweeps estimate.
        if not precision.sweeping or not post_decision.applies(f.outlook):
            return None
        if self.estimate is None or self.estimate.backup is not f.outlook.backup:
            self.estimate = post_decision.ScanEstimate(f, precision)
        return self.estimate(f.outlook) if self.estimate.usable else None
