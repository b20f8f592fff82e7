"""A model's `initial_state` as points with weights: listed if it can be, or else evenly spread."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchfvi.model.problem import Problem
from torchfvi.model.shocks import quantiles
from torchfvi.model.shocks.families import as_law
from torchfvi.model.shocks.laws import FiniteLaw, Law, empirical_law
from torchfvi.model.simulator import initial_entries, initial_states
from torchfvi.model.tensors import Named, lattice
from torchfvi.model.variables import Interval, Variable

_MOST_POINTS, _FEWEST_SPREAD, _MOST_SPREAD = 2**17, 2**8, 2**12


def births(problem: Problem) -> tuple[Named, Tensor]:
    """The initial states [B], and their chances [B]."""
    initial_states(problem, 2, np.random.default_rng(0))  # It names any fault.
    given = initial_entries(problem)
    laws = [
        law
        for name, variable in problem.anywhere.variables.items()
        for law in _laws(problem, variable, given.get(name))
    ]
    counts = {k: w.count for k, w in enumerate(laws) if isinstance(w, FiniteLaw) and not w.varies}
    while math.prod(counts.values()) * _FEWEST_SPREAD ** (len(counts) < len(laws)) > _MOST_POINTS:
        del counts[max(counts, key=counts.__getitem__)]
    dimensions = {k: law.dimension for k, law in enumerate(laws) if k not in counts}
    room = min(_MOST_POINTS // math.prod(counts.values()), _MOST_SPREAD) if dimensions else 1
    spread = _scores(room.bit_length() - 1, sum(dimensions.values()) or 1)
    spread = spread.to(problem.device, problem.dtype)
    sizes = len(spread), *counts.values()
    point, *picks = lattice([torch.arange(size, device=problem.device) for size in sizes])
    chances, parts = spread.new_full(point.shape, 1 / len(spread)), {}
    for (k, count), pick in zip(counts.items(), picks, strict=True):
        values, mass = laws[k].support()  # type: ignore[attr-defined]
        parts[k], chances = values.reshape(count, -1)[pick], chances * mass.reshape(count)[pick]
    for k, width in dimensions.items():
        scores, spread = spread[:, None, None, :width], spread[:, width:]
        drawn = problem.call(f"{problem.name}.initial_state", laws[k].from_scores, scores)
        parts[k] = drawn.reshape(len(spread), -1)[point]
    kept = chances > 0
    columns = [column[kept] for k in sorted(parts) for column in parts[k].unbind(1)]
    return problem.states.group(problem.states.typed(columns)), chances[kept] / chances.sum()


def _scores(power: int, dimension: int) -> Tensor:
    """2^power normal scores, one in the middle of each of as many strata on every axis."""
    with torch.device("cpu"):
        corners = torch.quasirandom.SobolEngine(dimension).draw(2**power, dtype=torch.float64)
    return torch.special.ndtri(corners + 0.5 / 2**power)


def _laws(problem: Problem, variable: Variable, entry: Any) -> Iterator[Law]:
    """Independent laws which together give the variable's columns."""
    if variable.size is not None and isinstance(entry, list | tuple):
        yield from (_law(problem, variable, own) for own in entry)
    else:
        law = _law(problem, variable, entry)
        yield from [law] * ((variable.size or 1) // (law.size or 1))


def _law(problem: Problem, variable: Variable, entry: Any) -> Law:
    device, dtype, what = problem.device, problem.dtype, f"{problem.name}.initial_state"
    if entry is None and isinstance(variable, Interval):
        spread = variable.from_unit
        return Law(lambda scores: spread(quantiles.uniform(scores[..., 0])), 1, None, False, False)
    if entry is None:
        values = variable.values_like(device, dtype)  # type: ignore[union-attr]
    elif isinstance(entry, int | float | Tensor | np.ndarray | np.generic):
        values = problem.tensor(what, entry, (1, variable.size or 1))
    else:
        return problem.call(what, as_law, entry, device, dtype)
    chances = torch.full((len(values),), 1 / len(values), device=device, dtype=dtype)
    return empirical_law(values, chances)
