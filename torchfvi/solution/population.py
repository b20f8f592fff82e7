"""Many who follow one policy, each with shocks of their own."""

import contextlib
import math
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchfvi.approximation.linear import linear_basis
from torchfvi.bellman.discretisation import Discretisation
from torchfvi.bellman.lookahead import Outlooks
from torchfvi.bellman.reachable import filled
from torchfvi.errors import BoxWarning, require_count, warn
from torchfvi.model.births import births
from torchfvi.model.modes import in_plain_mode
from torchfvi.model.problem import Problem
from torchfvi.model.refusals import Thresholds, without_gradient
from torchfvi.model.tensors import as_numbers, joined
from torchfvi.solution.flows import Behaviour, People, branched, pushed
from torchfvi.solution.frames import frame
from torchfvi.solution.stationary import long_run
from torchfvi.solvers.progress import Iterate
from torchfvi.solvers.record import Record

_NODES, _CELLS = 4096, 1024
"""A population's grid is the solution's, with its cells cut as far as these allow: in all, and
along one axis."""

_NEAR, _CUT_OFF = 0.1, 0.002
"""The share of the box that is its end, and the share of a state's spread that may lie there."""


class Population:
    """A distribution over states and actions, as `Solution.population` returns it.

    Attributes:
        states: [N, d], in the order of declaration.
        actions: [N, m], what is done there. Under a temperature a state has a row for each choice.
        weights: [N], the share of the population in each row. They sum to one.
        surviving: The share of a cohort that is still there; 1 in the long run.
    """

    def __init__(self, problem: Problem, people: People, is_cohort: bool, is_linked: bool) -> None:
        self._problem, self._people, total = problem, people, people.mass.sum()
        self._parameters = problem.parameters if is_linked else []
        self.states = problem.states.matrix(people.x).to(problem.delivery)
        self.actions = problem.actions.matrix(people.a).to(problem.delivery)
        self.weights = (people.mass / total).to(problem.delivery)
        self.surviving = (total if is_cohort else torch.ones_like(total)).to(problem.delivery)

    @in_plain_mode
    def mean(self, f: Callable[[Any, Any], Any]) -> Tensor:
        """The mean of `f(x, a)`, which is written like a model's methods. It may be a vector's."""
        thresholds = Thresholds()
        values = self._values(f, thresholds if self._parameters else None).movedim(0, -1)
        mean = values.where((self.weights > 0) | values.isfinite(), 0) @ self.weights
        message = (
            "f compares or rounds an action or a state that moves with the parameters, and those "
            "who cross that threshold add no gradient. Smooth it with a sigmoid, or use clamp."
        )
        return without_gradient(mean, self._parameters if thresholds.found else [], message)

    @in_plain_mode
    def quantile(self, f: Callable[[Any, Any], Any], q: Any) -> Tensor:
        """The least value of `f(x, a)` that a share `q` do not exceed. `q` may be a list."""
        try:
            levels = as_numbers(q).to(self.weights.device, torch.float64)
        except (TypeError, ValueError) as error:
            raise ValueError(f"q must be a share from 0 to 1, or several, not {q!r}.") from error
        if not ((levels >= 0) & (levels <= 1)).all():
            raise ValueError(f"q must be a share from 0 to 1, or several, not {q!r}.")
        held = self.weights > 0
        values = self._values(f).detach()[held]
        if values.ndim > 1:
            raise ValueError("A quantile needs one number for each state. Index f with [..., i].")
        if values.isnan().any():
            raise ValueError("f is NaN for some of the population, so it has no quantile.")
        values, order = values.sort()
        below = self.weights.detach()[held][order].double().cumsum(0)
        reach = below[-1] * (1 - 16 * torch.finfo(values.dtype).eps * (levels < 1))
        place = torch.searchsorted(below, levels * reach).clamp(max=len(values) - 1)
        message = "A quantile moves in steps, and so has no gradient. Use a mean."
        return without_gradient(values[place], self._parameters, message)

    def to_frame(self) -> Any:
        """A pandas table with a row for each group: its state, its action and its "weight"."""
        x, problem = dict(self._people.x), self._problem
        before = {"t": x.pop("t")} if "t" in x else {}
        return frame(before, x | self._people.a, {"weight": self.weights}, problem.coded)

    def _values(self, f: Callable[[Any, Any], Any], watcher: Thresholds | None = None) -> Tensor:
        """[N] or [N, k]."""
        if not callable(f):
            raise ValueError(f"f must be a function such as lambda x, a: a.c, not {f!r}.")
        inputs, count = {"state": self._people.x, "action": self._people.a}, len(self.weights)
        views = [
            self._problem.view(kind, {name: own.clone() for name, own in batch.items()}, inputs)
            for kind, batch in inputs.items()
        ]
        with watcher or contextlib.nullcontext():
            given = self._problem.call("f", f, *views)
        try:
            values = as_numbers(given).to(self.weights)
        except (TypeError, ValueError, RuntimeError) as error:
            raise ValueError(f"f must return a tensor, not a {type(given).__name__}.") from error
        if values.ndim and len(values) != count:
            raise ValueError(
                f"f must return a row for each of the {count:,} states that it is given, and not "
                f"the shape {list(values.shape)}. Stack several results along the last axis."
            )
        return values if values.ndim else values.expand(count)

    def __repr__(self) -> str:
        return f"<Population of {self._problem.name}, in {len(self.weights):,} groups>"


