"""Each traced operation gives what torch does, on the values where libraries tend to differ."""

import itertools
import math

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from torch import special

from torchfvi.approximation.axis import piecewise_position
from torchfvi.compiled.function import Function
from torchfvi.compiled.loading import is_available
from torchfvi.compiled.program import assemble
from torchfvi.model.tensors import packed
from torchfvi.tracing import elementwise, vectors
from torchfvi.tracing.graph import STATE, Graph, Untraceable

SIZES = [0.0, 1e-310, 1e-17, 0.1, 0.5, 1.0, 1.5, 2.0, 2.5, 3.0, 7.3, 30.0, 720.0, 1e150, math.inf]
EDGES = torch.tensor([math.nan, *SIZES, *(-size for size in SIZES)], dtype=torch.float64)
TABLE = torch.tensor([[1.0, -2.0, 4.0], [0.5, 8.0, -3.0]], dtype=torch.float64)

UNARY = """
    neg abs square reciprocal rsqrt exp2 round ceil fix frac sign relu sigmoid deg2rad rad2deg isnan
    isinf isposinf isneginf isfinite nan_to_num logical_not sqrt exp log floor trunc sin cos tan
    asin acos atan sinh cosh tanh asinh acosh atanh log1p expm1 log2 log10 erf erfc lgamma erfinv
    logit
""".split()  # noqa: SIM905
BINARY = """
    add sub mul div floor_divide remainder fmod pow heaviside maximum minimum fmax fmin logaddexp
    xlogy lt le gt ge eq ne isclose logical_and logical_or logical_xor atan2
""".split()  # noqa: SIM905
ON_ONE = {name: getattr(torch, name) for name in UNARY} | {
    **{name: getattr(F, name) for name in ("leaky_relu", "elu", "softplus", "logsigmoid")},
    **{name: getattr(special, name) for name in ("entr", "ndtr", "ndtri", "log_ndtr")},
    **{f"power {n}": lambda a, n=n: a**n for n in (0, 1, 2, 3, -1, -2, -4, 0.5, -0.5, 20)},
    "root": lambda a: a.abs() ** 0.37,
    "base": lambda a: 1.03**a,
    "from a number": lambda a: (3 - a) * 2 + 1 / a,
    "clamp": lambda a: a.clamp(-1, 2) + a.clamp(min=0.3) - a.clamp_max(7),
    "modulo": lambda a: a.clamp(-99, 99) % 1.5 + a.clamp(-99, 99) // -0.7,
    "decimals": lambda a: a.clamp(-99, 99).round(decimals=1),
    "single": lambda a: a.float().double(),
    "whole": lambda a: (n := a.nan_to_num().clamp(-9, 9).long()) // 2 + n % -4,
    "bucketize": lambda a: (
        torch.bucketize(a, EDGES[1:12]) + torch.searchsorted(EDGES[1:12], a, right=True)
    ),
    "index": lambda a: TABLE[(a > 0).long(), a.nan_to_num().clamp(-3, 2).long()],
    "in place": lambda a: a.clone().mul_(2).add_(1).clamp_(max=5),
    "positive digamma": lambda a: a.abs().clamp(0.01, 1e9).digamma(),
    "silu": lambda a: F.silu(a.clamp(-99, 99)),
}
ON_TWO = {name: getattr(torch, name) for name in BINARY} | {
    "where": lambda a, b: torch.where((a > b) & ~(a > 5) | (b == 1), a, b),
    "masked_fill": lambda a, b: a.masked_fill(b < 0, -math.inf),
    "clamp between": lambda a, b: a.clamp(b, b + 1),
    "lerp": lambda a, b: torch.lerp(a.clamp(-9, 9), b.clamp(-9, 9), a.clamp(0, 1)),
    "hypot": lambda a, b: torch.hypot(a.clamp(-9, 9).nan_to_num() + 10, b.clamp(-9, 9)),
    "copysign": lambda a, b: a.copysign(b.nan_to_num(1)),
}
ON_VECTORS = {
    **{
        name: lambda v, name=name: getattr(v, name)(-1)
        for name in "sum mean prod amax amin argmax argmin logsumexp softmax cumsum var std".split()  # noqa: SIM905
    },
    "max": lambda v: v.max(-1).values + v.min(dim=-1).indices,
    "any": lambda v: (v > 0).any(-1) & ~(v > 0).all(-1),
    "norm": lambda v: v.norm(dim=-1) + torch.linalg.vector_norm(v, 1, -1),
    "sort": lambda v: v.sort(-1, descending=True).values,
    "topk": lambda v: v.topk(2).values,
    "diff": lambda v: v.diff(),
    "product": lambda v: v @ TABLE.T + F.linear(v, TABLE),
    "einsum": lambda v: torch.einsum("...i,ji->...j", v, TABLE),
    "moves": lambda v: torch.cat([v[..., 1:], v.flip(-1).roll(1, -1)[..., :1]], -1),
    "gather": lambda v: v.gather(-1, v.argmin(-1, keepdim=True)),
    "one_hot": lambda v: F.one_hot(v.argmax(-1), 3) * v,
    "rows of a table": lambda v: TABLE[(v[..., 0] > 0).long()] * v,
}


