"""A shock given by its values and their probabilities."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchfvi.errors import ModelError
from torchfvi.model.labels import is_pandas, labels_of, order_beside, taken
from torchfvi.model.names import has_names
from torchfvi.model.probabilities import normalised
from torchfvi.model.tensors import as_numbers, present, rows_present, tracing, unmasked
from torchfvi.model.variables import Discrete

_MANY = 1024


class Empirical:
    """A shock that takes each of `values` with the matching one of `probs` (default: equal).

    `values` is [n], or [n, d] for a vector shock, and keeps its type. Inside `shocks`, the
    entries of either list may be tensors that depend on the state and the action. A Series of
    `probs` whose labels are the values is read by them, and masked values are left out.

    Values may be names, which a model compares as it does those of a `Discrete`.
    """

    variable: Discrete | None = None
    """The names, if the values stand for some."""

    def __init__(self, values: Any, probs: Any = None) -> None:
        names = list(values) if has_names(values) and not isinstance(values, str) else None
        if is_pandas(probs) and probs.ndim == 1:
            numbers = names or _stacked("values", values).tolist()
            probs = taken(probs, order_beside("Empirical's probs", probs, values, numbers))
        elif probs is None and is_pandas(values) and getattr(values, "name", "") == "proportion":
            _refuse_shares(values)
        if names:
            self.variable = Discrete(list(dict.fromkeys(names)))
            values = self.variable.read(names)
        values, probs = _observed(values, unmasked(probs, 0))
        self.values = _stacked("values", values)
        if not 1 <= self.values.ndim <= 3 or self.values.numel() == 0:
            raise ModelError(
                f"Empirical needs values of shape [n] or [n, d], not {list(self.values.shape)}."
            )
        if self.values.ndim < 3 and not tracing() and self.values.isnan().any():
            raise ModelError("Empirical's values hold NaN. Drop the missing observations.")
        count = self.values.shape[0 if self.values.ndim == 2 else -1]
        given = probs is not None
        if not given:
            probs = torch.full((count,), 1 / count, dtype=torch.float64, device=self.values.device)
        self.probs = _stacked("probs", probs).double()
        if self.probs.shape[-1:] != (count,):
            raise ModelError(
                f"Empirical has {count} values, but probs of shape {list(self.probs.shape)}."
            )
        # Probabilities that vary with the action are checked later, where it is within bounds.
        if given and self.probs.ndim == 1 and not tracing():
            self.probs = normalised(self.probs, lambda _: "an Empirical shock")
        if self.values.ndim == 1 and count > _MANY:
            # So many may be sampled, and in order the draws spread evenly over the quantiles.
            self.values, order = self.values.sort()
            self.probs = self.probs[..., order.to(self.probs.device)]

    def __repr__(self) -> str:
        return f"Empirical({self.probs.shape[-1]} values)"


def _refuse_shares(values: Any) -> None:
    if labels_of(values) is not None and abs(values.sum() - 1) < 1e-9:
        raise ModelError(
            "Empirical's values are the shares that value_counts gives. Write "
            "Empirical(shares.index, shares), or give the observations themselves."
        )


def _observed(values: Any, probs: Any) -> tuple[Any, Any]:
    """Without the masked values. The others share out the probability that those had."""
    if probs is not None and np.ma.is_masked(values) and values.ndim:
        probs, kept = _stacked("probs", probs).double(), torch.from_numpy(rows_present(values))
        if probs.shape[-1:] == kept.shape:
            whole, probs = probs.sum(-1, keepdim=True), probs[..., kept.to(probs.device)]
            probs = probs * whole / probs.sum(-1, keepdim=True)
    return present(values), probs


def _stacked(what: str, given: Any) -> Tensor:
    """`given` as one tensor. A list of tensors over the batch is stacked on a last axis."""
    try:
        listed = isinstance(given, list | tuple)
        tensors = [entry for entry in given if isinstance(entry, Tensor)] if listed else []
        if not tensors:
            return as_numbers(given)
        entries = torch.broadcast_tensors(*(as_numbers(e).to(tensors[0].device) for e in given))
        return torch.stack(entries, 0 if entries[0].ndim == 1 else -1)
    except (TypeError, ValueError) as error:
        raise ModelError(f"Empirical's {what} must be numbers, not {given!r} ({error}).") from error
