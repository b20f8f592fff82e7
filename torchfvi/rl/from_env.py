"""A model from an environment that has no twin."""

import contextlib
import copy
import functools
from collections.abc import Callable, Mapping
from typing import Any

import gymnasium
import numpy as np
from gymnasium import spaces

from torchfvi.errors import require_count
from torchfvi.model.sdp import SDP
from torchfvi.model.variables import Discrete, Interval, Variable
from torchfvi.rl.attributes import named_setter
from torchfvi.rl.black_box import stepped_model
from torchfvi.rl.exploring import MOST_STEPS, Explored, TooLargeError, explore, repeats_itself
from torchfvi.rl.replay import Stepper, global_generators_restored
from torchfvi.rl.seeds import with_seeds
from torchfvi.rl.spaces import LARGEST
from torchfvi.rl.toy_text import ListedModel, TableModel, table_model
from torchfvi.simulation.wrappers import interface_to, layers, meddlers
from torchfvi.solution.layout import Layout
from torchfvi.threads import ONE_AT_A_TIME

_FEW = 4096
"""Up to so many states that can be set are all in the table, whether or not they are reached."""
_MOST_VALUES, _MOST_ENTRIES = 2**24, 64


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

    An environment with a table `P` is read exactly, and another finite one is explored into a
    table. Any other is stepped from each state that the solver asks about, with fixed seeds. A copy
    does the stepping, wherever one can be made.

    Args:
        env: A Gymnasium environment, or its id.
        discount: β.
        states: The state box, as variables by name or as a Gymnasium space. Default: the
            observation space, if it is bounded.
        set_state: Puts the unwrapped environment into a state, given as a vector. Default: assign
            the attribute `state` or `s`, those that are named like the `states`, or else those
            that are seen to follow the state.
        observe: From a state to its observation, where the two differ.
        state_from: The inverse of `observe`.
        draws: The number of seeds that stand for a random step.

    Raises:
        ValueError: If the table, or setting the state, is found not to determine the next step.
    """
    env = made(env) if isinstance(env, str) else env
    if not isinstance(env, gymnasium.Env):
        raise ValueError(f"from_env takes a single Gymnasium environment or an id, not {env!r}.")
    if (observe is None) != (state_from is None):
        raise ValueError("Give both observe and state_from, or neither.")
    draws = require_count("draws", draws, most=2**16)
    actions = variables_of(env.action_space, "action")
    env, space = _private(env), env.observation_space

    def declare(given: Any) -> SDP:
        is_named = isinstance(given, Mapping) and not isinstance(given, spaces.Space)
        own = given if is_named else variables_of(given, "state")
        named = {f"action_{n}" if n in own else n: variable for n, variable in actions.items()}
        return SDP(states=own, actions=named, discount=discount)

    def stepped() -> SDP:
        declared = declare(space if states is None else states)
        with global_generators_restored():
            stepper = Stepper(env, declared.states, state_from)
            return stepped_model(stepper, declared, set_state, observe, draws)

    declare({"state": Discrete(1)})  # A wrong discount is refused before any work.
    with ONE_AT_A_TIME, global_generators_restored():
        if states is None and _has_table(env):
            return table_model(env, declare(space))
        if states is not None or set_state or observe:
            return stepped()
        return _unaided(Stepper(env), declare, stepped, draws)


def made(name: str, **options: Any) -> gymnasium.Env:
    """Gymnasium's environment of that id."""
    try:
        return gymnasium.make(name, **options)
    except (gymnasium.error.DependencyNotInstalled, ImportError) as error:
        raise ValueError(
            f"{name} cannot be made here: {str(error).rstrip('.')}. Even then, it can only be "
            "modelled if its state is a few numbers that can be set, which that of a physics "
            "engine or an emulator is not. Write its dynamics as a torchfvi.SDP instead."
        ) from error
    except gymnasium.error.Error as error:
        raise ValueError(str(error)) from error


def _has_table(env: Any) -> bool:
    both = env.observation_space, env.action_space
    indexed = all(isinstance(space, spaces.Discrete) and not space.start for space in both)
    listed = isinstance(getattr(env.unwrapped, "P", None), Mapping | list | tuple)
    return indexed and listed and not meddlers(env)


