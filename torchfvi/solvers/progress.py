"""What a solver is asked, what it reports as it goes, and what it hands back."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from torchfvi.approximation.approximator import Approximator
from torchfvi.bellman.reachable import Reached
from torchfvi.bellman.search.greedy import Choice
from torchfvi.model.open_ends import Box
from torchfvi.model.problem import Problem


class _InFull:
    """A field that may be given as `Reached`, and is then solved in full when it is read."""

    def __get__(self, iterate: "Iterate", owner: Any = None) -> Tensor:
        known = iterate.known  # On the class this raises, and so the field has no default.
        return known.whole() if isinstance(known, Reached) else known

    def __set__(self, iterate: "Iterate", values: Tensor | Reached) -> None:
        iterate.known = values


@dataclass
class Iterate:
    """How far a solve has come."""

    values: _InFull = _InFull()
    """[N]. Under a horizon, [periods solved, N], which ends with the last period."""
    history: list[float] = field(default_factory=list)
    converged: bool = False
    bound: float = math.inf
    """On the distance of `values` from the fixed point; of `gain`, for an average reward."""
    gain: float | None = None
    actions: Tensor | None = None
    """The last sweep's actions, [N, action columns] for each row of `values`, where known."""
    guide: Tensor | None = None
    """Values [N] for the policy to follow in place of `values`; see `total_reward`."""
    patient: Tensor | None = None
    """The guide of the nodes' own policy, where a more impatient one has taken its place."""
    frontier: Tensor | None = None
    """Shaped like `values`, where dead states reach beyond the dead nodes; see `Fitted`."""
    mould: Tensor | None = None
    """Without a horizon, the values [N] by which the weights are bent, if they are."""
    failure: str | None = None
    """Why the solve gave up."""
    choice: Choice | None = None
    """The last sweep, at this process's nodes."""
    first_bound: float = 0.0
    """The bound after the first sweep, which shows how good the start was."""

    def __post_init__(self) -> None:
        self.known: Tensor | Reached
        """The `values` as they were given."""

    @property
    def table(self) -> Tensor:
        """The `values` as they stand, with NaN at any node that has not been solved."""
        return self.known.table if isinstance(self.known, Reached) else self.known


@dataclass(frozen=True)
class Progress:
    """One finished iteration."""

    iteration: int
    """From 1, on each level."""
    distance: float
    """The largest change of the fitted value over the nodes."""
    bound: float
    """As in `Iterate`; inf where there is none yet."""
    target: float
    """The bound at which the solve ends."""
    changed: float
    """The share of nodes whose action changed."""
    nodes: int
    total: int | None
    """The number of iterations, where that is known ahead."""
    coarse: bool
    """Whether this is a multigrid level before the last. Its `iterate` is on other nodes."""
    iterate: Iterate


Callback = Callable[[Progress], None]


@dataclass(frozen=True)
class Task:
    """How to iterate."""

    method: str = "policy"
    tolerance: float = 1e-6
    iterations: int | None = None
    max_iterations: int | None = None
    report: Callback | None = None
    coarse: bool = False
    is_pilot: bool = False
    """Whether it is enough that each node is settled beside its own differences."""


@dataclass(frozen=True)
class Placed:
    """The nodes that the solver placed for some `declared` states, and where it ended the box."""

    declared: dict[str, Any]
    box: Box
    approximator: Approximator


@dataclass
class Start:
    """Where to iterate from. By default, from zero."""

    values: Tensor | None = None
    function: Callable[[Any], Any] | None = None
    """A user's function of the state, which the first sweep uses in place of its fit."""
    choice: Choice | None = None
    expected: float = 0.0
    """The bound that the first sweep is likely to find, or zero if there is no telling."""
    history: list[float] = field(default_factory=list)
    """Of the solve that this one resumes."""
    frontier: Tensor | None = None
    """Of the periods in `values`, where a horizon is resumed."""
    mould: Tensor | None = None
    """The first by which the weights are bent, if they are."""
    placed: Placed | None = None
    """The nodes of `values`, if the solver placed them."""
    like: Problem | None = None
    """A problem that was tried out, from which this one differs only by a small step."""
