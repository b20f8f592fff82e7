"""The search over continuous actions."""

import math

import numpy as np
import pytest
import torch
from scipy import optimize

import torchfvi as fvi
from tests.small_models import FAMILIES, Growth, close, model_of, one_shot, solve

UNIT = fvi.Interval(0, 1)
STATES = np.linspace(0, 1, 11)
FEW = fvi.Linear(11)


def peaks(seed, dimension, width):
    """Four separate bumps whose heights change with the state; the best height and place."""
    random = np.random.default_rng(seed)
    while True:
        centres = random.uniform(0.05, 0.95, (4, dimension))
        gaps = np.linalg.norm(centres[:, None] - centres, axis=-1) + np.eye(4)
        if gaps.min() > 3 * width:
            break
    phases = random.uniform(0, 6, 4)

    def reward(x, a):
        heights = 1 + 0.3 * torch.sin(5 * x.s[..., None] + torch.tensor(phases))
        squares = (a.v[..., None, :] - torch.tensor(centres)).square().sum(-1)
        return (heights * torch.exp(-squares / width**2)).amax(-1)

    heights = 1 + 0.3 * np.sin(5 * STATES[:, None] + phases)
    return reward, heights.max(1), centres[heights.argmax(1)]


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(("dimension", "width"), [(1, 0.04), (2, 0.1), (3, 0.2)])
def test_the_highest_of_several_peaks_is_found(dimension, width, seed):
    reward, heights, places = peaks(seed, dimension, width)
    solution = solve(one_shot(reward, {"v": fvi.Interval(0, 1, size=dimension)}), approximator=FEW)
    close(solution.value(STATES), heights)
    close(solution.policy(STATES), places, 1e-3)


def test_the_best_of_many_nearly_equal_peaks_is_found():
    model = one_shot(
        lambda x, a: torch.cos(50 * a.c - 9 * x.s) - 0.01 * (a.c - x.s) ** 2, {"c": UNIT}
    )
    c = np.linspace(0, 1, 20_001)[:, None]
    best = (np.cos(50 * c - 9 * STATES) - 0.01 * (c - STATES) ** 2).max(0)
    close(solve(model, approximator=FEW).value(STATES), best)


@pytest.mark.parametrize("seed", range(24))
def test_a_random_rugged_model_attains_what_brute_force_does(seed):
    random = np.random.default_rng(seed)
    p, k = random.uniform(-1, 1, 10).tolist(), random.uniform(2, 12, 3).tolist()
    nodes = np.linspace(0, 1, random.integers(5, 30))
    draws, discount = random.uniform(-0.2, 0.2, random.integers(1, 4)), random.uniform(0.5, 0.95)

    def after(s, c, e):
        return 0.5 + 0.5 * p[0] * (s - 0.5) + (0.3 + p[1]) * (c - 0.5) + e

    def reward(s, c):
        waves = 0.5 * p[4] * torch.sin(k[1] * c + 3 * p[5] * s) + 0.3 * p[6] * torch.cos(
            k[2] * c * s
        )
        return p[2] * torch.sin(k[0] * s + 3 * p[3]) + waves - (p[7] * (c - 0.5)) ** 2

    def q(c):
        later = np.mean([np.interp(after(nodes, c, e), nodes, values) for e in draws], 0)
        return reward(torch.tensor(nodes), torch.as_tensor(c)).numpy() + discount * later

    model = model_of(
        {"s": UNIT},
        {"c": UNIT},
        lambda x, a, u: ({"s": after(x.s, a.c, u.e).clamp(0, 1)}, reward(x.s, a.c)),
        discount,
        shocks=lambda x, a: {"e": fvi.Empirical(draws)},
    )
    solution = solve(model, approximator=fvi.Linear(len(nodes)))
    values = solution.value(nodes).numpy()
    close(q(solution.policy(nodes)[:, 0].numpy()), values)
    assert (q(np.linspace(0, 1, 4001)[:, None]).max(0) <= values + 1e-6).all()


def test_a_value_is_never_above_what_its_action_attains():
    """A loose tolerance leaves wide brackets, whose parabolas overshoot a kink."""
    model = one_shot(lambda x, a: -(a.c - 0.37 * x.s - 0.1).abs() - x.s, {"c": UNIT})
    assert (solve(model, approximator=FEW, tolerance=0.1).value(STATES).numpy() <= -STATES).all()


@pytest.mark.parametrize("dimension", [2, 3])
def test_a_narrow_diagonal_ridge_is_climbed(dimension):
    def reward(x, a):
        return -200 * a.v.diff(dim=-1).square().sum(-1) - (a.v.mean(-1) - 0.2 - 0.55 * x.s) ** 2

    solution = solve(one_shot(reward, {"v": fvi.Interval(0, 1, size=dimension)}), approximator=FEW)
    close(solution.value(STATES), 0)
    close(solution.policy(STATES), np.tile(0.2 + 0.55 * STATES[:, None], dimension), 2e-3)


