"""The growth model on an even grid, against Numba code written for it. All share the draws."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from measure import Comparison, measure
from numba import njit, prange
from quantecon.optimize import brent_max

import torchfvi as fvi
from torchfvi_envs.economics.growth import Growth

ALPHA, BETA, SIGMA, LOW, HIGH = 0.4, 0.96, 0.1, 1e-5, 4.0
GOLDEN = (math.sqrt(5) - 1) / 2
Array = np.ndarray


class GivenDraws(Growth):
    def __init__(self, draws: Array) -> None:
        super().__init__(ALPHA, BETA, SIGMA, LOW, HIGH, log=False)
        self.draws = fvi.Empirical(draws)

    def shocks(self, x: Any, a: Any) -> dict[str, Any]:
        return {"z": self.draws}


@njit(fastmath=True)
def q_by_arithmetic(k: float, y: float, grid: Array, v: Array, draws: Array) -> float:
    """The cell comes from arithmetic on the even grid, in a loop that vectorises."""
    scale, last = (len(v) - 1) / (HIGH - LOW), len(v) - 1 - 1e-12
    output, total = k**ALPHA * scale, 0.0
    for i in range(len(draws)):
        position = min(max(draws[i] * output - LOW * scale, 0.0), last)
        cell = np.uint32(position)
        total += v[cell] + (position - cell) * (v[cell + np.uint32(1)] - v[cell])
    return math.log(y - k) + BETA * total / len(draws)


@njit(fastmath=True)
def q_by_interp(k: float, y: float, grid: Array, v: Array, draws: Array) -> float:
    """As textbooks write it, for any grid."""
    return math.log(y - k) + BETA * np.interp(draws * k**ALPHA, grid, v).mean()


@njit(parallel=True, fastmath=True)
def golden_sweep(q: Callable[..., float], grid: Array, v: Array, draws: Array) -> Array:
    new = np.empty_like(v)
    for i in prange(len(grid)):
        y = grid[i]
        low, high = 0.0, y
        left, right = high - GOLDEN * y, GOLDEN * y
        at_left, at_right = q(left, y, grid, v, draws), q(right, y, grid, v, draws)
        while high - low > 1e-4 * y:
            if at_left > at_right:
                high, right, at_right = right, left, at_left
                left = high - GOLDEN * (high - low)
                at_left = q(left, y, grid, v, draws)
            else:
                low, left, at_left = left, right, at_right
                right = low + GOLDEN * (high - low)
                at_right = q(right, y, grid, v, draws)
        new[i] = max(at_left, at_right)
    return new


def value_iteration(q: Callable[..., float], grid: Array, draws: Array) -> Array:
    v, step = np.zeros_like(grid), math.inf
    while step > 1e-4:
        new = golden_sweep(q, grid, v, draws)
        v, step = new, np.abs(new - v).max()
    return v


@njit(parallel=True, fastmath=True)
def improve(grid: Array, v: Array, draws: Array) -> tuple[Array, Array]:
    """One sweep by Brent's method, and the discounted transition matrix of its policy."""
    size = len(grid)
    new, matrix = np.empty(size), np.zeros((size, size))
    for i in prange(size):
        y = grid[i]
        k, new[i], _ = brent_max(q_by_arithmetic, 0.0, y, (y, grid, v, draws), 1e-5 * y)
        output = k**ALPHA
        for z in draws:
            position = min(max(z * output - LOW, 0.0) / (HIGH - LOW) * (size - 1), size - 1 - 1e-9)
            cell = int(position)
            matrix[i, cell] += (cell + 1 - position) * (BETA / len(draws))
            matrix[i, cell + 1] += (position - cell) * (BETA / len(draws))
    return new, matrix


def policy_iteration(grid: Array, draws: Array, tolerance: float) -> Array:
    v, weight = np.zeros_like(grid), BETA / (1 - BETA)
    while True:
        new, matrix = improve(grid, v, draws)
        change = new - v
        if weight * np.ptp(change) / 2 <= tolerance:
            return new + weight * (change.max() + change.min()) / 2
        v = v + np.linalg.solve(np.eye(len(grid)) - matrix, change)


def compare(
    nodes: int,
    count: int,
    tolerance: float,
    peers: dict[str, Callable[..., Array]],
) -> Iterator[Comparison]:
    grid = np.linspace(LOW, HIGH, nodes)
    draws = np.sort(np.random.default_rng(0).lognormal(0, SIGMA, count))
    model, approximator = GivenDraws(draws), fvi.Linear(nodes)
    exact = fvi.solve(model, approximator=approximator, tolerance=1e-10).value(grid).numpy()
    ours = measure(lambda: fvi.solve(model, approximator=approximator, tolerance=tolerance))
    error = np.abs(ours.result.value(grid).numpy() - exact).max()
    for name, solve in peers.items():
        theirs = measure(lambda: solve(grid, draws))  # noqa: B023
        errors = error, np.abs(theirs.result - exact).max()
        problem = f"Growth, {nodes:,} nodes, {count:,} draws"
        yield Comparison(problem, name, ours, theirs, errors, 2 * tolerance)


def comparisons() -> Iterator[Comparison]:
    # Value iteration that stops at a step of 1e-4 is this far from the fixed point.
    accuracy = 1e-4 * BETA / (1 - BETA)
    iterating = {
        "Numba value iteration, tuned": lambda *data: value_iteration(q_by_arithmetic, *data),
        "Numba value iteration, `np.interp`": lambda *data: value_iteration(q_by_interp, *data),
    }
    yield from compare(120, 250, accuracy, {**iterating})
    howard = {"Numba policy iteration": lambda *data: policy_iteration(*data, 1e-6)}
    yield from compare(1000, 1000, 1e-6, {**howard})
