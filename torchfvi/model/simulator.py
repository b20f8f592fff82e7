"""One random step of a model's own dynamics, for a batch of states. Nothing is clamped."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchfvi.errors import ModelError
from torchfvi.model.bounds import Position, clipped, place
from torchfvi.model.probabilities import ROUNDING, normalised
from torchfvi.model.problem import Problem
from torchfvi.model.screening import Screen
from torchfvi.model.sdp import defines
from torchfvi.model.shocks import quantiles
from torchfvi.model.shocks.empirical import Empirical
from torchfvi.model.shocks.families import as_law
from torchfvi.model.shocks.laws import FiniteLaw, Law, scalar_law
from torchfvi.model.tensors import Named, as_numbers, count_of, lifted, passes
from torchfvi.model.variables import Discrete


@dataclass
class Move:
    """One step of B episodes. Every tensor is [B], or [B, n] for a vector variable."""

    action: Named
    """As taken: inside the bounds."""
    shock: Named
    state: Named
    """The next state, without the period. It is the old one where the model gave none."""
    reward: Tensor
    """-inf where the action is infeasible."""
    terminated: Tensor
    """By the model's word, or by a death that was drawn from its `survival`."""
    discount: Tensor


Randomness = np.random.Generator | Iterator[Tensor]
"""A generator, or else the standard normal scores [B, dimension] for one law after another."""


def draw(problem: Problem, law: Law, count: int, random: Randomness) -> Tensor:
    """One independent draw [1, B] or [1, B, n] for each of B states."""
    scores = _scores(problem, count, law.dimension, random)
    return problem.call(f"A shock of {problem.name}", law.from_scores, scores)[0]


def _scores(problem: Problem, count: int, dimension: int, random: Randomness) -> Tensor:
    if not isinstance(random, Iterator):
        random = iter([torch.from_numpy(random.standard_normal((count, dimension)))])
    return next(random)[None, None].to(problem.device, problem.dtype)


def initial_entries(problem: Problem) -> dict[str, Any]:
    """What the model's `initial_state` gives, with numbers in place of any names.

    An IID state that it leaves out has its own distribution.
    """
    given = problem.call(f"{problem.name}.initial_state", problem.model.initial_state)
    problem.by_name("initial_state", given, problem.states.variables, "state")
    return {name: own.distribution for name, own in problem.iid.items()} | {
        name: problem.call(f"The initial {name} of {problem.name}", _numbered, own, entry)
        if (own := problem.coded.get(name))
        else entry
        for name, entry in given.items()
    }


def _numbered(variable: Discrete, entry: Any) -> Any:
    if isinstance(entry, Empirical):
        values = entry.values
        if entry.variable is not None and entry.variable.names:
            values = [entry.variable.names[i] for i in values.tolist()]  # type: ignore[assignment]
        return Empirical(variable.read(values), entry.probs)
    if variable.levels is None:
        is_list = isinstance(entry, list | tuple)
        return [_numbered(variable, own) for own in entry] if is_list else variable.read(entry)
    if isinstance(entry, float):
        raise ModelError("Give its position in the chain, as an int, since its value may not tell.")
    if np.ndim(entry) == 1:
        return variable.read(as_numbers(entry)[None])[0]
    return variable.read(entry) if isinstance(entry, str) else entry


def initial_states(problem: Problem, count: int, random: np.random.Generator) -> Named:
    """A batch from the model's `initial_state`."""
    states, given = problem.states, initial_entries(problem)
    batch = problem.anywhere.from_unit(
        torch.from_numpy(random.random((count, len(states.columns))))
    )
    if not given:
        return batch
    for name, entry in given.items():
        what = f"The initial {name} of {problem.name}"
        size = states.variables[name].size
        shape = (count,) if size is None else (count, size)
        listed = size is not None and isinstance(entry, list | tuple)
        parts = [
            _initial(problem, what, e, (count,) if listed else shape, random)
            for e in (entry if listed else [entry])
        ]
        batch[name] = torch.stack(parts, -1) if listed else parts[0]
    try:
        return states.parse(batch)
    except ValueError as error:
        raise ModelError(f"{problem.name}.initial_state is not a state. {error}") from error


