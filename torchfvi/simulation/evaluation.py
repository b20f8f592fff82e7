"""What a policy earns."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from torchfvi.errors import warn
from torchfvi.model.modes import in_plain_mode
from torchfvi.simulation.rollout import Rollout
from torchfvi.simulation.steps import MOST_STEPS, Step

_NOTABLE_REST = 1e-3


@dataclass(frozen=True, repr=False, eq=False)
class Evaluation:
    """The outcome of each of E episodes, as arrays [E].

    Attributes:
        returns: The sums of rewards, undiscounted, as RL reports them.
        discounted_returns: Their mean estimates the policy's value at the initial states.
        lengths: The steps that each episode took.
        terminated: Whether it came to an end, and was not just stopped.
    """

    returns: np.ndarray
    discounted_returns: np.ndarray
    lengths: np.ndarray
    terminated: np.ndarray

    @property
    def mean(self) -> float:
        """The mean of the undiscounted returns."""
        return float(self.returns.mean())

    @property
    def standard_error(self) -> float:
        """The standard error of `mean`."""
        return standard_error(self.returns)

    @property
    def discounted_mean(self) -> float:
        """The mean of the discounted returns."""
        return float(self.discounted_returns.mean())

    @property
    def discounted_standard_error(self) -> float:
        """The standard error of `discounted_mean`."""
        return standard_error(self.discounted_returns)

    def __repr__(self) -> str:
        return (
            f"<Evaluation of {len(self.returns):,} episodes of {self.lengths.mean():,.4g} steps: "
            f"return {self.mean:.6g} ± {self.standard_error:.2g}, "
            f"discounted {self.discounted_mean:.6g} ± {self.discounted_standard_error:.2g}>"
        )


def standard_error(sample: np.ndarray) -> float:
    """That of the sample's mean. It is NaN for a single episode, or with an infinite return."""
    if len(sample) < 2 or not np.isfinite(sample).all():
        return math.nan
    return float(sample.std(ddof=1) / math.sqrt(len(sample)))


@in_plain_mode
@torch.no_grad()
def evaluate(
    policy: Any,
    env_or_model: Any = None,
    episodes: int | None = None,
    steps: int | None = None,
    seed: int = 0,
    *,
    initial: Any = None,
    deterministic: bool | None = None,
) -> Evaluation:
    """Run a policy, and report its returns. The arguments are those of `simulate`.

    In an environment that is no model's, the discount is that of the policy's own model, or its
    `gamma`, or else 1. The discounted returns of a logit policy that draws its choices include
    the expected Gumbel shocks, as its value does.

    Warns:
        RuntimeWarning: If `steps` was not given, and episodes were cut while they still counted.
    """
    rollout = Rollout(policy, env_or_model, episodes, steps, seed, initial, deterministic, False)
    return tally(rollout, rollout.request.episodes)


def tally(steps: Iterable[Step], count: int) -> Evaluation:
    """The returns of `count` episodes, from their steps."""
    returns, discounted, weight = np.zeros(count), np.zeros(count), np.ones(count)
    lengths, terminated = np.zeros(count, dtype=np.int64), np.zeros(count, dtype=bool)
    cut = 0
    for step in steps:
        rows, reward = step.rows.cpu().numpy(), step.reward.cpu().numpy()
        returns[rows] += reward
        if step.bonus is not None:
            reward = reward + step.bonus.cpu().numpy()
        discounted[rows] += weight[rows] * np.where(weight[rows] > 0, reward, 0)
        weight[rows] *= step.discount.cpu().numpy()
        lengths[rows], terminated[rows] = step.t + 1, step.terminated.cpu().numpy()
        if step.cut:
            cut += int((~terminated[rows] & (weight[rows] > _NOTABLE_REST)).sum())
    if cut:
        warn(
            f"{cut:,} of {count:,} episodes were cut after {MOST_STEPS:,} steps, while the rest "
            "still counted, so their returns are incomplete. Set steps to choose their length.",
            RuntimeWarning,
        )
    return Evaluation(returns, discounted, lengths, terminated)
