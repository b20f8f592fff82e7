"""One model, written in the many ways that people write them. Each must give the same answer."""

import dataclasses
import enum
import functools
import math
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from scipy import stats
from torch import distributions as dist
from torch import nn

import torchfvi as fvi
from tests.small_models import close, model_of, solve
from torchfvi.model.checks import prepare
from torchfvi.model.simulator import initial_states

PRICES = [1.0, 1.5, 0.5]
OPTIONS = {"approximator": fvi.Linear(5), "sampler": fvi.Quadrature(3), "tolerance": 1e-9}


@dataclasses.dataclass(frozen=True, slots=True)
class Technology:
    keep: torch.Tensor


class Mode(enum.IntEnum):
    REST = 0
    WORK = 1


class Plain(fvi.SDP):
    """A stock, a Markov price and a habit; a discrete and a continuous action; two shocks."""

    def __init__(self):
        super().__init__(
            states={"k": fvi.Interval(0, 2), "z": fvi.Discrete(3), "habit": fvi.Discrete(2)},
            actions={"work": fvi.Discrete(2), "c": fvi.Interval(0, 2)},
            discount=0.8,
        )

    def shocks(self, x, a):
        return {"e": dist.Normal(0.0, self.spread(x, a)), "jump": dist.Bernoulli(0.25)}

    def action_bounds(self, x, a):
        return {"c": (0, x.k)}

    def spread(self, x, a):
        return 0.125

    def price(self, x):
        return 1.0 + 0.5 * (x.z == 1) - 0.5 * (x.z == 2)

    def stock(self, x, a, u):
        return 0.75 * x.k - 0.5 * a.c + 0.5 * a.work + u.e

    def cost(self, x, a):
        return 0.25 * a.work + 0.125 * (a.work != x.habit)

    def transition(self, x, a, u):
        state = {"k": self.stock(x, a, u), "z": (x.z + u.jump) % 3, "habit": a.work}
        return fvi.Transition(state, self.price(x) * a.c - 0.5 * a.c**2 - self.cost(x, a))


def written(attributes=None, base=Plain, **methods):
    model = type("Styled", (base,), methods)()
    for name, value in (attributes or {}).items():
        setattr(model, name, value)
    return model


def linear_layer(*weights):
    layer = nn.Linear(len(weights), 1, bias=False)
    layer.weight.data = torch.tensor([weights])
    return layer


def masked_cost(self, x, a):
    cost = torch.zeros_like(a.c)
    cost[a.work == 1] += 0.25
    cost[a.work != x.habit] += 0.125
    return cost


def masked_price(self, x):
    price = torch.ones_like(x.k)
    price[x.z == 1] = 1.5
    price[x.z == 2] = 0.5
    return price


def accumulated(self, x, a, u):
    stock = 0.75 * x.k
    stock -= 0.5 * a.c
    stock += 0.5 * a.work + u.e
    return stock


def overwritten(self, x, a, u):
    x.k *= 0.75
    return x.k - 0.5 * a.c + 0.5 * a.work + u.e


def overwriting_shocks(self, x, a):
    a.c.zero_()
    return Plain.shocks(self, x, a)


def with_buffer():
    model = written(price=lambda self, x: self.prices[x.z])
    model.itself = [model]
    model.itself.append(model.itself)
    model.register_buffer("prices", torch.tensor(PRICES))
    return model


