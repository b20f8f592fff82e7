"""Gymnasium's Acrobot-v1: swing the tip of two hanging links up, with a motor at the elbow only."""

import math
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Uniform

import torchfvi as fvi
from torchfvi.rl.canvas import BLUE, GREY, ORANGE, Canvas

GRAVITY = 9.8


class Acrobot(fvi.SDP):
    """Raise the tip one link above the pivot in the fewest steps. Angles are zero when it hangs.

    The box of speeds is narrower than their limits: the tip is up before they are reached.
    """

    def __init__(
        self,
        torques: tuple[float, ...] = (-1.0, 0.0, 1.0),
        torque_noise: float = 0.0,
        masses: tuple[float, float] = (1.0, 1.0),
        centres: tuple[float, float] = (0.5, 0.5),
        upper_length: float = 1.0,
        inertia: float = 1.0,
        max_speeds: tuple[float, float] = (4 * math.pi, 9 * math.pi),
        dt: float = 0.2,
        discount: float = 0.99,
    ) -> None:
        angle = fvi.Interval(-math.pi, math.pi, periodic=True)
        shoulder, elbow = min(max_speeds[0], 6), min(max_speeds[1], 12)
        super().__init__(
            states={
                "shoulder": angle,
                "elbow": angle,
                "shoulder_speed": fvi.Interval(-shoulder, shoulder),
                "elbow_speed": fvi.Interval(-elbow, elbow),
            },
            actions={"torque": fvi.Discrete([float(torque) for torque in torques])},
            discount=discount,
        )
        self.torque_noise, self.max_speeds, self.dt = torque_noise, tuple(max_speeds), dt
        # The constants of the mass matrix, and the weight that acts about each joint.
        self.lower = masses[1] * centres[1] ** 2 + inertia
        self.whole = masses[0] * centres[0] ** 2 + masses[1] * upper_length**2 + inertia
        self.whole += self.lower
        self.coupling = masses[1] * upper_length * centres[1]
        self.upper_weight = GRAVITY * (masses[0] * centres[0] + masses[1] * upper_length)
        self.lower_weight = GRAVITY * masses[1] * centres[1]

    @classmethod
    def like(cls, env: Any) -> Self:
        """The twin of Gymnasium's own environment, as it is now set."""
        if env.book_or_nips == "nips" or len(env.AVAIL_TORQUE) != env.action_space.n:
            raise ValueError(
                "Acrobot's twin has the book's dynamics, not those of book_or_nips='nips', and one "
                "action for each torque. Use torchfvi.from_env for this environment."
            )
        return cls(
            tuple(env.AVAIL_TORQUE),
            env.torque_noise_max,
            (env.LINK_MASS_1, env.LINK_MASS_2),
            (env.LINK_COM_POS_1, env.LINK_COM_POS_2),
            env.LINK_LENGTH_1,
            env.LINK_MOI,
            (env.MAX_VEL_1, env.MAX_VEL_2),
            env.dt,
        )

    def shocks(self, x: Any, a: Any) -> dict[str, Any]:
        noise = self.torque_noise
        return {"noise": Uniform(-noise, noise)} if noise > 0 else {}

    def rates(self, state: list[Tensor], torque: Tensor) -> list[Tensor]:
        """The time derivative of the state, from Lagrange's equations M(q) q̈ = forces."""
        shoulder, elbow, v, w = state
        along, across = self.coupling * elbow.cos(), self.coupling * elbow.sin()
        hanging = self.lower_weight * torch.sin(shoulder + elbow)
        at_shoulder = across * w * (w + 2 * v) - self.upper_weight * shoulder.sin() - hanging
        at_elbow = torque - (across * v * v + hanging)
        whole, shared = self.whole + 2 * along, self.lower + along
        determinant = whole * self.lower - shared * shared
        return [
            v,
            w,
            (self.lower * at_shoulder - shared * at_elbow) / determinant,
            (whole * at_elbow - shared * at_shoulder) / determinant,
        ]

    def transition(self, x: Any, a: Any, u: Any) -> fvi.Transition:
        torque = a.torque + u.noise if self.torque_noise > 0 else a.torque
        start = [x[name] for name in self.states]
        # One step of the classical Runge-Kutta method.
        slope = self.rates(start, torque)
        end = _moved(start, slope, self.dt / 6)
        for reach, weight in ((1 / 2, 1 / 3), (1 / 2, 1 / 3), (1, 1 / 6)):
            slope = self.rates(_moved(start, slope, reach * self.dt), torque)
            end = _moved(end, slope, weight * self.dt)
        end[2:] = [v.clamp(-most, most) for v, most in zip(end[2:], self.max_speeds, strict=True)]
        up = end[0].cos() + torch.cos(end[0] + end[1]) < -1
        state = dict(zip(self.states, end, strict=True))
        return fvi.Transition(state, torch.where(up, 0.0, -1.0), up)

    def initial_state(self) -> dict[str, Any]:
        return dict.fromkeys(self.states, Uniform(-0.1, 0.1))

    def observe(self, x: Any) -> list[Tensor]:
        angles = [x.shoulder.cos(), x.shoulder.sin(), x.elbow.cos(), x.elbow.sin()]
        return [*angles, x.shoulder_speed, x.elbow_speed]

    def state_from(self, observation: Tensor) -> dict[str, Tensor]:
        shown = observation.unbind(-1)
        angles = torch.atan2(shown[1], shown[0]), torch.atan2(shown[3], shown[2])
        return dict(zip(self.states, [*angles, *shown[4:]], strict=True))

    def observation_bounds(self) -> tuple[list[float], list[float]]:
        high = [1, 1, 1, 1, *self.max_speeds]
        return [-end for end in high], high

    def draw(self, x: Any) -> np.ndarray:
        canvas = Canvas((-3.3, 3.3), (-2.2, 2.2))
        canvas.line([(-2.2, 1), (2.2, 1)], 2, GREY)
        joint = math.sin(x.shoulder), -math.cos(x.shoulder)
        turn = x.shoulder + x.elbow
        canvas.line(
            [(0, 0), joint, (joint[0] + math.sin(turn), joint[1] - math.cos(turn))], 12, BLUE
        )
        canvas.disc((0, 0), 12)
        canvas.disc(joint, 12, ORANGE)
        return canvas.pixels


def _moved(state: list[Tensor], rates: list[Tensor], time: float) -> list[Tensor]:
    return [torch.add(value, rate, alpha=time) for value, rate in zip(state, rates, strict=True)]
