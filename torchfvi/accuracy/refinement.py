"""`solve(target_error=...)`: refining whatever the error estimate blames, until it is met."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import scipy
import torch
from torch import Tensor

from torchfvi.accuracy.error import ErrorEstimate, estimate_on_box
from torchfvi.accuracy.reference import quadrature_dimension, sweep_work
from torchfvi.accuracy.residuals import Residuals
from torchfvi.accuracy.visits import counted_steps
from torchfvi.approximation.approximator import Approximator
from torchfvi.approximation.chebyshev import Chebyshev
from torchfvi.approximation.linear import Linear
from torchfvi.approximation.samplers import MonteCarlo
from torchfvi.approximation.simplex import Simplex
from torchfvi.approximation.spline import Spline
from torchfvi.bellman.search.settings import Search, scan_size
from torchfvi.errors import ConvergenceError, ModelError, require_positive
from torchfvi.model.tensors import joined
from torchfvi.solution.solution import Solution
from torchfvi.solvers.record import Record
from torchfvi.solvers.settings import Settings

_MOST_ROUNDS = 12
_MOST_WORK = 2**32
"""Look-ups of the value in one sweep, some ten seconds, unless the first solve was near that."""

_MOST_NODES = 2**22
_MOST_DRAWS = 2**16
_MOST_PARTS = 32
"""Into which one cell is cut in one round."""

_MOST_GROWTH = 16
"""Of the nodes, or of the draws, in one round."""

_AIM = 0.7
"""The share of the target that a round aims for, since the rates are only rough."""


def solve_to_error(
    solve_once: Callable[[Settings, Any], Record],
    settings: Settings,
    initial: Any,
    target_error: float | None,
) -> Record:
    """The first solution whose estimated value error is at most `target_error`, if any.

    For an average reward it is the error of the gain. Each round starts from the one before.
    """
    if target_error is None:
        return solve_once(settings, initial)
    target = require_positive("target_error", target_error)
    settings = replace(settings, tolerance=min(settings.tolerance, target / 10))
    record, rounds = solve_once(settings, initial), []
    problem, most_work = record.problem, max(_MOST_WORK, 16 * sweep_work(record))
    problem.require_expected_sum("target_error", "Compare with a finer solve.")
    if problem.total_reward:
        raise ValueError(
            f"target_error needs a bound on the error, and {problem.name} has none: it has "
            "discount 1 and no horizon. Solve without it, and read estimate_error's residual."
        )
    while True:
        estimate, measured = estimate_on_box(record)
        error = estimate.residual if problem.average_reward else estimate.value_error
        if error <= target:
            return record
        rounds.append((error, estimate, record))
        try:
            _check_progress([error for error, _, _ in rounds])
            settings = _refined(settings, record, estimate, measured, target, most_work)
            record = solve_once(settings, record)
        except ModelError:
            raise
        except (ValueError, ConvergenceError) as obstacle:
            error, estimate, best = min(rounds, key=lambda entry: entry[0])
            cause = max(estimate.parts, key=estimate.parts.__getitem__)
            raise ConvergenceError(
                f"{problem.name} did not reach target_error={target:g}. Its least estimated error "
                f"was {error:.3g}, mostly from {cause}, with {best.basis.size:,} nodes and "
                f"{best.settings.sampler}. {obstacle}",
                Solution(best),
            ) from None


def _check_progress(errors: list[float]) -> None:
    if errors[-1] == math.inf:
        raise ValueError("No bound applies, since the value is -inf at the test points.")
    if len(errors) > 3 and min(errors[-3:]) > 0.8 * min(errors[:-3]):
        raise ValueError(
            "Three more rounds hardly lowered it. The value may jump, or be unbounded at an edge "
            "of the box, or the target may be below what the dtype resolves."
        )
    if len(errors) >= _MOST_ROUNDS:
        raise ValueError(
            f"It was still falling after {_MOST_ROUNDS} rounds; start from finer settings."
        )


def _refined(
    settings: Settings,
    record: Record,
    estimate: ErrorEstimate,
    measured: list[Residuals],
    target: float,
    most_work: float,
) -> Settings:
    """The settings for the next round. Raises ValueError if they are out of reach."""
    excess, dimension = _excess(estimate.parts, _AIM * target), record.greedy.dimension
    axes = len(record.problem.states.intervals)
    # Interpolation gains two orders in the spacing, and a fit with jumps one.
    nodes = excess["approximation"] ** (axes / (2 if record.basis.continuous else 1))
    cuts = _cuts(record, measured, estimate, excess["approximation"]) if nodes > 1 else None
    nodes = nodes if cuts is None else _growth(record, cuts)
    draws = excess["sampling"] ** (2 if isinstance(settings.sampler, MonteCarlo) else 1)
    shocks = quadrature_dimension(record)
    room = most_work / sweep_work(record)
    if isinstance(settings.approximator, Chebyshev):
        nodes = min(nodes, 1.5**axes)
    hopeless = nodes * (1 if shocks else draws) > 1e4 * room
    nodes, draws = (1 if g <= 1 else min(max(g, 2), _MOST_GROWTH) for g in (nodes, draws))
    growth = draws**2 if settings.density else nodes * draws
    if growth > room >= 2:
        nodes, draws = (g ** (math.log(room) / math.log(growth)) for g in (nodes, draws))
    too_many = record.basis.size * nodes > max(_MOST_NODES, record.basis.size)
    if hopeless or (growth > 1 and room < 2) or too_many:
        raise ValueError(
            "Meeting it would take far more work than that. Ask for less, narrow the box, place "
            "the nodes by hand, or take Quadrature for smooth shocks."
        )
    changes: dict[str, Any] = {}
    if cuts is not None:
        changes["approximator"] = _subdivided(record, cuts, nodes)
    elif nodes > 1:
        changes["approximator"] = _more_nodes(settings, record, nodes ** (1 / axes))
    if draws > 1:
        count = settings.sampler.n * draws ** (1 / (shocks or 1))
        count = math.ceil(count) if shocks else 2 ** math.ceil(math.log2(count))
        if settings.sampler.n >= _MOST_DRAWS:
            raise ValueError(f"It would take more than {_MOST_DRAWS:,} draws.")
        changes["sampler"] = replace(settings.sampler, n=min(count, _MOST_DRAWS))
    if excess["search"] > 1 and dimension:
        finer = min(max(excess["search"], 2), _MOST_GROWTH / 2)
        scan = math.ceil(scan_size(settings.search, dimension) * finer ** (1 / dimension))
        changes["search"] = Search(scan, min(settings.search.tolerance, Search().tolerance))
    if excess["iteration"] > 1 or not changes:
        changes["tolerance"] = settings.tolerance / (10 * excess["iteration"])
    return replace(settings, **changes)


def _excess(parts: dict[str, float], aim: float) -> dict[str, float]:
    """How many times too large each part is. What the small parts leave goes to the large ones."""
    excess, left = {}, aim
    for k, name in enumerate(sorted(parts, key=parts.__getitem__)):
        allowed = left / (len(parts) - k)
        excess[name] = max(parts[name] / allowed, 1.0)
        left -= min(parts[name], allowed)
    return excess


def _cuts(
    record: Record, measured: list[Residuals], estimate: ErrorEstimate, excess: float
) -> dict[str, Tensor] | None:
    """By name, into how many parts each cell should be cut, if the fit is a local one on a grid."""
    axes, states, cuts = record.basis.axes, record.problem.states, dict[str, Tensor]()
    is_local = isinstance(record.settings.approximator, Linear | Spline | Simplex)
    if not (axes and is_local) or any(axis.periodic or axis.count < 4 for axis in axes.values()):
        return None
    errors = joined([found.numbers["approximation"].abs() for found in measured])
    # The worst cells may be met only once, and milder ones in every step.
    steps = counted_steps(record.problem)
    allowed = min(errors.max().item(), 2 * estimate.parts["approximation"] / steps) / excess
    errors, order = errors / allowed, 2 if record.discretisation.net is None else 3
    for i, axis in axes.items():
        cell = axis.position(joined([states.split(found.x)[i] for found in measured]))
        cell = cell.long().clamp(max=axis.cells - 1)
        own = errors.new_zeros(axis.cells).scatter_reduce_(0, cell, errors, "amax").cpu().numpy()
        # Not every cell was tested. What stands out from its neighbours is a kink, of first order.
        own = scipy.ndimage.maximum_filter1d(own, 1 + 2 * (4 * axis.cells // len(errors)))
        around = scipy.ndimage.median_filter(own, 5)
        parts = torch.from_numpy(np.where(own > 4 * around, own, own ** (1 / order))).double()
        name = states.columns[i].name
        cuts[name] = parts.clamp(1, _MOST_PARTS).maximum(cuts.get(name, parts.new_ones(())))
    return cuts if errors.max() > 0 else None


def _growth(record: Record, cuts: dict[str, Tensor]) -> float:
    states = record.problem.states
    return math.prod(cuts[states.columns[i].name].ceil().mean().item() for i in states.intervals)


def _subdivided(record: Record, cuts: dict[str, Tensor], growth: float) -> Approximator:
    """With its cells cut, as far as that `growth` of the nodes allows."""
    layout, power = record.settings.layout(record.problem), 1.0
    while _growth(record, {name: own**power for name, own in cuts.items()}) > max(
        growth, 2 ** len(layout.space.intervals)
    ):
        power *= 0.9
    grid = {}
    for i, axis in (record.basis.axes or {}).items():
        name = layout.space.columns[i].name
        ends = np.r_[0, (cuts[name] ** power).ceil().numpy().cumsum()]
        marks = axis.exact.log() if axis.variable.log else axis.exact
        marks = torch.from_numpy(np.interp(np.arange(ends[-1] + 1), ends, marks.numpy()))
        nodes = marks.exp() if axis.variable.log else marks
        grid[name] = nodes.clamp(axis.variable.low, axis.variable.high).unique()
    return layout.holding(grid)


def _more_nodes(settings: Settings, record: Record, factor: float) -> Approximator:
    """`factor` times as many nodes along each axis, with what else must keep pace with them."""
    approximator = settings.layout(record.problem).refined(factor)
    if isinstance(approximator, Chebyshev):
        return approximator.replaced(degree=max(int(approximator.degree * factor), 1))
    bandwidth = getattr(approximator, "bandwidth", None)
    if isinstance(bandwidth, dict):
        return approximator.replaced(bandwidth={name: h / factor for name, h in bandwidth.items()})
    return (
        approximator if bandwidth is None else approximator.replaced(bandwidth=bandwidth / factor)
    )
