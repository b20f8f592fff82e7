"""Any kind of policy, as a function from a model's states to its actions."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchfvi.model.bounds import snapped
from torchfvi.model.encoding import Encoding
from torchfvi.model.modes import precision
from torchfvi.model.problem import Problem
from torchfvi.model.queries import by_period, check_periods, in_order
from torchfvi.model.sdp import interface_of
from torchfvi.model.simulator import inside_bounds
from torchfvi.model.tensors import Named, count_of, rows_of
from torchfvi.solution.handle import record_of
from torchfvi.solution.interface import Port
from torchfvi.solution.policy import Policy

Actor = Callable[[Named, Tensor], tuple[Named, Tensor | None]]
"""From the states of all episodes and the rows that still run, to those rows' actions and bonus."""


def actor_for(
    policy: Any,
    problem: Problem,
    deterministic: bool | None,
    random: np.random.Generator,
    decisions: float = 0,
) -> Actor:
    """How `policy` acts in `problem`, where it has about so many `decisions` to make."""
    if isinstance(policy, Policy):
        return _own(policy, problem, random if draws(policy, deterministic) else None, decisions)
    if hasattr(policy, "predict"):
        return _observing(Predictor(policy, deterministic), problem)
    return _Function(policy, problem)


def draws(policy: Policy, deterministic: bool | None) -> bool:
    """Whether a solution's policy draws its choices, as it does by default under a temperature."""
    return record_of(policy).problem.temperature > 0 and not deterministic


def logit_bonus(policy: Policy, x: Named) -> Tensor:
    """What the Gumbel shocks add to a reward on average [B]: τ times the choice's entropy."""
    greedy, periods = record_of(policy).greedy, list(by_period(x))
    outlooks, batches = record_of(policy).rule.outlooks, ((t, rows_of(x, r)) for t, r in periods)
    q = [greedy.evaluate(outlooks.at(t, own), own).q for t, own in batches]
    chances = greedy.probabilities(in_order(q, [rows for _, rows in periods]))  # type: ignore[arg-type]
    return record_of(policy).problem.temperature * torch.special.entr(chances).sum(1)


class Predictor:
    """Calls `predict` as Stable-Baselines3 does, and carries a recurrent policy's memory."""

    def __init__(self, policy: Any, deterministic: bool | None) -> None:
        self.policy, self.deterministic = policy, deterministic is not False
        self.memory, self.first = None, True
        parameters = inspect.signature(policy.predict).parameters
        takes_any = any(p.kind is p.VAR_KEYWORD for p in parameters.values())
        self.takes = lambda name: takes_any or name in parameters

    def __call__(self, observations: Any, count: int) -> Any:
        options = {
            "state": self.memory,
            "episode_start": np.full(count, self.first),
            "deterministic": self.deterministic,
        }
        answer = self.policy.predict(
            observations, **{name: value for name, value in options.items() if self.takes(name)}
        )
        if not isinstance(answer, tuple) or len(answer) != 2:
            raise ValueError("The policy's predict must return a pair, (actions, state).")
        self.memory, self.first = answer[1], False
        return answer[0]


def _own(
    policy: Policy, problem: Problem, random: np.random.Generator | None, decisions: float
) -> Actor:
    own = record_of(policy).problem
    for theirs, ours in ((own.states, problem.states), (own.actions, problem.actions)):
        if sorted(theirs.labels) != sorted(ours.labels):
            raise ValueError(
                f"The policy of {own.name} has the {ours.kind}s {', '.join(theirs.labels)}, "
                f"and {problem.name} has {', '.join(ours.labels)}."
            )
    for name in own.coded.keys() & problem.coded.keys():
        if own.coded[name].numbers != problem.coded[name].numbers:
            raise ValueError(
                f"For the policy of {own.name}, {name} is one of {own.coded[name].listing()}, and "
                f"in {problem.name} one of {problem.coded[name].listing()}."
            )
    if own.horizon is not None and problem.horizon is None:
        raise ValueError(f"The policy of {own.name} has a horizon, and {problem.name} has none.")

    def act(x: Named, rows: Tensor) -> tuple[Named, Tensor | None]:
        x = rows_of(x, rows)
        if own is not problem:
            named = {name: x[name] for name in own.states.variables}
            x = own.with_period(own.states.parse(named), x.get("t", 0))
            if own.horizon is not None:
                check_periods(own, x["t"], last=-1)
        a = record_of(policy).rule.act(x, random, decisions=decisions)
        bonus = None if random is None else logit_bonus(policy, x)
        return (a if own is problem else problem.actions.parse(a)), bonus

    return act


