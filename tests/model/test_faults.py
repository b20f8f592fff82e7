"""Each fault in a model gets an error that names the variable, the place and the cure."""

import math
import random

import numpy as np
import pytest
import torch
from torch import distributions as dist

import torchfvi as fvi
from tests.small_models import FAMILIES, model_of, solve

UNIT = fvi.Interval(0, 1)
CLASSES = [
    {},
    {"horizon": 3},
    {"discount": 1.0, "average_reward": True},
    {"temperature": 1.0},
]


def faulty(reward=lambda x, a, u: x.stock, after=None, **rest):
    def transition(x, a, u):
        state = {"stock": 0.5 * (x.stock + a.use), "mode": a.switch}
        return state | (after(x, a, u) if after else {}), reward(x, a, u)

    return model_of(
        {"stock": UNIT, "mode": fvi.Discrete(2)},
        {"switch": fvi.Discrete(2), "use": UNIT},
        rest.pop("transition", transition),
        **{"shocks": lambda x, a: {"noise": dist.Normal(0.0, 1.0)}} | rest,
    )


def refused(model, message, **options):
    with pytest.raises(fvi.ModelError, match=message) as caught:
        solve(model, **{"approximator": fvi.Linear(5), "sampler": fvi.Sobol(8)} | options)
    assert torch.get_default_dtype() == torch.float32
    return caught.value


@pytest.mark.parametrize("settings", CLASSES)
@pytest.mark.parametrize("averager", FAMILIES)
@pytest.mark.parametrize(("bad", "name"), [(math.nan, "NaN"), (math.inf, r"\+inf")])
def test_nan_and_infinity_at_one_node(bad, name, averager, settings):
    def spoilt(x):
        return torch.where((x.stock == 1) & (x.mode == 1), bad, x.stock)

    options = {"approximator": FAMILIES[averager](5)}
    place = ".*first at stock=1, mode=1"
    refused(
        faulty(lambda x, a, u: spoilt(x), **settings), f"{name}{place}.*action_bounds", **options
    )
    model = faulty(after=lambda x, a, u: {"stock": spoilt(x)}, **settings)
    refused(model, f"next stock.*{name}{place}", **options)


def test_nan_in_an_exogenous_state_or_for_one_draw():
    refused(
        faulty(after=lambda x, a, u: {"stock": (x.stock + u.noise).sqrt()}), "next stock.*noise=-"
    )
    refused(faulty(lambda x, a, u: u.noise.log()), "NaN reward.*noise=-")


