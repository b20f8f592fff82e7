"""A multinomial shock whose count is a tensor, such as a stock that is shared out at random."""

import itertools
import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchfvi.errors import ModelError
from torchfvi.memory import require_memory
from torchfvi.model.shocks import quantiles
from torchfvi.model.shocks.laws import FiniteLaw
from torchfvi.model.shocks.supports import REACHED
from torchfvi.model.tensors import compact, exporting, passes, tracing, with_rank


@dataclass
class MultinomialLaw(FiniteLaw):
    """Its `probabilities` and `outcomes` are those of the whole `total` [K, B] going one way."""

    total: Tensor
    most: int
    """The largest total in this batch."""
    most_ever: int

    @property
    def count(self) -> int:
        return math.comb(self.most_ever + self.dimension, self.dimension)

    def support(self) -> tuple[Tensor, Tensor]:
        """Every way to fill the entries but the last, which takes what is left."""
        chances, total, free = self.probabilities[:, :, 0], self.total[..., None], self.dimension
        ways = math.comb(self.most + free, free)
        needed = 64 * ways * max(chances.numel(), total.numel() * (free + 1))
        require_memory(f"A Multinomial of {self.most:,}, with {ways:,} outcomes,", needed)
        splits = itertools.combinations_with_replacement(range(self.most + 1), free)
        cuts = chances.new_tensor([(0, *cut) for cut in splits])[:, None, None]
        left = total - cuts[..., -1:]
        counts = torch.cat([cuts.diff().expand(*left.shape[:3], free), left.clamp(min=0)], -1)
        terms = torch.xlogy(counts, chances) - torch.lgamma(counts + 1)
        return counts, (terms.sum(-1) + torch.lgamma(self.total + 1)).exp() * (left[..., 0] >= 0)


def multinomial_law(total: Tensor, chances: Tensor) -> MultinomialLaw:
    """For a `total` that is a number or [K, B], and `chances` [n] or [K, B, n]."""
    total = total[..., 0] if total.ndim == 3 and total.shape[-1] == 1 else total
    if total.ndim not in (0, 2) or chances.ndim not in (1, 3) or chances.shape[-1] < 2:
        raise ModelError("a Multinomial needs one count, and a vector of two or more chances.")
    varies, size = total.ndim > 0 or chances.ndim > 1, chances.shape[-1]
    total, chances = with_rank(compact(total.detach()), 2).to(chances), with_rank(chances, 3)
    if not passes(lambda: (total >= 0) & (total == total.round()) & (total < math.inf)):
        raise ModelError("its count is not a whole number of 0 or more. Round it, or clamp it.")

    def from_scores(scores: Tensor) -> Tensor:
        """Each entry is binomial in what those before it have left."""
        left, counts, rest = total, [], chances.detach().flip(-1).cumsum(-1).flip(-1)
        for j, level in enumerate(quantiles.uniform(scores).unbind(-1)):
            chance = (chances[..., j].detach() / rest[..., j]).nan_to_num(0).clamp(0, 1)
            counts.append(quantiles.on_host(_binomial_quantile, left, chance, level))
            left = left - counts[-1]
        return torch.stack(torch.broadcast_tensors(*counts, left), -1)

    def outcomes(picks: Tensor) -> Tensor:
        return total[..., None] * (picks[..., :1] == torch.arange(size, device=picks.device))

    table = chances[:, :, None]
    return MultinomialLaw(
        from_scores, size - 1, size, varies, False, table, outcomes, total, *_largest(total)
    )


def _largest(total: Tensor) -> tuple[int, int]:
    """In this batch, and in any so far. A recording goes by the second, and checks it."""
    seen = REACHED.get()
    if exporting() or (tracing() and not seen):
        raise ValueError("the support of a Multinomial whose count varies has no fixed length")
    if tracing() and seen:
        passes(lambda: total <= seen[1])
        return seen[1], seen[1]
    most = int(total.max())
    if seen is not None:
        seen[:] = 0, max([most, *seen])
    return most, max([most, *(seen or ())])


def _binomial_quantile(count: np.ndarray, chance: np.ndarray, level: np.ndarray) -> np.ndarray:
    from scipy import stats  # Slow to import, and seldom needed.

    is_sure = (count == 0) | (chance == 0) | (chance == 1)
    drawn = stats.binom.ppf(level, np.where(is_sure, 1, count), np.where(is_sure, 0.5, chance))
    return np.where(is_sure, count * chance, drawn)
