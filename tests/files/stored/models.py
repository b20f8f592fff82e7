"""One small model for each class of problem, with the settings of its stored solution.

The files beside this one were solved for exactly these models, so a model here must never change.
"""

import math

import numpy as np
import torch
from torch import distributions

import torchfvi as fvi


class Growth(fvi.SDP):
    """Continuous state, action and shock."""

    def __init__(self, alpha=0.33, sigma=0.25, discount=0.9, top=8.0):
        super().__init__(
            states={"y": fvi.Interval(0.01, top, log=True)},
            actions={"k": fvi.Interval(0, 8)},
            discount=discount,
        )
        self.alpha, self.sigma = alpha, sigma

    def shocks(self, x, a):
        return {"z": distributions.LogNormal(0.0, self.sigma)}

    def action_bounds(self, x, a):
        return {"k": (0, x.y)}

    def transition(self, x, a, u):
        return fvi.Transition({"y": u.z * a.k**self.alpha}, torch.log(x.y - a.k))

    def log_density(self, x, a, y):
        centre = self.alpha * a.k.clamp(min=1e-30).log()
        return distributions.LogNormal(centre, self.sigma).log_prob(y.y)

    def initial_state(self):
        return {"y": 0.5}


class Cake(fvi.SDP):
    """A dead node at zero, and a horizon."""

    def __init__(self, horizon=4):
        super().__init__(
            states={"cake": fvi.Interval(0, 1)},
            actions={"eat": fvi.Interval(0, 1)},
            discount=0.9,
            horizon=horizon,
        )

    def action_bounds(self, x, a):
        return {"eat": (0, x.cake)}

    def transition(self, x, a, u):
        return fvi.Transition({"cake": x.cake - a.eat}, a.eat.log())

    def final_value(self, x):
        return x.cake.log()

    def initial_state(self):
        return {"cake": 1.0}


class Worker(fvi.SDP):
    """A Markov chain, and mixed actions of which one bounds the other."""

    def __init__(self, stay=0.8):
        super().__init__(
            states={
                "wealth": fvi.Interval(0, 4),
                "wage": fvi.MarkovChain([0.5, 1.0], [[stay, 1 - stay], [0.3, 0.7]]),
            },
            actions={"work": fvi.Discrete(2), "save": fvi.Interval(0, 4)},
            discount=0.9,
        )

    def action_bounds(self, x, a):
        return {"save": (0, x.wealth + a.work * x.wage)}

    def transition(self, x, a, u):
        spent = x.wealth + a.work * x.wage - a.save
        return fvi.Transition({"wealth": a.save}, torch.log(0.1 + spent) - 0.8 * a.work)


class Put(fvi.SDP):
    """Stopping, under a horizon."""

    def __init__(self):
        super().__init__(
            states={"price": fvi.Interval(10, 120, log=True)},
            actions={"stop": fvi.Discrete(2)},
            discount=0.98,
            horizon=5,
        )

    def shocks(self, x, a):
        return {"z": distributions.Normal(0.0, 1.0)}

    def transition(self, x, a, u):
        price = x.price * torch.exp(0.01 + 0.15 * u.z)
        return fvi.Transition({"price": price}, a.stop * (40 - x.price), a.stop == 1)

    def final_value(self, x):
        return (40 - x.price).clamp(min=0)

    def initial_state(self):
        return {"price": 36.0}


class Bus(fvi.SDP):
    """Logit choice, a parameter and a finite shock."""

    def __init__(self, cost=4.0, wear=(0.4, 0.59, 0.01)):
        super().__init__(
            states={"miles": fvi.Discrete(20)},
            actions={"replace": fvi.Discrete(2)},
            discount=0.99,
            temperature=1.0,
        )
        self.cost = torch.nn.Parameter(torch.tensor(cost, dtype=torch.float64))
        self.wear = lambda: fvi.Empirical([0, 1, 2], wear)

    def shocks(self, x, a):
        return {"driven": self.wear()}

    def transition(self, x, a, u):
        miles = (x.miles * (1 - a.replace) + u.driven).clamp(max=19)
        return fvi.Transition({"miles": miles}, -self.cost * a.replace - 0.1 * x.miles)


