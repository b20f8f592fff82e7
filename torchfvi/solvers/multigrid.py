"""One-way multigrid: solve on few nodes, and start the next finer level from that."""

import math

import torch
from torch import Tensor

from torchfvi.approximation.basis import Basis
from torchfvi.approximation.fitted import Fitted
from torchfvi.approximation.linear import Linear
from torchfvi.approximation.nearest import Nearest
from torchfvi.approximation.spline import Spline
from torchfvi.bellman.operator import Operator
from torchfvi.bellman.search import post_decision
from torchfvi.bellman.search.greedy import Choice
from torchfvi.model.tensors import joined, slices, take
from torchfvi.solvers.progress import Iterate, Start

_THINNING = {1: 12.0, 2: 3.0}
_FEWEST_NODES = 200
_MANY_ENTRIES = 256
_LEAST_WORK = 300_000
"""A sweep of fewer look-ups costs little more than its calls, on any number of nodes."""

_LEAST_COMPILED_WORK = 1_500_000
"""In look-ups, a sweep that repays the plan which each level costs the compiled engine."""

_FEWEST_WITH_ROWS = 4000
"""Where rows are kept or shared, early sweeps are cheap, and only a large level needs help."""


def _pays(operator: Operator) -> bool:
    discretisation, greedy = operator.discretisation, operator.greedy
    if operator.size < _FEWEST_NODES:
        return False
    if greedy.refines and operator.compiled_work < math.inf:
        return operator.compiled_work >= _LEAST_COMPILED_WORK
    outlook, cases = discretisation.blank_outlook(), operator.size * operator.iid.count
    shares_rows = greedy.refines and greedy.dimension == 1 and post_decision.applies(outlook)
    if shares_rows or not (greedy.refines or discretisation.density):
        return operator.size >= _FEWEST_WITH_ROWS
    return cases * greedy.candidates * outlook.backup.entries >= _LEAST_WORK


def coarser(operator: Operator) -> Operator | None:
    """The level below this one, or None if there is none that would pay."""
    discretisation = operator.discretisation
    basis, space = discretisation.basis, discretisation.basis.space
    if not space.intervals or not _pays(operator):
        return None
    if discretisation.density:
        cloud = next(factor for factor in basis.factors if factor.columns[0] in space.intervals)
        nodes = torch.stack(cloud.nodes, 1)[: max(1, cloud.size // 4)]
        coarse: Basis = Nearest().on_cloud(space, nodes)
    elif basis.axes is None:
        return None
    else:
        factor = _THINNING.get(len(basis.axes), 2.0)
        axes = {i: axis.thinned(factor) for i, axis in basis.axes.items()}
        # A spline has no kinks to slow the search, and hands the next level a smooth start.
        smooth = (
            operator.greedy.refines and len(axes) == 1 and all(a.counted for a in axes.values())
        )
        # Compiled, it costs each of many draws three times as much, and saves no sweep.
        smooth &= not (discretisation.engine and discretisation.backup.entries >= _MANY_ENTRIES)
        coarse = (Spline() if smooth else Linear()).on_grid(space, axes)
    if 3 * coarse.size > basis.size:
        return None
    return Operator(discretisation.on(coarse), operator.search, operator.budget)


def prolong(coarse: Operator, solved: Iterate, fine: Operator, tolerance: float) -> Start:
    """A start for the `fine` level, from the solution of the `coarse` one."""
    basis, nodes = coarse.discretisation.basis, fine.discretisation.basis.nodes
    if coarse.discretisation.density:
        choice = coarse.greedy.choose(coarse.discretisation.outlook(solved.values), fine.nodes)
        return Start(fine.gather(choice.value), choice=choice)
    values = Fitted(basis, solved.values).at_rows(basis.space.split(nodes))
    # The error of linear interpolation falls with the square of the spacing.
    expected = solved.first_bound * (coarse.size / fine.size) ** (2 / len(basis.space.intervals))
    known = solved.choice
    if (
        known is None
        or known.shares is None
        or not fine.greedy.refines
        or 0 < expected <= tolerance
    ):
        return Start(values, expected=expected)
    columns, draws = basis.space.split(fine.nodes), fine.iid.count
    by_node = known.shares.reshape(coarse.size, -1, fine.greedy.dimension)
    shares = joined(
        [
            _interpolated(basis, by_node, [c[rows] for c in columns])
            for rows in slices(len(columns[0]), 2**14 // draws)
        ]
    ).view(-1, *known.shares.shape[1:])
    radius = shares.new_full(shares.shape[:2], fine.greedy.precision.spacing / 16)
    option = torch.zeros(len(shares), dtype=torch.int64, device=shares.device)
    choice = Choice(values[fine.rows].repeat_interleave(draws), option, None, shares, radius)
    return Start(values, choice=choice, expected=expected)


def _interpolated(basis: Basis, table: Tensor, columns: list[Tensor]) -> Tensor:
    index, weight = basis.weights(columns)
    assert weight is not None
    return (take(table, index) * weight[..., None, None]).sum(0)
