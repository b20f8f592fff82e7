"""The options of `solve`, and what a solve leaves untouched."""

import copy
import random
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from torch import nn

import torchfvi as fvi
from tests.small_models import (
    FAMILIES,
    Growth,
    close,
    drift,
    model_of,
    random_table,
    solve,
    table_values,
)

SMALL = {"approximator": fvi.Linear(9), "sampler": fvi.MonteCarlo(8)}


def test_value_iteration_is_the_plain_iteration():
    rewards, transitions = random_table(0, 8, 3)
    values, steps = np.sin(np.arange(8)), []
    for _ in range(5):
        before, values = values, (rewards + 0.9 * transitions @ values).max(1)
        steps.append(np.abs(values - before).max())
    model = fvi.Tabular(rewards, transitions, 0.9)
    solution = solve(model, method="value", iterations=5, initial=lambda x: torch.sin(x.state))
    close(solution.value(range(8)), values, 1e-12)
    close(solution.history, steps, 1e-12)
    assert (solution.iterations, solution.converged, solution.gain) == (5, False, None)


@pytest.mark.parametrize("method", ["policy", "value"])
@pytest.mark.parametrize("settings", [{"discount": 0.1}, {"discount": 1.0, "average_reward": True}])
def test_iterations_runs_exactly_so_many(settings, method):
    solution = solve(drift(**settings), method=method, iterations=120, **SMALL)
    assert len(solution.history) == solution.iterations == 120
    assert solution.converged


def test_the_first_sweep_uses_the_initial_function_itself():
    model = Growth(fvi.Interval(0.01, 5))
    options = {"approximator": fvi.Linear({"y": [0.5, 2.0]}), "sampler": fvi.Quadrature(3)}
    exact = model.exact_value
    solution = solve(
        model,
        initial=lambda x: torch.from_numpy(exact(x.y.numpy())),
        method="value",
        iterations=1,
        **options,
    )
    close(solution.value([0.5, 2.0]), exact(np.array([0.5, 2.0])))
    assert solution.history[0] < 1e-6


@pytest.mark.parametrize("method", ["policy", "value"])
@pytest.mark.parametrize(
    "initial",
    [lambda x: 1e4, lambda x: (x.q * x.p**2).log(), lambda x: torch.stack([x.p, x.q]).sum(0), None],
)
def test_any_start_leads_to_the_same_answer(initial, method):
    expected = solve(drift(0.7), **SMALL)
    initial = initial or solve(drift(0.5), approximator=fvi.Kernel(5), dtype=torch.float32)
    solution = solve(drift(0.7), initial=initial, method=method, **SMALL)
    close(solution.value(solution.nodes), expected.value(solution.nodes), 2e-6)


@pytest.mark.parametrize("averager", FAMILIES)
def test_a_solution_is_its_own_fixed_point(averager):
    options = SMALL | {"approximator": FAMILIES[averager](9)}
    again = solve(drift(), initial=solve(drift(), tolerance=1e-9, **options), **options)
    assert again.iterations == 1


@pytest.mark.parametrize("method", ["policy", "value"])
def test_no_convergence_raises_with_the_partial_solution(method):
    with pytest.raises(fvi.ConvergenceError, match="Raise max_iterations") as caught:
        solve(drift(), max_iterations=1, method=method, **SMALL)
    partial = caught.value.solution
    assert (partial.converged, partial.iterations) == (False, 1)
    assert partial.policy([[0, 1]]).shape == (1, 1)


def test_a_small_step_is_not_taken_for_a_small_error():
    model = fvi.Tabular([[1e-7], [-1.0]], np.eye(2)[:, None], 0.9999)
    close(solve(model).value([0, 1]), [1e-3, -1e4])
    with pytest.raises(fvi.ConvergenceError):
        solve(model, method="value", initial=lambda x: -1e4 * x.state, max_iterations=50)


@pytest.mark.parametrize("averager", FAMILIES)
@pytest.mark.parametrize(
    ("scale", "discount", "dtype"),
    [
        (0.0, 0.9, torch.float64),
        (1e12, 0.9, torch.float64),
        (1e-12, 0.9, torch.float64),
        (1e12, 0.9, torch.float32),
        (1e-12, 0.9, torch.float32),
        (1.0, 0.9999, torch.float32),
    ],
)
def test_a_continuous_problem_at_any_scale(scale, discount, dtype, averager):
    options = SMALL | {"approximator": FAMILIES[averager](14)}
    actions = None if averager == "nearest" else fvi.Interval(-0.5, 0.5)
    expected = solve(drift(discount, 1.0, actions), **options)
    solution = solve(drift(discount, scale, actions), dtype=dtype, **options)
    values = scale * expected.value(expected.nodes)
    rtol = 1e-4 if discount < 0.99 else 5e-3
    close(solution.value(expected.nodes), values, rtol * values.abs().max().item())


@pytest.mark.parametrize("points", [1, fvi.Sobol(1), {"s": 1, "r": 3}])
@pytest.mark.parametrize("action", [fvi.Discrete(2), fvi.Interval(0, 1)])
def test_a_kernel_on_a_single_node(points, action):
    model = model_of(
        dict.fromkeys("sr", fvi.Interval(0, 1)),
        {"m": action},
        lambda x, a, u: ({"s": x.s * a.m + u.e, "r": 0.5}, a.m),
        shocks=lambda x, a: {"e": torch.distributions.Normal(0.0, 0.1)},
    )
    values = solve(model, approximator=fvi.Kernel(points)).value([[0, 0], [0.5, 1], [1, 0]])
    assert values.tolist() == pytest.approx([10] * 3)


