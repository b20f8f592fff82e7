"""Solving a list of points in one process, each from a prediction by those already solved.

Values are smooth in a model's parameters, so once a few points are solved the others' values can
be interpolated almost exactly. The solver then has only to confirm them, which takes one sweep.
Every solve ends on its own error bound, so a poor prediction costs time and never accuracy.
"""

import functools
import itertools
import math
import warnings
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from torchfvi.analysis.sweep_points import Point
from torchfvi.api import solve
from torchfvi.model.sdp import number
from torchfvi.solution.solution import Solution
from torchfvi.solvers.progress import Iterate

_NEIGHBOURS = 24
"""For each parameter that varies, the solved points that a prediction draws on."""

_MOST_TERMS = 128
_DECAY, _NOISE = 0.6, 1e-8
"""The size expected of each further degree, and of the solves' own errors, as shares."""

_CLOSE = 1e-4
"""With continuous actions, a start that is further off than this share is slower than none."""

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
    families: dict[tuple, _Family] = defaultdict(_Family)
    for point in points:
        outcome, family = Outcome(point.index), families[point.family, *point.model.states]
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                outcome.solution = family.solve(point)
            except Exception as error:
                outcome.error = error
        outcome.warned = [(warning.category, str(warning.message)) for warning in caught]
        yield outcome


class _Family:
    """The solved points that can predict each other."""

    def __init__(self) -> None:
        self.places: list[np.ndarray] = []
        self.solutions: list[Solution] = []
        self.miss = math.inf
        """How far off the last prediction was, as a share of the values' range."""

    def solve(self, point: Point) -> Solution:
        if not _may_start_warm(point):
            return solve(point.model, **point.options)
        guess = self._predicted(point.place) if self.solutions else None
        pays = guess is not None and (self.miss < _CLOSE or not guess._greedy.refines)
        solution = solve(point.model, **point.options | {"initial": guess if pays else None})
        values = solution._iterate.values
        if guess is not None and guess._iterate.values.shape != values.shape:
            self.places, self.solutions, self.miss = [], [], math.inf
        elif guess is not None:
            self.miss = _range(values - guess._iterate.values) / (_range(values) or 1.0)
        if solution._basis.averages:
            self.places.append(point.place)
            self.solutions.append(solution)
        return solution

    @torch.no_grad()
    def _predicted(self, place: np.ndarray) -> Solution:
        offsets = np.array(self.places) - place
        near = (offsets**2).sum(1).argsort(kind="stable")[: _NEIGHBOURS * min(len(place), 4) or 1]
        nearest = self.solutions[near[0]]
        base = nearest._iterate.values
        # Differences, so that large weights of both signs lose no digits.
        others = torch.stack([self.solutions[k]._iterate.values for k in near]).sub_(base)
        values = base + base.new_tensor(_weights(offsets[near])) @ others.nan_to_num_(0, 0, 0)
        return Solution(nearest._discretisation, nearest._settings, Iterate(values))


def _may_start_warm(point: Point) -> bool:
    """Whether the answer is the same from any start, as it is for a contraction."""
    model, options = point.model, point.options
    contracts = model.horizon is None and number(model.discount) < 1
    free = all(options.get(name) is None for name in _PATH_DEPENDENT)
    return contracts and free and options.get("method") != "value"


def _weights(offsets: np.ndarray) -> np.ndarray:
    """The weights [K], which sum to one, that interpolate at the origin from points [K, k].

    They are exact for polynomials of as high a degree as the points can bear: a ridge regression
    that trusts each further degree less, and so stays tame wherever the points lie.
    """
    scaled = offsets * (_DECAY / (np.abs(offsets).max(initial=0.0) or 1.0))
    terms = (scaled[None] ** _powers(offsets.shape[1])[:, None]).prod(2)
    system = np.concatenate([terms, _NOISE * np.eye(len(offsets))])
    weights = np.linalg.lstsq(system, np.eye(len(system), 1)[:, 0])[0]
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
