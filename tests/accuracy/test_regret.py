import math
import re

import numpy as np
import pytest
import torch
from scipy import stats

import torchfvi as fvi
from scripts.loss_coverage import CASES, FEW, ratios, solved, truth
from tests.accuracy.test_tails import DIKES
from tests.small_models import model_of
from torchfvi.accuracy import error


@pytest.mark.slow
def test_nine_in_ten_are_within_a_factor_of_three():
    found = np.array([ratios(case) for case in range(len(CASES))])
    assert (np.abs(np.log(found)) < math.log(3)).mean(0).min() >= 0.9


@pytest.fixture
def quick(monkeypatch):
    monkeypatch.setattr(error, "_BUDGET", error._BUDGET // 8)


@pytest.mark.parametrize(
    ("name", "options", "advice", "followed"),
    [
        (
            "Growth",
            {"approximator": fvi.Linear(12)},
            "more nodes",
            {"approximator": fvi.Linear(48)},
        ),
        ("Growth", {"search": fvi.Search(5, 1.0)}, "Search", {"search": fvi.Search(17, 1.0)}),
        ("Job search", {"sampler": fvi.MonteCarlo(8)}, "draws", {"sampler": fvi.Sobol(128)}),
    ],
)
def test_the_figures_are_near_the_truth_and_the_advice_helps(
    name, options, advice, followed, quick
):
    options = {"sampler": FEW} | options
    estimate = fvi.estimate_error(solution := solved(name, **options))
    loss, distance = truth(name, solution, 30)
    assert loss / 2 < estimate.expected_loss < 2 * loss
    assert distance / 2 < sum(estimate.action_error.values()) < 2 * distance
    assert advice in estimate.advice and "loses little" not in estimate.advice
    assert truth(name, solved(name, **options | followed), 30)[0] < loss / 2


def guessing(unit=1.0, **rest):
    """The best guess is 0.3 and the search tries 0.25. What is called idle changes nothing."""
    return model_of(
        {"s": fvi.Interval(0, 1)},
        {"guess": fvi.Interval(0, unit), "idle": fvi.Discrete(3)},
        lambda x, a, u: ({"s": x.s / 2}, -((a.guess / unit - 0.3) ** 2)),
        **rest,
    )


@pytest.mark.parametrize(
    ("settings", "steps"),
    [
        ({"discount": 0.9}, 10),
        ({"discount": 0.9, "unit": 1e4}, 10),
        ({"discount": 0.999}, 1000),
        ({"discount": 1.0, "horizon": 20}, 20),
        ({"discount": 1.0, "average_reward": True}, 1),
    ],
)
def test_a_known_miss_is_added_up_over_time(settings, steps, quick):
    solution = fvi.solve(guessing(**settings), fvi.Linear(3), search=fvi.Search(5, 1.0))
    estimate = fvi.estimate_error(solution)
    assert estimate.expected_loss == pytest.approx(steps * 0.05**2, rel=0.01)
    wanted = {"guess": 0.05 * settings.get("unit", 1), "idle": 0}
    assert estimate.action_error == pytest.approx(wanted, rel=0.01)


def test_a_rare_loss_makes_every_choice_wrong():
    estimate = fvi.estimate_error(fvi.solve(DIKES["four deviations"], sampler=fvi.Sobol(256)))
    assert estimate.expected_loss == pytest.approx((30 - 10) / 0.1, rel=0.25)
    assert "insure is wrong 100% of the time" in str(estimate)


def test_a_logit_policy_is_judged_by_its_chances(quick):
    model = model_of(
        {"s": fvi.Discrete(1)},
        {"bet": fvi.Discrete(2)},
        lambda x, a, u: ({"s": x.s}, a.bet * u.e),
        shocks=lambda x, a: {"e": stats.norm()},
        temperature=1.0,
    )
    solution = fvi.solve(model, sampler=fvi.MonteCarlo(2))
    chance = 1 - 1 / math.exp(float(solution.value([0])) / 10)
    estimate = fvi.estimate_error(solution)
    loss = 10 * (math.log(2) - stats.bernoulli(chance).entropy())
    assert estimate.expected_loss == pytest.approx(loss, rel=0.05)
    assert estimate.action_error["bet"] == pytest.approx(abs(chance - 0.5), rel=0.05)


def test_the_report_leads_with_the_policy_and_spares_a_good_one(quick):
    solution = solved("Growth", sampler=FEW)
    report = str(estimate := fvi.estimate_error(solution))
    assert [line[:17].strip() for line in report.splitlines()[:2]] == [
        "Expected loss",
        "Action error",
    ]
    promised, earned, doubt = map(
        float, re.search(r"(\S+) promised, (\S+) \+/- (\S+)", report).groups()
    )
    assert promised == pytest.approx(float(solution.value([0.5])), rel=1e-4)
    assert abs(earned - promised) < 4 * doubt < 2
    assert estimate.advice.startswith("The policy loses little")


def test_a_dead_start_is_not_measured(quick):
    model = model_of(
        {"s": fvi.Discrete(2)},
        {"i": fvi.Discrete(1)},
        lambda x, a, u: ({"s": x.s}, torch.where(x.s == 0, -math.inf, 1.0)),
        initial_state=lambda: {"s": 0},
    )
    estimate = fvi.estimate_error(fvi.solve(model))
    assert math.isnan(estimate.expected_loss) and "not measured" in str(estimate)


def test_the_loss_of_a_target_that_is_narrower_than_the_cells():
    """The lander keeps its promise on any nodes. Gradient descent on its path earns -121.96."""

    def transition(x, a, u):
        lift = a.burn - 1.62
        return {"h": x.h + x.v + lift / 2, "v": x.v + lift}, -a.burn

    model = model_of(
        {"h": fvi.Interval(-500, 2500), "v": fvi.Interval(-120, 30)},
        {"burn": fvi.Interval(0, 5)},
        transition,
        1.0,
        horizon=40,
        initial_state=lambda: {"h": 2000.0, "v": -50.0},
        final_value=lambda x: -(x.h**2) / 10 - 10 * x.v**2,
    )
    solution = fvi.solve(model)
    loss = -121.96 - fvi.evaluate(solution, model, 1).returns[0]
    assert loss / 3 < fvi.estimate_error(solution).expected_loss < 3 * loss
    finer = fvi.solve(model, fvi.Linear(fvi.Adaptive(129)))
    assert fvi.evaluate(finer, model, 1).returns[0] > -121.96 - loss / 4
