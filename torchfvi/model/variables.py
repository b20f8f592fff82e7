"""The kinds of state and action: `Interval` and `Discrete`."""

import math
import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from torchfvi.errors import ModelError, require_count
from torchfvi.memory import require_memory
from torchfvi.model.names import has_names, number_of, numbered, worded
from torchfvi.model.tensors import as_numbers, has_gradient, number, present, take, tracing

_LARGEST_SINGLE = float(np.finfo(np.float32).max)
LONGEST_VECTOR = 10_000


def _checked_size(size: int | None) -> int | None:
    return None if size is None else require_count("size", size, 1, ModelError, LONGEST_VECTOR)


@dataclass(frozen=True)
class Interval:
    """A continuous variable on [low, high].

    With `log`, nodes, distances and interpolation are in the logarithm. With `periodic`, `high`
    is the same point as `low`. With `size=n` it is a vector of n such numbers.
    """

    low: float
    high: float
    log: bool = False
    periodic: bool = False
    size: int | None = None
    drops_gradient: ClassVar[bool] = False
    """Whether it was declared from a tensor with a gradient, which a plain number cannot carry."""

    def __post_init__(self) -> None:
        if has_gradient(self.low, self.high):
            object.__setattr__(self, "drops_gradient", True)
        try:
            low, high = number(self.low), number(self.high)
        except (TypeError, ValueError, RuntimeError) as error:
            raise ModelError(
                f"An Interval's ends must be numbers, not {self.low!r} and {self.high!r}."
            ) from error
        if self.log not in (True, False) or self.periodic not in (True, False):
            raise ModelError(
                "An Interval's periodic and log must be True or False. The number of nodes is "
                "given to solve, as in approximator=Linear(100)."
            )
        if not low < high:
            raise ModelError(f"Interval({low:g}, {high:g}) is empty: low must be below high.")
        if self.log and low <= 0:
            raise ModelError(
                f"Interval({low:g}, {high:g}, log=True) must start above zero, whose logarithm "
                "is -inf. Give it a small positive low, such as 1e-6."
            )
        if self.log and self.periodic:
            raise ModelError("An Interval cannot be both log and periodic.")
        for name, value in (("low", low), ("high", high), ("size", _checked_size(self.size))):
            object.__setattr__(self, name, value)

    @property
    def span(self) -> tuple[float, float]:
        """The two ends, in the axis's units."""
        return (math.log(self.low), math.log(self.high)) if self.log else (self.low, self.high)

    def to_axis(self, values: Tensor) -> Tensor:
        """The nearest point of the interval, in the axis's units."""
        inside = self.nearest(values)
        return inside.log() if self.log else inside

    def from_unit(self, unit: Tensor) -> Tensor:
        """The points at the shares `unit` of the way along the axis, with exact ends."""
        start, stop = self.span
        values = start * (1 - unit) + stop * unit
        if self.log:
            values = values.exp().masked_fill(unit <= 0, self.low).masked_fill(unit >= 1, self.high)
        return values.clamp(self.low, self.high)

    def nearest(self, values: Tensor) -> Tensor:
        """The nearest point of the interval: clamped, or wrapped if it is periodic."""
        if self.periodic:
            period = self.high - self.low
            values = values - period * ((values - self.low) / period).floor()
        return values.clamp(self.low, self.high)

    def unrounded(self, values: Tensor, derived: bool = False) -> Tensor:
        """`values` that went through float32, with each end in place of what it was rounded to.

        That is its nearest float32, or a number just beyond it. Where the values are `derived` from
        rounded ones they miss on either side, and miss zero by as much as the other end.
        """
        is_blind = tracing() or not values.numel()
        least, most = (-math.inf, math.inf) if is_blind else map(float, values.detach().aminmax())
        for end, other in () if self.periodic else ((self.low, self.high), (self.high, self.low)):
            size = abs(end or (other if derived else 0))
            if size < _LARGEST_SINGLE:
                slack = math.copysign(2.0**-22 * size, end - other)
                near = end + slack, end - slack * derived, float(np.float32(end))
                if most >= min(near) and least <= max(near):
                    values = values.masked_fill((values >= min(near)) & (values <= max(near)), end)
        return values


