"""Growth, saving, storage and discrete choice."""

from typing import Any

import numpy as np

import torchfvi as fvi
from torchfvi_envs.economics.aiyagari import Aiyagari
from torchfvi_envs.economics.buffer_stock import BufferStock
from torchfvi_envs.economics.bus_engine import BusEngine
from torchfvi_envs.economics.cake import CakeEating
from torchfvi_envs.economics.epstein_zin import EpsteinZinSaver
from torchfvi_envs.economics.growth import Growth
from torchfvi_envs.economics.household import IncomeFluctuation
from torchfvi_envs.economics.life_cycle_portfolio import LifeCyclePortfolio
from torchfvi_envs.economics.linear_quadratic import LinearQuadratic
from torchfvi_envs.economics.occupational_choice import OccupationalChoice
from torchfvi_envs.economics.rbc import RBC
from torchfvi_envs.economics.retirement import Retirement
from torchfvi_envs.economics.storage import CommodityStorage


def _household_settings(model: IncomeFluctuation) -> dict[str, Any]:
    # The value bends most near the borrowing limit, so the nodes crowd there.
    return {"approximator": fvi.Spline({"assets": model.high * np.linspace(0, 1, 200) ** 2})}


MODELS = [
    fvi.Registration(
        "Growth-v0",
        Growth,
        {"approximator": fvi.Linear(150), "sampler": fvi.Sobol(64)},
        max_episode_steps=200,
    ),
    fvi.Registration(
        "CakeEating-v0", CakeEating, {"approximator": fvi.Linear(500)}, max_episode_steps=250
    ),
    fvi.Registration(
        "LinearQuadratic-v0",
        LinearQuadratic,
        {"approximator": fvi.Spline(20), "sampler": fvi.Quadrature(3)},
        max_episode_steps=200,
    ),
    fvi.Registration(
        "CommodityStorage-v0",
        CommodityStorage,
        {"approximator": fvi.Spline(400), "sampler": fvi.Quadrature(200)},
        max_episode_steps=200,
    ),
    fvi.Registration(
        "RBC-v0",
        RBC,
        lambda model: {"approximator": fvi.Linear(model.points), "tolerance": 1e-8},
        max_episode_steps=200,
    ),
    fvi.Registration(
        "IncomeFluctuation-v0", IncomeFluctuation, _household_settings, max_episode_steps=250
    ),
    fvi.Registration(
        "Retirement-v0", Retirement, {"approximator": fvi.Linear(300), "sampler": fvi.Quadrature(5)}
    ),
    fvi.Registration(
        "BufferStock-v0",
        BufferStock,
        {"approximator": fvi.Spline(200), "sampler": fvi.Quadrature(9)},
        max_episode_steps=250,
    ),
    fvi.Registration(
        "LifeCyclePortfolio-v0",
        LifeCyclePortfolio,
        {"approximator": fvi.Spline(500), "sampler": fvi.Quadrature(4)},
    ),
    fvi.Registration(
        "EpsteinZinSaver-v0",
        EpsteinZinSaver,
        {"approximator": fvi.Spline(200), "sampler": fvi.Quadrature(7)},
        max_episode_steps=150,
    ),
    fvi.Registration("Aiyagari-v0", Aiyagari, _household_settings, max_episode_steps=250),
    fvi.Registration("OccupationalChoice-v0", OccupationalChoice),
    fvi.Registration("BusEngine-v0", BusEngine, max_episode_steps=300),
]
