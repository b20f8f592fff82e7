"""The values of the best actions, in a form that autograd differentiates correctly.

By the envelope theorem the best shares of the actions' ranges can be held fixed, so an action on
a bound moves with that bound. At a kink the optimum moves with the kink, and mixing the two sides
in the proportions that make the slope zero accounts for that.
"""

import math

import torch
from torch import Tensor

from torchfvi.bellman.discretisation import Outlook
from torchfvi.bellman.search.greedy import Choice, Greedy
from torchfvi.model.tensors import Named

TwoOutlooks = tuple[Outlook, Outlook]
"""One outlook twice: with its gradient, and without, which is quicker."""


def differentiable_q(greedy: Greedy, outlooks: TwoOutlooks, x: Named, choice: Choice) -> Tensor:
    """The values [B, D] of every option, given the `choice` at these states."""
    assert choice.q is not None
    option, shares = greedy.every_option(choice)
    barred = choice.q == -math.inf
    if not barred.any():
        return _at_peaks(greedy, outlooks, x, option, shares)
    # The best option stands in for each infeasible one, whose own gradient may be NaN.
    option = torch.where(barred.T, choice.option, option)
    shares = None if shares is None else torch.take_along_dim(shares, option[..., None], 0)
    return _at_peaks(greedy, outlooks, x, option, shares).masked_fill(barred, -math.inf)


def differentiable_value(greedy: Greedy, outlooks: TwoOutlooks, x: Named, choice: Choice) -> Tensor:
    """The maximum [B] over the actions, given the `choice` at these states."""
    if greedy.problem.temperature > 0:
        return greedy.soft_maximum(differentiable_q(greedy, outlooks, x, choice))
    shares = choice.best_shares()
    return _at_peaks(
        greedy, outlooks, x, choice.option[None], None if shares is None else shares[None]
    )[:, 0]


def _at_peaks(
    greedy: Greedy, outlooks: TwoOutlooks, x: Named, option: Tensor, shares: Tensor | None
) -> Tensor:
    linked, fixed = outlooks
    q = greedy.q(linked, x, option, shares)
    if shares is None or greedy.dimension > 1 or not greedy.refines:
        return q
    step = torch.finfo(shares.dtype).eps ** 0.35

    def beside(outlook: Outlook, steps: Tensor | float) -> Tensor:
        return greedy.q(outlook, x, option, (shares + steps * step).clamp(0, 1))

    with torch.no_grad():
        far_left, left, right, far_right = (beside(fixed, steps) for steps in (-2, -1, 1, 2))
        rise, fall = left - far_left, right - far_right
        inside = (shares[..., 0].T - 0.5).abs() < 0.5 - 2 * step
        # At a smooth peak the slope doubles further out; at a kink it stays the same.
        straight = rise + fall < 1.5 * (2 * q - left - right)
        noise = 64 * torch.finfo(q.dtype).eps * q.abs()
        kinked = inside & straight & (torch.minimum(rise, fall) > noise) & (rise + fall).isfinite()
    if not kinked.any():
        return q
    weight, steps = torch.where(kinked, fall / (rise + fall), 0.5), kinked.T[..., None].to(q.dtype)
    mixed = weight * beside(linked, -steps) + (1 - weight) * beside(linked, steps)
    return torch.where(kinked, q.detach() + (mixed - mixed.detach()), q)
