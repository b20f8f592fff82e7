"""Checking what a transition returned, wherever it matters.

What the model returns outside the action bounds, for a shock of probability zero, or as the next
state of an infeasible or terminating step is replaced. Anywhere else, a NaN is an error.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import reduce

import torch
from torch import Tensor

from torchfvi.errors import ModelError
from torchfvi.model.bounds import overshot
from torchfvi.model.problem import Problem, Step
from torchfvi.model.space import Space
from torchfvi.model.speculation import assumed, speculating
from torchfvi.model.tensors import SUSPICIONS, Named, branchless, passes, read, tracing, with_rank


@dataclass
class Screen:
    """The inputs of one call of `transition`, and what says which of its outputs matter."""

    problem: Problem
    x: Named
    a: Named
    u: Named
    relevant: Callable[[], list[Tensor]] = list
    """Masks that are all true where an output matters. Only asked for once something is amiss."""
    on_bound: Callable[[], Tensor] | None = None
    """A mask [K, B] of the continuous actions that sit at an end of their range."""
    trusted: frozenset[int] = frozenset()
    """The columns of the next state that need no check."""
    _conditions: list[Callable[[], Tensor]] = field(default_factory=list)

    def clean(self, step: Step) -> Step:
        """`step` with no NaN left in it, or a `ModelError` that says where one is."""
        if SUSPICIONS.get() is not None:
            return self._suspected(step)
        tops = self._tops(step)
        reward = self._reward(step.reward, tops.get(-1))
        self._conditions.append(lambda: reward > -math.inf)
        terminated = None if step.terminated is None else self._terminated(step.terminated)
        if terminated is not None:
            self._conditions.append(lambda: ~terminated)
        survival = None if step.survival is None else self._survival(step.survival)
        discount = None if step.discount is None else self._discount(step.discount)
        state = [
            c if i in self.trusted or tops.get(i, math.inf) < math.inf else self._column(i, c)
            for i, c in enumerate(step.state)
        ]
        return Step(state, reward, terminated, discount, survival)

    def _tops(self, step: Step) -> dict[int, float]:
        """The maximum, or NaN, of the reward (at -1) and of each continuous column, in one wait."""
        if tracing():
            return {}
        if speculating():
            modest = assumed("no pole", lambda: step.reward < towering(step.reward.dtype))
            return {-1: -math.inf if modest else math.inf}
        outputs = {-1: step.reward} | {
            i: step.state[i].abs() if variable.periodic else step.state[i]
            for i, variable in self.problem.states.intervals.items()
            if i not in self.trusted
        }
        tops = (t.amax() if t.numel() else t.new_full((), -math.inf) for t in outputs.values())
        return dict(zip(outputs, read(*tops), strict=True))

    def _suspected(self, step: Step) -> Step:
        """A recording replaces nothing: it leaves any step with something amiss to torch."""
        problem, valid = self.problem, validity(self.problem.states, step)
        masks = [*valid.state, valid.reward, *(column > -math.inf for column in step.state)]
        masks += [m for m in (valid.terminated, valid.discount, valid.survival) if m is not None]
        masks += [
            ~over | (step.reward < towering(problem.dtype))
            for over in overshot(problem, self.x, self.a)
        ]
        passes(lambda: reduce(torch.logical_and, masks))
        return step if step.terminated is None else replace(step, terminated=step.terminated.bool())

    def _reward(self, reward: Tensor, top: float | None) -> Tensor:
        huge = towering(reward.dtype)
        if top is None:
            reward = torch.where(reward < huge, reward, self._without_poles(reward, huge))
            return torch.where(reward < math.inf, reward, -math.inf)
        if top < huge:
            return reward
        reward = self._without_poles(reward, huge)
        cure = (
            "If the action is infeasible there, exclude it in action_bounds or give it a reward "
            "of -inf."
        )
        self._refuse(reward.isnan(), "a NaN reward", cure)
        self._refuse(reward == math.inf, "a reward of +inf", "Narrow action_bounds or the box.")
        return reward.nan_to_num(nan=0.0, posinf=0.0, neginf=-math.inf)

    def _without_poles(self, reward: Tensor, huge: float) -> Tensor:
        """Make a bound infeasible where the reward is singular at it.

        A bound such as "consume nothing" can be overshot by rounding. Then log(c) is NaN, and -1/c
        is +1e16, which dwarfs the rewards of the state's other actions and would win every search.
        """
        masks = overshot(self.problem, self.x, self.a)
        masks += [] if self.on_bound is None else [self.on_bound()]
        if not masks:
            return reward
        on_bound = reduce(torch.logical_or, masks)
        inner = torch.where(on_bound | ~reward.isfinite(), 0, reward.abs()).amax(-2, keepdim=True)
        singular = reward.isnan() | ((reward > huge * inner) & (inner > 0) & (reward < math.inf))
        singular = singular & on_bound
        return reward.where(~singular, -math.inf) if branchless() or singular.any() else reward

    def _terminated(self, flags: Tensor) -> Tensor:
        if flags.dtype != torch.bool and not tracing():
            cure = "It must be True or False; draw a chance of ending as a Bernoulli shock."
            self._refuse(
                (flags != 0) & (flags != 1), "a `terminated` that is neither 0 nor 1", cure
            )
        return flags.bool()

    def _discount(self, discount: Tensor) -> Tensor:
        valid = valid_discount(discount)
        if not tracing():
            cure = "Correct it, or exclude the action in action_bounds."
            self._refuse(~valid, "a discount that is negative, NaN or infinite", cure, discount)
        return torch.where(valid, discount, 0)

    def _survival(self, survival: Tensor) -> Tensor:
        valid = valid_survival(survival)
        if not tracing():
            cure = "It is a chance, so clamp it; growth belongs in the step's discount."
            self._refuse(~valid, "a survival that is NaN or outside [0, 1]", cure, survival)
        return torch.where(valid, survival, 0)

    def _column(self, i: int, values: Tensor) -> Tensor:
        states = self.problem.states
        label = states.labels[i]
        if i in states.discretes:
            variable = states.discretes[i]
            wrong = ~variable.holds(values) if speculating() else variable.strays(values)
            if wrong is not None:
                fault = f"a next {label} that is not one of its values {variable.listing()}"
                cure = "Clamp or round it, add the value, or exclude the action in action_bounds."
                self._refuse(wrong, fault, cure, values)
            elif not tracing():
                return values
        elif not tracing():
            wrong = ~valid_state(states, i, values)
            cure = "Exclude the action in action_bounds, or guard the operation with torch.clamp."
            self._refuse(wrong, f"a next {label} that is NaN or +inf", cure, values)
        low = states.columns[i].variable.low
        return values.nan_to_num(low, low, low) if values.is_floating_point() else values

    def _mattering(self, wrong: Tensor) -> Tensor:
        for mask in [*self.relevant(), *(condition() for condition in self._conditions)]:
            mask = with_rank(mask, wrong.ndim)
            # An output that ignores a shock is at fault if it matters for any draw of that shock.
            ignored = [axis for axis in range(wrong.ndim - 2) if wrong.shape[axis] == 1]
            wrong = wrong & (mask.any(ignored, keepdim=True) if ignored else mask)
        return wrong

    def _refuse(self, amiss: Tensor, fault: str, cure: str, values: Tensor | None = None) -> None:
        if (
            assumed("nothing amiss", lambda: ~amiss)
            or assumed("nothing amiss where it matters", lambda: ~self._mattering(amiss))
            or not amiss.any()
            or not (wrong := self._mattering(amiss)).any()
        ):
            return
        place = self.problem.place(wrong, state=self.x, action=self.a, shock=self.u)
        found = "" if values is None else f" ({values.expand_as(wrong)[wrong][0]:g})"
        raise ModelError(
            f"{self.problem.name}.transition returned {fault} for {int(wrong.sum()):,} of "
            f"{wrong.numel():,} cases, first at {place}{found}. {cure}"
        )


def validity(states: Space, step: Step) -> Step:
    """For each output of a step, the mask of where it is valid."""
    ended, discount, survival = step.terminated, step.discount, step.survival
    return Step(
        [valid_state(states, i, column) for i, column in enumerate(step.state)],
        step.reward < math.inf,
        None if ended is None else (ended == 0) | (ended == 1),
        None if discount is None else valid_discount(discount),
        None if survival is None else valid_survival(survival),
    )


def valid_state(states: Space, i: int, values: Tensor) -> Tensor:
    """Where the `values` can be the column `i` of a next state."""
    if i in states.discretes:
        return states.discretes[i].holds(values)
    return (values.abs() if states.intervals[i].periodic else values) < math.inf


def valid_discount(discount: Tensor) -> Tensor:
    return (discount >= 0) & (discount < math.inf)


def valid_survival(survival: Tensor) -> Tensor:
    return (survival >= 0) & (survival <= 1 + 8 * torch.finfo(survival.dtype).eps)


def towering(dtype: torch.dtype) -> float:
    """How many times its neighbours' size a reward on a bound must be, to count as a pole."""
    return torch.finfo(dtype).eps ** -0.6
