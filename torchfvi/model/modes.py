"""Torch's ambient settings: those that a model is called under, and those that a caller is in.

The default dtype belongs to the process. Beside other threads it is left alone, and a mode, which
belongs to one thread, gives the same tensors at the cost of a few microseconds for each operation.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchfvi.model.tensors import SUSPICIONS
from torchfvi.threads import alone

P = ParamSpec("P")
R = TypeVar("R")
_AUTOCAST = ("cpu", "cuda", "mps")
_CASTS = {Tensor.float, Tensor.double, Tensor.type}
_WHERE = {torch.where, Tensor.where}
_WITHOUT_DTYPE: set[Callable[..., Any]] = set()
"""The operations that have been found to take no `dtype`."""


@contextlib.contextmanager
def precision(device: torch.device, dtype: torch.dtype, globally: bool = False) -> Iterator[None]:
    """Make the Python numbers in a model come out on `device` and in `dtype`."""
    before = torch.get_default_dtype()
    if before != dtype and not (globally or alone()):
        with precision(device, before), _InPlaceOfDefault(before, dtype):
            yield
        return
    if before != dtype:
        torch.set_default_dtype(dtype)
    try:
        # A default device slows every operation, so it is set only where it changes something.
        is_set = SUSPICIONS.get() is not None or not torch._C._is_torch_function_mode_enabled()
        if device.type == "cpu" and is_set:
            yield
        else:
            with device:
                yield
    finally:
        if before != dtype:
            torch.set_default_dtype(before)


class _InPlaceOfDefault(TorchFunctionMode):
    """Repeats in `dtype` each operation whose result has the `default` dtype for want of any."""

    def __init__(self, default: torch.dtype, dtype: torch.dtype) -> None:
        super().__init__()
        self.default, self.dtype = default, dtype

    def __torch_function__(
        self, function: Callable[..., Any], types: Any, arguments: Any = (), options: Any = None
    ) -> Any:
        options = options or {}
        result = function(*arguments, **options)
        if not isinstance(result, Tensor) or result.dtype != self.default or function in _CASTS:
            return result
        # A distribution makes its numbers into tensors by asking for the default by name.
        is_number = function is torch.tensor and arguments and isinstance(arguments[0], float | int)
        if not is_number and self._names_default([*arguments, *options.values()]):
            return result
        if function not in _WITHOUT_DTYPE:
            with contextlib.suppress(TypeError):
                result = function(*arguments, **options | {"dtype": self.dtype})
                if result is not NotImplemented:
                    return result
            _WITHOUT_DTYPE.add(function)
        convert = self._number if function in _WHERE else self._whole
        return function(*map(convert, arguments), **{n: convert(v) for n, v in options.items()})

    def _names_default(self, given: Any) -> bool:
        if isinstance(given, list | tuple):
            return any(map(self._names_default, given))
        kind = getattr(given, "dtype", given if isinstance(given, torch.dtype) else "")
        return kind is self.default or f"torch.{kind}" == str(self.default)

    def _number(self, given: Any) -> Any:
        is_float = isinstance(given, float)
        return torch.tensor(given, dtype=self.dtype, device="cpu") if is_float else given

    def _whole(self, given: Any) -> Any:
        is_whole = isinstance(given, Tensor) and not given.is_floating_point()
        return given.to(self.dtype) if is_whole else given


def in_plain_mode(function: Callable[P, R]) -> Callable[P, R]:
    """Run a public function outside its caller's `autocast` and `inference_mode`.

    The first would round the values to a few digits. Under the second, whatever a solution keeps
    for later would be unfit for gradients, and a model's writing to its inputs would not show.
    """

    @functools.wraps(function)
    def plain(*arguments: P.args, **options: P.kwargs) -> R:
        casting = list(filter(torch.is_autocast_enabled, _AUTOCAST))
        if not (casting or torch.is_inference_mode_enabled()):
            return function(*arguments, **options)
        has_grad = torch.is_grad_enabled()
        with contextlib.ExitStack() as modes:
            for kind in casting:
                modes.enter_context(torch.autocast(kind, enabled=False))
            modes.enter_context(torch.inference_mode(False))
            modes.enter_context(torch.set_grad_enabled(has_grad))
            return function(*arguments, **options)

    return plain
