"""Solving a list of points in one process, each from a prediction by those already solved.

Values are smooth in a model's parameters, so once a few points are solved the others' values can
be interpolated almost exactly. The solver then has only to confirm them, which takes one sweep.
Every solve ends on its own error bound, so a poor prediction costs time and never accuracy.
"""

import functools
import itertools
import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from scipy import linalg
from torch import Tensor

from torchfvi.bellman.search.greedy import Choice
from torchfvi.calibration.sweeps.points import Point
from torchfvi.errors import withheld
from torchfvi.model.problem import Problem
from torchfvi.model.tensors import number
from torchfvi.solution.handle import record_of
from torchfvi.solution.solution import Solution
from torchfvi.solvers.progress import Iterate, Placed, Start
from torchfvi.solving import solve

_NEIGHBOURS = 24
"""For each parameter that varies, the solved points that a prediction draws on."""

_MOST_TERMS = 128
_DECAY, _NOISE, _ACTION_NOISE = 0.6, 1e-8, 1e-4
"""The size expected of each further degree, and of the solves' own errors, as shares."""

_NEAREST = 2e-5
"""The least share of its range around a predicted action that the search begins with."""

_CLOSE = 1e-4
"""With continuous actions, a start that is further off than this share is slower than none."""

_TRIED_OUT = 12
"""After so many points from all over a family that varies smoothly, no more are tried out."""

_PATH_DEPENDENT = ("initial", "iterations", "max_iterations", "target_error")
"""With any of these options the start shows in the answer."""


@dataclass
class Outcome:
    """What became of one point."""

    index: int
    solution: Solution | None = None
    error: Exception | None = None
    warned: list[tuple[type[Warning], str]] = field(default_factory=list)


def solve_points(points: list[Point]) -> Iterator[Outcome]:
    """The outcome of each point, in order."""
    families: dict[tuple[Any, ...], _Family] = defaultdict(_Family)
    for point in points:
        outcome, family = Outcome(point.index), families[point.family, _shape_of(point)]
        with withheld() as outcome.warned:
            try:
                outcome.solution = family.solve(point)
            except Exception as error:
                outcome.error = error
        yield outcome


class _Family:
    """The solved points that can predict each other."""

    def __init__(self) -> None:
        self.places: list[np.ndarray] = []
        self.solved: list[Iterate] = []
        self.searches = False
        self.problem: Problem | None = None
        self.placed: Placed | None = None
        """The nodes that they share, if the solver placed them."""
        self.miss = self.action_miss = math.inf
        """How far off the last prediction was, as shares of the values' and the actions' ranges."""

    def solve(self, point: Point) -> Solution:
        if not _may_start_warm(point):
            return solve(point.model, **point.options)
        start: Any = self._predicted(point) if self.solved else None
        pays = self.miss < _CLOSE or not self.searches
        if start is not None and len(self.solved) >= _TRIED_OUT and self.miss < _CLOSE:
            start.like = self.problem
        initial = replace(start if start and pays else Start(), placed=self.placed)
        options: dict[str, Any] = point.options | {"initial": initial}
        solution = solve(point.model, **options)
        if not _same_nodes(placed := record_of(solution).placed, self.placed):
            self.places, self.solved, self.placed, start = [], [], placed, None
            self.miss = self.action_miss = math.inf
        if record_of(solution).basis.trend is not None:  # Each has nodes of its own.
            return solution
        found, self.searches = record_of(solution).iterate, record_of(solution).greedy.refines
        self.problem = record_of(solution).problem
        if start is not None:
            self.miss = _range(found.values - start.values) / (_range(found.values) or 1.0)
            if start.choice is not None:
                self.action_miss = (_shares(found) - start.choice.shares).abs().mean().item()
        if record_of(solution).basis.averages:
            self.places.append(point.place)
            self.solved.append(found)
        return solution

    @torch.no_grad()
    def _predicted(self, point: Point) -> Start:
        offsets = np.array(self.places) - point.place
        count = _NEIGHBOURS * min(len(point.place), 4) or 1
        near = (offsets**2).sum(1).argsort(kind="stable")[:count]
        solved, weights = [self.solved[k] for k in near], _weights(offsets[near])
        values, choice = _mixed([own.values for own in solved], weights), solved[0].choice
        mould = solved[0].mould
        if not self.searches or choice is None:
            return Start(values, mould=mould)
        # Actions are found less exactly than values, so they bear only smaller weights.
        weights = _weights(offsets[near], _ACTION_NOISE)
        shares = _mixed([_shares(own) for own in solved], weights).clamp_(0, 1)
        radius = torch.full_like(shares[..., 0], min(max(4 * self.action_miss, _NEAREST), 0.004))
        # An expected error within the tolerance makes the first sweep the thorough one.
        return Start(
            values,
            choice=Choice(values, choice.option, None, shares, radius),
            mould=mould,
            expected=point.options["tolerance"] / 10,
        )


