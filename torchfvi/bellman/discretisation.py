"""The finite problem that a sample and a basis make of a model."""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Protocol, cast

import torch
from torch import Tensor

from torchfvi.approximation.basis import Basis
from torchfvi.approximation.bending import Net, Shape
from torchfvi.approximation.fitted import Fitted, Geometric, dead_among
from torchfvi.approximation.trend import Detrended
from torchfvi.bellman.backup import Backup, Future, Pairs
from torchfvi.bellman.density_backup import DensityBackup
from torchfvi.bellman.expectation.exogenous import exogenous_groups, expectation_of
from torchfvi.bellman.expectation.iid_sample import IIDSample
from torchfvi.bellman.expectation.live_means import LiveMeans
from torchfvi.bellman.expectation.preaveraging import Ahead, Bent, narrowing
from torchfvi.bellman.expectation.structure import Structure
from torchfvi.bellman.tabular_backup import TabularBackup
from torchfvi.errors import ModelError
from torchfvi.model.preferences import EpsteinZin
from torchfvi.model.sdp import defines
from torchfvi.model.tabular import is_tabulated
from torchfvi.model.tensors import Named, passes, with_rank

CHUNK = 2**19
"""Numbers in one working tensor on the CPU: large enough for two threads, small for the cache."""


# glibc gives each freed block of this size back to the system, to be faulted in again for the next
# chunk, until it has once freed a larger one. This one is never touched, and costs nothing.
torch.empty(2**25 - 2**16, dtype=torch.uint8, device="cpu")


def chunk(device: torch.device) -> int:
    """The size of a working tensor."""
    return CHUNK if device.type == "cpu" else 32 * CHUNK


@dataclass
class Outlook:
    """A value function, as seen from one step before."""

    backup: Backup
    future: Future
    ahead: Ahead | None = None
    """What has already been averaged into `future`."""
    kept: dict[Any, Any] = field(default_factory=dict, repr=False)
    """What an engine has worked out from `future`."""

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"kept": {}}

    @property
    def dead(self) -> Tensor | None:
        """The dead nodes [N], if there are any."""
        if self.ahead is not None and self.ahead.dead is not None:
            return self.ahead.dead
        return self.future.dead if isinstance(self.future, Fitted) else None

    def q(self, pairs: Pairs) -> Tensor:
        """The action values, which broadcast to [K, B]."""
        return self.backup.q(pairs, self.future)

    def states_at_once(self, options: int) -> int:
        """How many states fit one chunk, with `options` actions at each."""
        return max(
            1, chunk(self.backup.problem.device) // (options * self.backup.work(self.future))
        )


class Engine(Protocol):
    """A quicker way to what `Greedy` and `Operator` compute. None means that it declines."""

    def reason(self, greedy: Any, outlook: Outlook) -> str | None:
        """Why it declines an outlook, if it does."""

    def induct(self, greedy: Any, outlook: Outlook, values: Tensor, actions: Tensor, t: int) -> int:
        """Fill in the nodes' values and actions of some periods from `t` down. Returns how many."""
        ...

    def series(self, chain: Any) -> Any:
        """A function for `Chain.series`."""

    def tabulates(self, greedy: Any, outlook: Outlook) -> bool:
        """Whether all its expectations are read exactly from tables."""
        ...

    def predict(self, rule: Any, observations: Any) -> Any:
        """As `DecisionRule.encoded`, from and to arrays."""

    def choose(self, greedy: Any, outlook: Outlook, x: Named, request: Any) -> Any:
        """A `Choice`, for a `Request`."""

    def q(self, greedy: Any, outlook: Outlook, x: Named, wanted: list[Tensor]) -> Tensor | None:
        """As `Greedy.q`, for the columns that are `wanted`."""

    def mean(self, greedy: Any, outlook: Outlook, x: Named, iid: IIDSample) -> Tensor | None:
        """As `mean_value`."""

    def actions(self, greedy: Any, x: Named, option: Tensor, shares: Tensor | None) -> Any:
        """As `Greedy.actions`."""

    def rows(self, greedy: Any, outlook: Outlook, x: Named, choice: Any, carried: Any) -> Any:
        """The `Matrix` of a choice."""


