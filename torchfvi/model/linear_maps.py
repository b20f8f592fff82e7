"""Linear maps that autograd cannot see into, such as a sparse solve, but can still transpose."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

Map = Callable[[Tensor], Tensor]


def linear_map(x: Tensor, function: Map, transpose: Map) -> Tensor:
    """`function(x)`, with the gradient in `x` that its `transpose` gives."""
    return _Linear.apply(x, function, transpose)


class _Linear(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, x: Tensor, function: Map, transpose: Map) -> Tensor:
        context.maps = transpose, function
        return function(x)

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        return linear_map(gradient, *context.maps), None, None
