"""What each output of a model depends on, read from the shapes that it returns."""

import copy
import math
import operator
from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchfvi.approximation.samplers import Sampler
from torchfvi.bellman.expectation.iid_sample import IIDSample, iid_axes
from torchfvi.bellman.expectation.sample import (
    LARGEST_JOINT,
    LARGEST_SUM,
    Sample,
    ShockAxis,
    axes_of,
    joint_size,
    linked,
    shock_axes,
)
from torchfvi.errors import ModelError
from torchfvi.model.bounds import along, place
from torchfvi.model.checks import probe_points
from torchfvi.model.preferences import EpsteinZin
from torchfvi.model.problem import Problem
from torchfvi.model.shocks.laws import FiniteLaw
from torchfvi.model.tabular import is_tabulated
from torchfvi.model.tensors import Named


@dataclass(frozen=True)
class Reach:
    """What one output depends on."""

    shocks: frozenset[int]
    action: bool
    state: bool

    def __or__(self, other: "Reach") -> "Reach":
        return Reach(
            self.shocks | other.shocks, self.action or other.action, self.state or other.state
        )


NOTHING = Reach(frozenset(), False, False)


def probe_point(problem: Problem) -> tuple[Named, Named]:
    """One state and one action within its bounds, each [1, 1]."""
    x, wanted = probe_points(problem, 1)
    return x, problem.actions.group(place(problem, x, wanted, along).columns)


class Structure:
    """The model's outputs at one point, which is repeated along the axes under test.

    An output counts as depending on whatever the probabilities of its shocks depend on.
    """

    def __init__(
        self, sample: Sample, point: tuple[Named, Named], only: Collection[str] | None = None
    ) -> None:
        """Test the actions and every state. Or `only` the variables so named count as the state."""
        self.sample, self.point = sample, point
        problem, count = sample.problem, len(sample.axes)
        if is_tabulated(problem.model):
            self.reward = Reach(frozenset(), action=True, state=True)
            self.sizes, self.columns, self.carry = [1], [self.reward], NOTHING
            self.can_end = self.discounts = self.is_mortal = False
            return
        tested = point[0] if only is None else only
        x, a = ({n: t.repeat_interleave(1 + (n in tested), 1) for n, t in b.items()} for b in point)
        a = {name: tensor.repeat_interleave(2, 0) for name, tensor in a.items()}
        # The point may be infeasible, so nothing that the model says there is held against it.
        nowhere = torch.zeros((), dtype=torch.bool, device=problem.device)
        draws = sample.at(x, a, nowhere)
        step = problem.step(x, a, draws.u)
        self.sizes = [len(mass) for mass in draws.probabilities]

        def reach(output: Tensor | None) -> Reach:
            if output is None:
                return NOTHING
            shocks = axes_of(output, count)
            shapes = [output.shape, *(draws.along(j).shape for j in shocks)]
            return Reach(shocks, any(s[-2] > 1 for s in shapes), any(s[-1] > 1 for s in shapes))

        self.columns = [reach(column) for column in step.state]
        self.reward = reach(step.reward)
        self.carry = reach(step.terminated) | reach(step.discount) | reach(step.survival)
        """Of the discount, of survival and of termination together."""
        self.discounts, self.is_mortal = step.discount is not None, step.survival is not None
        """Whether a step has a discount of its own, and whether it has a chance of survival."""
        self.can_end = step.terminated is not None or self.discounts or self.is_mortal
        self.can_end |= problem.preferences is not None  # Their rows have weights of their own.
        if problem.recursive is not None:
            self.carry = Reach(frozenset(range(count)), action=True, state=True)
        if isinstance(problem.preferences, EpsteinZin) and (self.reward.shocks or self.discounts):
            fault = "its reward reads a shock" if self.reward.shocks else "a step has a discount"
            raise ModelError(
                f"{problem.name} has EpsteinZin, but {fault}. The reward is today's consumption, "
                "and the discount is the model's: keep what is uncertain or grows in the state."
            )
        if problem.recursive is not None and problem.iid and self.discounts:
            raise ModelError(
                f"{problem.name} has {problem.recursive} and IID states, whose mean would depend "
                "on a step's own discount. State that as a survival, or use the model's."
            )

    @cached_property
    def iid(self) -> IIDSample:
        problem, axes = self.sample.problem, self.sample.every_axis
        return IIDSample(problem, [axis for axis in axes if axis.names[0] in problem.iid])

    def redrawn(self, axes: list[ShockAxis]) -> "Structure":
        """With other draws, more than one, on the axes that are not summed exactly."""
        if all(map(operator.is_, axes, self.sample.axes)):
            return self
        other = copy.copy(self)
        other.sample = Sample(self.sample.problem, axes + self.iid.axes)
        other.sizes = [
            size
            if old.weights is None or new.weights is None
            else -(-size * len(new.weights) // len(old.weights))
            for size, old, new in zip(self.sizes, self.sample.axes, axes, strict=True)
        ]
        return other

    @cached_property
    def successor(self) -> Reach:
        """Of the whole next state, and of the carry if that cannot leave the expectation."""
        reach = self.carry if self.carry.shocks else NOTHING
        for column in self.columns:
            reach |= column
        return reach

    @property
    def largest_sum(self) -> int:
        """The most draws that any output, or group of next states with shared shocks, spans."""
        if self.sample.problem.full_shapes:
            return math.prod(self.sizes)
        groups = linked([reach.shocks for reach in (*self.columns, self.carry)])
        return max(
            joint_size(self.sizes, axes) for axes in (self.reward.shocks, *(g[1] for g in groups))
        )


def draw_sample(problem: Problem, sampler: Sampler, seed: int, whole: bool = False) -> Structure:
    """Fix the sample. Finite shocks are summed exactly, unless there would be too many terms.

    A fit that reads each next state `whole`, as a trend does, pays for every joint draw.
    """
    if is_tabulated(problem.model):
        problem.require_expected_sum("A Tabular", "Write it as an SDP.")
        # Its rows are summed as they stand, so its one draw is never used, nor is it probed.
        one = torch.ones(1, dtype=torch.float64, device="cpu")
        axis = ShockAxis(["level"], {"level": one[None]}, one)
        return Structure(Sample(problem, [axis]), ({}, {}))
    point = probe_point(problem)
    laws, seen = problem.typical_laws(*point), iid_axes(problem, sampler, seed)
    counts = {name: law.count for name, law in laws.items() if isinstance(law, FiniteLaw)}
    while True:
        optional = [name for name in counts if name not in problem.chains]
        if math.prod(counts.values()) <= LARGEST_JOINT or not optional:
            sample = Sample(problem, shock_axes(problem, laws, set(counts), sampler, seed) + seen)
            sampled = math.prod(
                len(axis.weights) for axis in sample.axes if axis.weights is not None
            )
            most = max(256, 4 * sampled) if whole else 4 * LARGEST_JOINT
            if math.prod(counts.values()) * sampled <= most or not optional:
                structure = Structure(sample, point)
                if structure.largest_sum <= max(LARGEST_SUM, 64 * sampled) or not optional:
                    return structure
        del counts[max(sorted(optional), key=counts.__getitem__)]
