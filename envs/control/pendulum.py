"""Gymnasium's Pendulum-v1: swing a rod upright with too weak a motor, and hold it there."""

import math
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Uniform

import torchfvi as fvi
from torchfvi.rl.canvas import BLUE, Canvas


class Pendulum(fvi.SDP):
    """Swing a rod upright and hold it there. The angle is zero at the top."""

    def __init__(
        self,
        g: float = 10.0,
        mass: float = 1.0,
        length: float = 1.0,
        max_speed: float = 8.0,
        max_torque: float = 2.0,
        dt: float = 0.05,
        discount: float = 0.99,
    ) -> None:
        super().__init__(
            states={
                "angle": fvi.Interval(-math.pi, math.pi, periodic=True),
                "speed": fvi.Interval(-max_speed, max_speed),
            },
            actions={"torque": fvi.Interval(-max_torque, max_torque)},
            discount=discount,
        )
        self.g, self.mass, self.length, self.max_speed, self.dt = g, mass, length, max_speed, dt

    @classmethod
    def like(cls, env: Any) -> Self:
        """The twin of Gymnasium's own environment, as it is now set."""
        return cls(env.g, env.m, env.l, env.max_speed, env.max_torque, env.dt)

    def transition(self, x: Any, a: Any, u: Any) -> fvi.Transition:
        # A uniform rod about its end has the moment of inertia m l² / 3.
        falling = x.speed + 1.5 * self.g / self.length * self.dt * x.angle.sin()
        pushed = falling + 3 * self.dt / (self.mass * self.length**2) * a.torque
        speed = pushed.clamp(-self.max_speed, self.max_speed)
        from_top = (x.angle + math.pi) % math.tau - math.pi
        reward = -(from_top**2 + 0.1 * x.speed**2) - 0.001 * a.torque**2
        return fvi.Transition({"angle": x.angle + self.dt * speed, "speed": speed}, reward)

    def initial_state(self) -> dict[str, Any]:
        return {"speed": Uniform(-1.0, 1.0)}

    def observe(self, x: Any) -> list[Tensor]:
        return [x.angle.cos(), x.angle.sin(), x.speed]

    def state_from(self, observation: Tensor) -> dict[str, Tensor]:
        cos, sin, speed = observation.unbind(-1)
        return {"angle": torch.atan2(sin, cos), "speed": speed}

    def observation_bounds(self) -> tuple[list[float], list[float]]:
        return [-1, -1, -self.max_speed], [1, 1, self.max_speed]

    def draw(self, x: Any) -> np.ndarray:
        canvas = Canvas((-1.8, 1.8), (-1.2, 1.2))
        canvas.line([(0, 0), (-math.sin(x.angle), math.cos(x.angle))], 22, BLUE)
        canvas.disc((0, 0), 10)
        return canvas.pixels
