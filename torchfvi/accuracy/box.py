"""How much of its time a policy spends where the fitted value is not the model's.

Beyond the box the value is that of its nearest point, and in the cell beside a dead node it is
flat. Either can give the agent something for nothing. And since nothing is gained beyond the box, a
policy that would go further stops on its edge.
"""

import numpy as np
import torch
from torch import Tensor

from torchfvi.accuracy.boundary import Side, ends, live_end, node_pairs, side_chances
from torchfvi.bellman.expectation.successors import multiplied
from torchfvi.errors import BoxWarning, warn
from torchfvi.model.sdp import defines
from torchfvi.model.simulator import initial_states
from torchfvi.solvers.node_policy import policy_chain
from torchfvi.solvers.policy_evaluation import LinearSolver
from torchfvi.solvers.record import Record

NOTABLE = 0.01
_FOLLOWED = 1024
"""The most nodes that the time spent is followed through, period by period."""

_LONGEST = 0.999
"""With a discount above this, the time spent is weighed as if the discount were this."""


@torch.no_grad()
def edge_shares(record: Record, least: float = 0.0) -> dict[Side, float]:
    """The share of the policy's discounted time at each side, from the initial states.

    A side whose share cannot exceed `least` may be left out.
    """
    problem = record.problem
    sides = [
        (i, side)
        for i, v in problem.states.intervals.items()
        if not v.periodic
        for side in ("lower", "upper")
    ]
    if not sides:
        return {}
    if problem.horizon is not None:
        return dict(zip(sides, _over_periods(record, sides).tolist(), strict=True))
    live = record.iterate.values.isfinite()
    chances = side_chances(record, sides, slice(None), 0) * live
    suspects = (chances.amax(1) > least).nonzero()[:, 0].tolist()
    if not suspects:
        return {}
    start, chain, solver = _start(record), policy_chain(record, discounted=True), LinearSolver()
    damping = _LONGEST / max(problem.discount, _LONGEST)

    def total(b: Tensor) -> float:
        b = b if chain.alias is None else b[chain.alias]
        return max(0.0, start.dot(solver.solve(chain, b, 3e-4, damping)).item())

    time = total(torch.ones_like(start))
    if len(suspects) > 2 and least and total(chances.sum(0)) <= least * time:
        return {}
    return {sides[k]: min(1.0, total(chances[k]) / time) for k in suspects}


def warn_of_edges(record: Record) -> None:
    """Give a `BoxWarning` if the policy leans on a side of the box."""
    problem, found = record.problem, []
    cure = (
        "Widen the Interval, use log=True near zero, or clamp the next state in transition if the "
        "limit is real."
    )
    for (i, side), share in edge_shares(record, NOTABLE).items():
        if share > NOTABLE:
            place, end = problem.states.labels[i], ends(record, i)[side == "upper"]
            if (inner := live_end(record, (i, side))) is not None:
                place, end = f"the feasible {place}", inner
                cure = (
                    "Let the Interval end where the feasible states do, and widen any other edge."
                )
            found.append(f"{share:.1%} at the {side} edge of {place} ({end:g})")
    if found:
        warn(
            f"Of its discounted time, the policy of {problem.name} spends {' and '.join(found)}: "
            "beyond the box, pressed against it, or beside a dead node. The fitted value is flat "
            f"there, so the answer may be off. {cure}",
            BoxWarning,
        )


def _start(record: Record) -> Tensor:
    """The initial states, as shares [N] of the live nodes."""
    problem, basis = record.problem, record.basis
    values = record.outlooks.values_at(0)
    start = torch.ones_like(values)
    if defines(problem.model, "initial_state"):
        x = initial_states(
            problem, max(1, min(256, 2**20 // basis.width)), np.random.default_rng(0)
        )
        index, weight = multiplied([basis.weights(problem.states.split(x))], problem.dtype)
        start = torch.zeros_like(values).index_add_(0, index.reshape(-1), weight.reshape(-1)).abs()
    start = start * values.isfinite()
    start = start if start.any() else values.isfinite().to(start.dtype)
    return start / start.sum()


def _over_periods(record: Record, sides: list[Side]) -> Tensor:
    """The shares under a horizon, by following the chain forwards from a sample of the nodes."""
    problem, backup = record.problem, record.discretisation.backup
    assert problem.horizon is not None
    mass, time, spent = _start(record), 0.0, []
    followed = max(16, min(_FOLLOWED, 2**19 // backup.entries))
    for t in range(problem.horizon):
        nodes, weights = _thinned(mass, followed)
        time += weights.sum().item()
        # Without a final value, nothing depends on where the last step leads.
        if not len(nodes) or (
            t + 1 == problem.horizon and not defines(problem.model, "final_value")
        ):
            break
        spent.append(side_chances(record, sides, nodes, t) @ weights)
        if t + 1 < problem.horizon:
            dead = record.outlooks.dead_at(t + 1)
            table = backup.table(node_pairs(record, nodes, t), 1, dead)
            matrix, carry = table.chosen(torch.zeros_like(nodes))
            mass = (matrix.transposed() @ (weights * carry)).abs()
    return torch.stack(spent).sum(0) / time if spent else mass.new_zeros(len(sides))


def _thinned(mass: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """At most `count` nodes and their weights, which stand for `mass` [N]."""
    nodes = mass.nonzero()[:, 0]
    if len(nodes) <= count:
        return nodes, mass[nodes]
    below = mass.double().cumsum(0)
    steps = torch.arange(count, dtype=torch.float64, device=mass.device)
    # One level in each stratum, at an irregular place, so that none keeps step with the grid.
    levels = (steps + (steps * 0.6180339887 + 0.5) % 1) * below[-1] / count
    nodes, copies = torch.bucketize(levels, below).unique(return_counts=True)
    return nodes, (copies * below[-1] / count).to(mass.dtype)
