"""The one fixed sample of the shocks, and expectations over it.

A shock that is summed exactly, or by quadrature, has a tensor axis of its own; those that are
sampled share one. So an output's shape shows which shocks it depends on.
"""

import math
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from torchfvi.approximation.samplers import PointSet, Quadrature, Sampler, Sobol
from torchfvi.approximation.stratified import Stratified
from torchfvi.errors import ModelError, require_count
from torchfvi.memory import require_memory
from torchfvi.model.dependence import Conditional, possible
from torchfvi.model.probabilities import ROUNDING, TYPING
from torchfvi.model.problem import Dependence, Problem
from torchfvi.model.shocks.laws import FiniteLaw, Law
from torchfvi.model.tensors import Named, lattice, passes, rows_of, tracing

LARGEST_JOINT = 2**22
LARGEST_SUM = 2**14
"""The most terms that one output is summed over exactly. Beyond it, shocks are sampled."""
_HIGHEST_RULE = 2**16


@dataclass
class ShockAxis:
    """One axis of the sample: a finite shock's whole support if there are no `scores`.

    Shocks that depend on each other share one, in their order. Each of its scored draws is then
    followed by every value of those that have no scores.
    """

    names: list[str]
    scores: Named = field(default_factory=dict)
    """For each shock, standard normal scores [S, dimension], in float64 on the host."""
    weights: Tensor | None = None


@dataclass
class Draws:
    """The shocks at a batch [K, B]."""

    u: Named
    probabilities: list[Tensor]
    """For each shock axis: [S], all positive, or [S, K, B] where they vary."""

    def expect(self, values: Tensor) -> Tensor:
        """The expectation [..., K, B] of `values` [S..., ..., K, B]. Zero times -inf is zero."""
        for mass in self.probabilities:
            if values.shape[0] == 1:
                values = values[0]
            elif mass.stride() == (0,):
                values = values.sum(0) * mass[0]
            elif mass.ndim == 1 and not tracing():
                values = (mass @ values.reshape(len(mass), -1)).view(values.shape[1:])
            else:
                mass = _spread(mass, values.ndim)
                values = (torch.where(mass > 0, values, 0) * mass).sum(0)
        return values

    def along(self, axis: int) -> Tensor:
        """The probabilities of one axis, shaped to broadcast against the model's outputs."""
        return _spread(self.probabilities[axis], len(self.probabilities) + 2 - axis)[(None,) * axis]

    def possible(self) -> list[Tensor]:
        """Masks that are all true where a draw has a positive probability."""
        return [self.along(j) > 0 for j, mass in enumerate(self.probabilities) if mass.ndim > 1]


def _marked_if_equal(mass: Tensor) -> Tensor:
    """Equal probabilities as one that is expanded, for which a plain sum is far quicker."""
    equal = not (mass.requires_grad or tracing()) and bool((mass == mass[0]).all())
    return mass[:1].expand(len(mass)) if equal else mass


def _spread(mass: Tensor, rank: int) -> Tensor:
    """[S] or [S, K, B], with axes of one entry after the first."""
    return mass[(slice(None), *[None] * (rank - mass.ndim))]