class Exact:
    """A user's function of the state as the future, taken at the nearest point of the box."""

    may_be_dead, width = True, 1

    def __init__(
        self, structure: Structure, what: str, function: Callable[[Any], Any], t: int | None = None
    ) -> None:
        self.structure, self.problem, self.iid = structure, structure.sample.problem, structure.iid
        self.what, self.function, self.t = what, function, t
        if self.iid:
            self.width = len(self._by_draw(self.problem.states.split(structure.point[0])))

    def at(self, columns: list[Tensor]) -> Tensor:
        """As a fit has it: the mean over the IID states."""
        if self.width == 1:
            return self.seen_at(columns)
        values = self._by_draw(columns).movedim(0, -1)
        return self.iid.mean(values).view(values.shape[:-1])

    def _by_draw(self, columns: list[Tensor]) -> Tensor:
        """With one more axis in front, which has one entry if no IID state is read."""
        states, rank = self.problem.states, max(column.ndim for column in columns)
        x, place = states.group([with_rank(c, rank + 1) for c in columns]), (None,) * rank
        x |= {name: own[(slice(None), *place)] for name, own in self.iid.draws()[0].items()}
        return self.seen_at(states.split(x))

    def seen_at(self, columns: list[Tensor]) -> Tensor:
        """The function itself."""
        problem = self.problem
        x = problem.states.group(problem.states.nearest(columns))
        if self.t is not None:
            x["t"] = torch.full((1, 1), self.t, device=problem.device)
        values = problem.value_of(self.what, self.function, x)
        if not passes(lambda: values < math.inf):
            place = problem.place(~(values < math.inf), state=x)
            raise ModelError(f"{self.what} returned NaN or +inf, first at {place}.")
        if isinstance(problem.preferences, EpsteinZin) and (
            self.t is None or defines(problem.model, "final_value")
        ):
            if (wrong := (values < 0) & (values > -math.inf)).any():
                place = problem.place(wrong, state=x)
                raise ModelError(f"{self.what} is negative at {place}, unlike EpsteinZin's values.")
            return values.masked_fill(values == 0, torch.finfo(values.dtype).tiny)
        return values


