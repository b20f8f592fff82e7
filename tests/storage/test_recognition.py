"""`load` tells a changed model from the same one in another guise."""

import math

import numpy as np
import pytest
import torch

import torchfvi as fvi
from tests.files.stored.models import Bus, Cake, Growth, Put, Worker, arrays
from tests.storage.cases import solve, solved


def reopened(solution, model, folder):
    solution.save(folder / "solution")
    return fvi.load(folder / "solution", model)


def changed(kind, **methods):
    """The model with other code, and the same attributes."""
    return type(kind.__name__, (kind,), methods)()


def taxed(self, x, a, u):
    step = Growth.transition(self, x, a, u)
    return fvi.Transition(step.state, step.reward - 0.001 * (x.y > 7.5))


@pytest.mark.parametrize(
    ("name", "model", "message"),
    [
        ("continuous", Put(), "different model: it has the states y"),
        ("continuous", Growth(alpha=0.330000001), "alpha was 0.33, not 0.330000001"),
        ("continuous", Growth(sigma=0.26), "sigma was 0.25"),
        ("continuous", Growth(discount=0.9000001), "discount was 0.9,"),
        ("continuous", Growth(top=9), "range of y"),
        ("continuous", changed(Growth, transition=taxed), "the reward at y=7"),
        (
            "continuous",
            changed(Growth, action_bounds=lambda _, x, a: {"k": (0, 0.99 * x.y)}),
            "upper bound of k",
        ),
        (
            "continuous",
            changed(Growth, shocks=lambda *_: {"z": torch.distributions.LogNormal(0.0, 0.2501)}),
            "next y|shock z",
        ),
        ("density", changed(Growth, log_density=lambda _, x, a, y: -y.y), "log density"),
        ("dead_nodes", Cake(horizon=5), "horizon 4, not 5"),
        ("dead_nodes", changed(Cake, final_value=lambda _, x: 2 * x.cake.log()), "final value"),
        ("mixed", Worker(stay=0.80001), "matrix of wage"),
        ("logit", Bus(cost=4.001), "cost was 4, not 4.001"),
        ("logit", Bus(wear=(0.4, 0.59001, 0.00999)), "shock driven"),
        ("float32", changed(Put, final_value=lambda _, x: (40.1 - x.price).clamp(min=0)), "final"),
    ],
)
def test_a_change_is_caught_and_named(name, model, message, tmp_path):
    with pytest.raises(ValueError, match=message) as raised:
        reopened(solved(name), model, tmp_path)
    assert "different" in str(raised.value)


@pytest.mark.parametrize("seed", range(3))
def test_one_changed_entry_of_a_large_table_is_caught(seed, tmp_path):
    rewards, transitions = arrays(200)
    solution = solve(fvi.Tabular(rewards, transitions, 0.9))
    s, a, y = np.random.default_rng(seed).integers([200, 3, 199])
    other_rewards, other_transitions = rewards.copy(), transitions.copy()
    other_rewards[s, a] += 1e-6
    other_transitions[s, a, y : y + 2] += [1e-7, -1e-7]
    for pair in ((other_rewards, transitions), (rewards, other_transitions)):
        with pytest.raises(ValueError, match="different parameters"):
            reopened(solution, fvi.Tabular(*pair, 0.9), tmp_path)


def test_every_entry_of_a_table_outside_a_finite_model_is_probed(tmp_path):
    rewards = torch.zeros(700, 3, dtype=torch.float64)

    class Lookup(fvi.SDP):
        def __init__(self):
            super().__init__(
                states={"s": fvi.Discrete(700)}, actions={"a": fvi.Discrete(3)}, discount=0.5
            )

        def transition(self, x, a, u):
            return fvi.Transition({"s": x.s}, rewards[x.s, a.a])

    solve(Lookup()).save(tmp_path / "solution")
    for s, a in np.random.default_rng(0).integers([700, 3], size=(10, 2)):
        rewards.zero_()[s, a] = 1e-3
        with pytest.raises(ValueError, match=f"reward at s={s}, a={a} "):
            fvi.load(tmp_path / "solution", Lookup())


def test_a_renamed_and_rewritten_model_is_the_same(tmp_path):
    class Economy(Growth):
        def transition(self, x, a, u):
            self.calls = getattr(self, "calls", 0) + 1
            output = torch.exp(0.33 * a.k.log() + u.z.log())
            return fvi.Transition({"y": output}, (x.y * (1 - a.k / x.y)).log(), x.y < 0)

    solution = solved("continuous")
    opened = reopened(solution, Economy(alpha=math.nextafter(0.33, 1)), tmp_path)
    torch.testing.assert_close(opened.policy([0.5, 2]), solution.policy([0.5, 2]))


def test_what_a_model_records_as_it_runs_is_no_parameter(tmp_path):
    class Recording(Growth):
        work = 0.0

        def transition(self, x, a, u):
            self.work, self.last = self.work + a.k.numel(), a.k
            return super().transition(x, a, u)

    solution = solve(Recording(), approximator=fvi.Linear(8), sampler=fvi.Sobol(4))
    opened = reopened(solution, Recording(), tmp_path)
    assert torch.equal(opened.policy([0.5]), solution.policy([0.5]))


def test_rounding_of_a_float32_constant_is_no_change(tmp_path):
    alpha = torch.tensor(0.33)
    solution = solve(Growth(alpha), approximator=fvi.Linear(8), sampler=fvi.Sobol(4))
    opened = reopened(solution, Growth(torch.nextafter(alpha, torch.tensor(1.0))), tmp_path)
    assert torch.equal(opened.value([0.5]), solution.value([0.5]))
    with pytest.raises(ValueError, match="alpha"):
        reopened(solution, Growth(alpha + 1e-5), tmp_path)
