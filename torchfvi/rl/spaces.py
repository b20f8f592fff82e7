"""The Gymnasium spaces of a model, in the encoding that `predict` and exported policies share."""

import math

import numpy as np
import torch
from gymnasium import spaces
from torch import Tensor

from torchfvi.errors import ModelError
from torchfvi.model.bounds import along, place
from torchfvi.model.checks import spread_points
from torchfvi.model.encoding import Encoding
from torchfvi.model.problem import Problem
from torchfvi.model.tensors import Named, lifted
from torchfvi.model.variables import Interval

LARGEST = float(np.finfo(np.float32).max)
"""Stands for "no limit": Gymnasium's checker warns of an infinite one."""


def observation_space(encoding: Encoding) -> spaces.Discrete | spaces.Box:
    """A space that holds every observation, on or off the state box."""
    problem = encoding.problem
    if encoding.indexed:
        return spaces.Discrete(problem.states.discretes[0].n)
    ends = _declared_ends(encoding) or _natural_ends(encoding)
    if problem.horizon is not None:
        ends.append((0, problem.horizon))
    return _box(ends)


def action_space(problem: Problem) -> spaces.Discrete | spaces.MultiDiscrete | spaces.Box:
    """Indices for discrete actions, and the model's own units for continuous ones."""
    actions = problem.actions
    if not actions.intervals:
        counts = [variable.n for variable in actions.discretes.values()]
        return spaces.Discrete(counts[0]) if len(counts) == 1 else spaces.MultiDiscrete(counts)
    ends = {i: (0.0, variable.n - 1.0) for i, variable in actions.discretes.items()}
    ends |= {i: _finite_ends(problem, i) for i in actions.intervals}
    return _box([ends[i] for i in sorted(ends)])


def survey(problem: Problem, count: int = 1024) -> tuple[Named, list[Tensor]]:
    """Fixed states [B] over the box and its faces, and shares [1, B] of each action's range."""
    width = len(problem.states.columns)
    unit = (1.5 * spread_points(count, width + len(problem.actions.columns)) - 0.25).clamp(0, 1)
    unit[0], unit[1] = 0, 1
    periods = torch.arange(count, device=problem.device) % (problem.horizon or 1)
    x = problem.with_period(problem.states.from_unit(unit[:, :width]), periods)
    return x, list(unit[:, width:].to(problem.device, problem.dtype).T[:, None])


def at_shares(problem: Problem, x: Named, shares: list[Tensor]) -> Named:
    """The actions [B] that lie the `shares` [1, B] of the way through their bounds at `x`."""
    actions = problem.actions
    placed = place(problem, lifted(x), _wanted(problem, shares), along)
    return actions.group([column.expand_as(shares[0])[0] for column in placed.columns])


def _wanted(problem: Problem, shares: list[Tensor]) -> list[Tensor]:
    values = problem.actions.values
    return [
        values[i][(share * len(values[i])).long().clamp(0, len(values[i]) - 1)]
        if i in values
        else share
        for i, share in enumerate(shares)
    ]


def _box(ends: list[tuple[float, float]]) -> spaces.Box:
    with np.errstate(over="ignore"):
        low, high = np.array(ends, dtype=np.float32).T
    # Gymnasium warns of an entry with no width, and learners divide by that width.
    return spaces.Box(low.copy(), np.where(high == low, low + 1, high), dtype=np.float32)


def _natural_ends(encoding: Encoding) -> list[tuple[float, float]]:
    """The dynamics are not clamped, so only discrete and periodic states have known limits."""
    if encoding.observes:
        return [(-LARGEST, LARGEST)] * encoding.width
    variables = [column.variable for column in encoding.problem.states.columns]
    return [
        (-LARGEST, LARGEST)
        if math.isinf(v.high) or (isinstance(v, Interval) and not v.periodic)
        else (v.low, v.high)
        for v in variables
    ]


def _declared_ends(encoding: Encoding) -> list[tuple[float, float]] | None:
    problem = encoding.problem
    what = f"{problem.name}.observation_bounds"
    given = problem.call(what, problem.model.observation_bounds)
    if given is None:
        return None
    try:
        low, high = (
            torch.as_tensor(end, dtype=torch.float64).expand(encoding.width).tolist()
            for end in given
        )
    except (TypeError, ValueError, RuntimeError) as error:
        raise ModelError(
            f"{what} must return (low, high), each a number or {encoding.width} of them."
        ) from error
    if not all(start <= stop for start, stop in zip(low, high, strict=True)):
        raise ModelError(f"{what} has a low above its high, or NaN: {low} and {high}.")
    return list(zip(low, high, strict=True))


def _finite_ends(problem: Problem, column: int) -> tuple[float, float]:
    """The declared range, with an infinite end replaced by the widest bound over the state box."""
    variable = problem.actions.intervals[column]
    if math.isfinite(variable.high - variable.low):
        return variable.low, variable.high
    x, shares = survey(problem)
    low, high = place(problem, lifted(x), _wanted(problem, shares), along).ranges[column]
    return (
        variable.low if math.isfinite(variable.low) else low.min().item(),
        variable.high if math.isfinite(variable.high) else high.max().item(),
    )
