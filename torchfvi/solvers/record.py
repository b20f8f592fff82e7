"""What a solve found: all that is stored, drawn, checked and asked."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchfvi.approximation.approximator import MOST_GRIDDED, Adaptive, Layout
from torchfvi.approximation.basis import Basis
from torchfvi.approximation.bending import Shape
from torchfvi.approximation.fitted import dead_among
from torchfvi.approximation.linear import Linear
from torchfvi.approximation.trend import Trended
from torchfvi.bellman.decision_rule import DecisionRule
from torchfvi.bellman.discretisation import Discretisation, Exact
from torchfvi.bellman.expectation.iid_sample import IIDSample
from torchfvi.bellman.lookahead import Outlooks
from torchfvi.bellman.present_bias import foreseen_at
from torchfvi.bellman.reachable import Reached
from torchfvi.bellman.search.envelope import differentiable_q, differentiable_value
from torchfvi.bellman.search.greedy import Greedy
from torchfvi.errors import AccuracyWarning, warn
from torchfvi.model.problem import Problem
from torchfvi.model.tensors import Named, count_of, lifted, rows_of
from torchfvi.solvers.progress import Iterate, Placed
from torchfvi.solvers.settings import Settings


@dataclass(eq=False)
class Record:
    """A solve, finished or not. All else here follows from its first three fields."""

    discretisation: Discretisation
    settings: Settings
    iterate: Iterate
    differentiable: Callable[[], Tensor] | None = None
    """Gives the values with their gradients, after `solve(differentiable=True)`."""
    memory_budget: float | None = None
    """The solve's, which holds for the solves that check it too."""

    def __post_init__(self) -> None:
        net, mould = self.discretisation.net, self.iterate.mould
        if net is not None and mould is not None:
            shape = Shape(net, mould, dead_among(self.iterate.values))
            self.discretisation = self.discretisation.moulded(shape)

    @property
    def problem(self) -> Problem:
        return self.discretisation.problem

    @property
    def basis(self) -> Basis:
        return self.discretisation.basis

    @property
    def iid(self) -> IIDSample:
        return self.discretisation.structure.iid

    @cached_property
    def shown(self) -> Basis:
        """The nodes that results are listed on. By default they are a grid, up to six states."""
        states, own = self.problem.states, self.settings.approximator
        is_default = isinstance(own, Trended) and own.averager is None
        if is_default and len(states.intervals) <= MOST_GRIDDED:
            return Layout.of(Linear(), states).build(0)
        return self.basis

    @property
    def holds_actions(self) -> bool:
        """Whether the nodes' actions stand for the policy, and are at hand or soon found."""
        return not (self.iid or isinstance(self.iterate.known, Reached))

    @property
    def iterations(self) -> int:
        return len(self.iterate.history)

    @property
    def converged(self) -> bool:
        return self.iterate.converged

    @property
    def gain(self) -> float | None:
        return self.iterate.gain

    @property
    def placed(self) -> Placed | None:
        """The nodes, if the solver placed them on a grid."""
        own, box = self.settings.approximator, self.problem.box
        if own is None or not isinstance(own.points, Adaptive) or not self.basis.axes:
            return None
        return Placed({name: self.problem.model.states[name] for name in box}, box, own)

    @cached_property
    def greedy(self) -> Greedy:
        return Greedy(self.discretisation, self.settings.search)

    @cached_property
    def outlooks(self) -> Outlooks:
        """One step ahead on the values. The `rule` may look further, or follow a guide."""
        return Outlooks(
            self.discretisation, self.greedy, self.iterate.known, 1, self.iterate.frontier
        )

    @cached_property
    def rule(self) -> DecisionRule:
        iterate, settings = self.iterate, self.settings
        followed = iterate.known if iterate.guide is None else iterate.guide
        return DecisionRule(
            Outlooks(
                self.discretisation, self.greedy, followed, settings.lookahead, iterate.frontier
            ),
            self.node_actions if settings.interpolate_policy else None,
        )

    def linked_outlooks(self) -> Outlooks | None:
        """`outlooks` with gradients, if the record has them and they are turned on."""
        if self.differentiable is None or not torch.is_grad_enabled():
            return None
        values, frontier = self.differentiable(), self.iterate.frontier
        return Outlooks(self.discretisation, self.greedy, values, 1, frontier)

    def linked_gain(self, outlooks: Outlooks) -> Tensor:
        """The gain with the gradient of `outlooks`: at any live node it is T v − v."""
        node, iid = self.iterate.values.isneginf().int().argmin()[None], self.iid
        x = iid.cases(rows_of(self.basis.nodes, node))
        with torch.no_grad():
            choice = self.greedy.evaluate(fixed := self.outlooks.at(0), x)
        rise = differentiable_value(self.greedy, (outlooks.at(0), fixed), x, choice)
        rise = (iid.mean(rise) - outlooks.values[node])[0]
        return rise - rise.detach() + (self.gain or 0.0)

    def value(self, x: Named, t: int, outlooks: Outlooks | None = None) -> Tensor:
        """The value [B] at a batch of states: the fit, or one step where that cannot tell it."""
        states, outlooks = self.problem.states, outlooks or self.outlooks
        if t == self.problem.horizon:
            final = self.discretisation.final_outlook().future
            assert isinstance(final, Exact)
            return final.seen_at(states.split(lifted(x))).expand(1, count_of(x))[0].clone()
        if not (self.settings.density or self.problem.iid):
            return self.mean_value(x, t, outlooks)
        inside = self.problem.with_period(states.group(states.nearest(states.split(x))), t)
        is_linked = self.gain is not None and outlooks.values.requires_grad
        gain = self.linked_gain(outlooks) if is_linked else self.gain or 0.0
        if self.problem.bias != 1:
            return foreseen_at(self.greedy, outlooks.at(t, inside), inside).value
        return self.greedy.pick(self.q(inside, t, outlooks)).value - gain

    def warn_if_far(self, x: Named) -> None:
        """Warn of the states asked at which an inexact trend is only a guess."""
        trend, states = self.basis.trend, self.problem.states
        if trend is not None and (far := trend.guesses(states, states.split(x))).any():
            first = states.describe(states.matrix(x)[far][0].tolist())
            warn(
                f"{int(far.sum()):,} of the states asked, first {first}, lie far from where the "
                f"episodes of {self.problem.name} go, so its trend can only guess there. Let "
                "initial_state cover them, or leave it out to cover the whole box.",
                AccuracyWarning,
            )

    def mean_value(self, x: Named, t: int, outlooks: Outlooks | None = None) -> Tensor:
        """The mean [B] of `value` over the IID states, which is what the nodes hold."""
        if self.settings.density:
            return self.value(x, t, outlooks)
        outlooks = outlooks or self.outlooks
        fitted = self.discretisation.fitted(outlooks.values_at(t, x), outlooks.frontier_at(t), t)
        return fitted.at_rows(self.problem.states.split(x))

    def q(self, x: Named, t: int, outlooks: Outlooks) -> Tensor:
        """The values [B, options] of the discrete actions."""
        linked = torch.is_grad_enabled()
        with torch.no_grad():
            fixed = (self.outlooks if linked else outlooks).at(t, x)
            choice = self.greedy.evaluate(fixed, x)
        assert choice.q is not None
        return (
            differentiable_q(self.greedy, (outlooks.at(t, x), fixed), x, choice)
            if linked
            else choice.q
        )

    def node_actions(self, t: int = 0) -> Tensor:
        """The policy's actions [N, m] at the nodes, as the solver left them where it did."""
        iterate, problem = self.iterate, self.problem
        if iterate.actions is None:
            periods = (
                [0]
                if problem.horizon is None
                else range(problem.horizon - len(iterate.values), problem.horizon)
            )
            with torch.no_grad():
                batches = (
                    self.rule.maximised(problem.with_period(self.basis.nodes, p), p, None, False)
                    for p in periods
                )
                iterate.actions = torch.stack([problem.actions.matrix(a) for a in batches]).view(
                    *iterate.values.shape, -1
                )
        return iterate.actions if problem.horizon is None else iterate.actions[t - problem.horizon]
