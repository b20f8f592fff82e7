"""The model of an environment that lists its transitions, as Gymnasium's toy text ones do.

`P[state][action]` is a list of (probability, next state, reward, terminated). A terminal state
need not absorb, and a successor may come twice with different rewards, so each entry is kept.
"""

import contextlib
import math
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from torchfvi.model.probabilities import check_totals
from torchfvi.model.sdp import SDP, Transition
from torchfvi.model.shocks.empirical import Empirical
from torchfvi.model.variables import Discrete
from torchfvi.rl.seeds import error_of
from torchfvi.simulation.wrappers import interface_to

_TRIAL_STEPS = 10_000
_LONGEST_TRIAL = 100
_RESETS = 256


class TableModel(SDP):
    """The shock `entry` picks from the list of a state and an action.

    Args:
        table: [S, A, entries, 4], for all combinations of the variables, the last the fastest.
        starts: The chances [S] of the first state, under which its variables are independent.
        seeds: How many stood for a random step when the table was made.
    """

    chances: Tensor
    successors: Tensor
    rewards: Tensor
    ends: Tensor
    starts: Tensor

    def __init__(
        self, declared: SDP, table: np.ndarray, starts: np.ndarray, interface: Any, seeds: int = 0
    ) -> None:
        super().__init__(
            states=declared.states, actions=declared.actions, discount=declared.discount
        )
        self._interface, self._unestimated = interface, error_of(seeds)
        chances, successors, rewards, ends = torch.from_numpy(table).unbind(-1)
        self.register_buffer("chances", chances.clone())
        self.register_buffer("successors", successors.long())
        self.register_buffer("rewards", rewards.clone())
        self.register_buffer("ends", ends > 0)
        self.register_buffer("starts", torch.from_numpy(starts))

    def shocks(self, x: Any, a: Any) -> dict[str, Any]:
        entries = torch.arange(self.chances.shape[-1])
        pair = _index(self.states, x), _index(self.actions, a)
        return {"entry": Empirical(entries, self.chances[pair])}

    def transition(self, x: Any, a: Any, u: Any) -> Transition:
        entry = _index(self.states, x), _index(self.actions, a), u.entry
        index, state = self.successors[entry], {}
        variables: Any = list(self.states.items())
        for name, variable in reversed(variables):
            state[name] = variable.values.to(index.device)[index % variable.n]
            index = index // variable.n
        return Transition(state, self.rewards[entry], self.ends[entry])

    def initial_state(self) -> dict[str, Any]:
        variables: Any = self.states
        joint = self.starts.view([variable.n for variable in variables.values()])
        return {
            name: Empirical(variable.values, joint.movedim(i, 0).reshape(variable.n, -1).sum(1))
            for i, (name, variable) in enumerate(variables.items())
        }


class ListedModel(TableModel):
    """A `TableModel` whose one state picks from a list of observations."""

    def observe(self, x: Any) -> Tensor:
        shown = torch.as_tensor(self._interface.shown, device=x.state.device)
        return shown[_index(self.states, x)]

    def state_from(self, observation: Tensor) -> dict[str, Tensor]:
        rows, variable = observation.cpu().numpy(), cast(Discrete, self.states["state"])
        found = self._interface.find(rows.reshape(-1, rows.shape[-1]).astype(float))
        return {"state": variable.values[found].view(rows.shape[:-1]).to(observation.device)}


def _index(variables: Any, given: Any) -> Any:
    index = 0
    for name, variable in variables.items():
        index = index * variable.n + variable.index(getattr(given, name))
    return index


def table_model(env: Any, declared: SDP) -> TableModel:
    """The model of the table `P`, once the environment's own steps have borne it out."""
    table = _read(env)
    # A bare table, with no step to compare it with, is taken at its word.
    with contextlib.suppress(NotImplementedError):
        _try_out(env, table)
    starts = _start_chances(env, len(table))
    return TableModel(declared, table, starts, interface_to(env, "from its table P"))


def _read(env: Any) -> np.ndarray:
    """The table as an array [S, A, entries, 4], padded with entries of probability zero."""
    try:
        count, width = int(env.observation_space.n), int(env.action_space.n)
        lists = [env.P[s][a] for s in range(count) for a in range(width)]
        table = np.zeros((len(lists), max(map(len, lists)), 4))
        for row, entries in zip(table, lists, strict=True):
            row[: len(entries)] = np.reshape(entries, (len(entries), 4))
    except (AttributeError, LookupError, TypeError, ValueError) as error:
        raise ValueError(
            "P[state][action] must be a list of (probability, next state, reward, terminated) for "
            f"every state and every discrete action ({type(error).__name__}: {error})."
        ) from error

    def place(row: int) -> str:
        return f"P[{row // width}][{row % width}]"

    chances, successors, rewards, _ = np.moveaxis(table, -1, 0)
    valid = (chances >= 0) & np.isin(successors, np.arange(count)) & (rewards < math.inf)
    if not valid.all():
        raise ValueError(
            f"{place(int(np.argwhere(~valid)[0, 0]))} holds a negative probability, a next state "
            f"outside 0 to {count - 1}, or NaN."
        )
    check_totals(torch.from_numpy(chances.sum(1)), place)
    chances /= chances.sum(1, keepdims=True)
    return table.reshape(count, width, -1, 4)


def _try_out(env: Any, table: np.ndarray) -> None:
    """Walk at random, and refuse an environment that takes a step which its table rules out."""
    actions = np.random.default_rng(0).integers(table.shape[1], size=_TRIAL_STEPS).tolist()
    state, left, seen = None, 0, set()
    for i, action in enumerate(actions):
        if not left:
            state, left = _reset(env, i), _LONGEST_TRIAL
        if state is None:
            return
        successor, reward, terminated, truncated, _ = env.step(action)
        seen.add((state, action, int(successor), float(reward), bool(terminated)))
        state, left = int(successor), 0 if terminated or truncated else left - 1
    for state, action, *outcome in sorted(seen):
        listed = table[state, action]
        if not np.isclose(listed[listed[:, 0] > 0, 1:], outcome).all(1).any():
            raise ValueError(
                f"The table P does not describe this {type(env).__name__}: from state {state}, "
                f"action {action} gave (next state, reward, terminated) = {tuple(outcome)}, which "
                f"P[{state}][{action}] rules out. Something outside the state, such as an option "
                "of the environment, decides the next step."
            )


def _reset(env: Any, seed: int) -> int | None:
    """The first state, or None if the environment has no `reset` of its own."""
    result = env.reset(seed=seed)
    return None if result is None else int(result[0])


def _start_chances(env: Any, count: int) -> np.ndarray:
    given: Any = getattr(env, "initial_state_distrib", None)
    if np.shape(given) != (count,):
        starts = [state for seed in range(_RESETS) if (state := _reset(env, seed)) is not None]
        given = np.bincount(starts, minlength=count) if starts else np.ones(count)
    return np.asarray(given, dtype=float) / np.sum(given)
