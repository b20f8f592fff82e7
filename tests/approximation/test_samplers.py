"""Every kind of shock under every sampler, against known moments."""

import math

import numpy as np
import pytest
import torch
from scipy import stats
from torch import distributions as dist

import torchfvi as fvi
from tests.small_models import Growth, close, model_of, solve

SAMPLERS = [(fvi.MonteCarlo(20_000), 0.06), (fvi.Sobol(4096), 0.01), (fvi.Quadrature(64), 0.01)]
LEVELS = [0.5, 1.0, 2.0]


def expectations(shocks, functions, sampler=None, seed=0):
    """E f(u) [state, action, f], where the state and the action each take the `LEVELS`."""

    def transition(x, a, u):
        return {"s": x.s}, sum(torch.where(a.f == k, f(u), 0) for k, f in enumerate(functions))

    model = model_of(
        {"s": fvi.Discrete(LEVELS)},
        {"c": fvi.Discrete(LEVELS), "f": fvi.Discrete(len(functions))},
        transition,
        0.0,
        shocks=shocks,
    )
    return solve(model, sampler=sampler, seed=seed).q_values(LEVELS).view(3, 3, -1).numpy()


def moments(law, sampler=None):
    found = expectations(lambda x, a: {"z": law(x, a)}, [lambda u: u.z, lambda u: u.z**2], sampler)
    return found[..., 0], found[..., 1] - found[..., 0] ** 2


def t(*entries):
    return torch.tensor(entries)


class OnlySampled(dist.Distribution):
    """The sum of two uniform numbers, by a user who wrote no quantile function."""

    mean, variance = torch.tensor(1.0), torch.tensor(1 / 6)

    def __init__(self):
        super().__init__(validate_args=False)

    def sample(self, sample_shape=()):
        return torch.rand(*sample_shape, 2).sum(-1)


CONTINUOUS = {
    "only sampled": OnlySampled,
    "normal": lambda: dist.Normal(1.0, 0.5),
    "log-normal": lambda: dist.LogNormal(0.0, 0.3),
    "half-normal": lambda: dist.HalfNormal(1.5),
    "uniform": lambda: dist.Uniform(-1.0, 2.0),
    "exponential": lambda: dist.Exponential(2.0),
    "laplace": lambda: dist.Laplace(1.0, 0.5),
    "gumbel": lambda: dist.Gumbel(1.0, 0.5),
    "weibull": lambda: dist.Weibull(1.0, 2.0),
    "pareto": lambda: dist.Pareto(1.0, 12.0),
    "kumaraswamy": lambda: dist.Kumaraswamy(2.0, 3.0),
    "gamma": lambda: dist.Gamma(3.0, 2.0),
    "chi-squared": lambda: dist.Chi2(4.0),
    "inverse gamma": lambda: dist.InverseGamma(12.0, 10.0),
    "beta": lambda: dist.Beta(2.0, 5.0),
    "student": lambda: dist.StudentT(12.0, 1.0, 0.5),
    "fisher": lambda: dist.FisherSnedecor(10.0, 40.0),
    "mixture": lambda: dist.MixtureSameFamily(
        dist.Categorical(t(0.3, 0.7)), dist.Normal(t(-1.0, 2.0), t(0.5, 1.0))
    ),
}
FINITE = {
    "bernoulli": lambda: dist.Bernoulli(0.3),
    "bernoulli by logits": lambda: dist.Bernoulli(logits=0.3),
    "binomial": lambda: dist.Binomial(12, 0.3),
    "binomial by logits": lambda: dist.Binomial(12, logits=t(0.3)[0]),
    "poisson": lambda: dist.Poisson(3.5),
    "large poisson": lambda: dist.Poisson(4000.0),
    "geometric": lambda: dist.Geometric(0.1),
    "negative binomial": lambda: dist.NegativeBinomial(4.0, 0.6),
}


@pytest.mark.parametrize(("sampler", "rtol"), SAMPLERS, ids=repr)
@pytest.mark.parametrize("name", CONTINUOUS)
def test_continuous_shocks(name, sampler, rtol):
    law, (mean, variance) = CONTINUOUS[name](), moments(lambda x, a: CONTINUOUS[name](), sampler)
    rtol = max(rtol, 0.03) if name == "mixture" else rtol
    close(mean, law.mean, rtol * law.stddev.item())
    close(variance, law.variance, 0, rtol)


@pytest.mark.parametrize("name", FINITE)
def test_countable_shocks_are_summed_exactly(name):
    law, found = FINITE[name](), moments(lambda x, a: FINITE[name](), fvi.MonteCarlo(1))
    close(found[0], law.mean, 0, 1e-6)
    close(found[1], law.variance, 0, 1e-6)


