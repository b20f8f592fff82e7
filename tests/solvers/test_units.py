"""The policy depends neither on units, on a constant in the reward, nor on the order of things."""

import numpy as np
import pytest
import torch
from torch import distributions as dist

import torchfvi as fvi
from tests.small_models import close, model_of, random_table, solve, table_values

CASH = np.array([1.0, 2.0, 5.0])


def saver(unit=1.0, constant=0.0, low=0.2, log=False, gamma=3.0, **rest):
    """`unit` is the mean income."""
    return model_of(
        {"cash": fvi.Interval(low * unit, 20 * unit, log=log)},
        {"c": fvi.Interval(0, 20 * unit)},
        lambda x, a, u: (
            {"cash": 1.02 * (x.cash - a.c) + unit * u.income},
            constant + a.c ** (1 - gamma) / (1 - gamma),
        ),
        0.95,
        shocks=lambda x, a: {"income": dist.LogNormal(-0.02, 0.2)},
        action_bounds=lambda x, a: {"c": (0, x.cash)},
        **rest,
    )


def by_endogenous_grid():
    """The saver's consumption at `CASH`, from the Euler equation."""
    scores, weights = np.polynomial.hermite_e.hermegauss(15)
    income, saved = np.exp(0.2 * scores - 0.02), np.linspace(0, 6, 400) ** 2
    cash = eaten = np.array([0.0, 50.0])
    for _ in range(300):
        later = np.interp(1.02 * saved[:, None] + income, cash, eaten)
        eaten = np.r_[0, (0.95 * 1.02 * later**-3 @ weights / weights.sum()) ** (-1 / 3)]
        cash = eaten + np.r_[0, saved]
    return np.interp(CASH, cash, eaten)


@pytest.mark.parametrize("options", [{"low": 2e-5}, {"low": 2e-5, "log": True}, {"constant": 0.5}])
def test_a_saver_in_dollars_consumes_what_the_euler_equation_says(options):
    solution = solve(saver(5e4, **options), sampler=fvi.Quadrature(7))
    close(solution.policy(5e4 * CASH)[:, 0] / 5e4, by_endogenous_grid(), 0, 0.01)


@pytest.mark.parametrize("settings", [{}, {"horizon": 3}])
@pytest.mark.parametrize(
    ("unit", "dtype"), [(5e4, torch.float64), (3e3, torch.float64), (30.0, torch.float32)]
)
def test_utility_that_rounding_has_swallowed_is_reported(unit, dtype, settings):
    model = saver(unit, 0.25, gamma=5.0, **settings)
    with pytest.warns(fvi.AccuracyWarning, match="constant out of the reward, and rescale"):
        solve(model, approximator=fvi.Linear(30), sampler=fvi.Quadrature(3), dtype=dtype)


@pytest.mark.parametrize("reward", [lambda x, a: 1.0, lambda x, a: 1 - (a.c - 0.3) ** 2])
def test_values_that_are_truly_equal_are_not_reported(reward):
    unit = fvi.Interval(0, 1)
    model = model_of({"s": unit}, {"c": unit}, lambda x, a, u: ({"s": a.c}, reward(x, a)))
    close(solve(model, approximator=fvi.Linear(9)).value([0.5]), 10)


def test_values_over_many_orders_of_magnitude_are_each_right():
    """With no income, the best share to consume is the same at all wealth."""
    model = model_of(
        {"w": fvi.Interval(1e-2, 100, log=True)},
        {"c": fvi.Interval(0, 100)},
        lambda x, a, u: ({"w": 1.02 * (x.w - a.c)}, a.c**-9 / -9),
        0.96,
        action_bounds=lambda x, a: {"c": (0, x.w)},
    )
    solution = solve(model, approximator=fvi.Linear(2000))
    share, w = 1 - (0.96 * 1.02**-9) ** 0.1, np.array([3.0, 10.0, 30.0])
    assert solution.value(solution.nodes).max() < 0
    close(solution.policy(w)[:, 0], share * w, 0, 0.1)
    close(solution.value(w), share**-10 * w**-9 / -9, 0, 0.2)


def random_model(seed, size=1.0, scale=1.0, shift=0.0, reverse=False, **settings):
    """A stock with a continuous and a discrete choice. The model is the `seed`'s alone."""
    p, step = np.random.default_rng(seed).uniform(0.5, 1.5, 6).tolist(), -1 if reverse else 1

    def transition(x, a, u):
        stock, use = x.stock / size, a.use / size
        after = 0.9 * (stock - use) + 0.1 * p[0] + 0.1 * a.tend + u.e
        reward = (0.1 + use) ** (0.4 * p[1]) * (1 + p[2] * x.mode) - 0.1 * p[3] * a.tend
        state = {"stock": size * after.clamp(0, 1), "mode": (stock > 0.5 * p[4]).long()}
        return state, shift + scale * (reward - p[5] * (stock - 0.4) ** 2)

    states = [("stock", fvi.Interval(0, size)), ("mode", fvi.Discrete([0, 1][::step]))]
    actions = [("use", fvi.Interval(0, size)), ("tend", fvi.Discrete([0, 1, 2][::step]))]
    return model_of(
        dict(states[::step]),
        dict(actions[::step]),
        transition,
        shocks=lambda x, a: {"e": dist.Normal(0.0, 0.05)},
        action_bounds=lambda x, a: {"use": (0, x.stock)},
        **settings,
    )


@pytest.mark.parametrize(
    ("seed", "settings", "method"),
    [
        (0, {}, "policy"),
        (1, {"discount": 0.99}, "policy"),
        (2, {"discount": 0.3}, "value"),
        (3, {"horizon": 4}, "policy"),
        (4, {"discount": 1.0, "average_reward": True}, "policy"),
    ],
)
def test_units_constants_and_order_leave_the_policy_alone(seed, settings, method):
    def policy(size=1.0, reverse=False, **changes):
        model = random_model(seed, size, reverse=reverse, **changes, **settings)
        options = {"approximator": fvi.Linear(17), "sampler": fvi.Quadrature(3), "method": method}
        states = {"stock": size * np.linspace(0.03, 0.97, 20), "mode": np.arange(20) % 2}
        return solve(model, **options).policy(states).numpy()[:, :: -1 if reverse else 1] / [
            size,
            1,
        ]

    plain, random = policy(), np.random.default_rng(seed)
    for changes in (
        {"size": 10 ** random.uniform(-6, 6), "scale": 10 ** random.uniform(6, 12)},
        {"scale": 10 ** random.uniform(-14, -8)},
        {"scale": 1e-7, "shift": random.uniform(-1, 1)},
        {"shift": random.uniform(1e4, 1e5), "reverse": True},
    ):
        close(policy(**changes), plain, 2e-3)


@pytest.mark.parametrize("method", ["policy", "value"])
@pytest.mark.parametrize("seed", range(3))
def test_a_table_keeps_its_policy_beside_a_constant_and_a_vast_state(seed, method):
    rewards, transitions = random_table(seed, 300, 4)
    transitions[:, :, 1] += transitions[:, :, 0]
    transitions[:, :, 0] = 0  # Nothing leads to the vast state.
    best = table_values(rewards, transitions, 0.9)[1].argmax(1)
    order = np.random.default_rng(seed).permutation(300)
    for changed in (1e-9 * rewards + 1, 1e-9 * rewards - 1e12 * (np.arange(300) == 0)[:, None]):
        model = fvi.Tabular(changed[order], transitions[order][:, :, order], 0.9)
        found = solve(model, method=method).policy(np.arange(300))[:, 0]
        close(found[order > 0], best[order][order > 0], 0)
