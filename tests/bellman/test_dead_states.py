"""Rewards of -inf: infeasible actions, and states with no feasible one."""

import contextlib
import math

import numpy as np
import pytest
import torch
from torch import distributions as dist

import torchfvi as fvi
from tests.small_models import (
    COARSE,
    FAMILIES,
    GRID_AVERAGERS,
    Growth,
    cake,
    close,
    model_of,
    solve,
)

SCATTERED = [
    kind(np.linspace(0, 4, 120)[:, None]) for kind in (fvi.Kernel, fvi.Nearest, fvi.Simplex)
]


@pytest.mark.parametrize(
    "approximator", [make(120) for make in GRID_AVERAGERS.values()] + SCATTERED, ids=repr
)
def test_log_utility_on_a_grid_from_zero(approximator):
    model, y = Growth(fvi.Interval(0, 4)), np.array([0.5, 1.0, 3.0])
    solution = solve(model, approximator=approximator, sampler=fvi.Quadrature(5))
    at_nodes = solution.value(solution.nodes)
    assert at_nodes[0] == -math.inf
    assert at_nodes[1:].isfinite().all()
    close(
        solution.value(y),
        model.exact_value(y),
        0.7 if isinstance(approximator, fvi.Nearest) else 0.15,
    )
    close(solution.policy(y)[:, 0], model.exact_policy(y), 0, 0.25)


@pytest.mark.parametrize("averager", FAMILIES)
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("utility", [torch.log, lambda c: c**-2 / -2], ids=["log", "crra"])
@COARSE
def test_a_cake_from_zero_has_a_finite_answer_and_a_warning(utility, dtype, averager):
    with pytest.warns(fvi.BoxWarning, match="lower edge of cake"):
        solution = fvi.solve(
            cake(fvi.Interval(0, 1), utility), approximator=FAMILIES[averager](60), dtype=dtype
        )
    assert solution.value([0.0]) == -math.inf
    assert solution.value([1e-3, 1 / 59, 0.5, 1.0]).isfinite().all()
    assert 0 < solution.policy([1.0]) < 0.2


@pytest.mark.parametrize("averager", ["linear", "spline"])
@pytest.mark.parametrize(
    ("utility", "share"),
    [(torch.log, 0.04), (lambda c: c.sqrt(), 1 - 0.96**2), (lambda c: -1 / c, 1 - 0.96**0.5)],
)
def test_a_cake_on_a_log_axis(utility, share, averager):
    model = cake(fvi.Interval(1e-8, 1, log=True), utility)
    solution = solve(model, approximator=FAMILIES[averager](500))
    rtol = 0.01 if averager == "spline" or utility is torch.log else 0.5
    close(solution.policy([0.3, 1.0])[:, 0], [0.3 * share, share], 0, rtol)


def trap(states, **rest):
    """Going on pays well, but from 3 there is only going on, and at 4 there is nothing."""

    def transition(x, a, u):
        barred = (x.s > 3.5) | ((x.s > 2.5) & (a.on == 0))
        return {"s": (x.s + a.on).clamp(max=4)}, torch.where(barred, -math.inf, 10.0 * a.on)

    return model_of({"s": states}, {"on": fvi.Discrete([1, 0])}, transition, **rest)


@pytest.mark.parametrize("method", ["policy", "value"])
@pytest.mark.parametrize("states", [fvi.Discrete(5), fvi.Interval(0, 4)])
@pytest.mark.parametrize(
    ("settings", "first"),
    [
        ({"discount": 0.5}, [15, 10, 0]),
        ({"discount": 0.5, "temperature": 1e-9}, [15, 10, 0]),
        ({"discount": 1.0}, [20, 10, 0]),
        ({"discount": 1.0, "average_reward": True}, None),
    ],
)
def test_the_policy_avoids_states_that_lead_only_to_dead_ones(settings, first, states, method):
    # Just below 2 the fit promises some of a reward that only a step into a dead state would earn.
    waits = isinstance(states, fvi.Interval) and settings == {"discount": 1.0}
    with (
        pytest.warns(RuntimeWarning, match="waits for ever") if waits else contextlib.nullcontext()
    ):
        solution = solve(trap(states, **settings), approximator=fvi.Linear(5), method=method)
    close(solution.value([3, 4]), -math.inf)
    close(solution.policy([2]), 0, 0)
    assert solution.q_values([2])[0, 0] == -math.inf
    if first is None:
        close(solution.gain, 0)
    else:
        close(solution.value([0, 1, 2]), first)


def test_no_action_passes_for_optimal_at_a_dead_state():
    solution = solve(trap(fvi.Discrete(5)))
    with pytest.warns(RuntimeWarning, match="first at s=3.*not optimal"):
        close(solution.policy([0, 3])[:, 0], [1, 1], 0)
    close(solution.choice_probabilities([2, 4]), [[0, 1], [0, 0]], 0)


def test_dead_states_under_a_horizon_and_without_a_future():
    solution = solve(trap(fvi.Discrete(5), discount=1.0, horizon=2))
    close(solution.value(range(5), 0), [20, 20, 20, -math.inf, -math.inf])
    close(solution.value(range(5), 1), [10, 10, 10, 10, -math.inf])
    close(solve(trap(fvi.Discrete(5), discount=0.0)).value([3, 4]), [10, -math.inf])


@pytest.mark.parametrize("averager", FAMILIES)
@pytest.mark.parametrize(("chance", "risked"), [(0.0, 1), (1e-9, 0)])
def test_any_chance_of_a_dead_state_is_fatal_and_none_is_not(chance, risked, averager):
    model = model_of(
        {"w": fvi.Interval(0, 1)},
        {"risk": fvi.Discrete(2)},
        lambda x, a, u: ({"w": 1 - a.risk * u.ruin}, x.w.log() + a.risk),
        shocks=lambda x, a: {"ruin": dist.Bernoulli(chance)},
    )
    solution = solve(model, approximator=FAMILIES[averager](11))
    close(solution.policy([1.0]), risked, 0)
    assert solution.value([1.0]).isfinite()


@pytest.mark.parametrize("averager", FAMILIES)
def test_ending_in_a_dead_state_costs_nothing(averager):
    model = model_of(
        {"w": fvi.Interval(0, 1)},
        {"quit": fvi.Discrete(2)},
        lambda x, a, u: ({"w": 0.0}, torch.where(x.w > 0, 1.0, -math.inf), a.quit == 1),
    )
    close(solve(model, approximator=FAMILIES[averager](11)).value([0.01, 0.5]), 1, 1e-12)


@pytest.mark.parametrize("averager", ["linear", "spline", "gaussian"])
def test_a_finite_cake_with_a_singular_bequest(averager):
    model = cake(fvi.Interval(0, 1), horizon=3, final_value=lambda x: x.cake.log())
    solution = solve(model, approximator=FAMILIES[averager](200))
    for t in range(3):
        close(solution.policy([0.8], t), 0.8 / sum(0.96**k for k in range(4 - t)), 0, 0.02)


@COARSE
def test_a_dead_region_inside_the_box_is_named_where_it_ends():
    model = model_of(
        {"w": fvi.Interval(0, 2)},
        {"c": fvi.Interval(0, 2)},
        lambda x, a, u: ({"w": x.w - a.c}, torch.where(x.w >= 0.95, a.c.sqrt(), -math.inf)),
    )
    with pytest.warns(fvi.BoxWarning, match=r"lower edge of the feasible w \(1\)"):
        solution = fvi.solve(model, approximator=fvi.Linear(21), device="cpu")
    assert "where the feasible states end, near 1," in fvi.estimate_error(solution).advice
