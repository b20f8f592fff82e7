"""Small models whose values are known by hand."""

import os
import signal
from pathlib import Path

import torch

import torchfvi as fvi


class Annuity(fvi.SDP):
    """Pays `pay` for action 1 and nothing for action 0, and counts up to 3."""

    def __init__(self, pay=1.0, beta=0.9, stop=False, own=None, **objective):
        variables = {"states": {"n": fvi.Discrete(4)}, "actions": {"take": fvi.Discrete(2)}}
        super().__init__(**variables, discount=beta, **objective)
        self.pay, self.stop, self.own = pay, stop, own

    def initial_state(self):
        return {"n": 0}

    def final_value(self, x):
        return 10.0 * x.n

    def transition(self, x, a, u):
        ends = (x.n >= 2) if self.stop else False
        return fvi.Transition({"n": (x.n + 1).clamp(max=3)}, self.pay * a.take, ends, self.own)


class Fatal(Annuity):
    """Kills the worker that solves it: every time, or only the first if given a `mark` file."""

    def __init__(self, pay, kills=False, mark=None):
        super().__init__(pay)
        self.kills, self.mark, self.caller = kills, mark and str(mark), os.getpid()

    def transition(self, x, a, u):
        spared = self.mark is not None and Path(self.mark).exists()
        if self.kills and os.getpid() != self.caller and not spared:
            if self.mark is not None:
                Path(self.mark).touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return super().transition(x, a, u)


class Drift(fvi.SDP):
    """x′ = x / 2 with the reward x², so V = x² / (1 − β/4), and a sum of that under a horizon."""

    def __init__(self, beta=0.9, **objective):
        variables = {"states": {"x": fvi.Interval(0, 1)}, "actions": {"idle": fvi.Discrete(2)}}
        super().__init__(**variables, discount=beta, **objective)

    def transition(self, x, a, u):
        return fvi.Transition({"x": x.x / 2}, x.x**2 - a.idle)


def true_error(solution, exact, low, high):
    points = torch.linspace(low, high, 2001, dtype=torch.float64)
    return (solution.value(points) - exact(points)).abs().max().item()
