"""Acting by the actions that are stored at the nodes around a state."""

import math

import torch
from torch import Tensor

from torchfvi.model.bounds import clipped, place
from torchfvi.model.problem import Problem
from torchfvi.model.space import Space
from torchfvi.model.tensors import Named, lifted

_ALL = 1 - 1e-6


def with_bounds(problem: Problem, nodes: Named, actions: Tensor) -> Tensor:
    """The `actions` [N, m] at the `nodes`, and for each continuous one whether it is on a bound.

    There are two more columns for each: 1 where it is on its lower bound, and on its upper.
    """
    columns = problem.actions.typed(list(actions[None].unbind(2)))
    ranges = place(problem, lifted(nodes), columns, clipped).ranges
    flags = [
        (columns[i] <= low, columns[i] >= high)[side][0]
        for i, (low, high) in ranges.items()
        for side in (0, 1)
    ]
    return torch.cat([actions, *(flag[:, None].to(actions.dtype) for flag in flags)], 1)


def blend(stored: Tensor, weight: Tensor | None, space: Space) -> list[Tensor]:
    """The columns [1, B] to clip into the bounds, from `with_bounds` at the nodes [W, B, ...].

    They are the discrete actions of the heaviest node, and the mean continuous ones of its like.
    An action that is on its bound at all of those stays on it, as "order nothing" must.
    """
    columns = list((stored[0] if weight is None else _mean(stored, weight, space))[None].unbind(2))
    flags = iter(columns[len(space.columns) :])
    for (i, variable), low, high in zip(space.intervals.items(), flags, flags, strict=True):
        if not variable.periodic:
            columns[i] = columns[i].masked_fill(high > _ALL, math.inf)
            columns[i] = columns[i].masked_fill(low > _ALL, -math.inf)
    return space.typed(columns[: len(space.columns)])


def _mean(actions: Tensor, weight: Tensor, space: Space) -> Tensor:
    actions = actions.expand(*weight.shape, -1)
    discrete = list(space.discretes)
    periods = {i: v.high - v.low for i, v in space.intervals.items() if v.periodic}
    if discrete or periods:
        heaviest = torch.take_along_dim(actions, weight.argmax(0)[None, :, None], 0)
        if discrete:
            weight = weight * (actions[..., discrete] == heaviest[..., discrete]).all(-1)
        columns = list(actions.unbind(-1))
        for i, period in periods.items():
            # The short way round, or two angles beside the seam would average to their opposite.
            columns[i] = columns[i] - period * ((columns[i] - heaviest[..., i]) / period).round()
        actions = torch.stack(columns, -1) if periods else actions
    return (actions * weight[..., None]).sum(0) / weight.sum(0)[:, None]
