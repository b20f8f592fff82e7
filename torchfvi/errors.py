"""What the library raises and warns, and the pieces that its messages share."""

import contextlib
import decimal
import difflib
import inspect
import math
import numbers
import sys
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import Any, cast

_BETWEEN = ("torchfvi", "torch", "gymnasium", "contextlib", "functools")
"""The packages whose frames can lie between a user's line and a warning."""


class ModelError(ValueError):
    """A fault in a model's declaration or methods. What the model raised is its `__cause__`."""


class ConvergenceError(RuntimeError):
    """A solve that ended without an answer. `solution` holds what it had reached."""

    def __init__(self, message: str, solution: Any = None) -> None:
        super().__init__(message)
        self.solution = solution


class AccuracyWarning(UserWarning):
    """There is evidence that the answer is far from what was asked. It says what to change."""


class BoxWarning(UserWarning):
    """An edge of the state box shapes the value or the policy. It says roughly by how much."""


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the user's line: the innermost one that called the library."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_back and frame.f_globals.get("__name__", "").split(".")[0] in _BETWEEN:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


class _Trap:
    """Serves a warnings filter as its message and its category, and so sees both of a warning."""

    def __init__(self, kind: type[Warning], start: str | tuple[str, ...]) -> None:
        self.kind, self.start, self.text = kind, start, ""
        self.thread: int | None = threading.get_ident()
        self.caught: list[tuple[type[Warning], str]] = []

    def match(self, text: str) -> bool:
        if threading.get_ident() != self.thread:
            return False
        self.text = text
        return text.startswith(self.start)

    def __subclasscheck__(self, category: type[Warning]) -> bool:
        if found := issubclass(category, self.kind) and self.match(self.text):
            self.caught.append((category, self.text))
        return found


@contextlib.contextmanager
def withheld(
    category: type[Warning] = Warning, start: str | tuple[str, ...] = ""
) -> Iterator[list[tuple[type[Warning], str]]]:
    """Keep this thread's warnings of a `category`, whose texts have that `start`, in a list.

    `warnings.catch_warnings` would act on all threads, and make Python forget which of the user's
    warnings it has already shown.
    """
    trap = _Trap(category, start)
    entry, filters = ("ignore", trap, trap, None, 0), cast(list[Any], warnings.filters)
    filters.insert(0, entry)
    try:
        yield trap.caught
    finally:
        trap.thread = None  # Another thread may have copied the filters meanwhile.
        with contextlib.suppress(ValueError):
            filters.remove(entry)


@contextlib.contextmanager
def dispensable(what: str) -> Iterator[None]:
    """Turn the block's failure into a warning: nothing that only reports may cost a solution."""
    try:
        yield
    except Exception as error:
        warn(
            f"{what} failed, which leaves the solution as it is ({type(error).__name__}: {error}).",
            RuntimeWarning,
        )


def suggestion(name: object, known: Iterable[str]) -> str:
    """A sentence that offers the known name nearest to `name`, or else lists them all."""
    names = list(known)
    folded = {option.lower(): option for option in names}
    close = difflib.get_close_matches(str(name).lower(), folded, n=1, cutoff=0.5)
    if close:
        return f"Did you mean {folded[close[0]]!r}?"
    return f"The known names are {', '.join(map(repr, names))}." if names else "There are none."


def in_digits(count: int) -> str:
    """A count of any size, for a message."""
    return f"{count:,}" if count < 10**15 else f"{decimal.Decimal(count):.2e}"


def require_count(
    name: str,
    value: Any,
    least: int = 1,
    error: type[ValueError] = ValueError,
    most: float = math.inf,
) -> int:
    """`value` as an int, if it is a whole number from `least` to `most`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise error(f"{name} must be a whole number of at least {least}, not {value!r}.")
    if int(value) > most:
        raise error(f"{name} is {in_digits(int(value))}, and the limit is {most:,}.")
    return int(value)


def require_positive(name: str, value: Any) -> float:
    """`value` as a float, if it is a finite number above zero."""
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    is_vast = isinstance(value, int) and abs(value) > sys.float_info.max
    if not is_number or is_vast or not 0 < float(value) < math.inf:
        raise ValueError(f"{name} must be a positive number, not {value!r}.")
    return float(value)


def require_choice(name: str, value: Any, choices: Iterable[str]) -> None:
    """Refuse a `value` that is none of `choices`."""
    options = list(choices)
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"There is no {name} {value!r}. {suggestion(value, options)}")


def require_parameters(owner: str, make: Callable[..., Any], names: Iterable[str]) -> None:
    """Refuse a name that `make` does not take."""
    declared = inspect.signature(make).parameters
    if not any(entry.kind is entry.VAR_KEYWORD for entry in declared.values()):
        for name in set(names) - declared.keys():
            raise ValueError(f"{owner} has no parameter {name!r}. {suggestion(name, declared)}")
