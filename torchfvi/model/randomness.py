"""Noticing a model that draws from a global generator."""

import random
from typing import Any

import numpy as np
import torch

from torchfvi.errors import ModelError


class RandomWatch:
    """Remembers the global generators of torch, NumPy and Python."""

    def __init__(self, owner: str) -> None:
        self.owner = owner
        self.torch, self.python = torch.get_rng_state(), random.getstate()
        self.numpy: Any = np.random.get_state()

    def check(self) -> None:
        """If any of them has moved, put them back and refuse the model."""
        now: Any = np.random.get_state()
        if (
            torch.equal(self.torch, torch.get_rng_state())
            and self.numpy[2:] == now[2:]
            and np.array_equal(self.numpy[1], now[1])
            and self.python == random.getstate()
        ):
            return
        torch.set_rng_state(self.torch)
        np.random.set_state(self.numpy)
        random.setstate(self.python)
        raise ModelError(
            f"{self.owner} draws its own random numbers, so no sample could stay fixed. Return the "
            "distribution from shocks(x, a), and read the draw from u in transition."
        )
