"""Every structure that the solver exploits, against the brute force. No model here is concave."""

import math

import numpy as np
import pytest
import torch
from torch import distributions as dist

import torchfvi as fvi
from tests.bellman.brute_force import NODES, BruteForce, every_action
from tests.small_models import FAMILIES, GRID_AVERAGERS, close, drift, model_of, solve
from torchfvi.bellman.expectation import merging
from torchfvi.solution.handle import record_of

EXACT = {"sampler": fvi.Quadrature(NODES), "tolerance": 1e-10}
UNIT = fvi.Interval(0, 1)
MOVES = fvi.Discrete([0.07, 0.43, 0.81])
CHAIN = fvi.MarkovChain([1.3, 0.4, 0.9], [[0.7, 0.3, 0], [0.1, 0.5, 0.4], [0, 0.2, 0.8]])


def bumps(x, a):
    return torch.sin(9 * x.k + 4 * a.m) - (a.m - x.k) ** 2


def noise(x, a):
    return {"e": dist.Normal(0.0, 0.11)}


def one_state(after, reward=lambda x, a, u: bumps(x, a), shocks=noise, **rest):
    return model_of(
        {"k": UNIT},
        {"m": MOVES},
        lambda x, a, u: ({"k": after(x, a, u)}, reward(x, a, u)),
        shocks=shocks,
        **rest,
    )


def with_z(z, after, reward=lambda x, a, u: bumps(x, a) * x.z, actions=MOVES, **rest):
    return model_of(
        {"z": z, "k": UNIT},
        {"m": actions},
        lambda x, a, u: (after(x, a, u), reward(x, a, u)),
        **rest,
    )


def stock(x, a, u):
    sold = torch.minimum(x.old + x.new, u.demand)
    left = (x.new - (u.demand - x.old).clamp(min=0)).clamp(min=0)
    return {"old": left, "new": a.order}, 3 * sold - a.order - 2 * (a.order > 0)


def two_lots(x, a, u):
    after = {"i": (x.i - a.m + u.p - u.q).clamp(0, 2), "j": (x.j + a.m + u.r - u.s).clamp(0, 2)}
    return after, torch.cos(2.0 * x.i * x.j + a.m) + u.q * x.i - 0.3 * u.s


