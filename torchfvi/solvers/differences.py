"""The local differences of the values, on which the choices hang.

They are read off the sorted values, so they need no grid. They scale with the reward, and neither
a constant in it, the order of the nodes nor a vast value in a far corner changes them.
"""

import math

import torch
from torch import Tensor

LOCAL = 10
"""A node's error may be this many tolerances, as a share of the values' rise there."""

_BANDS = 16
_SAMPLE = 1021
_FUZZ = 64
"""Values that are within so many roundings of each other count as equal."""


class Differences:
    """The live `values` [N] in bands of equal count. A band's rise is its width × their number."""

    def __init__(self, values: Tensor) -> None:
        self.values = values
        count = min(len(values), _SAMPLE)
        # Steps of a large prime visit every part of a grid, whatever its shape.
        some = values[torch.arange(count, device=values.device) * 2_147_483_647 % len(values)]
        most = values.max()[None]
        least = values.masked_fill(values.isneginf(), math.inf).min()[None]
        some = torch.cat([some, least, most])
        live = some.isfinite()
        at = torch.arange(_BANDS + 1, device=some.device) * (live.sum() - 1) // _BANDS
        self._ends = some.where(live, math.inf).sort().values[at].where(most.isfinite(), 0)
        widths, fuzz = self._ends.diff(), _FUZZ * torch.finfo(values.dtype).eps
        self._rises = torch.where(widths > fuzz * self._ends[1:].abs(), _BANDS * widths, math.inf)
        self.least: float = self._rises.min().item()
        """The smallest rise; inf if the values are all equal."""

    def at_nodes(self) -> Tensor:
        """The rise [N] of each node's band, or the `least` where that band is flat."""
        rises = self._rises.nan_to_num(posinf=self.least)
        return rises[torch.bucketize(self.values.contiguous(), self._ends[1:-1])]
