"""What the wrappers around an environment do to the observations and actions that pass them."""

import contextlib
import copy
import functools
import itertools
from collections.abc import Iterator, Mapping
from typing import Any

import gymnasium
import numpy as np
from gymnasium import wrappers

from torchfvi.errors import warn
from torchfvi.solution.interface import Interface, Port

_WATCHERS = (
    wrappers.TimeLimit,
    wrappers.OrderEnforcing,
    wrappers.PassiveEnvChecker,
    wrappers.RecordEpisodeStatistics,
    wrappers.RecordVideo,
    wrappers.RenderCollection,
    wrappers.HumanRendering,
    wrappers.Autoreset,
    wrappers.vector.RecordEpisodeStatistics,
)
WRAPPERS = (gymnasium.Wrapper, gymnasium.vector.VectorWrapper)
_MONITOR = "stable_baselines3.common.monitor"


def layers(env: Any) -> list[Any]:
    """The wrappers from the outside in, and then the environment itself."""
    return [env, *layers(env.env)] if isinstance(env, WRAPPERS) else [env]


def only_watches(wrapper: Any) -> bool:
    """Whether it is known to do no more than record, check or count time."""
    kind = type(wrapper)
    if kind in _WATCHERS or kind.__module__ == _MONITOR:
        return True
    return kind.step is gymnasium.Wrapper.step and kind.reset is gymnasium.Wrapper.reset


def meddlers(env: Any) -> list[Any]:
    """The wrappers that may change what passes them, from the outside in."""
    return [wrapper for wrapper in layers(env)[:-1] if not only_watches(wrapper)]


def names(found: list[Any]) -> list[str]:
    return [type(layer).__name__ for layer in found]


def interface_to(env: Any, way: str, **rest: Any) -> Interface:
    """For a model that stands for `env` with all its wrappers."""
    followed = names(meddlers(env))
    way += f", inside {', '.join(followed)}" * bool(followed)
    inner, both = env.unwrapped, (env.observation_space, env.action_space)
    name = type(inner).__name__ if getattr(inner, "spec", None) is None else inner.spec.id
    return Interface(*both, way, name=name, wrappers=followed, **rest)


def require_fit(port: Port, env: Any) -> None:
    """Refuse an environment whose spaces are not the policy's."""
    if not port.fits(env.observation_space, env.action_space):
        around = f", inside {', '.join(names(meddlers(env)))}" * bool(meddlers(env))
        raise ValueError(
            f"The policy of {port.problem.name} takes {port}, but the environment has "
            f"{env.observation_space} and {env.action_space}{around}."
        )


def modelled_layer(port: Port, env: Any) -> Any:
    """The layer that a model stands for: the innermost that fits it and has all its wrappers."""
    followed = list(port.interface.wrappers) if port.interface else []
    fitting = [e for e in layers(env) if port.fits(e.observation_space, e.action_space)]
    if not fitting:
        require_fit(port, env)
    whole = [layer for layer in fitting if set(followed) <= set(names(meddlers(layer)))]
    if not whole:
        warn(
            f"The model was made from an environment inside {', '.join(followed)}, and this one "
            "is not wrapped so. The policy may misread it."
        )
    return (whole or fitting)[-1]


class Tap:
    """The last observation that left one layer, and the actions that have reached it."""

    def __init__(self, layer: Any) -> None:
        self.layer, self.observation, self.reward = layer, None, 0.0
        self.actions: list[Any] = []

    @contextlib.contextmanager
    def listening(self) -> Iterator[None]:
        own = vars(self.layer)
        before = {name: own[name] for name in ("reset", "step") if name in own}
        inner_reset, inner_step = self.layer.reset, self.layer.step

        @functools.wraps(inner_reset)  # Gymnasium's checker reads the signature.
        def reset(**options: Any) -> Any:
            return self._heard(inner_reset(**options))

        def step(action: Any) -> Any:
            self.actions.append(copy.deepcopy(action))
            result = self._heard(inner_step(action))
            self.reward = result[1]
            return result

        own.update(reset=reset, step=step)
        try:
            yield
        finally:
            del own["reset"], own["step"]
            own.update(before)

    def _heard(self, result: Any) -> Any:
        self.observation = copy.deepcopy(result[0])
        return result


class Taps:
    """Listens on both sides of each wrapper that lies outside the layer `base`."""

    def __init__(self, env: Any, base: Any) -> None:
        self.outer = [wrapper for wrapper in meddlers(env) if wrapper not in layers(base)]
        self.taps = [Tap(layer) for layer in (*self.outer, base)] if self.outer else []
        self._told: set[int] = set()

    @contextlib.contextmanager
    def listening(self) -> Iterator[None]:
        with contextlib.ExitStack() as stack:
            for tap in self.taps:
                stack.enter_context(tap.listening())
            yield

    def begin_step(self) -> Any:
        """Forget the last actions, and give the observation that left `base`."""
        for tap in self.taps:
            tap.actions.clear()
        return self.taps[-1].observation if self.taps else None

    def warn_of_changes(self) -> None:
        """Name each wrapper the first time that it changes something."""
        for k, (outside, inside) in enumerate(itertools.pairwise(self.taps)):
            if k in self._told:
                continue
            sides = {
                "observations": (outside.observation, inside.observation),
                "actions": (tuple(outside.actions), tuple(inside.actions)),
            }
            if changed := [what for what, pair in sides.items() if not _same(*pair)]:
                self._told.add(k)
                warn(
                    f"The wrapper {type(outside.layer).__name__} changes the "
                    f"{' and '.join(changed)}, and the policy was solved without it, so this is "
                    "not what the policy can earn. Take the wrapper off, or make the model from "
                    "the wrapped environment with from_env."
                )


def _same(one: Any, other: Any) -> bool:
    """Up to float32's rounding."""
    if isinstance(one, Mapping) and isinstance(other, Mapping):
        return one.keys() == other.keys() and all(_same(one[key], other[key]) for key in one)
    if isinstance(one, tuple) and isinstance(other, tuple):
        return len(one) == len(other) and all(map(_same, one, other))
    try:
        one, other = (np.ravel(side).astype(float) for side in (one, other))
    except (TypeError, ValueError):
        return False
    scale = np.abs(other).max(initial=1.0)
    return one.shape == other.shape and bool((np.abs(one - other) <= 1e-6 * scale).all())
