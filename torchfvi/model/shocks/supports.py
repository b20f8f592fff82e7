"""The probabilities of distributions on the whole numbers, cut where the tail is negligible."""

import copy
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any

import torch
from torch import Tensor
from torch import distributions as dist

from torchfvi.errors import ModelError
from torchfvi.model.tensors import compact, exporting, passes, tracing

NEGLIGIBLE = 1e-15
LONGEST = 2**22
COUNTS = (dist.Poisson, dist.Binomial, dist.Geometric, dist.NegativeBinomial)
REACHED: ContextVar[list[int] | None] = ContextVar("reached", default=None)
"""The least and the greatest count that have mattered for the varying shock at hand."""


def count_table(
    mass: Callable[[Tensor], Tensor], mean: Tensor, deviation: Tensor, floor: int | None
) -> tuple[int, Tensor]:
    """The first count that matters, and the probabilities [..., S] of the S counts from there.

    `mass` maps counts [S] to their probabilities [..., S]. No count is below `floor`.
    """
    if exporting():
        raise ValueError("the support of a count shock that varies by state has no fixed length")
    if tracing() and (seen := REACHED.get()):
        return _on_fixed_support(mass, seen[0], seen[1], floor)
    mean, deviation = mean.detach().nan_to_num(posinf=0), deviation.detach().nan_to_num(posinf=0)
    reach = 10 * deviation + 20
    while True:
        start, stop = int((mean - reach).min()), int((mean + reach).max())
        start = start if floor is None else max(start, floor)
        if stop - start > LONGEST:
            raise ModelError(
                f"A count shock spreads over more than {LONGEST:,} values. "
                "State it as a continuous distribution, and round it in transition."
            )
        table = mass(torch.arange(start, stop + 1, dtype=torch.float64, device=mean.device))
        heaviest = table.detach().reshape(-1, table.shape[-1]).nan_to_num().amax(0)
        if heaviest[-1] < NEGLIGIBLE and (start == floor or heaviest[0] < NEGLIGIBLE):
            break
        reach = 2 * reach
    kept = (heaviest >= NEGLIGIBLE).nonzero()[:, 0].tolist() or [0]
    table = table[..., kept[0] : kept[-1] + 1]
    if (seen := REACHED.get()) is not None and mean.ndim >= 2:
        ends = [*seen, start + kept[0], start + kept[-1]]
        seen[:] = min(ends), max(ends)
    return start + kept[0], table / table.sum(-1, keepdim=True)


def _on_fixed_support(
    mass: Callable[[Tensor], Tensor], start: int, stop: int, floor: int | None
) -> tuple[int, Tensor]:
    """For a recording: on somewhat more counts than have mattered so far, if those suffice."""
    margin = (stop - start) // 4 + 2
    start = start - margin if floor is None else max(start - margin, floor)
    table = mass(torch.arange(start, stop + margin + 1, dtype=torch.float64, device="cpu"))
    total = table.sum(-1, keepdim=True)
    ends = table[..., -1:] + (0 if start == floor else table[..., :1])
    passes(lambda: (ends < NEGLIGIBLE) & (total > 0.5))
    return start, table / total


def torch_counts(law: Any) -> tuple[int, Tensor]:
    """`count_table` for one of torch's `COUNTS`."""

    def parameter(tensor: Tensor) -> Tensor:
        return compact(tensor).double()[..., None]

    def mass(k: Tensor) -> Tensor:
        if isinstance(law, dist.Poisson):
            rate = parameter(law.rate)
            return (torch.xlogy(k, rate) - rate - torch.lgamma(k + 1)).exp()
        if isinstance(law, dist.Binomial):
            return _binomial(k, parameter(law.total_count), parameter(law.probs))
        unchecked = copy.copy(law)
        unchecked._validate_args = False
        return unchecked.log_prob(k.view(-1, *[1] * len(law.batch_shape))).exp().movedim(0, -1)

    return count_table(mass, law.mean, law.stddev, floor=0)


def _binomial(k: Tensor, n: Tensor, p: Tensor) -> Tensor:
    """Unlike torch's `log_prob`, exactly zero where a count is impossible."""
    rest = (n - k).clamp(min=0)
    ways = torch.lgamma(n + 1) - torch.lgamma(k + 1) - torch.lgamma(rest + 1)
    return (ways + torch.xlogy(k, p) + torch.xlogy(rest, 1 - p)).exp() * (k <= n)
