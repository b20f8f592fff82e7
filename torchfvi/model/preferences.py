"""What a model may maximise in place of the expected sum of its rewards."""

import math
import numbers
from dataclasses import dataclass, fields
from typing import Any

import torch
from torch import Tensor

from torchfvi.errors import ModelError
from torchfvi.model.tensors import passes


@dataclass
class Prospect:
    """What K actions at B states may bring, with the S draws on the first axis. All is finite."""

    chances: Tensor
    rewards: Tensor
    discount: Tensor
    alive: Tensor | None
    """The chance of going on after each draw, unless that is certain."""
    later: Tensor

    def totals(self) -> tuple[Tensor, Tensor]:
        """r + β V′ and its chances. An end is one more outcome, with the reward alone."""
        totals, chances = self.rewards + self.discount * self.later, self.chances
        if self.alive is None:
            return totals, chances
        totals = torch.cat([totals, self.rewards.expand_as(totals)])
        return totals, torch.cat([chances * self.alive, chances * (1 - self.alive).clamp(min=0)])

    # All that is taken over the draws goes through these three, which an engine can replace.

    def total(self, chances: Tensor) -> Tensor:
        return chances.sum(0)

    def exponential_mean(self, values: Tensor, chances: Tensor, rate: float) -> Tensor:
        """`_exponential_mean`, with the `chances` as shares of their total."""
        total = chances.sum(0)
        return _exponential_mean(values, chances / total.where(total > 0, 1), rate)

    def tail_mean(self, values: Tensor, chances: Tensor, level: float) -> Tensor:
        """The mean of the worst `level` of the values."""
        values, chances = torch.broadcast_tensors(values, chances)
        values, order = values.sort(dim=0, stable=True)
        below = chances.gather(0, order).cumsum(0).clamp(max=level)
        return (values * below.diff(dim=0, prepend=torch.zeros_like(below[:1]))).sum(0) / level


@dataclass(frozen=True)
class Preferences:
    """The base of the four kinds."""

    def __post_init__(self) -> None:
        for field in fields(self):
            given = getattr(self, field.name)
            if isinstance(field.default, bool):
                self._require(field.name, isinstance(given, bool), "True or False")
                continue
            if isinstance(given, Tensor) and given.numel() == 1 and not given.requires_grad:
                given = given.item()
            is_number = isinstance(given, numbers.Real) and math.isfinite(given)
            self._require(field.name, is_number, "a finite number, without a gradient")
            object.__setattr__(self, field.name, float(given))

    def _require(self, name: str, holds: bool, wanted: str) -> None:
        if not holds:
            given = getattr(self, name)
            raise ModelError(f"{type(self).__name__}'s {name} must be {wanted}, not {given!r}.")


@dataclass(frozen=True)
class Recursive(Preferences):
    """Preferences that put another mean in the place of the expectation."""

    def __call__(self, prospect: Prospect) -> Tensor:
        """The action values [K, B]."""
        raise NotImplementedError

    def check_reward(self, name: str, reward: Tensor) -> None:
        """Refuse an expected reward of the model `name` that these preferences cannot take."""


def _exponential_mean(values: Tensor, chances: Tensor, rate: float) -> Tensor:
    """log E exp(rate · values) / rate, which at a rate of zero is the mean."""
    if rate == 0:
        return (chances * values).sum(0)
    powers = torch.where(chances > 0, rate * values, -math.inf)
    top = powers.detach().amax(0).nan_to_num(neginf=0.0)
    total = (chances * (powers - top).exp()).sum(0)
    return (total.clamp(min=torch.finfo(total.dtype).tiny).log() + top) / rate


@dataclass(frozen=True)
class RiskSensitive(Recursive):
    """V = −log E exp(−θ (r + β V′)) / θ, where θ is the `aversion`. A negative one seeks risk."""

    aversion: float

    def __call__(self, prospect: Prospect) -> Tensor:
        return prospect.exponential_mean(*prospect.totals(), -self.aversion)


@dataclass(frozen=True)
class CVaR(Recursive):
    """`weight` times the mean of the worst `level` of r + β V′, plus the rest times its mean."""

    level: float
    weight: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require("level", 0 < self.level <= 1, "above 0 and at most 1")
        self._require("weight", 0 <= self.weight <= 1, "from 0 to 1")

    def __call__(self, prospect: Prospect) -> Tensor:
        totals = prospect.totals()
        worst = prospect.tail_mean(*totals, self.level)
        if self.weight == 1:
            return worst
        return self.weight * worst + (1 - self.weight) * prospect.exponential_mean(*totals, 0)


@dataclass(frozen=True)
class EpsteinZin(Recursive):
    """V = [(1 − β) r^ρ + β (E V′^(1−γ))^(ρ/(1−γ))]^(1/ρ), with its limits where ρ or 1 − γ is zero.

    γ is the `risk_aversion`, and ρ = 1 − 1/`elasticity`. The reward r is positive consumption, and
    reads no shock. The chance of going on multiplies the second β, and E is over those who do. So
    that term is absent after the last period, unless the model has a positive `final_value`.
    """

    risk_aversion: float
    elasticity: float

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require("risk_aversion", self.risk_aversion >= 0, "0 or more")
        self._require("elasticity", self.elasticity > 0, "positive")

    def __call__(self, prospect: Prospect) -> Tensor:
        """A value is never quite zero, and so a `later` of zero says that nothing follows."""
        tiny, beta = torch.finfo(prospect.later.dtype).tiny, prospect.discount[0]
        chances = prospect.chances * (prospect.later != 0)
        chances = chances if prospect.alive is None else chances * prospect.alive
        going, rho = prospect.total(chances), 1 - 1 / self.elasticity
        now, later = (own.clamp(min=tiny).log() for own in (prospect.rewards[0], prospect.later))
        sure = prospect.exponential_mean(later, chances, 1 - self.risk_aversion)
        now, sure, *weights = torch.broadcast_tensors(now, sure, 1 - beta, beta * going)
        logs = _exponential_mean(torch.stack([now, sure]), torch.stack(weights), rho)
        return logs.exp().clamp(min=tiny)

    def check_reward(self, name: str, reward: Tensor) -> None:
        finite = reward.nan_to_num(neginf=0.0)
        floor = -(torch.finfo(reward.dtype).eps ** 0.5) * finite.amax().clamp(min=1)
        if not passes(lambda: finite >= floor):
            raise ModelError(
                f"{name} has EpsteinZin, so its reward is consumption, but one is "
                f"{finite.min():g}. Return consumption and not its utility, and keep it positive "
                "with action_bounds."
            )


@dataclass(frozen=True)
class PresentBias(Preferences):
    """Choose by r + `bias` · β V′. V follows those choices or, if `naive`, the unbiased ones."""

    bias: float
    naive: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require("bias", self.bias > 0, "positive")


def certain(preferences: Recursive, values: Tensor, chances: Tensor, discount: Any) -> Tensor:
    """The sure next value [B] that is as good as these [S, B], whatever else is uncertain."""
    if isinstance(preferences, EpsteinZin):
        tiny, rate = torch.finfo(values.dtype).tiny, 1 - preferences.risk_aversion
        return _exponential_mean(values.clamp(min=tiny).log(), chances, rate).exp().clamp(min=tiny)
    if not isinstance(preferences, RiskSensitive):
        raise ModelError(
            f"{type(preferences).__name__} cannot be taken over the IID states apart from the "
            "shocks. Declare each as an Interval or a Discrete, and let a shock set it."
        )
    if discount == 0:
        return _exponential_mean(values, chances, 0)
    return _exponential_mean(discount * values, chances, -preferences.aversion) / discount
