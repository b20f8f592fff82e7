import re

import numpy as np
import pytest
import torch
from scipy import stats

import torchfvi as fvi
from tests.small_models import FAMILIES, model_of

FEW = fvi.Sobol(16)


def reported(model, *options, match="", **more):
    """The solution, and the change of value that its warning states."""
    with pytest.warns(fvi.BoxWarning, match=match) as caught:
        solution = fvi.solve(model, *options, **more)
    assert caught[0].filename == __file__
    verb, size = re.search(
        r"(\w+) the [a-z ]+ by about ([\d.,e+-]+\d)", str(caught[0].message)
    ).groups()
    return solution, float(size.replace(",", "")) * {"raise": 1, "lower": -1}[verb]


def option(high, unit=1.0, **rest):
    """To pay one unit for a project whose worth is a random walk."""
    return model_of(
        {"worth": fvi.Interval(0.01 * unit, high * unit, log=True)},
        {"build": fvi.Discrete(2)},
        lambda x, a, u: ({"worth": x.worth * u.e}, a.build * (x.worth - unit), a.build == 1),
        0.96,
        shocks=lambda x, a: {"e": stats.lognorm(0.2, scale=np.exp(-0.02))},
        initial_state=lambda: {"worth": 0.8 * unit},
        **rest,
    )


@pytest.mark.parametrize("horizon", [None, 25])
@pytest.mark.parametrize(("high", "unit"), [(1.3, 1.0), (1.6, 1e6)])
def test_an_option_that_is_cut_off_is_told_how_much_it_lacks(high, unit, horizon):
    narrow, change = reported(option(high, unit, horizon=horizon), match="upper edge of worth")
    wide, start = fvi.solve(option(8, unit, horizon=horizon)), [0.8 * unit]
    assert change == pytest.approx(float(wide.value(start) - narrow.value(start)), rel=0.2)


def regulator(reach, constant=0.0, discount=0.95, **rest):
    return model_of(
        {"s": fvi.Interval(-reach, reach)},
        {"push": fvi.Discrete(np.linspace(-1, 1, 21))},
        lambda x, a, u: ({"s": x.s + a.push + u.e}, constant - x.s**2 - 5 * a.push**2),
        discount,
        shocks=lambda x, a: {"e": stats.norm(0, 0.3)},
        initial_state=lambda: {"s": 0.0},
        **rest,
    )


@pytest.mark.parametrize("constant", [0.0, 1e4])
def test_a_constant_in_the_reward_changes_nothing(constant):
    narrow, change = reported(regulator(0.8, constant), sampler=FEW, match="lower edge of s")
    wide = fvi.solve(regulator(2, constant), sampler=FEW)
    assert change == pytest.approx(float(wide.value([0.0]) - narrow.value([0.0])), rel=0.2)


def test_an_average_reward_is_judged_by_its_gain():
    narrow, change = reported(regulator(0.7, 0, 1.0, average_reward=True), None, FEW, match="gain")
    wide = fvi.solve(regulator(2, 0, 1.0, average_reward=True), sampler=FEW)
    assert change == pytest.approx(wide.gain - narrow.gain, rel=0.2)


def test_scattered_nodes_get_an_estimate_without_a_trial():
    with pytest.warns(fvi.BoxWarning, match=r"by [\d.]+ or more"):
        fvi.solve(leaving(lambda x, u: u.e + 0.3), fvi.Simplex(fvi.Sobol(64)), FEW)


def test_a_cake_whose_last_crumb_lasts_for_ever():
    model = model_of(
        {"cake": fvi.Interval(0.01, 30)},
        {"eat": fvi.Interval(0, 30)},
        lambda x, a, u: ({"cake": x.cake - a.eat}, -(a.eat**-2) / 2),
        0.95,
        action_bounds=lambda x, a: {"eat": (0, x.cake)},
        initial_state=lambda: {"cake": 20.0},
    )
    assert reported(model, match="lower edge of cake.*action eat.*log=True")[1] < 0


