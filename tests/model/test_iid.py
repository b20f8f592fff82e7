"""IID states, against closed forms and against the same model with a chain in their place."""

import math

import numpy as np
import pytest
import torch
from gymnasium.utils.env_checker import check_env
from pytest import approx
from scipy import optimize, stats
from torch import distributions as dist

import torchfvi as fvi
from tests.small_models import model_of, solve

ENGINES = pytest.mark.parametrize("engine", ["compiled", "torch"])
INCOMES, CHANCES = [0.3, 1.0, 1.9], [0.2, 0.5, 0.3]
NODES = [[0.5, 0.3], [2.0, 1.0], [4.0, 1.9]]


def searcher(offers, **rest):
    """McCall's: take the wage for good, or a benefit of 10 and another offer."""
    return model_of(
        {"offer": fvi.IID(offers)},
        {"take": fvi.Discrete(2)},
        lambda x, a, u: ({}, torch.where(a.take == 1, x.offer / 0.05, 10.0), a.take == 1),
        0.95,
        **rest,
    )


def reservation_wage(mu=3.0, sigma=0.5):
    def gap(wage):
        z = (mu - math.log(wage)) / sigma
        above = math.exp(mu + sigma**2 / 2) * stats.norm.cdf(z + sigma) - wage * stats.norm.cdf(z)
        return wage - 10 - 0.95 / 0.05 * above

    return optimize.brentq(gap, 1, 1e3)


def twins(reward=torch.log, survival=None, options=(), **rest):
    """The solutions of a saver whose income is IID, and then a chain with equal rows."""
    incomes = fvi.Empirical(INCOMES, CHANCES)
    return [
        solve(
            model_of(
                {"wealth": fvi.Interval(0, 6), "income": income},
                {"c": fvi.Interval(0.05, 8)},
                lambda x, a, u: fvi.Transition(
                    {"wealth": (x.wealth + x.income - a.c) * u.r}, reward(a.c), survival=survival
                ),
                shocks=lambda x, a: {"r": fvi.Empirical([0.9, 1.15])},
                action_bounds=lambda x, a: {"c": (0, x.wealth + x.income)},
                initial_state=lambda start=start: {"wealth": 1.0} | start,
                **rest,
            ),
            **{"approximator": fvi.Linear(25), "tolerance": 1e-8} | dict(options),
        )
        for income, start in (
            (fvi.IID(incomes), {}),
            (fvi.MarkovChain(INCOMES, [CHANCES] * 3), {"income": incomes}),
        )
    ]


@ENGINES
def test_a_reservation_wage_has_its_closed_form(engine):
    solution, wage = solve(searcher(dist.LogNormal(3.0, 0.5)), engine=engine), reservation_wage()
    assert len(solution.nodes) == 1
    assert solution.policy([[0.998 * wage], [1.002 * wage]]).tolist() == [[0], [1]]
    assert solution.value([[5.0], [100.0]]).tolist() == approx([wage / 0.05, 2000], rel=1e-3)


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"options": {"engine": "torch"}},
        {"options": {"method": "value"}, "discount": 0.6},
        {"horizon": 4, "final_value": lambda x: (x.wealth + x.income).log()},
        {"discount": 1.0, "survival": 0.8},
    ],
)
def test_a_finite_one_is_a_chain_with_equal_rows(settings):
    ours, theirs = twins(**settings)
    assert len(ours.nodes) == 25
    assert ours.value(NODES).tolist() == approx(theirs.value(NODES).tolist(), abs=1e-6)
    assert ours.policy(NODES)[:, 0].tolist() == approx(
        theirs.policy(NODES)[:, 0].tolist(), abs=1e-4
    )


def test_the_average_reward_is_the_chains():
    ours, theirs = twins(discount=1.0, average_reward=True)
    assert ours.gain == approx(theirs.gain, abs=1e-6)


@pytest.mark.parametrize(
    "preferences",
    [fvi.EpsteinZin(5.0, 1.5), fvi.RiskSensitive(1.0), fvi.PresentBias(0.7)],
    ids=lambda own: type(own).__name__,
)
def test_preferences_are_taken_over_it_too(preferences):
    """The mean is fitted and not each draw's value, which differs where a fit is not linear."""
    is_biased = isinstance(preferences, fvi.PresentBias)
    ours, theirs = twins(
        (lambda c: c) if isinstance(preferences, fvi.EpsteinZin) else torch.log,
        options={"approximator": fvi.Linear(61), "tolerance": 1e-6},
        preferences=preferences,
        horizon=3 if is_biased else None,
    )
    assert ours.value(NODES).tolist() == approx(theirs.value(NODES).tolist(), abs=2e-3)