def test_a_start_that_is_nowhere_finite_is_refused():
    with pytest.raises(ValueError, match="initial function must be finite"):
        solve(drift(), initial=lambda x: -torch.inf)


def test_a_single_node_draw_and_action():
    model = drift(actions=fvi.Discrete([0.25]))
    solution = solve(model, approximator=fvi.Linear(1), sampler=fvi.Sobol(1))
    close(solution.nodes, [[0, 1]])
    close(solution.value([[0.7, 0.1]]), 10 * (np.sin(0.75) - 0.0625))


@pytest.mark.parametrize("sampler", [fvi.MonteCarlo(8), fvi.Sobol(8)])
def test_the_seed_alone_fixes_the_answer(sampler):
    def answer(seed, outside):
        torch.manual_seed(outside), np.random.seed(outside), random.seed(outside)
        solution = solve(
            drift(), approximator=fvi.Kernel(fvi.MonteCarlo(20)), sampler=sampler, seed=seed
        )
        following = torch.rand(1).item(), np.random.rand(), random.random()
        torch.manual_seed(outside), np.random.seed(outside), random.seed(outside)
        assert following == (torch.rand(1).item(), np.random.rand(), random.random())
        return solution.value([[0.1, 0.2]]).item()

    assert answer(1, 10) == answer(1, 11) != answer(2, 10)


class Held(fvi.SDP):
    """Its reward is a sum of numbers that are each held in another way."""

    def __init__(self):
        super().__init__(
            states={"s": fvi.Discrete(1)}, actions={"c": fvi.Discrete(1)}, discount=0.0
        )
        self.weight, self.plain, self.array = nn.Parameter(torch.ones(())), 1.0, np.ones(1)
        self.register_buffer("buffer", torch.ones(()))
        self.parts = SimpleNamespace(listed=[1.0])
        self.late = lambda: self.plain

    def transition(self, x, a, u):
        held = self.weight, self.buffer, self.array[0], self.parts.listed[0], self.late()
        return fvi.Transition({"s": 0}, sum(held))


def test_the_model_and_its_solution_do_not_touch_each_other():
    model = Held()
    before = copy.deepcopy(model.state_dict())
    solution = solve(model)
    torch.testing.assert_close(model.state_dict(), before)
    assert model.weight.requires_grad and model.weight.grad is None and model.training
    with torch.no_grad():
        model.weight += 1
        model.buffer += 1
    model.plain = model.array[0] = model.parts.listed[0] = 2.0
    close(solution.q_values([0]), 5)
    close(solve(model).q_values([0]), 10)


def test_a_differentiable_solution_can_be_copied():
    twin = copy.deepcopy(solve(Held(), differentiable=True))
    close(twin.q_values([0]), 5)


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_a_solve_works_whatever_the_autograd_mode(mode):
    expected = solve(drift(), **SMALL).value([[0, 1]])
    with mode():
        solution = solve(drift(), **SMALL)
    close(solution.value([[0, 1]]), expected, 0)
    assert solution.policy([[0, 1]]).shape == (1, 1)


def test_a_default_dtype_of_float64_is_kept_too():
    torch.set_default_dtype(torch.float64)
    try:
        solution = solve(drift(), dtype=torch.float32, **SMALL)
        assert solution.policy([[0, 1]]).dtype == solution.nodes.dtype == torch.float32
        assert torch.get_default_dtype() == torch.float64
    finally:
        torch.set_default_dtype(torch.float32)


def test_a_discount_by_step_acts_like_a_chance_of_ending():
    rewards, transitions = random_table(1, 6, 2)
    discounts = np.random.default_rng(0).uniform(0, 0.95, (6, 2))
    paid, moves, kept = map(torch.tensor, (rewards, transitions, discounts))
    model = model_of(
        {"s": fvi.Discrete(6)},
        {"a": fvi.Discrete(2)},
        lambda x, a, u: ({"s": u.next}, paid[x.s, a.a], False, kept[x.s, a.a]),
        0.95,
        shocks=lambda x, a: {"next": torch.distributions.Categorical(moves[x.s, a.a])},
    )
    close(
        solve(model).value(range(6)),
        table_values(rewards, transitions * discounts[..., None], 1)[0],
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "polcy"}, "Did you mean 'policy'"),
        ({"tolerance": 0}, "tolerance"),
        ({"seed": -1}, "seed"),
        ({"iterations": 0}, "iterations"),
        ({"iterations": 2, "max_iterations": 3}, "not both"),
        ({"dtype": torch.float16}, "dtype"),
        ({"device": "gpu"}, "device"),
        ({"device": "cuda:99"}, "not available.*device='cpu'"),
        ({"approximator": 100}, r"Linear\(100\)"),
        ({"sampler": fvi.Sobol}, r"Sobol\(256\)"),
        ({"initial": 0.5}, "function of x"),
        ({"memory_budget": -1}, "memory_budget"),
        ({"lookahead": 9}, "fewer steps"),
    ],
)
def test_a_bad_option_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        solve(drift(), **options)
