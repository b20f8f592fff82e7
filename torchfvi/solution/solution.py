"""The result of a solve."""

import os
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from torchfvi.approximation.fitted import Fitted
from torchfvi.bellman.discretisation import Discretisation
from torchfvi.bellman.lookahead import Outlooks
from torchfvi.bellman.search.envelope import differentiable_q
from torchfvi.bellman.search.greedy import Greedy
from torchfvi.model.sdp import SDP
from torchfvi.model.tensors import Named, count_of, lifted, rows_of
from torchfvi.solution.policy import Policy, by_period, first_best, in_order, parse_query
from torchfvi.solvers.progress import Iterate
from torchfvi.solvers.settings import Settings

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Solution:
    """A solved model, as `solve` and `load` return it.

    `states` is a matrix [N, d] in the order of declaration (a list, an array or a tensor), a dict
    by name, or a DataFrame. Discrete variables are given by value, and `t` is the period.

    Attributes:
        policy: The greedy `Policy`.
        history: For each iteration, the largest change of the fitted value over the nodes.
        converged: Whether the tolerance was met.
        gain: The average reward per step, where that is the objective; else None. The value is
            then relative to that of the first node.
    """

    def __init__(
        self, discretisation: Discretisation, settings: Settings, iterate: Iterate
    ) -> None:
        self._discretisation, self._settings, self._iterate = discretisation, settings, iterate
        self._problem, self._basis = discretisation.problem, discretisation.basis
        self._greedy = Greedy(discretisation, settings.search)
        self._outlooks = Outlooks(discretisation, self._greedy, iterate.values)
        self._differentiable: Callable[[], Tensor] | None = None
        """Gives the values with their gradients, after `solve(differentiable=True)`."""
        followed = iterate.values if iterate.guide is None else iterate.guide
        self.policy = Policy(
            Outlooks(discretisation, self._greedy, followed, settings.lookahead),
            self._node_actions if settings.interpolate_policy else None,
            settings.seed,
            self._outlooks,
        )
        self.history: list[float] = list(iterate.history)
        self.converged: bool = iterate.converged
        self.gain: float | None = iterate.gain

    @property
    def model(self) -> SDP:
        """The solution's own copy of the model, with the parameters that it was solved for."""
        return self._problem.model

    @property
    def iterations(self) -> int:
        """The number of iterations, not counting those on coarser levels."""
        return len(self.history)

    @property
    def nodes(self) -> Tensor:
        """The nodes [N, d]."""
        return self._problem.states.matrix(self._basis.nodes)

    def value(self, states: Any, t: Any = 0) -> Tensor:
        """The fitted value [N]. Beyond the box it is that of the nearest point of the box."""
        return self._query(parse_query(self._problem, states, t), self._value, ())

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
    ) -> tuple[np.ndarray, None]:
        """Short for `policy.predict`."""
        return self.policy.predict(observation, state, episode_start, deterministic)

    def q_values(self, states: Any, t: Any = 0) -> Tensor:
        """The value [N, actions] of each discrete action, or -inf where it is infeasible.

        Several discrete actions are combined with the last the fastest. Continuous ones are at
        their best for each combination. It looks one step ahead, whatever the `lookahead`.
        """
        return self._by_action(states, t, self._q)

    def choice_probabilities(self, states: Any, t: Any = 0) -> Tensor:
        """The chance [N, actions] of each discrete action: softmax(Q / temperature).

        Without a temperature the best action has it all. A state with no feasible one has none.
        """
        logit = self._problem.temperature > 0
        if logit and self._differentiable is not None and torch.is_grad_enabled():
            return self._greedy.probabilities(self.q_values(states, t))
        plain = logit and self._settings.lookahead == 1
        followed = self._outlooks if plain else self.policy._outlooks
        with torch.no_grad():
            q = self._by_action(states, t, lambda _, x, t: self._q(followed, x, t))
            if logit:
                return self._greedy.probabilities(q)
            chosen = torch.nn.functional.one_hot(first_best(q), q.shape[1])
            return chosen.to(q.dtype) * (q > -torch.inf)

    def stationary_distribution(self) -> Tensor:
        """The long-run share of time [N] at each of the `nodes`, under the policy.

        Raises ValueError if there is none, or if it depends on where the chain starts.
        """
        from torchfvi.solution.stationary import stationary_distribution

        return stationary_distribution(self)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one safetensors file, atomically. `load` opens it, given the same model."""
        from torchfvi.storage.records import save

        save(self, path)

    def plot(self, path: str | os.PathLike[str] | None = None, t: int = 0) -> "Figure":
        """A Matplotlib figure of the value and the policy, saved too if given a `path`."""
        from torchfvi.solution.figures import solution_figure

        return solution_figure(self, path, t)

    def __repr__(self) -> str:
        settings, problem = self._settings, self._problem
        parts = [problem.name, f"{self._basis.size:,} nodes"]
        if problem.states.intervals and not settings.density:
            parts.append(repr(settings.approximator))
        if settings.density or any(
            len(axis.weights) > 1
            for axis in self._discretisation.structure.sample.axes
            if axis.weights is not None
        ):
            parts.append(repr(settings.sampler))
        if problem.horizon is not None:
            parts.append(f"{self.iterations} of {problem.horizon} periods solved")
        else:
            outcome = "converged" if self.converged else "not converged"
            parts.append(f"{outcome} after {self.iterations:,} iterations")
            parts.append(f"within {self._iterate.bound:.2g} of the fixed point")
        if self.gain is not None:
            parts.append(f"gain {self.gain:.8g}")
        return f"<Solution of {', '.join(parts)}>"

    def _by_action(
        self, states: Any, t: Any, answer: Callable[[Outlooks, Named, int], Tensor]
    ) -> Tensor:
        if not self._problem.actions.discretes:
            raise ValueError(
                f"q_values needs a discrete action, and {self._problem.name} has none."
            )
        x = parse_query(self._problem, states, t, -1)
        return self._query(x, answer, (self._greedy.options,))

    def _query(
        self, x: Named, answer: Callable[[Outlooks, Named, int], Tensor], tail: tuple[int, ...]
    ) -> Tensor:
        """The `answer` for each period in the batch, with gradients if this solution has them."""
        problem = self._problem
        if count_of(x) == 0:
            return torch.zeros(0, *tail, dtype=problem.dtype, device=problem.device)
        linked = self._differentiable is not None and torch.is_grad_enabled()
        with torch.set_grad_enabled(linked):
            outlooks = self._outlooks
            if self._differentiable is not None and linked:
                outlooks = Outlooks(self._discretisation, self._greedy, self._differentiable())
            periods = list(by_period(x))
            parts = [answer(outlooks, rows_of(x, rows), t) for t, rows in periods]
            return in_order(parts, [rows for _, rows in periods])

    def _value(self, outlooks: Outlooks, x: Named, t: int) -> Tensor:
        states = self._problem.states
        if t == self._problem.horizon:
            final = self._discretisation.final_outlook().future
            return final.at(states.split(lifted(x))).expand(1, count_of(x))[0].clone()
        if not self._settings.density:
            return Fitted(self._basis, outlooks.values_at(t)).at_rows(states.split(x))
        inside = self._problem.with_period(states.group(states.nearest(states.split(x))), t)
        return self._greedy.pick(self._q(outlooks, inside, t)).value - (self.gain or 0.0)

    def _q(self, outlooks: Outlooks, x: Named, t: int) -> Tensor:
        linked = torch.is_grad_enabled()
        with torch.no_grad():
            fixed = (self._outlooks if linked else outlooks).at(t)
            choice = self._greedy.evaluate(fixed, x)
        assert choice.q is not None
        return (
            differentiable_q(self._greedy, (outlooks.at(t), fixed), x, choice)
            if linked
            else choice.q
        )

    def _node_actions(self, t: int = 0) -> Tensor:
        """The policy's actions [N, m] at the nodes, as the solver left them where it did."""
        iterate, problem = self._iterate, self._problem
        if iterate.actions is None:
            periods = (
                [0]
                if problem.horizon is None
                else range(problem.horizon - len(iterate.values), problem.horizon)
            )
            with torch.no_grad():
                batches = (
                    self.policy._maximised(
                        problem.with_period(self._basis.nodes, p), p, None, False
                    )
                    for p in periods
                )
                iterate.actions = torch.stack([problem.actions.matrix(a) for a in batches]).view(
                    *iterate.values.shape, -1
                )
        return iterate.actions if problem.horizon is None else iterate.actions[t - problem.horizon]