class Census:
    """Finds a record's populations. It keeps the last cohort, so that a profile costs one pass.

    Each next state is split between the corners of its cell, whatever the approximator.
    """

    def __init__(self, record: Record) -> None:
        self.record, self.problem = record, record.problem
        self._last: tuple[int, People] | None = None

    def population(self, t: Any) -> Population:
        problem, behaviour = self.problem, Behaviour(self.record)
        with torch.set_grad_enabled(behaviour.linked is not None):
            if t is not None:
                t = require_count("The period t", t, 0, most=(problem.horizon or 10**9) - 1)
                people = self._cohort(behaviour, t)
            elif problem.horizon is not None:
                people = _together(list(self._ages(behaviour, problem.horizon - 1)))
            else:
                people = self._long_run(behaviour)
            _warn_of_tails(problem, people)
            return Population(problem, people, t is not None, behaviour.linked is not None)

    @cached_property
    def _grid(self) -> Discretisation:
        basis = self.record.shown
        if not basis.space.intervals:
            return self.record.discretisation
        if not basis.axes:
            raise ValueError(
                f"A population lives on a grid, and {self.problem.name} was solved on scattered "
                "nodes. Solve it on a grid, or use simulate."
            )
        room = _NODES / (basis.size * self.record.iid.count**0.5)  # Draws spread people anyway.
        most, axes = max(1, int(room ** (1 / len(basis.axes)))), {}
        for i, axis in basis.axes.items():
            cuts = min(most, _CELLS // max(axis.cells, 1))
            finer = axis.count + axis.cells * (cuts - 1)
            axes[i] = axis.resized(finer) if cuts > 1 else axis
        structure, engine = self.record.discretisation.structure, self.record.discretisation.engine
        return Discretisation(structure, linear_basis(basis.space, axes), False, engine)

    @torch.no_grad()
    def _dead(self, t: int) -> Tensor | None:
        """On the grid. Nobody comes to a node that is not solved, so those need not be."""
        record, iterate = self.record, self.record.iterate
        if not (self.problem.states.intervals and iterate.table.isneginf().any()):
            return None
        values, frontier = filled(iterate.table), iterate.frontier
        outlooks = Outlooks(record.discretisation, record.greedy, values, 1, frontier)
        if outlooks.dead_at(t) is None:
            return None
        return record.mean_value(self._grid.basis.nodes, t, outlooks) == -math.inf

    def _long_run(self, behaviour: Behaviour) -> People:
        nodes, iid = self._grid.basis.nodes, self.record.iid
        with torch.no_grad():
            choice = behaviour.choice(iid.cases(nodes), 0)
            iterate = Iterate(iid.mean(choice.value))
        on_grid = replace(self.record, discretisation=self._grid, iterate=iterate)
        return behaviour.arrivals(nodes, long_run(behaviour, on_grid, choice), 0, choice)

    def _cohort(self, behaviour: Behaviour, t: int) -> People:
        last = self._last if behaviour.linked is None else None
        ages = self._ages(behaviour, t, last if last and last[0] <= t else None)
        reached, found = deque(ages, maxlen=1)[0]
        if reached < t:
            raise ValueError(f"Nobody in {self.problem.name} lives to see the period {t}.")
        if behaviour.linked is None:
            self._last = t, found
        return found

    def _ages(
        self, behaviour: Behaviour, last: int, known: tuple[int, People] | None = None
    ) -> Iterator[tuple[int, People]]:
        """A cohort in each period up to the `last`, or for as long as anyone is left."""
        first, people = known or (0, behaviour.people(*births(self.problem), 0))
        yield first, people
        backup, sample = self.record.discretisation.backup, self._grid.structure.sample
        listed = bool(self.problem.states.intervals) and all(a.weights is None for a in sample.axes)
        for t in range(first + 1, last + 1):
            # While they are few, the states themselves are followed, and no grid blurs them.
            if listed and len(people.mass) * math.prod(backup.structure.sizes) <= _NODES:
                x, mass = branched(backup, people)
            else:
                x, mass = self._grid.basis.nodes, pushed(self._grid.backup, people, self._dead(t))
            if not mass.any():
                return
            people = behaviour.arrivals(x, mass, t)
            yield t, people


@torch.no_grad()
def _warn_of_tails(problem: Problem, people: People) -> None:
    """Where a state has no end, those who would pass the end of the box pile up on it."""
    for name, declared in problem.open.items():
        values = people.x[name].view(len(people.mass), -1)
        offsets = values - people.mass @ values / people.mass.sum()
        sizes = people.mass[:, None] * offsets.abs()
        low, high = problem.box[name]
        for end, stated in ((low, declared.low), (high, declared.high)):
            near = (values - end).abs() <= _NEAR * (high - low)
            if math.isinf(stated) and (share := (sizes * near).sum() / sizes.sum()) > _CUT_OFF:
                warn(
                    f"The population of {problem.name} piles up at {name}={end:.3g}, where the "
                    f"solver ended the box: {share:.1%} of its spread is there. Its tail is so "
                    "fat that means may be far off, or not exist. Compare them with those for a "
                    "finite end that is further out.",
                    BoxWarning,
                )


def _together(ages: list[tuple[int, People]]) -> People:
    groups = [people for _, people in ages]
    x, a = (
        {name: joined([batch[name] for batch in batches]) for name in batches[0]}
        for batches in ([own.x for own in groups], [own.a for own in groups])
    )
    return People(x, a, joined([own.mass for own in groups]))
