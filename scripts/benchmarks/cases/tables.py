"""Random sparse tables, against QuantEcon and mdpsolver. Nobody is timed building the model."""

import importlib.util
from collections.abc import Iterator
from functools import partial

import numpy as np
from measure import Comparison, Measured, measure, once
from quantecon.markov import DiscreteDP
from scipy import sparse

import torchfvi as fvi

SUCCESSORS, TOLERANCE = 10, 1e-6
PROBLEMS = [
    (20_000, 10, "fast", 0.95),
    (100_000, 20, "fast", 0.95),
    (50_000, 10, "fast", 0.999),
    (20_000, 20, "slow", 0.95),
    (100_000, 10, "slow", 0.99),
    (20_000, 10, "slow", 0.999),
]


def random_table(states: int, actions: int, mixing: str) -> tuple[np.ndarray, sparse.csr_array]:
    """Successors anywhere mix fast. Those within ten states, on a ring, mix slowly."""
    random, rows = np.random.default_rng(0), states * actions
    if mixing == "fast":
        gaps = random.integers(1, states // SUCCESSORS, (rows, SUCCESSORS))
        columns = random.integers(states, size=(rows, 1)) + gaps.cumsum(1)
    else:
        near = random.random((rows, 21), np.float32).argsort(1)[:, :SUCCESSORS] - 10
        columns = np.arange(rows)[:, None] // actions + near
    chances = random.dirichlet(np.ones(SUCCESSORS), rows)
    starts = np.arange(rows + 1, dtype=np.int32) * SUCCESSORS
    entries = chances.ravel(), np.sort(columns % states, 1).ravel().astype(np.int32), starts
    return random.random((states, actions)), sparse.csr_array(entries, (rows, states))


def quantecon(
    rewards: np.ndarray, matrix: sparse.csr_array, beta: float, slow: bool
) -> tuple[str, Measured]:
    """Its best method. Policy iteration's LU fills in on a fast chain, and takes minutes."""
    states, actions = np.divmod(np.arange(rewards.size), rewards.shape[1])
    problem = DiscreteDP(rewards.ravel(), sparse.csr_matrix(matrix), beta, states, actions)
    modified = partial(problem.solve, "mpi", epsilon=2 * TOLERANCE, max_iter=10**6)
    methods = {f"modified, k={k}": partial(modified, k=k) for k in ((20, 100) if slow else (5, 20))}
    if slow:
        methods["policy iteration"] = partial(problem.solve, "pi")
    problem.solve("mpi", max_iter=1)
    name = min(methods, key=lambda name: once(methods[name]).seconds)
    best = measure(lambda: methods[name]().v)
    return f"QuantEcon, {name}", best


def mdpsolver(rewards: np.ndarray, matrix: sparse.csr_array, beta: float) -> Measured:
    """Its default, modified policy iteration on all cores, by its own clock."""
    solver = importlib.import_module("mdpsolver").model()
    chances, columns = (
        a.reshape(*rewards.shape, -1).tolist() for a in (matrix.data, matrix.indices)
    )
    solver.mdp(beta, rewards.tolist(), tranMatProbs=chances, tranMatColumns=columns)
    run = once(lambda: solver.solve(tolerance=TOLERANCE))
    return Measured(solver.getRuntime() / 1e3, run.mebibytes, np.array(solver.getValueVector()))


def comparisons() -> Iterator[Comparison]:
    for states, actions, mixing, beta in PROBLEMS:
        rewards, matrix = random_table(states, actions, mixing)
        model, nodes = fvi.Tabular(rewards, matrix, beta), np.arange(states)
        exact = fvi.solve(model, tolerance=1e-10).value(nodes).numpy()
        ours = measure(partial(fvi.solve, model, tolerance=TOLERANCE))
        peers = [quantecon(rewards, matrix, beta, mixing == "slow")]
        if importlib.util.find_spec("mdpsolver"):
            peers.append(("mdpsolver", mdpsolver(rewards, matrix, beta)))
        for name, theirs in peers:
            errors = tuple(
                np.abs(v - exact).max() for v in (ours.result.value(nodes).numpy(), theirs.result)
            )
            problem = f"Table, {states:,} × {actions}, {mixing}, β {beta}"
            yield Comparison(problem, name, ours, theirs, errors, 2 * TOLERANCE)
