"""Reading the arguments that `simulate` and `evaluate` share."""

from collections.abc import Iterator
from typing import Any

import gymnasium
import torch

from torchfvi.errors import require_count, suggestion
from torchfvi.model.checks import prepare
from torchfvi.model.problem import Problem
from torchfvi.model.registry import lookup, registrations
from torchfvi.model.sdp import SDP
from torchfvi.model.tensors import count_of
from torchfvi.simulation.env_rollout import env_steps
from torchfvi.simulation.model_rollout import model_steps
from torchfvi.simulation.sizes import check_request
from torchfvi.simulation.steps import Request, Step
from torchfvi.solution.handle import record_of
from torchfvi.solution.policy import Policy
from torchfvi.solution.solution import Solution

_WORLDS = (SDP, gymnasium.Env, str)
_EPISODES = 100


class Rollout:
    """A policy in a world. Iterating gives the steps of all its episodes."""

    def __init__(
        self,
        policy: Any,
        world: Any,
        episodes: int | None,
        steps: int | None,
        seed: int,
        initial: Any,
        deterministic: bool | None,
        records: bool,
        exchanges: bool = False,
        judge: Any = None,
    ) -> None:
        if isinstance(policy, _WORLDS) and world is not None and not isinstance(world, _WORLDS):
            policy, world = world, policy
        self.policy = _checked(policy)
        self.made = isinstance(world, str)
        self.world = _world(self.policy, _by_name(world) if self.made else world)
        if episodes is None and initial is not None and isinstance(self.world, Problem):
            starts = count_of(self.world.states.parse_rows(initial))
            episodes = starts if starts > 1 else None
        self.request = Request(
            _EPISODES if episodes is None else require_count("episodes", episodes),
            None if steps is None else require_count("steps", steps),
            require_count("seed", seed, 0),
            initial,
            deterministic,
            records,
            exchanges,
            judge,
        )
        check_request(self.world, self.request)

    def __iter__(self) -> Iterator[Step]:
        if isinstance(self.world, Problem):
            yield from model_steps(self.policy, self.world, self.request)
            return
        try:
            yield from env_steps(self.policy, self.world, self.request)
        finally:
            if self.made:
                self.world.close()


def _checked(policy: Any) -> Any:
    if isinstance(policy, Solution):
        return policy.policy
    if isinstance(policy, (*_WORLDS, type)) or not (hasattr(policy, "predict") or callable(policy)):
        raise ValueError(
            "The policy must be a Solution, its policy, an object with predict or a function, "
            f"not {type(policy).__name__}. To get one for a model, call solve."
        )
    return policy


def _by_name(name: str) -> Any:
    """Gymnasium's environment of that id, or else the registered model of that name."""
    if name in gymnasium.registry or ":" in name:
        return gymnasium.make(name)
    try:
        return lookup(name).make()
    except ValueError:
        known = [*gymnasium.registry, *registrations()]
        raise ValueError(
            f"There is no environment or model {name!r}. {suggestion(name, known)}"
        ) from None


def _world(policy: Any, world: Any) -> Problem | gymnasium.Env:
    own = record_of(policy).problem if isinstance(policy, Policy) else None
    if own is not None and (world is None or world is own.model):
        return own
    if isinstance(world, SDP):
        if own is None:
            return prepare(world, "cpu", torch.float64)
        problem = prepare(world, own.device, own.dtype)
        problem.delivery = own.delivery
        return problem
    if isinstance(world, gymnasium.Env | Problem):
        return world
    if world is None:
        raise ValueError("This policy has no model of its own. Give a model or an environment.")
    raise ValueError(
        "A policy acts in an instance of an SDP, a single Gymnasium environment or the id of one, "
        f"not in {world!r}."
    )
