"""From a Gymnasium environment or id to its model: a twin, or else what `from_env` makes."""

import functools
import inspect
import math
from collections.abc import Callable
from typing import Any

import gymnasium
from gymnasium.envs.registration import load_env_creator

from torchfvi.approximation.linear import Linear
from torchfvi.bellman.search.settings import Search
from torchfvi.errors import ModelError, withheld
from torchfvi.model.checks import prepare
from torchfvi.model.registry import OTHERS, Registration, available
from torchfvi.model.resolving import resolve_model
from torchfvi.model.sdp import SDP
from torchfvi.model.variables import Interval
from torchfvi.rl.black_box import SteppedModel
from torchfvi.rl.env import ModelEnv, episodes_of
from torchfvi.rl.episodes import Episodes
from torchfvi.rl.from_env import from_env, made
from torchfvi.simulation.wrappers import meddlers
from torchfvi.storage.fingerprint import Behaviour

DISCOUNT = 0.99
_STEPS = 100_000
"""About how often the recommended settings step an environment."""


@resolve_model.register(gymnasium.Env)
@resolve_model.register(gymnasium.vector.VectorEnv)
def model_of(env: Any, discount: float | None = None) -> tuple[SDP, dict[str, Any]]:
    """The model of an environment, and its settings. A twin has its own default `discount`."""
    inner = env.unwrapped
    if isinstance(inner, ModelEnv):
        _require_bare(env)
        _check_unchanged(episodes_of(inner))
        registration = episodes_of(inner).registration
        return inner.model, {} if registration is None else registration.settings_for(inner.model)
    if isinstance(inner, gymnasium.vector.VectorEnv):
        raise ValueError(
            f"{type(inner).__name__} is a vector environment. Pass a single one, from gym.make."
        )
    try:
        model = _twin(env)
        model.discount = model.discount if discount is None else discount
    except ValueError as no_twin:
        try:
            model = from_env(env, DISCOUNT if discount is None else discount)
        except ModelError:
            raise
        except Exception as error:
            is_ours = isinstance(error, ValueError)
            why = error if is_ours else f"Running it raised {type(error).__name__}: {error}."
            raise ValueError(
                f"{no_twin} Nor can torchfvi.from_env model it unaided. {why} Give from_env what "
                "it lacks, or write the dynamics as a torchfvi.SDP."
            ) from error
    return model, _settings(model)


class EnvMaker:
    """Makes the model of whatever environment `make` gives, from its keywords and `discount`."""

    def __init__(self, make: Callable[..., gymnasium.Env], like: Any = None, **preset: Any) -> None:
        """`like` has the signature and the description, if `make` does not."""
        self.make, self.like, self.preset = make, like or make, preset
        self.__doc__ = inspect.cleandoc(self.like.__doc__ or "").partition("\n\n")[0]

    @property
    def __signature__(self) -> inspect.Signature:
        discount = inspect.Parameter("discount", inspect.Parameter.KEYWORD_ONLY, default=DISCOUNT)
        own = inspect.signature(self.like).parameters.values()
        named = [p.replace(kind=p.KEYWORD_ONLY) for p in own if "VAR" not in p.kind.name]
        named = [p.replace(default=self.preset.get(p.name, p.default)) for p in named]
        rest = [p for p in own if p.kind is p.VAR_KEYWORD]
        kept = [p for p in named if p.name not in ("discount", "render_mode")]
        return inspect.Signature([discount, *kept, *rest])

    def env(self, **parameters: Any) -> gymnasium.Env:
        """A new environment. One that has a `discount` of its own is given it too."""
        options = self.preset | parameters
        if "discount" not in inspect.signature(self.like).parameters:
            options.pop("discount", None)
        return self.make(**options)

    def __call__(self, **parameters: Any) -> SDP:
        discount = (self.preset | parameters).get("discount")
        return model_of(self.env(**parameters), discount)[0]

    def given(self, parameters: dict[str, Any]) -> "EnvMaker":
        return EnvMaker(self.make, self.like, **(self.preset | parameters))

    def registration(self, name: str, limit: int | None = None) -> Registration:
        return Registration(name, self, _settings, limit)


def world_of(registration: Registration) -> Callable[[], gymnasium.Env] | None:
    """Makes the environment that the registered model stands for, if there is one."""
    if isinstance(registration.make, EnvMaker):
        return registration.make.env
    return None if registration.twin_of is None else functools.partial(made, registration.twin_of)


def world_name(registration: Registration) -> str:
    name = registration.twin_of or registration.name
    return f"Gymnasium's own {name}" if name in gymnasium.registry else f"{name} itself"


def _by_id(name: str) -> Registration:
    spec = gymnasium.registry[name]
    with withheld(DeprecationWarning):  # Making it for the model says so again.
        like = type(made(name).unwrapped)
    maker = EnvMaker(functools.partial(made, name), like).given(spec.kwargs)
    return maker.registration(name, spec.max_episode_steps)


def _ids() -> dict[str, Callable[[], Registration]]:
    names = [name for name in gymnasium.registry if not name.startswith("torchfvi/")]
    return {name: functools.partial(_by_id, name) for name in names}


OTHERS.append(_ids)


def _settings(model: SDP) -> dict[str, Any]:
    """A twin's own, or as many nodes as stepping in Python can afford."""
    for registration in available()[0].values():
        if registration.from_twin is not None and registration.make is type(model):
            return registration.settings_for(model)
    if not isinstance(model, SteppedModel):
        return {}
    settings: dict[str, Any] = {}
    variables: Any = [*model.states.values(), *model.actions.values()]
    nodes = _STEPS / len(model.seeds) / math.prod(getattr(v, "n", 1) for v in variables)
    axes, continuous = (
        sum(isinstance(v, Interval) for v in own.values()) for own in (model.states, model.actions)
    )
    if continuous:
        scan = {1: 21, 2: 7}.get(continuous, 3)
        settings["search"], nodes = Search(scan, 1 / (scan - 1)), nodes / scan**continuous
    if nodes < _STEPS / 64:
        settings["interpolate_policy"] = True  # A search would take as many steps for each action.
    if axes:
        settings["approximator"] = Linear(min(max(int(nodes ** (1 / axes)), 5), 257) | 1)
    return settings


def _twin(env: gymnasium.Env) -> SDP:
    inner = env.unwrapped
    registration = _twin_registration(inner)
    if registration is None or registration.from_twin is None:
        raise ValueError(f"{type(inner).__name__} has no torch twin.")
    _require_bare(env)
    for name in vars(inner):
        if callable(getattr(type(inner), name, None)):
            raise ValueError(
                f"This {type(inner).__name__} has a {name} of its own, and its twin has not."
            )
    return registration.from_twin(inner)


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


def _require_bare(env: Any) -> None:
    for wrapper in meddlers(env):
        raise ValueError(
            f"The wrapper {type(wrapper).__name__} may change rewards, observations or actions, "
            "and the model would not. Pass env.unwrapped to solve the problem without it."
        )
