"""The stochastic dynamic program that a user writes."""

import keyword
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from torch import Tensor, nn

from torchfvi.errors import ModelError, require_count
from torchfvi.model.iid import IID
from torchfvi.model.markov_chain import MarkovChain
from torchfvi.model.open_ends import open_among
from torchfvi.model.preferences import EpsteinZin, Preferences
from torchfvi.model.tensors import number
from torchfvi.model.variables import Discrete, Interval, Variable

PERIOD = "t"


@dataclass
class Transition:
    """What one step brings.

    `state` is the next state by name; a vector variable may be given as a list of its entries.
    A `reward` of -inf marks an infeasible action. Nothing follows a step that is `terminated`.
    `discount` replaces the model's for this step, and may exceed it, and 1. `survival` is the
    chance of living on: it discounts the value, ends episodes at random, and thins a population.
    """

    state: Mapping[str, Any]
    reward: Any
    terminated: Any = False
    discount: Any = None
    survival: Any = None


class SDP(nn.Module):
    """A stochastic dynamic program. Subclass it, and write `transition`.

    In each method, `x` (states), `a` (actions) and `u` (shocks) have one tensor attribute per
    name. They broadcast against each other, so elementwise code need not know their shapes.

    Args:
        states: The state variables by name. Their ranges are the box on which the value is fitted.
        actions: The action variables by name.
        discount: β ≥ 0. One needs a horizon, termination or `average_reward`; more needs a horizon.
        horizon: The number of decisions, if it is finite. `x.t` is then the period, from 0.
        temperature: The scale of a Gumbel shock on each discrete action (logit choice).
        average_reward: Maximise the long-run reward per step. Goes with `discount=1.0`.
        preferences: `EpsteinZin`, `RiskSensitive`, `CVaR` or `PresentBias`. Default: the expected
            sum of the rewards.
    """

    _unestimated = ""
    """An error in the model itself, which an error estimate cannot see and so must name."""
    _slowness = 1
    """How many times dearer a step is than one in torch, for work that has a budget."""
    _interface: Any = None
    """The spaces of the Gymnasium environment that the model stands for, if there is one."""

    def __init__(
        self,
        *,
        states: Mapping[str, Variable],
        actions: Mapping[str, Variable],
        discount: float | Tensor,
        horizon: int | None = None,
        temperature: float | Tensor = 0.0,
        average_reward: bool = False,
        preferences: Preferences | None = None,
    ) -> None:
        super().__init__()
        self.states, self.actions = states, actions
        self.discount, self.horizon = discount, horizon
        self.temperature, self.average_reward = temperature, average_reward
        if preferences is not None:
            if not isinstance(preferences, Preferences):
                raise ModelError(
                    f"The preferences of {type(self).__name__} must be such as CVaR(0.1), "
                    f"not {preferences!r}."
                )
            self.preferences = preferences
        check_declaration(self)
        self.states, self.actions = dict(states), dict(actions)

    def transition(self, x: Any, a: Any, u: Any) -> Transition:
        """The next state and the reward, for the state `x`, the action `a` and the shocks `u`."""
        raise NotImplementedError

    def shocks(self, x: Any, a: Any) -> Mapping[str, Any]:
        """The distribution of each shock, by name.

        One that depends on those named before it is a function, `lambda u: distribution`.
        """
        return {}

    def action_bounds(self, x: Any, a: Any) -> Mapping[str, tuple[Any, Any]]:
        """Inclusive (low, high) by name. A bound may read the actions declared before its own."""
        return {}

    def final_value(self, x: Any) -> Any:
        """The value once `horizon` decisions have been made."""
        return 0.0

    def initial_state(self) -> Mapping[str, Any]:
        """A number or a distribution by name. A state that is left out is uniform on its axis."""
        return {}

    def observe(self, x: Any) -> Any:
        """What an environment shows, if not the state: a tensor [..., k] or a list of k entries."""
        raise NotImplementedError

    def state_from(self, observation: Tensor) -> Mapping[str, Any]:
        """The state by name, from observations [..., k]: the inverse of `observe`."""
        raise NotImplementedError

    def observation_bounds(self) -> tuple[Any, Any] | None:
        """The (low, high) of each of the k entries that `observe` returns."""
        return None

    def log_density(self, x: Any, a: Any, y: Any) -> Tensor:
        """The log density of the next state `y`. Only the `Density` sampler needs it."""
        raise NotImplementedError


def defines(model: SDP, method: str) -> bool:
    """Whether the model has a `method` of its own."""
    return getattr(getattr(model, method), "__func__", None) is not getattr(SDP, method)


