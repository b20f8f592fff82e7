"""The `Law` of each family of distributions, from torch and from SciPy."""

import itertools
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from scipy import special
from torch import Tensor
from torch import distributions as dist

from torchfvi.errors import ModelError
from torchfvi.model.randomness import OwnGenerator
from torchfvi.model.shocks import quantiles, supports
from torchfvi.model.shocks.empirical import Empirical
from torchfvi.model.shocks.laws import FiniteLaw, Law, count_law, empirical_law, finite_law, layout
from torchfvi.model.shocks.multinomial import multinomial_law
from torchfvi.model.tensors import cast, compact, take, unmasked

_POOL = 2**16
_NO_DISTRIBUTION = "SciPy gives NaN for it: a parameter is out of range, such as a negative scale."
_FINITE = (dist.Bernoulli, dist.Categorical, *supports.COUNTS)


def is_dependent(given: Any) -> bool:
    """Whether a shock is given as a function of those before it."""
    return callable(given) and not (isinstance(given, type) or hasattr(given, "freeze"))


def as_law(given: Any, device: torch.device, dtype: torch.dtype) -> Law:
    """The `Law` of a torch distribution, a frozen scipy.stats one, or an `Empirical`."""
    if isinstance(given, Empirical):
        return empirical_law(cast(given.values, device, dtype), given.probs.to(device, dtype))
    if isinstance(given, dist.Distribution):
        return torch_law(given, dtype)
    if hasattr(given, "freeze") and getattr(given, "numargs", None) == 0:
        given = given.freeze()  # Such as rv_histogram, which has no parameters left to give.
    if hasattr(given, "dist") and hasattr(given, "ppf"):
        return scipy_law(given, device, dtype)
    if hasattr(given, "iccdf") and np.ndim(given.median()) == 0:  # SciPy's newer classes.
        if np.isnan(given.median()):
            raise ModelError(
                f"{_NO_DISTRIBUTION} SciPy's newer classes also lose a value with no spread, "
                "which stats.norm(value, 0) and Empirical([value]) keep."
            )
        at_scores = partial(_by_tails, given.icdf, given.iccdf)
        gaussian = type(given).__name__ in ("Normal", "StandardNormal")
        return Law(lambda z: quantiles.on_host(at_scores, z[..., 0]), 1, None, False, gaussian)
    if type(given).__name__ == "multinomial_frozen":
        total, chances = (torch.tensor(p, dtype=dtype, device=device) for p in (given.n, given.p))
        return multinomial_law(total, chances)
    if type(given).__name__ == "multivariate_normal_frozen":
        mean, covariance = (
            torch.tensor(p, dtype=dtype, device=device) for p in (given.mean, given.cov)
        )
        root, is_singular = torch.linalg.cholesky_ex(covariance)
        if is_singular:
            variances, axes = torch.linalg.eigh(covariance)
            root = axes * variances.clamp(min=0).sqrt()
        return torch_law(dist.MultivariateNormal(mean, scale_tril=root, validate_args=False), dtype)
    raise ModelError(
        f"it is a {type(given).__name__}, not a distribution. Give a torch.distributions object, "
        "a frozen scipy.stats distribution or an Empirical; the library does the drawing."
    )


def torch_law(given: Any, dtype: torch.dtype) -> Law:
    if isinstance(given, dist.Multinomial) and isinstance(given.total_count, Tensor):
        return multinomial_law(given.total_count, given.probs.to(dtype))
    shape = tuple(given.batch_shape + given.event_shape)
    size, varies = layout(shape)
    base = quantiles.root(given)
    if isinstance(given, dist.Independent):
        return torch_law(given.base_dist, dtype)
    if isinstance(given, dist.Bernoulli):
        chance = compact(given.probs).to(dtype)
        return count_law(0, torch.stack([1 - chance, chance], -1), shape, dtype)
    if isinstance(given, dist.Categorical):
        return count_law(0, given.probs.to(dtype), shape, torch.int64)
    if isinstance(given, dist.OneHotCategorical):
        identity = torch.eye(shape[-1], dtype=dtype, device=given.probs.device)
        return empirical_law(identity, given.probs.to(dtype))
    if isinstance(given, dist.Multinomial):
        law = _multinomial(given.total_count, given.probs.to(dtype))
        if law is not None:
            return law
    if isinstance(given, supports.COUNTS):
        start, table = supports.torch_counts(given)
        return count_law(start, table.to(dtype), shape, dtype)
    if isinstance(given, dist.MixtureSameFamily) and len(given.batch_shape) in (0, 2):
        return _mixture(given, dtype)
    if isinstance(given, dist.TransformedDistribution) and isinstance(base, _FINITE):
        return _transformed(torch_law(given.base_dist, dtype), given.transforms)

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
    moved = finite_law(
        table[:, :, 0] if law.size is None else table,
        lambda p: transform(law.outcomes(p)),
        law.size,
    )
    moved.varies = True  # The transform may hold the state, which no shape shows.
    return moved


