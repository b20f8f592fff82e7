"""The compiled engine, as the solvers see it: what it serves, and its answers as tensors.

It raises no error of a model's. Where it meets a fault it declines, and torch, doing the same work
again, says what is wrong and where.
"""

import threading
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchfvi.approximation.cloud import CloudFactor
from torchfvi.approximation.fitted import Fitted, Geometric
from torchfvi.approximation.trend import Detrended
from torchfvi.bellman.backup import Backup
from torchfvi.bellman.decision_rule import DecisionRule
from torchfvi.bellman.discretisation import Exact, Outlook
from torchfvi.bellman.expectation.iid_sample import IIDSample
from torchfvi.bellman.expectation.preaveraging import Ahead
from torchfvi.bellman.expectation.structure import Structure
from torchfvi.bellman.search.greedy import Choice, Greedy, Request
from torchfvi.bellman.search.objective import pairs_at
from torchfvi.bellman.sparse import Matrix
from torchfvi.bellman.trace import Trace
from torchfvi.bellman.transition_matrix import Chain
from torchfvi.compiled import search
from torchfvi.compiled.acting import Actor
from torchfvi.compiled.action_value import ActionValue, has_holes, node_tables
from torchfvi.compiled.iid_mean import mean_program
from torchfvi.compiled.loading import is_available, kernels
from torchfvi.compiled.pool import in_parts
from torchfvi.compiled.program import Program, assemble
from torchfvi.compiled.sweep import Sweep
from torchfvi.errors import ModelError
from torchfvi.model.checks import probe_points
from torchfvi.model.problem import Problem
from torchfvi.model.tensors import Named, count_of, packed, slices, tracing
from torchfvi.tracing.graph import Untraceable, or_untraceable

R = TypeVar("R")
_MOST_SHARES, _MOST_WEIGHTS, _PROBES, _PAIRS = 8, 2048, 16, 2**17
_CHEAP = 300
"""In additions, an action value that costs about what reading its kept row would."""
_SMALL_CHAIN = 100_000
"""The entries up to which a product takes less time than torch's call of it."""


def unsuited(problem: Problem) -> str | None:
    """Why nothing of a problem's can be compiled, whatever its model."""
    if problem.device.type != "cpu":
        return f"the device is {problem.device}"
    if problem.dtype != torch.float64:
        return f"the dtype is {problem.dtype}"
    return None if is_available() else "Numba cannot be loaded"


def obstacle(backup: Backup) -> str | None:
    """Why torch runs a sweep like this one, whatever its model's code."""
    problem, basis = backup.problem, backup.basis
    reasons = {
        "its rows come from a table or a density": type(backup) is not Backup,
        "the nodes are scattered": any(isinstance(own, CloudFactor) for own in basis.factors),
        f"a point has {basis.width:,} weights": basis.width > _MOST_WEIGHTS,
        f"it has over {_MOST_SHARES} continuous actions": len(problem.actions.intervals)
        > _MOST_SHARES,
        "its independent shocks are summed one by one": 20 * backup.table_work < backup.entries,
    }
    return next((reason for reason, holds in reasons.items() if holds), None) or unsuited(problem)


