"""One solve in one process, and in several. Run it under torchrun, with one thread per rank."""

import warnings

import torch
from measure import duration, once, print_table
from torch import distributed

import torchfvi as fvi
from torchfvi_envs.control.pendulum import Pendulum
from torchfvi_envs.operations.perishable import PerishableInventory

CASES = {
    "Perishable inventory": (PerishableInventory(life=4, lead_time=2), {}),
    "Pendulum": (Pendulum(), {"approximator": fvi.Linear(300), "tolerance": 1e-3}),
}


def row(name: str) -> list[str]:
    model, options = CASES[name]
    shared = once(lambda: fvi.solve(model, distributed=True, **options))
    cells = []
    if distributed.get_rank() == 0:
        alone = once(lambda: fvi.solve(model, **options))
        nodes = alone.result.nodes
        gap = (alone.result.value(nodes) - shared.result.value(nodes)).abs().max()
        runs = (f"{duration(run.seconds)}, {run.mebibytes:.0f} MiB" for run in (alone, shared))
        cells = [name, f"{len(nodes):,}", *runs, f"{gap:.0e}"]
    distributed.barrier()
    return cells


if __name__ == "__main__":
    warnings.simplefilter("ignore", fvi.BoxWarning)
    torch.set_num_threads(1)
    fvi.solve("CarRental-v0", distributed=True)  # Starts the group, and warms up.
    rows = [row(name) for name in CASES]
    if distributed.get_rank() == 0:
        several = f"Each of {distributed.get_world_size()} processes"
        print_table(["Model", "Nodes", "One process", several, "Largest difference"], rows)