def test_nan_for_half_of_the_actions():
    refused(faulty(lambda x, a, u: torch.log(x.stock - a.use)), "NaN reward.*use=.*-inf")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"reward": lambda x, a, u: x.stok}, "no state 'stok'. Did you mean 'stock'"),
        ({"reward": lambda x, a, u: a.used}, "Did you mean 'use'"),
        ({"reward": lambda x, a, u: u.nose}, "Did you mean 'noise'"),
        ({"reward": lambda x, a, u: x.use}, "no state 'use'.*a.use"),
        ({"reward": lambda x, a, u: np.where(x.mode, 1, 2) * a.use}, "Write it with torch"),
        ({"reward": lambda x, a, u: a.use[..., None] * x.stock}, "one more axis"),
        ({"reward": lambda x, a, u: x.t}, "needs a horizon"),
        ({"reward": lambda x, a, u: None}, "reward.*not a number"),
        ({"reward": lambda x, a, u: torch.ones(5)}, "reward.*shape"),
        ({"reward": lambda x, a, u: (x.stock - 2 + 0j) ** 0.5}, "reward.*complex"),
        ({"reward": lambda x, a, u: -math.inf}, "-inf at every node"),
        ({"after": lambda x, a, u: {"stok": 0}}, "Did you mean 'stock'"),
        ({"after": lambda x, a, u: {"mode": x.mode + 1}}, r"next mode.*\[0, 1\].*mode=1.*\(2\)"),
        ({"after": lambda x, a, u: {"mode": x.mode / 2}}, r"next mode.*\(0.5\)"),
        ({"transition": lambda x, a, u: ({"stock": 0}, 0)}, "no next state for 'mode'"),
        ({"transition": lambda x, a, u: [{}, 0]}, "must return a Transition"),
        ({"transition": lambda x, a, u: (x.stock, 0)}, "dict by state name"),
        ({"transition": lambda x, a, u: ({"stock": 0, "mode": 0}, 0, 0.5)}, "neither 0 nor 1"),
        (
            {"transition": lambda x, a, u: ({"stock": 0, "mode": 0}, 0, False, -0.1)},
            "negative, NaN",
        ),
        ({"action_bounds": lambda x, a: {"used": (0, 1)}}, "Did you mean 'use'"),
        ({"action_bounds": lambda x, a: {"use": x.stock}}, r"\(low, high\)"),
        ({"action_bounds": lambda x, a: {"use": (0.1, x.stock)}}, "use the crossed.*stock=0"),
        ({"action_bounds": lambda x, a: {"switch": (1, x.mode)}}, "switch the crossed.*mode=0"),
        ({"action_bounds": lambda x, a: {"use": (0, x.stock / x.stock)}}, "NaN bounds.*stock=0"),
        ({"action_bounds": lambda x, a: {"switch": (0, a.use)}}, "declared before"),
        ({"shocks": lambda x, a: {"noise": 0.5}}, "noise.*not a distribution"),
        ({"shocks": lambda x, a: dist.Normal(0.0, 1.0)}, "dict by shock name"),
        ({"shocks": lambda x, a: {"z": dist.Normal(0.0, x.stock - 0.01)}}, "scale"),
        ({"shocks": lambda x, a: {"z": dist.Bernoulli(x.stock + 0.01)}}, "prob"),
        ({"shocks": lambda x, a: {"z": fvi.Empirical([0, 1], [0.5, 0.6])}}, "sum to 1.1"),
        ({"shocks": lambda x, a: {"z": fvi.Empirical([0, 1], [0.5, x.stock])}}, "'z'.*sum to 1"),
        (
            {"horizon": 2, "final_value": lambda x: (x.stock - 0.2).log()},
            "final_value.*NaN.*stock=",
        ),
        ({"initial_state": lambda: {"stok": 0.5}, "horizon": 2}, "Did you mean 'stock'"),
        ({"initial_state": lambda: {"mode": 3}, "horizon": 2}, "initial_state.*mode is 3"),
    ],
)
def test_faults_are_named(changes, message):
    refused(faulty(**changes), message)


@pytest.mark.parametrize(
    "reward",
    [
        lambda x, a, u: 1 if x.stock > 0 else 0,
        lambda x, a, u: math.log(1 + x.stock),
        lambda x, a, u: max(x.stock, 0.5),
        lambda x, a, u: min(x.stock, a.use),
        lambda x, a, u: float(x.stock),
        lambda x, a, u: x.stock.item(),
        lambda x, a, u: round(x.stock),
        lambda x, a, u: x.mode == 1 and a.switch == 0,
        lambda x, a, u: [1.0, 2.0][x.mode],
        lambda x, a, u: {0: 1.0, 1: 2.0}[x.mode],
        lambda x, a, u: 1 if u.noise > 0 else 0,
    ],
)
def test_scalar_code_is_pointed_to_the_torch_form(reward):
    assert refused(faulty(reward), "torch.where").__cause__ is not None


@pytest.mark.parametrize(
    ("reward", "cure"),
    [
        (lambda x, a, u: torch.maximum(x.stock, 0.5), r"clamp\(min="),
        (lambda x, a, u: x.stock * torch.log(2.0), "math.log"),
        (lambda x, a, u: torch.where(a.switch, x.stock, 0), "== 1"),
    ],
)
def test_a_wrong_type_for_torch_is_given_its_own_cure(reward, cure):
    refused(faulty(reward), cure)