@ENGINES
@pytest.mark.parametrize("temperature", [0.0, 0.4])
def test_several_under_a_horizon_give_what_a_loop_does(engine, temperature):
    def transition(x, a, u):
        pay = torch.where(a.work == 1, x.skill * x.luck[..., 0] + x.bonus, x.luck[..., 1])
        return {"skill": (x.skill + a.work).clamp(max=3)}, pay

    luck = [[1.0, 0.5], [0.2, 2.0], [-1.0, 1.0]]
    states = {
        "bonus": fvi.IID(dist.Bernoulli(0.25)),
        "skill": fvi.Discrete(4),
        "luck": fvi.IID(fvi.Empirical(luck, CHANCES)),
    }
    model = model_of(
        states, {"work": fvi.Discrete(2)}, transition, horizon=5, temperature=temperature
    )
    bonus, skill = np.array([0, 1])[:, None, None], np.arange(4)[:, None]
    mean, (first, second) = np.zeros(4), np.transpose(luck)
    for _ in range(5):
        idle = second + 0.9 * mean[skill]
        busy = skill * first + bonus + 0.9 * mean[np.minimum(skill + 1, 3)]
        best = np.maximum(idle, busy)
        if temperature:
            best = temperature * np.logaddexp(idle / temperature, busy / temperature)
        mean = [0.75, 0.25] @ (best @ CHANCES)
    assert float(solve(model, engine=engine).value([[1, 2, *luck[1]]])) == approx(best[1, 2, 1])


@ENGINES
def test_a_shock_may_read_one(engine):
    """A seller who has seen the traffic z sets the price p, and sells z (1 − p) on average."""
    model = model_of(
        {"traffic": fvi.IID(dist.Uniform(2.0, 6.0))},
        {"price": fvi.Interval(0, 1)},
        lambda x, a, u: ({}, a.price * u.sales),
        shocks=lambda x, a: {"sales": dist.Normal(x.traffic * (1 - a.price), 1.0)},
    )
    solution = solve(model, sampler=fvi.Quadrature(5), engine=engine)
    assert float(solution.value([[3.0]])) == approx(3 / 4 + 9 * 4 / 4)
    assert float(solution.policy([[3.0]])) == approx(0.5, abs=1e-4)


def test_the_default_draws_keep_out_of_a_tail_where_the_model_fails():
    model = model_of(
        {"income": fvi.IID(dist.Normal(1.0, 0.2))},
        {"wait": fvi.Discrete(1)},
        lambda x, a, u: ({}, x.income.log()),
    )
    assert float(solve(model).value([[1.0]])) == approx(9 * -0.0214, rel=0.03)


def test_episodes_draw_it_afresh():
    solution = solve(searcher(dist.LogNormal(3.0, 0.5)))
    offers = fvi.simulate(solution, episodes=3000, steps=12)["offer"].log()
    assert [float(offers[:, 0].mean()), float(offers[:, 0].std())] == approx([3, 0.5], abs=0.03)
    refused = offers[:, 0] < math.log(reservation_wage())
    assert float(offers[refused, 1].mean()) == approx(3, abs=0.03)
    earned = fvi.evaluate(solution, episodes=3000)
    assert earned.discounted_mean == approx((reservation_wage() / 0.05 - 10) / 0.95, rel=0.02)


def test_an_environment_shows_it():
    model = searcher(fvi.Empirical([10.1, 20.1, 30.1]))
    env, solution = fvi.SDPEnv(model), solve(model)
    check_env(env, skip_render_check=True)
    seen = np.float32([[10.1], [30.1]])
    assert solution.predict(seen)[0].tolist() == [0, 1]
    assert float(solution.predict_values(seen)[1]) == 30.1 / 0.05


def test_names_are_kept():
    model = model_of(
        {"sky": fvi.IID(fvi.Empirical(["sun", "rain"], [0.75, 0.25]))},
        {"go": fvi.Discrete(2)},
        lambda x, a, u: ({}, a.go * torch.where(x.sky == "sun", 1.0, -1.0)),
    )
    assert solve(model).value({"sky": ["rain", "sun"]}).tolist() == approx([6.75, 7.75])


