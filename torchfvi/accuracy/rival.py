"""A finer solve to judge a policy by: more nodes where it goes, other draws, a finer search."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchfvi.accuracy.episodes import Episodes
from torchfvi.accuracy.reference import Reference, is_sampled, quadrature_dimension, sweep_work
from torchfvi.accuracy.tails import TailedQuadrature
from torchfvi.approximation.approximator import Adaptive, Approximator
from torchfvi.approximation.axis import Axis
from torchfvi.approximation.chebyshev import Chebyshev
from torchfvi.approximation.linear import Linear
from torchfvi.approximation.samplers import Quadrature, Sampler, Sobol
from torchfvi.approximation.spline import Spline
from torchfvi.approximation.stratified import Stratified
from torchfvi.approximation.trend import Trended
from torchfvi.bellman.search.settings import Search, scan_size
from torchfvi.bellman.shard import Shard
from torchfvi.errors import ConvergenceError, withheld
from torchfvi.model.sdp import slowness
from torchfvi.solvers.fixed_point import Limits, fixed_point, plan_operator, starting_point
from torchfvi.solvers.record import Record
from torchfvi.solvers.trends.planning import trended

_SWEEPS, _MOST_ITERATIONS = 4, 40
"""How many sweeps a solve is taken to cost, and the iterations after which a rival stops."""

_FINER, _ENOUGH = 4.0, 2048
"""A rival needs at most so many times the nodes on an axis, or else so many nodes in all."""

_IN_USE = 0.25
_FEWEST_DRAWS, _MORE_DRAWS = 256, 8.0
_SLIGHT, _AMPLE = 0.15, 32
"""A share of the residual that is not worth lowering, unless there is so much room."""


def rival_of(
    reference: Reference, episodes: Episodes, parts: dict[str, float], budget: float
) -> tuple[Record, float]:
    """The rival, and its nodes along an axis for each of the solution's.

    Draws and search stay as they are where their `parts` of the residual are slight. It costs about
    the `budget`, or twice the solve up to sixteen budgets, so it can be the coarser of the two.
    """
    record, problem = reference.record, reference.problem
    settings, axes = record.settings, len(problem.states.intervals)
    drawn = is_sampled(record) or settings.density
    if not (axes or drawn or record.greedy.dimension) and record.converged:
        return record, 1.0
    work = sweep_work(record) * (problem.horizon or _SWEEPS)
    room = max(budget, min(2 * work, 16 * budget)) / work
    if slowness(problem.model) > 1:
        room = min(room, 2.0)  # Its steps are not tensor operations, and cost far more.
    slight, changes = _SLIGHT * sum(parts.values()), dict[str, Any]()
    search = reference.search if parts["search"] > slight else settings.search
    scan = max(scan_size(own, record.greedy.dimension) for own in (search, Search()))
    search = Search(scan, min(search.tolerance, Search().tolerance))
    if slowness(problem.model) > 1 and record.greedy.dimension and not record.greedy.refines:
        scan = 2 * record.greedy.precision.scan - 1  # Refining would step it anew in every sweep.
        search = Search(scan, 1 / (scan - 1))
    if parts["search"] > slight:
        changes["search"] = search
    factor, limits = 1.0, Limits.to_check(record, _MOST_ITERATIONS)
    if isinstance(settings.approximator, Trended):
        # Other states, ridges and draws err in other ways.
        changes |= {"seed": reference.seed, "sampler": Stratified(2 * max(settings.sampler.n, 16))}
        other = replace(settings, approximator=None, **changes)
        changes["approximator"] = trended(problem, other, limits)[0]
    elif settings.density:
        count = settings.sampler.n * min(2 * max(room, 1) ** 0.5, _MORE_DRAWS)
        changes["sampler"] = replace(settings.sampler, n=2 ** round(math.log2(count)))
        changes["seed"] = reference.seed
    else:
        if drawn and (parts["sampling"] > slight or room > _AMPLE):
            changes["seed"] = reference.seed
            mostly = parts["sampling"] > parts["approximation"]
            more = max(room, 1) ** (1 if not axes else 0.8 if mostly else 0.5)
            changes["sampler"], more = _sampler(reference, more)
            room = max(room / more, min(room, 1.5))
        if axes:
            changes["approximator"], factor = _approximator(record, episodes, room)
    settings = replace(settings, method="policy", interpolate_policy=False, **changes)
    with withheld():  # They would be about a solve that is not the user's.
        operator, settings = plan_operator(problem, settings, limits, Shard())
        start = starting_point(operator, record if record.converged else None, None)
        rival = fixed_point(operator, settings, limits, start, None)
    if rival.iterate.failure is not None and rival.iterations < _MOST_ITERATIONS:
        raise ConvergenceError(rival.iterate.failure)
    return replace(rival, settings=replace(settings, search=search)), factor


def _sampler(reference: Reference, more: float) -> tuple[Sampler, float]:
    """About `more` times the draws, and how many times more they are."""
    record, reach = reference.record, reference.reach
    n, shocks = record.settings.sampler.n, quadrature_dimension(record)
    if not shocks:
        count = min(n * more, max(_MORE_DRAWS * n, 16 * _FEWEST_DRAWS))
        count = 2 ** round(math.log2(max(count, 2 * min(n, _FEWEST_DRAWS), 128)))
        return reference.draws(count), count / n
    count = min(int(n * more ** (1 / shocks)), max(4 * n, int(_FEWEST_DRAWS ** (1 / shocks))))
    count = max(count, n + 1)
    if reach is not None and (shocks == 1 or (shocks == 2 and count >= 12)):
        return TailedQuadrature(count, reach), (count / n) ** shocks
    return Quadrature(count), (count / n) ** shocks


def _approximator(record: Record, episodes: Episodes, room: float) -> tuple[Approximator, float]:
    """With up to `room` times the nodes, and how many times more that is along an axis."""
    basis, states, own = record.basis, record.problem.states, record.settings.approximator
    assert own is not None
    dimension, size = len(states.intervals), basis.size / states.combinations
    factor = min(room ** (1 / dimension), max(_FINER, (_ENOUGH / size) ** (1 / dimension)))
    if basis.axes is None and size * factor**dimension < 8**dimension:
        return own.replaced(points=Sobol(math.ceil(size * factor**dimension))), factor
    even = math.ceil(size ** (1 / dimension))
    axes = basis.axes or {
        i: Axis(variable, even, states.device, states.dtype)
        for i, variable in states.intervals.items()
    }
    columns, points = states.split(episodes.x), {}
    crowded = isinstance(own, Spline | Chebyshev) or record.placed is not None
    for name in {states.columns[i].name for i in axes}:
        entries = [i for i in axes if states.columns[i].name == name]
        axis, visited = axes[entries[0]], torch.cat([columns[i] for i in entries])
        count = max(round(axis.cells * factor) + 1, min(axis.count, 5))
        time = episodes.time.repeat(len(entries))
        points[name] = _crowded(axis, visited, time, count, crowded)
    # A smooth fit gives a far better continuous action than a linear one on as many nodes.
    problem = record.problem
    if record.discretisation.net is not None:
        return Linear(Adaptive(points)), factor
    smooth = problem.actions.intervals and not problem.total_reward
    return (Spline if smooth else Linear)(points), factor


def _crowded(axis: Axis, visited: Tensor, time: Tensor, count: int, smooth: bool) -> int | Tensor:
    """`count` nodes, half of them spread like those of `axis` and half where the time is spent.

    Uneven nodes tilt a spline, so to outdo a `smooth` fit they crowd only if most of its are idle.
    """
    variable = axis.variable
    if axis.periodic or axis.count == 1:
        return count
    ends = torch.tensor([variable.low, variable.high], dtype=torch.float64, device="cpu")
    marks = variable.to_axis(torch.cat([ends[:1], axis.exact, ends[1:]]).unique()).numpy()
    places = variable.to_axis(visited.clamp(variable.low, variable.high)).double().cpu().numpy()
    mass = np.histogram(places.clip(*marks[[0, -1]]), marks, weights=time.double().cpu().numpy())[0]
    mass = np.sqrt(np.convolve(mass, [0.1, 0.8, 0.1])[1:-1].clip(0))
    if smooth and mass.sum() ** 2 > _IN_USE * len(mass) * (mass @ mass):
        return axis.resized(count).exact
    below = np.r_[0, (mass / mass.sum() + 1 / len(mass)).cumsum()]
    nodes = torch.from_numpy(np.interp(np.linspace(0, below[-1], count), below, marks))
    nodes = (nodes.exp() if variable.log else nodes).clamp(variable.low, variable.high)
    nodes[[0, -1]] = ends
    return nodes
