"""Preferences other than the expected sum, against plain value iteration and closed forms."""

import math

import numpy as np
import pytest
import torch
from torch import distributions as dist

import torchfvi as fvi
from tests.small_models import close, model_of, solve

RANDOM = np.random.default_rng(0)
PAID, NEXT = RANDOM.uniform(0.2, 2, (6, 3)), RANDOM.integers(0, 6, (6, 3, 4))
PAID += np.arange(6)[:, None]
CHANCES = np.array([0.1, 0.2, 0.3, 0.4])
ONE = {"s": fvi.Discrete(1)}


def table(preferences, survival=None, **rest):
    paid, following = torch.tensor(PAID), torch.tensor(NEXT)
    return model_of(
        {"s": fvi.Discrete(6)},
        {"a": fvi.Discrete(3)},
        lambda x, a, u: ({"s": following[x.s, a.a, u.e]}, paid[x.s, a.a], False, None, survival),
        shocks=lambda x, a: {"e": dist.Categorical(torch.tensor(CHANCES))},
        preferences=preferences,
        **rest,
    )


def worst_quarter(later):
    """The greatest of η − E (η − z)⁺ / level, as Rockafellar and Uryasev have it."""
    totals = PAID[..., None] + 0.9 * later
    short = (totals[..., None] - totals[..., None, :]).clip(0) @ CHANCES
    return 0.7 * (totals - short / 0.25).max(-1) + 0.3 * totals @ CHANCES


def exponential(later, alive=1.0):
    return PAID - np.log(alive * np.exp(-2 * 0.9 * later) @ CHANCES + (1 - alive)) / 2


def epstein_zin(later, rho, alive=1.0):
    sure = (later**-7 @ CHANCES) ** (-1 / 7)
    return (0.1 * PAID**rho + 0.9 * alive * sure**rho) ** (1 / rho)


@pytest.mark.parametrize(
    ("preferences", "survival", "q"),
    [
        (fvi.RiskSensitive(2), None, exponential),
        (fvi.RiskSensitive(2), 0.99, lambda v: exponential(v, 0.99)),
        (fvi.CVaR(0.25, 0.7), None, worst_quarter),
        (fvi.EpsteinZin(8, 2), None, lambda v: epstein_zin(v, 0.5)),
        (fvi.EpsteinZin(8, 0.25), 0.9, lambda v: epstein_zin(v, -3, 0.9)),
        (fvi.EpsteinZin(1, 1), None, lambda v: PAID**0.1 * np.exp(0.9 * np.log(v) @ CHANCES)),
    ],
)
def test_policy_iteration_finds_the_fixed_point(preferences, survival, q):
    values = np.ones(6)
    for _ in range(300):
        values = q(values[NEXT]).max(1)
    solution = solve(table(preferences, survival))
    close(solution.value(solution.nodes), values)
    close(solution.q_values(solution.nodes), q(values[NEXT]))
    assert solution.iterations < 10


def test_value_iteration_and_a_temperature_agree_with_policy_iteration():
    model = table(fvi.CVaR(0.5), temperature=0.3, discount=0.6)
    close(*(solve(model, method=m).value(np.arange(6)) for m in ("value", "policy")), 2e-6)


@pytest.mark.parametrize("engine", ["compiled", "torch"])
@pytest.mark.parametrize("horizon", [None, 4])
@pytest.mark.parametrize("naive", [False, True])
def test_present_bias(naive, horizon, engine):
    values = np.zeros(6) if horizon is None else np.arange(6.0)
    for _ in range(horizon or 300):
        later = 0.9 * values[NEXT] @ CHANCES
        chosen = (PAID + 0.1 * later).argmax(1)
        values = (PAID + later).max(1) if naive else (PAID + later)[np.arange(6), chosen]
    assert (chosen != (PAID + later).argmax(1)).any()
    model = table(fvi.PresentBias(0.1, naive), horizon=horizon, final_value=lambda x: x.s)
    solution = solve(model, engine=engine)
    close(solution.value(solution.nodes), values, 1e-5)
    close(solution.policy(solution.nodes)[:, 0], chosen)
    if horizon is None:
        shares = solution.stationary_distribution()
        close(solution.population().mean(lambda x, a: a.a), shares.numpy() @ chosen)


def test_procrastination_is_reported_as_a_cycle():
    """Whoever expects the chore to be done tomorrow puts it off, and whoever does not does it."""
    model = model_of(
        ONE,
        {"do": fvi.Discrete(2)},
        lambda x, a, u: ({"s": x.s}, torch.where(a.do == 1, -3.0, -1.0), a.do == 1),
        preferences=fvi.PresentBias(0.5),
    )
    with pytest.raises(fvi.ConvergenceError, match="choices of Toy cycle"):
        solve(model)


def saver(preferences, reward=lambda c: c, low=1e-3, **rest):
    return model_of(
        {"w": fvi.Interval(low, 30, log=True)},
        {"c": fvi.Interval(0, 30)},
        lambda x, a, u: ({"w": (x.w - a.c) * 1.02 + u.y}, reward(a.c)),
        shocks=lambda x, a: {"y": fvi.Empirical([0.6, 1.4])},
        action_bounds=lambda x, a: {"c": (0, x.w)},
        preferences=preferences,
        **rest,
    )