class Discretisation:
    """A model, its fixed sample and a basis. With `density`, the operator has Rust's form.

    An `engine` is offered each sweep and search first, and torch does what it declines. With a
    `net`, the weights are bent: by a mould, or under a horizon by each period's own values.
    """

    def __init__(
        self,
        structure: Structure,
        basis: Basis,
        density: bool = False,
        engine: "Engine | None" = None,
        groups: list[frozenset[int]] | None = None,
        net: Net | None = None,
    ) -> None:
        self.engine = engine
        self.structure, self.basis, self.density = structure, basis, density
        self.problem = structure.sample.problem
        kind = (
            TabularBackup
            if is_tabulated(self.problem.model)
            else DensityBackup
            if density
            else Backup
        )
        self.backup = kind(structure, basis)
        if groups is None:
            suits = kind is Backup and basis.averages and basis.trend is None
            groups = exogenous_groups(structure) if suits else []
        self.groups = groups
        self._averaged: dict[tuple[int, bool], tuple[Ahead, Backup] | None] = {}
        self._live_means: dict[Any, tuple[LiveMeans, Backup]] = {}
        self.net, self._on_net = net, self.on(net.basis) if net else None
        self._shape: Shape | None = None
        self._bent: Bent | None = None

    def on(self, basis: Basis, net: Net | None = None) -> "Discretisation":
        """The same model and sample on other nodes."""
        return Discretisation(self.structure, basis, self.density, self.engine, self.groups, net)

    def moulded(self, shape: Shape) -> "Discretisation":
        """With the weights of one `shape`, whatever the values."""
        other = copy.copy(self)
        other._shape = shape
        return other

    def straightened(self) -> "Discretisation":
        """With weights that are not bent, which keep the mean of a next state."""
        if self.net is None:
            return self
        flat = torch.zeros(self.basis.size, dtype=self.problem.dtype, device=self.problem.device)
        return self.moulded(Shape(self.net, flat, None))

    def shape_for(self, values: Tensor) -> Shape:
        """How the weights are bent on `values` [N]."""
        assert self.net is not None
        shape, dead = self._shape, dead_among(values)
        if shape is not None and shape.suits(dead):
            return shape
        return Shape(self.net, values if shape is None else shape.mould, dead)

    def fitted(self, values: Tensor, frontier: Tensor | None = None, t: int = 0) -> Fitted:
        """The function of the state that the period `t`'s `values` [N] stand for."""
        if self.basis.trend is not None:
            return cast(Fitted, self.outlook(values, t=t).future)
        if self.net is None:
            return Fitted(self.basis, values, frontier)
        limits = None if frontier is None else self.net.straight(frontier)
        return Fitted(self.net.basis, self.shape_for(values).points(values), limits)

    def under(self, structure: Structure) -> "Discretisation":
        """The same model and nodes under another sample."""
        engine = copy.copy(self.engine)
        other = Discretisation(structure, self.basis, self.density, engine, net=self.net)
        return other if self._shape is None else other.moulded(self._shape)

    def _ahead(self, groups: list[frozenset[int]], narrows: bool) -> tuple[Ahead, Backup] | None:
        """What can be averaged before any look-up, and the backup that takes it from there."""
        key = len(groups), narrows
        if key not in self._averaged:
            with torch.no_grad():
                found = {own: expectation_of(self.structure, self.basis, own) for own in groups}
                held = frozenset().union(*(own for own, part in found.items() if part))
                parts = [part for part in found.values() if part]
                narrowed = narrowing(self.basis, held) if narrows else []
            ahead = Ahead(self.basis, parts + narrowed, bool(narrowed))
            self._averaged[key] = (
                (ahead, Backup(self.structure, ahead.basis, held)) if ahead.parts else None
            )
        return self._averaged[key]

    def _over_live(self, fitted: Fitted, ahead: Ahead, held: frozenset[int]) -> Outlook:
        """With a kernel's sum taken `ahead` over the live nodes, once for each set of those."""
        tables = (own for own in (fitted.dead, fitted.frontier) if own is not None)
        key = ahead, *(own.numpy(force=True).tobytes() for own in tables)
        if key not in self._live_means:
            means = LiveMeans(ahead, fitted)
            self._live_means[key] = means, Backup(self.structure, means.basis, held)
        means, backup = self._live_means[key]
        return Outlook(backup, means.fit(fitted.filled), means)

    def outlook(
        self, values: Tensor, on_nodes: bool = False, frontier: Tensor | None = None, t: int = 0
    ) -> Outlook:
        """The outlook on the period `t`'s `values` [N], from any state or from the nodes alone."""
        if self.basis.trend is None:
            return self._outlook(values, on_nodes, frontier)
        with torch.no_grad():
            trend, left = self.basis.trend.taken_from(self.basis, values, t)
            outlook = self._outlook(left, on_nodes, None)
        if values.requires_grad:
            trend = trend.following(self.basis, values)
        return replace(outlook, future=Detrended(cast(Fitted, outlook.future), trend))

    def _outlook(self, values: Tensor, on_nodes: bool, frontier: Tensor | None) -> Outlook:
        if self.net is not None and self._on_net is not None:
            shape, bent = self.shape_for(values), self._bent
            limits = None if frontier is None else self.net.straight(frontier)
            seen = self._on_net.outlook(shape.points(values), on_nodes, limits)
            if bent is None or bent.shape is not shape or bent.ahead is not seen.ahead:
                bent = self._bent = Bent(shape, seen.ahead)
            return Outlook(seen.backup, seen.future, bent)
        fitted = Fitted(self.basis, values, frontier)
        axes = self.problem.states.intervals.values()
        is_positive = isinstance(self.problem.preferences, EpsteinZin) and bool(values.max() > 0)
        if is_positive and axes and all(axis.log for axis in axes):
            fitted = Geometric(self.basis, values, frontier)
        wants_gradient = torch.is_grad_enabled() and bool(self.problem.parameters)
        if wants_gradient or self.problem.recursive is not None:
            return Outlook(self.backup, fitted)
        # Between the nodes, only discrete exogenous states can be averaged ahead.
        dead, discretes = fitted.dead, self.problem.states.discretes.keys()
        groups = [group for group in self.groups if on_nodes or group <= discretes]
        if fitted.frontier is not None:
            groups = []
        elif dead is not None and (exogenous := self._ahead(groups, False)):
            groups = groups if exogenous[0].commutes_with(dead) else []
        if (averaged := self._ahead(groups, not self.basis.interpolates)) is None:
            return Outlook(self.backup, fitted)
        ahead, backup = averaged
        if dead is not None and ahead.narrows:
            return self._over_live(fitted, ahead, backup.held)
        values = ahead.average(fitted.filled)
        if dead is not None:
            values = values.masked_fill(dead, -math.inf)
        return Outlook(backup, Fitted(ahead.basis, values), ahead)

    def blank_outlook(self) -> Outlook:
        """A sweep's outlook on values that are all zero."""
        zeros = torch.zeros(self.basis.size, dtype=self.problem.dtype, device=self.problem.device)
        return self.outlook(zeros, on_nodes=True)

    def final_outlook(self) -> Outlook:
        """The outlook from the last period of a horizon."""
        problem = self.problem
        what = f"{problem.name}.final_value"
        return Outlook(
            self.backup, Exact(self.structure, what, problem.model.final_value, problem.horizon)
        )
