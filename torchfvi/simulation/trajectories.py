"""The paths that a policy takes."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from torchfvi.errors import suggestion
from torchfvi.model.modes import in_plain_mode
from torchfvi.model.problem import Problem
from torchfvi.model.refusals import without_gradient
from torchfvi.model.tensors import Named
from torchfvi.simulation.rollout import Rollout
from torchfvi.simulation.steps import Step
from torchfvi.solution.frames import Coded, frame
from torchfvi.solution.handle import record_of
from torchfvi.solution.policy import Policy
from torchfvi.solution.readable import readable


@dataclass(frozen=True, repr=False, eq=False)
class Trajectories(Mapping[str, Tensor]):
    """E episodes of up to T steps. `paths["k"]` is the state, action or shock of that name.

    Once an episode has ended, its variables keep their last values and its rewards are zero.
    A vector variable has one more axis, the last.

    Attributes:
        states: By name, [E, T + 1], from the initial state to the last.
        actions: By name, [E, T], as they were taken: inside their bounds.
        shocks: By name, [E, T].
        rewards: [E, T]. The last step of a horizon includes the discounted `final_value`.
        lengths: The steps [E] that each episode took.
        terminated: Whether [E] it came to an end, and was not just stopped.
    """

    states: Named
    actions: Named
    shocks: Named
    rewards: Tensor
    lengths: Tensor
    terminated: Tensor
    _coded: tuple[Coded, Coded] = field(default=({}, {}), kw_only=True)

    @property
    def running(self) -> Tensor:
        """Whether [E, T] each step took place."""
        steps = torch.arange(self.rewards.shape[1], device=self.lengths.device)
        return steps < self.lengths[:, None]

    def to_frame(self) -> Any:
        """A pandas table with a row for each step that took place.

        Its columns are "episode", "t", the state before the step, the action, the shocks and
        "reward". A shock with the name of a state or an action, as a chain's has, ends in "_".
        """
        episode, t = self.running.nonzero().T
        own, shocks = (
            {name: path[episode, t] for name, path in batch.items()}
            for batch in (self.states | self.actions, self.shocks)
        )
        after = {name + "_" * (name == "reward"): path for name, path in shocks.items()}
        after["reward"] = self.rewards[episode, t]
        return frame({"episode": episode, "t": t}, own, after, *self._coded)

    def _named(self) -> Named:
        everything = {"reward": self.rewards} | self.shocks | self.actions | self.states
        return dict.fromkeys([*self.states, *self.actions]) | everything  # type: ignore[return-value]

    def __getitem__(self, name: str) -> Tensor:
        named = self._named()
        if name not in named:
            raise KeyError(f"There is no variable {name!r}. {suggestion(name, named)}")
        return named[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._named())

    def __len__(self) -> int:
        return len(self._named())

    def __repr__(self) -> str:
        episodes, steps = self.rewards.shape
        return (
            f"<Trajectories of {episodes:,} episodes of up to {steps:,} steps: {', '.join(self)}>"
        )


@in_plain_mode
def simulate(
    policy: Any,
    model: Any = None,
    episodes: int | None = None,
    steps: int | None = None,
    seed: int = 0,
    *,
    initial: Any = None,
    deterministic: bool | None = None,
) -> Trajectories:
    """Run a policy, and keep its paths. The first two arguments may come in either order.

    Args:
        policy: A `Solution` or its policy, an object with Stable-Baselines3's `predict`, or a
            function. In an SDP, a function takes the states [N, d], or `x` by name, to actions
            [N, m] or a dict by name. In an environment, it takes one observation to one action.
        model: An `SDP`, a Gymnasium environment or the id of one. Default: the policy's own model.
        episodes: Default: 100, or one for each of several `initial` states.
        steps: The most that an episode takes. Default: the horizon or the time limit, or else
            until the discount has fallen to 1e-6, up to 10,000; 1,000 for an average reward.
        seed: In an SDP, it fixes each episode's start and shocks, whatever the policy. In an
            environment, episode i is reset with seed + i.
        initial: One state, or one for each episode, in place of an SDP's `initial_state`.
        deterministic: Whether a policy takes its likeliest action. By default it does, except
            that a solution with a temperature draws from its choice probabilities.
    """
    with torch.no_grad():
        rollout = Rollout(policy, model, episodes, steps, seed, initial, deterministic, True)
        taken = list(rollout)
    record = record_of(rollout.policy) if isinstance(rollout.policy, Policy) else None
    parameters = record.problem.parameters if record and record.differentiable else []
    world = rollout.world if isinstance(rollout.world, Problem) else None
    log = _Log(taken, rollout.request.episodes, world.delivery if world else None, parameters)
    before, after = log.named("state"), log.named("next_state")
    rewards = log.spread([step.reward for step in taken])
    return Trajectories(
        {name: torch.cat([before[name][:, :1], after[name]], 1) for name in before},
        log.named("action"),
        log.named("shock"),
        rewards.masked_fill(~log.running.to(rewards.device), 0),
        log.running.sum(1),
        log.spread([step.terminated for step in taken])[:, -1],
        _coded=(world.coded, world.coded_shocks) if world else ({}, {}),
    )


class _Log:
    """Arranges what the steps gave, each for its own rows, by episode and time."""

    def __init__(
        self, steps: list[Step], episodes: int, device: torch.device | None, parameters: Any
    ) -> None:
        self.steps, self.device, self.parameters = steps, device, parameters
        rows = torch.cat([step.rows for step in steps])
        times = torch.cat([torch.full_like(step.rows, step.t) for step in steps])
        place = rows.new_full((episodes, max(step.t for step in steps) + 1), -1)
        place[rows, times] = torch.arange(len(rows), device=rows.device)
        self.running, self.place = (place >= 0).to(device), place.cummax(1).values

    def spread(self, parts: list[Tensor]) -> Tensor:
        spread = torch.cat(parts)[self.place].to(self.device)
        message = "A simulation has no gradient. Take the moment from solution.population()."
        return readable(without_gradient(spread, self.parameters, message))

    def named(self, part: str) -> Named:
        batches = [getattr(step, part) for step in self.steps]
        return {name: self.spread([batch[name] for batch in batches]) for name in batches[0]}
