"""The stationary distribution of the policy's chain on the nodes.

A smoothing approximator also moves mass to nodes that the model never nears. So which nodes the
policy keeps to is read from the *lottery*: the chain that splits each next state between the
corners of its own cell.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from torchfvi.approximation.fitted import dead_among
from torchfvi.approximation.linear import linear_basis
from torchfvi.bellman.memory import cache_budget
from torchfvi.bellman.operator import Operator
from torchfvi.bellman.search.greedy import Choice
from torchfvi.errors import AccuracyWarning, warn
from torchfvi.model.births import births
from torchfvi.model.simulator import initial_entries
from torchfvi.solution.corners import Corner
from torchfvi.solution.flows import Behaviour, placed, pushed
from torchfvi.solution.settling import Push, reborn, within
from torchfvi.solvers.ergodic import closed_classes
from torchfvi.solvers.fixed_point import Limits, fixed_point
from torchfvi.solvers.node_policy import policy_chain, sharpest_choice
from torchfvi.solvers.progress import Iterate, Start
from torchfvi.solvers.record import Record


@dataclass
class _Walk:
    """The chain of a `choice` of actions at the nodes."""

    record: Record
    choice: Choice
    matrix: sparse.csr_array
    ending: np.ndarray
    """[N]: where an episode can end, or is lost."""
    is_cut: bool = False

    @classmethod
    def of(cls, record: Record, choice: Choice) -> Self:
        matrix, dead = _moves(record, choice), ~record.iterate.values.isfinite().cpu().numpy()
        is_mortal = record.discretisation.structure.is_mortal
        slack = 10 * torch.finfo(record.problem.dtype).eps ** (0.75 if is_mortal else 0.5)
        return cls(record, choice, matrix, dead | (matrix.sum(1) < 1 - slack))

    @cached_property
    def classes(self) -> list[np.ndarray]:
        return closed_classes(self.matrix, self.ending)

    def shut(self, nodes: np.ndarray, ending: np.ndarray) -> Self:
        """Without the moves into the `nodes` [N] from others, which stay where they are instead."""
        cut = self.matrix.copy()
        cut.data[nodes[cut.indices] & ~np.repeat(nodes, np.diff(cut.indptr))] = 0
        cut.eliminate_zeros()
        cut += sparse.diags_array(self.matrix.sum(1) - cut.sum(1)).maximum(0)
        return replace(self, matrix=cut, ending=ending, is_cut=True)

    @property
    def dead(self) -> Tensor | None:
        return dead_among(self.record.iterate.values)

    def push(self, behaviour: Behaviour) -> Push | None:
        """Its step with gradients, if they are wanted."""
        if behaviour.linked is None:
            return None
        nodes, backup = self.record.basis.nodes, self.record.discretisation.backup
        choice, dead = behaviour.choice(self.record.iid.cases(nodes), 0), self.dead

        def step(mass: Tensor) -> Tensor:
            moved = pushed(backup, behaviour.arrivals(nodes, mass, 0, choice), dead)
            reason = "a corner of the box was left out of it. Solve with more nodes"
            return behaviour.refused(moved, reason) if self.is_cut else moved

        return step


def stationary_distribution(record: Record) -> Tensor:
    """See `Solution.stationary_distribution`. It is zero at every node that the chain leaves."""
    problem, basis = record.problem, record.basis
    if problem.horizon is not None:
        raise ValueError(f"{problem.name} has a horizon, so it has no stationary distribution.")
    if not basis.averages:
        raise ValueError("Chebyshev's weights are no probabilities. Solve with Linear or Spline.")
    behaviour = Behaviour(record)
    if basis.trend is not None:
        record = _on_grid(behaviour, record)
        basis = record.basis
    own = lottery = _Walk.of(record, record.iterate.choice or sharpest_choice(record))
    blurs = not (basis.interpolates and basis.continuous)
    if blurs and basis.axes and all(len(factor.columns) == 1 for factor in basis.factors):
        plain = record.discretisation.on(linear_basis(basis.space, basis.axes))
        lottery = _Walk.of(replace(record, discretisation=plain), own.choice)
    walk = _without_corners(lottery)
    if record.discretisation.structure.is_mortal:
        return _with_births(behaviour, walk)
    nodes = _only(record, walk.classes)
    if walk is lottery and len(own.classes) == 1 and np.isin(own.classes[0], nodes).any():
        walk, nodes = own, own.classes[0]
    return within(walk.matrix, [nodes], record.iterate.values, walk.push(behaviour))


@torch.no_grad()
def _on_grid(behaviour: Behaviour, record: Record) -> Record:
    """A trend's policy at the nodes that are shown. Its own averager is no law of motion."""
    if record.shown.axes is None:
        raise ValueError(
            f"{record.problem.name} was solved with a trend, whose scattered nodes carry no "
            "stationary distribution. Use simulate."
        )
    choice = behaviour.choice(record.shown.nodes, 0)
    grid = record.discretisation.on(record.shown)
    return replace(record, discretisation=grid, iterate=Iterate(choice.value, choice=choice))


