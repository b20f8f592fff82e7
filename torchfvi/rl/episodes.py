"""A batch of running episodes: all that the single and the vector environment have in common."""

import math
import numbers
from collections.abc import Iterator, Mapping
from typing import Any

import gymnasium
import numpy as np
import torch
from torch import Tensor

from torchfvi.compiled.stepper import Stepper
from torchfvi.errors import require_count, require_parameters, suggestion
from torchfvi.model.bounds import snapped
from torchfvi.model.checks import prepare
from torchfvi.model.encoding import Encoding
from torchfvi.model.labels import arranged
from torchfvi.model.modes import in_plain_mode
from torchfvi.model.registry import Registration, lookup
from torchfvi.model.sdp import SDP
from torchfvi.model.simulator import Move, advance, final_values, initial_states
from torchfvi.model.tensors import Named, count_of, passes, rows_of, unmasked
from torchfvi.rl import spaces
from torchfvi.simulation.sizes import require_room

_LONG_RUN = 200
"""The fewest steps that an episode without a horizon is taken to last."""


class Episodes:
    """The states of `count` episodes of one model, with NumPy arrays in and out."""

    def __init__(
        self,
        model: SDP | Registration | str,
        parameters: Mapping[str, Any],
        count: int,
        max_episode_steps: int | None,
        infeasible_reward: float | None,
        device: torch.device | str,
    ) -> None:
        self.model, self.registration = _made(model, parameters)
        self.problem = prepare(self.model, device)
        self.encoding = Encoding(self.problem)
        self.observation_space = spaces.observation_space(self.encoding)
        self.action_space = spaces.action_space(self.problem)
        self.count = count
        require_room(self.problem, count)
        # Gymnasium writes "no limit" as -1.
        unlimited = max_episode_steps is None or max_episode_steps == -1
        self.limit = None if unlimited else require_count("max_episode_steps", max_episode_steps)
        self._penalty: float | None = None
        if infeasible_reward is not None:
            self.infeasible_reward = infeasible_reward
        self.discounts = np.full(count, self.problem.discount)
        """That of each episode's last step."""
        self._x: Named | None = None
        self._packed: np.ndarray | None = None
        """What the last step of all the episodes gave, as one matrix. `_x` follows from it."""
        self._stepper = Stepper(self.problem, self._stepped)
        self._steps = np.zeros(count, dtype=np.int64)

    @property
    def x(self) -> Named:
        """The current states, with their periods under a horizon."""
        if self._x is None and self._packed is not None:
            self._x = self._stepper.states(self._packed)
        if self._x is None:
            raise gymnasium.error.ResetNeeded("Call reset before step or render.")
        return self._x

    @property
    def infeasible_reward(self) -> float:
        if self._penalty is None:
            self._penalty = self._deterrent()
        return self._penalty

    @infeasible_reward.setter
    def infeasible_reward(self, reward: float) -> None:
        if not isinstance(reward, numbers.Real) or not math.isfinite(reward):
            raise ValueError(f"infeasible_reward must be a finite number, not {reward!r}.")
        self._penalty = float(reward)

    @torch.no_grad()
    def _deterrent(self) -> float:
        """A power of ten below a whole episode of large losses, so that quitting never pays."""
        problem = self.problem
        x, shares = spaces.survey(problem)
        # Rewards are often singular on the bounds, which would set the scale by themselves.
        a = spaces.at_shares(problem, x, [share.clamp(0.01, 0.99) for share in shares])
        sizes = advance(problem, x, a, np.random.default_rng(0)).reward.abs()
        scale = sizes.nan_to_num(posinf=0.0).max().item()
        patience = 1 / (1 - problem.discount) if problem.discount < 1 else 0
        total = scale * (problem.horizon or max(patience, _LONG_RUN))
        if problem.horizon is not None:
            total += final_values(problem, x).abs().nan_to_num(posinf=0.0).max().item()
        return -(10.0 ** math.ceil(math.log10(min(max(total, 1.0), 1e30))))

    @in_plain_mode
    @torch.no_grad()
    def restart(
        self, random: np.random.Generator, mask: np.ndarray | None = None, state: Any = None
    ) -> None:
        """Start the episodes in `mask`, or all, from `state` or else from the initial states."""
        problem = self.problem
        rows = np.arange(self.count) if mask is None else np.flatnonzero(mask)
        if not len(rows):
            return
        fresh = (
            initial_states(problem, len(rows), random)
            if state is None
            else problem.states.parse_rows(state)
        )
        if count_of(fresh) not in (1, len(rows)):
            raise ValueError(f"{count_of(fresh)} states were given for {len(rows)} episodes.")
        fresh = {name: t.expand(len(rows), *t.shape[1:]) for name, t in fresh.items()}
        fresh = problem.with_period(self._wrapped(fresh), 0)
        self._x = fresh if len(rows) == self.count else self._replaced(rows, fresh)
        self._steps[rows], self._packed = 0, None

    def _replaced(self, rows: np.ndarray, new: Named) -> Named:
        index = torch.from_numpy(rows).to(self.problem.device)
        return {name: old.index_copy(0, index, new[name]) for name, old in self.x.items()}

    def _wrapped(self, x: Named) -> Named:
        """The same points, with each periodic state inside its range."""
        wrapped = dict(x)
        for name, variable in self.problem.states.variables.items():
            if getattr(variable, "periodic", False):
                outside = (x[name] < variable.low) | (x[name] > variable.high)
                wrapped[name] = torch.where(outside, variable.nearest(x[name]), x[name])  # type: ignore[union-attr]
        return wrapped

    def step(
        self, actions: Any, random: np.random.Generator, moving: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Step the episodes in `moving`, or all: their rewards, terminations and truncations."""
        state = self._stepper.columns(self.x) if self._packed is None else self._packed
        chosen, rows = (
            self._read(actions),
            slice(None) if moving is None else np.flatnonzero(moving),
        )
        if moving is not None and len(rows) == self.count:  # type: ignore[arg-type]
            rows = slice(None)
        ends = np.zeros((3, self.count))
        if isinstance(rows, slice):
            self._packed = packed = self._stepper.packed(state, chosen.T, random)
            ends, self._x, self.discounts = packed[-3:], None, packed[-1]
        elif len(rows):
            packed = self._stepper.packed(state[:, rows], chosen[rows].T, random)
            ends[:, rows], self.discounts[rows] = packed[-3:], packed[-1]
            self._x, self._packed = self._replaced(rows, self._stepper.states(packed)), None
        self._steps[rows] += 1
        rewards, terminated = ends[0].copy(), ends[1] != 0
        if rewards.min() == -math.inf:
            rewards[rewards == -math.inf] = self.infeasible_reward
        truncated = self._steps >= (self.limit or math.inf)
        return rewards, terminated, truncated if moving is None else truncated & moving

    def step_alone(
        self, action: Any, random: np.random.Generator
    ) -> tuple[float, bool, bool, float]:
        """`step` for a single episode, in plain numbers, and with the step's discount."""
        state = self._stepper.columns(self.x) if self._packed is None else self._packed
        self._packed, self._x = self._stepper.packed(state, self._read(action).T, random), None
        reward, terminated, discount = self._packed[-3:, 0].tolist()
        self._steps[0] = steps = self._steps.item() + 1
        reward = self.infeasible_reward if reward == -math.inf else reward
        return reward, terminated == 1, steps >= (self.limit or math.inf), discount

    def _stepped(self, x: Named, action: Tensor, scores: Iterator[Tensor]) -> list[Tensor]:
        """The next states, what they show, the rewards, the terminations and the discounts."""
        if not passes(lambda: ~action.isnan()):
            raise ValueError(f"An action holds NaN: {action.squeeze().tolist()}.")
        move = advance(self.problem, x, self.encoding.decode(action), scores, snapped)
        x, reward, ended = self._concluded(x, move)
        return [*x.values(), self._shown(x), reward, ended | (reward == -math.inf), move.discount]

    def _concluded(self, x: Named, move: Move) -> tuple[Named, Tensor, Tensor]:
        """The next states, rewards and terminations, with the horizon taken into account."""
        problem = self.problem
        state, reward = self._wrapped(move.state), move.reward
        if problem.horizon is None:
            return state, reward, move.terminated
        last = x["t"] + 1 == problem.horizon
        paid = last & ~move.terminated & (reward > -math.inf) & (move.discount > 0)
        if not passes(lambda: ~paid):
            rows = paid.nonzero()[:, 0]
            final = move.discount[rows] * final_values(problem, rows_of(state, rows))
            reward = reward.index_add(0, rows, final)
        return state | {"t": x["t"] + 1}, reward, move.terminated | last

    def _read(self, actions: Any) -> np.ndarray:
        """The actions as a matrix [count, m]. An axis of length one may be there or not."""
        shape = (self.count, len(self.problem.actions.columns))
        if (
            type(actions) is np.ndarray
            and actions.dtype.kind == "f"
            and actions.shape in (shape, shape[self.count == 1 :])
        ):
            return actions.reshape(shape).astype(np.float64)
        actions = arranged("An action", actions, self.problem.actions.labels)
        try:
            given = actions.detach().cpu() if isinstance(actions, Tensor) else unmasked(actions)
            matrix = np.asarray(given, dtype=np.float64)
        except (TypeError, ValueError) as error:
            raise ValueError(f"An action must be an array of numbers, not {actions!r}.") from error
        if matrix.squeeze().shape != tuple(length for length in shape if length != 1):
            batch = [self.count] if self.count > 1 else []
            raise ValueError(
                f"The action must have the shape {[*batch, *self.encoding.action_shape]}, for "
                f"{', '.join(self.problem.actions.labels)}, not the shape {list(matrix.shape)}."
            )
        return matrix.reshape(shape)

    def observations(self) -> np.ndarray:
        """A new array of what each episode shows."""
        if self._packed is None:
            return self._observed()
        shown = self._packed[self._stepper.width : -3]
        return (
            shown[0].astype(np.int64) if self.encoding.indexed else shown.T.astype(np.float32, "C")
        )

    @in_plain_mode
    @torch.no_grad()
    def _observed(self) -> np.ndarray:
        return self._shown(self.x).cpu().numpy().copy()

    def _shown(self, x: Named) -> Tensor:
        shown, space = self.encoding.observation(x), self.observation_space
        if isinstance(space, gymnasium.spaces.Box):
            return shown.clamp(*(shown.new_tensor(end) for end in (space.low, space.high)))
        return shown


def read_options(options: Mapping[str, Any] | None, known: tuple[str, ...]) -> Mapping[str, Any]:
    """The options of `reset`, if they are all `known`."""
    for name in options or {}:
        if name not in known:
            raise ValueError(f"reset has no option {name!r}. {suggestion(name, known)}")
    return options or {}


def _made(model: Any, parameters: Mapping[str, Any]) -> tuple[SDP, Registration | None]:
    if not isinstance(model, Registration | str):
        if parameters:
            raise ValueError(
                f"There is no option {next(iter(parameters))!r}. A model's parameters go with a "
                "registered name; an instance already has its own."
            )
        return model, None
    registration = lookup(model) if isinstance(model, str) else model
    require_parameters(registration.name, registration.make, parameters)
    return registration.make(**parameters), registration
