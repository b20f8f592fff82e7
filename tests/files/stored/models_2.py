"""The classes of problem that format version 2 added. As in models.py, none may ever change."""

import math

import torch
from torch import distributions

import torchfvi as fvi
from tests.files.stored import models


class Saver(fvi.SDP):
    """An infinite end, and any preferences."""

    def __init__(self, preferences=None, horizon=None):
        money = fvi.Interval(0, math.inf)
        super().__init__(
            states={"cash": money},
            actions={"eat": money},
            discount=0.9,
            horizon=horizon,
            preferences=preferences,
        )

    def initial_state(self):
        return {"cash": 2.0}

    def shocks(self, x, a):
        return {"pay": distributions.LogNormal(0.0, 0.2)}

    def action_bounds(self, x, a):
        return {"eat": (0, x.cash)}

    def transition(self, x, a, u):
        return fvi.Transition({"cash": x.cash - a.eat + u.pay}, a.eat.sqrt())


class Career(fvi.SDP):
    """An IID state, named choices, and states that cannot be reached."""

    def __init__(self):
        super().__init__(
            states={
                "worked": fvi.Discrete(12),
                "studied": fvi.Discrete(12),
                "luck": fvi.IID(distributions.Normal(0.0, 0.3)),
            },
            actions={"do": fvi.Discrete(["work", "study"])},
            discount=0.95,
            horizon=6,
        )

    def initial_state(self):
        return {"worked": 0, "studied": 0}

    def transition(self, x, a, u):
        works = a.do == "work"
        wage = torch.exp(0.05 * x.worked + 0.3 * x.studied + x.luck)
        after = {"worked": x.worked + works, "studied": x.studied + ~works}
        return fvi.Transition(
            {name: own.clamp(max=11) for name, own in after.items()}, works * wage
        )


class Tanks(fvi.SDP):
    """Many states, and a value that is no quadratic."""

    def __init__(self):
        super().__init__(
            states={"level": fvi.Interval(-2, 2, size=4)},
            actions={"pump": fvi.Discrete([-0.5, 0.0, 0.5])},
            discount=0.8,
        )

    def shocks(self, x, a):
        return {"rain": distributions.Normal(torch.zeros(4), 0.3)}

    def transition(self, x, a, u):
        level = 0.6 * x.level.roll(1, -1) + a.pump[..., None] + u.rain
        return fvi.Transition({"level": level}, -(1 + x.level.square().sum(-1)).sqrt())


_FEW = {"approximator": fvi.Linear(fvi.Adaptive(24)), "sampler": fvi.Stratified(16)}

CASES = models.CASES | {
    "open": (Saver, _FEW),
    "open_horizon": (lambda: Saver(horizon=3), _FEW),
    "risk_sensitive": (lambda: Saver(fvi.RiskSensitive(0.5)), _FEW),
    "present_bias": (lambda: Saver(fvi.PresentBias(0.7), 3), _FEW),
    "reached": (Career, {"sampler": fvi.Sobol(16)}),
    "trend": (Tanks, {"sampler": fvi.Stratified(16)}),
}
