"""Error against time by approximator, sampler and box: the tables and figure of docs/choosing.md.

Usage: python -m scripts.choosing
"""

import time
import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor

import torchfvi as fvi
from scripts.reproductions.drawing import figure, print_table
from torchfvi_envs.economics import CakeEating, CommodityStorage, LinearQuadratic

APPROXIMATORS = (fvi.Nearest, fvi.Kernel, fvi.Linear, fvi.Simplex, fvi.Spline)


def timed(model: fvi.SDP, repeats: int = 2, **options: Any) -> tuple[fvi.Solution, float]:
    """A solution, and the milliseconds of the quickest of its solves."""
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        solution = fvi.solve(model, progress=False, **options)
        times.append(1e3 * (time.perf_counter() - started))
    return solution, min(times)


def between(low: float, high: float, count: int) -> Tensor:
    return torch.linspace(low, high, count, dtype=torch.float64)


def largest(found: Tensor, exact: Tensor) -> float:
    return (found.flatten() - exact.flatten()).abs().max().item()


def storage_approximators(axes: Any) -> None:
    model, sampler, states = CommodityStorage(), fvi.Quadrature(16), between(0.5, 3, 200)[:, None]
    fine = fvi.solve(model, approximator=fvi.Spline(20_000), sampler=sampler, tolerance=1e-9)
    value, policy = fine.value(states), fine.policy(states)
    rows = []
    for kind in APPROXIMATORS:
        if kind is fvi.Simplex:  # In one dimension it is Linear.
            continue
        runs = [timed(model, approximator=kind(n), sampler=sampler) for n in (25, 250, 2500)]
        found = [
            (largest(s.policy(states), policy), largest(s.value(states), value), ms)
            for s, ms in runs
        ]
        rows.append([f"`{kind.__name__}`", *(f"{p:.1e}, {v:.1e}, {t:.0f} ms" for p, v, t in found)])
        _draw(axes, kind, [(policy_error, ms) for policy_error, _, ms in found])
    print_table(["Storage", "25 nodes", "250 nodes", "2,500 nodes"], rows)


def quadratic_approximators(axes: Any) -> None:
    model, sampler = LinearQuadratic(), fvi.Quadrature(3)
    states = torch.cartesian_prod(between(-0.8, -0.2, 13), between(28.8, 29.2, 13))
    exact, rows = model.exact_policy(*states.T), []
    for kind in APPROXIMATORS:
        runs = [timed(model, approximator=kind(n), sampler=sampler) for n in (10, 40, 120)]
        found = [(largest(solution.policy(states), exact), ms) for solution, ms in runs]
        rows.append([f"`{kind.__name__}`", *(f"{p:.1e}, {ms:.0f} ms" for p, ms in found)])
        _draw(axes, kind, found)
    print_table(["Linear-quadratic", "10² nodes", "40² nodes", "120² nodes"], rows)


def _draw(axes: Any, kind: Any, found: list[tuple[float, float]]) -> None:
    errors, times = zip(*found, strict=True)
    axes.loglog(times, errors, "o-", c=f"C{APPROXIMATORS.index(kind)}", label=kind.__name__)
    axes.set(xlabel="solve time, ms", ylabel="largest error of the policy")
    axes.xaxis.set_major_formatter("{x:g}")
    axes.xaxis.set_minor_formatter(lambda x, _: f"{x:g}" if f"{x:g}"[0] in "25" else "")


def samplers(seeds: int = 20) -> None:
    model, approximator = CommodityStorage(low=0.2), fvi.Spline(50)
    fine = fvi.solve(model, approximator=approximator, sampler=fvi.Quadrature(4000))
    exact = fine.value(fine.nodes)

    def cell(sampler: Any) -> str:
        runs = [
            timed(model, 1, approximator=approximator, sampler=sampler, seed=s)
            for s in range(seeds)
        ]
        error, ms = np.mean([(largest(s.value(s.nodes), exact), ms) for s, ms in runs], 0)
        return f"{error:.1e}, {ms:.0f} ms"

    rows = [
        [f"`{kind.__name__}`", *(cell(kind(n)) for n in (8, 64, 512))]
        for kind in (fvi.MonteCarlo, fvi.Sobol, fvi.Quadrature)
    ]
    print_table(["Storage", "n = 8", "n = 64", "n = 512"], rows)


def boxes() -> None:
    rows = []
    for low, log in ((0.0, False), (1e-2, True), (1e-3, True), (1e-4, True), (1e-8, True)):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", fvi.BoxWarning)
            solution = fvi.solve(CakeEating(low=low, log=log), approximator=fvi.Linear(500))
        eaten, value = solution.policy([[1.0]]).item(), solution.value([[1.0]]).item()
        box = f"[{low:g}, 1], {'log' if log else 'even'}"
        rows.append([box, f"{eaten:.2%}", f"{value:.2f}", "yes" if caught else "no"])
    print_table(["Box", "Share eaten", "Value", "`BoxWarning`"], rows)


if __name__ == "__main__":
    # The coarsest settings may stray from the box, which is part of the error that is measured.
    warnings.simplefilter("ignore", fvi.BoxWarning)
    with figure("choosing", 2) as (left, right):
        left.set_title("Commodity storage, one state")
        storage_approximators(left)
        right.set_title("Linear-quadratic, two states")
        quadratic_approximators(right)
    samplers()
    boxes()
