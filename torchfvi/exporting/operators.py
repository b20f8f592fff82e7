"""Stand-ins for torch functions that a graph cannot hold, or that onnxruntime cannot run.

They are swapped in by name while a policy is traced, so they serve a user's model too.
"""

import math
import re
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchfvi.model.tensors import take

StandIns = dict[str, Callable[..., Tensor]]


class Swapping(TorchFunctionMode):
    """Within it, each function or method that is named in `stand_ins` is replaced."""

    def __init__(self, stand_ins: StandIns) -> None:
        super().__init__()
        self.stand_ins = stand_ins

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = re.sub("^arc", "a", getattr(func, "__name__", "").removeprefix("special_"))
        if func is Tensor.where and len(args) == 3:
            func, args = torch.where, (args[1], args[0], args[2])
        return self.stand_ins.get(name, func)(*args, **(kwargs or {}))


def _take_along_dim(values: Tensor, indices: Tensor, dim: int) -> Tensor:
    """torch's own fixes the batch size when it broadcasts."""
    shape = list(torch.broadcast_tensors(values.narrow(dim, 0, 1), indices)[0].shape)
    indices, shape[dim] = indices.expand(shape), -1
    return values.expand(shape).gather(dim, indices)


def _bucketize(values: Tensor, boundaries: Tensor, right: bool = False) -> Tensor:
    """A bisection. The exporter's own compares each value with every boundary at once."""
    count, below = len(boundaries), torch.zeros_like(values, dtype=torch.int64)
    for bit in reversed(range(count.bit_length())):
        further = (below + 2**bit).clamp(max=count)
        edge = take(boundaries, further - 1)
        below = torch.where(edge <= values if right else edge < values, further, below)
    return below


def _searchsorted(edges: Tensor, values: Tensor, right: bool = False, side: str = "left") -> Tensor:
    if edges.ndim != 1:
        raise ValueError("ONNX has searchsorted only for one flat list of edges")
    return _bucketize(values, edges, right or side == "right")


def _atan2(y: Tensor, x: Tensor) -> Tensor:
    """From the arctangent in float32, which one step of Newton's method brings to float64."""
    origin = (x == 0) & (y == 0)
    x = x + origin
    rough = (y / x.abs()).float().atan().to(torch.result_type(y, x))
    rough = torch.where(x >= 0, rough, torch.where(1 / y >= 0, math.pi - rough, -math.pi - rough))
    sine, cosine = rough.sin(), rough.cos()
    return rough + (y * cosine - x * sine) / (x * cosine + y * sine)


def _in_float32(name: str) -> Callable[[Tensor], Tensor]:
    return lambda x: getattr(x.float(), name)().to(torch.result_type(x, 1.0))


def _where(*given: Any, **named: Any) -> Tensor:
    flags = [isinstance(t, bool) or getattr(t, "dtype", None) == torch.bool for t in given]
    if flags == [True] * 3:
        return (given[0] & given[1]) | (~given[0] & given[2])
    return (torch.where if not flags or flags[0] else Tensor.where)(*given, **named)


def _clamp(x: Tensor, min: Any = None, max: Any = None) -> Tensor:
    """The exporter gives a whole bound beside a fractional one the wrong type."""
    if x.is_floating_point() or float in (type(min), type(max)):
        min, max = (float(end) if type(end) is int else end for end in (min, max))
    return x.clamp(min, max)


def _softplus(x: Tensor, beta: float = 1.0, threshold: float = 20.0) -> Tensor:
    return torch.where(x * beta > threshold, x, (x * beta).exp().log1p() / beta)


def _cumprod(x: Tensor, dim: int) -> Tensor:
    products = list(x.unbind(dim))
    for k in range(1, len(products)):
        products[k] = products[k - 1] * products[k]
    return torch.stack(products, dim)


def _or_logical(name: str, logical: Callable[[Tensor, Tensor], Tensor]) -> Callable[..., Tensor]:
    def either(a: Any, b: Any, **options: Any) -> Tensor:
        flags = all(isinstance(t, Tensor) and t.dtype == torch.bool for t in (a, b))
        return logical(a, b) if flags else getattr(torch, name)(a, b, **options)

    return either


FOR_ANY_GRAPH: StandIns = {"take_along_dim": _take_along_dim}
_erf = _in_float32("erf")
FOR_ONNX: StandIns = FOR_ANY_GRAPH | {
    "bucketize": _bucketize,
    "searchsorted": _searchsorted,
    "where": _where,
    "add": _or_logical("add", torch.logical_or),
    "mul": _or_logical("mul", torch.logical_and),
    "relu": lambda x, inplace=False: x.clamp(min=0),
    "clamp": _clamp,
    "clip": _clamp,
    "softplus": _softplus,
    "cumprod": _cumprod,
    "hypot": lambda x, y: (x * x + y * y).sqrt(),
    "tan": lambda x: x.sin() / x.cos(),
    "atan2": _atan2,
    "atan": lambda x: _atan2(x.clamp(-1e30, 1e30), torch.ones_like(x)),
    "asin": lambda x: _atan2(x, (1 - x * x).sqrt()),
    "acos": lambda x: _atan2((1 - x * x).sqrt(), x),
    "sinh": lambda x: (x.exp() - (-x).exp()) / 2,
    "cosh": lambda x: (x.exp() + (-x).exp()) / 2,
    "asinh": lambda x: x.sign() * (x.abs() + (x * x + 1).sqrt()).log(),
    "acosh": lambda x: (x + (x * x - 1).sqrt()).log(),
    "atanh": lambda x: ((1 + x) / (1 - x)).log() / 2,
    "erf": _erf,
    "erfc": lambda x: 1 - _erf(x),
    "ndtr": lambda x: (1 + _erf(x * 0.5**0.5)) / 2,
}
