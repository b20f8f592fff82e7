"""Episodes in a Gymnasium environment. Episode i is reset with seed + i."""

import copy
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import gymnasium
import numpy as np
import torch
from gymnasium import wrappers
from gymnasium.vector.utils import batch_space, concatenate, create_empty_array, iterate
from torch import Tensor

from torchfvi.model.encoding import Encoding
from torchfvi.model.problem import Problem
from torchfvi.model.sdp import SDP
from torchfvi.model.tensors import Named, number
from torchfvi.simulation.actors import Predictor, draws, logit_bonus
from torchfvi.simulation.steps import MOST_STEPS, Exchange, Fading, Request, Step
from torchfvi.simulation.wrappers import Taps, layers, modelled_layer, names, require_fit
from torchfvi.solution.handle import record_of
from torchfvi.solution.interface import Port
from torchfvi.solution.policy import Policy, drawing_from, predict_through

_SIDE_BY_SIDE = 128
_PLAIN_WRAPPERS = (wrappers.TimeLimit, wrappers.OrderEnforcing, wrappers.PassiveEnvChecker)
_PLAIN_MODULES = ("gymnasium.envs.classic_control.", "gymnasium.envs.toy_text.", "torchfvi.rl.env")


def env_steps(policy: Any, env: gymnasium.Env, request: Request) -> Iterator[Step]:
    """The steps of `policy` in `env`, or in copies of it side by side."""
    if request.initial is not None:
        raise ValueError("An environment chooses its own initial states: initial needs an SDP.")
    judge = request.judge
    if isinstance(policy, Policy):
        _check_spaces(policy, env)
        policy = drawing_from(policy, np.random.default_rng(request.seed).spawn(1)[0])
        judge = judge or record_of(policy).rule.encoding
    taps = Taps(env, env if judge is None else modelled_layer(port_in(env, judge), env))
    batched = hasattr(policy, "predict") and _can_be_copied(env)
    width = min(request.episodes, _SIDE_BY_SIDE) if batched else 1
    envs = [env] if width == 1 else [_copy(env) for _ in range(width)]
    with taps.listening():
        for first in range(0, request.episodes, width):
            yield from _Group(policy, envs[: request.episodes - first], request, taps).run(first)


def port_in(env: gymnasium.Env, encoding: Encoding) -> Port:
    """The spaces in which a model meets `env`. An `SDPEnv` has the model's own encoding."""
    return Port(encoding, native=not isinstance(getattr(env.unwrapped, "model", None), SDP))


def time_limit(env: gymnasium.Env) -> int | None:
    """The steps after which a wrapper truncates."""
    limits = (e._max_episode_steps for e in layers(env) if isinstance(e, wrappers.TimeLimit))
    return min(limits, default=None)


def with_time_limit(env: gymnasium.Env, steps: int) -> gymnasium.Env:
    """`env`, changed to truncate after so many steps and no sooner."""
    limits = [layer for layer in layers(env) if isinstance(layer, wrappers.TimeLimit)]
    for layer in limits:
        layer._max_episode_steps = steps
    return env if limits else wrappers.TimeLimit(env, steps)


def _can_be_copied(env: gymnasium.Env) -> bool:
    """Whether a copy is known to behave the same: nothing records, learns, draws or connects."""
    *outer, inner = layers(env)
    return (
        all(type(layer) in _PLAIN_WRAPPERS for layer in outer)
        and type(inner).__module__.startswith(_PLAIN_MODULES)
        and inner.render_mode != "human"
        and not any({"step", "reset"} & vars(layer).keys() for layer in (*outer, inner))
    )


def _copy(env: gymnasium.Env) -> gymnasium.Env:
    """A copy that shares the parts which are large and which no step changes."""
    shared = {
        id(part): part
        for name, part in vars(env.unwrapped).items()
        if name in ("P", "screen", "clock", "surf") or isinstance(part, SDP | Problem | Encoding)
    }
    return copy.deepcopy(env, shared)


def _check_spaces(policy: Policy, env: gymnasium.Env) -> None:
    encoding, name = record_of(policy).rule.encoding, record_of(policy).problem.name
    require_fit(port_in(env, encoding), env)
    theirs = getattr(env.unwrapped, "model", None)
    if not isinstance(theirs, SDP):
        return
    for kind in ("actions",) if encoding.observes else ("states", "actions"):
        ours, its = (
            list(getattr(model, kind)) for model in (record_of(policy).problem.model, theirs)
        )
        if ours != its and set(ours) == set(its):
            raise ValueError(
                f"The policy of {name} has its {kind} in the order {', '.join(ours)}, and the "
                f"environment in the order {', '.join(its)}. Declare them in the same order."
            )


