"""`scores`: the gradient of each of many terms, in one pass for each parameter.

A backward pass gives Jᵀv, which is linear in v. So its own gradient in v, along a direction d, is
J d: a column of the Jacobian, for all the terms at once.
"""

from collections.abc import Iterable

import torch
from torch import Tensor, nn

from torchfvi.gradients.implicit import TRANSPOSING
from torchfvi.model.checks import spread_points
from torchfvi.model.modes import in_plain_mode


@in_plain_mode
def scores(terms: Tensor, parameters: nn.Module | Tensor | Iterable[Tensor]) -> Tensor:
    """The derivative [N, P] of each of N terms in each of the parameters' P entries.

    It costs one linear solve for each of the P, however many terms there are. With the
    log-likelihood of each observation, (SᵀS)⁻¹ estimates the parameters' covariance.

    Args:
        terms: Computed from a solution of `solve(differentiable=True)`. Their shape is kept.
        parameters: A model, for those of its parameters that require a gradient, or tensors.
    """
    listed = _listed(parameters)
    if not isinstance(terms, Tensor) or not terms.requires_grad:
        raise ValueError(
            "The terms carry no gradient. Compute them with torch from a solution of "
            "solve(model, differentiable=True)."
        )
    if not terms.isfinite().all():
        raise ValueError(
            f"{int((~terms.isfinite()).sum()):,} of the terms are not finite, as is the "
            "log-likelihood of a choice that the model rules out."
        )
    weights = (1 + spread_points(terms.numel(), 1)).to(terms).view(terms.shape).requires_grad_()
    # In another thread, a backward pass would not see the variable.
    with torch.enable_grad(), torch.autograd.set_multithreading_enabled(False):
        expected = _pulled(terms, listed, weights, False)
        token = TRANSPOSING.set(True)
        try:
            pulled = _pulled(terms, listed, weights, True)
        finally:
            TRANSPOSING.reset(token)
        columns = [
            torch.autograd.grad(entry, weights, retain_graph=True, materialize_grads=True)[0]
            for entry in pulled
        ]
    found = torch.stack(columns, -1).as_subclass(Tensor)
    parts = (found * weights.detach()[..., None]).reshape(-1, len(columns)).to(expected.device)
    slack = torch.finfo(found.dtype).eps ** 0.25 * (parts.abs().sum(0) + 1e-4 * parts.abs().sum())
    if not ((parts.sum(0) - expected).abs() <= slack).all():
        raise RuntimeError(
            "The scores do not add up to the gradient. Some function on the way has no derivative "
            "of its backward pass, or one that is not finite. Take differences instead."
        )
    return found


def _pulled(terms: Tensor, parameters: list[Tensor], weights: Tensor, is_kept: bool) -> Tensor:
    """Jᵀ `weights`, [P]."""
    found = torch.autograd.grad(terms, parameters, weights, True, is_kept, allow_unused=True)
    if all(own is None for own in found):
        raise ValueError(
            "The terms depend on none of these parameters. Give the model that was solved, and "
            "not the solution's copy of it."
        )
    filled = (
        torch.zeros_like(p) if g is None else g for p, g in zip(parameters, found, strict=True)
    )
    return torch.cat([own.reshape(-1) for own in filled])


def _listed(given: nn.Module | Tensor | Iterable[Tensor]) -> list[Tensor]:
    if isinstance(given, nn.Module):
        given = [own for own in given.parameters() if own.requires_grad]
    listed = list(given) if isinstance(given, Iterable) and not torch.is_tensor(given) else [given]
    if not listed or not all(isinstance(own, Tensor) and own.requires_grad for own in listed):
        raise ValueError("parameters must be a model, or tensors, with a gradient required.")
    return listed
