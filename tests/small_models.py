"""Small models that the core's tests share, with their exact answers where those are known."""

import math
import warnings

import numpy as np
import pytest
import torch
from torch import distributions as dist

import torchfvi as fvi

_TOO_COARSE = "The fit of .* is too coarse"
COARSE = pytest.mark.filterwarnings(f"ignore:{_TOO_COARSE}")
"""For tests whose nodes are few on purpose."""

_SETTINGS = ("horizon", "temperature", "average_reward", "preferences")

GRID_AVERAGERS = {
    "linear": fvi.Linear,
    "nearest": fvi.Nearest,
    "nearest-3": lambda points: fvi.Nearest(points, k=3),
    "simplex": fvi.Simplex,
    "spline": fvi.Spline,
    "cubic": lambda points: fvi.Spline(points, degree=3),
    "gaussian": fvi.Kernel,
    "exponential": lambda points: fvi.Kernel(points, kernel="exponential"),
    "epanechnikov": lambda points: fvi.Kernel(points, kernel="epanechnikov"),
}
SCATTERED_AVERAGERS = {
    name: make for name, make in GRID_AVERAGERS.items() if name not in ("linear", "spline", "cubic")
}
FAMILIES = {
    name: GRID_AVERAGERS[name] for name in ("linear", "nearest", "simplex", "spline", "gaussian")
}


def model_of(states, actions, transition, discount=0.9, **rest):
    """A model called Toy, from functions. `transition` may return a Transition's arguments."""

    def step(x, a, u):
        result = transition(x, a, u)
        return fvi.Transition(*result) if isinstance(result, tuple) else result

    settings = {name: rest.pop(name) for name in _SETTINGS if name in rest}
    methods = {name: staticmethod(f) for name, f in (rest | {"transition": step}).items()}
    kind = type("Toy", (fvi.SDP,), methods)
    return kind(states=states, actions=actions, discount=discount, **settings)


def solve(model, **options):
    """`fvi.solve` on the CPU, for tests that mind neither a small box nor a coarse fit."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fvi.BoxWarning)
        warnings.filterwarnings("ignore", _TOO_COARSE)
        return fvi.solve(model, **{"device": "cpu"} | options)


def close(found, expected, atol=1e-6, rtol=0.0):
    """Assert that two arrays agree, infinite entries included."""
    found, expected = (
        v.detach().cpu().numpy() if isinstance(v, torch.Tensor) else v for v in (found, expected)
    )
    np.testing.assert_allclose(found, expected, rtol=rtol, atol=atol, equal_nan=False)


class Growth(fvi.SDP):
    """Brock and Mirman's model."""

    def __init__(self, output=None, alpha=0.33, discount=0.95, **settings):
        super().__init__(
            states={"y": output or fvi.Interval(1e-3, 8, log=True)},
            actions={"k": fvi.Interval(0, 8)},
            discount=discount,
            **settings,
        )
        self.alpha, self.sigma = alpha, 0.25

    def shocks(self, x, a):
        return {"z": dist.LogNormal(0.0, self.sigma)}

    def action_bounds(self, x, a):
        return {"k": (0, x.y)}

    def transition(self, x, a, u):
        return fvi.Transition({"y": u.z * a.k**self.alpha}, torch.log(x.y - a.k))

    def log_density(self, x, a, y):
        return dist.LogNormal(self.alpha * a.k.log(), self.sigma).log_prob(y.y)

    def exact_policy(self, y):
        return self.alpha * self.discount * y

    def exact_value(self, y):
        saved = self.alpha * self.discount
        level = math.log(1 - saved) + saved * math.log(saved) / (1 - saved)
        return level / (1 - self.discount) + np.log(y) / (1 - saved)


def cake(size, utility=torch.log, **rest):
    """Cake eating. With log utility, 4% a period is best."""
    return model_of(
        {"cake": size},
        {"eaten": fvi.Interval(0, 1)},
        lambda x, a, u: ({"cake": x.cake - a.eaten}, utility(a.eaten)),
        0.96,
        action_bounds=lambda x, a: {"eaten": (0, x.cake)},
        initial_state=lambda: {"cake": 1.0},
        **rest,
    )


def drift(discount=0.9, scale=1.0, actions=None, **rest):
    """Two continuous states, one of them shocked, and a reward with several peaks."""
    return model_of(
        {"p": fvi.Interval(-1, 1), "q": fvi.Interval(0, 2)},
        {"push": actions or fvi.Discrete([-0.37, 0.02, 0.41])},
        lambda x, a, u: (
            {"p": 0.61 * x.p + a.push + u.e, "q": 0.53 * x.q + 0.31 * x.p + 0.4713},
            scale * (torch.sin(5 * x.p + 3 * a.push) * x.q - a.push**2),
        ),
        discount,
        shocks=lambda x, a: {"e": dist.Normal(0.0, 0.13)},
        **rest,
    )


def one_shot(reward, actions, **rest):
    """One decision at a state s in [0, 1]: its value is the maximum of `reward(x, a)`."""
    return model_of(
        {"s": fvi.Interval(0, 1)}, actions, lambda x, a, u: ({"s": x.s}, reward(x, a)), 0.0, **rest
    )


def random_table(seed, states, actions, successors=3):
    """Rewards [S, A] and transitions [S, A, S]."""
    random = np.random.default_rng(seed)
    transitions = np.zeros((states, actions, states))
    for row in transitions.reshape(-1, states):
        np.add.at(row, random.integers(states, size=successors), random.dirichlet([1] * successors))
    return random.normal(size=(states, actions)), transitions


def table_values(rewards, transitions, discount):
    """The exact values [S] and action values [S, A] of a table, by Howard's method."""
    rows, policy = np.arange(len(rewards)), rewards.argmax(1)
    while True:
        system = np.eye(len(rows)) - discount * transitions[rows, policy]
        values = np.linalg.solve(system, rewards[rows, policy])
        q = rewards + discount * transitions @ values
        better = q.max(1) > q[rows, policy] + 1e-13 * np.abs(values).max()
        if not better.any():
            return values, q
        policy = np.where(better, q.argmax(1), policy)