def _same_nodes(one: Placed | None, other: Placed | None) -> bool:
    if one is None or other is None:
        return one is other
    grids = (own.approximator.points.points.values() for own in (one, other))
    return all(torch.equal(*map(torch.as_tensor, pair)) for pair in zip(*grids, strict=True))


def _shares(iterate: Iterate) -> Tensor:
    assert iterate.choice is not None and iterate.choice.shares is not None
    return iterate.choice.shares


def _mixed(tensors: list[Tensor], weights: np.ndarray) -> Tensor:
    """The weighted sum, in differences from the first, so that it loses no digits."""
    others = torch.stack(tensors).sub_(tensors[0]).nan_to_num_(0, 0, 0)
    return tensors[0] + torch.tensordot(others.new_tensor(weights), others, 1)


def _shape_of(point: Point) -> tuple[Any, ...]:
    """What must agree for two points to have the same numbers of nodes and actions."""
    variables = point.model.states | point.model.actions  # type: ignore[operator]
    declared = [(n, type(v), v.size, getattr(v, "n", None)) for n, v in variables.items()]
    # An approximator's repr counts its nodes, and leaves out where they lie.
    return (
        type(point.model),
        *declared,
        *(repr(point.options[n]) for n in ("approximator", "sampler", "search")),
    )


def _may_start_warm(point: Point) -> bool:
    """Whether the answer is the same from any start, as it is for a contraction."""
    model, options = point.model, point.options
    contracts = model.horizon is None and number(model.discount) < 1
    free = all(options.get(name) is None for name in _PATH_DEPENDENT)
    return contracts and free and options.get("method") != "value"


def _weights(offsets: np.ndarray, noise: float = _NOISE) -> np.ndarray:
    """The weights [K], which sum to one, that interpolate at the origin from points [K, k].

    They are exact for polynomials of as high a degree as the points can bear: a ridge regression
    that trusts each further degree less, and so stays tame wherever the points lie.
    """
    scaled = offsets * (_DECAY / (np.abs(offsets).max(initial=0.0) or 1.0))
    powers = _powers(offsets.shape[1])
    raised = np.polynomial.polynomial.polyvander(scaled, powers.max(initial=0))
    terms = raised[:, np.arange(powers.shape[1]), powers].prod(2).T
    system = np.concatenate([terms, noise * np.eye(len(offsets))])
    weights = linalg.lstsq(system, np.eye(len(system), 1)[:, 0], lapack_driver="gelsy")[0]
    return weights / weights.sum()


@functools.cache
def _powers(dimension: int) -> np.ndarray:
    """The exponents [terms, dimension] of the monomials of low degree, from the constant on."""
    degree = max(d for d in range(13) if d < 2 or math.comb(d + dimension, d) <= _MOST_TERMS)
    factors = itertools.combinations_with_replacement(range(dimension + 1), degree)
    return np.array([np.bincount(own, minlength=dimension + 1)[1:] for own in factors])


def _range(values: Tensor) -> float:
    """The solver removes a constant error at no cost, so only differences count."""
    finite = values[values.isfinite()]
    return (finite.max() - finite.min()).item() if len(finite) else math.inf
