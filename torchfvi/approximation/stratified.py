"""The default draws: strata that are narrow in the middle, and light far out in the tails.

Draws of equal weight never see an event that is rarer than one in their number. These are spread as
a wider normal law would be, and weighed back. Their weights are then tilted, as little as entropy
allows, until the low moments are exact (Deville and Särndal's calibration).
"""

import itertools
import math
from functools import lru_cache

import numpy as np
import torch
from scipy import special
from torch import Tensor

from torchfvi.approximation.samplers import Sampler, Sobol

_FURTHEST = 6.5
"""In deviations: no draw lies further out, however many there are."""

_IN_A_LATTICE = 8
_PAIRS_FOR_A_MOMENT, _MOST_MOMENTS = 4, 128


class Stratified(Sampler):
    """`n` weighted draws in mirrored pairs, which reach far into the tails and have exact moments.

    The 256 of one shock go out to a chance of 1e-8, and those of two to 1e-5.
    """

    def weighted(self, dimension: int, seed: int) -> tuple[Tensor, Tensor]:
        """The standard normal scores [n, dimension] of the draws, and their weights [n]."""
        return strata(self.n, dimension, seed)


def strata(count: int, dimension: int, seed: int, reach: float = 0.0) -> tuple[Tensor, Tensor]:
    """Scores and weights. Without a `reach`, they spread as far as suits their number."""
    scores, weights = _draws(count, dimension, seed, reach)
    return torch.from_numpy(scores.copy()), torch.from_numpy(weights.copy())


@lru_cache(16)
def _draws(count: int, dimension: int, seed: int, reach: float) -> tuple[np.ndarray, np.ndarray]:
    pairs, odd = divmod(count, 2)
    if not pairs:
        return np.zeros((1, dimension)), np.ones(1)
    if dimension == 1 or (dimension <= _IN_A_LATTICE and count >= 16 * dimension):
        half = special.ndtri(_lattice(count, dimension)[pairs + odd :])
    else:
        half = Sobol(2 * pairs).scores(dimension, seed)[:pairs].numpy()
    # More than this would leave few draws with any weight.
    widening = min(1.0, (pairs - 1) / 16) / dimension
    widening = min(math.inf if reach else 1 + widening, (reach or _FURTHEST) / np.abs(half).max())
    widening *= 1 - 0.02 * np.random.default_rng(seed).random()
    half = np.concatenate([widening * half, np.zeros((odd, dimension))])
    weights = np.exp((half**2).sum(1) / 2 * (widening**-2 - 1))
    weights[pairs:] /= 2
    half, weights = _calibrated(half, weights / weights.sum())
    weights[:pairs] /= 2
    return np.concatenate([half, -half[:pairs]]), np.concatenate([weights, weights[:pairs]])


def _lattice(count: int, dimension: int) -> np.ndarray:
    """A rank-1 lattice about the centre of the cube, built one coordinate at a time (Sloan)."""
    steps, merit = np.arange(1, 2 * count, 2), np.ones(count)
    factors = steps[np.gcd(steps, count) == 1]
    factors = np.random.default_rng(0).permutation(factors)[: max(16, 2**20 // count)]
    chosen = [1]
    for _ in range(dimension - 1):
        # Bernoulli's second polynomial gives the error on the worst periodic integrand.
        last, tried = (np.outer(own, range(count)) % count / count for own in (chosen[-1], factors))
        merit = merit * (1 + 6 * (last[0] * (last[0] - 1) + 1 / 6))
        chosen.append(factors[((tried * (tried - 1)) @ merit).round(9).argmin()])
    return np.outer(steps, chosen) % (2 * count) / (2 * count)


def _calibrated(half: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """One of each pair, with the variances of the standard normal and what else they can match."""
    count, dimension = half.shape
    if count < 2 * dimension:
        return half / np.sqrt(weights @ half**2), weights
    variances, axes = np.linalg.eigh(half.T * weights @ half)
    half = half @ (axes / np.sqrt(variances)) @ axes.T
    for degree in (6, 4):
        moments = sum(math.comb(dimension + k - 1, k) for k in range(2, degree + 1, 2))
        if moments <= min(count / _PAIRS_FOR_A_MOMENT, _MOST_MOMENTS):
            tilted = _tilted(weights, _hermite(half, degree))
            if tilted is not None:
                return half, tilted
    return half, weights


def _hermite(points: np.ndarray, degree: int) -> np.ndarray:
    """The orthonormal polynomials [points, terms] of even degrees, whose means should be zero."""
    single = [
        special.eval_hermitenorm(k, points) / math.sqrt(math.factorial(k))
        for k in range(degree + 1)
    ]
    return np.stack(
        [
            np.prod([single[term.count(i)][:, i] for i in set(term)], 0)
            for k in range(2, degree + 1, 2)
            for term in itertools.combinations_with_replacement(range(points.shape[1]), k)
        ],
        1,
    )


def _tilted(weights: np.ndarray, terms: np.ndarray) -> np.ndarray | None:
    """The nearest weights under which the `terms` have no mean, by Newton's method, if any."""
    for _ in range(40):
        mean = weights @ terms
        if np.abs(mean).max() < 1e-13:
            return weights if weights.min() > 1e-20 else None
        centred = terms - mean
        change = centred @ np.linalg.lstsq(centred.T * weights @ centred, -mean)[0]
        weights = weights * np.exp(change / max(1.0, np.abs(change).max() / 2))
        weights /= weights.sum()
    return None
