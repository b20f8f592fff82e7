"""What a rollout yields, whether it runs in a model or in an environment."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchfvi.model.tensors import Named

MOST_STEPS = 10_000
"""Where an episode is cut if nothing else ends it."""

_FORGOTTEN = 1e-6
"""The discount's weight below which the rest of an episode no longer counts."""


@dataclass(frozen=True)
class Request:
    """What `simulate` and `evaluate` were asked for, beside the policy and the world."""

    episodes: int
    steps: int | None
    seed: int
    initial: Any
    deterministic: bool | None
    records: bool
    """Whether the states and actions are wanted, or the rewards alone."""
    exchanges: bool = False
    """Whether what passed between the policy and an environment is wanted."""
    judge: Any = None
    """The `Encoding` of a model in whose terms an environment's steps are wanted too."""


@dataclass
class Exchange:
    """B steps in an environment's own spaces. All but the rewards are batches of those."""

    observations: Any
    actions: Any
    rewards: Tensor
    next_observations: Any


@dataclass
class Step:
    """Step `t` of the B episodes in `rows`. Every tensor has B rows."""

    t: int
    rows: Tensor
    state: Named
    action: Named
    shock: Named
    next_state: Named
    reward: Tensor
    bonus: Tensor | None
    """What a logit policy gains from its Gumbel shocks, which no reward shows."""
    discount: Tensor
    terminated: Tensor
    cut: bool
    """Whether the episodes that go on are stopped here by `MOST_STEPS` alone."""
    outer: Exchange | None = None
    """As the policy met it."""
    inner: Exchange | None = None
    """Beneath the wrappers that the `judge` does not know."""


class Fading:
    """Tells when the rest of the episodes weighs nothing, by the discounts that they met."""

    def __init__(self, discount: float, episodes: int) -> None:
        self.least = steps_that_count(discount)
        self.weights = torch.ones(episodes, dtype=torch.float64, device="cpu")

    def is_over(self, t: int, rows: Tensor, discounts: Tensor) -> bool:
        """After step `t` of the episodes in `rows`. It is no sooner than by the model's own."""
        rows = rows.cpu()
        self.weights[rows] *= discounts.cpu()
        return t + 1 >= self.least and self.weights[rows].mean().item() <= 1.01 * _FORGOTTEN


def steps_that_count(discount: float) -> float:
    """The steps after which the rest weighs nothing: infinitely many without discounting."""
    if not 0 < discount < 1:
        return math.inf if discount else 1
    return math.ceil(math.log(_FORGOTTEN) / math.log(discount))