def agree(function, *inputs):
    assert is_available()
    ours = Function(lambda *given: [function(*given)], inputs)(packed(inputs))
    np.testing.assert_allclose(ours, packed([function(*inputs)]), rtol=1e-13, atol=1e-15)


@pytest.mark.parametrize("name", ON_ONE)
def test_a_function_of_one_number(name):
    agree(ON_ONE[name], EDGES)


@pytest.mark.parametrize("name", ON_TWO)
def test_a_function_of_two_numbers(name):
    pairs = torch.tensor(list(itertools.product(EDGES.tolist(), repeat=2)), dtype=torch.float64)
    if name in ("floor_divide", "remainder", "fmod"):  # Torch's own are NaN where a / b overflows.
        pairs = pairs[~((pairs[:, 0] / pairs[:, 1]).abs() > 1e15) | (pairs[:, 1] == 0)]
    agree(ON_TWO[name], *pairs.T.contiguous())


@pytest.mark.parametrize("name", ON_VECTORS)
def test_a_function_of_a_vector(name):
    ties = np.random.default_rng(0).integers(-2, 3, (300, 3)) * 0.7
    agree(ON_VECTORS[name], torch.tensor(ties))


def test_every_rule_is_named_for_something_in_torch():
    homes = torch, torch.Tensor, F, special, torch.linalg
    for name in [*elementwise.RULES, *vectors.RULES]:
        spellings = name, f"{name}_", f"__{name}__", name.replace("_", "")
        assert any(hasattr(home, own) for home in homes for own in spellings), name


@pytest.mark.parametrize("name", ["exp", "exp2", "log"])
def test_exp_and_log_are_within_two_roundings_everywhere(name):
    random = np.random.default_rng(0)
    points = np.concatenate([random.uniform(-700, 700, 5000), random.normal(0, 1, 5000)])
    points = torch.tensor(np.exp(points) if name == "log" else points)
    assert is_available()
    ours = Function(lambda a: [getattr(a, name)()], [points])(packed([points]))[0]
    np.testing.assert_allclose(ours, getattr(points, name)(), rtol=4.5e-16, atol=0)


@pytest.mark.parametrize("spread", ["even", "geometric", "crowded", "two"])
def test_a_position_among_uneven_marks(spread):
    steps = torch.linspace(-1, 1, 2 if spread == "two" else 301, dtype=torch.float64)
    marks = {"geometric": (20 * steps).exp(), "crowded": steps**9 + 1e-9 * steps}.get(spread, steps)
    points = torch.cat([marks, marks.nextafter(marks - 1), marks[:-1].lerp(marks[1:], 0.3), EDGES])
    agree(lambda a: piecewise_position(marks, a), points)
    agree(lambda a: torch.bucketize(a, marks), points)


@pytest.mark.parametrize("share", [0.0, 0.01, 0.07, 0.5, 1.0])
def test_an_exception_serves_its_own_lanes_and_leaves_the_others(share):
    assert is_available()
    graph, draws = Graph(), np.array([1.0, 2.0, 4.0])
    x, y = graph.input(STATE), graph.input(STATE)
    term = x * graph.draw(0, draws)
    mean = graph.apply("sum", term.unless(y > share, term * term), 1 / 3)
    outer = (x + 1).unless(x > share, mean + y)
    plain = y.unless(y > share, x * y)
    a, b = inputs = np.random.default_rng(0).random((2, 700))
    terms = a[:, None] * draws
    means = np.where(b[:, None] > share, terms, terms**2).mean(1)
    expected = np.where(a > share, a + 1, means + b) * b, np.where(b > share, b, a * b) + a
    np.testing.assert_allclose(assemble([outer * y, plain + x], [x, y])(inputs), expected)


def test_new_numbers_reuse_a_layout_and_leave_nothing_stale(monkeypatch):
    def function(c, marks):
        return lambda a: (a * c - 3 * c).clamp(max=c) + marks[torch.bucketize(a, marks[1:])]

    agree(function(0.3, EDGES[4:9] + 0.1), EDGES)
    monkeypatch.setattr("torchfvi.compiled.program.laid_out", None)
    agree(function(-7.1, EDGES[3:13] + 0.2), EDGES)


def test_an_index_past_the_end_is_left_to_torch():
    assert is_available()
    function = Function(lambda i: [TABLE[0, i]], [torch.tensor([0])])
    assert function(np.array([[-1.0, 2.0]])).tolist() == [[4.0, 4.0]]
    assert function(np.array([[1.0, 3.0]])) is None


@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (lambda a: a if a > 0 else -a, "Python value"),
        (lambda a: torch.as_tensor(np.sin(a.numpy())), "NumPy"),
        (lambda a: special.i0(a), "no rule for this use of i0"),
    ],
)
def test_what_cannot_be_traced_names_its_line(function, cause):
    with pytest.raises(Untraceable, match=f"{cause}.*test_operations.py"):
        Function(lambda a: [function(a)], [EDGES[5:6]])
