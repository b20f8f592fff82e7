"""Small solves that between them take every route through the solver."""

import warnings

import torch
from scipy import stats
from torch import distributions as dist

import torchfvi as fvi
from tests.bellman.test_fast_paths import STRUCTURES
from tests.small_models import (
    GRID_AVERAGERS,
    Growth,
    cake,
    drift,
    model_of,
    one_shot,
    random_table,
    solve,
)
from tests.solvers.test_undiscounted import corridor

FEW = {"approximator": fvi.Linear(5), "sampler": fvi.Sobol(4)}
COIN = fvi.Empirical([0.0, 1.1])


def many_shocks(x, a):
    return {
        "e": dist.Gamma(2.0, 1.0),
        "f": stats.norm(0, 1),
        "g": dist.Poisson(0.1 + x.s),
        "h": fvi.Empirical([0, 1]),
        "i": dist.MultivariateNormal(torch.zeros(2), torch.eye(2)),
    }


ON_GRIDS = {
    **{name: (drift(), {"approximator": make(14)}) for name, make in GRID_AVERAGERS.items()},
    "given nodes": (drift(), {"approximator": fvi.Spline({"p": [-1, -0.2, 0, 1.0], "q": 50})}),
    "monte carlo": (drift(), {"sampler": fvi.MonteCarlo(4)}),
    "quadrature": (drift(), {"sampler": fvi.Quadrature(3)}),
    "value iteration": (drift(0.3), {"method": "value"}),
    "initial": (drift(), {"initial": lambda x: x.p}),
    "lookahead": (drift(), {"lookahead": 2}),
    "streamed": (drift(), {"memory_budget": 0, "approximator": fvi.Linear(14)}),
    "multigrid": (Growth(), {"approximator": fvi.Linear(450), "interpolate_policy": True}),
    "dead nodes": (cake(fvi.Interval(0, 1)), {"approximator": fvi.Kernel(20)}),
    "horizon": (drift(horizon=2, final_value=lambda x: x.p), {}),
    "average reward": (drift(1.0, average_reward=True), {"approximator": fvi.Linear(14)}),
    "total reward": (corridor(170, lambda x, a, end: -1, 0.3), {}),
    "slow mixing": (corridor(3100, lambda x, a, end: 1.0 * (x.s % 7 == 0), 0.3, False), {}),
    "table": (fvi.Tabular(*random_table(0, 170, 2), 0.99), {}),
    **{
        f"{n} actions": (
            one_shot(lambda x, a: -(a.v - 0.3).square().sum(-1), {"v": fvi.Interval(0, 1, size=n)}),
            {},
        )
        for n in (2, 3)
    },
    **{
        name: (STRUCTURES[name], {"approximator": fvi.Linear(60 if name == "logit" else 14)})
        for name in (
            "logit",
            "autoregression",
            "log and periodic axes",
            "ends and discounts that vary",
            "repeated successors",
            "independent groups of shocks",
            "vectors",
        )
    },
}
ON_GRIDS["slow mixing"][0].discount = 0.999
ELSEWHERE = {
    **{
        f"scattered {kind.__name__}": (drift(), {"approximator": kind(fvi.Sobol(12))})
        for kind in (fvi.Kernel, fvi.Nearest, fvi.Simplex)
    },
    **{
        f"iid and dependent shocks, horizon {horizon}": (
            model_of(
                {"s": fvi.Interval(0, 1), "e": fvi.IID(dist.Beta(2.0, 2.0)), "f": fvi.IID(COIN)},
                {"c": fvi.Discrete(2)},
                lambda x, a, u: ({"s": x.s * x.e}, a.c * x.f - u.parts[..., 0]),
                shocks=lambda x, a: {
                    "count": dist.Binomial(2, x.e),
                    "parts": lambda u: dist.Multinomial(u.count, torch.ones(2)),
                },
                horizon=horizon,
            ),
            {},
        )
        for horizon in (None, 2)
    },
    "chebyshev": (drift(0.3), {"approximator": fvi.Chebyshev(2)}),
    "density": (Growth(discount=0.5), {"approximator": None, "sampler": fvi.Density(16)}),
    "shocks": (
        model_of(
            {"s": fvi.Interval(0, 1)},
            {"c": fvi.Discrete(2)},
            lambda x, a, u: ({"s": x.s * u.h}, u.e + u.f + u.g + u.i[..., 0]),
            shocks=many_shocks,
        ),
        {},
    ),
}
CASES = ON_GRIDS | ELSEWHERE


def answers(name, device):
    model, options = CASES[name]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Chebyshev is not an averager")
        solution = solve(model, device=device, engine="torch", **FEW | options)
    states = solution.nodes[-3:]
    return solution.value(states), solution.policy(states)
