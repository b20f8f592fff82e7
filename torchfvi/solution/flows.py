"""What people at given states do under a solution's policy, and where that takes them."""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchfvi.approximation.basis import Basis
from torchfvi.bellman.backup import Backup
from torchfvi.bellman.decision_rule import first_best
from torchfvi.bellman.expectation.successors import multiplied
from torchfvi.bellman.search.envelope import differentiable_q
from torchfvi.bellman.search.greedy import Choice
from torchfvi.bellman.search.objective import pairs_at, taken_pairs
from torchfvi.bellman.search.sensitivity import differentiable_actions
from torchfvi.bellman.tabular_backup import TabularBackup
from torchfvi.model.checks import probe_points
from torchfvi.model.refusals import without_gradient
from torchfvi.model.tensors import Named, lifted, rows_of, slices
from torchfvi.solvers.record import Record

_ENTRIES, _PROBES = 2**20, 256


@dataclass
class People:
    """B groups: their states, what they do there, and their mass [B]."""

    x: Named
    a: Named
    mass: Tensor


class Behaviour:
    """A record's policy. If it is differentiable and gradients are on, all here carries them."""

    def __init__(self, record: Record) -> None:
        self.record, self.problem, self.greedy = record, record.problem, record.greedy
        self.linked, states = record.linked_outlooks(), record.problem.states
        self._is_continuous = states.intervals or not all(v.is_finite for v in states.iid.values())

    @torch.no_grad()
    def choice(self, x: Named, t: int) -> Choice:
        """The policy's choice at a batch of states in one period."""
        choice = self.greedy.evaluate(self.record.rule.outlooks.at(t, x), x)
        if self.greedy.options > 1:
            choice.option = first_best(choice.q)
        return choice

    def actions(self, x: Named, t: int, option: Tensor, shares: Tensor | None) -> Named:
        """Those of an option [B] and its best shares [B, m] at each state."""
        with torch.no_grad():
            if self.linked is None:
                return self.greedy.actions(x, option, shares)
            fixed = self.record.outlooks.at(t)
        return differentiable_actions(self.greedy, (self.linked.at(t), fixed), x, option, shares)

    def arrivals(self, x: Named, mass: Tensor, t: int, choice: Choice | None = None) -> People:
        """`people`, once each has drawn their IID states. A `choice` is for all those cases."""
        iid = self.record.iid
        if iid and choice is None:
            rows = ((mass > 0) | mass.requires_grad).nonzero()[:, 0]
            x, mass = rows_of(x, rows), mass[rows]
        return self.people(iid.cases(x), iid.split(mass), t, choice)

    def people(self, x: Named, mass: Tensor, t: int, choice: Choice | None = None) -> People:
        """Those of the states `x` that have some `mass`, split by their logit choice."""
        # A mass of zero can still have a slope, as beside a state that lies on a node.
        problem, rows = self.problem, ((mass > 0) | mass.requires_grad).nonzero()[:, 0]
        x, mass = problem.with_period(rows_of(x, rows), t), mass[rows]
        choice = self.choice(x, t) if choice is None else choice.mapped(lambda own: own[rows])
        if not (kept := (mass > 0) | (choice.value > -math.inf)).all():
            rows = kept.nonzero()[:, 0]
            x, mass, choice = rows_of(x, rows), mass[rows], choice.mapped(lambda own: own[rows])
        option, shares = choice.option, choice.best_shares()
        if problem.temperature > 0:
            chances = self.greedy.probabilities(self.q(x, t, choice))
            rows, option = (chances > 0).nonzero().T
            x, mass = rows_of(x, rows), mass[rows] * chances[rows, option]
            shares = None if choice.shares is None else choice.shares[rows, option]
        elif self.linked is not None and self.greedy.options > 1 and self._is_continuous:
            mass = self.refused(
                mass,
                "the state at which a discrete choice changes moves between the nodes or the "
                "draws, unseen. "
                "Give the model a temperature",
            )
        if self.linked is not None and self._switches:
            reason = "a continuous action decides a discrete state or an end, by a threshold"
            mass = self.refused(mass, f"{reason}. Make that a Bernoulli shock, or a survival")
        return People(x, self.actions(x, t, option, shares), mass)

    @cached_property
    @torch.no_grad()
    def _switches(self) -> bool:
        """Whether continuous actions move what is discrete, as far as probes show."""
        problem, actions, found = self.problem, self.problem.actions, []
        if not actions.intervals:
            return False
        x, wanted = probe_points(problem, _PROBES)
        for shift in (0, 1):
            own = [w.roll(shift, 1) if i in actions.intervals else w for i, w in enumerate(wanted)]
            outcomes = self.record.discretisation.backup.outcomes(pairs_at(problem, x, own))
            columns = [outcomes.state[i] for i in problem.states.discretes]
            found.append([outcomes.reward > -math.inf, outcomes.carry(False) == 0, *columns])
        (feasible, *one), (too, *other) = found
        return any(((a != b) & feasible & too).any() for a, b in zip(one, other, strict=True))

    def q(self, x: Named, t: int, choice: Choice) -> Tensor:
        """The values [B, D] of the options."""
        with torch.no_grad():
            if self.linked is None:
                assert choice.q is not None
                return choice.q
            fixed = self.record.outlooks.at(t)
        if self.record.settings.lookahead > 1:
            assert choice.q is not None
            return self.refused(choice.q, "the policy has a lookahead. Solve without it")
        return differentiable_q(self.greedy, (self.linked.at(t), fixed), x, choice)

    def refused(self, result: Tensor, reason: str) -> Tensor:
        """A `result` that raises in the backward pass."""
        message = f"The distribution of {self.problem.name} has no gradient: {reason}."
        return without_gradient(result, self.problem.parameters if self.linked else [], message)


