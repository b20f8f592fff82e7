"""Small models, one for each form that the encoding takes."""

import math

import gymnasium
import pytest
import torch
from torch.distributions import Normal

import torchfvi as fvi


class Saver(fvi.SDP):
    """Saves part of its wealth, which doubles: so it soon leaves its box."""

    def __init__(self, most=8.0, **options):
        super().__init__(
            states={"wealth": fvi.Interval(0.1, 4, log=True)},
            actions={"saved": fvi.Interval(0, most)},
            discount=0.9,
            **options,
        )

    def action_bounds(self, x, a):
        return {"saved": (0, x.wealth)}

    def initial_state(self):
        return {"wealth": 2.0}

    def final_value(self, x):
        return 3 * x.wealth

    def transition(self, x, a, u):
        return fvi.Transition({"wealth": 2 * a.saved}, torch.log(x.wealth - a.saved))


class Counter(fvi.SDP):
    """Counts up by tens, and ends at 40."""

    def __init__(self):
        super().__init__(
            states={"count": fvi.Discrete([10, 20, 30, 40])},
            actions={"add": fvi.Discrete([0, 10, 20])},
            discount=0.9,
        )

    def action_bounds(self, x, a):
        return {"add": (0, 40 - x.count)}

    def initial_state(self):
        return {"count": 10}

    def transition(self, x, a, u):
        return fvi.Transition({"count": x.count + a.add}, 0.1 * a.add, x.count + a.add == 40)


class Dial(fvi.SDP):
    """Two actions, whose kinds can be chosen, turn a noisy dial."""

    def __init__(self, turn=None):
        super().__init__(
            states={"angle": fvi.Interval(0, math.tau, periodic=True)},
            actions={"gear": fvi.Discrete([1, 5]), "turn": turn or fvi.Interval(-1, 1)},
            discount=0.8,
        )

    def shocks(self, x, a):
        return {"noise": Normal(0.0, 0.1)}

    def transition(self, x, a, u):
        turn = a.gear * a.turn
        discount = torch.where(a.gear == 5, 0.5, 0.8)
        return fvi.Transition({"angle": x.angle + turn + u.noise}, turn, discount=discount)


recent_gymnasium = pytest.mark.skipif(
    "Taxi-v4" not in gymnasium.registry, reason="It names what older Gymnasium lacks."
)