@pytest.mark.parametrize(
    "changes",
    [
        {"reward": lambda x, a, u: x.stock.sum()},
        {"reward": lambda x, a, u: x.stock.sum(-1)},
        {"reward": lambda x, a, u: x.stock - x.stock.mean()},
        {"reward": lambda x, a, u: x.stock / x.stock.max()},
        {"reward": lambda x, a, u: x.stock.cumsum(-1)},
        {"reward": lambda x, a, u: x.stock * len(x.stock.flatten())},
        {"reward": lambda x, a, u: a.use.max()},
        {"reward": lambda x, a, u: a.use.mean(-2)},
        {"reward": lambda x, a, u: u.noise.mean()},
        {"reward": lambda x, a, u: torch.where(x.mode == 0, -1e10, x.stock.mean())},
        {"reward": lambda x, a, u: x.stock if (x.mode == 1).any() else 0.0},
        {"reward": lambda x, a, u: x.stock.sum(0)},
        {"reward": lambda x, a, u: torch.max(x.stock - 0.5, 0).values},
        {"reward": lambda x, a, u: a.use[0], "shocks": lambda x, a: {}},
        {"reward": lambda x, a, u: -5.0 * (x.stock > 0.99).any()},
        {"reward": lambda x, a, u: -5.0 * ((x.stock - 0.5).abs() > 0.4).any()},
        {"after": lambda x, a, u: {"stock": x.stock.min()}},
        {"action_bounds": lambda x, a: {"use": (0, x.stock.max())}},
        {"shocks": lambda x, a: {"z": dist.Normal(x.stock.mean(), 1.0)}},
        {"shocks": lambda x, a: {"z": dist.Bernoulli(x.stock.mean() / 100)}},
        {"horizon": 2, "final_value": lambda x: x.stock.mean()},
    ],
)
def test_a_model_that_mixes_rows_is_refused(changes):
    refused(faulty(**changes), "each row on its own")


GENERATOR, TORCH_GENERATOR = np.random.default_rng(0), torch.Generator()


@pytest.mark.parametrize(
    "draw",
    [
        torch.randn_like,
        lambda like: dist.Normal(0.0, 1.0).sample(),
        lambda like: np.random.rand(),
        lambda like: random.random() < 1e-9,
        lambda like: GENERATOR.normal(),
        lambda like: torch.rand(like.shape, generator=TORCH_GENERATOR),
    ],
)
def test_a_model_that_draws_its_own_numbers_is_refused(draw):
    before = torch.get_rng_state()
    refused(faulty(lambda x, a, u: draw(x.stock)), "random numbers.*shocks")
    assert torch.equal(before, torch.get_rng_state())


def test_what_the_model_raised_is_the_cause():
    error = refused(faulty(lambda x, a, u: 1 / 0), "Toy.transition raised ZeroDivisionError")
    assert isinstance(error.__cause__, ZeroDivisionError)
    assert isinstance(error, ValueError)


def test_an_unbounded_action():
    model = model_of({"s": UNIT}, {"c": fvi.Interval(0, math.inf)}, lambda x, a, u: ({"s": 0}, 0))
    refused(model, "action c.*unbounded.*action_bounds")


def test_a_chain_is_the_librarys_to_advance():
    states = {"z": fvi.MarkovChain([0, 1], np.full((2, 2), 0.5))}
    refused(model_of(states, {"c": UNIT}, lambda x, a, u: ({"z": x.z}, 0)), "Leave it out")
    model = model_of(
        states, {"c": UNIT}, lambda x, a, u: ({}, 0), shocks=lambda x, a: {"z": dist.Bernoulli(0.5)}
    )
    refused(model, "both a shock and a MarkovChain")


def test_what_is_no_model():
    class Forgetful(fvi.SDP):
        def __init__(self):
            pass

    refused(Forgetful(), "must call super")
    refused(fvi.SDP(states={"s": UNIT}, actions={"c": UNIT}, discount=0.5), "define transition")
    with pytest.raises(ValueError, match="make an instance"):
        solve(Forgetful)


def test_the_rounding_of_a_part_in_float32_is_no_mixing_of_rows():
    def reward(x, a, u):
        return x.stock * (1 + 2e-7 * (x.stock.numel() % 3))

    assert solve(faulty(reward), approximator=fvi.Linear(5), tolerance=1e-3).converged
