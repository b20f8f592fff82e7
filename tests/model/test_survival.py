"""A chance of living on discounts the value, and ends episodes at random."""

import numpy as np
import pytest
import torch

import torchfvi as fvi
from tests.small_models import close, model_of, solve


def mortal(chance=0.8, **rest):
    """Caution costs half of the reward, and halves the risk."""

    def transition(x, a, u):
        risk = (1 - chance) * (1 - a.careful / 2)
        return fvi.Transition({"s": x.s}, 1 - a.careful / 2, survival=1 - risk)

    return model_of({"s": fvi.Discrete(1)}, {"careful": fvi.Discrete(2)}, transition, **rest)


@pytest.mark.parametrize("engine", ["compiled", "torch"])
def test_survival_discounts_the_value(engine):
    value = 1 / (1 - 0.9 * 0.8)
    close(solve(mortal(), engine=engine).q_values([[0]]), [[value, 0.5 + 0.81 * value]], 1e-5)
    close(solve(mortal(horizon=2), engine=engine).value([[0]]), [1.72])
    close(solve(mortal(discount=1.0), engine=engine).value([[0]]), [5], 1e-5)


def test_episodes_end_at_random_and_are_not_discounted_twice():
    solution = solve(mortal())
    found = fvi.evaluate(solution, episodes=4000)
    assert found.terminated.all()
    close(found.lengths.mean(), 5, 0.25)
    close(found.discounted_mean, solution.value([[0]]).item(), 4 * found.discounted_standard_error)


def test_an_environment_terminates_at_random():
    env = fvi.SDPVectorEnv(mortal(), 4000)
    env.reset(seed=0)
    close(env.step(np.ones(4000, int))[2].mean(), 0.1, 0.02)


def test_survival_has_a_gradient():
    model = mortal(chance=(chance := torch.nn.Parameter(torch.tensor(0.8, dtype=torch.float64))))
    model.chance = chance
    type(model).transition = lambda m, x, a, u: fvi.Transition({"s": x.s}, 1, survival=m.chance)
    solve(model, differentiable=True).value([[0]]).backward()
    close(chance.grad, 0.9 / (1 - 0.72) ** 2, 1e-5)


def test_a_file_knows_its_survival(tmp_path):
    solve(mortal()).save(path := tmp_path / "mortal.safetensors")
    close(fvi.load(path, mortal()).value([[0]]), [1 / 0.28], 1e-5)
    with pytest.raises(ValueError, match="survival"):
        fvi.load(path, mortal(0.7))


@pytest.mark.parametrize("chance", [1.1, -0.1, float("nan")])
def test_survival_must_be_a_chance(chance):
    with pytest.raises(fvi.ModelError, match="NaN"):
        solve(mortal(chance))