@pytest.mark.parametrize("dimension", [2, 3, 4, 6])
def test_coupled_actions_of_which_some_end_on_a_bound(dimension):
    random = np.random.default_rng(dimension)
    mix = random.standard_normal((dimension + 1, dimension))
    tilt = random.standard_normal(dimension + 1) + mix.sum(1) / 2

    def reward(x, a):
        return (
            -(a.v @ torch.tensor(mix.T) - (0.5 + x.s[..., None]) * torch.tensor(tilt))
            .cosh()
            .sum(-1)
        )

    def least(s):
        def cost(v):
            return np.cosh(gap := mix @ v - (0.5 + s) * tilt).sum(), np.sinh(gap) @ mix

        start, bounds = np.full(dimension, 0.5), [(0, 1)] * dimension
        return optimize.minimize(cost, start, jac=True, bounds=bounds, tol=1e-14).x

    solution = solve(one_shot(reward, {"v": fvi.Interval(0, 1, size=dimension)}), approximator=FEW)
    best = np.array([least(s) for s in STATES])
    assert 0 < np.isin(best, [0, 1]).mean() < 1
    close(solution.policy(STATES), best, 1e-5)


@pytest.mark.parametrize(("parts", "others"), [(2, 0), (3, 0), (3, 2), (2, 3)])
def test_parts_that_only_count_together_beside_others_with_kinks(parts, others):
    needs = 20 + 7 * torch.arange(parts).double()  # So little is best that the scan finds zero.

    def reward(x, a):
        made, apart = (
            (a.v[..., :parts] * needs).amin(-1),
            a.v[..., parts:] - 0.1 - x.s[..., None] / 2,
        )
        cost = (a.v[..., :parts] * needs).square().mean(-1)
        return (0.6 + x.s) * made - cost - apart.abs().sum(-1)

    actions = {"v": fvi.Interval(0, 1, size=parts + others)}
    solution = solve(one_shot(reward, actions), approximator=FEW)
    close(solution.value(STATES), (0.6 + STATES) ** 2 / 4, 1e-5)


@pytest.mark.parametrize("dimension", [2, 3])
def test_an_optimum_on_a_budget_that_only_the_reward_states(dimension):
    shares = torch.arange(1.0, dimension + 1).double()
    shares /= shares.sum()

    def reward(x, a):
        return torch.where(a.v.sum(-1) <= 0.7 + 0.3 * x.s, (shares * a.v.log()).sum(-1), -math.inf)

    solution = solve(
        one_shot(reward, {"v": fvi.Interval(0, 1, size=dimension)}),
        approximator=FEW,
        search=fvi.Search(tolerance=1e-6),
    )
    close(solution.policy(STATES), (0.7 + 0.3 * STATES[:, None]) * shares.numpy(), 5e-3)


def test_a_finer_scan_finds_a_needle():
    model = one_shot(
        lambda x, a: 2 * torch.exp(-(((a.c - 0.7031) / 0.002) ** 2)) - a.c + 0 * x.s, {"c": UNIT}
    )
    solution = solve(model, approximator=FEW, search=fvi.Search(scan=400))
    close(solution.policy([0.5]), 0.7031, 1e-5)


@pytest.mark.parametrize(
    ("reward", "best"),
    [
        (lambda x, a: a.c, lambda s: 0.1 + s),
        (lambda x, a: -a.c, lambda s: -s),
        (lambda x, a: (a.c - 0.02) ** 2, lambda s: 0.1 + s),
        (lambda x, a: torch.sqrt(a.c + x.s), lambda s: 0.1 + s),
    ],
)
def test_an_optimum_on_a_bound_is_exactly_there(reward, best):
    model = one_shot(
        reward, {"c": fvi.Interval(-5, 5)}, action_bounds=lambda x, a: {"c": (-x.s, 0.1 + x.s)}
    )
    close(solve(model, approximator=FEW).policy(STATES)[:, 0], best(STATES), 0)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("utility", [torch.log, lambda c: -1 / c, lambda c: c**-1.5 / -1.5])
def test_a_reward_that_is_singular_at_both_bounds(utility, dtype):
    model = one_shot(
        lambda x, a: utility(1.1 * (x.s + 0.3) - 0.7 * a.c) + utility(0.7 * a.c),
        {"c": fvi.Interval(0, 9)},
        action_bounds=lambda x, a: {"c": (0, (x.s + 0.3) / 0.7 * 1.1)},
    )
    solution = solve(model, approximator=fvi.Linear(101), dtype=dtype)
    half = torch.tensor(0.55 * (STATES + 0.3))
    close(solution.value(STATES), 2 * utility(half), 1e-4)
    close(solution.policy(STATES)[:, 0], half / 0.7, 2e-3)


def test_bounds_that_meet_in_a_point():
    model = one_shot(
        lambda x, a: a.c - a.d**2,
        {"c": UNIT, "d": fvi.Interval(-1, 1)},
        action_bounds=lambda x, a: {"c": (x.s, x.s), "d": (0.25, 0.25)},
    )
    solution = solve(model, approximator=FEW)
    close(solution.value(STATES), STATES - 0.0625, 1e-12)
    close(solution.policy(STATES), np.c_[STATES, np.full(11, 0.25)], 0)


