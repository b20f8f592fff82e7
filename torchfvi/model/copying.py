"""A private copy of a model, on the solver's device and in its dtype."""

import contextlib
import copy
import functools
import types
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchfvi.model.markov_chain import MarkovChain
from torchfvi.model.tensors import as_numbers, cast
from torchfvi.model.variables import Discrete, Interval

_ATOMS = (bool, int, float, str, bytes, type, type(None), types.ModuleType, Interval)
_FOREIGN = ("scipy", "gymnasium", "logging", "threading", "pathlib", "matplotlib", "pandas")


class Frozen:
    """Marks an object that never changes, so that the copies of a model share it."""


def private_copy(
    model: nn.Module, device: torch.device, dtype: torch.dtype, linked: bool, arrays: bool = False
) -> tuple[Any, list[Tensor]]:
    """A deep copy of `model`, and those of its tensors that pass gradients to the original's.

    Every tensor follows, whether it is a parameter, a buffer or a plain attribute, or is held by a
    helper object or a lambda. Unless `linked`, none of them carries a gradient. With `arrays`,
    NumPy's arrays of numbers become tensors too.
    """
    copier = _Copier(lambda tensor: cast(tensor, device, dtype), device, arrays)
    with torch.set_grad_enabled(linked):
        return copier.copy(model), copier.sources


def snapshot(model: nn.Module, linked: bool) -> Any:
    """`private_copy` with every tensor on its own device and in its own dtype."""
    with torch.set_grad_enabled(linked):
        return _Copier(lambda tensor: tensor, None, False).copy(model)


class _Copier:
    """`copy.deepcopy` refuses tensors that are results of autograd, and cannot convert any."""

    def __init__(
        self, convert: Callable[[Tensor], Tensor], device: torch.device | None, arrays: bool
    ) -> None:
        self.convert, self.device, self.arrays = convert, device, arrays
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
            return self._track(self.convert(thing).clone())
        if isinstance(thing, Discrete):
            # Variables keep their values in float64 on the host; only their chances can move.
            variable: Any = copy.copy(thing)
            if hasattr(variable, "distribution"):
                variable.distribution = self.copy(variable.distribution)
            if isinstance(variable, MarkovChain):
                variable.matrix = self._track(variable.matrix.to(device=self.device).clone())
            return variable
        if self.arrays and isinstance(thing, np.ndarray) and thing.dtype.kind in "biuf":
            table = as_numbers(thing)
            return self.convert(table.bool() if thing.dtype == bool else table)
        if isinstance(thing, np.ndarray | set):
            return thing.copy()
        if isinstance(thing, dict):
            entries = self.copies[id(thing)] = copy.copy(thing)
            for key, value in thing.items():
                entries[key] = self.copy(value)
            return entries
        if type(thing) is list:
            items = self.copies[id(thing)] = []
            items += map(self.copy, thing)
            return items
        if type(thing) is tuple:
            return tuple(map(self.copy, thing))
        if isinstance(thing, tuple) and hasattr(thing, "_make"):
            return thing._make(map(self.copy, thing))
        if isinstance(thing, types.MethodType):
            return types.MethodType(thing.__func__, self.copy(thing.__self__))
        if isinstance(thing, functools.partial):
            function, arguments = self.copy(thing.func), self.copy(thing.args)
            return functools.partial(function, *arguments, **self.copy(thing.keywords))
        if isinstance(thing, types.FunctionType):
            return self._function(thing)
        return self._object(thing) if _holds_settings(thing) else thing

    def _object(self, thing: Any) -> Any:
        kind: Any = type(thing)
        twin = self.copies[id(thing)] = kind.__new__(kind)
        shared: dict[str, Tensor] = {}
        for ancestor in reversed(kind.__mro__):
            if ancestor in (object, nn.Module):
                continue
            for name, entry in vars(ancestor).items():
                if isinstance(entry, Tensor) and getattr(thing, name) is entry:
                    shared[name] = entry
                elif isinstance(entry, types.MemberDescriptorType) and name != "__dict__":
                    with contextlib.suppress(AttributeError):  # A slot may be empty.
                        entry.__set__(twin, self.copy(entry.__get__(thing)))
        if hasattr(thing, "__dict__"):
            vars(twin).update({n: self.copy(value) for n, value in (shared | vars(thing)).items()})
        return twin

    def _function(self, function: types.FunctionType) -> types.FunctionType:
        """A function that closes over the copies of the tensors, and of the model, that it did."""

        def follows(cell: types.CellType) -> bool:
            try:
                return isinstance(cell.cell_contents, Tensor | nn.Module)
            except ValueError:  # A name that is not bound yet.
                return False

        cells = function.__closure__ or ()
        if not any(map(follows, cells)):
            return function
        closure = tuple(
            types.CellType(self.copy(c.cell_contents)) if follows(c) else c for c in cells
        )
        code, defaults = function.__code__, function.__defaults__
        twin = types.FunctionType(code, function.__globals__, function.__name__, defaults, closure)
        twin.__kwdefaults__ = function.__kwdefaults__
        vars(twin).update(vars(function))
        return twin

    def _track(self, tensor: Tensor) -> Tensor:
        if tensor.requires_grad:
            self.sources.append(tensor)
        return tensor


def _holds_settings(thing: Any) -> bool:
    """Whether `thing` is a plain Python object. Files, locks and the like are shared."""
    kind = type(thing)
    if kind.__module__.partition(".")[0] in _FOREIGN:
        return False
    has_fields = hasattr(thing, "__dict__") or hasattr(kind, "__slots__")
    return kind is types.SimpleNamespace or (kind.__new__ is object.__new__ and has_fields)
