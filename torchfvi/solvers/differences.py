"""The local differences of the values, on which the choices hang.

They are read off the sorted values, so they need no grid. They scale with the reward, and neither
a constant in it, the order of the nodes nor a vast value in a far corner changes them.
"""

import math
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

LOCAL = 10
"""A node's error may be this many tolerances, as a share of the values' rise there."""

_BANDS = 16
_SAMPLE = 1021
_FUZZ = 64
"""Values that are within so many roundings of each other count as equal."""


@lru_cache(16)
def _sample(size: int, device: torch.device) -> Tensor:
    """Steps of a large prime visit every part of a grid, whatever its shape."""
    return torch.arange(_SAMPLE, device=device) * 2_147_483_647 % size


class Differences:
    """The live `values` [N] in bands of equal count. A band's rise is its width × their number."""

    def __init__(self, values: Tensor) -> None:
        self.values = some = values
        if len(values) > _SAMPLE:
            ends = values.nan_to_num(math.nan, math.inf, math.inf).min(), values.max()
            some = torch.cat([values[_sample(len(values), values.device)], torch.stack(ends)])
        live = np.sort(some.cpu().numpy())
        live = live[np.isfinite(live)]
        self._ends = np.zeros(_BANDS + 1, live.dtype)
        if len(live):
            self._ends = live[np.arange(_BANDS + 1) * (len(live) - 1) // _BANDS]
        with np.errstate(over="ignore"):
            widths, fuzz = self._ends[1:] - self._ends[:-1], _FUZZ * np.finfo(live.dtype).eps
            self._rises = np.where(widths > fuzz * abs(self._ends[1:]), _BANDS * widths, math.inf)
        self.least = float(self._rises.min())
        """The smallest rise; inf if the values are all equal."""

    def at_nodes(self) -> Tensor:
        """The rise [N] of each node's band, or the `least` where that band is flat."""
        values, rises = self.values, np.where(self._rises < math.inf, self._rises, self.least)
        bands = torch.bucketize(values.contiguous(), values.new_tensor(self._ends[1:-1]))
        return values.new_tensor(rises)[bands]
