"""Options with early exercise."""

import torchfvi as fvi
from torchfvi_envs.finance.american_put import AmericanPut
from torchfvi_envs.finance.max_call import MaxCall

MODELS = [
    fvi.Registration(
        "AmericanPut-v0",
        AmericanPut,
        {"approximator": fvi.Linear(1500), "sampler": fvi.Quadrature(32)},
    ),
    fvi.Registration(
        "MaxCall-v0", MaxCall, {"approximator": fvi.Simplex(100), "sampler": fvi.Sobol(64)}
    ),
]
