"""The states and periods that a user asks about, as batches."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchfvi.model.labels import require_same_rows
from torchfvi.model.problem import Problem
from torchfvi.model.sdp import interface_of
from torchfvi.model.tensors import Named, as_numbers, count_of


def parse_query(problem: Problem, states: Any, t: Any, last: int = 0) -> Named:
    """A user's states and period as a batch. The last period is the horizon plus `last`."""
    interface = interface_of(problem.model)
    x = problem.states.parse(states if interface is None else interface.as_states(states))
    if problem.horizon is None:
        if not np.all(np.asarray(t) == 0):
            raise ValueError(f"t must be 0, since {problem.name} has no horizon.")
        return x
    require_same_rows(
        "The states and t", [t, *(states.values() if isinstance(states, Mapping) else [states])]
    )
    try:
        periods = as_numbers(t).to(problem.device).expand(count_of(x))
    except (TypeError, ValueError, RuntimeError) as error:
        raise ValueError(f"t must be one period, or one for each state, not {t!r}.") from error
    check_periods(problem, periods, last)
    return x | {"t": periods.long()}


def check_periods(problem: Problem, periods: Tensor, last: int) -> None:
    assert problem.horizon is not None
    wrong = periods != periods.long().clamp(0, problem.horizon + last)
    if wrong.any():
        raise ValueError(
            f"The period t must be a whole number from 0 to {problem.horizon + last}, since the "
            f"horizon is {problem.horizon}, not {periods[wrong][0]:g}."
        )


def by_period(x: Named) -> Iterator[tuple[int, slice | Tensor]]:
    """Each period in a batch, and its rows."""
    periods = x["t"].unique().tolist() if "t" in x else [0]
    for t in periods:
        yield t, slice(None) if len(periods) == 1 else (x["t"] == t).nonzero()[:, 0]


def in_order(parts: list[Tensor], rows: list[Any]) -> Tensor:
    """Results for the `rows` of `by_period`, in the batch's own order."""
    return parts[0] if len(parts) == 1 else torch.cat(parts)[torch.cat(rows).argsort()]
