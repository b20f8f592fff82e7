"""Results whose gradient is not known, and which say so in the backward pass.

A constant in their place would give whatever is built from them a part of its gradient, in silence.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchfvi.model.tensors import has_gradient

_NEGLIGIBLE = 1e-3
"""The share of a gradient that may fall on rows which have none."""
_ROUNDINGS = ("floor", "ceil", "round", "trunc", "sign", "floordiv", "floor_divide", "heaviside")


def without_gradient(
    result: Tensor, parameters: Sequence[Tensor], message: str, rows: Tensor | None = None
) -> Tensor:
    """`result`, which raises the `message` if a gradient is asked of it, or of its `rows` [B]."""
    if not (parameters and result.is_floating_point() and torch.is_grad_enabled()):
        return result
    return _Refusal.apply(result, message, rows, *parameters)


class Thresholds(TorchFunctionMode):
    """Notes whether the code within it compares or rounds a tensor that has a gradient."""

    found = False

    def __torch_function__(
        self, function: Callable[..., Any], types: Any, args: Any = (), options: Any = None
    ) -> Any:
        result = function(*args, **options or {})
        if isinstance(result, Tensor) and result.numel() and has_gradient(*args):
            name = getattr(function, "__name__", "").strip("_")
            steps = name in _ROUNDINGS or not result.is_floating_point()
            self.found |= steps and bool((result != result.flatten()[0]).any())
        return result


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
