"""The device that a user names, and the tensors of theirs that are not on it."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils.weak import WeakIdKeyDictionary

Device = torch.device | str | int | None
HOST = torch.device("cpu")
_WRITING = {f"__i{name}__" for name in ("add", "sub", "mul", "truediv", "pow", "and", "or")}


def resolve_device(device: Device) -> torch.device:
    """None is CUDA where there is one, and a number is that CUDA device, as in torch."""
    if device is None or device == "":
        device = "cuda" if torch.cuda.is_available() else "cpu"
    try:
        chosen = torch.device(f"cuda:{device}" if str(device).isdecimal() else device)
    except (RuntimeError, TypeError) as error:
        raise ValueError(f"device must be such as 'cpu' or 'cuda:0', not {device!r}.") from error
    if chosen.type == "cpu":
        return HOST
    count = getattr(getattr(torch, chosen.type, None), "device_count", int)()
    if (chosen.index or 0) >= count:
        raise ValueError(
            f"The device {str(chosen)!r} is not available: PyTorch finds {count} "
            f"{chosen.type.upper()} devices here. Use device='cpu'."
        )
    if chosen.type == "mps":
        raise ValueError(
            "The device 'mps' has no float64, which the solver needs in places even for a solve "
            "in float32. Use device='cpu'."
        )
    return torch.empty(0, device=chosen).device


class Fetching(TorchFunctionMode):
    """Copies to the `device` the host's tensors that meet one of its own.

    A model's attributes are moved with its private copy. This is for its globals and closures.
    """

    def __init__(self, device: torch.device) -> None:
        super().__init__()
        self.device, self._copies = device, WeakIdKeyDictionary()

    def __reduce__(self) -> tuple[Any, ...]:
        return Fetching, (self.device,)

    def __torch_function__(
        self, function: Callable[..., Any], types: Any, args: Any = (), options: Any = None
    ) -> Any:
        options, name = options or {}, getattr(function, "__name__", "")
        writes = name in _WRITING or name == "__setitem__" or name[-1:] == "_" != name[-2:-1]
        if "out" not in options and self._is_met([*args, *options.values()]):
            # What is written to stays where it is, since a copy would swallow the change.
            args = (*args[:writes], *map(self._fetched, args[writes:]))
            options = {key: self._fetched(own) for key, own in options.items()}
        return function(*args, **options)

    def _is_met(self, thing: Any) -> bool:
        if type(thing) in (list, tuple):
            return any(map(self._is_met, thing))
        return isinstance(thing, Tensor) and thing.device == self.device

    def _fetched(self, thing: Any) -> Any:
        if type(thing) in (list, tuple):
            return type(thing)(map(self._fetched, thing))
        if not isinstance(thing, Tensor) or not thing.is_cpu:
            return thing
        if thing.requires_grad or thing.is_inference():
            return thing.to(self.device)
        version, copy = self._copies.get(thing, (None, None))
        if version != thing._version:
            self._copies[thing] = _, copy = thing._version, thing.to(self.device)
        return copy