@pytest.mark.parametrize("settings", [{}, {"survival": 0.9}, {"horizon": 4}])
def test_a_population_is_the_chains(settings):
    ours, theirs = (own.population() for own in twins(**settings))
    for moment in (lambda x, a: x.wealth, lambda x, a: a.c * x.income):
        assert float(ours.mean(moment)) == approx(float(theirs.mean(moment)), rel=1e-4)


def test_the_stationary_distribution_is_that_of_the_other_states():
    ours, theirs = (own.stationary_distribution() for own in twins())
    assert ours.tolist() == approx(theirs.view(25, 3).sum(1).tolist(), abs=1e-4)


def test_a_stored_solution_opens_for_the_same_distribution_alone(tmp_path):
    solution = solve(searcher(dist.LogNormal(3.0, 0.5)), sampler=fvi.MonteCarlo(50))
    solution.save(path := tmp_path / "offers.safetensors")
    again = fvi.load(path, searcher(dist.LogNormal(3.0, 0.5)), "cpu")
    assert float(again.value([[9.0]])) == float(solution.value([[9.0]]))
    with pytest.raises(ValueError, match="draw of offer"):
        fvi.load(path, searcher(dist.LogNormal(3.0, 0.6)), "cpu")


@pytest.mark.parametrize("horizon", [None, 4])
@pytest.mark.parametrize(
    "offers", [lambda p: dist.LogNormal(3.0, p), lambda p: fvi.Empirical([5.0, 40.0], [1 - p, p])]
)
def test_the_value_has_a_gradient_in_its_distribution(offers, horizon):
    def value(p, **options):
        options |= {"sampler": fvi.Sobol(64), "tolerance": 1e-10}
        return solve(searcher(offers(p), horizon=horizon), **options).value([[9.0]])[0]

    p = torch.tensor(0.5, dtype=torch.float64, requires_grad=True)
    value(p, differentiable=True).backward()
    up, down = (float(value(p.detach() + step)) for step in (1e-5, -1e-5))
    assert float(p.grad) == approx((up - down) / 2e-5, rel=1e-4)


def test_the_error_estimate_sees_too_few_draws():
    solution = solve(searcher(dist.LogNormal(3.0, 0.5)), sampler=fvi.MonteCarlo(32))
    error = abs(float(solution.value([[5.0]])) - reservation_wage() / 0.05)
    estimate = fvi.estimate_error(solution)
    assert error < estimate.value_error < 10 * error
    assert max(estimate.parts, key=estimate.parts.get) == "sampling"
    assert "draws" in estimate.advice


def test_a_box_that_only_high_draws_leave_is_noticed():
    model = model_of(
        {"stock": fvi.Interval(0, 1), "windfall": fvi.IID(fvi.Empirical([0.0, 9.0], [0.8, 0.2]))},
        {"wait": fvi.Discrete(1)},
        lambda x, a, u: ({"stock": x.stock / 2 + x.windfall}, x.stock),
    )
    with pytest.warns(fvi.BoxWarning, match="upper edge of stock"):
        fvi.solve(model, fvi.Linear(9), device="cpu")


def test_mistakes_are_named():
    offers = dist.LogNormal(3.0, 0.5)
    with pytest.raises(fvi.ModelError, match=r"IID state.*not a distribution"):
        fvi.IID([1.0, 2.0])
    with pytest.raises(fvi.ModelError, match="one number or of one vector"):
        fvi.IID(dist.Normal(torch.zeros(2, 2), 1.0))
    with pytest.raises(fvi.ModelError, match="only a state"):
        model_of({"s": fvi.Discrete(1)}, {"a": fvi.IID(offers)}, None)
    keeps = model_of({"e": fvi.IID(offers)}, {"a": fvi.Discrete(1)}, lambda x, a, u: ({"e": 1}, 0))
    with pytest.raises(fvi.ModelError, match="Leave it out"):
        solve(keeps)
    with pytest.raises(ValueError, match="without interpolate_policy"):
        solve(searcher(offers), interpolate_policy=True)
    with pytest.raises(fvi.ModelError, match="CVaR cannot"):
        solve(searcher(offers, preferences=fvi.CVaR(0.1)))
    with pytest.raises(ValueError, match="whole numbers from 10 to 30"):
        solve(searcher(fvi.Empirical([10, 30]))).value([[31]])
    with pytest.raises(ValueError, match="initial_state sets that"):
        solve(searcher(offers, initial_state=lambda: {"offer": 1.0})).population()
