"""Gradients through a solve, against finite differences and closed forms."""

import math

import numpy as np
import pytest
import torch
from torch import distributions, nn

import torchfvi as fvi

pytestmark = pytest.mark.filterwarnings("ignore::torchfvi.BoxWarning")


def parameter(value):
    return nn.Parameter(torch.tensor(value, dtype=torch.float64))


class Growth(fvi.SDP):
    """Parameters in the reward, the transition, the shock, a bound that binds, and the discount."""

    def __init__(self, cap=1.0, sigma=0.2, log=True, horizon=None):
        super().__init__(
            states={"y": fvi.Interval(0.02, 4, log=log)},
            actions={"k": fvi.Interval(0, 4)},
            discount=parameter(0.9),
            horizon=horizon,
        )
        self.alpha, self.weight = parameter(0.33), parameter(1.0)
        self.cap, self.mu = parameter(cap), parameter(0.05)
        self.sigma, self.bequest = sigma, parameter(2.0)

    def shocks(self, x, a):
        return {"z": distributions.LogNormal(self.mu, self.sigma)} if self.sigma else {}

    def action_bounds(self, x, a):
        return {"k": (0, self.cap * x.y)}

    def final_value(self, x):
        return self.bequest * x.y.log()

    def transition(self, x, a, u):
        output = (u.z if self.sigma else self.mu.exp()) * a.k**self.alpha
        return fvi.Transition({"y": output}, self.weight * torch.log((x.y - a.k).clamp(min=0)))

    def log_density(self, x, a, y):
        mean = self.mu + self.alpha * a.k.clamp(min=1e-300).log()
        return distributions.LogNormal(mean, self.sigma).log_prob(y.y)


class Machine(fvi.SDP):
    """Discrete wear with parameters in the probabilities, under any objective."""

    def __init__(self, size=12, **objective):
        super().__init__(
            states={
                "wear": fvi.Discrete(size),
                "price": fvi.MarkovChain([1.0, 1.5], [[0.8, 0.2], [0.3, 0.7]]),
            },
            actions={"repair": fvi.Discrete(3)},
            **objective,
        )
        self.costs, self.rate, self.top = parameter([0.0, 2.1, 5.3]), parameter(0.8), size - 1

    def action_bounds(self, x, a):
        return {"repair": (0, x.wear + 1)}

    def shocks(self, x, a):
        return {"damage": distributions.Poisson(self.rate / (1 + a.repair))}

    def transition(self, x, a, u):
        wear = torch.where(a.repair == 2, 0, (x.wear - a.repair).clamp(min=0)) + u.damage
        reward = -0.4 * x.wear - x.price * self.costs[a.repair]
        return fvi.Transition({"wear": wear.clamp(max=self.top)}, reward)


class Worker(fvi.SDP):
    """Logit choice of work, continuous saving, a Gamma shock and a dead node at zero wealth."""

    def __init__(self):
        super().__init__(
            states={"wealth": fvi.Interval(0, 6)},
            actions={"work": fvi.Discrete(2), "saving": fvi.Interval(0, 6)},
            discount=0.8,
            temperature=parameter(0.3),
        )
        self.shape, self.effort = parameter(4.0), parameter(0.5)

    def shocks(self, x, a):
        return {"wage": distributions.Gamma(self.shape, 4.0)}

    def action_bounds(self, x, a):
        return {"saving": (0, x.wealth)}

    def transition(self, x, a, u):
        wealth = a.saving + 0.2 + a.work * u.wage
        return fvi.Transition(
            {"wealth": wealth}, torch.log(x.wealth - a.saving) - self.effort * a.work
        )


def check(model, answer, rtol=1e-5, step=1e-5, **options):
    """Every parameter's gradient of a sum of `answer(solution)` against central differences."""

    def total(**more):
        values = answer(fvi.solve(model, tolerance=1e-11, **options, **more)).reshape(-1)
        return (values * torch.linspace(1, 2, len(values)))[values.isfinite()].sum()

    total(differentiable=True).backward()
    for name, own in model.named_parameters():
        for i in range(own.numel()):
            sides = []
            for shift in (step, -2 * step, step):
                own.data.view(-1)[i] += shift
                sides += [total().item()] if len(sides) < 2 else []
            expected = (sides[0] - sides[1]) / (2 * step)
            assert own.grad.view(-1)[i].item() == pytest.approx(expected, rel=rtol, abs=rtol), name


STATES = [[0.2], [0.7], [2.0]]


def test_growth_has_the_gradient_of_its_closed_form():
    model = Growth()
    model.cap.requires_grad_(False)
    solution = fvi.solve(model, sampler=fvi.Quadrature(7), differentiable=True)
    solution.value([[0.7]]).sum().backward()
    alpha, beta, mu = (parameter(value) for value in (0.33, 0.9, 0.05))
    s = alpha * beta
    level = (1 - s).log() + (s * s.log() + beta * mu) / (1 - s)
    (level / (1 - beta) + math.log(0.7) / (1 - s)).backward()
    for ours, exact in ((model.alpha, alpha), (model.discount, beta), (model.mu, mu)):
        assert ours.grad.item() == pytest.approx(exact.grad.item(), rel=1e-5)