STRUCTURES = {
    "everything matters": drift(),
    "no shock": one_state(lambda x, a, u: 0.63 * x.k + 0.5 * a.m, shocks=lambda x, a: {}),
    "shock in the reward alone": one_state(
        lambda x, a, u: 0.63 * x.k + 0.5 * a.m, lambda x, a, u: bumps(x, a) * (1 + u.e) ** 2
    ),
    "shock that nothing reads": one_state(lambda x, a, u: 0.63 * x.k + 0.5 * a.m),
    "successor ignores the state": one_state(lambda x, a, u: a.m + u.e),
    "successor ignores the action": one_state(lambda x, a, u: 0.77 * x.k + 0.06 + u.e),
    "successor is the shock": one_state(lambda x, a, u: 0.47 + u.e),
    "successor is a constant": one_state(lambda x, a, u: 0.29),
    "reward ignores the state": one_state(lambda x, a, u: x.k * a.m + u.e, lambda x, a, u: a.m),
    "bounds with a shared successor": one_state(
        lambda x, a, u: a.m + u.e, action_bounds=lambda x, a: {"m": (0, x.k + 0.1)}
    ),
    "state only in the shock's spread": one_state(
        lambda x, a, u: a.m + u.e, shocks=lambda x, a: {"e": dist.Normal(0.0, 0.05 + 0.31 * x.k)}
    ),
    "action only in the probabilities": one_state(
        lambda x, a, u: 0.13 + 0.71 * u.e, shocks=lambda x, a: {"e": dist.Bernoulli(a.m)}
    ),
    "uniform shock": one_state(
        lambda x, a, u: x.k * u.e + 0.3 * a.m, shocks=lambda x, a: {"e": dist.Uniform(0.1, 0.93)}
    ),
    "chain": with_z(CHAIN, lambda x, a, u: {"k": 0.41 * x.k * x.z + 0.6 * a.m}),
    "tomorrow's chain in the successor": with_z(CHAIN, lambda x, a, u: {"k": a.m * u.z}),
    "tomorrow's chain in the reward": with_z(
        CHAIN, lambda x, a, u: {"k": a.m}, lambda x, a, u: bumps(x, a) * u.z**2
    ),
    "autoregression": with_z(
        fvi.Interval(-1, 1),
        lambda x, a, u: {"z": 0.83 * x.z + u.e + 0.02, "k": 0.2 * x.z * x.k + a.m},
        shocks=noise,
    ),
    "autoregression that shares its shock": with_z(
        fvi.Interval(-1, 1),
        lambda x, a, u: {"z": 0.83 * x.z + u.e + 0.02, "k": a.m - u.e},
        shocks=noise,
    ),
    "autoregression whose spread reads another state": with_z(
        fvi.Interval(-1, 1),
        lambda x, a, u: {"z": 0.83 * x.z + u.e + 0.02, "k": a.m},
        shocks=lambda x, a: {"e": dist.Normal(0.0, 0.1 + 0.43 * x.k)},
    ),
    "autoregression whose shock is paid": with_z(
        fvi.Interval(-1, 1),
        lambda x, a, u: {"z": 0.83 * x.z + u.e + 0.02, "k": a.m},
        lambda x, a, u: bumps(x, a) * (x.z + 9 * u.e**2),
        shocks=noise,
    ),
    "autoregression driven by a chain": model_of(
        {"z": CHAIN, "k": UNIT, "i": fvi.Discrete(2)},
        {"m": fvi.Discrete(2)},
        lambda x, a, u: ({"k": 0.43 * x.k + 0.37 * u.z, "i": a.m}, bumps(x, a) * (x.z - x.i)),
    ),
    "log and periodic axes": model_of(
        {"k": fvi.Interval(0.1, 3, log=True), "turn": fvi.Interval(-1, 2, periodic=True)},
        {"m": MOVES},
        lambda x, a, u: (
            {"k": x.k**0.7 * (0.5 + a.m), "turn": x.turn + 0.77 + u.e},
            bumps(x, a) * torch.cos(x.turn * math.tau / 3),
        ),
        shocks=noise,
    ),
    "ends and discounts that vary": model_of(
        {"k": UNIT},
        {"m": MOVES},
        lambda x, a, u: (
            {"k": 0.57 * x.k + 0.5 * a.m + u.e},
            bumps(x, a),
            x.k + u.e > 0.9,
            0.9 - 0.5 * a.m,
        ),
        shocks=noise,
    ),
    "chain that sets the discount": model_of(
        {"z": CHAIN, "k": UNIT},
        {"m": MOVES},
        lambda x, a, u: ({"k": a.m}, bumps(x, a), False, 0.6 * u.z),
    ),
    "logit": with_z(CHAIN, lambda x, a, u: {"k": 0.41 * x.k + 0.6 * a.m}, temperature=0.3),
    "repeated successors": model_of(
        {"old": fvi.Discrete(4), "new": fvi.Discrete(4)},
        {"order": fvi.Discrete(4)},
        stock,
        shocks=lambda x, a: {"demand": dist.Binomial(9, 0.3)},
    ),
    "independent groups of shocks": model_of(
        {"i": fvi.Discrete(3), "j": fvi.Discrete(3)},
        {"m": fvi.Discrete([-1, 1])},
        two_lots,
        shocks=lambda x, a: dict.fromkeys("pqrs", fvi.Empirical([0, 1, 2], [0.5, 0.3, 0.2])),
    ),
    "vectors": model_of(
        {"s": fvi.Discrete(3, size=2)},
        {"m": fvi.Discrete(2, size=2)},
        lambda x, a, u: (
            {"s": (x.s.flip(-1) + a.m + u.e) % 3},
            torch.sin(2.0 * x.s + a.m).prod(-1),
        ),
        shocks=lambda x, a: {"e": fvi.Empirical([[0, 0], [1, 0], [2, 1]], [0.6, 0.3, 0.1])},
    ),
}