@pytest.mark.parametrize(
    ("law", "rtol"),
    [
        (stats.norm(1, 2), 1e-9),
        (stats.lognorm(0.3, scale=2), 1e-9),
        (stats.truncnorm(-1, 2, loc=3), 1e-3),
        (stats.gamma(a=3, scale=0.5), 1e-2),
        (stats.triang(0.3), 1e-3),
        (stats.poisson(4, loc=-2), 1e-9),
        (stats.binom(10, 0.2), 1e-9),
        (stats.randint(-3, 50), 1e-9),
        (stats.skellam(3, 5), 1e-9),
        (stats.betabinom(50, 200, 100), 1e-9),
        (stats.rv_discrete(values=([1, 5, 7], [0.2, 0.3, 0.5]))(), 1e-9),
        (stats.rv_discrete(values=([1, 5, 7], [0.2, 0.3, 0.5])), 1e-9),
        (stats.rv_histogram(([1, 3, 2], [0, 1, 2, 3])), 1e-2),
    ],
)
def test_scipy_shocks(law, rtol):
    mean, variance = moments(lambda x, a: law, fvi.Quadrature(64))
    close(mean, law.mean(), 0, rtol)
    close(variance, law.var(), 0, rtol)


@pytest.mark.parametrize(
    ("law", "mean", "variance"),
    [
        (lambda s, c: dist.Normal(s, c), lambda s, c: s, lambda s, c: c**2),
        (lambda s, c: dist.Normal(s, c - 0.5), lambda s, c: s, lambda s, c: (c - 0.5) ** 2),
        (lambda s, c: dist.Gamma(3 * s, c), lambda s, c: 3 * s / c, lambda s, c: 3 * s / c**2),
        (lambda s, c: dist.Uniform(s, s + c), lambda s, c: s + c / 2, lambda s, c: c**2 / 12),
        (
            lambda s, c: dist.Uniform(s, s + c - 0.5),
            lambda s, c: s + c / 2 - 0.25,
            lambda s, c: (c - 0.5) ** 2 / 12,
        ),
        (lambda s, c: stats.norm(s, c), lambda s, c: s, lambda s, c: c**2),
        (
            lambda s, c: dist.Poisson(s * (c - 0.5)),
            lambda s, c: s * (c - 0.5),
            lambda s, c: s * (c - 0.5),
        ),
        (lambda s, c: stats.poisson(s * c), lambda s, c: s * c, lambda s, c: s * c),
        (
            lambda s, c: dist.Geometric(c / 2),
            lambda s, c: 2 / c - 1,
            lambda s, c: (4 - 2 * c) / c**2,
        ),
        (
            lambda s, c: dist.Binomial(2 * s, c / 2),
            lambda s, c: s * c,
            lambda s, c: s * c * (1 - c / 2),
        ),
        (lambda s, c: dist.Binomial((2 * s).long(), 0.5), lambda s, c: s, lambda s, c: s / 2),
        (lambda s, c: dist.Normal((2 * s).long(), 1.5), lambda s, c: 2 * s, lambda s, c: 2.25),
        (
            lambda s, c: dist.Uniform((2 * s).long(), 5.5),
            lambda s, c: s + 2.75,
            lambda s, c: (5.5 - 2 * s) ** 2 / 12,
        ),
        (lambda s, c: dist.Gamma((2 * s).long(), 0.5), lambda s, c: 4 * s, lambda s, c: 8 * s),
        (lambda s, c: dist.Poisson((2 * s).long()), lambda s, c: 2 * s, lambda s, c: 2 * s),
        (
            lambda s, c: fvi.Empirical([0, s], [1 - c / 2, c / 2]),
            lambda s, c: s * c / 2,
            lambda s, c: s**2 * c / 2 * (1 - c / 2),
        ),
        (
            lambda s, c: dist.Categorical(torch.stack([s, c], -1)),
            lambda s, c: c / (s + c),
            lambda s, c: s * c / (s + c) ** 2,
        ),
    ],
)
def test_shocks_that_depend_on_the_state_and_the_action(law, mean, variance):
    found = moments(lambda x, a: law(x.s, a.c), fvi.Quadrature(64))
    levels = np.meshgrid(LEVELS, LEVELS, indexing="ij")
    close(found[0], mean(*levels), 1e-9, 1e-3)
    close(found[1], variance(*levels), 1e-9, 5e-3)


def test_scipys_newer_classes():
    close(moments(lambda x, a: stats.Normal(mu=1, sigma=2), fvi.Quadrature(3))[1], 4)
    close(moments(lambda x, a: stats.Uniform(a=1, b=2), fvi.Quadrature(3))[0], 1.5)


