"""Scanning one continuous action again, where the values have hardly moved since the last scan.

When the values move by Δ, two actions' values move apart by at most max Δ − min Δ. So a scan that
rose to one peak and fell, by steps larger than that, still does. Only the points about its peak
are needed, and the search finds what it would after a whole scan.
"""

import math
from functools import cached_property

import torch
from torch import Tensor

from torchfvi.approximation.fitted import Fitted
from torchfvi.bellman.discretisation import Outlook
from torchfvi.bellman.search.bracket import Precision, where
from torchfvi.bellman.search.line_search import survey
from torchfvi.bellman.search.objective import Objective

_WINDOW = 5
_LEAST_DRAWS = 8
_LEAST_WORK = 200_000


def pays(f: Objective, precision: Precision) -> bool:
    """Whether a scan of `f` costs enough to be kept, and the bound holds for its future."""
    future = f.outlook.future
    return (
        isinstance(future, Fitted)
        and future.basis.averages
        and future.frontier is None
        and precision.scan >= 3 * _WINDOW
        and f.work >= max(_LEAST_DRAWS * len(f), _LEAST_WORK / precision.scan)
    )


class Scan:
    """The `values` [scan, R] of a whole scan of `f`."""

    def __init__(self, f: Objective, precision: Precision) -> None:
        self.outlook, self.values = f.outlook, f(precision.steps(0, 1, precision.scan))

    @cached_property
    def _shape(self) -> tuple[Tensor, Tensor]:
        """The peaks [R], and the least step [R] away from them; zero where there are several."""
        at, several = survey(self.values)
        steps = self.values.diff(dim=0).abs_().nan_to_num_(math.inf, math.inf)
        beside = torch.stack([at - 1, at]).clamp_(0, len(steps) - 1)
        return at, steps.scatter_(0, beside, math.inf).amin(0).index_fill_(0, several, 0)

    def _moved(self, outlook: Outlook) -> float:
        """How far two actions' values can have moved apart."""
        old, new = self.outlook.future, outlook.future
        assert isinstance(old, Fitted) and isinstance(new, Fitted)
        if outlook.backup is not self.outlook.backup or old.may_be_dead != new.may_be_dead:
            return math.inf
        change = new.filled - old.filled
        if old.dead is not None and new.dead is not None:
            if not torch.equal(old.dead, new.dead) or old.dead.all():
                return math.inf
            change = change[~old.dead]
        least, most = (end.item() for end in change.aminmax())
        if outlook.backup.structure.can_end:
            least, most = min(least, 0), max(most, 0)
        return most - least + 64 * torch.finfo(change.dtype).eps * new.filled.abs().max().item()

    def repeated(self, f: Objective, precision: Precision) -> Tensor | None:
        """A scan of `f`, exact about its peaks and of the right shape; None if little is saved."""
        at, margin = self._shape
        doubtful = where(margin <= self._moved(f.outlook))
        if 2 * len(doubtful) > len(f):
            return None
        points = precision.steps(0, 1, precision.scan)
        first = (at - _WINDOW // 2).clamp_(0, precision.scan - _WINDOW)
        places = torch.arange(precision.scan, device=at.device)[:, None]
        window = first + places[:_WINDOW]
        exact = f(points[window, 0])
        change = (exact - self.values.gather(0, window)).nan_to_num_(0, 0, 0)
        # Beyond the window, each side moves with its edge.
        values = self.values + change.gather(0, (places - first).clamp_(0, _WINDOW - 1))
        values.scatter_(0, window, exact)
        if len(doubtful):
            values[:, doubtful] = f.select(doubtful)(points)
        return values
