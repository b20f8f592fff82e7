"""Calling a user's method: what it is handed, and what becomes of its exceptions."""

import unicodedata
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from torchfvi.errors import ModelError, suggestion
from torchfvi.model.tensors import Named

_LETTERS = {"state": "x", "action": "a", "shock": "u"}
_LONGEST_TEXT = 300
_SCALAR_SIGNS = (
    "Boolean value of Tensor",
    "only one element tensors",
    "cannot be converted to Scalar",
    "only integer tensors of a single element",
    "doesn't define __round__",
    "KeyError: tensor",
)
_SCALAR_CURE = (
    " The model is handed tensors that hold many states at once, so write it with torch: "
    "torch.where(c, a, b) for `if`, torch.log for math.log, clamp or torch.maximum for max, "
    "& and | for `and` and `or`, and a tensor for a list that is indexed."
)
_CURES = {
    ("numpy", "NumPy"): (
        " Write it with torch, as in torch.exp and torch.where, and keep tables as attributes of "
        "the model or as tensors."
    ),
    _SCALAR_SIGNS: _SCALAR_CURE,
    ("Tensor, str", "Tensor, int, str", "not str"): (
        " Torch's functions take no names. Compare with == and !=, choose with "
        "x.job.where(condition, 'work'), or take self.states['job'].number('work')."
    ),
    ("must be Tensor, not",): (
        " Torch takes tensors here: write x.stock.clamp(min=0) for torch.maximum(x.stock, 0), "
        "clamp(max=...) for torch.minimum, and math.log or math.exp for a plain number."
    ),
    ("expected condition to be a boolean",): (
        " Discrete variables and shocks are numbers, so compare them: torch.where(u.hit == 1, ...)."
    ),
    ("must match the size of tensor",): (
        " A vector variable or shock has one more axis than the rest, the last: write "
        "x.price[..., None] * x.vector, and x.vector[..., 0] for one entry."
    ),
}


class View:
    """`x`, `a` or `u`: one attribute per name. It remembers which names were read."""

    def __init__(
        self, kind: str, tensors: Named, others: Mapping[str, Named] | None = None
    ) -> None:
        self._kind, self._tensors, self._others = kind, tensors, others
        self._read: set[str] = set()

    def __getattr__(self, name: str) -> Tensor:
        if name.startswith("_"):
            raise AttributeError(name)
        if name not in self._tensors:
            # Python rewrites a name after a dot, and turns the micro sign into a mu, for one.
            spelt = {unicodedata.normalize("NFKC", own): own for own in self._tensors}
            if name not in spelt:
                raise AttributeError(f"there is no {self._kind} {name!r}. {self._hint(name)}")
            name = spelt[name]
        self._read.add(name)
        return self._tensors[name]

    def _hint(self, name: str) -> str:
        for kind, tensors in (self._others or {}).items():
            if name in tensors and kind in _LETTERS:
                return f"Did you mean the {kind}, {_LETTERS[kind]}.{name}?"
        return "x.t needs a horizon." if name == "t" else suggestion(name, self._tensors)

    def __getitem__(self, name: str) -> Tensor:
        return getattr(self, name)

    def __repr__(self) -> str:
        shapes = ", ".join(f"{name}: {list(t.shape)}" for name, t in self._tensors.items())
        return f"<{self._kind}s {shapes}>"


def names_read(view: View) -> set[str]:
    return view._read


def guarded(where: str, method: Callable[..., Any], *arguments: Any) -> Any:
    """`method(*arguments)`, with whatever it raises turned into a `ModelError`."""
    try:
        return method(*arguments)
    except ModelError as error:
        raise ModelError(f"{where}: {error}") from error.__cause__
    except (MemoryError, torch.OutOfMemoryError):
        raise
    except Exception as error:
        text = " ".join(f"{type(error).__name__}: {error}".split())
        cure = next((c for signs, c in _CURES.items() if any(s in text for s in signs)), "")
        if len(text) > _LONGEST_TEXT and "tensor(" in text:
            text = f"{text[:_LONGEST_TEXT]}..."
        ending = "" if text.endswith((".", "?")) else "."
        raise ModelError(f"{where} raised {text}{ending}{cure}") from error
