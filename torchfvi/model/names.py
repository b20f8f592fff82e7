"""Names for discrete values, and the tensors by which a model compares them: `a.job == "work"`.

The library works with numbers alone. Names are put on at a call into a user's code, and taken off
what comes back.
"""

from collections.abc import Callable, KeysView, Mapping
from functools import cache, partialmethod
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchfvi.errors import ModelError, suggestion
from torchfvi.model.tensors import take

Numbers = Mapping[str, Any]
"""The number that each name stands for."""

_KEEPING = {"getitem", "unbind", "clone", "contiguous", "expand", "expand_as", "unsqueeze"}
_KEEPING |= {"squeeze", "reshape", "view", "flip", "roll", "to", "long", "float", "double"}
"""What these return are values of their first argument."""
_COUNTING = {"add", "sub", "rsub", "mul", "remainder", "clamp", "clip", "clamp_min", "clamp_max"}
_COUNTING |= {"where", "maximum", "minimum", "max", "min", "amax", "amin", "round", "abs"}
"""These can give a value as a float, as when a Bernoulli draw is added to one."""
_MIXING = {"where", "maximum", "minimum", "stack", "cat", "eq", "ne"}


def has_names(given: Any) -> bool:
    """Whether this is text, or a list, an array or a table with some text in it."""
    if isinstance(given, list | tuple | KeysView):
        return any(map(has_names, given))
    if hasattr(given, "__array__") and not isinstance(given, Tensor):
        entries = np.asarray(given)
        return entries.dtype.kind in "UO" and any(isinstance(e, str) for e in entries.flat)
    return isinstance(given, str)


def number_of(name: Any, numbers: Numbers) -> Any:
    """What a name stands for. Anything that is not text stays as it is."""
    if isinstance(name, str) and name not in numbers:
        raise ModelError(f"There is no value {str(name)!r}. {suggestion(name, numbers)}")
    return numbers[name] if isinstance(name, str) else name


def numbered(given: Any, numbers: Numbers) -> Any:
    """`given` in these `numbers`, if it is names, or the values of a variable that has names."""
    if isinstance(given, Worded):
        return given.in_terms_of(numbers)
    if isinstance(given, list | tuple):
        return [numbered(entry, numbers) for entry in given]
    if isinstance(given, str) or not has_names(given):
        return number_of(given, numbers)
    return numbered(np.asarray(given).tolist(), numbers)


class Worded:
    """Mixed into the class of a tensor, so that it can be compared with names.

    Python takes a plain tensor to be unequal to any text, in silence. So what is computed from one
    of these, and could still be one of its values, is `Worded` too.

    Attributes:
        key: What is compared with a name's number: the tensor itself, or a chain's position.
        is_exact: Whether it holds the values of one variable, and not a result of arithmetic.
    """

    plain: Tensor
    key: Tensor
    numbers: Numbers
    is_exact: bool

    def in_terms_of(self, numbers: Numbers) -> Tensor:
        """The same names by other `numbers`. One that those lack becomes a number that none has."""
        if not (name := _clash([self.numbers, numbers])):
            return self.plain
        if not self.is_exact or [*self.numbers.values()] != [*range(len(self.numbers))]:
            raise _refusal(name)
        table = [numbers.get(own, min(numbers.values()) - 1) for own in self.numbers]
        return take(torch.tensor(table, device=self.key.device), self.key.long())

    def _compared(self, how: str, other: Any) -> Any:
        if isinstance(other, str):
            return getattr(self.key, how)(number_of(other, self.numbers))
        if isinstance(other, Worded) and self.key is self.plain:
            other = other.in_terms_of(self.numbers)
        return getattr(self.plain, how)(plain(other))

    __eq__, __ne__ = partialmethod(_compared, "__eq__"), partialmethod(_compared, "__ne__")
    __lt__, __le__ = partialmethod(_compared, "__lt__"), partialmethod(_compared, "__le__")
    __gt__, __ge__ = partialmethod(_compared, "__gt__"), partialmethod(_compared, "__ge__")
    __hash__ = Tensor.__hash__

    def where(self, condition: Tensor, other: Any) -> Tensor:
        """As a tensor's, but `other` may be a name."""
        if self.key is not self.plain or not isinstance(other, str | Worded):
            return torch.where(condition, self, other)  # type: ignore[call-overload]
        chosen = torch.where(condition, self.plain, numbered(other, self.numbers))
        return worded(chosen, self.numbers, is_exact=self.is_exact)

    @classmethod
    def __torch_function__(
        cls, function: Callable[..., Any], types: Any, args: Any = (), options: Any = None
    ) -> Any:
        met: list[Worded] = []

        def bare(thing: Any) -> Any:
            met.extend([thing] if isinstance(thing, Worded) else [])
            return type(thing)(map(bare, thing)) if type(thing) in (list, tuple) else plain(thing)

        result = function(*bare(args), **{key: bare(own) for key, own in (options or {}).items()})
        name = getattr(function, "__name__", "").strip("_")
        if not (lists := [own.numbers for own in met if own.key is own.plain]):
            return result
        whole = [o.numbers for o in met if o.key is o.plain and not o.plain.is_floating_point()]
        if name in _MIXING and (shared := _clash(whole)):
            raise _refusal(shared)
        keeps = name in _KEEPING and bool(args) and met[0] is args[0] and met[0].key is met[0].plain
        # A name on which the variables differ is dropped, so that asking for it raises.
        agreed = {
            word: number
            for own in lists
            for word, number in own.items()
            if all(other.get(word, number) == number for other in lists)
        }

        def dressed(thing: Any) -> Any:
            is_kept = keeps or name in _COUNTING
            if not isinstance(thing, Tensor) or not (is_kept or thing.dtype == torch.int64):
                return thing
            return worded(thing, lists[0] if keeps else agreed, is_exact=keeps and met[0].is_exact)

        return tuple(map(dressed, result)) if type(result) is tuple else dressed(result)


def worded(
    tensor: Tensor, numbers: Numbers, key: Tensor | None = None, is_exact: bool = True
) -> Tensor:
    """A view of `tensor` that is `Worded`."""
    view: Any = tensor.view_as(tensor)
    # Unlike `as_subclass`, this also holds for the stand-ins with which an export is traced.
    kind: type = type(view)
    view.__class__ = _worded_kind(kind)
    view.plain, view.key = tensor, tensor if key is None else key
    view.numbers, view.is_exact = numbers, is_exact
    return view


def plain(thing: Any) -> Any:
    return thing.plain if isinstance(thing, Worded) else thing


@cache
def _worded_kind(kind: type) -> type:
    members = {n: own for n, own in vars(Worded).items() if n not in ("__dict__", "__weakref__")}
    return type(kind)("Tensor", (kind, Worded), members)


def _clash(lists: list[Numbers]) -> str | None:
    """A name that stands for different numbers in these lists."""
    seen: dict[str, Any] = {}
    return next((n for own in lists for n, v in own.items() if seen.setdefault(n, v) != v), None)


def _refusal(name: str) -> ModelError:
    return ModelError(
        f"Two variables in which {name!r} stands for different numbers are mixed. Declare the "
        "names that they share first and in one order, or write x.one.where(condition, a.other)."
    )