class Discrete:
    """A variable that takes 0..n-1, the given numbers, or names. It is never interpolated.

    The model sees the values: int64 if they were given as integers, else floats. With `size=n`
    it is a vector of n such numbers.

    Names stand for 0..n-1, or in a dict for its numbers. A model compares them, as in
    `a.job == "work"`, and a name is taken wherever its number is.

    Attributes:
        names: In the order of the values, or None.
    """

    levels: Tensor | None = None
    """What a model sees at each value, [n] or [n, d], if not the value itself."""

    def __init__(self, values: Any, *, size: int | None = None) -> None:
        self.size = _checked_size(size)
        self.names, values = _names_apart(type(self).__name__, values)
        self.values = self._values_from(values)
        self.n, self.drops_gradient = len(self.values), has_gradient(values)
        self.numbers = (
            dict(zip(self.names, self.values.tolist(), strict=True)) if self.names else {}
        )
        self.integer = not self.values.is_floating_point()
        listed = self.values.numpy()
        order = np.argsort(listed)
        ordered = listed[order].astype(float)
        self.low, self.high = listed.min().item(), listed.max().item()
        gaps = np.diff(ordered)
        self._counts_up = self.integer and bool((np.diff(listed) == 1).all())
        self.order = torch.from_numpy(order)
        self._midpoints = torch.from_numpy(ordered[:-1] + gaps / 2)
        # Wide enough for a value that went through float32, never enough to reach a neighbour.
        gap = gaps.min() if len(gaps) else 1.0
        self.slack = float(min(gap / 4, 1e-6 * max(gap, abs(self.low), abs(self.high))))

    def _values_from(self, given: Any) -> Tensor:
        return _distinct_values(type(self).__name__, given)

    def __repr__(self) -> str:
        size = "" if self.size is None else f", size={self.size}"
        shown = self.n if self._counts_up and self.low == 0 and not self.names else self.listing()
        return f"{type(self).__name__}({shown}{size})"

    def listing(self) -> str:
        """The values as a message shows them."""
        shown = [str(value) if self.integer else f"{value:g}" for value in self.values.tolist()]
        shown = list(map(repr, self.names)) if self.names else shown
        return f"[{', '.join(shown if self.n <= 8 else [*shown[:4], '...', shown[-1]])}]"

    def read(self, given: Any) -> Any:
        """A user's values, with numbers in place of any names."""
        return numbered(given, self.numbers) if self.names else given

    def seen(self, values: Tensor, dtype: torch.dtype) -> Tensor:
        """The values as a user's code gets them."""
        if self.levels is None:
            return worded(values, self.numbers) if self.names else values
        kind = dtype if self.levels.is_floating_point() else None
        levels = take(self.levels.to(values.device, kind), self.index(values))
        return worded(levels, self.numbers, values) if self.names else levels

    def values_like(self, device: torch.device, dtype: torch.dtype) -> Tensor:
        """The values as the model sees them."""
        return self.values.to(device, torch.int64 if self.integer else dtype)

    def number(self, name: str) -> Any:
        """The value that has this name."""
        return number_of(name, self.numbers)

    def name_index(self, values: Tensor) -> Tensor:
        """The position of each of the `values` among the names."""
        return Discrete(self.numbers).index(values)

    def index(self, values: Tensor) -> Tensor:
        """The position, int64, of the nearest of the variable's values."""
        if self._counts_up or self.n == 1:
            whole = values.round() if values.is_floating_point() else values
            position = whole.clamp(self.low, self.high)
            return (position - self.low if self.low else position).long()
        if not values.is_floating_point():
            values = values.double()
        rank = torch.bucketize(values.contiguous(), self._midpoints.to(values.device, values.dtype))
        return take(self.order.to(values.device), rank)

    def strays(self, values: Tensor) -> Tensor | None:
        """A mask of the entries that are none of the values, or None if there is no such entry."""
        if tracing() or values.numel() == 0:
            return None
        if self._counts_up and not values.is_floating_point():
            least, most = values.aminmax()
            if least.item() >= self.low and most.item() <= self.high:
                return None
        wrong = ~self.holds(values)
        return wrong if wrong.any() else None

    def holds(self, values: Tensor) -> Tensor:
        """A mask of the entries that are one of the values."""
        if self._counts_up and not values.is_floating_point():
            return values.clamp(self.low, self.high) == values
        nearest = take(self.values.to(values.device), self.index(values.nan_to_num()))
        near = (values - nearest).abs() <= self.slack
        # An observation shows a large value in float32.
        return near | (values == nearest.float()) if values.is_floating_point() else near


def _names_apart(kind: str, given: Any) -> tuple[tuple[str, ...] | None, Any]:
    """The names in a declaration, if it has any, and what they stand for."""
    is_dict = isinstance(given, Mapping)
    if isinstance(given, str) or not (is_dict or has_names(given)):
        return None, given
    names = tuple(given)
    if not names or not all(isinstance(name, str) and name for name in names):
        raise ModelError(
            f"Either every value of a {kind} has a name or none has, unlike {given!r}."
        )
    if len({*names}) < len(names):
        raise ModelError(f"{kind} has the name {max(names, key=names.count)!r} more than once.")
    return tuple(map(str, names)), list(given.values()) if is_dict else len(names)


def _distinct_values(kind: str, given: Any) -> Tensor:
    if isinstance(given, numbers.Number):
        count = require_count(f"The count of a {kind}", given, 1, ModelError, 2**31 - 1)
        require_memory(f"A {kind} of {count:,} values", 64 * count)
        return torch.arange(count, device="cpu")
    try:
        values = as_numbers(present(given)).detach().cpu().clone()
    except (TypeError, ValueError) as error:
        raise ModelError(
            f"{kind} takes a count, or a list of numbers or of names, not {given!r} ({error})."
        ) from error
    if values.ndim != 1 or len(values) == 0 or not values.isfinite().all():
        raise ModelError(f"{kind} needs a flat, non-empty list of finite numbers, not {given!r}.")
    distinct, counts = values.unique(return_counts=True)
    if len(distinct) < len(values):
        raise ModelError(f"{kind} has the value {distinct[counts.argmax()]:g} more than once.")
    return values


Variable = Interval | Discrete


def text_of(variable: Variable | None, value: float, spec: str = "g") -> str:
    """A value as it is shown: by its name, if it has one."""
    numbers = variable.numbers if isinstance(variable, Discrete) else {}
    near = (name for name, own in numbers.items() if math.isclose(own, value, rel_tol=1e-6))
    return next(near, None) or format(value, spec)
