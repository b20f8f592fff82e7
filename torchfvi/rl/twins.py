"""From a Gymnasium environment to the model that stands behind it, or that mirrors it."""

from typing import Any

import gymnasium
from gymnasium.envs.registration import load_env_creator

from torchfvi.model.checks import prepare
from torchfvi.model.registry import Registration, available
from torchfvi.model.resolving import resolve_model
from torchfvi.model.sdp import SDP
from torchfvi.rl.env import ModelEnv, episodes_of
from torchfvi.rl.episodes import Episodes
from torchfvi.simulation.wrappers import WRAPPERS, only_watches
from torchfvi.storage.fingerprint import Behaviour


@resolve_model.register(gymnasium.Env)
@resolve_model.register(gymnasium.vector.VectorEnv)
def model_of(env: Any) -> tuple[SDP, dict[str, Any]]:
    """The model of an `SDPEnv`, or the twin of a Gymnasium environment, and its settings."""
    inner = unwrapped(env)
    if isinstance(inner, ModelEnv):
        _check_unchanged(episodes_of(inner))
        registration = episodes_of(inner).registration
        return inner.model, {} if registration is None else registration.settings_for(inner.model)
    if isinstance(inner, gymnasium.vector.VectorEnv):
        raise ValueError(
            f"{type(inner).__name__} is a vector environment. Pass a single one, from gym.make."
        )
    registration = _twin_registration(inner)
    if registration is None or registration.from_twin is None:
        twins = [r.twin_of for r in available()[0].values() if r.twin_of is not None]
        raise ValueError(
            f"{type(inner).__name__} has no torch twin (those with one: {', '.join(twins)}). "
            "Build a model with torchfvi.from_env(env, discount=...), which reads a table P or "
            "steps an environment whose state can be set, or write it as an SDP."
        )
    for name in vars(inner):
        if callable(getattr(type(inner), name, None)):
            raise ValueError(
                f"This {type(inner).__name__} has a {name} of its own, which its twin cannot "
                "follow. Use torchfvi.from_env."
            )
    model = registration.from_twin(inner)
    return model, registration.settings_for(model)


def _check_unchanged(episodes: Episodes) -> None:
    followed = episodes.problem
    now = prepare(episodes.model, followed.device, like=followed)
    if found := Behaviour(followed).change_in(now):
        raise ValueError(
            f"This environment follows {followed.name} as it was when it was made, with {found}. "
            "Make a new environment, or solve env.model itself."
        )


def _twin_registration(inner: gymnasium.Env) -> Registration | None:
    """The registration that mirrors this very class. A subclass may behave in any way."""
    for registration in available()[0].values():
        spec = gymnasium.registry.get(registration.twin_of or "")
        creator: Any = None if spec is None else spec.entry_point
        # Import no environment but the one at hand: another may need a missing package.
        if isinstance(creator, str) and creator.rpartition(":")[2] == type(inner).__name__:
            creator = load_env_creator(creator)
        if creator is type(inner):
            return registration
    return None


def unwrapped(env: Any) -> Any:
    """The environment inside, if no wrapper around it changes rewards, observations or actions."""
    env = unwatched(env)
    if isinstance(env, WRAPPERS):
        raise ValueError(
            f"The wrapper {type(env).__name__} may change rewards, observations or actions, "
            "and the model would not. Pass env.unwrapped to solve the problem without it."
        )
    return env


def unwatched(env: Any) -> Any:
    """The environment without its outer wrappers that only watch, check or count time."""
    while isinstance(env, WRAPPERS) and only_watches(env):
        env = env.env
    return env
