"""A buffer stock against HARK, and Krusell and Smith's steady state against sequence-jacobian.

Each peer has its own usual grid. The reference is that peer on a far finer one.
"""

import importlib.util
import sys
from collections.abc import Iterator
from typing import Any

import numpy as np
from measure import Comparison, measure

import torchfvi as fvi
from cases.everyday import Household
from torchfvi_envs.economics.buffer_stock import BufferStock

CASH = np.array([1.0, 1.5, 2.0, 5.0, 10.0])
INTEREST, WAGE, CAPITAL = 0.01, 0.89, 0.11 / 0.035
PATIENCE = 0.97, 0.989


def buffer_stock() -> Comparison:
    """The errors are relative, of consumption."""
    from HARK.ConsumptionSaving.ConsIndShockModel import IndShockConsumerType

    def hark(**sizes: Any) -> Any:
        agent = IndShockConsumerType(cycles=0, UnempPrb=0.0, verbose=False, **sizes)
        agent.solve()
        return agent.solution[0].cFunc(CASH)

    ours = measure(lambda: fvi.solve(BufferStock()).policy(CASH)[:, 0].numpy())
    theirs, truth = measure(hark), hark(aXtraCount=400, PermShkCount=60, TranShkCount=60)
    first, second = (np.abs(own.result / truth - 1).max() for own in (ours, theirs))
    return Comparison("Buffer stock", "HARK", ours, theirs, (first, second), 1e-2)


def steady_state() -> Comparison:
    """The patience at which households hold the capital stock. The errors are of that."""
    from sequence_jacobian import grids, hetblocks

    levels, _, matrix = grids.markov_rouwenhorst(rho=0.966, sigma=0.5, N=7)
    income = fvi.MarkovChain(WAGE * levels, matrix)

    def theirs_on(points: int) -> float:
        given = {"a_grid": grids.agrid(amax=200, n=points), "y": WAGE * levels, "Pi": matrix}
        found = hetblocks.hh_sim.hh.solve_steady_state(
            given | {"r": INTEREST, "eis": 1.0}, {"beta": PATIENCE}, {"A": CAPITAL}, solver="brentq"
        )
        return found["beta"]

    def solved() -> float:
        return fvi.equilibrium(
            lambda beta: Household(income, 1 + INTEREST, beta),
            lambda solution, beta: solution.population().mean(lambda x, a: x.assets) - CAPITAL,
            {"beta": 0.975},
            {"beta": PATIENCE},
        ).unknowns["beta"]

    ours, theirs, truth = measure(solved), measure(lambda: theirs_on(500)), theirs_on(3000)
    errors = abs(ours.result - truth), abs(theirs.result - truth)
    return Comparison("Krusell–Smith steady state", "sequence-jacobian", ours, theirs, errors, 5e-5)


def comparisons() -> Iterator[Comparison]:
    for peer, case in (("HARK", buffer_stock), ("sequence_jacobian", steady_state)):
        if importlib.util.find_spec(peer) is None:
            print(f"{peer} is not installed, so its case is left out.", file=sys.stderr)
        else:
            yield case()
