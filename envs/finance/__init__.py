"""Options with early exercise."""

from typing import Any

import numpy as np
from scipy import special

import torchfvi as fvi
from torchfvi_envs.finance.american_put import AmericanPut
from torchfvi_envs.finance.max_call import MaxCall

_MAX_CALL_SIZES = {1: (500, 64), 2: (90, 16), 3: (30, 5), 4: (16, 3), 5: (11, 2), 6: (7, 2)}
"""By the number of assets: the nodes per price, and the quadrature nodes per shock."""


def _max_call_settings(model: Any) -> dict[str, Any]:
    """Nodes at the quantiles of a lognormal law, where prices are likely to be.

    `Simplex` cuts its cells along the diagonals, which is where the payoff has its kinks.
    """
    count, draws = _MAX_CALL_SIZES.get(model.assets, (5, None))
    centre = 1.05 * (model.spot * model.strike) ** 0.5
    scores = special.ndtri(np.arange(count - 1) / (count - 1))
    nodes = centre * np.exp(1.15 * model.spread * model.horizon**0.5 * scores)
    high = model.states["prices"].high
    return {
        "approximator": fvi.Simplex({"prices": np.append(nodes[nodes < high], high)}),
        "sampler": fvi.Quadrature(draws) if draws else fvi.Sobol(64),
    }


MODELS = [
    fvi.Registration(
        "AmericanPut-v0",
        AmericanPut,
        {"approximator": fvi.Linear(1500), "sampler": fvi.Quadrature(32)},
    ),
    fvi.Registration("MaxCall-v0", MaxCall, _max_call_settings),
]
