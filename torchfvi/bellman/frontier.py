"""Finding where, between a dead node and its live neighbours, the feasible states begin.

The nodes alone cannot tell. Zero wealth under log utility is dead by itself, while too little fuel
for the nights ahead is a region that ends somewhere in the cell. So the model is asked, at points
along the way. The answer is a level set, as `Fitted` takes it: exact along one axis, and right to
second order where a smooth frontier crosses several.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchfvi.approximation.basis import Basis
from torchfvi.bellman.discretisation import Outlook
from torchfvi.bellman.mean_value import mean_value
from torchfvi.bellman.search.greedy import Greedy
from torchfvi.bellman.search.settings import Search
from torchfvi.model.tensors import Named, joined, rows_of, take

EXACT = 54
"""The halvings of a cell that bring it down to rounding."""

CURVED = 10
"""The most that are of use in several dimensions, where the frontier bends within a cell."""

_SMOOTHINGS = 32


def hair(dtype: torch.dtype) -> float:
    """The share of a cell that counts as none of it."""
    return torch.finfo(dtype).eps ** (1 / 3)


@dataclass
class _Edges:
    """The crossings [S] of some `dead` nodes, and the share of each that has been given up."""

    dead: Tensor
    start: Tensor
    end: Tensor
    shares: Tensor
    beside: Named
    """The points on them that are a hair from the dead nodes."""


class Frontiers:
    """Finds them for one solve, in which the same nodes tend to stay dead."""

    def __init__(self, greedy: Greedy) -> None:
        self.greedy, self.problem, self.basis = greedy, greedy.problem, greedy.discretisation.basis
        self._edges: _Edges | None = None

    @cached_property
    def _scan(self) -> Greedy:
        return Greedy(self.greedy.discretisation, Search(self.greedy.precision.scan, tolerance=1.0))

    def find(
        self,
        outlook: Outlook,
        dead: Tensor,
        t: int = 0,
        halvings: int = EXACT,
        margin: float | None = None,
    ) -> Tensor | None:
        """The frontier [N] of the nodes that `outlook` leaves `dead`; None if it lies on them.

        With a `margin` it goes on from the last one. It then regains no ground, which could go
        round in a cycle, and gives up none for less than that share of a cell.
        """
        problem, basis = self.problem, self.basis
        if not basis.axes or self.greedy.discretisation.density:
            return None
        edges = self._edges_of(dead)
        start, end, shares, first = edges.start, edges.end, edges.shares.clone(), edges.beside
        if not len(start):
            return None

        def lives(x: Named) -> Tensor:
            return mean_value(self._scan, outlook, problem.with_period(x, t)) > -math.inf

        def alive(shares: Tensor) -> Tensor:
            return lives(self._states(start[inside], end[inside], shares)).view(shares.shape)

        if margin is not None:
            further = torch.where(shares > 0, shares + margin, hair(problem.dtype))
            first = self._states(start, end, further.clamp(max=1))
        if count := int((inside := ~lives(first)).sum()):
            halvings = halvings if len(basis.axes) == 1 else min(halvings, CURVED)
            # Each round asks about far fewer points than a large sweep does.
            at_once = min(max(int(math.log2(max(basis.size / 16, 64) / count)), 1), 6)
            found = _first_alive(alive, shares.new_ones(count), halvings, at_once)
            shares[inside] = found.maximum(shares[inside])
        if margin is not None:
            edges.shares = shares
        if not (count or shares.any()):
            return None
        return _level_set(basis, dead, start, end, _between(basis, start, end, shares))

    def _states(self, start: Tensor, end: Tensor, shares: Tensor) -> Named:
        columns = _between(self.basis, start, end, shares)
        return self.problem.states.group([column.reshape(-1) for column in columns])

    def _edges_of(self, dead: Tensor) -> _Edges:
        if (old := self._edges) is not None and torch.equal(old.dead, dead):
            return old
        (start, end), size = _crossings(self.basis, dead), self.basis.size
        shares = torch.zeros_like(start, dtype=self.problem.dtype)
        if old is not None and old.shares.any():
            known, order = (old.start * size + old.end).sort()
            at = torch.searchsorted(known, keys := start * size + end).clamp(max=len(known) - 1)
            shares = old.shares[order[at]] * (known[at] == keys)
        beside = self._states(start, end, torch.full_like(shares, hair(self.problem.dtype)))
        self._edges = _Edges(dead, start, end, shares, beside)
        return self._edges


def _level_set(
    basis: Basis, dead: Tensor, start: Tensor, end: Tensor, points: list[Tensor]
) -> Tensor:
    """Signed distances [N] that are zero, or else below, at the `points` of the crossings."""
    assert basis.axes is not None
    columns, shares = basis.space.split(rows_of(basis.nodes, start)), []
    for i, axis in basis.axes.items():
        gone = (axis.position(points[i]) - axis.position(columns[i]).round()).abs()
        shares.append(gone.minimum(axis.cells - gone) if axis.periodic else gone)
    share, nodes = torch.stack(shares).amax(0).clamp(max=1), torch.cat([start, end])
    distances = torch.ones_like(dead, dtype=share.dtype).masked_fill_(dead, -len(basis.axes))
    slope = torch.ones_like(share)
    # Crossings that share a node settle on its distance, as those of a plane would at once.
    for _ in range(_SMOOTHINGS):
        wanted = torch.cat([-share * slope, (1 - share) * slope])
        distances.scatter_reduce_(0, nodes, wanted, "mean", include_self=False)
        slope = distances[end] - distances[start]
    index, weight = basis.anchors(points)
    excess = (take(distances, index) * weight).sum(0)
    distances -= torch.zeros_like(distances).scatter_reduce_(0, nodes, excess.repeat(2), "amax")
    return torch.where(dead, distances, distances.clamp(min=0))


def _crossings(basis: Basis, dead: Tensor) -> tuple[Tensor, Tensor]:
    """The dead and the live end [S] of each edge, and each diagonal of a face, that has both."""
    assert basis.axes is not None
    nodes = dead.nonzero()[:, 0]
    columns = basis.space.split(rows_of(basis.nodes, nodes))
    steps = {}
    for (i, axis), way in itertools.product(basis.axes.items(), (-1, 1)):
        place = axis.wrap(axis.position(columns[i]).round().int() + way)
        index, weight = basis.anchors([*columns[:i], take(axis.nodes, place), *columns[i + 1 :]])
        steps[i, way] = index.expand(weight.shape).gather(0, weight.argmax(0)[None])[0] - nodes
    diagonals = [steps[a] + steps[b] for a, b in itertools.combinations(steps, 2) if a[0] != b[0]]
    ends = [nodes + step for step in [*steps.values(), *diagonals]]
    return joined([nodes[~dead[end]] for end in ends]), joined([end[~dead[end]] for end in ends])


def _between(basis: Basis, start: Tensor, end: Tensor, shares: Tensor) -> list[Tensor]:
    """The points at `shares` [..., S] of the way from the nodes `start` to their neighbours."""
    assert basis.axes is not None
    first, last = (basis.space.split(rows_of(basis.nodes, nodes)) for nodes in (start, end))
    columns = [column.expand(shares.shape) for column in first]
    for i, axis in basis.axes.items():
        if axis.periodic:
            period = axis.variable.high - axis.variable.low
            last[i] = last[i] - period * ((last[i] - first[i]) / period).round()
        columns[i] = axis.variable.nearest(torch.lerp(first[i], last[i], shares))
    return columns


def _first_alive(
    alive: Callable[[Tensor], Tensor], shares: Tensor, halvings: int, at_once: int
) -> Tensor:
    """Move the live `shares` [S] down towards zero, by so many `halvings` of what is in doubt."""
    back = torch.arange(1, 2**at_once, dtype=shares.dtype, device=shares.device)[:, None]
    for done in range(0, halvings, at_once):
        step = 2.0 ** -(done + at_once)
        shares = shares - step * alive(shares - step * back).cumprod(0).sum(0).to(shares.dtype)
    return shares