class Stock(fvi.SDP):
    """An average reward, and a Poisson shock."""

    def __init__(self):
        super().__init__(
            states={"stock": fvi.Discrete(range(-5, 11))},
            actions={"level": fvi.Discrete(range(-5, 11))},
            discount=1.0,
            average_reward=True,
        )

    def shocks(self, x, a):
        return {"demand": distributions.Poisson(2.0)}

    def action_bounds(self, x, a):
        return {"level": (x.stock, 10)}

    def transition(self, x, a, u):
        left = a.level - u.demand
        cost = 8.0 * (a.level > x.stock) + left.clamp(min=0) - 5 * left.clamp(max=0)
        return fvi.Transition({"stock": left.clamp(min=-5)}, -cost)


class Walk(fvi.SDP):
    """A total reward without discount, until the end is reached."""

    def __init__(self):
        super().__init__(
            states={"place": fvi.Discrete(8)}, actions={"hurry": fvi.Discrete(2)}, discount=1.0
        )

    def shocks(self, x, a):
        return {"moves": distributions.Bernoulli(0.4 + 0.05 * x.place + 0.2 * a.hurry)}

    def transition(self, x, a, u):
        place = x.place + u.moves
        return fvi.Transition({"place": place.clamp(max=7)}, -1 - 0.36 * a.hurry, place > 7)


class Rotor(fvi.SDP):
    """A periodic axis that is observed by its cosine and sine, and a vector state."""

    def __init__(self):
        super().__init__(
            states={
                "angle": fvi.Interval(-math.pi, math.pi, periodic=True),
                "speeds": fvi.Interval(-1, 1, size=2),
            },
            actions={"push": fvi.Discrete([-0.3, 0.0, 0.3])},
            discount=0.8,
        )

    def transition(self, x, a, u):
        speeds = (0.7 * x.speeds.flip(-1) + a.push[..., None]).clamp(-1, 1)
        angle = x.angle + speeds.sum(-1)
        return fvi.Transition({"angle": angle, "speeds": speeds}, angle.cos() - 0.3 * a.push**2)

    def observe(self, x):
        return [x.angle.cos(), x.angle.sin(), x.speeds[..., 0], x.speeds[..., 1]]

    def state_from(self, observation):
        angle = torch.atan2(observation[..., 1], observation[..., 0])
        return {"angle": angle, "speeds": observation[..., 2:]}


def arrays(states=6):
    """Rewards [S, 3] and transitions [S, 3, S] from arithmetic alone."""
    rewards = (np.arange(states * 3).reshape(states, 3) * 7 % 11) / 10.3
    weights = 1.0 + np.arange(states * 3 * states).reshape(states, 3, states) * 5 % 13
    return rewards, weights / weights.sum(-1, keepdims=True)


def table():
    return fvi.Tabular(*arrays(), discount=0.9)


CASES = {
    "continuous": (Growth, {"approximator": fvi.Linear(12), "sampler": fvi.MonteCarlo(8)}),
    "scattered": (Growth, {"approximator": fvi.Kernel(fvi.Sobol(24)), "sampler": fvi.Sobol(8)}),
    "density": (Growth, {"sampler": fvi.Density(24, "random")}),
    "float32": (
        Put,
        {"approximator": fvi.Nearest(40), "sampler": fvi.Sobol(8), "dtype": torch.float32},
    ),
    "dead_nodes": (Cake, {"approximator": fvi.Linear(21), "interpolate_policy": True}),
    "mixed": (Worker, {"approximator": fvi.Spline({"wealth": [0, 0.3, 0.8, 1.5, 2.5, 4]})}),
    "horizon": (Put, {"approximator": fvi.Chebyshev(6), "sampler": fvi.Quadrature(5)}),
    "logit": (Bus, {}),
    "average": (Stock, {}),
    "total": (Walk, {}),
    "lookahead": (Rotor, {"approximator": fvi.Simplex(5), "lookahead": 3}),
    "tabular": (table, {}),
    "unfinished": (table, {"method": "value", "iterations": 2}),
}
