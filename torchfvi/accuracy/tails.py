"""Samples that reach far into the tails, with many light draws there.

Draws of equal weight never see an event that is rarer than one in their number.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchfvi.approximation.samplers import Quadrature, Sobol
from torchfvi.approximation.stratified import Stratified, strata

_WIDER = 2.0
_STRATUM = 0.25
"""In deviations, the width of the strata beyond a quadrature rule's last node."""


@dataclass(frozen=True)
class TailedSobol(Sobol):
    """At most `n` weighted draws, whose normal scores go out to `reach`.

    Half follow the shocks' own law. A quarter are spread twice as wide, for events that take
    several shocks together, and a quarter move one shock evenly over the whole reach. Each weighs
    its true density over that of this mixture (Veach and Guibas's balance heuristic).
    """

    reach: float

    def weighted(self, dimension: int, seed: int) -> tuple[Tensor, Tensor]:
        pairs = self.n // 8
        plain, wide, single = (
            Sobol(2 * count).scores(dimension, seed + k)[:count]
            for k, count in enumerate((2 * pairs, pairs, pairs))
        )
        row = torch.arange(pairs, device="cpu")
        single[row, row % dimension] = (row.double() + 0.5) * (self.reach / pairs)
        scores = torch.cat([plain, _WIDER * wide, single])
        scores = scores[scores.abs().amax(1) <= self.reach]
        halved = scores**2 / 2
        as_wide = (halved.sum(1) * (1 - _WIDER**-2) - dimension * math.log(_WIDER)).exp()
        as_single = halved.exp().mean(1) * math.sqrt(2 * math.pi) / (2 * self.reach)
        weights = (1 / (2 + as_wide + as_single)).clamp(min=1e-30)
        return torch.cat([scores, -scores]), weights.repeat(2) / (2 * weights.sum())


@dataclass(frozen=True)
class TailedStrata(Stratified):
    """Strata whose furthest lie at about `reach`."""

    reach: float

    def weighted(self, dimension: int, seed: int) -> tuple[Tensor, Tensor]:
        return strata(self.n, dimension, seed, self.reach)


@dataclass(frozen=True)
class TailedQuadrature(Quadrature):
    """A Gauss rule out to `reach`. Where it ends sooner, strata share its outer nodes' weight."""

    reach: float

    def rule(self, gaussian: bool) -> tuple[Tensor, Tensor]:
        scores, weights = super().rule(gaussian)
        if scores[-1] > self.reach - 2 * _STRATUM:
            kept = scores.abs() <= self.reach
            return scores[kept], weights[kept] / weights[kept].sum()
        last = scores[-1].item()
        count = math.ceil((self.reach - last) / _STRATUM)
        cuts = torch.linspace(last, self.reach, count + 1, dtype=scores.dtype, device="cpu")
        far, mass = (cuts[1:] + cuts[:-1]) / 2, -torch.special.ndtr(-cuts).diff()
        weights[[0, -1]] -= mass.sum()
        return torch.cat([-far.flip(0), scores, far]), torch.cat([mass.flip(0), weights, mass])