STYLES = {
    "buffer": with_buffer,
    "tensor attribute": lambda: written({"p": torch.tensor(PRICES)}, price=lambda s, x: s.p[x.z]),
    "class attribute": lambda: written(p=torch.tensor(PRICES), price=lambda s, x: s.p[x.z]),
    "parameter": lambda: written(
        {"p": nn.Parameter(torch.tensor(PRICES))}, price=lambda s, x: s.p[x.z]
    ),
    "numpy table": lambda: written(
        {"p": np.array(PRICES)}, price=lambda s, x: torch.as_tensor(s.p[x.z])
    ),
    "numpy arithmetic": lambda: written({"p": np.array(PRICES)}, price=lambda s, x: s.p[x.z]),
    "numpy matrix": lambda: written(
        {"costs": np.array([[0, 0.125], [0.375, 0.25]])},
        cost=lambda s, x, a: s.costs[a.work, x.habit],
    ),
    "numpy probabilities": lambda: written(
        {"rows": np.tile([0.75, 0.25], (3, 1))},
        shocks=lambda s, x, a: {"e": dist.Normal(0, 0.125), "jump": dist.Categorical(s.rows[x.z])},
    ),
    "parameters of one entry": lambda: written(
        {"scale": nn.Parameter(torch.tensor([0.125])), "chance": torch.tensor([0.25])},
        shocks=lambda s, x, a: {"e": dist.Normal(0, s.scale), "jump": dist.Bernoulli(s.chance)},
    ),
    "numpy functions": lambda: written(
        price=lambda s, x: torch.from_numpy(np.interp(x.z.numpy(), [0, 1, 2], PRICES))
    ),
    "embedding": lambda: written(
        {"p": nn.Embedding.from_pretrained(torch.tensor(PRICES)[:, None])},
        price=lambda s, x: s.p(x.z).squeeze(-1),
    ),
    "one-hot product": lambda: written(
        {"p": torch.tensor(PRICES)},
        price=lambda s, x: nn.functional.one_hot(x.z, 3).to(s.p.dtype) @ s.p,
    ),
    "product with a class attribute": lambda: written(
        p=torch.tensor(PRICES), price=lambda s, x: (1.0 * nn.functional.one_hot(x.z, 3)) @ s.p
    ),
    "flattened": lambda: written(
        price=lambda s, x: torch.tensor(PRICES)[x.z.view(-1)].view(x.z.shape)
    ),
    "masked price": lambda: written(price=masked_price),
    "masked cost": lambda: written(cost=masked_cost),
    "sum in place": lambda: written(stock=accumulated),
    "input changed in place": lambda: written(stock=overwritten),
    "input changed in shocks": lambda: written(shocks=overwriting_shocks),
    "linear layer on everything": lambda: written(
        {"f": linear_layer(0.75, -0.5, 0.5, 1.0)},
        stock=lambda s, x, a, u: s.f(torch.stack([x.k, a.c, 1.0 * a.work, u.e], -1))[..., 0],
    ),
    "linear layer on the actions": lambda: written(
        {"f": linear_layer(-0.5, 0.5)},
        stock=lambda s, x, a, u: (
            0.75 * x.k + s.f(torch.stack([a.c, 1.0 * a.work], -1))[..., 0] + u.e
        ),
    ),
    "stacked states": lambda: written(
        cost=lambda s, x, a: Plain.cost(s, x, a) + 0 * torch.stack([x.k, x.z], -1).sum(-1)
    ),
    "stacked shocks": lambda: written(
        stock=lambda s, x, a, u: Plain.stock(s, x, a, u) + 0 * torch.stack([u.e, u.jump]).sum(0)
    ),
    "stacked state and shock": lambda: written(
        stock=lambda s, x, a, u: (
            torch.stack([0.75 * x.k + u.e, u.e], -1)[..., 0] - 0.5 * a.c + 0.5 * a.work
        )
    ),
    "stacked state and action": lambda: written(
        cost=lambda s, x, a: torch.stack([0.25 * a.work, 0.125 * (a.work != x.habit)]).sum(0)
    ),
    "broadcast first": lambda: written(
        stock=lambda s, x, a, u: sum(torch.broadcast_tensors(0.75 * x.k, 0.5 * (a.work - a.c), u.e))
    ),
    "booleans and an enum": lambda: written(
        cost=lambda s, x, a: (
            torch.where(a.work == Mode.WORK, 0.25, 0) + (a.work.bool() ^ x.habit.bool()) / 8
        )
    ),
    "helper objects": lambda: written(
        {"parts": SimpleNamespace(all=[{"t": Technology(torch.tensor([0.75]))}])},
        stock=lambda s, x, a, u: (
            x.k[..., None] @ s.parts.all[0]["t"].keep + 0.5 * (a.work - a.c) + u.e
        ),
    ),
    "lambda and partial": lambda: written(
        {"f": lambda v: v / 8, "g": functools.partial(torch.matmul, other=torch.tensor([0.25]))},
        cost=lambda s, x, a: s.g(1.0 * a.work[..., None]) + s.f(a.work != x.habit),
    ),
    "spread from a numpy table": lambda: written(
        spread=lambda s, x, a: torch.as_tensor(np.full(3, 0.125)[x.z])
    ),
    "stored distributions": lambda: written(
        {"laws": {"e": dist.Normal(0.0, 0.125), "jump": dist.Bernoulli(0.25)}},
        shocks=lambda s, x, a: s.laws,
    ),
    "scipy and empirical": lambda: written(
        shocks=lambda s, x, a: {"jump": fvi.Empirical([0, 0, 0, 1]), "e": stats.norm(scale=0.125)}
    ),
}


