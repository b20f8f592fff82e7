"""How states and actions look from outside: to an environment, to `predict` and to an export.

An observation is the index of the state where that is one discrete variable. Otherwise it is a
float32 vector of the values (or of what `observe` returns), with the period last under a horizon.
Continuous actions are in the model's units and discrete ones are indices; mixed actions make one
float32 vector.
"""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchfvi.errors import ModelError
from torchfvi.model.bounds import clipped, place
from torchfvi.model.checks import probe_points
from torchfvi.model.labels import arranged
from torchfvi.model.problem import Problem
from torchfvi.model.sdp import defines
from torchfvi.model.tensors import Named, as_numbers, count_of, lifted, passes, take, tracing
from torchfvi.model.variables import Interval


class Encoding:
    """Converts batches of states and actions to the outside's tensors, and back."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        states, actions = problem.states, problem.actions
        self.observes = defines(problem.model, "observe")
        timed = problem.horizon is not None
        is_listed = not (states.intervals or states.iid)
        self.indexed = len(states.columns) == 1 and is_listed and not (self.observes or timed)
        """Whether an observation is one index."""
        self.width = len(states.columns)
        """The number of entries of an observation, without the period."""
        if self.observes:
            probes = probe_points(problem)[0]
            self.width = self._observed({name: t[0] for name, t in probes.items()}).shape[1]
        elif not self.indexed:
            _check_digits(problem)
        self.observation_shape = () if self.indexed else (self.width + timed,)
        single = len(actions.columns) == 1 and not actions.intervals
        self.action_shape = () if single else (len(actions.columns),)
        self.action_dtype = torch.float32 if actions.intervals else torch.int64

    def observation(self, x: Named) -> Tensor:
        """What an environment shows of a batch of states (with their period, under a horizon)."""
        states = self.problem.states
        if self.indexed:
            return states.discretes[0].index(states.split(x)[0])
        shown = self._observed(x) if self.observes else states.matrix(x)
        if self.problem.horizon is not None:
            shown = torch.cat([shown, x["t"][:, None].to(shown.dtype)], 1)
        return shown.float()

    def _observed(self, x: Named) -> Tensor:
        problem = self.problem
        given, shape, _ = problem.invoke(
            "observe", state={n: t[None].clone() for n, t in x.items()}
        )
        if isinstance(given, dict):
            given = list(given.values())
        if isinstance(given, Tensor) and given.ndim == len(shape):
            given = [given]
        if not isinstance(given, list | tuple | Tensor):
            raise ModelError(f"{problem.name}.observe must return a tensor or a list of tensors.")
        size = given.shape[-1] if isinstance(given, Tensor) else len(given)
        entries = problem.entries(f"The result of {problem.name}.observe", given, size, shape)
        return torch.stack([entry.to(problem.dtype).expand(shape)[0] for entry in entries], 1)

    def read(self, observation: Any) -> tuple[Tensor, bool]:
        """A user's observations as a batch, and whether they were a single one."""
        if not self.observes and not self.indexed:
            names = self.problem.states.labels + ["t"] * (self.problem.horizon is not None)
            observation = arranged("An observation", observation, names)
        try:
            given = as_numbers(observation).to(self.problem.device)
        except (TypeError, ValueError) as error:
            raise ValueError(f"An observation must be an array of numbers ({error}).") from error
        shape = self.observation_shape
        if given.shape != shape and given.shape[1:] != shape:
            raise ValueError(
                f"An observation has the shape {list(shape)}, and a batch of them "
                f"{['N', *shape]}; this has the shape {list(given.shape)}."
            )
        if not given.isfinite().all():
            raise ValueError("An observation holds NaN or inf, or is masked.")
        return given.reshape(-1, *shape), given.shape == shape

    def state(self, observation: Tensor) -> Named:
        """The states (with their period) behind a batch of observations."""
        problem, states = self.problem, self.problem.states
        if self.indexed:
            count = states.discretes[0].n
            if not passes(lambda: observation == observation.long().clamp(0, count - 1)):
                raise ValueError(f"An observation must be an index from 0 to {count - 1}.")
            return states.group([take(states.values[0], observation.long())])
        shown = observation[:, : self.width].to(problem.dtype)
        columns = list(shown.unbind(1))
        if self.observes:
            what = f"{problem.name}.state_from"
            given = problem.call(what, problem.model.state_from, shown.clone())
            problem.by_name("state_from", given, states.variables, "state")
            columns = []
            for name, variable in states.variables.items():
                if name not in given:
                    raise ModelError(f"{what} gives no state {name!r}.")
                entry = problem.numbered(what, name, given[name])
                own = problem.entries(f"{name} from {what}", entry, variable.size, shown.shape[:1])
                columns += [column.expand(shown.shape[0]) for column in own]
        for i, variable in states.intervals.items():
            columns[i] = variable.unrounded(columns[i].to(problem.dtype), self.observes)
        if tracing() or not (states.discretes or self.observes):
            x = states.group(states.typed(columns))
            for i, column in enumerate(columns) if tracing() else ():
                passes(
                    partial(states.discretes[i].holds, column)
                    if i in states.discretes
                    else column.isfinite
                )
        else:
            x = states.parse(torch.stack([column.double() for column in columns], 1))
        return (
            problem.with_period(x, observation[:, -1].double().round().long())
            if problem.horizon
            else x
        )

    def encode(self, a: Named) -> Tensor:
        """A batch of actions as an environment takes them."""
        actions = self.problem.actions
        columns = [
            actions.discretes[i].index(column) if i in actions.discretes else column
            for i, column in enumerate(actions.split(a))
        ]
        encoded = torch.stack([column.to(self.action_dtype) for column in columns], 1)
        return encoded.reshape(count_of(a), *self.action_shape)

    def encode_inside(self, x: Named, wanted: list[Tensor]) -> Tensor:
        """`encode` for the actions nearest to the columns [1, B] `wanted` at the states `x` [B].

        Rounding to float32 never takes an action beyond its bounds.
        """
        placed = place(self.problem, lifted(x), wanted, _rounded_inside)
        columns = [column.expand(1, count_of(x))[0] for column in placed.columns]
        return self.encode(self.problem.actions.group(columns))

    def decode(self, action: Tensor) -> Named:
        """An environment's actions [B, ...] as a batch, not yet inside the states' bounds."""
        actions = self.problem.actions
        entries = action.to(self.problem.device).reshape(-1, len(actions.columns)).unbind(1)
        return actions.group(
            [
                take(
                    actions.values[i],
                    entry.double().round().clamp(0, actions.discretes[i].n - 1).long(),
                )
                if i in actions.discretes
                else entry.to(actions.dtype)
                for i, entry in enumerate(entries)
            ]
        )


def _rounded_inside(variable: Interval, wanted: Tensor, low: Tensor, high: Tensor) -> Tensor:
    rounded = clipped(variable, wanted, low, high).float().to(wanted.dtype)
    step = rounded.abs() * 2.0**-23
    inner = torch.where(rounded > high, rounded - step, rounded)
    inner = torch.where(rounded < low, rounded + step, inner).float().to(wanted.dtype)
    return torch.where(high - low >= 2 * step, inner, rounded)


def _check_digits(problem: Problem) -> None:
    for i, variable in problem.states.discretes.items():
        if len(variable.values.float().unique()) < variable.n:
            raise ModelError(
                f"An observation is float32, in which some values of {problem.states.labels[i]} "
                f"are the same: {variable.listing()}. Declare smaller numbers for that state of "
                f"{problem.name}, or define observe and state_from."
            )
