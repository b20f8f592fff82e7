"""When the mould that bends the weights is renewed: a few times, once the values have their shape.

Between two renewals the operator is one contraction, and the last one's is the answer.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchfvi.approximation.bending import Shape
from torchfvi.approximation.fitted import dead_among
from torchfvi.bellman.operator import Operator
from torchfvi.solvers.progress import Start, Task

_STALE, _MOST = 0.02, 6
"""A mould is renewed if it is this far from the values' shape, and twice as far the next time."""

_BRISK, _MOST_EXTRA = 0.02, 7
"""Short steps add up a stale mould's error. Each halving of 1 − β below this earns a renewal."""

_DILUTION = 4
"""That is a mean over cells, of which those that matter are so much rarer with each axis."""


class Moulding:
    """Holds the `discretisation` of a run. Plain iteration keeps the first mould."""

    def __init__(self, operator: Operator, task: Task, start: Start) -> None:
        self.discretisation, problem = operator.discretisation, operator.problem
        self._net = self.discretisation.net
        self._shape: Shape | None = None
        self._owed: Shape | None = None
        """That for which the last sweep did not stand. The values may not have moved to it."""
        self._near, self._renewals, self._allowed = False, 0, 0.0
        if 1 - _BRISK < problem.discount < 1:
            self._renewals = -min(int(math.log2(_BRISK / (1 - problem.discount))), _MOST_EXTRA)
        if self._net is None or task.method == "value" or task.iterations is not None:
            self._renewals = _MOST
        if self._net is not None:
            mould = start.values if start.mould is None else start.mould
            mould = torch.zeros(operator.size, device=problem.device) if mould is None else mould
            self._use(Shape(self._net, mould.to(problem.device, problem.dtype), None))
            if start.values is not None and start.values is not mould and self._shape is not None:
                # What an earlier solve let stand moves this one no more than its parameters do.
                own = Shape(self._net, start.values, None)
                self._allowed = min(own.distance(self._shape), _STALE * 2**_MOST / 8)

    @property
    def mould(self) -> Tensor | None:
        return None if self._shape is None else self._shape.mould

    def follow(self, values: Tensor) -> None:
        """Before a sweep on `values`."""
        if self._net is None or self._shape is None:
            return
        if (fresh := self._fresher(values) or self._owed) is not None:
            self._renewals, self._allowed, self._owed = self._renewals + 1, 0.0, None
            self._use(fresh)
        elif not self._shape.suits(dead := dead_among(values)):
            self._use(Shape(self._net, self._shape.mould, dead))

    def stands(self, values: Tensor, is_last: bool, is_near: Callable[[], bool]) -> bool:
        """After a sweep that gave `values`: false if it cannot be the last with this mould."""
        self._near = self._renewals < _MOST and is_near()
        self._owed = self._fresher(values) if is_last else None
        return self._owed is None

    def _fresher(self, values: Tensor) -> Shape | None:
        if not self._near or self._net is None or self._shape is None:
            return None
        if values is self._shape.mould:
            return None
        fresh = Shape(self._net, values, dead_among(values))
        most = self._allowed + _STALE * 2**self._renewals / _DILUTION ** (len(self._net.steps) - 1)
        return fresh if fresh.distance(self._shape) > most else None

    def _use(self, shape: Shape) -> None:
        self._shape, self.discretisation = shape, self.discretisation.moulded(shape)
