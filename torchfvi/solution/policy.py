"""The policy of a solution."""

import copy
import math
from collections.abc import Callable
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from torchfvi.model.modes import in_plain_mode
from torchfvi.model.queries import by_period, check_periods, in_order, parse_query
from torchfvi.model.refusals import without_gradient
from torchfvi.model.tensors import Named, rows_of
from torchfvi.solution.flows import Behaviour
from torchfvi.solution.handle import Handle
from torchfvi.solution.interface import Port
from torchfvi.solution.readable import readable
from torchfvi.solvers.record import Record
from torchfvi.storage.records import moved


class Policy(Handle, nn.Module):
    """The greedy policy: it maximises at the state that is asked, on or off the box.

    Its action is always inside that state's `action_bounds`. Ties go to the action declared first.

    `to`, `cpu` and `cuda` move it, and leave its solution where it is. A dtype is that of the
    actions that it returns: it still works in the dtype that it was solved in.
    """

    _like: Tensor

    def __init__(self, record: Record) -> None:
        super().__init__(record)
        self._random = np.random.default_rng(record.settings.seed)
        like = torch.empty(0, device=record.problem.delivery, dtype=record.problem.dtype)
        self.register_buffer("_like", like, persistent=False)

    @in_plain_mode
    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        before = self._like.device
        super()._apply(fn, recurse)
        if self._like.device != before:
            self._record = moved(self._record, self._like.device)
        return self

    @in_plain_mode
    def forward(self, states: Any, t: Any = 0, deterministic: bool = True) -> Tensor:
        """The actions [N, m], by value, at `states`: [N, d] or a dict by name.

        Under a horizon, `t` is the period, or one for each row. Under a temperature, the discrete
        actions are drawn from their choice probabilities unless `deterministic`.
        """
        x = parse_query(self._record.problem, states, t, last=-1)
        self._record.warn_if_far(x)
        a = self._record.rule.act(x, None if deterministic else self._random, loud=True)
        matrix = self._record.problem.actions.matrix(a)
        if self._record.problem.actions.intervals and len(matrix):
            matrix = self._linked(x, matrix, deterministic)
        return readable(matrix.to(self._like))

    def _linked(self, x: Named, matrix: Tensor, deterministic: bool) -> Tensor:
        """The actions with their gradient, if one is wanted."""
        behaviour, problem = Behaviour(self._record), self._record.problem
        if behaviour.linked is None:
            return matrix
        if self._record.settings.interpolate_policy or (problem.temperature and not deterministic):
            message = "An action that is interpolated or drawn at random has no gradient."
            return without_gradient(matrix, problem.parameters, message)
        periods, parts = list(by_period(x)), []
        for t, rows in periods:
            choice = behaviour.choice(own := rows_of(x, rows), t)
            a = behaviour.actions(own, t, choice.option, choice.best_shares())
            parts.append(problem.actions.matrix(a))
        linked = in_order(parts, [rows for _, rows in periods])
        return matrix + (linked - linked.detach())

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
    ) -> tuple[Any, None]:
        """As in Stable-Baselines3: an environment's observation, or a batch, to its actions."""
        port = Port.reading(self._record.rule.encoding, observation)
        return self._predict(port, observation, deterministic), None

    def _predict(self, port: Port, observation: Any, deterministic: bool) -> Any:
        rule, shape = self._record.rule, port.encoding.observation_shape
        draws = not deterministic and rule.problem.temperature > 0
        plain = port.seen is None and isinstance(observation, np.ndarray | np.generic)
        if rule.greedy.engine and plain and not draws and observation.dtype.kind in "fiu":
            single = observation.shape == shape
            if (single or observation.shape[1:] == shape) and observation.size:
                found = rule.greedy.engine.predict(rule, observation.reshape(-1, math.prod(shape)))
                if found is not None:
                    return port.actions(torch.from_numpy(found), single)
        return self._in_torch(port, observation, deterministic)

    @in_plain_mode
    def _in_torch(self, port: Port, observation: Any, deterministic: bool) -> Any:
        problem = self._record.problem
        with torch.no_grad():
            x, single = port.states(observation)
            if problem.horizon is not None:
                # A vector environment asks for an action after the last period, and ignores it.
                check_periods(problem, x["t"], last=0)
                x["t"] = x["t"].clamp(max=problem.horizon - 1)
            random = None if deterministic else self._random
            return port.actions(self._record.rule.encoded(x, random, loud=True), single)


def predict_through(port: Port, policy: Policy, observations: Any, deterministic: bool) -> Any:
    """The actions of `predict`, for a caller that knows which spaces it is in."""
    return policy._predict(port, observations, deterministic)


def drawing_from(policy: Policy, random: np.random.Generator) -> Policy:
    """The same policy, whose random choices come from `random`."""
    other = copy.copy(policy)
    other._random = random
    return other