class Sample:
    """The fixed sample. Shocks that depend on nothing are worked out once."""

    def __init__(self, problem: Problem, axes: list[ShockAxis]) -> None:
        self.problem, self.every_axis = problem, axes
        self.axes = [axis for axis in axes if axis.names[0] not in problem.iid]
        """Those of the shocks. The others are the IID states'."""
        self._fixed: dict[int, tuple[Named, Tensor]] = {}
        self._scores = {
            name: scores.to(problem.device, problem.dtype)[:, None, None]
            for axis in self.axes
            for name, scores in axis.scores.items()
        }

    def at(
        self, x: Named, a: Named, allowed: Tensor | None = None, idle: frozenset[int] = frozenset()
    ) -> Draws:
        """The draws at a batch [K, B]. The axes in `idle`, which nothing needs, get one draw."""
        problem = self.problem
        reusable = {} if problem.parameters and torch.is_grad_enabled() else self._fixed
        laws: dict[str, Law] = {}
        draws = Draws({}, [])
        for j, axis in enumerate(self.axes):
            if j in idle and len(axis.names) == 1 and axis.names[0] in problem.chains:
                own, mass = {axis.names[0]: x[axis.names[0]][None]}, self._one
            elif j in reusable:
                own, mass = reusable[j]
            else:
                if not laws.keys() >= set(axis.names) - problem.dependences.keys():
                    only_chains = problem.chains.keys() >= set(axis.names)
                    laws |= problem.chain_laws(x) if only_chains else problem.laws(x, a)
                own, mass = self.draw(axis, laws, x, a, allowed)
                if not any(self._varies(name, laws) for name in axis.names):
                    reusable[j] = own, mass = own, _marked_if_equal(mass)
            if j in idle:
                own, mass = {name: values[:1] for name, values in own.items()}, self._one
            place = (*[None] * j, slice(None), *[None] * (len(self.axes) - j - 1))
            draws.u |= {name: values[place] for name, values in own.items()}
            draws.probabilities.append(mass)
        return draws

    def _varies(self, name: str, laws: dict[str, Law]) -> bool:
        own = self.problem.dependences.get(name)
        return laws[name].varies if own is None else own.reads_state or own.reads_action

    def fixed(self, axis: int) -> tuple[Named, Tensor] | None:
        """An axis's draws and probabilities, if they are known to be the same at every state."""
        return self._fixed.get(axis)

    @property
    def _one(self) -> Tensor:
        return torch.ones(1, dtype=self.problem.dtype, device=self.problem.device)

    def draw(
        self, axis: ShockAxis, laws: dict[str, Law], x: Named, a: Named, allowed: Tensor | None
    ) -> tuple[Named, Tensor]:
        """The shocks on one axis, and their probabilities."""
        problem = self.problem
        if not problem.dependences.keys().isdisjoint(axis.names):
            return self._in_turn(axis, laws, x, a, allowed)
        if axis.weights is not None:
            own = {
                name: problem.call(
                    f"The shock {name!r} of {problem.name}",
                    laws[name].from_scores,
                    self._scores[name],
                )
                for name in axis.names
            }
            return own, axis.weights.to(problem.device, problem.dtype)
        (name,) = axis.names
        law = laws[name]
        assert isinstance(law, FiniteLaw)
        values, mass = law.support()
        if mass.shape[1:] == (1, 1) and not tracing():
            # A fixed law is checked only this once, so no infeasible action may excuse it.
            mass = self._checked(name, mass, x, a, allowed if law.varies else None)[:, 0, 0]
            return {name: values[mass > 0]}, mass[mass > 0]
        return {name: values}, mass if name in problem.chains else self._checked(
            name, mass, x, a, allowed
        )

    def _in_turn(
        self, axis: ShockAxis, laws: dict[str, Law], x: Named, a: Named, allowed: Tensor | None
    ) -> tuple[Named, Tensor]:
        """`draw`, where each shock's law may follow from the draws before it."""
        problem, own, read = self.problem, Named(), Named()
        scores = {name: self._scores[name] for name in axis.scores}
        mass = (self._one if axis.weights is None else axis.weights.to(self._one))[:, None, None]
        for name in axis.names:
            law: Any = laws.get(name) or Conditional(problem, name, x, a, read, len(mass))
            if name in scores:
                what = f"The shock {name!r} of {problem.name}"
                own[name] = read[name] = problem.call(what, law.from_scores, scores.pop(name))
                continue
            values, chances = law.support()
            if name in laws:
                values, chances = (
                    t[:, None].expand(-1, len(mass), *t.shape[1:]) for t in (values, chances)
                )
            excused = allowed if self._varies(name, laws) or chances.shape[2:] != (1, 1) else None
            chances = self._checked(name, chances, x, a, excused)
            own, read, scores = (
                {n: t.expand(len(values), *t.shape).flatten(0, 1) for n, t in batch.items()}
                for batch in (own, read, scores)
            )
            own[name], mass = values.flatten(0, 1), (chances * mass).flatten(0, 1)
            if name != axis.names[-1]:
                read[name] = possible(values, chances).flatten(0, 1)
            if not tracing():
                rows = (mass > 0).flatten(1).any(1).nonzero()[:, 0]
                mass, own, read, scores = (
                    mass[rows],
                    *(rows_of(t, rows) for t in (own, read, scores)),
                )
        return own, mass[:, 0, 0] if mass.shape[1:] == (1, 1) and not tracing() else mass

    def _checked(
        self, name: str, mass: Tensor, x: Named, a: Named, allowed: Tensor | None
    ) -> Tensor:
        total = mass.sum(0)
        if passes(lambda: (mass >= 0) & ((total - 1).abs() <= ROUNDING)):
            return mass / total
        wrong = ~((total - 1).abs() <= TYPING) | (mass < -ROUNDING).any(0)
        matters = wrong if allowed is None else wrong & allowed
        if matters.any():
            raise ModelError(
                f"The probabilities of the shock {name!r} of {self.problem.name} are negative, NaN "
                f"or do not sum to 1 (their sum is {total.expand_as(matters)[matters][0]:g}) at "
                f"{self.problem.place(matters, state=x, action=a)}. Correct them in shocks."
            )
        mass = torch.where(wrong, 1.0, mass.clamp(min=0))
        return mass / mass.sum(0)


