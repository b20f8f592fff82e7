"""One interface to every kind of distribution that a model may name as a shock.

`shocks` is called with states and actions of two batch axes [K, B]. So a parameter with two or
more axes varies with them, and one with an odd number of axes makes the shock a vector.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from scipy import special
from torch import Tensor
from torch import distributions as dist

from torchfvi.errors import ModelError
from torchfvi.model import quantiles, supports
from torchfvi.model.empirical import Empirical
from torchfvi.model.tensors import cast, compact, lattice, take, with_rank

_POOL = 2**16
_FINITE = (dist.Bernoulli, dist.Categorical, *supports.COUNTS)


@dataclass
class Law:
    """A distribution, as a function from standard normal scores to draws."""

    from_scores: Callable[[Tensor], Tensor]
    """Scores [S, K, B, dimension] to draws [S, K, B] or [S, K, B, size]; K and B may be 1."""
    dimension: int
    size: int | None
    varies: bool
    """Whether it depends on the state or the action."""
    gaussian: bool


@dataclass
class FiniteLaw(Law):
    """A distribution with few enough values to list."""

    probabilities: Tensor
    """[K, B, dimension, S]: each of `dimension` independent picks is one of S outcomes."""
    outcomes: Callable[[Tensor], Tensor]
    """Picks [S, K, B, dimension] to draws."""

    @property
    def count(self) -> int:
        """The size of the joint support."""
        return self.probabilities.shape[-1] ** self.dimension

    def support(self) -> tuple[Tensor, Tensor]:
        """Every value [S, K, B] or [S, K, B, size], and its probability [S, K, B]."""
        table = self.probabilities
        picks = lattice([torch.arange(table.shape[-1], device=table.device)] * self.dimension)
        mass = table[:, :, 0].permute(2, 0, 1)
        if self.dimension > 1:
            mass = torch.stack([table[:, :, i, pick] for i, pick in enumerate(picks)]).prod(0)
            mass = mass.permute(2, 0, 1)
        return self.outcomes(torch.stack(picks, -1)[:, None, None]), mass


def as_law(given: Any, device: torch.device, dtype: torch.dtype) -> Law:
    """The `Law` of a torch distribution, a frozen scipy.stats one, or an `Empirical`."""
    if isinstance(given, Empirical):
        return empirical_law(cast(given.values, device, dtype), given.probs.to(device, dtype))
    if isinstance(given, dist.Distribution):
        return _torch_law(given, dtype)
    if hasattr(given, "freeze") and getattr(given, "numargs", None) == 0:
        given = given.freeze()  # Such as rv_histogram, which has no parameters left to give.
    if hasattr(given, "dist") and hasattr(given, "ppf"):
        return _scipy_law(given, device, dtype)
    if type(given).__name__ == "multivariate_normal_frozen":
        mean, covariance = (
            torch.tensor(p, dtype=dtype, device=device) for p in (given.mean, given.cov)
        )
        return _torch_law(dist.MultivariateNormal(mean, covariance), dtype)
    raise ModelError(
        f"it is a {type(given).__name__}, not a distribution. Give a torch.distributions object, "
        "a frozen scipy.stats distribution or an Empirical; the library does the drawing."
    )


def empirical_law(values: Tensor, probabilities: Tensor) -> FiniteLaw:
    """The law of `values` [n], [n, size] or [K, B, n], with `probabilities` [n] or [K, B, n]."""

    def outcomes(picks: Tensor) -> Tensor:
        if values.ndim < 3:
            return take(values, picks[..., 0])
        return torch.take_along_dim(values[None], picks, -1)[..., 0]

    size = values.shape[1] if values.ndim == 2 else None
    law = _finite(probabilities, outcomes, size)
    law.varies |= values.ndim == 3
    return law


def _layout(shape: tuple[int, ...]) -> tuple[int | None, bool]:
    """The size of a draw of this shape, and whether it varies over the batch."""
    if len(shape) > 3:
        raise ModelError(f"its draws have the shape {list(shape)}, not a number's or a vector's.")
    return (shape[-1] if len(shape) % 2 else None), len(shape) >= 2


def _finite(table: Tensor, outcomes: Callable[[Tensor], Tensor], size: int | None) -> FiniteLaw:
    """A law from the probabilities [..., S] of its outcomes."""
    picks, varies = _layout(table.shape[:-1])
    table = with_rank(table if picks else table.unsqueeze(-2), 4)

    def from_scores(scores: Tensor) -> Tensor:
        below = table.detach().cumsum(-1)
        level = quantiles.uniform(scores)
        if below.shape[:-1] == (1, 1, 1):
            edges = below[0, 0, 0, :-1] / below[0, 0, 0, -1]
            return outcomes(torch.bucketize(level.contiguous(), edges))
        return outcomes((below[..., :-1] < level[..., None] * below[..., -1:]).sum(-1))

    return FiniteLaw(from_scores, picks or 1, size or picks, varies, False, table, outcomes)


def _counts(start: int, table: Tensor, shape: tuple[int, ...], kind: torch.dtype) -> FiniteLaw:
    size, _ = _layout(shape)
    if size:
        table = table.expand(*table.shape[:-2], size, -1)
    return _finite(table, lambda picks: ((picks if size else picks[..., 0]) + start).to(kind), None)


def _torch_law(given: Any, dtype: torch.dtype) -> Law:
    shape = tuple(given.batch_shape + given.event_shape)
    size, varies = _layout(shape)
    base = quantiles.root(given)
    if isinstance(given, dist.Independent):
        return _torch_law(given.base_dist, dtype)
    if isinstance(given, dist.Bernoulli):
        chance = compact(given.probs).to(dtype)
        return _counts(0, torch.stack([1 - chance, chance], -1), shape, dtype)
    if isinstance(given, dist.Categorical):
        return _counts(0, given.probs.to(dtype), shape, torch.int64)
    if isinstance(given, dist.OneHotCategorical):
        identity = torch.eye(shape[-1], dtype=dtype, device=given.probs.device)
        return empirical_law(identity, given.probs.to(dtype))
    if isinstance(given, dist.Multinomial):
        law = _multinomial(given.total_count, given.probs.to(dtype))
        if law is not None:
            return law
    if isinstance(given, supports.COUNTS):
        start, table = supports.torch_counts(given)
        return _counts(start, table.to(dtype), shape, dtype)
    if isinstance(given, dist.MixtureSameFamily) and not given.batch_shape:
        return _mixture(given, dtype)
    if isinstance(given, dist.TransformedDistribution) and isinstance(base, _FINITE):
        return _transformed(_torch_law(given.base_dist, dtype), given.transforms)

    def from_scores(scores: Tensor) -> Tensor:
        try:
            return quantiles.quantile(given, scores if size else scores[..., 0]).to(dtype)
        except NotImplementedError as error:
            if varies:
                raise ModelError(
                    f"A {type(given).__name__} shock has no quantile function, so it cannot depend "
                    "on the state or the action. Draw a fixed one, and transform it in transition."
                ) from error
            return _from_pool(given, scores).to(dtype)

    dimension = (base.batch_shape + base.event_shape)[-1] if size else 1
    return Law(from_scores, dimension, size, varies, quantiles.is_gaussian(given))


def _transformed(law: Any, transforms: list[dist.Transform]) -> FiniteLaw:
    table, transform = law.probabilities, dist.ComposeTransform(transforms)
    moved = _finite(
        table[:, :, 0] if law.size is None else table,
        lambda p: transform(law.outcomes(p)),
        law.size,
    )
    moved.varies = True  # The transform may hold the state, which no shape shows.
    return moved


def _mixture(given: dist.MixtureSameFamily, dtype: torch.dtype) -> Law:
    """The last score picks the component, and the others draw from it."""
    parts, size = given.component_distribution, _layout(tuple(given.event_shape))[0]
    chooser = _torch_law(given.mixture_distribution, dtype)
    count = parts.batch_shape[-1]

    def from_scores(scores: Tensor) -> Tensor:
        pick = chooser.from_scores(scores[..., -1:])
        if size:
            draws = quantiles.quantile(parts, scores[..., None, :-1])
            return torch.take_along_dim(draws, pick[..., None, None], -2)[..., 0, :].to(dtype)
        draws = _torch_law(parts, dtype).from_scores(scores[..., :1].expand(-1, -1, -1, count))
        return torch.take_along_dim(draws, pick[..., None], -1)[..., 0]

    return Law(from_scores, (size or 1) + 1, size, varies=False, gaussian=False)


def _multinomial(total: int, chances: Tensor) -> FiniteLaw | None:
    """Every way to share out `total`, unless there are too many."""
    size = chances.shape[-1]
    if math.comb(total + size - 1, total) > _POOL // 4:
        return None
    cuts = itertools.combinations_with_replacement(range(total + 1), size - 1)
    counts = chances.new_tensor([(0, *cut, total) for cut in cuts]).diff()
    terms = torch.xlogy(counts, chances.unsqueeze(-2)) - torch.lgamma(counts + 1)
    return empirical_law(counts, terms.sum(-1).softmax(-1))


def _from_pool(given: dist.Distribution, scores: Tensor) -> Tensor:
    """The last resort: the quantiles of a large fixed `sample()`. No global generator moves."""
    devices = [scores.device] if scores.is_cuda else []
    with torch.random.fork_rng(devices):
        torch.default_generator.manual_seed(0)
        for device in devices:
            torch.cuda.default_generators[device.index].manual_seed(0)
        pool = given.sample((_POOL,)).to(scores.device)
    order = pool.reshape(_POOL, -1)[:, 0].argsort(stable=True)
    rank = (quantiles.uniform(scores[..., 0]) * _POOL).long().clamp(max=_POOL - 1)
    return take(pool, take(order, rank))


def _scipy_law(given: Any, device: torch.device, dtype: torch.dtype) -> Law:
    family, names = given.dist, list(given.kwds)
    parameters = [
        (p if isinstance(p, Tensor) else torch.from_numpy(np.array(p, float))).to(device)
        for p in (*given.args, *given.kwds.values())
    ]
    shape = np.broadcast_shapes(*(tuple(parameter.shape) for parameter in parameters))
    size, varies = _layout(shape)

    def call(method: Callable[..., np.ndarray], *arrays: np.ndarray) -> np.ndarray:
        listed, named = arrays[: len(given.args)], arrays[len(given.args) : len(parameters)]
        return method(*arrays[len(parameters) :], *listed, **dict(zip(names, named, strict=True)))

    if hasattr(family, "pmf"):
        if hasattr(family, "xk"):
            return as_law(
                Empirical(family.xk + given.support()[0] - family.a, family.pk), device, dtype
            )
        arrays = [parameter.detach().cpu().numpy() for parameter in parameters]
        mean, deviation = (
            torch.as_tensor(call(moment, *arrays), device=device)
            for moment in (family.mean, family.std)
        )
        columns = [parameter[..., None] for parameter in parameters]
        mass = partial(quantiles.on_host, partial(call, family.pmf), *columns)
        start, table = supports.count_table(mass, mean, deviation, floor=None)
        return _counts(start, table.to(dtype), shape, torch.int64)

    def at_scores(*arrays: np.ndarray) -> np.ndarray:
        # Each tail from its own side, where the level has all its digits.
        tail = special.ndtr(-np.abs(arrays[-1]))
        lower, upper = (call(side, *arrays[:-1], tail) for side in (family.ppf, family.isf))
        return np.where(arrays[-1] < 0, lower, upper)

    def from_scores(scores: Tensor) -> Tensor:
        return quantiles.on_host(at_scores, *parameters, scores if size else scores[..., 0])

    return Law(from_scores, size or 1, size, varies, family.name in ("norm", "lognorm"))
