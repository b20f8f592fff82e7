"""Three habits of torch.distributions that a model's shocks must not suffer from.

A Python float beside an integer tensor becomes an integer, so `Binomial(x.stock, 0.3)` has the
probability 0. A distribution that has shrunk to a point, as `Normal(0, 0.2 * a.invested)` does at a
bound, is refused. So is `Multinomial(x.stock, ...)`, whose count is a tensor. A model that meets
any has its `shocks` called through `leniently`.
"""

import threading
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch import distributions as dist
from torch.overrides import TorchFunctionMode

from torchfvi.model.tensors import branchless, exporting, passes


class _KeepFloats(TorchFunctionMode):
    """Builds the parameters of distributions as floats."""

    def __torch_function__(
        self, function: Callable[..., Any], types: Any, arguments: Any = (), options: Any = None
    ) -> Any:
        options = options or {}
        if function is torch.tensor and arguments and isinstance(arguments[0], float | np.floating):
            kind = options.get("dtype")
            if kind is not None and not kind.is_floating_point:
                options = options | {"dtype": None}
        return function(*arguments, **options)


class _ValidatesElsewhere:
    """Stands in for the process's switch of validation: it is off in the lenient threads alone."""

    def __init__(self, before: Any) -> None:
        self.before, self.threads = before, list[int]()
        self.multinomial = made = dist.Multinomial.__init__

        def with_any_count(own: Any, total_count: Any = 1, *arguments: Any, **options: Any) -> None:
            is_ours = isinstance(total_count, Tensor) and threading.get_ident() in self.threads
            made(own, 1 if is_ours else total_count, *arguments, **options)
            own.total_count = total_count

        self.lenient_multinomial = with_any_count

    def __bool__(self) -> bool:
        return bool(self.before) and threading.get_ident() not in self.threads


_SWITCHING = threading.Lock()


def leniently(shocks: Callable[..., Any], *arguments: Any) -> Any:
    """`shocks(*arguments)`, with floats kept and no parameter checked. See `invalid_parameter`."""
    with _SWITCHING:
        switch: Any = dist.Distribution._validate_args
        if not isinstance(switch, _ValidatesElsewhere):
            switch = dist.Distribution._validate_args = _ValidatesElsewhere(switch)  # type: ignore[assignment]
            dist.Multinomial.__init__ = switch.lenient_multinomial  # type: ignore[method-assign]
        switch.threads.append(threading.get_ident())
    try:
        with _KeepFloats():
            return shocks(*arguments)
    finally:
        with _SWITCHING:
            switch.threads.remove(threading.get_ident())
            if not switch.threads:
                dist.Distribution._validate_args = switch.before
                dist.Multinomial.__init__ = switch.multinomial  # type: ignore[method-assign]


def _parameters(given: Any) -> Iterator[tuple[str, Tensor, Any]]:
    """The name, the value and the constraint of each parameter of a distribution."""
    if not isinstance(given, dist.Distribution):
        return
    own = vars(given)
    for part in own.values():
        yield from _parameters(part)
    try:
        constraints: Mapping[str, Any] = given.arg_constraints
    except NotImplementedError:
        return
    for name, constraint in constraints.items():
        if isinstance(own.get(name), Tensor):
            yield name, own[name], constraint


def has_integer_parameter(given: Any) -> bool:
    """Whether a float may have been cut short on its way into the distribution."""
    return any(not value.is_floating_point() for _, value, _ in _parameters(given))


def invalid_parameter(given: Any) -> tuple[str, Tensor] | None:
    """A parameter that is neither in its range nor at the end of it, and a mask of where."""
    for name, value, constraint in [] if exporting() else _parameters(given):
        if dist.constraints.is_dependent(constraint):
            continue
        valid = partial(_nearly_valid, value, constraint)
        if (branchless() or not constraint.check(value).all()) and not passes(valid):
            return f"its {name} is not {constraint}", ~valid()
    return None


def _nearly_valid(value: Tensor, constraint: Any) -> Tensor:
    rounding = 64 * torch.finfo(torch.result_type(value, 1.0)).eps * (1 + value.abs())
    above, below = constraint.check(value + rounding), constraint.check(value - rounding)
    return constraint.check(value) | above | below
