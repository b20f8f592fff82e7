"""Inventories, fleets, storage and replacement."""

import torchfvi as fvi
from torchfvi_envs.operations.automobile import Automobile
from torchfvi_envs.operations.battery import Battery
from torchfvi_envs.operations.car_rental import CarRental
from torchfvi_envs.operations.inventory import Inventory
from torchfvi_envs.operations.lost_sales import LostSales
from torchfvi_envs.operations.perishable import PerishableInventory
from torchfvi_envs.operations.pipeline import Pipeline

MODELS = [
    fvi.Registration("Automobile-v0", Automobile, max_episode_steps=200),
    fvi.Registration("Battery-v0", Battery, max_episode_steps=168),
    fvi.Registration("CarRental-v0", CarRental, max_episode_steps=100),
    fvi.Registration("Inventory-v0", Inventory, max_episode_steps=200),
    fvi.Registration("LostSales-v0", LostSales, max_episode_steps=200),
    fvi.Registration("PerishableInventory-v0", PerishableInventory, max_episode_steps=365),
    fvi.Registration("Pipeline-v0", Pipeline, max_episode_steps=200),
]