@pytest.mark.parametrize(
    "approximator",
    [fvi.Linear(30), fvi.Spline(30), fvi.Kernel(30), fvi.Kernel(300, kernel="exponential")],
    ids=repr,
)
def test_an_action_on_a_bound_moves_with_it(approximator):
    model = Growth(cap=0.2)
    check(model, lambda s: s.value(STATES), 1e-4, approximator=approximator, sampler=fvi.Sobol(16))
    assert model.cap.grad > 0


def test_an_optimum_on_a_kink_moves_with_it():
    model = Growth(cap=0.9, sigma=0, log=False)
    check(model, lambda s: s.value(STATES), 1e-4, approximator=fvi.Linear(50))


def test_finite_horizon():
    model = Growth(cap=0.35, horizon=4)
    options = {"approximator": fvi.Spline(25), "sampler": fvi.Quadrature(5)}
    check(model, lambda s: s.value(STATES, t=[0, 2, 4]), 1e-4, **options)
    assert model.bequest.grad != 0


def test_density_form():
    check(Growth(cap=0.9), lambda s: s.value(STATES), 1e-4, sampler=fvi.Density(32))


@pytest.mark.parametrize(
    "objective",
    [
        {"discount": 0.9},
        {"discount": 0.99, "size": 120},
        {"discount": 0.9, "temperature": 0.7},
        {"discount": 1.0, "horizon": 3, "temperature": 0.7},
        {"discount": 1.0, "average_reward": True},
    ],
    ids=str,
)
@pytest.mark.parametrize("answer", ["value", "q_values"])
def test_discrete_problems(objective, answer):
    check(Machine(**objective), lambda s: getattr(s, answer)([[0, 1.0], [3, 1.5], [9, 1.0]]))


def test_choice_probabilities_with_mixed_actions_and_a_dead_node():
    options = {"approximator": fvi.Spline(20), "sampler": fvi.Sobol(8)}
    check(Worker(), lambda s: s.choice_probabilities([[1.0], [3.0]])[:, 1], 1e-3, **options)


def test_table_rewards_get_the_discounted_visits():
    random = np.random.default_rng(0)
    moves = random.dirichlet(np.ones(6), (6, 3))
    model = fvi.Tabular(parameter(random.random((6, 3))), moves, 0.9)
    solution = fvi.solve(model, differentiable=True)
    solution.value([[2]]).sum().backward()
    taken = solution.policy(np.arange(6))[:, 0].long().numpy()
    expected = np.zeros((6, 3))
    expected[np.arange(6), taken] = np.linalg.inv(np.eye(6) - 0.9 * moves[np.arange(6), taken])[2]
    np.testing.assert_allclose(model.rewards.grad, expected, atol=1e-9)


def test_a_solution_serves_several_backward_passes_and_keeps_its_parameters():
    model = Machine(discount=0.9)
    solution = fvi.solve(model, differentiable=True)
    first = torch.autograd.grad(solution.value([[3, 1.0]]).sum(), model.rate)
    with torch.no_grad():
        model.rate += 1
        assert not solution.value([[3, 1.0]]).requires_grad
    assert torch.autograd.grad(solution.value([[3, 1.0]]).sum(), model.rate) == first


def test_what_carried_no_gradient_in_the_first_release_still_reads_as_numbers():
    class Shop(fvi.SDP):
        def __init__(self):
            box = fvi.Interval(0, 1)
            super().__init__(states={"s": box}, actions={"a": box}, discount=1, average_reward=True)
            self.aim = torch.nn.Parameter(torch.tensor(0.4, dtype=torch.float64))

        def transition(self, x, a, u):
            return fvi.Transition({"s": (x.s + a.a) / 2}, self.aim - (a.a - self.aim) ** 2)

    solution = fvi.solve(Shop(), fvi.Spline(9), differentiable=True)
    actions, gain = solution.policy([[0.2], [0.7]]), solution.gain
    assert actions.requires_grad and gain.requires_grad
    np.testing.assert_allclose(actions[:, 0].numpy(), 0.4, atol=1e-6)
    assert np.asarray(solution.stationary_distribution()).sum() == pytest.approx(1)
    assert fvi.simulate(solution, episodes=1, steps=2)["a"].numpy() == pytest.approx(0.4)
    assert (f"{gain:.2f}", round(gain, 2), float(gain)) == ("0.40", 0.4, pytest.approx(0.4))


def test_a_plain_solve_carries_no_gradient():
    assert not fvi.solve(Machine(discount=0.9)).q_values([[3, 1.0]]).requires_grad


