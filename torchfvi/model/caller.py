"""Handing tensors to a user's function, and reading what it returns."""

import contextlib
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from torchfvi.errors import ModelError, suggestion
from torchfvi.model.calls import View, guarded
from torchfvi.model.devices import HOST, Fetching
from torchfvi.model.markov_chain import MarkovChain
from torchfvi.model.modes import precision
from torchfvi.model.names import plain
from torchfvi.model.tensors import (
    Named,
    as_numbers,
    cast,
    common_shape,
    compact,
    tracing,
    with_rank,
)
from torchfvi.model.variables import Discrete, Variable, text_of

_AS_IT_IS = contextlib.nullcontext()


class Caller:
    """Calls into the model called `name`, whose states and actions are the `variables`."""

    def __init__(
        self, name: str, device: torch.device, dtype: torch.dtype, variables: Mapping[str, Variable]
    ) -> None:
        self.name, self.device, self.dtype = name, device, dtype
        self.sizes = {name: variable.size for name, variable in variables.items()}
        self.shock_sizes: dict[str, int | None] = {}
        self.coded = {
            name: own
            for name, own in variables.items()
            if isinstance(own, Discrete) and (own.names or own.levels is not None)
        }
        """The variables whose numbers stand for names, or for a chain's levels."""
        self.coded_shocks: dict[str, Discrete] = {
            n: own for n, own in self.coded.items() if isinstance(own, MarkovChain)
        }
        self._fetching: Fetching | None = None
        self.full_shapes = False
        """Whether the model needs its inputs at one common shape, as copies of its own."""
        self.alike_shapes = False
        """Whether the model needs its states at one shape, and its actions at one shape."""

    def call(self, what: str, method: Callable[..., Any], *arguments: Any) -> Any:
        """Run some of the user's code, at the solver's precision."""
        try:
            with precision(self.device, self.dtype), self._fetching or _AS_IT_IS:
                return guarded(what, method, *arguments)
        except ModelError as error:
            if self._fetching or self.device == HOST or "device" not in str(error.__cause__):
                raise
        self._fetching = Fetching(self.device)
        return self.call(what, method, *arguments)

    def _apply(
        self, what: str, function: Callable[..., Any], inputs: dict[str, Named]
    ) -> tuple[Any, tuple[int, ...], list[View]]:
        views, shape = self._views(inputs)
        try:
            return self.call(what, function, *views), shape, views
        except ModelError as error:
            if self.alike_shapes or not isinstance(error.__cause__, RuntimeError | IndexError):
                raise
        # torch.stack and masks do not broadcast, and two states or two actions can differ in shape.
        self.alike_shapes = True
        return self._apply(what, function, inputs)

    def _views(self, inputs: dict[str, Named]) -> tuple[list[View], tuple[int, ...]]:
        """`x`, `a` and `u` for a user's function, and the shape that they broadcast to."""
        shapes = {
            kind: [t.shape[:-1] if self._size(kind, n) else t.shape for n, t in tensors.items()]
            for kind, tensors in inputs.items()
        }
        shape = common_shape([own for listed in shapes.values() for own in listed])
        views = []
        for kind, tensors in inputs.items():
            alike = self.alike_shapes and kind != "shock" and common_shape(shapes[kind])
            handed = {}
            for (name, tensor), own in zip(tensors.items(), shapes[kind], strict=True):
                tail = tensor.shape[len(own) :]
                if self.full_shapes:
                    tensor = tensor.expand(*shape, *tail).clone(
                        memory_format=torch.contiguous_format
                    )
                elif alike:
                    tensor = tensor.expand(*alike, *tail).contiguous()
                handed[name] = with_rank(tensor, len(shape) + len(tail))
            views.append(self.view(kind, handed, inputs))
        return views, shape

    def view(self, kind: str, tensors: Named, others: Mapping[str, Named] | None = None) -> View:
        """The states, actions or shocks as a user's code gets them."""
        coded = self._coded(kind)
        seen = {n: own.seen(tensors[n], self.dtype) for n, own in coded.items() if n in tensors}
        return View(kind, tensors | seen, others)

    def numbered(self, what: str, name: str, given: Any) -> Any:
        """What the model gave for the variable `name`, with numbers in place of any names."""
        return self.call(what, self.coded[name].read, given) if name in self.coded else given

    def _coded(self, kind: str) -> dict[str, Discrete]:
        return self.coded_shocks if kind == "shock" else self.coded

    def _size(self, kind: str, name: str) -> int | None:
        return (self.shock_sizes if kind == "shock" else self.sizes).get(name)

    def tensor(self, what: str, given: Any, shape: tuple[int, ...]) -> Tensor:
        """Something that the model returned, as a tensor that broadcasts to `shape`."""
        if not isinstance(given := plain(given), Tensor):
            try:
                given = as_numbers(given)
            except (TypeError, ValueError) as error:
                raise ModelError(f"{what} is {given!r}, not a number or a tensor.") from error
        if given.is_complex():
            raise ModelError(f"{what} is complex. Guard roots and powers with torch.clamp.")
        tensor = with_rank(cast(compact(given), self.device, self.dtype), len(shape))
        if not tracing() and (
            tensor.ndim > len(shape)
            or any(own not in (1, full) for own, full in zip(tensor.shape, shape, strict=True))
        ):
            raise ModelError(
                f"{what} has the shape {list(given.shape)}, which does not broadcast to that of "
                f"the inputs, {list(shape)}. The model must treat each row on its own: use "
                "elementwise operations, and reduce only over the last axis of a vector variable."
            )
        return tensor

    def entries(
        self, what: str, given: Any, size: int | None, shape: tuple[int, ...]
    ) -> list[Tensor]:
        """What the model returned for one variable, as that variable's columns."""
        if size is None:
            return [self.tensor(what, given, shape)]
        if isinstance(given, list | tuple):
            if len(given) != size:
                raise ModelError(f"{what} has {len(given)} entries, but its size is {size}.")
            return [self.tensor(what, entry, shape) for entry in given]
        if isinstance(given, Tensor) and given.ndim == len(shape):
            raise ModelError(f"{what} lacks the last axis, of size {size}, of a vector variable.")
        vector = self.tensor(what, given, (*shape, size))
        return list(vector.expand(*vector.shape[:-1], size).unbind(-1))

    def by_name(self, method: str, given: Any, known: Mapping[str, Any] | None, kind: str) -> Any:
        """A dict that the model returned, if it has none but the `known` names."""
        if not isinstance(given, Mapping):
            raise ModelError(
                f"{self.name}.{method} must give a dict by {kind} name, not {type(given).__name__}."
            )
        for name in given:
            if known is not None and name not in known:
                raise ModelError(
                    f"{self.name}.{method} names {name!r}, which is no {kind}. "
                    f"{suggestion(name, known)}"
                )
        return given

    def place(self, mask: Tensor, **inputs: Named) -> str:
        """The states, actions and shocks at the first true entry of `mask`, for a message."""
        index = mask.nonzero()[0].tolist()
        parts = []
        for kind, tensors in inputs.items():
            for name, tensor in tensors.items():
                tensor = with_rank(tensor, len(index) + bool(self._size(kind, name)))
                entry = tensor[
                    tuple(min(i, n - 1) for i, n in zip(index, tensor.shape, strict=False))
                ]
                variable = self._coded(kind).get(name)
                shown = ", ".join(text_of(variable, value) for value in entry.reshape(-1).tolist())
                parts.append(f"{name}=[{shown}]" if entry.ndim else f"{name}={shown}")
        return ", ".join(parts)