def check_declaration(model: SDP) -> None:
    """Refuse a model whose variables and settings do not make a problem."""
    owner = type(model).__name__
    if not hasattr(model, "states"):
        raise ModelError(f"{owner}.__init__ must call super().__init__(states=..., ...).")
    _check_variables(owner, "states", model.states)
    _check_variables(owner, "actions", model.actions)
    for name, variable in model.states.items():
        if name == PERIOD:
            raise ModelError(f"{owner} has a state called 't', which is the period's name.")
        if name in model.actions:
            raise ModelError(f"{owner} has both a state and an action called {name!r}.")
        if isinstance(variable, Interval) and variable.periodic and open_among({name: variable}):
            raise ModelError(f"The state {name!r} of {owner} is periodic, so it needs finite ends.")
    for name, variable in model.actions.items():
        if isinstance(variable, MarkovChain | IID):
            kind = "IID" if isinstance(variable, IID) else "a MarkovChain"
            raise ModelError(f"The action {name!r} of {owner} is {kind}; only a state can be.")
    _check_objective(owner, model)
    if defines(model, "observe") != defines(model, "state_from"):
        raise ModelError(f"{owner} must define both observe and state_from, or neither.")


def _check_variables(owner: str, kind: str, variables: Any) -> None:
    if not isinstance(variables, Mapping) or not variables:
        raise ModelError(f"The {kind} of {owner} must be a dict of at least one variable by name.")
    for name, variable in variables.items():
        check_name(owner, name)
        if not isinstance(variable, Interval | Discrete):
            raise ModelError(
                f"{name!r} among the {kind} of {owner} is {variable!r}. "
                "Declare it as an Interval, a Discrete, a MarkovChain or IID."
            )


def check_name(owner: str, name: Any) -> None:
    """Refuse a name that `x.name` cannot reach."""
    if not isinstance(name, str) or not name.isidentifier() or keyword.iskeyword(name):
        raise ModelError(f"{owner} has the name {name!r}, which cannot follow a dot in Python.")
    if name.startswith("_"):
        raise ModelError(f"{owner} has the name {name!r}; a name cannot start with an underscore.")


def _setting(owner: str, name: str, value: Any) -> float:
    try:
        if isinstance(value, str):
            raise TypeError(value)
        return number(value)
    except (TypeError, ValueError, RuntimeError) as error:
        raise ModelError(f"The {name} of {owner} must be one number, not {value!r}.") from error


def _check_objective(owner: str, model: SDP) -> None:
    discount = _setting(owner, "discount", model.discount)
    temperature = _setting(owner, "temperature", model.temperature)
    if not 0 <= discount < math.inf or (discount > 1 and model.horizon is None):
        raise ModelError(
            f"The discount of {owner} must lie in [0, 1], not {discount:g}. Under a horizon it may "
            "be larger, and so may that of a single step, in its Transition."
        )
    if not 0 <= temperature < math.inf:
        raise ModelError(f"The temperature of {owner} must be 0 or more, not {temperature:g}.")
    if temperature > 0 and all(isinstance(v, Interval) for v in model.actions.values()):
        raise ModelError(f"{owner} has a temperature, which needs a Discrete action to act on.")
    if model.horizon is not None:
        require_count(f"The horizon of {owner}", model.horizon, 1, ModelError, 10**9)
    if model.average_reward and discount != 1:
        raise ModelError(f"{owner} has average_reward, which needs discount=1.0, not {discount:g}.")
    if model.average_reward and model.horizon is not None:
        raise ModelError(f"{owner} has average_reward and a horizon, but an average has no end.")
    if (preferences := preferences_of(model)) is not None and discount >= 1:
        is_strict = isinstance(preferences, EpsteinZin)
        if is_strict or model.horizon is None:
            needs = "a discount below 1" + ("" if is_strict else " or a horizon")
            raise ModelError(f"{owner} has {type(preferences).__name__}, which needs {needs}.")


def preferences_of(model: SDP) -> Preferences | None:
    """The model's preferences. An attribute of that name which is anything else is its own."""
    given = getattr(model, "preferences", None)
    return given if isinstance(given, Preferences) else None


def unestimated(model: SDP) -> str:
    """What an error estimate cannot see in `model`, if anything."""
    return model._unestimated


def slowness(model: SDP) -> int:
    return model._slowness


def interface_of(model: SDP) -> Any:
    """The `Interface` to the environment that `model` stands for, or None."""
    return model._interface