def check_against_brute_force(model, approximator, methods=("policy",), **options):
    solutions = [
        solve(model, approximator=approximator, method=method, **EXACT | options)
        for method in methods
    ]
    nodes = solutions[0].nodes.numpy()
    plain = BruteForce(model, approximator, nodes)
    values = plain.fixed_point()
    off_nodes = np.random.default_rng(0).permutation(nodes)[:5]
    variables = [v for v in model.states.values() for _ in range(v.size or 1)]
    off_nodes += [0.0371 * isinstance(variable, fvi.Interval) for variable in variables]
    q = plain.q(plain.rows(off_nodes, dead=np.isneginf(values)), values)
    for solution in solutions:
        close(solution.value(off_nodes), plain.fit(values, off_nodes), 1e-8)
        close(solution.q_values(off_nodes), q, 1e-8)
    return solutions[0], plain, values, off_nodes, q


@pytest.mark.parametrize("name", STRUCTURES)
def test_each_structure_gives_the_plain_answer(name):
    model = STRUCTURES[name]
    solution, _, values, states, q = check_against_brute_force(
        model, fvi.Linear(5), ("policy", "value")
    )
    close(solution.value(solution.nodes), values, 1e-9)
    close(solution.policy(states), np.array(every_action(model))[q.argmax(1)], 0)


@pytest.mark.parametrize("averager", GRID_AVERAGERS)
@pytest.mark.parametrize("name", ["everything matters", "chain", "log and periodic axes"])
def test_each_averager_gives_the_plain_answer(name, averager):
    check_against_brute_force(STRUCTURES[name], GRID_AVERAGERS[averager](5))


@pytest.mark.parametrize("averager", FAMILIES)
def test_an_autoregression_is_averaged_ahead_under_each_averager(averager):
    check_against_brute_force(STRUCTURES["autoregression"], FAMILIES[averager]({"z": 6, "k": 4}))


@pytest.mark.parametrize("name", [name for name in STRUCTURES if "k" in STRUCTURES[name].states])
def test_an_exponential_kernel_is_summed_ahead_under_each_structure(name):
    solution, *_ = check_against_brute_force(STRUCTURES[name], GRID_AVERAGERS["exponential"](6))
    assert record_of(solution).outlooks.at(0).future.cells is not None


@pytest.mark.parametrize("kind", [fvi.Kernel, fvi.Nearest, fvi.Simplex])
@pytest.mark.parametrize("name", ["autoregression", "successor ignores the state"])
def test_scattered_nodes_give_the_plain_answer(name, kind):
    if kind is fvi.Simplex and name != "autoregression":
        name = "everything matters"  # The plain triangulation needs two dimensions.
    check_against_brute_force(STRUCTURES[name], kind(fvi.Sobol(10)))


@pytest.mark.parametrize("budget", [None, 0])
@pytest.mark.parametrize("by_chain", [False, True])
def test_dead_nodes_give_the_plain_answer(by_chain, budget):
    def reward(x, a, u):
        return torch.where(x.k > (0.3 * x.z if by_chain else 0.0), bumps(x, a) * x.z, -math.inf)

    model = with_z(CHAIN, lambda x, a, u: {"k": 0.7 * a.m + 0.1 * x.k + u.e}, reward, shocks=noise)
    _, _, values, _, _ = check_against_brute_force(model, fvi.Linear(6), memory_budget=budget)
    assert 0 < np.isneginf(values).sum() < len(values)


def many_draws(equal):
    values = np.random.default_rng(0).normal(0, 0.13, 35)
    chances = None if equal else np.arange(1, 36) / 630
    return lambda x, a: {"e": fvi.Empirical(values, chances), "coin": dist.Bernoulli(a.m)}


MANY_DRAWS = {
    "one of two axes": (
        UNIT,
        lambda x, a, u: {"z": 0.3 * x.k + 0.6 * a.m, "k": 0.33 + x.z * a.m + u.e},
    ),
    "the first axis": (UNIT, lambda x, a, u: {"z": x.z * a.m + u.e, "k": 0.31}),
    "both axes": (UNIT, lambda x, a, u: {"z": 0.7 * x.k - u.e, "k": a.m + u.e}),
    "a seam": (
        fvi.Interval(0, 1, periodic=True),
        lambda x, a, u: {"z": x.z + a.m + 3 * u.e, "k": 0.9 * x.k * a.m},
    ),
    "a discrete state too": (
        fvi.Discrete(2),
        lambda x, a, u: {"z": u.e > 0.2 * x.z * a.m, "k": a.m + u.e},
    ),
    "beside a chain": (CHAIN, lambda x, a, u: {"k": 0.2 + 0.6 * x.z * a.m + u.e}),
}


