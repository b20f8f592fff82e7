"""Solutions and states that the tests of files share."""

import functools
import math
import warnings

import numpy as np
import torch

import torchfvi as fvi
from tests.files.stored.models import CASES


def solve(model, **settings):
    """`solve`, for grids that are too coarse to be good."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fvi.BoxWarning)
        warnings.filterwarnings("ignore", "The fit of .* is too coarse")
        warnings.filterwarnings("ignore", "Chebyshev")
        return fvi.solve(model, **settings)


@functools.cache
def solved(name):
    make, settings = CASES[name]
    return solve(make(), **settings)


def random_states(model, count, seed=0, box=None):
    """States [count, d] inside the box."""
    random, columns = np.random.default_rng(seed), []
    for name, variable in model.states.items():
        for _ in range(variable.size or 1):
            if isinstance(variable, fvi.IID):
                columns.append(torch.tensor(random.uniform(-0.5, 0.5, count)))
            elif isinstance(variable, fvi.Interval) and math.isinf(variable.high):
                columns.append(torch.tensor(random.uniform(*box[name], count)))
            elif isinstance(variable, fvi.Interval):
                columns.append(variable.from_unit(torch.tensor(random.uniform(0.1, 0.9, count))))
            else:
                columns.append(variable.values[random.integers(variable.n, size=count)].double())
    return torch.stack(columns, 1)


def answers(solution, states):
    """The values and the actions in each period."""
    periods = range(solution.model.horizon or 1)
    return {
        "values": [solution.value(states, t).tolist() for t in periods],
        "actions": [solution.policy(states, t).tolist() for t in periods],
    }