def shock_axes(
    problem: Problem, laws: dict[str, Law], exact: set[str], sampler: Sampler, seed: int
) -> list[ShockAxis]:
    """The axes of a sample in which the shocks in `exact` are summed over their supports.

    Shocks are taken in the order of their names, so the sample ignores the order of declaration.
    """
    axes = [ShockAxis([name]) for name in sorted(exact)]
    sampled = sorted(laws.keys() - exact)
    if isinstance(sampler, Quadrature):
        smooth = [name for name in sampled if not isinstance(laws[name], FiniteLaw)]
        if sampler.n ** sum(laws[name].dimension for name in smooth) > LARGEST_JOINT:
            raise ValueError(f"{sampler} over these shocks has too many nodes. Use Sobol instead.")
        for name in smooth:
            require_count("Quadrature's n", sampler.n, most=_HIGHEST_RULE)
            scores, weights = sampler.rule(laws[name].gaussian)
            scores, weights = (
                torch.stack(lattice([t] * laws[name].dimension), 1) for t in (scores, weights)
            )
            axes.append(ShockAxis([name], {name: scores}, weights.prod(1)))
        sampled = [name for name in sampled if name not in smooth]
    if sampled:
        points = sampler if isinstance(sampler, PointSet | Stratified) else Sobol(256)
        widths = [laws[name].dimension for name in sampled]
        require_count("The number of draws", points.n, most=4 * LARGEST_JOINT)
        require_memory(f"A sample of {points.n:,} draws", 64 * points.n * sum(widths))
        scores, weights = points.weighted(sum(widths), seed)
        parts = scores.split(widths, 1)
        axes.append(ShockAxis(sampled, dict(zip(sampled, parts, strict=True)), weights))
    return _joined(axes, problem.dependences) if problem.dependences else axes


def _joined(axes: list[ShockAxis], dependences: dict[str, Dependence]) -> list[ShockAxis]:
    """With one axis for each family of shocks that depend on each other."""
    place = {name: j for j, axis in enumerate(axes) for name in axis.names}
    families = [
        frozenset(place[own] for own in (name, *dependence.parents))
        for name, dependence in dependences.items()
        if name in place
    ]
    joined = []
    for _, members in linked([*(frozenset([j]) for j in range(len(axes))), *families]):
        parts = [axes[j] for j in sorted(members)]
        names = [name for part in parts for name in part.names]
        names = [n for n in names if n not in dependences] + [n for n in dependences if n in names]
        axis, scored = (
            ShockAxis(names),
            [(p.scores, p.weights) for p in parts if p.weights is not None],
        )
        picks = lattice([torch.arange(len(weights), device="cpu") for _, weights in scored])
        for (scores, weights), pick in zip(scored, picks, strict=True):
            axis.scores |= rows_of(scores, pick)
            axis.weights = weights[pick] * (1 if axis.weights is None else axis.weights)
        joined.append(axis)
    return joined


def axes_of(tensor: Tensor | None, count: int) -> frozenset[int]:
    """Which of the `count` shock axes a tensor [..., S..., K, B] depends on."""
    if tensor is None:
        return frozenset()
    return frozenset(j for j in range(count) if tensor.shape[j - count - 2] != 1)


def linked(sets: list[frozenset[int]]) -> list[tuple[list[int], frozenset[int]]]:
    """The positions of the `sets` that are linked by shared members, with their union, by group."""
    groups: list[tuple[list[int], frozenset[int]]] = []
    for position, own in enumerate(sets):
        touching = [group for group in groups if group[1] & own]
        members = sorted([position, *(member for group in touching for member in group[0])])
        groups = [group for group in groups if not group[1] & own]
        groups.append((members, own.union(*(group[1] for group in touching))))
    return groups


def joint_size(sizes: list[int], axes: frozenset[int]) -> int:
    """The number of draws on some of the axes together."""
    return math.prod(sizes[j] for j in axes)