@pytest.mark.parametrize("horizon", [None, 3])
def test_epstein_zin_with_one_curvature_is_expected_utility(horizon):
    options, states = {"approximator": fvi.Spline(100)}, [[0.7], [2.0], [5.0]]
    recursive = solve(saver(fvi.EpsteinZin(2, 0.5), low=0.5, horizon=horizon), **options)
    plain = solve(saver(None, lambda c: -1 / c, low=0.5, horizon=horizon), **options)
    close(recursive.policy(states), plain.policy(states), 0, 3e-3)
    close(-10 / recursive.value(states), plain.value(states), 0, 3e-3)


def test_the_box_is_checked():
    model = model_of(
        {"w": fvi.Interval(1, 2)},
        {"a": fvi.Discrete(1)},
        lambda x, a, u: ({"w": 1.05 * x.w}, x.w),
        preferences=fvi.EpsteinZin(5, 1.5),
    )
    with pytest.warns(fvi.BoxWarning, match="upper edge of w"):
        fvi.solve(model, fvi.Linear(20))


@pytest.mark.parametrize(
    "preferences", [fvi.EpsteinZin(8, 0.5), fvi.CVaR(0.25), fvi.RiskSensitive(1)]
)
def test_gradients_pass_through_recursive_preferences(preferences):
    beta = torch.nn.Parameter(torch.tensor(0.9, dtype=torch.float64))
    solve(table(preferences, discount=beta), differentiable=True).value([[0]]).backward()
    up, down = (
        solve(table(preferences, discount=b), tolerance=1e-11).value([[0]])
        for b in (0.90001, 0.89999)
    )
    close(beta.grad, (up - down)[0] / 2e-5, 0, 1e-4)


def test_a_file_knows_its_preferences_and_the_rest_refuses(tmp_path):
    solution, path = solve(table(fvi.CVaR(0.5))), tmp_path / "solution.safetensors"
    solution.save(path)
    close(fvi.load(path, table(fvi.CVaR(0.5))).q_values([[0]]), solution.q_values([[0]]))
    for refused in (
        lambda: fvi.load(path, table(None)),
        lambda: fvi.estimate_error(solution),
        lambda: fvi.regret(solution, solution),
        lambda: fvi.export(solution, tmp_path / "policy.pt2"),
    ):
        with pytest.raises(ValueError, match=r"CVaR\(level=0.5"):
            refused()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: fvi.CVaR(5), "level must be above 0 and at most 1"),
        (lambda: fvi.RiskSensitive(math.nan), "finite number"),
        (lambda: fvi.PresentBias(0.5, "yes"), "True or False"),
        (lambda: table(fvi.CVaR), "must be such as"),
        (lambda: table(fvi.CVaR(0.5), discount=1.0), "a discount below 1 or a horizon"),
        (lambda: solve(saver(fvi.EpsteinZin(2, 2), torch.log)), "not its utility"),
        (
            lambda: solve(table(fvi.EpsteinZin(2, 2), horizon=2, final_value=lambda x: -1)),
            "negative",
        ),
    ],
)
def test_faults_are_named(make, message):
    with pytest.raises(fvi.ModelError, match=message):
        make()


def test_foreseen_present_bias_settles_with_no_options():
    model = model_of(
        {"y": fvi.Interval(1e-3, 4, log=True)},
        {"c": fvi.Interval(0, 4)},
        lambda x, a, u: ({"y": (x.y - a.c) ** 0.33}, a.c.log()),
        preferences=fvi.PresentBias(0.7),
        action_bounds=lambda x, a: {"c": (0, x.y)},
    )
    saved = 0.7 * 0.297 / (1 - 0.297 + 0.7 * 0.297)
    close(solve(model).policy([1.0, 2.0])[:, 0], [1 - saved, 2 - 2 * saved], 1e-4)


def biased_cake(horizon):
    """In dollars, with the share that the first self eats."""
    dollars, worth = fvi.Interval(0, math.inf), 0.0
    for _ in range(horizon or 500):
        later = 0.9 / 1.04 * worth
        share = 1 / (1 + (0.5 * later) ** 0.5)
        worth = 1 / share + (later and later / (1 - share))
    return share, model_of(
        {"w": dollars},
        {"c": dollars},
        lambda x, a, u: ({"w": 1.04 * (x.w - a.c)}, -1e8 / a.c),
        horizon=horizon,
        preferences=fvi.PresentBias(0.5),
        action_bounds=lambda x, a: {"c": (0, x.w)},
        initial_state=lambda: {"w": 5e4},
    )


@pytest.mark.parametrize(("horizon", "error"), [(30, 0.01), (None, 0.02)])
def test_foreseen_present_bias_grows_no_ripple_on_the_default_nodes(horizon, error):
    (share, model), wealth = biased_cake(horizon), np.linspace(2e4, 6e4, 21)
    close(fvi.solve(model).policy(wealth)[:, 0], share * wealth, 0, error)


@pytest.mark.parametrize("approximator", [fvi.Linear(fvi.Adaptive(2000)), fvi.Spline(60)])
def test_foreseen_present_bias_on_narrow_or_wide_cells_is_reported(approximator):
    (share, model), wealth = biased_cake(30), np.linspace(2e4, 6e4, 21)
    with pytest.warns(UserWarning) as caught:
        solution = fvi.solve(model, approximator)
    assert any("hang on the nodes" in str(warning.message) for warning in caught)
    assert np.abs(solution.policy(wealth)[:, 0].numpy() / wealth / share - 1).max() > 0.05
