"""Populations, against closed forms."""

import math

import numpy as np
import pytest
import torch
from torch import distributions as dist

import torchfvi as fvi
from tests.small_models import close, model_of, random_table, solve

IDLE = {"a": fvi.Discrete(1)}


def autoregression(survival=None, start=0.0, **rest):
    return model_of(
        {"y": fvi.Interval(-3, 3)},
        IDLE,
        lambda x, a, u: fvi.Transition({"y": 0.8 * x.y + u.e}, -(x.y**2), survival=survival),
        shocks=lambda x, a: {"e": dist.Normal(0.0, 0.3)},
        initial_state=lambda: {"y": start},
        **rest,
    )


@pytest.mark.parametrize("approximator", [fvi.Spline(15), fvi.Kernel(15), fvi.Nearest(15)])
def test_the_long_run_is_not_blurred_by_the_approximator(approximator):
    people = solve(
        autoregression(), approximator=approximator, sampler=fvi.Quadrature(40)
    ).population()
    close(people.mean(lambda x, a: x.y**2), 0.25, 1e-3)
    close(people.weights.sum(), 1, 1e-12)
    assert people.states.shape == people.actions.shape == (len(people.weights), 1)


@pytest.mark.parametrize("engine", ["compiled", "torch"])
def test_the_dead_are_born_again(engine):
    solution = solve(autoregression(0.9, 1.0), engine=engine, sampler=fvi.Quadrature(5))
    mean = 0.1 / (1 - 0.9 * 0.8)
    close(solution.population().mean(lambda x, a: x.y), mean, 1e-4)
    close(solution.stationary_distribution() @ solution.nodes[:, 0], mean, 1e-4)


def test_a_cohort_spreads_and_thins():
    solution = solve(autoregression(0.9, dist.Normal(1.0, 0.2), horizon=6))
    for t in (0, 3, 5, 1):
        cohort, spread = solution.population(t), math.sqrt(0.25 - 0.21 * 0.64**t)
        close(cohort.surviving, 0.9**t, 1e-12)
        close(cohort.mean(lambda x, a: x.y), 0.8**t, 2e-3)
        close(cohort.quantile(lambda x, a: x.y, [0.5, 0.8413]), [0.8**t, 0.8**t + spread], 0.015)
    ages = np.arange(6)
    close(solution.population().mean(lambda x, a: x.t), np.average(ages, weights=0.9**ages), 1e-12)


def test_a_cohort_without_shocks_stays_one_point():
    model = model_of(
        {"y": fvi.Interval(0, 1)},
        IDLE,
        lambda x, a, u: ({"y": 0.7 * x.y}, x.y, x.y < 0.3),
        initial_state=lambda: {"y": 0.9},
    )
    solution = solve(model, approximator=fvi.Linear(4))
    close(solution.population(3).states, [[0.9 * 0.7**3]], 1e-12)
    with pytest.raises(ValueError, match="Nobody in Toy lives to see the period 6"):
        solution.population(6)


def test_permanent_types_keep_their_shares_at_birth():
    model = model_of(
        {"kind": fvi.Discrete(3), "flag": fvi.Discrete(3, size=2)},
        {"a": fvi.Discrete(2)},
        lambda x, a, u: ({"kind": x.kind, "flag": [a.a, x.flag[..., 0]]}, a.a * (x.kind - 1.0)),
        initial_state=lambda: {"kind": fvi.Empirical([0, 2], [0.3, 0.7])},
        temperature=1.0,
    )
    solution, chance = solve(model), 1 / (1 + math.exp(-1))
    close(solution.population(0).mean(lambda x, a: x.flag == 2), [1 / 3] * 2, 1e-12)
    share = 0.7 * chance + 0.3 * (1 - chance)
    close(solution.population().mean(lambda x, a: x.flag), [share] * 2)
    close(solution.population().mean(lambda x, a: a.a), share)


def test_a_table_agrees_with_its_stationary_distribution():
    solution = solve(fvi.Tabular(*random_table(0, 6, 2, 5), 0.9))
    mean = solution.stationary_distribution() @ solution.nodes[:, 0]
    close(solution.population().mean(lambda x, a: x.state), mean, 1e-9)
    close(solution.population(60).mean(lambda x, a: x.state), mean, 1e-6)


def test_savers_keep_off_a_dead_node():
    model = model_of(
        {"y": fvi.Interval(0, 1)},
        {"k": fvi.Interval(0, 1)},
        lambda x, a, u: ({"y": a.k**0.5}, torch.log(x.y - a.k)),
        action_bounds=lambda x, a: {"k": (0, x.y)},
    )
    solution = solve(model)
    for t in (None, 30):
        close(solution.population(t).mean(lambda x, a: x.y), 0.45, 5e-3)


def test_bad_questions_are_refused():
    solution = solve(autoregression(horizon=2), approximator=fvi.Linear(5))
    cohort = solution.population(1)
    for ask, message in [
        (lambda: solution.population(2), "period t is 2, and the limit is 1"),
        (lambda: solution.population(0.5), "whole number"),
        (lambda: cohort.mean("y"), "must be a function"),
        (lambda: cohort.mean(lambda x, a: x.a), "Did you mean the action"),
        (lambda: cohort.mean(lambda x, a: x.y[:2]), "a row for each"),
        (lambda: cohort.quantile(lambda x, a: x.y, 50), "share from 0 to 1"),
        (solve(autoregression(), approximator=fvi.Kernel(fvi.Sobol(16))).population, "scattered"),
    ]:
        with pytest.raises(ValueError, match=message):
            ask()


def heirs(growth):
    """Wealth grows by a fixed factor until death, so its tail is Pareto's."""
    return model_of(
        {"wealth": fvi.Interval(0, float("inf"))},
        {"idle": fvi.Discrete(1)},
        lambda x, a, u: fvi.Transition(
            {"wealth": growth * x.wealth}, x.wealth.sqrt(), survival=0.98
        ),
        0.8,
        initial_state=lambda: {"wealth": 1.0},
    )


def test_an_open_box_holds_a_fat_tail_or_says_that_it_does_not():
    mean = fvi.solve(heirs(1.008)).population().mean(lambda x, a: x.wealth)
    assert mean.item() == pytest.approx(0.02 / (1 - 0.98 * 1.008), rel=0.005)
    with pytest.warns(fvi.BoxWarning, match="piles up at wealth"):
        fvi.solve(heirs(1.03)).population()