def test_a_kink_and_a_cliff():
    kink = one_shot(lambda x, a: -(a.c - 0.37 * x.s - 0.1).abs(), {"c": UNIT})
    cliff = one_shot(lambda x, a: torch.where(a.c <= 0.37 * x.s + 0.1, a.c, -math.inf), {"c": UNIT})
    for model in (kink, cliff):
        close(solve(model, approximator=FEW).policy(STATES)[:, 0], 0.37 * STATES + 0.1)


def test_log_periodic_and_unbounded_actions():
    model = one_shot(
        lambda x, a: torch.cos(a.turn - 6 * x.s - 0.1) - (a.c.log() + 9) ** 2 - (a.d - x.s) ** 2,
        {
            "turn": fvi.Interval(0, math.tau, periodic=True),
            "c": fvi.Interval(1e-8, 1e3, log=True),
            "d": fvi.Interval(-math.inf, math.inf),
        },
        action_bounds=lambda x, a: {"d": (x.s - 1, x.s + 2)},
    )
    best = np.c_[6 * STATES + 0.1, np.full(11, math.exp(-9)), STATES]
    close(solve(model, approximator=FEW).policy(STATES), best, 1e-7 + 0, 2e-3)


@pytest.mark.parametrize("temperature", [0.0, 0.4])
def test_a_bound_that_depends_on_a_discrete_choice(temperature):
    model = one_shot(
        lambda x, a: a.c.log() - 0.9 * a.work,
        {"work": fvi.Discrete(2), "c": fvi.Interval(0, 5)},
        action_bounds=lambda x, a: {"c": (0, 0.1 + x.s + a.work)},
        temperature=temperature,
    )
    solution = solve(model, approximator=FEW)
    q = np.log(0.1 + STATES[:, None] + [0, 1]) - [0, 0.9]
    best = temperature * np.logaddexp(*(q / temperature).T) if temperature else q.max(1)
    close(solution.q_values(STATES), q, 1e-12)
    close(solution.value(STATES), best, 1e-12)
    close(solution.policy(STATES), np.c_[q.argmax(1), 0.1 + STATES + q.argmax(1)], 1e-12)


def test_a_discrete_bound_that_depends_on_a_continuous_choice():
    model = one_shot(
        lambda x, a: a.n - 2.5 * a.c - 4 * a.c**2 * x.s,
        {"c": UNIT, "n": fvi.Discrete(4)},
        action_bounds=lambda x, a: {"n": (0, 3.3 * a.c)},
    )
    needed = np.arange(4) / 3.3
    best = (np.arange(4) - 2.5 * needed - 4 * needed**2 * STATES[:, None]).max(1)
    close(solve(model, approximator=FEW).value(STATES), best, 1e-5)


def test_growth_with_labour_has_its_closed_form():
    def output(x, a):
        return x.k**0.33 * a.hours**0.67

    model = model_of(
        {"k": fvi.Interval(0.01, 0.5, log=True)},
        {"hours": UNIT, "saved": UNIT},
        lambda x, a, u: (
            {"k": a.saved},
            torch.log(output(x, a) - a.saved) + torch.log(1 - a.hours),
        ),
        0.95,
        action_bounds=lambda x, a: {"saved": (0, output(x, a))},
    )
    k, hours = np.array([0.03, 0.1, 0.3]), 0.67 / (0.67 + 1 - 0.33 * 0.95)
    best = np.c_[np.full(3, hours), 0.33 * 0.95 * k**0.33 * hours**0.67]
    close(solve(model, approximator=fvi.Linear(30)).policy(k), best, 1e-4)


@pytest.mark.parametrize("averager", FAMILIES)
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_growth_has_its_closed_form(dtype, averager):
    model, y = Growth(), np.linspace(0.05, 3, 20)
    solution = solve(
        model, approximator=FAMILIES[averager](200), dtype=dtype, sampler=fvi.Sobol(64)
    )
    close(solution.value(y), model.exact_value(y), 0.1 if averager == "nearest" else 1e-2)
    rtol = 0.1 if averager == "nearest" else 1e-2 if dtype == torch.float32 else 1e-4
    close(solution.policy(y)[:, 0], model.exact_policy(y), 0, rtol)


def test_a_table_that_only_covers_the_allowed_actions_is_never_read_beyond_them():
    class Restock(fvi.SDP):
        """The next state ignores the state, and the cost of an order is looked up by its size."""

        def __init__(self):
            super().__init__(
                states={"stock": fvi.Discrete(6)}, actions={"level": fvi.Discrete(6)}, discount=0.5
            )

        def action_bounds(self, x, a):
            return {"level": (x.stock - 1, x.stock + 1)}

        def transition(self, x, a, u):
            reward = torch.tensor([0.0, 1.0, 3.0])[a.level - x.stock + 1]
            return fvi.Transition({"stock": a.level}, reward)

    # From the top, staying earns 1 for ever, and going down and up again 0 and 3 in turn.
    assert fvi.solve(Restock()).value([5, 4]).tolist() == pytest.approx([2.0, 4.0])
