"""What each rank runs under torchrun: several solves, with its findings saved in a folder."""

import os
import sys
import warnings
from pathlib import Path

import torch

import torchfvi as fvi
from torchfvi.bellman.operator import Operator
from torchfvi.model.registry import lookup
from torchfvi.solution.handle import record_of

CASES = {
    "continuous actions": (
        "Growth-v0",
        {"approximator": fvi.Linear(101), "sampler": fvi.Sobol(32)},
    ),
    "multigrid": (
        "MountainCar-v0",
        {"approximator": fvi.Linear(71), "tolerance": 1e-6, "lookahead": 1},
    ),
    "a chain": ("RBC-v0", {"approximator": fvi.Spline(60)}),
    "logit": ("BusEngine-v0", {}),
    "average reward": ("Automobile-v0", {}),
    "a horizon": ("AmericanPut-v0", {"approximator": fvi.Linear(51)}),
    "streamed": ("PerishableInventory-v0", {"memory_budget": 0}),
    "value iteration": ("CarRental-v0", {"method": "value"}),
}


def findings(**options):
    """For each case, the values and the actions on the nodes, and the bytes of the kept rows."""
    kept, found, sweep = {}, {}, Operator.sweep

    def watched(self, *arguments, **keywords):
        choice = sweep(self, *arguments, **keywords)
        kept[self.size] = self.nbytes  # Coarse levels and checks have other sizes.
        return choice

    Operator.sweep = watched
    try:
        for case, (name, own) in CASES.items():
            settings = lookup(name).settings_for(model := lookup(name).make())
            with warnings.catch_warnings(action="ignore", category=fvi.BoxWarning):
                solution = fvi.solve(model, **settings | own | options)
            found[case] = (
                solution.value(solution.nodes),
                solution.policy(solution.nodes),
                kept[len(solution.nodes)],
            )
    finally:
        Operator.sweep = sweep
    return found


class Walk(fvi.SDP):
    """The value of s is the mean number of steps to either end, s · (n − s)."""

    def __init__(self, n):
        super().__init__(
            states={"s": fvi.Discrete(n + 1)}, actions={"a": fvi.Discrete(1)}, discount=1
        )
        self.n = n

    def shocks(self, x, a):
        return {"step": fvi.Empirical([-1, 1])}

    def transition(self, x, a, u):
        inside = (x.s > 0) & (x.s < self.n)
        return fvi.Transition({"s": x.s + u.step * inside}, 1.0 * inside, ~inside)


def long_walk(n=4000, **options):
    """The true error on a slowly mixing chain, the bound that is claimed, and the iterations."""
    solution, s = fvi.solve(Walk(n), device="cpu", **options), torch.arange(n + 1)
    error = (solution.value(s) - s * (n - s)).abs().max().item()
    return error, record_of(solution).iterate.bound, solution.iterations


if __name__ == "__main__":
    folder, rank = Path(sys.argv[1]), os.environ["RANK"]
    torch.save(findings(distributed=True), folder / f"{rank}.pt")
    torch.save(long_walk(distributed=True), folder / f"walk-{rank}.pt")
    fvi.solve("CarRental-v0", distributed=True, log_dir=folder / f"log-{rank}")