@pytest.mark.parametrize(
    "term",
    [
        lambda p, x: p.item() * x.wear,
        lambda p, x: 1.0 * (x.wear > p[0]),
        lambda p, x: p[0] * x.wear + p.detach()[0] ** 2,
    ],
    ids=["item", "threshold", "partly detached"],
)
def test_a_parameter_without_a_path_is_refused(term):
    class Hidden(Machine):
        def __init__(self):
            super().__init__(discount=0.9)
            self.secret = parameter([4.5])

        def transition(self, x, a, u):
            step = super().transition(x, a, u)
            return fvi.Transition(step.state, step.reward + term(self.secret, x))

    with pytest.raises(fvi.ModelError, match=r"'secret'.*autograd cannot follow"):
        fvi.solve(Hidden(), differentiable=True)


def test_a_gradient_that_is_truly_zero_is_no_fault():
    class Quadratic(Machine):
        def __init__(self):
            super().__init__(discount=0.9)
            self.flat, self.unused = parameter(0.0), parameter(1.0)

        def transition(self, x, a, u):
            step = super().transition(x, a, u)
            return fvi.Transition(step.state, step.reward + self.flat**2)

    model = Quadratic()
    fvi.solve(model, differentiable=True).value([[3, 1.0]]).sum().backward()
    assert model.flat.grad == 0 == model.unused.grad
    assert model.rate.grad < 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"approximator": fvi.Nearest(20)}, "Nearest"),
        ({"approximator": fvi.Kernel(20, bandwidth=1e-6)}, "false zero"),
        ({"iterations": 1, "approximator": fvi.Linear(20)}, "fixed point"),
    ],
)
def test_what_has_no_gradient_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        fvi.solve(Growth(), sampler=fvi.Sobol(4), differentiable=True, **options)


def test_a_model_without_parameters_is_refused():
    with pytest.raises(ValueError, match=r"no nn\.Parameter"):
        fvi.solve(Machine(discount=0.9).requires_grad_(False), differentiable=True)


def test_second_derivatives_are_refused():
    model = Machine(discount=0.9)
    value = fvi.solve(model, differentiable=True).value([[3, 1.0]]).sum()
    with pytest.raises(RuntimeError, match="first derivatives"):
        torch.autograd.grad(value, model.rate, create_graph=True)


class Declared(fvi.SDP):
    def __init__(self, declare):
        p = parameter(0.6)
        variables = {"z": fvi.MarkovChain([1, 2], [[0.5, 0.5]] * 2), "m": fvi.Discrete(2)}
        z, m = (variables | declare(p)).values()
        super().__init__(states={"z": z}, actions={"m": m}, discount=0.5)
        self.p = p

    def transition(self, x, a, u):
        return fvi.Transition({}, x.z * a.m)


@pytest.mark.parametrize(
    "declare",
    [
        lambda p: {"m": fvi.Interval(0, p)},
        lambda p: {"m": fvi.Discrete([0, p])},
        lambda p: {"z": fvi.MarkovChain(torch.stack([p, 2 * p]), [[0.5, 0.5]] * 2)},
        lambda p: {"z": fvi.MarkovChain.tauchen(3, p, 0.1)},
        lambda p: {"z": fvi.MarkovChain.rouwenhorst(3, 0.5, p)},
    ],
)
def test_a_parameter_in_a_declaration_solves_and_has_no_gradient(declare):
    assert fvi.solve(Declared(declare)).converged
    with pytest.raises(fvi.ModelError, match="declaration keeps only plain numbers"):
        fvi.solve(Declared(declare), differentiable=True)


def test_a_matrix_typed_as_lists_of_parameters_has_its_gradient():
    model = Declared(lambda p: {"z": fvi.MarkovChain([1, 2], [[1 - p, p], [1 - p, p]])})
    fvi.solve(model, differentiable=True).value([1]).backward()
    assert model.p.grad.item() == pytest.approx(1)


class Borrower(fvi.SDP):
    """Impatient, so it spends all that it may. The limit is a bound, or a reward of -inf."""

    def __init__(self, bounded):
        super().__init__(
            states={"a": fvi.Interval(0, 1)}, actions={"c": fvi.Interval(0.1, 3)}, discount=0.5
        )
        self.wage, self.bounded = parameter(1.0), bounded

    def action_bounds(self, x, a):
        return {"c": (0.1, x.a + self.wage)} if self.bounded else {}

    def transition(self, x, a, u):
        left = x.a + self.wage - a.c
        return fvi.Transition({"a": left}, torch.where(left >= 0, a.c.log(), -math.inf))


def test_a_binding_constraint_that_moves_must_be_a_bound():
    with pytest.raises(fvi.ModelError, match=r"'wage' moves a constraint.*action_bounds"):
        fvi.solve(Borrower(bounded=False), differentiable=True)
    model = Borrower(bounded=True)
    fvi.solve(model, differentiable=True).value([0.0]).backward()
    assert model.wage.grad.item() == pytest.approx(2.0, rel=1e-4)
