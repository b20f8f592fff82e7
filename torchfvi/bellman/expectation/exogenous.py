"""States that move on their own, whose expectation is taken once per sweep and not per action.

If some states' next values depend only on those states and on shocks of their own, then
E v(k′, z′) = v̄(k′, z) with v̄ = M v, for one small matrix M. A Markov chain is the plain case,
and an autoregression on an `Interval` is found in the same way.
"""

import math

from torchfvi.approximation.basis import AxisFactor, Basis, DiscreteFactor
from torchfvi.approximation.nearest import NearestAxis
from torchfvi.bellman.expectation.preaveraging import Part
from torchfvi.bellman.expectation.sample import joint_size, linked
from torchfvi.bellman.expectation.structure import Structure
from torchfvi.bellman.expectation.successors import multiplied, successor_parts
from torchfvi.bellman.sparse import Matrix
from torchfvi.model.tensors import lattice, slices

_LARGEST = 2**26


def exogenous_groups(structure: Structure) -> list[frozenset[int]]:
    """The sets of state columns that move on their own, each by shocks of its own."""
    problem, reaches = structure.sample.problem, structure.columns
    if not any(reach.shocks and not reach.action for reach in reaches):
        return []
    layout = problem.states.columns
    reads = {
        name: Structure(structure.sample, structure.point, [name]) for name in structure.point[0]
    }
    needs = []
    for i, own in enumerate(reaches):
        names = {name for name, probe in reads.items() if probe.columns[i].state}
        others = {
            j for j, c in enumerate(layout) if c.name in names or reaches[j].shocks & own.shocks
        }
        free = not own.action and "t" not in names and not own.shocks & structure.carry.shocks
        needs.append({i, *others} if free and i not in problem.states.iid else None)
    while doomed := [
        i for i, own in enumerate(needs) if own and any(needs[j] is None for j in own)
    ]:
        for i in doomed:
            needs[i] = None
    groups = [members for _, members in linked([frozenset(own) for own in needs if own])]
    return [group for group in groups if any(reaches[i].shocks for i in group)]


def expectation_of(structure: Structure, basis: Basis, columns: frozenset[int]) -> Part | None:
    """The matrix of one group, or None if the plain path has to deal with it."""
    sample, space = structure.sample, basis.space
    chosen = [k for k, factor in enumerate(basis.factors) if columns & set(factor.columns)]
    factors = [basis.factors[k] for k in chosen]
    shocks = frozenset().union(*(structure.columns[i].shocks for i in columns))
    size = math.prod(factor.size for factor in factors)
    entries = joint_size(structure.sizes, shocks) * math.prod(factor.width for factor in factors)
    if size * entries > _LARGEST or not all(
        isinstance(f, AxisFactor | DiscreteFactor) for f in factors
    ):
        return None
    nodes = dict(
        zip(sorted(columns), lattice([factor.nodes[0] for factor in factors]), strict=True)
    )
    point, a = structure.point
    parts = []
    for rows in slices(size, 2**19 // max(entries, structure.largest_sum)):
        x = point | space.group(
            [nodes[i][None, rows] if i in columns else c for i, c in enumerate(space.split(point))]
        )
        draws = sample.at(x, a, idle=frozenset(range(len(sample.axes))) - shocks)
        state = sample.problem.step(x, a, draws.u).state
        for i in columns:
            if not state[i].isfinite().all() or (
                i in space.discretes and space.discretes[i].strays(state[i]) is not None
            ):
                return None
        successors = multiplied(successor_parts(basis, state, draws, only=chosen), space.dtype)
        index, weight = (
            t[:, 0].expand(-1, rows.stop - rows.start).T.contiguous() for t in successors
        )
        parts.append(Matrix.from_entries(index, weight, size))
    # Once averaged, an exogenous state is looked up at its own node.
    held = [NearestAxis(f.columns[0], f.axis) if isinstance(f, AxisFactor) else f for f in factors]
    return Part(dict(zip(chosen, held, strict=True)), Matrix.stacked(parts))
