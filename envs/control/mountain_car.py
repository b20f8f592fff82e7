"""Gymnasium's two mountain cars: rock a weak car back and forth until it climbs out of a valley."""

import math
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Uniform

import torchfvi as fvi
from torchfvi.rl.canvas import BLUE, ORANGE, Canvas


class Valley(fvi.SDP):
    """The track and the car, which both problems share. The height is sin(3 · position)."""

    def __init__(
        self,
        push: fvi.Interval | fvi.Discrete,
        track: tuple[float, float],
        max_speed: float,
        gravity: float,
        goal: tuple[float, float],
        discount: float,
    ) -> None:
        super().__init__(
            states={
                "position": fvi.Interval(*track),
                "velocity": fvi.Interval(-max_speed, max_speed),
            },
            actions={"push": push},
            discount=discount,
        )
        (self.left, self.right), self.max_speed, self.gravity = track, max_speed, gravity
        self.goal_position, self.goal_velocity = goal

    def drive(self, x: Any, thrust: Tensor) -> tuple[dict[str, Tensor], Tensor]:
        """The next state, and whether the car has arrived."""
        velocity = x.velocity - self.gravity * torch.cos(3 * x.position) + thrust
        velocity = velocity.clamp(-self.max_speed, self.max_speed)
        position = (x.position + velocity).clamp(self.left, self.right)
        velocity = torch.where((position <= self.left) & (velocity < 0), 0.0, velocity)
        arrived = (position >= self.goal_position) & (velocity >= self.goal_velocity)
        return {"position": position, "velocity": velocity}, arrived

    def initial_state(self) -> dict[str, Any]:
        return {"position": Uniform(-0.6, -0.4), "velocity": 0.0}

    def observation_bounds(self) -> tuple[list[float], list[float]]:
        return [self.left, -self.max_speed], [self.right, self.max_speed]

    def draw(self, x: Any) -> np.ndarray:
        canvas = Canvas((self.left - 0.05, self.right + 0.05), (-1.2, 1.6))
        canvas.line((p, math.sin(3 * p)) for p in np.linspace(self.left, self.right, 60))
        summit = math.sin(3 * self.goal_position)
        canvas.line([(self.goal_position, summit), (self.goal_position, summit + 0.4)], 4, ORANGE)
        canvas.disc((float(x.position), math.sin(3 * x.position) + 0.12), 22, BLUE)
        return canvas.pixels


class MountainCar(Valley):
    """Reach the hilltop in the fewest steps, by pushing left, right or not at all."""

    def __init__(
        self,
        goal_velocity: float = 0.0,
        goal_position: float = 0.5,
        force: float = 0.001,
        gravity: float = 0.0025,
        max_speed: float = 0.07,
        min_position: float = -1.2,
        max_position: float = 0.6,
        discount: float = 0.999,
    ) -> None:
        track, goal = (min_position, max_position), (goal_position, goal_velocity)
        super().__init__(fvi.Discrete(3), track, max_speed, gravity, goal, discount)
        self.force = force

    @classmethod
    def like(cls, env: Any) -> Self:
        """The twin of Gymnasium's own environment, as it is now set."""
        return cls(force=env.force, gravity=env.gravity, **_shared_settings(env))

    def transition(self, x: Any, a: Any, u: Any) -> fvi.Transition:
        state, arrived = self.drive(x, self.force * (a.push - 1))
        return fvi.Transition(state, -1.0, arrived)


class MountainCarContinuous(Valley):
    """Reach the hilltop, which pays 100, with the least squared force."""

    def __init__(
        self,
        goal_velocity: float = 0.0,
        goal_position: float = 0.45,
        power: float = 0.0015,
        min_action: float = -1.0,
        max_action: float = 1.0,
        max_speed: float = 0.07,
        min_position: float = -1.2,
        max_position: float = 0.6,
        discount: float = 0.9997,
    ) -> None:
        track, goal = (min_position, max_position), (goal_position, goal_velocity)
        push = fvi.Interval(min_action, max_action)
        super().__init__(push, track, max_speed, 0.0025, goal, discount)
        self.power = power

    @classmethod
    def like(cls, env: Any) -> Self:
        """The twin of Gymnasium's own environment, as it is now set."""
        limits = {"min_action": env.min_action, "max_action": env.max_action}
        return cls(power=env.power, **limits, **_shared_settings(env))

    def transition(self, x: Any, a: Any, u: Any) -> fvi.Transition:
        state, arrived = self.drive(x, self.power * a.push)
        return fvi.Transition(state, 100.0 * arrived - 0.1 * a.push**2, arrived)


def _shared_settings(env: Any) -> dict[str, float]:
    names = "goal_velocity", "goal_position", "max_speed", "min_position", "max_position"
    return {name: getattr(env, name) for name in names}
