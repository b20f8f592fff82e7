"""Equilibria, in economies whose roots are known."""

import math
import warnings

import numpy as np
import pytest

import torchfvi as fvi
from tests.small_models import close, model_of
from torchfvi.calibration import roots


def annuity(beta=0.5, pay=1.0):
    """Its value is pay / (1 − beta)."""
    states, actions = {"s": fvi.Discrete(1)}, {"a": fvi.Discrete(1)}
    return model_of(states, actions, lambda x, a, u: ({"s": x.s}, pay), discount=beta)


def worth(solution):
    return solution.value([[0]])[0]


def find(*arguments, **options):
    return fvi.equilibrium(*arguments, engine="torch", **options)


@pytest.mark.parametrize(
    ("start", "bounds"),
    [(0.5, (0, 0.99)), (0.99, (0, 0.99)), (0.0, (0, None)), (0.2, (None, None))],
)
def test_one_unknown_is_found_from_anywhere_and_past_models_that_have_no_solution(start, bounds):
    found = find(annuity, lambda s, beta: worth(s) - 20, {"beta": start}, {"beta": bounds})
    close(found.unknowns["beta"], 0.95)
    assert type(found.excess) is type(found.unknowns["beta"]) is float
    close([found.excess, worth(found.solution)], [0, 20], 1e-3)


@pytest.mark.parametrize(
    ("function", "start", "most"),
    [
        (lambda x: 1 / (1.01 - x) - 1 / 0.71, 0.1, 7),
        (lambda x: x - 0.3 + 1e-7 * math.sin(1e9 * x), 1, 9),
        (lambda x: math.exp(20 * x) - math.exp(6), 0.9, 25),
        (lambda x: math.atan(100 * (x - 0.3)), 1, 25),
        (lambda x: math.copysign(abs(x - 0.3) ** 0.3, x - 0.3), 1, 40),
        (lambda x: (x - 0.3) ** 3, 0.1, 60),
    ],
    ids=["pole", "noise", "steep", "flat", "cusp", "triple"],
)
def test_a_root_takes_few_trials(function, start, most):
    tried = set()

    def counted(point):
        tried.add(point.item())
        return np.array([function(point.item())])

    root, jumps = roots.of_one(counted, np.array([start * 1.0]), np.array([-1.0]), np.array([1.0]))
    close(root, [0.3])
    assert len(tried) <= most and not jumps, len(tried)


def test_several_unknowns_in_units_far_apart():
    def excess(solution, beta, pay):
        return {"goods": worth(solution) - 3e5, "bonds": (beta * pay - 2.7e4) * 1e-12}

    found = find(annuity, excess, {"beta": 0.6, "pay": 1e4}, {"beta": (0, 0.99)})
    # β (1 − β) = 0.09 has the roots 0.1 and 0.9.
    beta = found.unknowns["beta"]
    close([beta * (1 - beta), found.unknowns["pay"] / 3e5], [0.09, 1 - beta], 1e-5)
    assert list(found.excess) == ["goods", "bonds"]


@pytest.mark.parametrize("horizon", [None, 3])
def test_an_unknown_may_move_the_box(horizon):
    def make(top):
        states, actions = {"s": fvi.Interval(0, top)}, {"a": fvi.Discrete(1)}
        return model_of(states, actions, lambda x, a, u: ({"s": x.s}, x.s), 0.5, horizon=horizon)

    found = find(make, lambda s, top: s.value([top])[0] - 7, {"top": 1.0}, {"top": (0.5, 9)})
    close(found.unknowns["top"], 4 if horizon else 3.5, 1e-5)


def test_a_horizon_keeps_its_nodes_near_the_root():
    def make(pay):
        states, actions = {"s": fvi.Interval(0, 1)}, {"a": fvi.Discrete(1)}
        return model_of(states, actions, lambda x, a, u: ({"s": x.s}, pay**2 * x.s), 1, horizon=2)

    close(find(make, lambda s, pay: s.value([1])[0] - 8, {"pay": 1.0}).unknowns["pay"], 2, 1e-5)


def test_no_root_shows_the_excess_at_both_ends():
    with pytest.raises(fvi.ConvergenceError, match=r"-18 at beta=0.5, and -10 at beta=0.9\.") as e:
        find(annuity, lambda s, beta: worth(s) - 20, {"beta": 0.6}, {"beta": (0.5, 0.9)})
    close(worth(e.value.solution), 10, 1e-5)
    with pytest.raises(fvi.ConvergenceError, match="short of one"):
        find(annuity, lambda s, beta, pay: [pay**2 + 1, beta - 0.5], {"beta": 0.6, "pay": 1})


def test_a_jump_is_no_root():
    with pytest.warns(fvi.AccuracyWarning, match="jumps across zero"):
        found = find(annuity, lambda s, pay: math.copysign(1, pay - 1.3), {"pay": 1})
    close(found.unknowns["pay"], 1.3)


def test_only_the_warnings_at_the_root_are_shown(capsys):
    def excess(solution, pay):
        warnings.warn(f"at {pay:.3f}", stacklevel=1)
        return pay**2 - 4

    with pytest.warns(UserWarning, match="at") as shown:
        find(annuity, excess, {"pay": 1}, progress=True)
    assert [str(own.message) for own in shown] == ["at 2.000"]
    assert "Equilibrium" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("excess", "start", "bounds", "message"),
    [
        (0, [0.5], None, "dicts by name"),
        (0, {"beta": 0.5}, {"bet": (0, 1)}, "Did you mean 'beta'"),
        (0, {"beta": 0.5}, {"beta": (0.6, 0.9)}, "within its bounds"),
        (0, {"beta": "0.5"}, None, "needs one number"),
        (0, {"beta": 2}, None, "discount of Toy"),
        ([0, 1], {"beta": 0.5}, None, "one number for each of beta"),
        (None, {"beta": 0.5}, None, "must return numbers"),
        (math.nan, {"beta": 0.5}, None, r"excess is \[nan\] at beta=0.5"),
    ],
)
def test_bad_arguments_are_named(excess, start, bounds, message):
    with pytest.raises(ValueError, match=message):
        find(annuity, lambda s, beta: excess, start, bounds)