def test_a_mixture_whose_weights_or_parts_depend_on_the_state():
    def mixture(chance, high):
        pick = dist.Categorical(torch.stack([1 - chance, chance], -1))
        return dist.MixtureSameFamily(pick, dist.Normal(torch.stack([0 * high, high], -1), 0.1))

    half = np.tile(LEVELS, (3, 1)).T / 2
    close(moments(lambda x, a: mixture(x.s / 2, torch.ones(())))[0], half, 0.01)
    close(moments(lambda x, a: mixture(torch.tensor(0.5), x.s))[0], half, 0.01)


def test_a_long_history_is_sampled_by_its_quantiles():
    history = np.random.default_rng(0).exponential(size=50_000)
    law = fvi.Empirical(history)
    close(moments(lambda x, a: law)[0], history.mean(), 0.01)


COVARIANCE = [[1.0, -0.6], [-0.6, 2.0]]


@pytest.mark.parametrize(("sampler", "atol"), SAMPLERS, ids=repr)
@pytest.mark.parametrize(
    ("law", "expected"),
    [
        (lambda: dist.MultivariateNormal(t(1.0, 0.0), t(*COVARIANCE)), [1, 2, -0.6]),
        (lambda: stats.multivariate_normal([1, 0], COVARIANCE), [1, 2, -0.6]),
        (lambda: dist.Normal(t(1.0, 0.0), 1.0), [1, 1, 0]),
        (lambda: dist.Independent(dist.Uniform(t(0.0, 0.0), 1.0), 1), [1 / 2, 1 / 3, 1 / 4]),
        (lambda: dist.Poisson(t(1.0, 2.0)), [1, 6, 2]),
        (lambda: dist.Dirichlet(t(1.0, 1.0)), [1 / 2, 1 / 3, 1 / 6]),
        (lambda: dist.OneHotCategorical(t(0.25, 0.75)), [0.25, 0.75, 0]),
        (lambda: dist.Multinomial(2, t(0.5, 0.5)), [1, 1.5, 0.5]),
        (lambda: fvi.Empirical([[1, 2], [3, -4]]), [2, 10, -5]),
    ],
)
def test_vector_shocks(law, expected, sampler, atol):
    functions = [lambda u: u.z[..., 0], lambda u: u.z[..., 1] ** 2, lambda u: u.z.prod(-1)]
    close(expectations(lambda x, a: {"z": law()}, functions, sampler)[0, 0], expected, atol)


@pytest.mark.parametrize(("sampler", "atol"), SAMPLERS, ids=repr)
def test_shocks_are_independent_of_each_other(sampler, atol):
    laws = {"p": dist.Normal(0.0, 1.0), "q": dist.Normal(0.0, 1.0), "r": dist.Bernoulli(0.5)}
    functions = [lambda u: u.p * u.q, lambda u: (u.p * u.q) ** 2 * u.r]
    close(expectations(lambda x, a: laws, functions, sampler)[0, 0], [0, 0.5], 2 * atol)


def test_quadrature_is_exact_for_polynomials():
    laws = {"p": dist.Normal(0.0, 1.0), "q": dist.Uniform(0.0, 1.0)}
    functions = [lambda u: u.p**4, lambda u: u.q**5, lambda u: u.p**6]
    found = expectations(lambda x, a: laws, functions, fvi.Quadrature(3))[0, 0]
    close(found, [3, 1 / 6, 9], 1e-12)  # The sixth moment, 15, is beyond three nodes.


def test_a_joint_support_that_is_too_large_is_sampled():
    laws = {f"z{k}": dist.Poisson(20.0) for k in range(8)}
    total = expectations(lambda x, a: laws, [lambda u: sum(u[name] for name in laws)])
    close(total, 160, 0.3)


def test_a_draw_has_the_type_that_torch_gives_it():
    seen = {}

    def record(u):
        seen.update({name: u[name].dtype for name in "abcde"})
        return 0.0

    laws = [dist.Categorical(t(0.5, 0.5)), dist.Bernoulli(0.5), dist.Poisson(1.0)]
    laws += [fvi.Empirical([1, 2]), fvi.Empirical([1.0, 2.0])]
    expectations(lambda x, a: dict(zip("abcde", laws, strict=True)), [record])
    assert [name for name, kind in seen.items() if kind == torch.int64] == ["a", "d"]
    assert set(seen.values()) == {torch.int64, torch.float64}


def test_sobol_beats_monte_carlo_whose_error_falls_like_a_root():
    def error(sampler):
        shocks, square = lambda x, a: {"z": dist.Uniform(0.0, 1.0)}, [lambda u: u.z**2]
        found = [expectations(shocks, square, sampler, seed)[0, 0, 0] for seed in range(20)]
        return np.sqrt(np.mean((np.array(found) - 1 / 3) ** 2))

    for draws in (16, 1024):
        close(error(fvi.MonteCarlo(draws)), math.sqrt(4 / 45 / draws), 0, 0.4)
    assert error(fvi.Sobol(1024)) < math.sqrt(4 / 45 / 1024) / 50