class Compiled:
    """Keeps the trace of one model under one sample, and the plans made from it."""

    def __init__(self) -> None:
        self._made: dict[Any, Any] = {}
        self._lock = threading.RLock()

    def __reduce__(self) -> tuple[Any, ...]:
        return Compiled, ()

    def _once(self, key: Any, make: Callable[[], R]) -> R:
        """What `make` gives, or the `Untraceable` that it raised."""
        if key not in self._made:
            with self._lock:
                if key not in self._made:
                    try:
                        with or_untraceable():
                            self._made[key] = make()
                    except Untraceable as reason:
                        self._made[key] = str(reason)
        if isinstance(made := self._made[key], str):
            raise Untraceable(made)
        return made

    def trace(self, structure: Structure) -> Trace:
        return self._once(structure, lambda: Trace(structure, self._lock))

    def sweep(self, greedy: Greedy, outlook: Outlook) -> Sweep:
        """The plan for an outlook of this kind. Raises `Untraceable` if there is none."""
        backup, future = outlook.backup, outlook.future
        if backup.problem.parameters and torch.is_grad_enabled():
            raise Untraceable("gradients are wanted")
        if tracing() or not isinstance(future, Fitted | Exact):
            raise Untraceable("the future is itself a search")
        if isinstance(future, Exact) and future.t is None:
            raise Untraceable("an initial function serves one sweep alone")
        self._once(backup, lambda: _refuse(obstacle(backup)))
        trace, holes = self.trace(backup.structure), has_holes(future)
        kind: tuple[Any, ...] = (type(future),)
        if isinstance(future, Fitted):
            kind += future.may_be_dead, holes and len(node_tables(future))
        if isinstance(future, Detrended):
            kind += (future.trend.directions.shape,)
            _refuse("it has a trend beside dead nodes" if holes else None)

        def made() -> Sweep:
            value = self._once((backup, kind), lambda: ActionValue(trace, outlook))
            sweep = Sweep(value, greedy, careful=holes)
            plain = not holes and not isinstance(future, Geometric | Detrended)
            self._once("check" if plain else ("check", kind), lambda: _check(sweep, outlook))
            return sweep

        return self._once((backup, kind, greedy.precision.scan, greedy.precision.tolerance), made)

    def reason(self, greedy: Greedy, outlook: Outlook) -> str | None:
        """Why torch has to serve this outlook."""
        try:
            self.sweep(greedy, outlook)
        except Untraceable as reason:
            return str(reason)
        return None

    def choose(self, greedy: Greedy, outlook: Outlook, x: Named, request: Request) -> Choice | None:
        try:
            sweep, t = self.sweep(greedy, outlook), _period(x)
            found = search.choose(
                sweep, outlook, packed(greedy.problem.states.split(x)), t, request
            )
        except Untraceable:
            return None
        if found is None:
            return None
        fields: list[Any] = [own if own is None else torch.from_numpy(own) for own in found]
        choice = Choice(*fields)
        if greedy.problem.temperature > 0 and choice.q is not None:
            choice.value = greedy.soft_maximum(choice.q)
        return choice

    def q(self, greedy: Greedy, outlook: Outlook, x: Named, wanted: list[Tensor]) -> Tensor | None:
        states, parts = greedy.problem.states.split(x), []
        try:
            sweep = self.sweep(greedy, outlook)
            tables = sweep.exact_tables
            data = sweep.data(outlook, _period(x), tables)
            for rows in slices(count_of(x), _PAIRS // max(map(len, wanted))):
                own = [column if column.shape[1] == 1 else column[:, rows] for column in wanted]
                inputs = _pairs(greedy.problem, [column[None, rows] for column in states], own)
                parts.append(_sound(sweep, lambda: sweep.program(tables), inputs, data))
        except Untraceable:
            return None
        return torch.from_numpy(np.concatenate(parts, 1)).T

    def mean(self, greedy: Greedy, outlook: Outlook, x: Named, iid: IIDSample) -> Tensor | None:
        def program() -> Program:
            made = partial(mean_program, sweep, iid, sweep.careful)
            return self._once((sweep, iid, sweep.careful), made)

        try:
            sweep, states = self.sweep(greedy, outlook), packed(greedy.problem.states.split(x))
            data = sweep.data(outlook, _period(x), sweep.tables)
            return torch.from_numpy(_sound(sweep, program, states, data))
        except Untraceable:
            return None

    def induct(
        self, greedy: Greedy, outlook: Outlook, values: Tensor, actions: Tensor, t: int
    ) -> int:
        problem, basis = greedy.problem, greedy.discretisation.basis
        plain = outlook.ahead is None and basis.interpolates and not has_holes(outlook.future)
        plain &= problem.preferences is None and problem.temperature == 0
        if greedy.dimension or not plain or self.reason(greedy, outlook):
            return 0
        nodes = packed(problem.states.split(basis.nodes))
        return search.induct(self.sweep(greedy, outlook), nodes, values.numpy(), actions.numpy(), t)

    def tabulates(self, greedy: Greedy, outlook: Outlook) -> bool:
        if self.reason(greedy, outlook) is not None:
            return False
        sweep = self.sweep(greedy, outlook)
        return bool(sweep.tables) and sweep.program(sweep.tables).cost < _CHEAP

    def series(self, chain: Chain) -> Callable[..., tuple[Tensor, Tensor]] | None:
        if not self._is_in_use or not chain.at_hand or len(chain.blocks) > 1:
            return None
        if chain.alias is not None or chain.entries > _SMALL_CHAIN:
            return None
        inner, rows = chain.inner, chain.blocks[0]
        if not isinstance(rows, Matrix) or not (inner is None or isinstance(inner, Ahead)):
            return None
        if inner is not None and inner.width * inner.basis.size > _SMALL_CHAIN:
            return None
        return partial(self._summed, rows, inner)

    def _summed(
        self, rows: Matrix, inner: Ahead | None, b: Tensor, *options: Any
    ) -> tuple[Tensor, Tensor]:
        own = _typed(rows.starts.numpy(), rows.columns.numpy(), rows.values.numpy())
        x, term = np.zeros(len(b)), b.numpy().copy()
        kernels().series(*own, *self._once(inner, lambda: _compressed(inner)), x, term, *options)
        return torch.from_numpy(x), torch.from_numpy(term)

    @property
    def _is_in_use(self) -> bool:
        return self._made.get("check", "") is None

    def predict(self, rule: DecisionRule, observations: np.ndarray) -> np.ndarray | None:
        """The encoded actions for a batch of encoded observations."""
        try:
            backup = rule.greedy.discretisation.backup
            self._once(backup, lambda: _refuse(obstacle(backup)))
            return self._once(rule, lambda: Actor(rule, self.sweep, self._lock))(observations)
        except Untraceable:
            return None

    def actions(
        self, greedy: Greedy, x: Named, option: Tensor, shares: Tensor | None
    ) -> Named | None:
        problem, structure = greedy.problem, greedy.discretisation.structure
        if not self._is_in_use or tracing() or (problem.parameters and torch.is_grad_enabled()):
            return None
        try:
            trace, t = self.trace(structure), _period(x)
            program = self._once((trace, "actions"), lambda: _placing(trace))
        except Untraceable:
            return None
        placed = program(_chosen(greedy, x, option, shares), np.array([float(t)]))
        if np.isnan(placed[0]).any():
            return None
        actions, columns = problem.actions, map(torch.from_numpy, placed)
        kinds = {i: values.dtype for i, values in actions.values.items()}
        return actions.group([c.to(kinds[i]) if i in kinds else c for i, c in enumerate(columns)])

    def rows(
        self, greedy: Greedy, outlook: Outlook, x: Named, choice: Choice, carried: bool | None
    ) -> Matrix | None:
        problem, future = greedy.problem, outlook.future
        if problem.temperature > 0 or problem.recursive or not isinstance(future, Fitted):
            return None
        try:
            sweep, t = self.sweep(greedy, outlook), _period(x)
            program, entries = self._once((sweep, carried), lambda: sweep.entries(future, carried))
        except Untraceable:
            return None
        inputs, size = _chosen(greedy, x, choice.option, choice.best_shares()), future.basis.size
        given = program.words, program.numbers, sweep.data(outlook, t, []), inputs, entries, size
        widest = entries if 0 < entries <= 4 else min(entries or size, size)

        def part(low: int, high: int) -> Matrix | None:
            starts, room = np.empty(high - low + 1, np.int32), (high - low) * widest
            columns, weights = np.empty(room, np.int32), np.empty(room)
            if not kernels().transitions(*given, starts, columns, weights, low, high):
                return None
            used = (
                own[: starts[-1]].copy() if starts[-1] < room else own for own in (columns, weights)
            )
            tensors = [torch.from_numpy(own) for own in (starts, *used)]
            return Matrix(tensors[0], tensors[1], tensors[2], size)

        parts = in_parts(part, (), count_of(x), program.cost + 15 * (entries or size))
        return Matrix.stacked(parts) if all(parts) else None


def _sound(
    sweep: Sweep, program: Callable[[], Program], inputs: np.ndarray, data: np.ndarray
) -> np.ndarray:
    """The first output at the `inputs` [columns, ...], with more care if there is a fault."""
    while True:
        careful = sweep.careful
        values = program()(inputs.reshape(len(inputs), -1), data)[0]
        if (values < np.inf).all():
            return values.reshape(inputs.shape[1:])
        if careful:
            raise Untraceable("there is a fault")
        sweep.careful = True


def _pairs(problem: Problem, states: list[Tensor], wanted: list[Tensor]) -> np.ndarray:
    """The inputs [columns, K, B] of an action value."""
    actions = problem.actions
    columns = states + [wanted[i] for i in (*actions.discretes, *actions.intervals)]
    arrays = np.broadcast_arrays(*(own.numpy(force=True) for own in columns))
    return np.array(arrays, float, order="C")


def _placing(trace: Trace) -> Program:
    """The actions, from the states, options and shares."""
    outputs = [node.provided(trace.bounds_are_sound) for node in trace.actions]
    return assemble(outputs, trace.states + trace.options + trace.shares)


def _typed(starts: Any, columns: Any, values: Any) -> tuple[np.ndarray, ...]:
    whole = (np.ascontiguousarray(own, np.int32) for own in (starts, columns))
    return *whole, np.ascontiguousarray(values, np.float64)


def _compressed(inner: Ahead | None) -> tuple[np.ndarray, ...]:
    if inner is None:
        return _typed([0], [], [])
    matrix = inner.to_scipy()
    return _typed(matrix.indptr, matrix.indices, matrix.data)


def _refuse(reason: str | None) -> None:
    if reason is not None:
        raise Untraceable(reason)


def _period(x: Named) -> int:
    if "t" not in x or not len(t := x["t"].numpy()):
        return 0
    if t.strides[0] and (t != t[0]).any():
        raise Untraceable("the states are of several periods")
    return int(t[0])


def _chosen(greedy: Greedy, x: Named, option: Tensor, shares: Tensor | None) -> np.ndarray:
    """The inputs for one action at each state."""
    parts = [packed(greedy.problem.states.split(x))]
    parts += [greedy.option_columns[:, option.numpy()]] if greedy.discrete else []
    parts += [] if shares is None else [shares.numpy(force=True).T]
    return np.ascontiguousarray(np.concatenate(parts))


@torch.no_grad()
def _check(sweep: Sweep, outlook: Outlook) -> None:
    """Refuse a graph unless it gives what torch does at probes, and on values that are not flat."""
    problem, future = outlook.backup.problem, outlook.future
    if isinstance(future, Fitted) and not (future.may_be_dead or isinstance(future, Detrended)):
        ripple = torch.arange(future.basis.size, dtype=problem.dtype, device="cpu").sin_()
        outlook = Outlook(outlook.backup, type(future)(future.basis, ripple + 2))
    x, wanted = probe_points(problem, _PROBES)
    t = (problem.horizon or 1) - 1
    x |= {"t": torch.full_like(x["t"], t)} if "t" in x else {}
    try:
        theirs = outlook.q(pairs_at(problem, x, wanted)).expand(1, _PROBES)[0].numpy()
    except ModelError as error:
        raise Untraceable(str(error)) from error
    inputs, tables = _pairs(problem, problem.states.split(x), wanted)[:, 0], sweep.exact_tables
    ours = sweep.program(tables)(inputs, sweep.data(outlook, t, tables))[0]
    if not (np.isclose(ours, theirs, rtol=1e-8, atol=1e-9) | np.isnan(ours)).all():
        raise Untraceable("its trace gives other values than its code does")
