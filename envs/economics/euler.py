"""Euler residuals: a check of a policy that never looks at the fitted value."""

from typing import Any

import torch
from torch import Tensor

import torchfvi as fvi


def growth_residuals(solution: fvi.Solution, y: Any) -> Tensor:
    """β E[α y′/k · c/c′] − 1 for a solution of `Growth`, at each output `y` [N]."""
    model: Any = solution.model
    y = _like(solution, y)
    k = _action(solution, y)
    z, weights = _lognormal(solution, model.sigma)
    later = z * k[:, None] ** model.alpha
    marginal = model.alpha * later / k[:, None] / (later - _action(solution, later))
    return model.discount * (y - k) * (marginal @ weights) - 1


def storage_residuals(solution: fvi.Solution, supply: Any) -> Tensor:
    """max(P(y), aβ E p(y′))/p(y) − 1 for a solution of `CommodityStorage`, at each supply y [N].

    The price p(y) is P of what the policy consumes, and a is the share that survives.
    """
    model: Any = solution.model
    supply = _like(solution, supply)
    stored = _action(solution, supply)
    harvest, weights = _lognormal(solution, model.sigma)
    later = model.survival * stored[:, None] + harvest
    expected = model.price(later - _action(solution, later)) @ weights
    fair = torch.maximum(model.price(supply), model.survival * model.discount * expected)
    return fair / model.price(supply - stored) - 1


def _like(solution: fvi.Solution, values: Any) -> Tensor:
    return torch.as_tensor(values, dtype=solution.nodes.dtype, device=solution.nodes.device)


def _action(solution: fvi.Solution, state: Tensor) -> Tensor:
    return solution.policy(state.reshape(-1, 1)).reshape(state.shape)


def _lognormal(solution: fvi.Solution, sigma: float) -> tuple[Tensor, Tensor]:
    """Points and weights of the trapezoid rule, which bears a kink better than Gauss's."""
    scores = _like(solution, range(-50, 51)) / 10
    return (sigma * scores).exp(), torch.softmax(-(scores**2) / 2, 0)
