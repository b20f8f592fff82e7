"""A trial of the box: solving again, on few nodes, with some of its edges moved."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch

from torchfvi.accuracy.boundary import Boundary, Side, stretched
from torchfvi.accuracy.visits import spread_over
from torchfvi.approximation.approximator import Adaptive
from torchfvi.approximation.linear import Linear
from torchfvi.bellman.shard import Shard
from torchfvi.errors import ConvergenceError, withheld
from torchfvi.model.problem import Problem
from torchfvi.solvers.fixed_point import Limits, fixed_point, plan_operator
from torchfvi.solvers.progress import Start
from torchfvi.solvers.record import Record

_SMALL, _THINNING, _FEWEST = 2048, 8, 8
"""A solve of more nodes is tried on so many times fewer, if that leaves so many on each axis."""

_WIDTHS, _FACTOR = 2.0, 30.0
"""An edge moves by so many widths of the box; on a log axis or towards zero, by this factor."""

_HALVINGS = 5
_ITERATIONS = 40, 200
"""The fewest and the most that a trial is allowed."""


@dataclass(frozen=True)
class Edge:
    """A side of the box, and how a policy fares there from the initial states."""

    side: Side
    end: float
    """Where the fit turns flat."""
    share: float
    """Of the discounted time."""
    stake: float
    """The value that the side gives or takes, to first order."""
    overshoot: float
    brink: float | None
    """The dead node that the policy goes beside, if it does."""


def widened(
    boundary: Boundary, edges: list[Edge], tolerance: float
) -> tuple[Record, Record] | None:
    """Two solves that differ only in those edges, or None if there can be no fair trial.

    The model need not hold far beyond its box, so the second try goes only where steps lead.
    """
    record, problem = boundary.record, boundary.problem
    nodes = _trial_nodes(record)
    if nodes is None or not record.converged:
        return None
    same = isinstance(record.settings.approximator, Linear) and record.basis.size <= _SMALL
    narrow = record if same else None
    for far in (True, False):
        wider, moved = _moved(boundary, nodes, edges, far)
        if _size(wider, moved) > max(2 * _SMALL, record.basis.size):
            return None
        try:
            wide = _solved(record, wider, moved, tolerance)
            return narrow or _solved(record, problem, nodes, tolerance), wide
        except (ValueError, ConvergenceError):
            continue
    return None


def _trial_nodes(record: Record) -> dict[str, np.ndarray] | None:
    basis, states = record.basis, record.problem.states
    if basis.axes is None:
        return None
    wanted = basis.size if basis.size <= _SMALL else max(basis.size / _THINNING, _SMALL / 2)
    share = (wanted / basis.size) ** (1 / len(basis.axes))
    if share < 1 and max(axis.count for axis in basis.axes.values()) * share < _FEWEST:
        return None
    return {
        states.columns[i].name: axis.exact[
            spread_over(axis, max(_FEWEST, round(axis.count * share)))
        ].numpy()
        for i, axis in basis.axes.items()
        if axis.count > 1
    } or None


def _size(problem: Problem, nodes: dict[str, np.ndarray]) -> int:
    states = problem.states
    counts = [len(nodes.get(states.columns[i].name, [0])) for i in states.intervals]
    return states.combinations * math.prod(counts)


def _moved(
    boundary: Boundary, nodes: dict[str, np.ndarray], edges: list[Edge], far: bool
) -> tuple[Problem, dict[str, np.ndarray]]:
    """The wider problem and its nodes, which include the given ones."""
    problem = boundary.problem
    states, actions = dict(problem.states.variables), dict(problem.actions.variables)
    moved, done = dict(nodes), set()
    for edge in sorted(edges, key=lambda edge: -edge.overshoot):
        (i, sign), name = edge.side, problem.states.columns[edge.side[0]].name
        if (name, sign) in done or name not in nodes:  # The entries of a vector share their nodes.
            continue
        done.add((name, sign))
        outwards, more = nodes[name][::sign], []
        if edge.brink is not None and (inner := outwards[sign * (outwards - edge.brink) < 0]).size:
            more += list(edge.brink + (inner[-1] - edge.brink) / 2 ** np.arange(1, _HALVINGS + 1))
        if edge.overshoot > 0:
            more += list(_beyond(outwards, edge, problem.states.intervals[i].log, far))
            states[name] = stretched(states[name], more[-1])
            for action in (action for action, side in boundary.ties if side == edge.side):
                actions[action] = stretched(actions[action], more[-1])
        moved[name] = np.union1d(moved[name], more)
    return problem.with_ranges(states, actions), moved


def _beyond(outwards: np.ndarray, edge: Edge, log: bool, far: bool) -> np.ndarray:
    """Nodes past the last of `outwards`, whose gaps start like its own and then grow."""
    sign, last, count = edge.side[1], outwards[-1], max(3, len(outwards) // 4)
    reached = edge.end + sign * edge.overshoot
    end = last + sign * _WIDTHS * abs(last - outwards[0]) if far else reached
    if log and far and sign > 0:
        end = last * _FACTOR
    end = sign * max(sign * end, sign * reached)
    # A state that does not pass zero may have no meaning beyond it.
    nears_zero = (
        last * sign < 0 and (log or last * reached >= 0) and (log or end / last < 1 / _FACTOR)
    )
    if nears_zero:
        end = last * max(0 if far else reached / last, 1 / _FACTOR)
    if nears_zero and not log:
        return np.geomspace(last, end, count + 1)[1:]
    before, start, stop = np.log([outwards[-2], last, end]) if log else (outwards[-2], last, end)
    even = min(1.0, abs(start - before) * count / abs(stop - start))
    shares = np.arange(1, count + 1) / count
    marks = start + (stop - start) * shares * (even + (1 - even) * shares)
    return np.exp(marks) if log else marks


def _solved(
    record: Record, problem: Problem, nodes: dict[str, np.ndarray], tolerance: float
) -> Record:
    names = {problem.states.columns[i].name for i in problem.states.intervals}
    points = dict.fromkeys(names, 1) | {name: torch.tensor(own) for name, own in nodes.items()}
    settings = replace(
        record.settings,
        approximator=Linear(points if record.discretisation.net is None else Adaptive(points)),
        method="policy",
        lookahead=1,
        multigrid=True,
        tolerance=max(tolerance, record.settings.tolerance),
    )
    most = min(_ITERATIONS[0] + 2 * record.iterations, _ITERATIONS[1])
    limits = Limits.to_check(record, most)
    with withheld():  # They would be about a model that is not the user's.
        operator, settings = plan_operator(problem, settings, limits, Shard())
        trial = fixed_point(operator, settings, limits, Start(), None)
    if trial.iterate.failure is not None:
        raise ConvergenceError(trial.iterate.failure)
    return trial