def placed(basis: Basis, x: Named, mass: Tensor, dead: Tensor | None) -> Tensor:
    """The `mass` at the states `x`, shared out among the nodes [N]."""
    index, weight = multiplied([basis.weights(basis.space.split(x), dead)], mass.dtype)
    return mass.new_zeros(basis.size).index_add(0, index.reshape(-1), (weight * mass).reshape(-1))


def pushed(backup: Backup, people: People, dead: Tensor | None) -> Tensor:
    """The mass [N] of those who live on, a step later, on the nodes of the `backup`."""
    total = people.mass.new_zeros(backup.basis.size)
    for rows in slices(len(people.mass), _ENTRIES // backup.table_work):
        pairs = taken_pairs(rows_of(people.x, rows), lifted(rows_of(people.a, rows)))
        if isinstance(backup, TabularBackup):
            moves = backup.table(pairs, 1, dead).matrix.to_scipy().tocoo()
            source, index, weight = (
                torch.from_numpy(own).to(total.device) for own in (*moves.coords, moves.data)
            )
            flows = weight * people.mass[rows][source]
        else:
            outcomes = backup.outcomes(pairs)
            parts, carry = backup.successors(pairs, outcomes, dead, discounted=False)
            index, weight = multiplied(parts, total.dtype)
            going = people.mass[rows] * carry * (outcomes.reward > -math.inf)
            index, flows = torch.broadcast_tensors(index, weight * going)
        total = total.index_add(0, index.reshape(-1), flows.reshape(-1).to(total.dtype))
    return total


def branched(backup: Backup, people: People) -> tuple[Named, Tensor]:
    """Each state that a draw leads to, wherever it lies, and the mass that lives on there."""
    outcomes = backup.outcomes(taken_pairs(people.x, lifted(people.a)))
    mass = people.mass * outcomes.carry(discounted=False) * (outcomes.reward > -math.inf)
    for axis in range(len(outcomes.draws.probabilities)):
        mass = mass * outcomes.draws.along(axis)
    states = backup.problem.states
    mass, *columns = (own.reshape(-1) for own in torch.broadcast_tensors(mass, *outcomes.state))
    x = states.group(states.typed(columns))
    return x, mass