@pytest.mark.parametrize(("equal", "dead"), [(True, False), (False, True)])
@pytest.mark.parametrize("name", MANY_DRAWS)
def test_many_draws_give_the_plain_answer(name, equal, dead):
    def reward(x, a, u):
        paid = bumps(x, a) * (1 + u.coin * u.e + x.z)
        return torch.where(x.k > (0 if dead else -1), paid, -math.inf)

    model = with_z(*MANY_DRAWS[name], reward, shocks=many_draws(equal))
    check_against_brute_force(model, fvi.Linear(4), memory_budget=0 if equal else None)


@pytest.mark.parametrize("z", [UNIT, fvi.Interval(0, 1, periodic=True)])
def test_wide_factors_merged_by_a_matrix_product_give_the_plain_answer(z, monkeypatch):
    def transition(x, a, u):
        after = {"z": 0.7 * x.k - u.e, "k": a.m + u.e, "i": u.e > 0.1 * x.i}
        return after, bumps(x, a) * x.z, x.z + u.e > 1

    calls, plain = [], merging._by_product
    monkeypatch.setattr(merging, "_by_product", lambda *given: calls.append(1) or plain(*given))
    states = {"z": z, "i": fvi.Discrete(2), "k": UNIT}
    model = model_of(states, {"m": MOVES}, transition, shocks=noise)
    check_against_brute_force(model, fvi.Kernel({"z": 12, "k": 11}))
    assert calls


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_sum_over_very_many_draws_is_exact_to_rounding(dtype):
    model = one_state(lambda x, a, u: a.m + u.e, lambda x, a, u: 0.77 + 0 * a.m)
    solution = solve(model, approximator=fvi.Linear(5), sampler=fvi.MonteCarlo(50_000), dtype=dtype)
    level = solution.value([0.3]).item()
    close(solution.q_values([0.3]), 0.77 + 0.9 * level, 0, 4 * torch.finfo(dtype).eps)


def test_large_independent_groups_equal_their_joint_sum():
    def lots(tied):
        def transition(x, a, u):
            after, reward = two_lots(x, a, u)
            return {
                "i": after["i"] + 0 * u.r * u.s if tied else after["i"],
                "j": after["j"],
            }, reward

        return model_of(
            {"i": fvi.Discrete(3), "j": fvi.Discrete(3)},
            {"m": fvi.Discrete([-1, 0, 1])},
            transition,
            shocks=lambda x, a: {n: dist.Binomial(7, 0.1 + 0.05 * k) for k, n in enumerate("pqrs")},
        )

    apart, joint = (solve(lots(tied), tolerance=1e-10) for tied in (False, True))
    close(apart.q_values(apart.nodes), joint.q_values(apart.nodes), 1e-9)


@pytest.mark.parametrize("averager", FAMILIES)
@pytest.mark.parametrize("reads_period", [False, True])
def test_backward_induction_gives_the_plain_answer(averager, reads_period):
    model = with_z(
        CHAIN,
        lambda x, a, u: {"k": 0.41 * x.k * x.z + 0.6 * a.m + (0.033 * x.t if reads_period else 0)},
        horizon=3,
        final_value=lambda x: 2 * x.z,
    )
    approximator = FAMILIES[averager](4)
    solution = solve(model, approximator=approximator)
    plain = BruteForce(model, approximator, solution.nodes)
    values = 2 * plain.nodes[:, 0]
    for t in (2, 1, 0):
        q = plain.q(plain.rows(plain.nodes, t=t), values)
        values = q.max(1)
        close(solution.q_values(solution.nodes, t), q, 1e-8)
        close(solution.value(solution.nodes, t), plain.fit(values, plain.nodes), 1e-8)
