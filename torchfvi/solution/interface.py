"""The spaces of the Gymnasium environment that a model stands for, beside the model's encoding."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from torch import Tensor

from torchfvi.model.copying import Frozen
from torchfvi.model.encoding import Encoding
from torchfvi.model.sdp import interface_of
from torchfvi.model.tensors import Named, as_numbers
from torchfvi.solution.layout import Layout


class Interface(Frozen):
    """What a model knows of its environment. A discrete action's values are the space's own.

    Args:
        way: How the model was made, for a summary.
        shown: [S, width], the observation of each state, where the encoding has only its index.
        wrappers: The classes of those wrappers that the model follows.
    """

    def __init__(
        self,
        observation_space: spaces.Space[Any],
        action_space: spaces.Space[Any],
        way: str,
        shown: np.ndarray | None = None,
        wrappers: Sequence[str] = (),
    ) -> None:
        self.observations = Layout(observation_space, "observation")
        self.actions = Layout(action_space, "action")
        self.way, self.shown, self.wrappers = way, shown, tuple(wrappers)
        if shown is not None:
            self._order = np.argsort(_keys(shown))
            self._sorted = _keys(shown)[self._order]

    def find(self, rows: np.ndarray) -> np.ndarray:
        """The state [N] that shows each of the `rows`, or -1."""
        keys = _keys(rows)
        places = np.searchsorted(self._sorted, keys).clip(max=len(self._order) - 1)
        return np.where(self._sorted[places] == keys, self._order[places], -1)


def _keys(rows: np.ndarray) -> np.ndarray:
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
            shown = self.interface.shown
            counts_up = shown is None or np.array_equal(shown[:, 0], np.arange(len(shown)))
            if seen.space.shape != encoding.observation_shape or not counts_up:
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
        rows, single = self.seen.rows(observation)
        if self.interface.shown is not None:
            found = self.interface.find(rows)
            if (found < 0).any():
                raise ValueError(
                    f"The model has no state for the observation "
                    f"{self.seen.member(rows[found < 0][0])!r}: no reset and no step led there."
                )
            rows = found
        return self.encoding.state(self.encoding.read(rows)[0]), single

    def observations(self, x: Named) -> Any:
        """What is shown of a batch of states."""
        shown = self.encoding.observation(x).cpu().numpy()
        if self.seen is None:
            return shown
        listed = self.interface.shown
        return self.seen.batch(shown if listed is None else listed[shown])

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
