"""Continuous distributions as functions of standard normal scores.

A fixed sample is a set of scores z. The normal family uses them as they are, and every other
distribution takes its quantile at Φ(z), so a draw moves smoothly with the parameters.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from scipy import special
from torch import Tensor
from torch import distributions as dist

from torchfvi.model.tensors import compact, exporting

MULTIVARIATE_NORMALS = (dist.MultivariateNormal, dist.LowRankMultivariateNormal)


def uniform(scores: Tensor) -> Tensor:
    """Φ(scores), kept off 0 and 1, where quantiles are infinite."""
    limits = torch.finfo(scores.dtype)
    return (0.5 * torch.erfc(-scores * 0.5**0.5)).clamp(limits.tiny, 1 - limits.eps / 2)


def root(distribution: dist.Distribution) -> dist.Distribution:
    """The distribution beneath any transforms and `Independent` wrappers."""
    while isinstance(distribution, dist.TransformedDistribution | dist.Independent):
        distribution = distribution.base_dist
    return distribution


def is_gaussian(distribution: dist.Distribution) -> bool:
    """Whether this is the normal family or a smooth transform of it."""
    folded = isinstance(distribution, dist.HalfNormal)
    return not folded and isinstance(root(distribution), (dist.Normal, *MULTIVARIATE_NORMALS))


def quantile(distribution: Any, scores: Tensor) -> Tensor:
    """The draws that belong to `scores`. Raises NotImplementedError where there is no way."""
    if isinstance(distribution, dist.Normal):
        return compact(distribution.loc) + compact(distribution.scale) * scores
    if isinstance(distribution, MULTIVARIATE_NORMALS):
        return distribution.loc + (distribution.scale_tril * scores.unsqueeze(-2)).sum(-1)
    if isinstance(distribution, dist.Independent):
        return quantile(distribution.base_dist, scores)
    if isinstance(distribution, dist.HalfNormal | dist.HalfCauchy):
        return distribution.base_dist.icdf((1 + uniform(scores)) / 2)
    if isinstance(distribution, dist.TransformedDistribution):
        draws = quantile(distribution.base_dist, scores)
        for transform in distribution.transforms:
            draws = transform(draws)
        return draws
    return _from_uniform(distribution, uniform(scores))


def _from_uniform(law: Any, level: Tensor) -> Tensor:
    if isinstance(law, dist.Gamma):
        return on_host(special.gammaincinv, law.concentration, level) / compact(law.rate)
    if isinstance(law, dist.Beta):
        return on_host(special.betaincinv, law.concentration1, law.concentration0, level)
    if isinstance(law, dist.StudentT):
        return compact(law.loc) + compact(law.scale) * on_host(special.stdtrit, law.df, level)
    if isinstance(law, dist.FisherSnedecor):
        return on_host(special.fdtri, law.df1, law.df2, level)
    if isinstance(law, dist.Dirichlet):
        gammas = on_host(special.gammaincinv, law.concentration, level)
        return gammas / gammas.sum(-1, keepdim=True)
    if isinstance(law, dist.VonMises):
        turned = compact(law.loc) + on_host(_von_mises, law.concentration, level)
        return (turned + torch.pi) % (2 * torch.pi) - torch.pi
    return law.icdf(level)


def _von_mises(concentration: np.ndarray, level: np.ndarray) -> np.ndarray:
    from scipy import stats  # Slow to import, and seldom needed.

    return stats.vonmises.ppf(level, concentration)


def on_host(function: Callable[..., np.ndarray], *arguments: Tensor) -> Tensor:
    """An elementwise SciPy function of tensors, differentiable by central differences."""
    if exporting():
        raise ValueError("a shock whose shape varies by state has no quantile outside SciPy")
    like = arguments[-1]
    arguments = tuple(compact(argument) for argument in arguments)
    arrays = [argument.detach().cpu().double().numpy() for argument in arguments]

    def tensor(array: np.ndarray) -> Tensor:
        return torch.as_tensor(array, dtype=like.dtype, device=like.device)

    result = tensor(function(*arrays))
    for i, argument in enumerate(arguments):
        if argument.requires_grad and torch.is_grad_enabled():
            step = 1e-6 * np.maximum(np.abs(arrays[i]), 1e-3)
            up, down = (
                function(*arrays[:i], arrays[i] + s, *arrays[i + 1 :]) for s in (step, -step)
            )
            result = result + tensor((up - down) / (2 * step)) * (argument - argument.detach())
    return result