def wander(log):
    def mean(x, a):
        return 0.5 * (x.s.log() if log else x.s) + 0.3 * a.i

    law = dist.LogNormal if log else dist.Normal
    return model_of(
        {"s": fvi.Interval(math.exp(-3), math.exp(3), log=True) if log else fvi.Interval(-3, 3)},
        {"i": fvi.Discrete([-1, 1])},
        lambda x, a, u: ({"s": u.z}, torch.sin(3 * mean(x, a))),
        shocks=lambda x, a: {"z": law(mean(x, a), 0.4)},
        log_density=lambda x, a, y: law(mean(x, a), 0.4).log_prob(y.s),
    )


@pytest.mark.parametrize("method", ["policy", "value"])
@pytest.mark.parametrize("nodes", ["sobol", "random"])
def test_the_density_form_is_rusts_operator(nodes, method):
    solution = solve(wander(False), sampler=fvi.Density(40, nodes), method=method)
    y, values = solution.nodes[:, 0].numpy(), np.zeros(40)

    def bellman(states):
        mean = 0.5 * states[:, None] + [-0.3, 0.3]
        density = np.exp(-(((y - mean[..., None]) / 0.4) ** 2) / 2)
        return (np.sin(3 * mean) + 0.9 * density @ values / density.sum(-1)).max(1)

    for _ in range(250):
        values = bellman(y)
    close(solution.value(y), values)
    close(solution.value([0.123, -2.5]), bellman(np.array([0.123, -2.5])))


@pytest.mark.parametrize("log", [False, True])
@pytest.mark.parametrize("multigrid", [False, True])
def test_the_density_form_agrees_with_sampling(multigrid, log):
    states = np.exp([-1, 0.2, 1]) if log else [-1, 0.2, 1]
    sampled = solve(wander(log), sampler=fvi.Sobol(1024)).value(states)
    close(
        solve(wander(log), sampler=fvi.Density(512), multigrid=multigrid).value(states),
        sampled,
        5e-3,
    )


def test_the_density_form_with_a_continuous_action():
    model, y = Growth(), np.array([0.3, 1.0, 3.0])
    solution = solve(model, sampler=fvi.Density(256))
    close(solution.policy(y)[:, 0], model.exact_policy(y), 0, 0.02)
    close(solution.value(y), model.exact_value(y), 0.05)


def test_the_density_form_needs_a_density_and_no_approximator():
    model = wander(False)
    with pytest.raises(ValueError, match="its own nodes"):
        solve(model, sampler=fvi.Density(9), approximator=fvi.Linear(9))
    del type(model).log_density
    with pytest.raises(fvi.ModelError, match="log_density"):
        solve(model, sampler=fvi.Density(9))


@pytest.mark.parametrize(
    ("shock", "mean"),
    [
        (lambda x: stats.poisson(3, loc=0.5), [3.5] * 3),
        (lambda x: stats.binom(4, 0.5, -0.25), [1.75] * 3),
        (lambda x: stats.randint(1, 4, loc=-7), [-5] * 3),
        (lambda x: stats.bernoulli(p=0.3, loc=x.s), np.add(LEVELS, 0.3)),
    ],
)
def test_a_count_may_be_shifted_by_any_number(shock, mean):
    close(expectations(lambda x, a: {"e": shock(x)}, [lambda u: u.e])[:, 0, 0], mean)


@pytest.mark.parametrize("count", [1, 2, 5, 33, 256])
@pytest.mark.parametrize("dimension", [1, 2, 12])
def test_strata_are_a_symmetric_distribution(count, dimension):
    scores, weights = fvi.Stratified(count).weighted(dimension, 3)
    assert scores.shape == (count, dimension)
    assert weights.min() > 0
    assert weights.sum().item() == pytest.approx(1)
    assert (weights @ scores**3).abs().max() < 1e-12
    assert (weights @ scores**2).tolist() == pytest.approx([1.0 * (count > 1)] * dimension)


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_strata_price_a_far_option_whatever_the_seed(dimension):
    exact = math.exp(-2) / math.sqrt(2 * math.pi) - math.erfc(math.sqrt(2))
    for seed in range(4):
        scores, weights = fvi.Stratified(256).weighted(dimension, seed)
        found = weights @ (scores[:, -1] - 2).clamp(min=0)
        assert found.item() == pytest.approx(exact, rel=0.03 if dimension > 2 else 0.002)