def _unaided(
    stepper: Stepper, declare: Callable[[Any], SDP], stepped: Callable[[], SDP], draws: int
) -> SDP:
    """A table if the environment is finite, and else the model that steps it."""
    layout, setter = stepper.observations, None
    with contextlib.suppress(ValueError):
        setter = named_setter(stepper.inner, variables_of(layout.space, "state"))
    finite = layout.whole.all() or (setter is None and repeats_itself(stepper))
    if not finite or stepper.actions.count > MOST_STEPS:
        return stepped()
    former = None if setter is None else stepped
    if setter is not None and layout.count <= _FEW and not meddlers(stepper.env):
        with contextlib.suppress(Exception):  # A state that is never reached may make no sense.
            found = explore(stepper, draws, (layout.members(), setter))
            return _model_of(found, stepper, declare, former)
    try:
        return _model_of(explore(stepper, draws), stepper, declare, former)
    except ValueError as error:
        if isinstance(error, TooLargeError) or not layout.whole.all():
            with contextlib.suppress(ValueError):
                return stepped()
        raise


def _model_of(
    found: Explored, stepper: Stepper, declare: Callable[[Any], SDP], former: Any
) -> TableModel:
    """With the variables of the observation space if it is all there, and else with a list."""
    layout, shown = stepper.observations, found.shown
    way = f"by exploring its {len(shown):,} states" + (with_seeds(found.seeds) or ", exactly")
    whole = len(shown) == layout.count and np.array_equal(shown, layout.members())
    is_index = isinstance(layout.space, spaces.Discrete) and not layout.space.start
    if whole and (is_index or (layout.width > 1 and _independent(found.starts, layout))):
        kind, declared, listed = TableModel, declare(layout.space), None
    else:
        by_value = layout.width == 1 and layout.whole.all()
        variable = Discrete(shown[:, 0].astype(int) if by_value else len(shown))
        kind, declared, listed = ListedModel, declare({"state": variable}), shown
    interface = interface_to(stepper.env, way, shown=listed, former=former)
    return kind(declared, found.table, found.starts, interface, found.seeds)


def _independent(chances: np.ndarray, layout: Layout) -> bool:
    joint = chances.reshape((layout.high - layout.low + 1).astype(int))
    margins = [np.moveaxis(joint, i, 0).reshape(n, -1).sum(1) for i, n in enumerate(joint.shape)]
    return np.allclose(functools.reduce(np.multiply.outer, margins), joint)


def variables_of(space: Any, kind: str) -> dict[str, Variable]:
    """One variable for each entry of a space, called by its keys, or `kind_0`, `kind_1`, ..."""
    layout = Layout(space, kind)
    if layout.width > _MOST_ENTRIES:
        raise ValueError(
            f"The {kind}s in {space} have {layout.width:,} entries, and a solution's cost grows "
            f"exponentially with them. Write a torchfvi.SDP with the few {kind}s that matter."
        )
    sizes = np.maximum(np.abs(layout.low), np.abs(layout.high))
    if (sizes >= LARGEST).any() or ((layout.high - layout.low)[layout.whole] > _MOST_VALUES).any():
        cure = "Give the box as states={name: Interval(low, high), ...}."
        raise ValueError(
            f"The {kind}s are unbounded in {space}. "
            f"{cure if kind == 'state' else 'Give the action space finite ends.'}"
        )
    ends = zip(layout.low.tolist(), layout.high.tolist(), layout.whole, strict=True)
    variables = [
        Discrete(np.arange(int(low), int(high) + 1)) if whole else Interval(low, high)
        for low, high, whole in ends
    ]
    return dict(zip(layout.labels(kind), variables, strict=True))


def copied(env: gymnasium.Env) -> gymnasium.Env:
    """A copy that draws nothing, or the environment itself if it cannot be copied."""
    unchanging = [getattr(env.unwrapped, name, None) for name in ("P", "screen", "clock", "surf")]
    try:
        env = copy.deepcopy(env, {id(part): part for part in unchanging if part is not None})
    except (TypeError, AttributeError, ValueError, RuntimeError):
        return env
    env.unwrapped.render_mode = None
    return env


def _private(env: Any) -> gymnasium.Env:
    """`copied`, and without the wrappers that only watch, check or count time.

    A time limit stays where a wrapper around it may show the time.
    """
    inner, kept = env.unwrapped, meddlers(env)
    for wrapper in reversed(layers(kept[0])[:-1] if kept else []):
        if wrapper not in kept and not isinstance(wrapper, gymnasium.wrappers.TimeLimit):
            continue
        wrapper = copy.copy(wrapper)
        wrapper.env, inner = inner, wrapper
    # A wrapper that does nothing else may have declared narrower spaces.
    if (inner.observation_space, inner.action_space) != (env.observation_space, env.action_space):
        inner = gymnasium.Wrapper(inner)
        inner.observation_space, inner.action_space = env.observation_space, env.action_space
    return copied(inner)
