"""Dead regions that end between the nodes: the policy keeps out, and gives up little."""

import itertools
import math

import numpy as np
import pytest
import torch
from scipy import optimize

import torchfvi as fvi
from tests.small_models import FAMILIES, close, model_of, solve
from torchfvi.exporting.traceable_policy import traceable
from torchfvi.solution.handle import record_of

BURNS = [0.5, 1.0, 2.0]


def stove(start=4.0, burn=None, discount=0.9, horizon=6):
    """Each night takes some fuel."""
    return model_of(
        {"fuel": fvi.Interval(0, 10)},
        {"burn": burn or fvi.Discrete(BURNS)},
        lambda x, a, u: (
            {"fuel": x.fuel - a.burn},
            torch.where(a.burn <= x.fuel, a.burn.sqrt(), -math.inf),
        ),
        discount,
        horizon=horizon,
        initial_state=lambda: {"fuel": start},
    )


def best_plan(start):
    plans = np.array(list(itertools.product(BURNS, repeat=6)))
    return (np.sqrt(plans[plans.sum(1) <= start]) @ 0.9 ** np.arange(6)).max()


def earned(solution, **options):
    return fvi.evaluate(solution, episodes=1, **options).discounted_mean


@pytest.mark.parametrize("start", [3.0, 3.49, 3.99, 4.0, 4.49])
def test_the_stove_earns_what_the_best_plan_does(start):
    close(earned(solve(stove(start), approximator=fvi.Linear())), best_plan(start))
    # The value is a staircase, whose steps the placed nodes only come near.
    close(earned(solve(stove(start))), best_plan(start), rtol=0.01)


@pytest.mark.parametrize("averager", FAMILIES)
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_the_frontier_is_where_the_fuel_just_lasts(averager, dtype):
    solution = solve(stove(3.99), approximator=FAMILIES[averager](45), dtype=dtype)
    for t in range(6):
        below, above = solution.value(0.5 * (6 - t) + np.array([-1e-4, 1e-4]), t)
        assert below == -math.inf < above
    assert earned(solution) > 0.9 * best_plan(3.99)


def test_steps_of_far_less_than_a_cell_add_up():
    solution = solve(
        stove(1.0, fvi.Discrete([0.011, 0.3]), horizon=20), approximator=fvi.Linear(41)
    )
    assert solution.value([0.219, 0.221]).isfinite().tolist() == [False, True]
    assert earned(solution) > 0


def test_a_continuous_action_goes_right_up_to_the_frontier():
    solution = solve(stove(3.5, fvi.Interval(0.5, 2), discount=0.5))
    close(earned(solution), 1 + math.sqrt(0.5) * (1 - 0.5**5), 1e-3)


def test_stored_and_exported_policies_keep_the_frontier(tmp_path):
    solution = solve(stove())
    observations = torch.tensor([[3.49, 0], [3.51, 0], [1.49, 4], [1.51, 4]])
    solution.save(tmp_path / "stove")
    loaded, record = fvi.load(tmp_path / "stove", stove()), record_of(solution)
    close(loaded.policy([3.49, 3.51])[:, 0], [0.5, 1], 0)
    actor = traceable(record.rule, record.problem.with_period(record.basis.nodes, 0))
    close(actor(observations), solution.predict(observations.numpy())[0], 0)


def habit(**rest):
    """Growth, where utility is of what consumption exceeds 0.6 of the last period's."""

    def transition(x, a, u):
        capital = x.k**0.36 * (u.z if rest else 1) + 0.9 * x.k - a.c
        return {"k": capital, "h": a.c}, (a.c - 0.6 * x.h).clamp(min=0).log()

    half_line = fvi.Interval(0, math.inf)
    return model_of(
        {"k": half_line, "h": half_line},
        {"c": half_line},
        transition,
        0.96,
        action_bounds=lambda x, a: {"c": (0, x.k**0.36 + 0.9 * x.k)},
        initial_state=lambda: {"k": 4.0, "h": 1.0},
        **rest,
    )


