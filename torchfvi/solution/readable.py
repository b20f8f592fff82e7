"""Results that carry a gradient, and still read as plain numbers.

Programs hand a policy's actions, a distribution, a path or the gain straight to NumPy, to
Matplotlib or to `float`, whether or not the solve was differentiable. Torch would refuse that.
"""

from typing import Any

import numpy as np
from torch import Tensor


class Readable(Tensor):
    """What is computed from one of these is one too."""

    def _plain(self) -> Tensor:
        return self.detach().as_subclass(Tensor)

    def numpy(self, *, force: bool = False) -> np.ndarray:
        return self._plain().numpy(force=force)

    def __float__(self) -> float:
        return float(self._plain())

    def __round__(self, digits: int | None = None) -> Any:
        return round(float(self), digits)

    def __format__(self, spec: str) -> str:
        return format(self._plain(), spec)


def readable(result: Tensor) -> Tensor:
    return result.as_subclass(Readable) if result.requires_grad else result