def long_run(behaviour: Behaviour, record: Record, choice: Choice) -> Tensor:
    """The shares [N] of the `record`'s nodes, where those who end are born again."""
    return _with_births(behaviour, _without_corners(_Walk.of(record, choice)))


def _with_births(behaviour: Behaviour, walk: _Walk) -> Tensor:
    record, matrix, dead = walk.record, walk.matrix, walk.dead
    if len(walk.classes) == 1 and not walk.ending.any():  # Wherever they start, all end up there.
        return within(matrix, walk.classes, record.iterate.values, walk.push(behaviour))
    problem, given = record.problem, initial_entries(record.problem)
    fixed = [name for name, own in problem.iid.items() if given[name] is not own.distribution]
    if fixed and (walk.ending & (True if dead is None else ~dead.cpu().numpy())).any():
        raise ValueError(
            f"In the long run the newborn of {problem.name} draw their {fixed[0]} as everyone "
            "does, but its initial_state sets that. Leave it out, or follow a cohort by its period."
        )
    with torch.set_grad_enabled(behaviour.linked is not None):
        born = placed(record.basis, *births(record.problem), dead)
    if dead is not None:
        matrix = (sparse.diags_array(1.0 * ~dead.cpu().numpy()) @ matrix).tocsr()
        matrix.eliminate_zeros()
    return reborn(matrix, walk.classes, born, walk.push(behaviour))


@torch.no_grad()
def _moves(record: Record, choice: Choice) -> sparse.csr_array:
    """The policy's matrix, less the weight that rounding gives the neighbour of a node."""
    matrix, basis = policy_chain(record, discounted=False, choice=choice).to_scipy(), record.basis
    rounding = min(torch.finfo(record.problem.dtype).eps * 64 * basis.size, 1e-6)
    small = np.flatnonzero(matrix.data < rounding)
    if not basis.space.intervals or not len(small):
        return matrix
    # A discrete move is real however rare, so weights are held against its own chance.
    columns, kind = basis.space.split(basis.nodes), np.zeros(basis.size, int)
    for i, variable in basis.space.discretes.items():
        kind = kind * variable.n + variable.index(columns[i]).cpu().numpy()
    chances = matrix @ sparse.csr_array((np.ones(basis.size), kind, np.arange(basis.size + 1)))
    rows = np.searchsorted(matrix.indptr, small, side="right") - 1
    matrix.data[small] *= (
        matrix.data[small] >= rounding * chances[rows, kind[matrix.indices[small]]]
    )
    matrix.eliminate_zeros()
    return matrix


@torch.no_grad()
def _without_corners(walk: _Walk) -> _Walk:
    """The chain without the corners, and the ways into them, that only the grid makes."""
    basis = walk.record.basis
    traps, sealed = np.zeros((2, basis.size), bool)
    # A grid has few corners. Where there are many classes, they are the model's own.
    for nodes in walk.classes if len(walk.classes) <= 8 else ():
        corners = list(Corner.around(walk.record, nodes))
        if any(corner.is_chosen and not _is_real(corner) for corner in corners):
            traps |= corners[0].basin(walk.matrix)
        elif any(c.only_leaks_in(walk.matrix, walk.choice) for c in corners if not c.is_chosen):
            sealed[nodes] = True
    if not (traps | sealed).any():
        return walk
    cut = walk.shut(traps | sealed, walk.ending | traps)
    if cut.classes:
        return cut
    warn(
        f"The policy ends up on an edge of the box, at {basis.describe(int(walk.classes[0][0]))}, "
        "but with finer cells there it leaves the edge. So this stationary distribution is the "
        "grid's, and not the model's. Solve with more nodes, or in a smaller box.",
        AccuracyWarning,
    )
    return walk


def _is_real(corner: Corner) -> bool:
    """Whether a solve with finer cells on that edge stays there too."""
    record, basis = corner.record, corner.close_up()
    budget = cache_budget(record.problem, basis.size, None)
    operator = Operator(record.discretisation.on(basis), record.settings.search, budget)
    again = fixed_point(
        operator, replace(record.settings, method="policy"), Limits(), Start(), None
    )
    if again.iterate.failure is not None:
        return True
    walk = _Walk.of(again, again.iterate.choice or sharpest_choice(again))
    return any(corner.holds(basis, nodes) for nodes in walk.classes)


def _only(record: Record, classes: list[np.ndarray]) -> np.ndarray:
    if not classes:
        raise ValueError(
            f"Every episode of {record.problem.name} ends, so there is no stationary distribution. "
            "In population(), those who end start again."
        )
    if len(classes) > 1:
        places = "; ".join(record.basis.describe(int(nodes[0])) for nodes in classes[:3])
        raise ValueError(
            f"The stationary distribution is not unique: the policy has {len(classes):,} closed "
            f"sets of nodes, which hold {places}. Where the chain ends up depends on where it "
            "starts, so take population(), which starts at initial_state, or simulate."
        )
    return classes[0]
