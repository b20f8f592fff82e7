"""Results whose gradient is not known, and which say so in the backward pass.

A constant in their place would give whatever is built from them a part of its gradient, in silence.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

_NEGLIGIBLE = 1e-3
"""The share of a gradient that may fall on rows which have none."""


def without_gradient(
    result: Tensor, parameters: Sequence[Tensor], message: str, rows: Tensor | None = None
) -> Tensor:
    """`result`, which raises the `message` if a gradient is asked of it, or of its `rows` [B]."""
    if not (parameters and result.is_floating_point() and torch.is_grad_enabled()):
        return result
    return _Refusal.apply(result, message, rows, *parameters)


class _Refusal(torch.autograd.Function):
    @staticmethod
    def forward(
        context: Any, result: Tensor, message: str, rows: Tensor | None, *parameters: Tensor
    ) -> Tensor:
        context.message, context.rows, context.count = message, rows, len(parameters)
        return result.clone()

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        sizes = gradient.abs()
        lost = sizes if context.rows is None else sizes[context.rows]
        if lost.sum() > _NEGLIGIBLE * sizes.sum():
            raise RuntimeError(f"{context.message} To hold this fixed on purpose, detach() it.")
        return gradient, None, None, *[None] * context.count
