"""The derivatives of many terms at once."""

import pytest
import torch

import torchfvi as fvi
from tests.gradients.test_moments import OPTIONS, Machine, Saver
from tests.small_models import close, solve
from torchfvi.solvers.policy_evaluation import LinearSolver
from torchfvi_envs.economics.bus_engine import BusEngine


def one_by_one(terms, parameters):
    rows = [torch.autograd.grad(own, parameters, retain_graph=True) for own in terms.flatten()]
    return torch.tensor(rows).view(*terms.shape, -1)


def each_choice(solution):
    choices = solution.choices([[1.0], [3.0]])
    return torch.cat([choices.actions.flatten(), choices.values.flatten()])


@pytest.mark.parametrize(
    ("model", "terms"),
    [
        (BusEngine(), lambda s: s.choice_probabilities([0, 30, 80]).log()),
        (Machine(0.3, horizon=3), lambda s: s.q_values([[1, 0], [4, 1]], t=[2, 0])),
        (Machine(0.3, 1, discount=1.0, average_reward=True), lambda s: s.value(s.nodes)),
        (Saver(0.3, preferences=fvi.RiskSensitive(0.5)), lambda s: s.value([1.0, 3.0])),
        (Saver(0.3), each_choice),
    ],
    ids=["logit", "horizon", "average reward", "preferences", "choices"],
)
def test_scores_are_the_gradients_of_the_terms(model, terms):
    found = terms(solve(model, differentiable=True, **OPTIONS))
    close(fvi.scores(found, model), one_by_one(found, list(model.parameters())), 1e-6, 1e-5)


def test_the_solves_do_not_grow_with_the_observations(monkeypatch):
    model, calls, plain = BusEngine(), [], LinearSolver.solve
    chances = solve(model, differentiable=True).choice_probabilities(torch.arange(50_000) % 90)
    monkeypatch.setattr(LinearSolver, "solve", lambda *given: calls.append(1) or plain(*given))
    assert fvi.scores(chances[:, 1].log(), [model.theta, model.rc]).shape == (50_000, 2)
    assert len(calls) == 3 and model.rc.grad is None


class Once(torch.autograd.Function):
    forward = staticmethod(lambda context, x: x.clone())
    backward = staticmethod(lambda context, gradient: gradient.detach())


def test_what_has_no_scores_is_refused():
    model = BusEngine()
    values = solve(model, differentiable=True).value([0, 1])
    with pytest.raises(ValueError, match="carry no gradient"):
        fvi.scores(values.detach(), model)
    with pytest.raises(ValueError, match="2 of the terms are not finite"):
        fvi.scores(values / 0, model)
    with pytest.raises(ValueError, match="none of these"):
        fvi.scores(values, BusEngine())
    with pytest.raises(ValueError, match="gradient required"):
        fvi.scores(values, "rc")
    with pytest.raises(RuntimeError, match="do not add up"):
        fvi.scores(values + Once.apply(values), model)
