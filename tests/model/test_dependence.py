"""Shocks that depend on others, and a Multinomial whose count varies, against their moments."""

import pytest
import torch
from pytest import approx
from scipy import stats
from torch import distributions as dist

import torchfvi as fvi
from tests.small_models import model_of, solve

ENGINES = pytest.mark.parametrize("engine", ["compiled", "torch"])
SHARES = torch.tensor([0.5, 0.3, 0.2], dtype=torch.float64)


def once(shocks, reward, stocks=7, **states):
    """One step from each stock, by either of two actions."""
    return model_of(
        {"stock": fvi.Discrete(stocks)} | states,
        {"effort": fvi.Discrete([1, 2])},
        lambda x, a, u: ({"stock": x.stock}, reward(u), True),
        shocks=shocks,
    )


CASES = {
    "thinned": (
        lambda x, a: {"seen": dist.Poisson(2.0), "sold": lambda u: dist.Binomial(u.seen, 0.4)},
        lambda u: u.sold**2,
        lambda n, e: 0.8 + 0.8**2,
    ),
    "by the action": (
        lambda x, a: {
            "seen": dist.Poisson(1.0),
            "sold": lambda u: dist.Binomial(u.seen, a.effort / 4),
        },
        lambda u: u.sold * u.seen,
        lambda n, e: 2 * e / 4,
    ),
    "of what is left": (
        lambda x, a: {
            "sold": dist.Binomial(x.stock, 0.5),
            "spoilt": lambda u: dist.Binomial(x.stock - u.sold, 0.2),
        },
        lambda u: u.sold * u.spoilt,
        lambda n, e: 0.1 * 0.5 * n * (n - 1),
    ),
    "three deep": (
        lambda x, a: {
            "level": dist.Normal(1.0 * x.stock, 1.0),
            "noise": dist.Normal(0.0, 1.0),
            "signal": lambda u: dist.Normal(u.level, 1.0 * a.effort),
            "echo": lambda u: dist.Normal(u.signal + u.level, 1.0),
        },
        lambda u: (u.echo + u.noise) ** 2,
        lambda n, e: 4 * (n**2 + 1) + e**2 + 2,
    ),
    "a regime's": (
        lambda x, a: {
            "crash": dist.Bernoulli(0.1 * a.effort),
            "gain": lambda u: dist.Normal(1 - 3 * u.crash, 1 + u.crash),
        },
        lambda u: u.gain**2,
        lambda n, e: 2 + 0.6 * e,
    ),
    "a coin of unknown bias": (
        lambda x, a: {"bias": dist.Uniform(0.0, 1.0), "heads": lambda u: dist.Bernoulli(u.bias)},
        lambda u: u.heads * u.bias,
        lambda n, e: 1 / 3,
    ),
    "a stock shared out": (
        lambda x, a: {"parts": dist.Multinomial(x.stock, SHARES)},
        lambda u: u.parts[..., 0] * u.parts[..., 2],
        lambda n, e: 0.1 * n * (n - 1),
    ),
    "a draw shared out": (
        lambda x, a: {
            "came": dist.Binomial(3, a.effort / 4),
            "parts": lambda u: dist.Multinomial(u.came, SHARES),
        },
        lambda u: u.parts[..., 0] * u.parts[..., 2],
        lambda n, e: 0.1 * 6 * (e / 4) ** 2,
    ),
}


@ENGINES
@pytest.mark.parametrize("name", CASES)
def test_a_solve_has_the_moment(name, engine):
    shocks, reward, moment = CASES[name]
    solution = solve(once(shocks, reward), sampler=fvi.Quadrature(3), engine=engine)
    expected = [moment(n, e) for n in (0, 2, 6) for e in (1, 2)]
    assert solution.q_values([[0], [2], [6]]).flatten().tolist() == approx(expected, rel=1e-6)


@pytest.mark.parametrize("name", CASES)
def test_episodes_have_it(name):
    shocks, reward, moment = CASES[name]
    earned = fvi.evaluate(lambda x: {"effort": 2}, once(shocks, reward), 4000, initial=[4])
    assert earned.mean == approx(moment(4, 2), abs=4 * earned.standard_error)


def test_one_may_read_a_chains_next_value():
    model = once(
        lambda x, a: {"gain": lambda u: dist.Normal(0.0, u.spread)},
        lambda u: u.gain**2,
        spread=fvi.MarkovChain([1.0, 3.0], [[0.9, 0.1], [0.5, 0.5]]),
    )
    assert solve(model).value([[0, 1.0], [0, 3.0]]).tolist() == approx([1.8, 5.0], rel=1e-3)


def test_a_large_count_is_sampled_and_scipys_is_taken():
    model = once(
        lambda x, a: {"parts": stats.multinomial(200 * x.stock.numpy(), SHARES.numpy())},
        lambda u: (u.parts[..., 1] - 120) ** 2 + u.parts.sum(-1),
        stocks=3,
    )
    assert float(solve(model).value([[2]])) == approx(400 * 0.3 * 0.7 + 400, rel=0.005)


def test_a_gradient_and_a_file(tmp_path):
    def model(p):
        made = once(None, lambda u: u.sold**2)
        made.p, type(made).shocks = p, shocks
        return made

    def shocks(self, x, a):
        return {"seen": dist.Poisson(2.0), "sold": lambda u: dist.Binomial(u.seen, self.p)}

    p = torch.tensor(0.4, dtype=torch.float64, requires_grad=True)
    solution = solve(model(p), differentiable=True)
    solution.value([[0]]).backward()
    assert float(p.grad) == approx(2 + 8 * 0.4)
    solution.save(path := tmp_path / "thinned.safetensors")
    assert float(fvi.load(path, model(p.detach()), "cpu").value([[0]])) == approx(0.8 + 0.8**2)
    with pytest.raises(ValueError, match="different"):
        fvi.load(path, model(p.detach() + 0.01), "cpu")


def test_mistakes_are_named():
    backwards = {"sold": lambda u: dist.Binomial(u.seen, 0.4), "seen": dist.Poisson(2.0)}
    with pytest.raises(fvi.ModelError, match="only those named before it"):
        solve(once(lambda x, a: backwards, lambda u: u.sold))
    with pytest.raises(fvi.ModelError, match=r"'sold' of Toy.*not a distribution"):
        solve(once(lambda x, a: {"sold": lambda u: 2.0}, lambda u: u.sold))
    with pytest.raises(fvi.ModelError, match="not a whole number"):
        solve(once(lambda x, a: {"parts": dist.Multinomial(x.stock / 2, SHARES)}, lambda u: 0.0))
    with pytest.raises(NotImplementedError):
        dist.Multinomial(torch.tensor(3), SHARES)  # Outside a model, torch is as it was.
