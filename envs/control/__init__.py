"""Torch twins of Gymnasium's classic control and Blackjack, under Gymnasium's own names."""

from dataclasses import replace
from typing import Any

import torch

import torchfvi as fvi
from torchfvi_envs.control.acrobot import Acrobot
from torchfvi_envs.control.blackjack import Blackjack
from torchfvi_envs.control.cart_pole import CartPole
from torchfvi_envs.control.mountain_car import MountainCar, MountainCarContinuous
from torchfvi_envs.control.pendulum import Pendulum
from torchfvi_envs.control.zoo import ZOO

__all__ = ["MODELS", "Acrobot", "CartPole", "MountainCar", "MountainCarContinuous", "Pendulum"]


def _twin(name: str, model: Any, steps: int, **settings: Any) -> fvi.Registration:
    # A hundredth of one step's reward changes no decision that matters.
    settings = {"tolerance": 1e-2} | settings
    return fvi.Registration(name, model, settings, steps, name, model.like, ZOO[name])


def _scan_only(points: int) -> fvi.Search:
    """Refining between so many actions costs more time than it gains in return."""
    return fvi.Search(scan=points, tolerance=1 / (points - 1))


_ACROBOT = _twin(
    "Acrobot-v1",
    Acrobot,
    500,
    approximator=fvi.Linear({"shoulder": 24, "elbow": 24, "shoulder_speed": 25, "elbow_speed": 25}),
    dtype=torch.float32,
    tolerance=0.05,
)


def _acrobot_settings(model: Acrobot) -> dict[str, Any]:
    """Look as far ahead as 3⁷ paths reach. Noise would multiply them by its draws at each step."""
    settings, torques = _ACROBOT.settings_for(model), model.actions["torque"]
    if model.torque_noise:
        return settings | {"sampler": fvi.Quadrature(3)}
    assert isinstance(torques, fvi.Discrete)
    return settings | {"lookahead": max(k for k in range(1, 8) if k == 1 or torques.n**k <= 3**7)}


MODELS = [
    _twin(
        "Pendulum-v1",
        Pendulum,
        200,
        approximator=fvi.Linear({"angle": 300, "speed": 201}),
        search=_scan_only(11),
    ),
    _twin("MountainCar-v0", MountainCar, 200, approximator=fvi.Linear(200)),
    _twin(
        "MountainCarContinuous-v0",
        MountainCarContinuous,
        999,
        approximator=fvi.Linear(300),
        search=_scan_only(41),
    ),
    _twin(
        "CartPole-v1",
        CartPole,
        500,
        approximator=fvi.Linear({"position": 7, "velocity": 15, "angle": 11, "spin": 13}),
    ),
    replace(_ACROBOT, settings=_acrobot_settings),
    fvi.Registration("Blackjack-v1", Blackjack, twin_of="Blackjack-v1", from_twin=Blackjack.like),
]
