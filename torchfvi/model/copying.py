"""A private copy of a model, on the solver's device and in its dtype."""

import copy
import types
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchfvi.model.tensors import cast
from torchfvi.model.variables import Discrete, Interval

_ATOMS = (bool, int, float, str, bytes, type, type(None), types.ModuleType, Interval)


class Frozen:
    """Marks an object that never changes, so that the copies of a model share it."""


def private_copy(
    model: nn.Module, device: torch.device, dtype: torch.dtype, linked: bool
) -> tuple[Any, list[Tensor]]:
    """A deep copy of `model`, and those of its tensors that pass gradients to the original's.

    Every tensor follows, whether it is a parameter, a buffer or a plain attribute. Unless
    `linked`, none of them carries a gradient.
    """
    copier = _Copier(device, dtype, linked)
    with torch.set_grad_enabled(linked):
        return copier.copy(model), copier.sources


class _Copier:
    """`copy.deepcopy` refuses tensors that are results of autograd, and cannot convert any."""

    def __init__(self, device: torch.device, dtype: torch.dtype, linked: bool) -> None:
        self.device, self.dtype, self.linked = device, dtype, linked
        self.copies: dict[int, Any] = {}
        self.sources: list[Tensor] = []

    def copy(self, thing: Any) -> Any:
        if isinstance(thing, (*_ATOMS, Frozen)):
            return thing
        if id(thing) not in self.copies:
            self.copies[id(thing)] = self._new(thing)
        return self.copies[id(thing)]

    def _new(self, thing: Any) -> Any:
        if isinstance(thing, Tensor):
            return self._track(cast(thing, self.device, self.dtype).clone())
        if isinstance(thing, Discrete):
            # Variables keep their values in float64 on the host; only a chain's matrix can move.
            twin = copy.copy(thing)
            if hasattr(twin, "matrix"):
                twin.matrix = self._track(twin.matrix.to(self.device).clone())
            return twin
        if isinstance(thing, np.ndarray | set):
            return thing.copy()
        if isinstance(thing, dict):
            twin = self.copies[id(thing)] = copy.copy(thing)  # type: ignore[assignment]
            for key, value in thing.items():
                twin[key] = self.copy(value)  # type: ignore[index]
            return twin
        if type(thing) in (list, tuple):
            return type(thing)(map(self.copy, thing))
        if isinstance(thing, tuple) and hasattr(thing, "_make"):
            return thing._make(map(self.copy, thing))
        if isinstance(thing, types.MethodType):
            return types.MethodType(thing.__func__, self.copy(thing.__self__))
        if not _holds_settings(thing):
            return thing
        twin = self.copies[id(thing)] = object.__new__(type(thing))
        vars(twin).update({name: self.copy(value) for name, value in vars(thing).items()})
        return twin

    def _track(self, tensor: Tensor) -> Tensor:
        if tensor.requires_grad:
            self.sources.append(tensor)
        return tensor


def _holds_settings(thing: Any) -> bool:
    """Whether `thing` is a plain Python object. Functions, files and the like are shared."""
    kind = type(thing)
    plain = kind.__new__ is object.__new__ and not getattr(kind, "__slots__", ())
    foreign = kind.__module__.partition(".")[0] in ("scipy", "gymnasium", "logging", "threading")
    return plain and hasattr(thing, "__dict__") and not foreign
