"""The RBC benchmark, against its own algorithm in Numba. The errors are the policy's."""

import math
from collections.abc import Iterator

import numpy as np
from measure import Comparison, measure
from numba import njit

import torchfvi as fvi
from torchfvi_envs.economics.rbc import RBC


@njit(fastmath=True)
def monotone_iteration(
    capital: np.ndarray, output: np.ndarray, chain: np.ndarray, beta: float
) -> np.ndarray:
    """Value iteration on the grid: search from the last node's choice until the value falls."""
    value, policy, step = np.zeros_like(output), np.zeros_like(output), 1.0
    while step > 1e-7:
        expected, step = chain @ value, 0.0
        for z in range(len(chain)):
            choice = 0
            for i in range(len(capital)):
                best = -1e300
                for j in range(choice, len(capital)):
                    trial = (1 - beta) * math.log(output[z, i] - capital[j]) + beta * expected[z, j]
                    if trial <= best:
                        break
                    best, choice = trial, j
                step = max(step, abs(best - value[z, i]))
                value[z, i], policy[z, i] = best, capital[choice]
    return policy


def comparisons() -> Iterator[Comparison]:
    model = RBC()
    ours = measure(lambda: fvi.solve(model, approximator=fvi.Linear(model.points)))
    nodes, chain = ours.result.nodes, model.states["z"].matrix.numpy()
    k, z = (column.reshape(-1, len(chain)).T.numpy().copy() for column in nodes.T)
    output = z * k**model.alpha
    theirs = measure(lambda: monotone_iteration(k[0], output, chain, model.discount))
    exact = model.alpha * model.discount * output
    policy = ours.result.policy(nodes).reshape(-1, len(chain)).T.numpy()
    errors = np.abs(policy - exact).max(), np.abs(theirs.result - exact).max()
    yield Comparison(
        f"RBC, {len(nodes):,} nodes", "Its own algorithm in Numba", ours, theirs, errors, 5e-5
    )
