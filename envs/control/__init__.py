"""Torch twins of Gymnasium's classic control environments, under Gymnasium's own names."""

from typing import Any

import torchfvi as fvi
from torchfvi_envs.control.acrobot import Acrobot
from torchfvi_envs.control.cart_pole import CartPole
from torchfvi_envs.control.mountain_car import MountainCar, MountainCarContinuous
from torchfvi_envs.control.pendulum import Pendulum
from torchfvi_envs.control.zoo import ZOO

__all__ = ["MODELS", "Acrobot", "CartPole", "MountainCar", "MountainCarContinuous", "Pendulum"]


def _twin(name: str, model: Any, steps: int, **settings: Any) -> fvi.Registration:
    return fvi.Registration(name, model, settings, steps, name, model.like, ZOO[name])


MODELS = [
    _twin(
        "Pendulum-v1",
        Pendulum,
        200,
        approximator=fvi.Linear({"angle": 200, "speed": 201}),
        search=fvi.Search(scan=11, tolerance=0.1),
        tolerance=1e-2,
    ),
    _twin("MountainCar-v0", MountainCar, 200, approximator=fvi.Linear(200), tolerance=1e-2),
    _twin(
        "MountainCarContinuous-v0",
        MountainCarContinuous,
        999,
        approximator=fvi.Linear(300),
        search=fvi.Search(scan=41, tolerance=0.1),
        tolerance=1e-2,
    ),
    _twin("CartPole-v1", CartPole, 500, approximator=fvi.Linear(15), tolerance=1e-2),
    _twin("Acrobot-v1", Acrobot, 500, approximator=fvi.Linear(25), tolerance=1e-2, lookahead=6),
]
