"""States that are drawn afresh each period, and seen before choosing."""

import math
from typing import Any

import torch
from torch import Tensor

from torchfvi.errors import ModelError, require_count
from torchfvi.model.calls import guarded
from torchfvi.model.copying import private_copy
from torchfvi.model.devices import HOST
from torchfvi.model.modes import in_plain_mode, precision
from torchfvi.model.shocks.families import as_law
from torchfvi.model.shocks.laws import FiniteLaw, Law
from torchfvi.model.tensors import passes, take
from torchfvi.model.variables import LONGEST_VECTOR, Discrete, Interval, Variable

_TAIL, _SHOWN = 1e-3, 199


class IID(Discrete):
    """A state that is drawn afresh each period, and seen before choosing.

    It is in `x`, queries and observations like any state. `transition` leaves it out of the next
    state, and `initial_state` may. Only the mean of the value over it is stored, so it costs draws
    and no nodes: to a basis it is a discrete variable with one value, its median.

    Args:
        distribution: Any that a shock may have, of a number or a vector, with fixed parameters.
    """

    def __init__(self, distribution: Any) -> None:
        self.distribution = distribution
        guarded("The distribution of an IID state", self._survey)

    @in_plain_mode
    @torch.no_grad()
    def _survey(self) -> None:
        law = self.law(HOST, torch.float64)
        require_count("Its size", law.size or 1, 1, ModelError, LONGEST_VECTOR)
        if law.varies and not (isinstance(law, FiniteLaw) and _is_one_table(law)):
            raise ModelError("it must be that of one number or of one vector.")
        shares = torch.linspace(0, 1, _SHOWN + 2, dtype=torch.float64, device=HOST)[1:-1, None]
        spread = self.from_unit(shares.expand(-1, law.size or 1), HOST, torch.float64)
        if not spread.isfinite().all():
            raise ModelError("its draws are NaN or infinite. Check its parameters.")
        self.median = spread[_SHOWN // 2]
        """[size or 1]"""
        super().__init__(self.median[:1], size=law.size)
        self.low, self.high, self.is_finite = -math.inf, math.inf, isinstance(law, FiniteLaw)
        self._rounded: Discrete | None = None
        if isinstance(law, FiniteLaw):
            picks = torch.arange(law.probabilities.shape[-1], device=HOST).view(-1, 1, 1, 1)
            outcomes = law.outcomes(picks.expand(-1, 1, 1, law.dimension)).unique()
            self.low, self.high = outcomes[0].item(), outcomes[-1].item()
            if not self.integer and (outcomes != outcomes.float()).any():
                self._rounded = Discrete(outcomes)
        usual: Any = spread.unique()
        if (named := getattr(self.distribution, "variable", None)) is not None:
            self.names, self.numbers, usual = named.names, named.numbers, named.numbers
        self.usual: Variable = Discrete(usual, size=self.size)
        """An ordinary variable with the values that this one mostly takes, for pictures."""
        if not self.is_finite and len(usual) > 1:
            self.usual = Interval(usual[0], usual[-1], size=self.size)

    def __repr__(self) -> str:
        return f"IID({self.distribution!r})"

    def law(self, device: torch.device, dtype: torch.dtype) -> Law:
        """It is made from a copy, since a distribution keeps what it has once worked out."""
        own = private_copy(self.distribution, device, dtype, torch.is_grad_enabled())[0]
        with precision(device, dtype):
            law = as_law(own, device, dtype)
        law.varies = law.varies and not (isinstance(law, FiniteLaw) and _is_one_table(law))
        return law

    @torch.no_grad()
    def from_unit(self, unit: Tensor, device: torch.device, dtype: torch.dtype) -> Tensor:
        """The draws [B, size or 1] at the quantiles `unit` of that shape, short of the tails."""
        law, width = self.law(device, dtype), unit.shape[1]
        unit = unit.clamp(_TAIL, 1 - _TAIL)
        # A mixture needs one more number than it gives, and takes it from the later digits.
        levels = [unit[:, j] if j < width else unit[:, 0] * 97 % 1 for j in range(law.dimension)]
        scores = torch.special.ndtri(torch.stack(levels, 1).clamp(_TAIL, 1 - _TAIL))
        with precision(device, dtype):
            return law.from_scores(scores.to(device, dtype)[:, None, None]).reshape(unit.shape)

    def typed(self, values: Tensor, dtype: torch.dtype) -> Tensor:
        """The values as the model sees them. One that went through float32 is itself again."""
        if self.integer:
            return values.round().long() if values.is_floating_point() else values
        values = values.to(dtype)
        if self._rounded is None:
            return values
        listed = self._rounded.values_like(values.device, dtype)
        nearest = take(listed, self._rounded.index(values.detach()))
        return torch.where((values == nearest.float()) & (values != nearest), nearest, values)

    def listing(self) -> str:
        if self.names:
            return super().listing()
        if self.integer:
            return f"the whole numbers from {self.low} to {self.high}"
        return "the finite numbers"

    def index(self, values: Tensor) -> Tensor:
        return torch.zeros_like(values, dtype=torch.int64)

    def strays(self, values: Tensor) -> Tensor | None:
        return None if passes(lambda: self.holds(values)) else ~self.holds(values)

    def holds(self, values: Tensor) -> Tensor:
        if not self.integer:
            return values.abs() < math.inf
        return self.typed(values, values.dtype).clamp(self.low, self.high) == values


def _is_one_table(law: FiniteLaw) -> bool:
    """Whether a law has no batch, though it may be marked as one that varies."""
    first = torch.zeros(1, 1, 1, law.dimension, dtype=torch.int64, device=law.probabilities.device)
    return law.probabilities.shape[:2] == law.outcomes(first).shape[1:3] == (1, 1)
