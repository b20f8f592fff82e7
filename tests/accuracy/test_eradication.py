"""A value that leaps at an end of the box, which the state can near but never reach."""

import math
from functools import cache

import numpy as np
import pytest
import torch
from scipy import optimize

import torchfvi as fvi
from tests.small_models import model_of
from torchfvi.accuracy import placement

DAYS, START = 120, {"well": 0.999, "ill": 0.001}


def day(well, ill, lockdown):
    new = 0.4 * (1 - lockdown) ** 2 * well * ill
    return well - new, 0.85 * ill + new, -(lockdown + ill * (6 + 120 * ill))


def epidemic(sign=1, discount=1.0, horizon=DAYS):
    """With a `sign` of -1 the ill count down from zero, so that the leap is at an upper end."""

    def transition(x, a, u):
        well, ill, reward = day(x.well, sign * x.ill, a.lockdown)
        return {"well": well, "ill": sign * ill}, reward

    return model_of(
        {"well": fvi.Interval(0, 1), "ill": fvi.Interval(*sorted([0, sign]))},
        {"lockdown": fvi.Interval(0, 0.7)},
        transition,
        discount,
        horizon=horizon,
        initial_state=lambda: START | {"ill": sign * START["ill"]},
    )


@cache
def best():
    """By gradient descent on the whole path of lockdowns."""

    def cost(path):
        path, state, total = torch.tensor(path, requires_grad=True), START.values(), 0
        for lockdown in path:
            *state, reward = day(*state, lockdown)
            total = total - reward
        total.backward()
        return total.item(), path.grad.numpy()

    return -optimize.minimize(cost, np.full(DAYS, 0.4), jac=True, bounds=[(0, 0.7)] * DAYS).fun


def earned(solution):
    return fvi.simulate(solution, episodes=1)["reward"].sum().item()


@pytest.mark.parametrize("sign", [1, -1])
def test_the_policy_is_not_lured_to_the_end(sign):
    assert earned(fvi.solve(epidemic(sign))) == pytest.approx(best(), rel=1e-3)


def test_a_loss_is_reported_where_the_finer_solve_is_lured_too(monkeypatch):
    monkeypatch.setattr(placement, "_LURE", math.inf)
    solution = fvi.solve(epidemic())
    assert fvi.estimate_error(solution).expected_loss == pytest.approx(
        best() - earned(solution), rel=0.5
    )


def test_a_promise_that_is_broken_late_is_warned_of(monkeypatch):
    monkeypatch.setattr(placement, "_LURE", math.inf)
    with pytest.warns(fvi.AccuracyWarning, match="its policy earns about .* log=True"):
        fvi.solve(epidemic(discount=0.995, horizon=None))
