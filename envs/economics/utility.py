"""Preferences that several models share."""

from torch import Tensor


def crra(consumption: Tensor, gamma: float) -> Tensor:
    """The utility whose slope is c^(−γ): c^(1−γ)/(1 − γ), or ln c where γ is one."""
    return consumption.log() if gamma == 1 else consumption ** (1 - gamma) / (1 - gamma)
