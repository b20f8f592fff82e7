"""The real business cycle benchmark of Aruoba and Fernández-Villaverde."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

import torchfvi as fvi

PRODUCTIVITY = [0.9792, 0.9896, 1.0, 1.0106, 1.0212]
PUBLISHED_ROWS = np.array(
    [
        [0.9727, 0.0273, 0.0, 0.0, 0.0],
        [0.0041, 0.9806, 0.0153, 0.0, 0.0],
        [0.0, 0.0082, 0.9837, 0.0082, 0.0],
        [0.0, 0.0, 0.0153, 0.9806, 0.0041],
        [0.0, 0.0, 0.0, 0.0273, 0.9727],
    ]
)


class RBC(fvi.SDP):
    """The real business cycle benchmark: growth with a Markov chain for productivity.

    The reward is (1 − β) ln(z k^α − k′). Capital runs from half of its steady state to one and
    a half times it, in `points` nodes that lie `step` apart.
    """

    def __init__(self, alpha: float = 1 / 3, beta: float = 0.95, step: float = 1e-5) -> None:
        steady = (alpha * beta) ** (1 / (1 - alpha))
        points = int(steady / step) + 1
        capital = fvi.Interval(steady / 2, steady / 2 + (points - 1) * step)
        # The middle row was published with a sum of 1.0001.
        rows = PUBLISHED_ROWS / PUBLISHED_ROWS.sum(1, keepdims=True)
        super().__init__(
            states={"k": capital, "z": fvi.MarkovChain(PRODUCTIVITY, rows)},
            actions={"saving": capital},
            discount=beta,
        )
        self.alpha, self.steady, self.points = alpha, steady, points

    def initial_state(self) -> dict[str, Any]:
        return {"k": self.steady, "z": 1.0}

    def transition(self, x: Any, a: Any, u: Any) -> fvi.Transition:
        consumption = (x.z * x.k**self.alpha - a.saving).clamp(min=0)
        return fvi.Transition({"k": a.saving}, (1 - self.discount) * torch.log(consumption))

    def exact_policy(self, k: Tensor, z: Tensor) -> Tensor:
        """The optimal saving, αβ z k^α."""
        return self.alpha * self.discount * z * k**self.alpha
