"""A user's model file. Run as a script, it solves with a log, for a test to interrupt."""

import os
import signal
import sys
import time
from pathlib import Path

import torch

import torchfvi as fvi

SLOW = "SAVER_IS_SLOW"
"""A variable of the environment. The model dawdles once the folder that it names has a log."""

OPTIONS = {"approximator": fvi.Linear(40), "sampler": fvi.Quadrature(3), "tolerance": 1e-3}
FLAGS = ["--approximator", "Linear(40)", "--sampler", "Quadrature(3)", "--tolerance", "1e-3"]


class Saver(fvi.SDP):
    """Growth with log utility, where k = αβy is optimal."""

    def __init__(self, alpha=0.3, beta=0.7, horizon=None):
        super().__init__(
            states={"y": fvi.Interval(0.05, 3, log=True)},
            actions={"k": fvi.Interval(0, 3)},
            discount=beta,
            horizon=horizon,
        )
        self.alpha = alpha

    def shocks(self, x, a):
        return {"z": torch.distributions.LogNormal(0.0, 0.1)}

    def action_bounds(self, x, a):
        return {"k": (0, x.y)}

    def initial_state(self):
        return {"y": 0.5}

    def final_value(self, x):
        return x.y.log()

    def transition(self, x, a, u):
        # Looking at a tensor keeps the model in torch, which calls it in every sweep.
        if (
            SLOW in os.environ
            and x.y.isfinite().all()
            and any(Path(os.environ[SLOW]).glob("events*"))
        ):
            time.sleep(0.25)
        return fvi.Transition({"y": u.z * a.k**self.alpha}, torch.log(x.y - a.k))


if SLOW in os.environ:
    # A shell starts its background jobs with SIGINT ignored, and children inherit that.
    signal.signal(signal.SIGINT, signal.default_int_handler)

if __name__ == "__main__":
    model = Saver(horizon=int(sys.argv[2]) or None)
    fvi.solve(model, method="value", log_dir=sys.argv[1], **OPTIONS)