@functools.cache
def plain_solution():
    return solve(Plain(), **OPTIONS)


@pytest.mark.parametrize("style", STYLES)
def test_each_style_gives_the_same_answer(style):
    expected, solution = plain_solution(), solve(STYLES[style](), **OPTIONS)
    close(solution.nodes, expected.nodes, 0)
    close(solution.value(expected.nodes), expected.value(expected.nodes), 1e-8)
    for states in ([[0.7, 1, 0]], [[0.7, 1, 0], [1.9, 2, 1]]):
        close(solution.policy(states), expected.policy(states), 1e-4)


def test_a_shock_read_from_a_numpy_table_still_depends_on_the_state():
    """NumPy takes a tensor of one entry for a number, which hides what the result depends on."""

    def model(table):
        return written(spread=lambda s, x, a: torch.as_tensor(table[x.z]))

    spreads = np.array([0.1, 0.4, 0.9])
    one, other = (solve(model(table), **OPTIONS) for table in (spreads, torch.tensor(spreads)))
    close(one.value(one.nodes), other.value(one.nodes), 1e-8)


def by_assignment(x, a):
    after = x.s.roll(-1, -1)
    after[..., -1] = a.order
    return after


@pytest.mark.parametrize(
    "shifted",
    [
        lambda x, a: torch.cat([x.s[..., 1:], a.order[..., None]], -1),
        lambda x, a: torch.stack([x.s[..., 1], x.s[..., 2], a.order], dim=-1),
        lambda x, a: [x.s[..., 1], x.s[..., 2], a.order],
        lambda x, a: nn.functional.pad(x.s[..., 1:], (0, 1)) + a.order[..., None] * torch.eye(3)[2],
        by_assignment,
    ],
)
def test_each_way_to_build_a_vector(shifted):
    model = model_of(
        {"s": fvi.Discrete(2, size=3)},
        {"order": fvi.Discrete(2)},
        lambda x, a, u: ({"s": shifted(x, a)}, x.s[..., 0] * u.price - 0.1 * a.order),
        0.5,
        shocks=lambda x, a: {"price": fvi.Empirical([1.0, 3.0])},
    )
    solution = solve(model)
    close(solution.value(solution.nodes), solution.nodes.numpy() @ [2, 1, 0.5] + 0.5 - 0.2)


def test_variables_may_be_declared_in_any_order():
    model = Plain()
    model.states = dict(reversed(model.states.items()))
    model.actions = dict(reversed(model.actions.items()))
    expected, solution = plain_solution(), solve(model, **OPTIONS)
    close(solution.value(expected.nodes.flip(1)), expected.value(expected.nodes), 1e-8)
    close(solution.policy([[0, 1, 0.7]]).flip(1), expected.policy([[0.7, 1, 0]]), 1e-4)


@pytest.mark.parametrize("form", [int, float, np.float32, np.int64, np.array, torch.tensor, bool])
def test_plain_numbers_as_reward_and_next_state(form):
    model = model_of(
        {"k": fvi.Interval(0, 2), "i": fvi.Discrete(2), "v": fvi.Discrete(2, size=2)},
        {"c": fvi.Interval(0, 1)},
        lambda x, a, u: (dict.fromkeys("kiv", form(1)), form(1), form(0)),
    )
    close(solve(model, approximator=fvi.Linear(3)).value([[0.3, 0, 1, 0]]), 10)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_python_floats_have_the_solvers_precision(dtype):
    model = model_of(
        {"n": fvi.Discrete(4)},
        {"i": fvi.Discrete(1)},
        lambda x, a, u: ({"n": x.n}, 0.1 * x.n + torch.where(x.n > 0, 0.7, 0.0) + u.e**2),
        0.0,
        shocks=lambda x, a: {"e": dist.Normal(0.0, 0.1)},
    )
    found = solve(model, dtype=dtype, sampler=fvi.Quadrature(2)).value([3])
    assert found.dtype == dtype
    close(found, 1.01, 4 * torch.finfo(dtype).eps)
    assert torch.get_default_dtype() == torch.float32