def _mixture(given: dist.MixtureSameFamily, dtype: torch.dtype) -> Law:
    """The last score picks the component, and the others draw from it."""
    parts, size = given.component_distribution, layout(tuple(given.event_shape))[0]
    chooser = torch_law(given.mixture_distribution, dtype)
    count = parts.batch_shape[-1]

    def from_scores(scores: Tensor) -> Tensor:
        pick = chooser.from_scores(scores[..., -1:])
        if size:
            draws = quantiles.quantile(parts, scores[..., None, :-1])
            return torch.take_along_dim(draws, pick[..., None, None], -2)[..., 0, :].to(dtype)
        draws = torch_law(parts, dtype).from_scores(scores[..., :1].expand(-1, -1, -1, count))
        return torch.take_along_dim(draws, pick[..., None], -1)[..., 0]

    return Law(from_scores, (size or 1) + 1, size, chooser.varies or bool(given.batch_shape), False)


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
    with OwnGenerator():
        pool = given.sample((_POOL,)).to(scores.device)
    order = pool.reshape(_POOL, -1)[:, 0].argsort(stable=True)
    rank = (quantiles.uniform(scores[..., 0]) * _POOL).long().clamp(max=_POOL - 1)
    return take(pool, take(order, rank))


def _by_tails(lower: Callable[..., Any], upper: Callable[..., Any], z: np.ndarray) -> np.ndarray:
    """The quantiles at Φ(z): each tail from its own side, where the level has all its digits."""
    tail = special.ndtr(-np.abs(z))
    return np.where(z < 0, lower(tail), upper(tail))


def _point(quantile: Callable[..., np.ndarray], parameters: Sequence[np.ndarray]) -> np.ndarray:
    """Where a distribution shrinks to as its parameters that are zero go there, or else NaN.

    SciPy has only NaN for a scale of zero.
    """
    nearly = [np.where(parameter == 0, 1e-300, parameter) for parameter in parameters]
    with np.errstate(all="ignore"):
        ends = [quantile(*nearly, level) for level in (0.01, 0.99)]
    low, high = (np.where(np.abs(end) < 1e-200, 0, end) for end in ends)
    return np.where((low == high) & np.isfinite(low), low, np.nan)


def scipy_law(given: Any, device: torch.device, dtype: torch.dtype) -> Law:
    family, names = given.dist, list(given.kwds)
    parameters = [
        (p if isinstance(p, Tensor) else torch.from_numpy(np.array(unmasked(p), float))).to(device)
        for p in (*given.args, *given.kwds.values())
    ]
    shape = np.broadcast_shapes(*(tuple(parameter.shape) for parameter in parameters))
    size, varies = layout(shape)

    def call(method: Callable[..., np.ndarray], *arrays: np.ndarray) -> np.ndarray:
        listed, named = arrays[: len(given.args)], arrays[len(given.args) : len(parameters)]
        return method(*arrays[len(parameters) :], *listed, **dict(zip(names, named, strict=True)))

    if hasattr(family, "pmf"):
        if hasattr(family, "xk"):
            return as_law(
                Empirical(family.xk + given.support()[0] - family.a, family.pk), device, dtype
            )
        # The counts are tabulated before their shift, which need not be a whole number.
        at = len(given.args) + names.index("loc") if "loc" in names else family.numargs
        shift = torch.zeros((), device=device)
        if "loc" in names or len(given.args) > at:
            shift, parameters[at] = parameters[at], shift
        arrays = [parameter.detach().cpu().numpy() for parameter in parameters]
        with np.errstate(all="ignore"):  # SciPy also works out the skewness, which a point lacks.
            mean, deviation = (
                torch.as_tensor(call(moment, *arrays), device=device)
                for moment in (family.mean, family.std)
            )
        columns = [parameter[..., None] for parameter in parameters]
        mass = partial(quantiles.on_host, partial(call, family.pmf), *columns)
        start, table = supports.count_table(mass, mean, deviation, floor=None)
        whole = not shift.requires_grad and bool((shift % 1 == 0).all())
        shift = shift.to(torch.int64 if whole else dtype)
        law = count_law(start + shift, table.to(dtype), shape, shift.dtype)
        law.varies = varies
        return law

    def at_scores(*arrays: np.ndarray) -> np.ndarray:
        lower, upper = (partial(call, side, *arrays[:-1]) for side in (family.ppf, family.isf))
        with np.errstate(invalid="ignore"):
            draws = _by_tails(lower, upper, arrays[-1])
        if not np.isnan(draws).any():
            return draws
        draws = np.where(np.isnan(draws), _point(partial(call, family.ppf), arrays[:-1]), draws)
        if not varies and np.isnan(draws).any():
            raise ModelError(_NO_DISTRIBUTION)
        return draws

    def from_scores(scores: Tensor) -> Tensor:
        return quantiles.on_host(at_scores, *parameters, scores if size else scores[..., 0])

    return Law(from_scores, size or 1, size, varies, family.name in ("norm", "lognorm"))
