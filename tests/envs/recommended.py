"""Solving a registered model, with other parameters, by its recommended settings."""

import torch

import torchfvi as fvi
from torchfvi.model.registry import lookup


def solved(name, **parameters):
    registration = lookup(name)
    model = registration.make(**parameters)
    return fvi.solve(model, **registration.settings_for(model))


def between(low, high, count):
    return torch.linspace(low, high, count, dtype=torch.float64)