@pytest.mark.parametrize(
    "values", [[0.3, 0.1, 0.2], np.arange(1, 4) / 10, torch.tensor([0.1, 0.2, 0.3])]
)
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_a_next_state_may_be_a_float_that_rounds_to_a_value(dtype, values):
    model = model_of(
        {"s": fvi.Discrete(values)},
        {"i": fvi.Discrete(1)},
        lambda x, a, u: ({"s": torch.where(x.s < 0.25, x.s + 0.1, 0.1 * 3)}, x.s),
        0.5,
    )
    close(solve(model, dtype=dtype).value([0.1, 0.2, 0.3]), [0.35, 0.5, 0.6], 1e-5)


@pytest.mark.parametrize("utility", [torch.log, lambda c: -1 / c])
@pytest.mark.parametrize("short", [1e-7, 1e-16])
def test_a_discrete_action_just_beyond_its_bound_is_not_taken(short, utility):
    model = model_of(
        {"cash": fvi.Discrete([0.5 - short, 1.0])},
        {"saved": fvi.Discrete([0.0, 0.5, 1.0])},
        lambda x, a, u: ({"cash": x.cash}, utility(x.cash - a.saved)),
        0.0,
        action_bounds=lambda x, a: {"saved": (0, x.cash)},
    )
    close(solve(model).value([0.5]), utility(torch.tensor(0.5)))


def test_a_discrete_action_on_its_bound_up_to_rounding_is_allowed():
    model = model_of(
        {"s": fvi.Discrete([0.1])},
        {"c": fvi.Discrete([0.0, 0.8])},
        lambda x, a, u: ({"s": x.s}, a.c),
        action_bounds=lambda x, a: {"c": (0, x.s + 0.7)},
    )
    close(solve(model).policy([0.1]), 0.8, 0)


def test_what_cannot_happen_may_be_nan():
    def transition(x, a, u):
        barred = (a.n > x.s) | ((u.z == 1) & (x.s == 0)) | (u.never == 1)
        after = torch.where(barred | (a.n == 2), math.nan, x.s - a.n)
        return {"s": after}, torch.where(barred, math.nan, 1.0 * a.n**2), a.n == 2

    model = model_of(
        {"s": fvi.Discrete(3)},
        {"n": fvi.Discrete(3)},
        transition,
        action_bounds=lambda x, a: {"n": (0, x.s)},
        shocks=lambda x, a: {"z": dist.Bernoulli(x.s / 2), "never": fvi.Empirical([0, 1], [1, 0])},
    )
    close(solve(model).value([0, 1, 2]), [0, 1, 4])


def test_an_action_outside_its_bounds_cannot_break_a_table_or_a_distribution():
    table = torch.tensor([3.0, 2.0, 1.0])
    model = model_of(
        {"s": fvi.Discrete(3)},
        {"n": fvi.Discrete(3)},
        lambda x, a, u: ({"s": x.s}, table[x.s + a.n] + u.z),
        0.0,
        action_bounds=lambda x, a: {"n": (0, 2 - x.s)},
        shocks=lambda x, a: {"z": dist.Binomial(2 - x.s - a.n, 0.5)},
    )
    close(solve(model).value([0, 1, 2]), [4, 2.5, 1])


@pytest.mark.parametrize("start", [1, dist.Uniform(0, 2), dist.Normal(torch.ones(1), 0.1)])
def test_initial_states_in_each_form(start):
    problem = prepare(written(initial_state=lambda self: {"k": start, "z": 2}))
    x = initial_states(problem, 2000, np.random.default_rng(0))
    close([x["k"].mean(), x["z"].min(), x["habit"].double().mean()], [1, 2, 0.5], 0.05)


def test_a_name_that_python_respells_can_be_read():
    micro, mu = "\N{MICRO SIGN}", "\N{GREEK SMALL LETTER MU}"
    model = model_of(
        {micro: fvi.Discrete(2)},
        {"a": fvi.Discrete(1)},
        lambda x, a, u: ({micro: getattr(x, mu)}, getattr(x, mu)),
    )
    close(solve(model).value([0, 1]), [0, 10], 1e-5)