def port_for(agent: Any, problem: Problem) -> Port:
    """The spaces of the environment that the model stands for, unless the agent has `SDPEnv`'s."""
    port = Port(Encoding(problem))
    own = getattr(agent, "observation_space", None), getattr(agent, "action_space", None)
    return port if None in own or port.fits(*own) else Port(port.encoding, native=False)


def as_trained(agent: Any, observations: Any) -> Any:
    """Stable-Baselines3's `predict` leaves out the `VecNormalize` that its agent trained under."""
    scaler = getattr(agent, "get_vec_normalize_env", lambda: None)()
    return observations if scaler is None else scaler.normalize_obs(observations)


def _observing(predictor: Predictor, problem: Problem) -> Actor:
    port = port_for(predictor.policy, problem)
    encoding = port.encoding

    def act(x: Named, rows: Tensor) -> tuple[Named, None]:
        # Ended episodes stay in the batch, since a recurrent policy's memory is kept by row.
        count = count_of(x)
        actions = port.encoded(predictor(as_trained(predictor.policy, port.observations(x)), count))
        if actions.numel() != count * len(problem.actions.columns) or actions.isnan().any():
            raise ValueError(
                f"The policy's predict must give numbers of the shape "
                f"{[count, *encoding.action_shape]}; it gave NaN or {list(actions.shape)}."
            )
        a = rows_of(encoding.decode(actions), rows)
        return inside_bounds(problem, rows_of(x, rows), a, snapped), None

    return act


class _Function:
    """A plain function of the matrix of states [N, d], or else of `x` by name.

    Where the model stands for an environment, it may also take one observation to one action.
    """

    def __init__(self, function: Callable[..., Any], problem: Problem) -> None:
        self.function, self.problem = function, problem
        self.call: Callable[[Named], Any] | None = None

    def __call__(self, x: Named, rows: Tensor) -> tuple[Named, None]:
        x, actions = rows_of(x, rows), self.problem.actions
        with precision(self.problem.device, self.problem.dtype):
            given = (self.call or self._first_call)(x)
        try:
            a = actions.parse_rows(given)
            if count_of(a) not in (1, len(rows)):
                raise ValueError(f"There are {count_of(a)} of them for {len(rows)} states.")
        except ValueError as error:
            raise ValueError(f"The policy returned no valid actions. {error}") from error
        return {name: t.expand(len(rows), *t.shape[1:]) for name, t in a.items()}, None

    def _first_call(self, x: Named) -> Any:
        failures, calls = [], [self._with_matrix, self._by_name]
        faults: tuple[type[Exception], ...] = (AttributeError, IndexError, TypeError)
        if interface := interface_of(self.problem.model):
            # A matrix of places in a list of states would be no use to a function.
            calls.insert(0 if interface.shown is not None else 2, self._one_by_one)
            faults += (LookupError, RuntimeError, ValueError)
        for call in calls:
            try:
                given = call(x)
            except faults as error:
                failures.append(error)
                continue
            self.call = call
            return given
        why = dict(zip(calls, failures, strict=True))
        raise ValueError(
            f"The policy takes neither a matrix of states [N, d] ({why[self._with_matrix]}) nor x "
            f"with the states by name ({why[self._by_name]})"
            + (f" nor one observation ({why[self._one_by_one]})." if interface else ".")
        ) from failures[0]

    def _one_by_one(self, x: Named) -> Any:
        port = Port(Encoding(self.problem))
        seen, done = port.interface.observations, port.interface.actions
        actions = [self.function(seen.member(row)) for row in seen.rows(port.observations(x))[0]]
        return port.decoded(done.batch(np.stack([done.row(action) for action in actions])))

    def _with_matrix(self, x: Named) -> Any:
        matrix = self.problem.states.matrix(x)
        if isinstance(self.function, nn.Module):
            matrix = matrix.to(next(self.function.parameters(), matrix))
        if "t" in x and "t" in inspect.signature(self.function).parameters:
            return self.function(matrix, t=int(x["t"][0]))
        return self.function(matrix)

    def _by_name(self, x: Named) -> Any:
        return self.function(self.problem.view("state", x))