def saving_within(highest, next_capital=lambda a: a.saved, action=None):
    """Capital would settle at 0.177, beyond the box."""
    return model_of(
        {"k": fvi.Interval(0.01, 0.1)},
        {"saved": action or fvi.Interval(0, 1)},
        lambda x, a, u: ({"k": next_capital(a)}, torch.log(x.k**0.33 - a.saved)),
        0.95,
        action_bounds=lambda x, a: {"saved": (0.01, (x.k**0.33).clamp(max=highest))},
    )


@pytest.mark.parametrize("kind", [fvi.Linear, fvi.Spline, fvi.Kernel])
@pytest.mark.parametrize("action", [None, fvi.Discrete(np.arange(1, 21) / 100)])
def test_a_policy_that_stops_on_the_edge_warns(kind, action):
    assert reported(saving_within(1, action=action), kind(30), match="upper edge of k")[1] > 0


def test_an_action_range_that_ends_with_the_box_is_named():
    model = saving_within(1, action=fvi.Interval(0, 0.1))
    assert reported(model, fvi.Linear(30), match="range of saved ends there too")[1] > 0


@pytest.mark.parametrize(
    "model", [saving_within(0.1), saving_within(1, lambda a: a.saved.clamp(max=0.1))]
)
def test_a_limit_that_the_model_states_does_not_warn(model):
    assert fvi.estimate_error(fvi.solve(model, fvi.Linear(30))).box_share == 0


def leaving(after, reward=lambda x: x.w, ends=False, w=None, **rest):
    return model_of(
        {"calm": fvi.Interval(0, 1), "w": w or fvi.Interval(0, 1)},
        {"i": fvi.Discrete(1)},
        lambda x, a, u: ({"calm": 0.5, "w": after(x, u)}, reward(x), ends),
        shocks=lambda x, a: {"e": stats.uniform()},
        **rest,
    )


@pytest.mark.parametrize("averager", FAMILIES)
@pytest.mark.parametrize("horizon", [None, 8])
@pytest.mark.parametrize(("shift", "side"), [(0.3, "upper"), (-0.3, "lower")])
def test_the_warning_names_the_variable_and_the_side(shift, side, horizon, averager):
    model = leaving(lambda x, u: u.e + shift, horizon=horizon)
    with pytest.warns(fvi.BoxWarning, match=f"{side} edge of w") as caught:
        fvi.solve(model, FAMILIES[averager](5), FEW)
    assert "calm" not in str(caught[0].message)


@pytest.mark.parametrize("horizon", [None, 8])
@pytest.mark.parametrize(
    ("after", "settings"),
    [
        (lambda x, u: u.e + 0.03, {}),
        (lambda x, u: 2 * u.e, {"reward": lambda x: x.w.clamp(max=0.5)}),
        (lambda x, u: (2 * u.e).clamp(max=1), {}),
        (lambda x, u: 2 * u.e, {"w": fvi.Interval(0, 1, periodic=True)}),
        (lambda x, u: 2 * u.e, {"ends": True}),
        (lambda x, u: torch.where(x.w > 0.6, 2, 0.25), {"initial_state": lambda: {"w": 0.0}}),
    ],
    ids=["not far", "flat", "clamped by the model", "periodic", "at the end", "never reached"],
)
def test_no_warning_where_the_box_costs_nothing(after, settings, horizon, recwarn):
    fvi.solve(leaving(after, horizon=horizon, **settings), fvi.Linear(5), FEW)
    assert all("is too coarse" in str(own.message) for own in recwarn)


def test_a_coarse_fit_that_strays_where_the_model_never_goes_does_not_warn(recwarn):
    turn = torch.linalg.qr(torch.tensor([[1.0, 2, 3], [-2, 1, 1], [1, -1, 2]]).double())[0]
    model = model_of(
        {"s": fvi.Interval(-3, 3, size=3)},
        {"push": fvi.Discrete([-0.3, 0, 0.3])},
        lambda x, a, u: ({"s": 0.9 * x.s @ turn + (a.push + u.e)[..., None]}, -(x.s**2).sum(-1)),
        0.95,
        shocks=lambda x, a: {"e": stats.norm(0, 0.05)},
        initial_state=lambda: {"s": [0.5, 0.5, 0.5]},
    )
    fvi.solve(model, fvi.Spline(4), fvi.Sobol(8))
    assert all("is too coarse" in str(own.message) for own in recwarn)