@torch.no_grad()
def check_initial_state(problem: Problem) -> None:
    """Refuse a faulty `initial_state` before a solve whose box will be judged from there."""
    if problem.states.intervals and defines(problem.model, "initial_state"):
        initial_states(problem, 2, np.random.default_rng(0))


def _initial(
    problem: Problem, what: str, entry: Any, shape: tuple[int, ...], random: np.random.Generator
) -> Tensor:
    if isinstance(entry, int | float | Tensor | np.ndarray | np.generic):
        return problem.tensor(what, entry, shape).detach().expand(shape)
    law = problem.call(what, as_law, entry, problem.device, problem.dtype)
    if law.size == 1 and len(shape) == 1:
        law = scalar_law(law)
    if (law.varies and not isinstance(law, FiniteLaw)) or law.size not in (None, *shape[1:]):
        raise ModelError(f"{what} is a distribution of the wrong shape.")
    return draw(problem, law, shape[0] if law.size else math.prod(shape), random).reshape(shape)


def inside_bounds(problem: Problem, x: Named, a: Named, position: Position = clipped) -> Named:
    """The actions nearest to `a` that the states `x` allow; both are batches [B]."""
    actions, count = problem.actions, count_of(x)
    placed = place(problem, lifted(x), actions.split(lifted(a)), position)
    return actions.group([column.expand(1, count)[0] for column in placed.columns])


def _check_chances(name: str, law: FiniteLaw) -> None:
    mass = law.probabilities
    if not passes(lambda: (mass >= 0) & ((mass.sum(-1, keepdim=True) - 1).abs() <= ROUNDING)):
        normalised(mass, lambda _: f"the shock {name!r}")


def advance(
    problem: Problem, x: Named, a: Named, random: Randomness, position: Position = clipped
) -> Move:
    """One step from the states `x` (with their period, under a horizon) by the actions `a`."""
    count, states = count_of(x), problem.states
    x, a = lifted(x), lifted(inside_bounds(problem, x, a, position))
    laws, u = problem.laws(x, a), Named()
    for name in (*laws, *problem.dependences):
        law = laws.get(name) or problem.law_given(name, x, a, u)
        if isinstance(law, FiniteLaw) and law.varies:
            _check_chances(name, law)
        u[name] = draw(problem, law, count, random)
    step = Screen(problem, x, a, u).clean(raw := problem.step(x, a, u))
    columns = states.typed(step.state)
    for i, old in enumerate(states.split(x)):
        if step.state[i] is not raw.state[i]:
            columns[i] = torch.where(raw.state[i].isnan(), old, columns[i])
    if step.survival is not None:
        dies = quantiles.uniform(_scores(problem, count, 1, random))[0, :, :, 0] > step.survival
        step.terminated = dies if step.terminated is None else step.terminated | dies
    after = states.group([column.expand(1, count)[0] for column in columns])
    for name, variable in problem.iid.items():
        after[name] = draw(problem, variable.law(problem.device, problem.dtype), count, random)[0]

    def full(tensor: Tensor | None, default: float, dtype: torch.dtype) -> Tensor:
        if tensor is None:
            return torch.full((count,), default, dtype=dtype, device=problem.device)
        return tensor.expand(1, count)[0]

    return Move(
        {name: tensor[0] for name, tensor in a.items()},
        {name: tensor[0] for name, tensor in u.items()},
        after,
        step.reward.expand(1, count)[0],
        full(step.terminated, False, torch.bool),
        full(step.discount, problem.discount, problem.dtype),
    )


def final_values(problem: Problem, x: Named) -> Tensor:
    """The model's `final_value` [B] at a batch of states, on or off the box."""
    assert problem.horizon is not None
    x = lifted(problem.with_period(x, problem.horizon))
    what = f"{problem.name}.final_value"
    values = problem.value_of(what, problem.model.final_value, x)
    if not (values < math.inf).all():
        place = problem.place(~(values < math.inf), state=x)
        raise ModelError(f"{what} returned NaN or +inf, first at {place}.")
    return values.expand(1, next(iter(x.values())).shape[1])[0]