class _Group:
    """One episode in each of some environments."""

    def __init__(
        self, policy: Any, envs: list[gymnasium.Env], request: Request, taps: Taps
    ) -> None:
        self.policy, self.envs, self.request, self.taps = policy, envs, request, taps
        self.own = policy if isinstance(policy, Policy) else None
        self.draws = self.own is not None and draws(self.own, request.deterministic)
        self.predictor: Callable[[Any, int], Any] | None = None
        if self.own is not None:
            self.port = port = port_in(envs[0], record_of(self.own).rule.encoding)
            self.predictor = lambda seen, _: predict_through(port, policy, seen, not self.draws)
        elif hasattr(policy, "predict"):
            self.predictor = Predictor(policy, request.deterministic)
        model = getattr(envs[0].unwrapped, "model", None)
        self.is_model = isinstance(model, SDP)
        self.model: Any = model if self.is_model else self.own and record_of(self.own).problem.model
        if request.judge is not None and not self.is_model:
            self.model = request.judge.problem.model
        self.discount = number(self.model.discount if self.model else getattr(policy, "gamma", 1))

    def run(self, first: int) -> Iterator[Step]:
        request, envs = self.request, self.envs
        seen = [env.reset(seed=request.seed + first + i)[0] for i, env in enumerate(envs)]
        rows, steps = list(range(len(envs))), self._length()
        fading = Fading(self.discount, len(envs)) if self.is_model and steps == math.inf else None
        for t in range(MOST_STEPS if steps == math.inf else int(steps)):
            before = self._batch([seen[i] for i in rows])
            actions = self._act(seen, rows, before)
            beneath = self.taps.begin_step()
            results = [envs[i].step(action) for i, action in zip(rows, actions, strict=True)]
            after, rewards, ended, truncated, infos = zip(*results, strict=True)
            discounts = [(i if self.is_model else {}).get("discount", self.discount) for i in infos]
            if self.own is not None:
                self.taps.warn_of_changes()
            records, outer = request.records, None
            if request.exchanges:
                taken = _batched_actions(envs[0].action_space, actions)
                outer = Exchange(before, taken, _floats(rewards), self._batch(list(after)))
            yield Step(
                t,
                torch.tensor(rows) + first,
                self._states(before) if records else {},
                self._actions(actions) if records else {},
                {},
                self._states(self._batch(list(after))) if records else {},
                _floats(rewards),
                logit_bonus(self.own, self._read(before)) if self.own and self.draws else None,
                _floats(discounts),
                _floats(ended) > 0,
                steps == math.inf and t + 1 == MOST_STEPS,
                outer,
                self._inner(beneath) if request.judge and self.taps.outer else outer,
            )
            if fading and fading.is_over(t, torch.tensor(rows), _floats(discounts)):
                return
            for i, observation in zip(rows, after, strict=True):
                seen[i] = observation
            rows = [i for i, *ends in zip(rows, ended, truncated, strict=True) if not any(ends)]
            if not rows:
                return

    def _inner(self, observation: Any) -> Exchange:
        tap = self.taps.taps[-1]
        if len(tap.actions) != 1:
            raise ValueError(
                f"Inside {', '.join(names(self.taps.outer))}, one step of the policy is "
                f"{len(tap.actions)} steps of the model."
            )
        before, after = (
            batched(tap.layer.observation_space, [seen]) for seen in (observation, tap.observation)
        )
        taken = _batched_actions(tap.layer.action_space, tap.actions)
        return Exchange(before, taken, _floats(tap.reward), after)

    def _length(self) -> float:
        horizon = self.model.horizon if self.is_model else None
        return self.request.steps or time_limit(self.envs[0]) or horizon or math.inf

    def _batch(self, observations: list[Any]) -> Any:
        return batched(self.envs[0].observation_space, observations)

    def _act(self, seen: list[Any], rows: list[int], running: Any) -> list[Any]:
        if self.predictor is None:
            return [_as_action(self.policy(seen[i])) for i in rows]
        # Another's policy may keep a memory by row, so it is shown the ended episodes too.
        count = len(rows if self.own else seen)
        given = self.predictor(running if self.own else self._batch(seen), count)
        space = self.envs[0].action_space
        if space.shape is None:
            actions = list(iterate(batch_space(space, count), given))
        elif np.size(given) == count * math.prod(space.shape):
            actions = list(np.reshape(given, (count, *space.shape)))
        else:
            raise ValueError(
                f"For {count} observations, the policy's predict must give actions of the shape "
                f"{[count, *space.shape]}, not {list(np.shape(given))}."
            )
        return actions if self.own else [actions[i] for i in rows]

    def _read(self, observations: Any) -> Named:
        return self.port.states(observations)[0]

    def _states(self, observations: Any) -> Named:
        named = self._read(observations) if self.own else {}
        named.pop("t", None)
        return _by_name("observation", observations) | named

    def _actions(self, actions: list[Any]) -> Named:
        space = self.envs[0].action_space
        batch = batched(space, actions) if space.shape is None else np.array(actions)
        named = self.port.encoding.decode(self.port.encoded(batch)) if self.own else {}
        return _by_name("action", batch) | named


def batched(space: gymnasium.Space[Any], entries: list[Any]) -> Any:
    empty: Any = create_empty_array(space, len(entries))
    return concatenate(space, entries, empty)


def _batched_actions(space: gymnasium.Space[Any], actions: list[Any]) -> Any:
    """A function's actions may have any shape that the environment puts up with."""
    if space.shape is None:
        return batched(space, actions)
    return np.array(actions).reshape(len(actions), *space.shape)


def _by_name(name: str, batch: Any) -> Named:
    """A batch from a space. The parts of a Dict or a Tuple are "name.key" and "name.0"."""
    if not isinstance(batch, Mapping | tuple):
        return {name: torch.as_tensor(batch)}
    parts = batch.items() if isinstance(batch, Mapping) else enumerate(batch)
    return {n: t for key, part in parts for n, t in _by_name(f"{name}.{key}", part).items()}


def _as_action(action: Any) -> Any:
    return action.cpu().numpy()[()] if isinstance(action, Tensor) else action


def _floats(entries: Any) -> Tensor:
    return torch.from_numpy(np.array(entries, dtype=float).reshape(-1))
