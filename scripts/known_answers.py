"""Solve the ready models by their recommended settings: the table of docs/models.md.

Usage: python -m scripts.known_answers
"""

from collections.abc import Callable
from typing import Any

import torch

import torchfvi as fvi
from scripts.reproductions.drawing import print_table
from torchfvi_envs.economics.euler import growth_residuals, storage_residuals

_SHARES = torch.linspace(0, 1, 40, dtype=torch.float64)


def growth(s: Any) -> str:
    y = 0.05 + 2.95 * _SHARES
    policy = (s.policy(y[:, None])[:, 0] - s.model.exact_policy(y)).abs().max()
    value = (s.value(y[:, None]) - s.model.exact_value(y)).abs().max()
    euler = growth_residuals(s, y).abs().max()
    return f"errors: policy {policy:.0e}, value {value:.0e}, Euler {euler:.0e}"


def quadratic(s: Any) -> str:
    states = torch.cartesian_prod(-0.8 + 0.6 * _SHARES, 28.8 + 0.4 * _SHARES)
    error = s.policy(states)[:, 0] - s.model.exact_policy(*states.T)
    return f"policy error {error.abs().max():.0e}"


def rbc(s: Any) -> str:
    check = s.policy([[s.nodes[:, 0].unique()[999].item(), 1.0]]).item()
    error = s.policy(s.nodes)[:, 0] - s.model.exact_policy(*s.nodes.T)
    return f"{check:.6f}; policy error {error.abs().max():.0e}"


def automobile(s: Any) -> str:
    bought = s.policy(s.nodes)[:, 0]
    kept, (age,) = s.nodes[bought < 0, 0], bought[bought >= 0].unique()
    return f"{s.gain:.4f}; {kept.min():g} to {kept.max():g}, {age:g}"


def inventory(s: Any) -> str:
    stock, level = s.nodes[:, 0], s.policy(s.nodes)[:, 0]
    return f"({stock[level > stock].max():g}, {level[0]:g}), {-s.gain:.3f}"


def values(states: list[list[float]], digits: int) -> Callable[[Any], str]:
    return lambda s: ", ".join(f"{value:.{digits}f}" for value in s.value(states))


ANSWERS: dict[str, tuple[str, Callable[[Any], str]]] = {
    "Growth-v0": ("the closed form, for y in [0.05, 3]", growth),
    "CakeEating-v0": ("eat 4%", lambda s: f"{s.policy([[1.0]]).item():.4%}"),
    "LinearQuadratic-v0": ("the Riccati policy", quadratic),
    "CommodityStorage-v0": (
        "no Euler residual, for supply in [0.5, 4.5]",
        lambda s: f"{storage_residuals(s, 0.5 + 4 * _SHARES).abs().max():.0e}",
    ),
    "RBC-v0": ("k′ = 0.146549 at node 999; the closed form", rbc),
    "AmericanPut-v0": (
        "4.478, 3.250, 2.314, 1.617, 1.110 at 36, 38, …, 44",
        values([[36], [38], [40], [42], [44]], 4),
    ),
    "Automobile-v0": ("gain -150.9458; keep at 3 to 25, else buy at 12", automobile),
    "CarRental-v0": ("V(0, 0) = 421.414063, V(20, 20) = 636.989607", values([[0, 0], [20, 20]], 6)),
    "Inventory-v0": ("(s, S) = (6, 40), cost 35.022", inventory),
    "PerishableInventory-v0": ("V(0, 0) = -1510.470", values([[0, 0]], 3)),
}

if __name__ == "__main__":
    rows = [[f"`{name}`", known, ours(fvi.solve(name))] for name, (known, ours) in ANSWERS.items()]
    print_table(["Model", "Known answer", "Ours"], rows)
