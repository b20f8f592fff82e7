"""A model from an environment that has no twin."""

import copy
from collections.abc import Callable, Mapping
from typing import Any

import gymnasium
import numpy as np
from gymnasium import spaces

from torchfvi.errors import require_count
from torchfvi.model.sdp import SDP
from torchfvi.model.variables import Discrete, Interval, Variable
from torchfvi.rl.black_box import stepped_model
from torchfvi.rl.replay import Stepper, global_generators_restored
from torchfvi.rl.spaces import LARGEST
from torchfvi.rl.toy_text import TableModel
from torchfvi.rl.twins import unwatched, unwrapped


def from_env(
    env: gymnasium.Env | str,
    discount: float,
    *,
    states: Mapping[str, Variable] | spaces.Space | None = None,
    set_state: Callable[[Any, np.ndarray], None] | None = None,
    observe: Callable[[np.ndarray], Any] | None = None,
    state_from: Callable[[Any], Any] | None = None,
    draws: int = 32,
) -> SDP:
    """An SDP that behaves as `env` does, and whose policy acts in it. Time limits are ignored.

    An environment with a table `P` is read exactly. Any other is stepped from each state that the
    solver asks about, with fixed seeds. A copy does the stepping, wherever one can be made.

    Args:
        env: A Gymnasium environment, or its id.
        discount: β.
        states: The state box, as variables by name or as a Gymnasium space. Default: the
            observation space, if it is bounded.
        set_state: Puts the unwrapped environment into a state, given as a vector. Default: assign
            the attribute `state` or `s`, or else those that are named like the `states`.
        observe: From a state to its observation, where the two differ.
        state_from: The inverse of `observe`.
        draws: The number of seeds that stand for a random step.

    Raises:
        ValueError: If the table, or setting the state, is found not to determine the next step.
    """
    if isinstance(env, str):
        try:
            env = gymnasium.make(env)
        except gymnasium.error.Error as error:
            raise ValueError(str(error)) from error
    if not isinstance(env, gymnasium.Env):
        raise ValueError(f"from_env takes a single Gymnasium environment or an id, not {env!r}.")
    if (observe is None) != (state_from is None):
        raise ValueError("Give both observe and state_from, or neither.")
    draws = require_count("draws", draws, most=2**16)
    actions = variables_of(env.action_space, "action")
    has_table = isinstance(getattr(env.unwrapped, "P", None), Mapping | list | tuple)
    with global_generators_restored():
        if has_table and states is None and isinstance(env.observation_space, spaces.Discrete):
            indices = variables_of(env.observation_space, "state")
            return TableModel(_private(unwrapped(env)), indices, actions, discount)
        if not isinstance(states, Mapping):
            states = variables_of(env.observation_space if states is None else states, "state")
        declared = SDP(states=states, actions=actions, discount=discount)
        stepper = Stepper(_private(unwatched(env)), declared.states, set_state, state_from)
        return stepped_model(stepper, declared, observe, draws)


def variables_of(space: Any, kind: str) -> dict[str, Variable]:
    """One variable for each entry of a space, called `kind` or `kind_0`, `kind_1`, ..."""
    variables: list[Variable]
    indexed = isinstance(space, spaces.Discrete | spaces.MultiDiscrete)
    if indexed and len(space.shape) <= 1 and not np.any(space.start):
        counts = space.n if isinstance(space, spaces.Discrete) else space.nvec
        variables = [Discrete(int(count)) for count in np.ravel(counts)]
    elif isinstance(space, spaces.Box) and len(space.shape) == 1:
        if max(np.abs(space.low).max(), np.abs(space.high).max()) >= LARGEST:
            cure = "Give the box as states={name: Interval(low, high), ...}."
            raise ValueError(
                f"The {kind}s are unbounded in {space}. "
                f"{cure if kind == 'state' else 'Give the action space finite ends.'}"
            )
        whole = np.issubdtype(space.dtype, np.integer)
        if whole and kind == "action":
            raise ValueError(
                f"from_env cannot take actions from {space}, a Box of whole numbers. Declare them "
                "as a Discrete or a MultiDiscrete."
            )
        variables = [
            Discrete(range(low, high + 1)) if whole else Interval(low, high)
            for low, high in zip(space.low.tolist(), space.high.tolist(), strict=True)
        ]
    else:
        raise ValueError(
            f"from_env cannot take {kind}s from {space}. It needs a flat Box, or a Discrete or "
            "flat MultiDiscrete that starts at 0."
        )
    if len(variables) == 1:
        return {kind: variables[0]}
    return {f"{kind}_{i}": variable for i, variable in enumerate(variables)}


def _private(env: gymnasium.Env) -> gymnasium.Env:
    """A copy that draws nothing, or the environment itself if it cannot be copied."""
    unchanging = [getattr(env.unwrapped, name, None) for name in ("P", "screen", "clock", "surf")]
    try:
        env = copy.deepcopy(env, {id(part): part for part in unchanging if part is not None})
    except (TypeError, AttributeError, ValueError, RuntimeError):
        return env
    env.unwrapped.render_mode = None
    return env
