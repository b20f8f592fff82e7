"""Gymnasium's CartPole-v1: keep a pole upright on a cart, by pushing the cart left or right."""

import math
from typing import Any, Self

import numpy as np
import torch
from torch.distributions import Uniform

import torchfvi as fvi
from torchfvi.rl.canvas import BLUE, GREY, Canvas


class CartPole(fvi.SDP):
    """Balance a pole on a cart, until the pole leans too far or the cart leaves the track."""

    def __init__(
        self,
        sutton_barto_reward: bool = False,
        gravity: float = 9.8,
        cart_mass: float = 1.0,
        pole_mass: float = 0.1,
        half_length: float = 0.5,
        force: float = 10.0,
        dt: float = 0.02,
        max_position: float = 2.4,
        max_angle: float = math.radians(12),
        semi_implicit: bool = False,
        discount: float = 0.99,
    ) -> None:
        super().__init__(
            states={
                "position": fvi.Interval(-max_position, max_position),
                "velocity": fvi.Interval(-4, 4),
                "angle": fvi.Interval(-max_angle, max_angle),
                "spin": fvi.Interval(-2.5, 2.5),
            },
            actions={"push": fvi.Discrete(2)},
            discount=discount,
        )
        self.sutton_barto_reward, self.semi_implicit = sutton_barto_reward, semi_implicit
        self.gravity, self.force, self.dt = gravity, force, dt
        self.mass, self.pole_mass, self.half_length = cart_mass + pole_mass, pole_mass, half_length
        self.max_position, self.max_angle = max_position, max_angle

    @classmethod
    def like(cls, env: Any) -> Self:
        """The twin of Gymnasium's own environment, as it is now set."""
        if not math.isclose(env.polemass_length, env.masspole * env.length):
            raise ValueError(
                "This CartPole's polemass_length is not masspole * length. Gymnasium works it out "
                "only once, so set it, and total_mass, after changing a mass or the length."
            )
        return cls(
            env._sutton_barto_reward,
            env.gravity,
            env.total_mass - env.masspole,
            env.masspole,
            env.length,
            env.force_mag,
            env.tau,
            env.x_threshold,
            env.theta_threshold_radians,
            env.kinematics_integrator != "euler",
        )

    def transition(self, x: Any, a: Any, u: Any) -> fvi.Transition:
        sin, cos, share = x.angle.sin(), x.angle.cos(), self.pole_mass / self.mass
        drive = self.force / self.mass * (2 * a.push - 1)
        drive = drive + share * self.half_length * x.spin**2 * sin
        tipping = (self.gravity * sin - drive * cos) / (4 / 3 - share * cos**2)
        velocity = x.velocity + self.dt * (drive - share * tipping * cos)
        spin = x.spin + self.dt / self.half_length * tipping
        position = x.position + self.dt * (velocity if self.semi_implicit else x.velocity)
        angle = x.angle + self.dt * (spin if self.semi_implicit else x.spin)
        failed = (position.abs() > self.max_position) | (angle.abs() > self.max_angle)
        reward = torch.where(failed, -1.0, 0.0) if self.sutton_barto_reward else 1.0
        state = {"position": position, "velocity": velocity, "angle": angle, "spin": spin}
        return fvi.Transition(state, reward, failed)

    def initial_state(self) -> dict[str, Any]:
        return dict.fromkeys(self.states, Uniform(-0.05, 0.05))

    def observation_bounds(self) -> tuple[list[float], list[float]]:
        high = [2 * self.max_position, math.inf, 2 * self.max_angle, math.inf]
        return [-end for end in high], high

    def draw(self, x: Any) -> np.ndarray:
        reach, cart = 1.25 * self.max_position, float(x.position)
        canvas = Canvas((-reach, reach), (-reach / 2, reach * 5 / 6))
        canvas.line([(-self.max_position, 0), (self.max_position, 0)], 3, GREY)
        canvas.line([(cart - 0.2, 0), (cart + 0.2, 0)], 24)
        length = 2 * self.half_length
        tip = cart + length * math.sin(x.angle), length * math.cos(x.angle)
        canvas.line([(cart, 0), tip], 8, BLUE)
        return canvas.pixels
