"""Following the frontier of the dead states from sweep to sweep."""

from torch import Tensor

from torchfvi.bellman.frontier import CURVED, EXACT, Frontiers, hair
from torchfvi.bellman.operator import Operator
from torchfvi.errors import AccuracyWarning, warn
from torchfvi.model.tensors import same


class Retreat:
    """The frontier of a solve without a horizon, which gives up ground from sweep to sweep.

    It may take for ever to come to rest, so after many moves it goes by whole cells.
    """

    def __init__(self, operator: Operator) -> None:
        self.operator, self._moves, self._rests = operator, 0, False
        self._abandoned, self._quiet = False, 0
        """`_quiet` counts the sweeps since a node died."""
        self.frontier: Tensor | None = None
        self._frontiers = Frontiers(operator.greedy)

    def abandon(self) -> None:
        """Go on as if each dead node were dead by itself."""
        self.frontier, self._abandoned = None, True
        warn(
            f"No policy of {self.operator.problem.name} is sure to stay feasible for ever. This "
            "answer overlooks steps of less than a cell towards the dead states, so its policy "
            "may reach them. Allow an action that holds the state, or use a horizon.",
            AccuracyWarning,
        )

    def follow(self, values: Tensor, dead: Tensor, died: bool) -> bool:
        """Follow a sweep on `values` that left these nodes `dead`. Says if the frontier moved."""
        if self._abandoned or (self._rests and not died):
            return False
        self._quiet = 1 if died else self._quiet + 1
        discretisation, before = self.operator.discretisation, self.frontier
        curved = len(discretisation.problem.states.intervals) > 1
        halvings = EXACT if self._moves < (512 if curved else 48) else 0
        outlook = discretisation.outlook(values, frontier=before)
        # A curved one never quite stops creeping, which counts for less the longer it lasts.
        margin = self._quiet * 2.0**-CURVED if curved else hair(values.dtype)
        found = self._frontiers.find(outlook, dead, 0, halvings, margin)
        moved = not same(found, before)
        if moved:
            self.frontier, self._moves = found, self._moves + 1
        self._rests = not (moved or died)
        return moved
