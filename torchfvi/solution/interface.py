"""The spaces of the Gymnasium environment that a model stands for, beside the model's encoding."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from torch import Tensor

from torchfvi.model.copying import Frozen
from torchfvi.model.encoding import Encoding
from torchfvi.model.problem import Problem
from torchfvi.model.sdp import SDP, interface_of
from torchfvi.model.tensors import Named, as_numbers
from torchfvi.solution.layout import Layout


class Interface(Frozen):
    """What a model knows of its environment. A discrete action's values are the space's own.

    Args:
        way: How the model was made, for a summary.
        name: The environment's, where the model's class does not tell it.
        shown: [S, width], the observation of each state, where the model lists them.
        wrappers: The classes of those wrappers that the model follows.
        labels: A name for each entry of an observation.
        former: Makes the model that an earlier release made of it, for the files that it stored.
    """

    def __init__(
        self,
        observation_space: spaces.Space[Any],
        action_space: spaces.Space[Any],
        way: str,
        *,
        name: str = "",
        shown: np.ndarray | None = None,
        wrappers: Sequence[str] = (),
        labels: Sequence[str] = (),
        former: Callable[[], SDP] | None = None,
    ) -> None:
        self.observations = Layout(observation_space, "observation")
        self.actions = Layout(action_space, "action")
        self.way, self.shown, self.wrappers, self.former = way, shown, tuple(wrappers), former
        self.name = name
        self.labels = list(labels) or self.observations.labels("state")
        if shown is not None:
            self._order = np.argsort(keys_of(shown))
            self._sorted = keys_of(shown)[self._order]

    def find(self, rows: np.ndarray) -> np.ndarray:
        """The state [N] that shows each of the `rows`."""
        keys = keys_of(rows)
        places = np.searchsorted(self._sorted, keys).clip(max=len(self._order) - 1)
        if (missing := self._sorted[places] != keys).any():
            raise ValueError(
                f"The model has no state for the observation {rows[missing][0].tolist()}: no "
                f"reset and no step led there when it was made ({self.way})."
            )
        return self._order[places]

    def as_states(self, given: Any) -> Any:
        """A query's states, where a listed one may be given by the entries of its observation."""
        if self.shown is None or self.observations.width == 1:
            return given
        if hasattr(given, "keys"):
            if set(given.keys()) == set(self.labels):
                columns = np.broadcast_arrays(*(np.ravel(given[label]) for label in self.labels))
                return self.find(np.stack(columns, 1).astype(float))
            return given if "state" in given else self.find(self.observations.rows(given)[0])
        rows = as_numbers(given).cpu().numpy()
        return self.find(rows.astype(float)) if rows.shape[1:] == self.shown.shape[1:] else given


def listed(problem: Problem) -> Named | None:
    """Each entry [S] of the observations by name, if the model's states are a list of those."""
    interface = interface_of(problem.model)
    if interface is None or interface.shown is None:
        return None
    columns = zip(interface.labels, interface.shown.T, interface.observations.whole, strict=True)
    return {
        name: torch.tensor(own).to(torch.int64 if whole else torch.float64)
        for name, own, whole in columns
    }


def name_of(problem: Problem) -> str:
    return getattr(interface_of(problem.model), "name", "") or problem.name


def keys_of(rows: np.ndarray) -> np.ndarray:
    """Each row as one item. A fraction is compared in float32, as most environments show it."""
    rows = np.where(rows % 1 == 0, rows, rows.astype(np.float32)) + 0.0
    return np.ascontiguousarray(rows, dtype=float).view(f"V{8 * rows.shape[1]}")[:, 0]


class Port:
    """Observations and actions in the environment's spaces if `native`, and else as encoded."""

    def __init__(self, encoding: Encoding, native: bool = True) -> None:
        self.encoding, self.problem = encoding, encoding.problem
        self.interface: Any = interface_of(self.problem.model) if native else None
        self.seen: Layout | None = None
        self.done: Layout | None = None
        """The layouts, where they are not the encoding's."""
        if self.interface is not None:
            seen, done = self.interface.observations, self.interface.actions
            if seen.space.shape != encoding.observation_shape or self.interface.shown is not None:
                self.seen = seen
            self.first_actions = np.where(done.whole, done.low, 0)
            typed = done.space.dtype == np.int64 or not done.whole.any()
            if done.space.shape != encoding.action_shape or self.first_actions.any() or not typed:
                self.done = done

    @classmethod
    def reading(cls, encoding: Encoding, observation: Any) -> "Port":
        """The port that `observation` came through. An `SDPEnv` shows no Dict or Tuple."""
        port = cls(encoding)
        if port.seen is None or not isinstance(observation, np.ndarray | np.generic | Tensor):
            return port
        shape, given = port.seen.space.shape, tuple(observation.shape)
        return port if shape in (given, given[1:]) else cls(encoding, native=False)

    def fits(self, observation_space: Any, action_space: Any) -> bool:
        """Whether these spaces have the right keys and shapes."""
        shapes = self.encoding.observation_shape, self.encoding.action_shape
        return all(
            space.shape == shape if layout is None else layout.matches(space)
            for layout, space, shape in zip(
                (self.seen, self.done), (observation_space, action_space), shapes, strict=True
            )
        )

    def __str__(self) -> str:
        shapes = self.encoding.observation_shape, self.encoding.action_shape
        seen, done = (
            f"of the shape {list(shape)}" if layout is None else f"in {layout.space}"
            for layout, shape in zip((self.seen, self.done), shapes, strict=True)
        )
        return f"observations {seen} to actions {done}"

    def states(self, observation: Any) -> tuple[Named, bool]:
        """The states behind an observation or a batch, and whether it was a single one."""
        if self.seen is None:
            batch, single = self.encoding.read(observation)
            return self.encoding.state(batch), single
        (rows, single), shape = self.seen.rows(observation), self.encoding.observation_shape
        if self.interface.shown is not None:
            states = self.problem.states
            return states.group([states.values[0][self.interface.find(rows)]]), single
        return self.encoding.state(self.encoding.read(rows.reshape(-1, *shape))[0]), single

    def observations(self, x: Named) -> Any:
        """What is shown of a batch of states."""
        if self.seen is not None and self.interface.shown is not None:
            index = self.problem.states.discretes[0].index(x["state"]).cpu().numpy()
            return self.seen.batch(self.interface.shown[index])
        shown = self.encoding.observation(x).cpu().numpy()
        return shown if self.seen is None else self.seen.batch(shown.reshape(len(shown), -1))

    def actions(self, encoded: Tensor, single: bool = False) -> Any:
        """A batch of encoded actions as the environment takes them."""
        actions = encoded.cpu().numpy()
        if self.done is None:
            return actions[0, ...] if single else actions
        rows = actions.reshape(-1, self.done.width) + self.first_actions
        return self.done.member(rows[0]) if single else self.done.batch(rows)

    def encoded(self, actions: Any) -> Tensor:
        """The inverse of `actions`, unchecked where nothing is to be converted."""
        if self.done is None:
            return as_numbers(actions)
        return torch.from_numpy(self.done.rows(actions)[0] - self.first_actions)

    def decoded(self, actions: Any) -> Named:
        """A user's action for the environment, or a batch, as the model's actions."""
        given, shape = self.encoded(actions), self.encoding.action_shape
        if self.done is None and shape not in (given.shape, given.shape[1:]):
            raise ValueError(
                f"An action has the shape {list(shape)}, and a batch of them {['N', *shape]}; "
                f"this has the shape {list(given.shape)}."
            )
        if given.isnan().any():
            raise ValueError("An action holds NaN.")
        return self.encoding.decode(given)
