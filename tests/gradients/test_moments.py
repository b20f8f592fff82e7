"""Actions, distributions and the gain have their whole gradient, or raise in the backward pass."""

import pytest
import torch
from torch import distributions as dist

import torchfvi as fvi
from tests.small_models import close, solve

OPTIONS = {"approximator": fvi.Spline(60, 3), "sampler": fvi.Quadrature(5), "tolerance": 1e-10}


class Base(fvi.SDP):
    def __init__(self, p, states, actions, discount=0.9, **rest):
        super().__init__(states=states, actions=actions, discount=discount, **rest)
        self.p = torch.nn.Parameter(torch.tensor(p, dtype=torch.float64))


class Saver(Base):
    """The parameter moves the shock, a bound, the newborn's cash, and their chance of living."""

    def __init__(self, p, mortal=False, **rest):
        super().__init__(p, {"m": fvi.Interval(0.2, 8)}, {"c": fvi.Interval(0, 9)}, **rest)
        self.mortal = mortal

    def initial_state(self):
        return {"m": 1.7 + self.p}

    def shocks(self, x, a):
        return {"income": dist.LogNormal(0.0, self.p)}

    def action_bounds(self, x, a):
        return {"c": (0, x.m + self.p / 10)}

    def transition(self, x, a, u):
        survival = 1 - self.p / 10 if self.mortal else None
        return fvi.Transition({"m": x.m - a.c + u.income}, -1 / a.c, survival=survival)


class Machine(Base):
    """Two kinds, which never change. The parameter is a cost, and moves the share of each."""

    def __init__(self, p, kinds=2, **rest):
        states = {"wear": fvi.Discrete(5), "kind": fvi.Discrete(kinds)}
        super().__init__(p, states, {"renew": fvi.Discrete(2)}, temperature=0.5, **rest)

    def initial_state(self):
        return {"wear": 0, "kind": dist.Bernoulli(self.p)}

    def transition(self, x, a, u):
        wear = ((x.wear + 1) * (1 - a.renew)).clamp(max=4)
        cost = x.wear * (1 + x.kind) / 4 + 10 * self.p * a.renew
        return fvi.Transition({"wear": wear, "kind": x.kind}, -cost)


class Target(Base):
    def __init__(self, p, power=2):
        actions = {"y": fvi.Interval(-1, 1), "z": fvi.Interval(-1, 1)}
        super().__init__(p, {"s": fvi.Discrete(1)}, actions)
        self.power = power

    def transition(self, x, a, u):
        miss = (a.y - self.p).abs() ** self.power + (a.z - 2 * a.y) ** 2
        return fvi.Transition({"s": x.s}, -miss)


def cash(x, a):
    return x.m * a.c


@pytest.mark.parametrize(
    ("make", "moment"),
    [
        (Saver, lambda s: s.policy([[0.4], [2.0]]).sum()),
        (Saver, lambda s: s.stationary_distribution() @ s.nodes[:, 0]),
        (Saver, lambda s: s.population().mean(cash)),
        (lambda p: Saver(p, mortal=True), lambda s: s.population().mean(cash)),
        (lambda p: Saver(p, mortal=True, horizon=4), lambda s: s.population(2).mean(cash)),
        (lambda p: Saver(p, horizon=3), lambda s: s.policy([[2.0], [3.0]], t=[1, 0]).prod()),
        (Machine, lambda s: s.population().mean(lambda x, a: x.wear + a.renew)),
        (lambda p: Machine(p, 1, discount=1.0, average_reward=True), lambda s: s.gain),
    ],
    ids=["policy", "nodes", "long run", "mortal", "cohort", "periods", "types", "gain"],
)
def test_a_moment_has_its_whole_gradient(make, moment):
    model = make(0.3)
    found = moment(solve(model, differentiable=True, **OPTIONS))
    score = fvi.scores(found, model)
    found.backward()
    close(score, model.p.grad, 0, 1e-5)
    up, down = (float(moment(solve(make(p), **OPTIONS))) for p in (0.301, 0.299))
    close(model.p.grad, (up - down) / 0.002, 0, 0.01)


def test_a_moment_has_its_gradient_with_no_options():
    model = Saver(0.3)
    solve(model, differentiable=True).population().mean(cash).backward()
    up, down = (float(solve(Saver(p)).population().mean(cash)) for p in (0.305, 0.295))
    close(model.p.grad, (up - down) / 0.01, 0, 0.01)


def test_several_actions_move_together():
    model = Target(0.3)
    solve(model, differentiable=True).policy([[0]])[0, 1].backward()
    close(model.p.grad, 2, 1e-4)


class Inflow(Base):
    def __init__(self, mortal):
        super().__init__(0.0, {"m": fvi.Interval(0, 1)}, {"a": fvi.Discrete(1)})
        self.survival = 0.5 if mortal else None

    def initial_state(self):
        return {"m": 0.0}

    def transition(self, x, a, u):
        return fvi.Transition({"m": x.m / 2 + self.p}, x.m, survival=self.survival)


@pytest.mark.parametrize(("mortal", "slope"), [(False, 2), (True, 2 / 3)])
def test_mass_on_a_node_moves_to_one_that_has_none(mortal, slope):
    model = Inflow(mortal)
    solve(model, differentiable=True).population().mean(lambda x, a: x.m).backward()
    close(model.p.grad, slope, 1e-5)


class Starving(Saver):
    def transition(self, x, a, u):
        return fvi.Transition(super().transition(x, a, u).state, a.c.sqrt(), a.c < 0.3)


class Threshold(Base):
    def __init__(self, p):
        super().__init__(p, {"m": fvi.Interval(0, 1)}, {"sell": fvi.Discrete(2)})

    def transition(self, x, a, u):
        return fvi.Transition({"m": (x.m / 2 + 0.4) * (1 - a.sell)}, a.sell * (x.m - self.p))


@pytest.mark.parametrize(
    ("model", "options", "moment", "message"),
    [
        (Saver(0.3), {"approximator": fvi.Linear(20)}, lambda s: s.policy([[2.0]]), "Spline"),
        (Saver(0.3), {"interpolate_policy": True}, lambda s: s.policy([[2.0]]), "interpolated"),
        (Saver(0.3), {}, lambda s: fvi.simulate(s, steps=2, episodes=2)["c"], "simulation"),
        (Saver(0.3), {}, lambda s: s.population(1).quantile(cash, 0.5), "quantile"),
        (Target(0.3, 1), {}, lambda s: s.policy([[0]]), "kink"),
        (Threshold(0.3), {}, lambda s: s.population().mean(lambda x, a: x.m), "temperature"),
        (Saver(0.3), {}, lambda s: s.population().mean(lambda x, a: a.c * (a.c > 1)), "compares"),
        (Starving(0.3), {}, lambda s: s.population(2).surviving, "by a threshold"),
    ],
    ids=["linear", "interpolated", "simulated", "quantile", "kink", "threshold", "share", "end"],
)
def test_a_part_of_a_gradient_is_never_given(model, options, moment, message):
    found = moment(solve(model, differentiable=True, **OPTIONS | options))
    with pytest.raises(RuntimeError, match=message):
        fvi.scores(model.p * found, model)
    with pytest.raises(RuntimeError, match=message):
        (model.p * found.sum()).backward()
    (model.p * found.detach().sum()).backward()
