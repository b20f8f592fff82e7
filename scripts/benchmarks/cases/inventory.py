"""Perishable inventory, against mdpax on the CPU."""

import importlib.util
import sys
from collections.abc import Iterator

import numpy as np
from measure import Comparison, measure

import torchfvi as fvi
from torchfvi_envs.operations.perishable import PerishableInventory

TOLERANCE = 1e-3


def comparisons() -> Iterator[Comparison]:
    if importlib.util.find_spec("mdpax") is None:
        print("mdpax is not installed, so the inventory case is left out.", file=sys.stderr)
        return
    import jax
    from mdpax.problems.perishable_inventory import de_moor_single_product as de_moor
    from mdpax.solvers.value_iteration import ValueIteration

    jax.config.update("jax_enable_x64", True)
    problem = de_moor.DeMoorSingleProductPerishable(
        max_useful_life=3, lead_time=2, issue_policy="fifo"
    )
    # Its test on the span ends far sooner than that on the step, and leaves a constant open.
    solver = ValueIteration(
        problem, gamma=0.99, epsilon=TOLERANCE, convergence_test="span", verbose=0
    )

    def iterate() -> np.ndarray:
        solver.values, solver.iteration = solver.values * 0, 0
        return np.asarray(solver.solve().values)

    model = PerishableInventory(life=3, lead_time=2)
    states = np.asarray(problem.state_space)[:, [0, 3, 2, 1]]  # It lists the freshest stock first.
    exact = fvi.solve(model, tolerance=1e-9).value(states).numpy()
    ours, theirs = measure(lambda: fvi.solve(model, tolerance=TOLERANCE)), measure(iterate)
    errors = (
        np.abs(ours.result.value(states).numpy() - exact).max(),
        np.ptp(theirs.result - exact) / 2,
    )
    name = f"Perishable inventory, {len(states):,} states"
    yield Comparison(name, "mdpax value iteration", ours, theirs, errors, 2 * TOLERANCE)
