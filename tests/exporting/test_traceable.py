"""The function that is traced, against the live policy. Tracing is slow, so it is run as it is."""

import math
import warnings

import numpy as np
import pytest
import torch

import torchfvi as fvi
from tests.files.stored.models import Cake, Growth, Put, Rotor, Worker
from tests.storage.cases import random_states, solve
from torchfvi.exporting.operators import FOR_ONNX, Swapping
from torchfvi.exporting.traceable_policy import traceable
from torchfvi.model.tensors import exporting, tracing
from torchfvi.solution.handle import record_of


def both(solution, seen, monkeypatch):
    """The actions of the traceable policy, on the core's paths for tracing, and the live ones."""
    seen = torch.as_tensor(seen).float()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*the value is -inf")
        live = solution.policy.predict(seen)[0]
    with torch.no_grad():
        rule = record_of(solution).rule
        actor = traceable(rule, rule.encoding.state(seen))
        monkeypatch.setattr(torch.compiler, f"_{exporting.__name__}_flag", True)
        assert tracing()
        with Swapping(FOR_ONNX):
            return actor(seen).numpy(), live


def with_periods(states, horizon):
    return torch.cat([states, torch.arange(len(states))[:, None] % horizon], 1)


@pytest.mark.parametrize(
    "approximator",
    [
        fvi.Linear(6),
        fvi.Kernel(6),
        fvi.Kernel(6, kernel="epanechnikov"),
        fvi.Nearest(6),
        fvi.Nearest(6, k=3),
        fvi.Simplex(6),
        fvi.Spline({"angle": 6, "speeds": [-1, -0.2, 0.1, 0.5, 1]}, degree=3),
    ],
    ids=repr,
)
@pytest.mark.parametrize("acting", [{}, {"lookahead": 3}, {"interpolate_policy": True}], ids=str)
def test_every_grid_on_and_off_the_box(approximator, acting, monkeypatch):
    solution = solve(Rotor(), approximator=approximator, **acting)
    angle, *speeds = (2 * random_states(Rotor(), 100)).T
    own, live = both(solution, torch.stack([angle.cos(), angle.sin(), *speeds], 1), monkeypatch)
    np.testing.assert_array_equal(own, live)


@pytest.mark.parametrize("lookahead", [1, 3])
def test_each_row_looks_ahead_from_its_own_period(lookahead, monkeypatch):
    solution = solve(Put(), approximator=fvi.Linear(9), sampler=fvi.Sobol(4), lookahead=lookahead)
    seen = with_periods(torch.linspace(25, 42, 200)[:, None], 5)
    np.testing.assert_array_equal(*both(solution, seen, monkeypatch))


@pytest.mark.parametrize("approximator", [fvi.Linear(21), fvi.Kernel(21), fvi.Spline(21)], ids=repr)
def test_dead_nodes(approximator, monkeypatch):
    seen = with_periods(torch.linspace(0, 1.2, 61)[:, None], 4)
    own, live = both(solve(Cake(), approximator=approximator), seen, monkeypatch)
    np.testing.assert_allclose(own, live, atol=1e-5)
    assert ((own >= 0) & (own <= seen[:, :1].numpy())).all()


def test_mixed_actions_with_a_chain(monkeypatch):
    solution = solve(Worker(), approximator=fvi.Linear(30))
    own, live = both(solution, random_states(Worker(), 100), monkeypatch)
    np.testing.assert_allclose(own, live, atol=1e-5)
    assert set(own[:, 0]) == {0, 1}


def test_a_scan_that_is_all_there_is(monkeypatch):
    solution = solve(Growth(), sampler=fvi.Sobol(4), search=fvi.Search(9, tolerance=0.2))
    np.testing.assert_array_equal(*both(solution, random_states(Growth(), 50), monkeypatch))


class OneShot(fvi.SDP):
    """Only the reward counts, so the best action is known."""

    def __init__(self, reward, size=None):
        action = fvi.Interval(0, 1, size=size)
        super().__init__(states={"s": fvi.Interval(0.2, 0.8)}, actions={"a": action}, discount=0.0)
        self.reward = reward

    def transition(self, x, a, u):
        return fvi.Transition({"s": x.s}, self.reward(x.s, a.a))


def ridge(s, a):
    return -3 * (a[..., 0] - a[..., 1] ** 2).abs() - (a[..., 1] - s) ** 2


@pytest.mark.parametrize(
    ("reward", "size", "best", "within"),
    [
        (lambda s, a: torch.maximum(-a, 0.05 - 9 * (a - s).abs()), None, lambda s: [s], 1e-6),
        (
            lambda s, a: torch.where((a - s).abs() < 0.009, a, -math.inf),
            None,
            lambda s: [s + 0.009],
            3e-6,  # It keeps a margin from the edge.
        ),
        (lambda s, a: -1 / (1 - 1e-16 - a) + a / (1 - s) ** 2, None, lambda s: [s], 1e-6),
        (lambda s, a: 0 * a, None, lambda s: [0 * s], 0),
        (ridge, 2, lambda s: [s**2, s], 0.03),
        (
            lambda s, a: a[..., 0] - (a[..., 1] - s) ** 2 - (a[..., 2] - a[..., 1]) ** 2,
            3,
            lambda s: [s**0, s, s],
            1e-3,
        ),
    ],
    ids=["narrow peak", "narrow feasible stretch", "pole", "tie", "ridge", "three actions"],
)
def test_the_fixed_search_finds_a_known_optimum(reward, size, best, within, monkeypatch):
    solution = solve(OneShot(reward, size), approximator=fvi.Linear(2))
    s = torch.linspace(0.2, 0.8, 40)
    own, _ = both(solution, s[:, None], monkeypatch)
    np.testing.assert_allclose(own, torch.stack(best(s), 1), atol=within)


EDGES = torch.linspace(-1, 1, 11, dtype=torch.float64)
FUNCTIONS = {
    **{n: getattr(torch, n) for n in ("tan", "arctan", "asin", "acos", "sinh", "cosh", "relu")},
    **{n: getattr(torch, n) for n in ("asinh", "atanh", "erf", "erfc")},
    "acosh": lambda x: (x + 2).acosh(),
    "ndtr": torch.special.ndtr,
    "softplus": lambda x: torch.nn.functional.softplus(40 * x, beta=2),
    "atan2": lambda x: torch.atan2(x[:, None], x),
    "hypot": lambda x: torch.hypot(x[:, None], x),
    "clamp": lambda x: x.clamp(0, 0.5) + torch.clip((9 * x).long(), min=-2, max=2.5),
    "cumprod": lambda x: x.cumprod(0),
    "bucketize": lambda x: torch.bucketize(torch.cat([2 * x, EDGES]), EDGES),
    "searchsorted": lambda x: torch.searchsorted(EDGES, torch.cat([2 * x, EDGES]), side="right"),
    "where": lambda x: (x > 0.5).where(x > 0, x < -0.5) * x.where(x > 0, 2.0),
    "flags": lambda x: (x > 0.5) + (x < 0) * (x > -0.5),
    "take_along_dim": lambda x: torch.take_along_dim(x[None], (x > 0).long()[:, None], dim=-1),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_stand_in_equals_torchs_own(name):
    x = torch.arange(-9, 10, dtype=torch.float64) / 10
    with Swapping(FOR_ONNX):
        swapped = FUNCTIONS[name](x)
    within = 1e-7 if name in ("erf", "erfc", "ndtr") else 1e-14
    torch.testing.assert_close(swapped, FUNCTIONS[name](x), atol=within, rtol=0)