def test_a_curved_frontier_comes_to_rest_and_the_policy_follows_the_euler_equation():
    steady = ((1 / 0.96 - 0.9) / 0.36) ** (-1 / 0.64)

    def residuals(path):
        k = np.r_[4, path, [steady] * 2]
        c = k[:-1] ** 0.36 + 0.9 * k[:-1] - k[1:]
        direct = 1 / (c - 0.6 * np.r_[1, c[:-1]])
        marginal = direct[:-1] - 0.96 * 0.6 * direct[1:]
        return marginal[:-1] - 0.96 * marginal[1:] * (0.36 * path**-0.64 + 0.9)

    kept = optimize.fsolve(residuals, np.linspace(4, steady, 100))[0]
    close(fvi.solve(habit()).policy([[4.0, 1.0]]), 4**0.36 + 3.6 - kept, 0, 2e-3)
    nodes = {"k": np.r_[0, np.geomspace(0.05, 180, 24)], "h": np.r_[0, np.geomspace(0.1, 220, 24)]}
    assert solve(habit(), approximator=fvi.Linear(nodes)).iterations < 40


def test_the_engines_agree_on_which_draws_cross_a_frontier():
    model = habit(shocks=lambda x, a: {"z": torch.distributions.Uniform(1.0, 1.5)})
    nodes = {"k": np.linspace(0, 8, 9), "h": np.linspace(0, 6, 9)}
    options = {"approximator": fvi.Linear(nodes), "sampler": fvi.Sobol(8)}
    ours, theirs = (solve(model, engine=name, **options) for name in ("compiled", "torch"))
    states = np.random.default_rng(0).uniform(0, [8, 6], (200, 2))
    assert record_of(ours).iterate.frontier is not None
    close(ours.value(states), theirs.value(states), 1e-3)


@pytest.mark.slow
def test_a_natural_borrowing_limit_is_found():
    model = model_of(
        {"w": fvi.Interval(-15, 5)},
        {"saved": fvi.Interval(-15, 5)},
        lambda x, a, u: ({"w": a.saved}, (1.1 * x.w + 1 - a.saved).clamp(min=0).log()),
        0.8,
        initial_state=lambda: {"w": 0.0},
    )
    solution = solve(model, approximator=fvi.Linear(31))
    assert solution.value([-10.01, -9.3]).isfinite().tolist() == [False, True]
    assert earned(solution, steps=30) > 0


def test_a_car_brakes_for_a_wall_in_steps_of_less_than_a_cell():
    model = model_of(
        {"p": fvi.Interval(-1.2, 1.2), "v": fvi.Interval(-2, 2)},
        {"push": fvi.Discrete([-1.0, 0.0, 1.0])},
        lambda x, a, u: (
            {"p": x.p + x.v / 20, "v": (x.v + a.push / 20).clamp(-2, 2)},
            torch.where(x.p.abs() <= 1, x.p, -math.inf),
        ),
        0.97,
        initial_state=lambda: {"p": -0.8, "v": 0.0},
    )
    solution, v = solve(model, approximator=fvi.Linear(33)), np.linspace(0, 1.8, 10)
    last = 1 - v**2 / 2 - v / 40
    assert solution.value(np.c_[last - 0.15, v]).isfinite().all()
    assert solution.value(np.c_[last + 0.01, v]).isneginf().all()
    close(earned(solution, steps=150), solution.value([[-0.8, 0.0]]), 1.0)


def test_a_model_that_no_policy_survives_is_reported():
    model = stove(burn=fvi.Discrete([0.1, 0.5]), horizon=None)
    with pytest.warns(fvi.AccuracyWarning, match="sure to stay feasible"):
        solution = solve(model, approximator=fvi.Linear(21))
    close(solution.policy([9.0]), 0.5)
