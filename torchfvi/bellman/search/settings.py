"""The settings of the search over continuous actions, and the rule that ends it.

A peak is refined until its bracket is narrower than `Search.tolerance`, or until the bracket's
second difference is within the slack plus `ROUNDINGS` roundings of its best value. The slack is one
number for a sweep, in the value's units. The solver sets it from the local differences of the
values, and a query has none. The value returned is always one that was evaluated at its action.
"""

import enum
from dataclasses import dataclass

from torchfvi.errors import require_count, require_positive

ROUNDINGS = 8

_DEFAULT_SCANS = {1: 33, 2: 17, 3: 7, 4: 5}


class Effort(enum.Enum):
    """How a sweep treats continuous actions. Only a global sweep can show convergence."""

    SCAN = "the scan's points alone"
    LOCAL = "near the last sweep's actions"
    GLOBAL = "the scan, and the refinement of its peaks"


@dataclass(frozen=True)
class Search:
    """A global scan of each continuous action's range, then a refinement of its best peaks.

    Args:
        scan: The number of even points per action, both ends included. The default is 33 for one
            action, and fewer each for several. A peak narrower than their spacing can be missed.
        tolerance: The share of an action's range at which refining stops, unless the value has
            stopped gaining before. At the scan's spacing or above, the scan is all there is.
    """

    scan: int | None = None
    tolerance: float = 1e-9

    def __post_init__(self) -> None:
        if self.scan is not None:
            object.__setattr__(self, "scan", require_count("Search's scan", self.scan, 3))
        object.__setattr__(
            self, "tolerance", require_positive("Search's tolerance", self.tolerance)
        )


def scan_size(search: Search, dimension: int) -> int:
    """The points of the scan along each of `dimension` continuous actions."""
    return search.scan or _DEFAULT_SCANS.get(dimension, 3)
