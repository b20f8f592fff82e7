"""The best actions at a batch of states, from the kernels. None means that there was a fault."""

import math
from typing import Any, NamedTuple

import numpy as np

from torchfvi.bellman.discretisation import Outlook
from torchfvi.bellman.search.greedy import Request
from torchfvi.bellman.search.line_search import CLOSER
from torchfvi.bellman.search.settings import Effort
from torchfvi.compiled import instructions as op
from torchfvi.compiled.loading import kernels
from torchfvi.compiled.pool import LONGEST_PART, in_parts
from torchfvi.compiled.program import Program
from torchfvi.compiled.sweep import Sweep

Peaks = tuple[np.ndarray, np.ndarray, np.ndarray]
"""The shares [R, m], their values, and how far from them the next search should look first."""
Warm = tuple[np.ndarray, ...]
"""The shares and the distances of an earlier search."""

_EFFORTS = {Effort.SCAN: op.SCAN, Effort.LOCAL: op.LOCAL, Effort.GLOBAL: op.GLOBAL}
_NO_MATRIX, _NO_VECTOR = np.empty((0, 0)), np.empty(0)
_COLD: Warm = _NO_MATRIX, _NO_VECTOR
_WINDOWS = 6
_SMALL_PERIOD = 2e6
_TRIALS, _STEP = 7, 200
"""About how many values a line search takes, and its own cost for each, in additions."""


class Found(NamedTuple):
    """The fields of a `Choice` as arrays, before any temperature."""

    value: np.ndarray
    option: np.ndarray
    q: Any = None
    shares: Any = None
    radius: Any = None


def choose(sweep: Sweep, outlook: Outlook, x: np.ndarray, t: int, request: Request) -> Found | None:
    """At the states `x` [columns, B]."""
    careful, found = sweep.careful, _chosen(sweep, outlook, x, t, request)
    sweep.careful |= found is None
    return found if found or careful else _chosen(sweep, outlook, x, t, request)


def _chosen(
    sweep: Sweep, outlook: Outlook, x: np.ndarray, t: int, request: Request
) -> Found | None:
    greedy, count = sweep.greedy, x.shape[1]
    if not greedy.dimension:
        soft = greedy.problem.temperature > 0
        q = np.empty((count, greedy.options)) if request.keeps_q or soft else _NO_MATRIX
        program, data = sweep.program(sweep.tables), sweep.data(outlook, t, sweep.tables)
        found = best_of(program, data, x, sweep.options, q)
        return found and Found(*found, None if q is _NO_MATRIX else q)
    warm, options = request.warm, greedy.options
    start = _COLD
    if warm is not None and warm.shares is not None and warm.radius is not None:
        shares, radius = (np.ascontiguousarray(own.numpy()) for own in (warm.shares, warm.radius))
        start = shares.reshape(-1, greedy.dimension), radius.reshape(-1)
    peaks = continuous(sweep, outlook, x, t, request, start)
    if peaks is None:
        return None
    point, q, radius = peaks[0], *(own.reshape(count, options) for own in peaks[1:])
    point = point.reshape(count, options, greedy.dimension)
    return Found(q.max(1) if options > 1 else q[:, 0], q.argmax(1), q, point, radius)


def induct(sweep: Sweep, nodes: np.ndarray, values: np.ndarray, actions: np.ndarray, t: int) -> int:
    """Periods from `t` down in one call, where each is too small to repay a call of its own."""
    work = sweep.program([]).cost * nodes.shape[1] * sweep.greedy.options
    if sweep.tables or work > _SMALL_PERIOD or values[t + 1].min() == -math.inf:
        return 0
    data, count = np.zeros(sweep.value.size), min(t + 1, int(LONGEST_PART / work))
    program, pairs = sweep.by_period(nodes)
    given = data, pairs, sweep.options, values, actions.reshape(len(actions), -1)
    return kernels().induct(program.words, program.numbers, *given, t, count)


def best_of(
    program: Program, data: np.ndarray, rows: np.ndarray, candidates: np.ndarray, q: np.ndarray
) -> tuple[np.ndarray, np.ndarray] | None:
    """The best value at each row, and the first candidate that has it."""
    count = rows.shape[1]
    value, option = np.empty(count), np.empty(count, np.int64)
    arguments = program.words, program.numbers, data, rows, candidates, value, option, q
    cost = candidates.shape[1] * program.cost
    sound = all(in_parts(kernels().enumerate_options, arguments, count, cost))
    return (value, option) if sound else None


class _Search:
    """The programs and data of one request, for rows [columns, R] of states and options."""

    def __init__(
        self, sweep: Sweep, outlook: Outlook, t: int, request: Request, effort: Effort
    ) -> None:
        self.sweep, self.greedy, self.request, self.effort = sweep, sweep.greedy, request, effort
        final, tables = sweep.exact_tables, sweep.tables
        if effort is Effort.LOCAL or not self.greedy.refines:
            tables = final
        self.exact, self.guide = sweep.program(final), sweep.program(tables)
        self.data = sweep.data(outlook, t, tables)

    def __call__(self, rows: np.ndarray, warm: Warm) -> Peaks | None:
        is_global = self.effort is Effort.GLOBAL or self.request.effort is Effort.GLOBAL
        if not is_global or self.greedy.dimension > 1:
            return self._kernel(rows, self.effort, warm)
        windows = np.full((rows.shape[1], _WINDOWS), -1.0) if self.greedy.refines else _NO_MATRIX
        peaks = self._kernel(rows, self.effort, warm, windows)
        if peaks is not None and windows.max(initial=-1.0) >= 0:
            peaks = self._closer(rows, peaks, windows)
        if peaks is not None and peaks[1].min(initial=0.0) == -math.inf:
            peaks = self._rescued(rows, peaks)
        return peaks

    def _kernel(
        self,
        rows: np.ndarray,
        effort: Effort,
        warm: Warm,
        windows: np.ndarray = _NO_MATRIX,
        shift: np.ndarray = _NO_VECTOR,
    ) -> Peaks | None:
        count, m, exact, guide = rows.shape[1], self.greedy.dimension, self.exact, self.guide
        points, scan = self.sweep.points, self.greedy.precision.scan
        if len(shift):
            scan, guide = 2 * CLOSER + 1, exact
            points = np.arange(scan, dtype=float).reshape(1, scan) * (
                self.greedy.precision.spacing / CLOSER
            )
        peaks = np.empty((count, m)), np.empty(count), np.empty(count)
        programs = exact.words, exact.numbers, guide.words, guide.numbers
        tolerance = self.greedy.precision.tolerance
        settings = scan, _EFFORTS[effort], guide is not exact, tolerance, self.request.slack
        # A later sweep goes on from here, and a last few climbs cost as much as a full batch.
        is_brief = self.effort is Effort.LOCAL and self.greedy.precision.sweeping
        trials = _TRIALS * m * m
        steps = 2 * trials * m if is_brief and self.request.slack > 0 else -1
        code = kernels().advance.address, *programs, self.data
        arguments = *code, rows, points, *settings, steps, shift, windows, *warm, *peaks
        cost = 0.0 if effort is Effort.LOCAL else points.shape[1] * (guide.cost + 10)
        cost += (1 if effort is Effort.SCAN else trials) * (exact.cost + _STEP)
        return peaks if all(in_parts(kernels().search, arguments, count, cost)) else None

    def _closer(self, rows: np.ndarray, peaks: Peaks, windows: np.ndarray) -> Peaks | None:
        """With a finer scan wherever a peak may hide between two points."""
        owner = np.nonzero(windows >= 0)[0]
        shift = windows[windows >= 0] * self.greedy.precision.spacing
        found = self._kernel(rows.take(owner, 1), Effort.GLOBAL, _COLD, shift=shift)
        if found is None:
            return None
        # The best of a row's windows comes last, and so is what an assignment leaves.
        better = np.flatnonzero(found[1] > peaks[1][owner])
        better = better[np.argsort(found[1][better], kind="stable")]
        return _merged(peaks, (found[0][better], found[1][better], found[2][better]), owner[better])

    def _rescued(self, rows: np.ndarray, peaks: Peaks) -> Peaks | None:
        """With a look for a feasible stretch that the scan stepped over."""
        lost = np.flatnonzero(peaks[1] == -math.inf)
        points, radii = self.sweep.rescue
        best = best_of(self.exact, self.data, rows.take(lost, 1), points.reshape(1, -1), _NO_MATRIX)
        if best is None:
            return None
        lost, at = lost[best[0] > -math.inf], best[1][best[0] > -math.inf]
        if not len(lost):
            return peaks
        warm = points[at], radii[at, 0] / 8
        return _merged(peaks, self._kernel(rows.take(lost, 1), Effort.LOCAL, warm), lost)


def continuous(
    sweep: Sweep, outlook: Outlook, x: np.ndarray, t: int, request: Request, start: Warm
) -> Peaks | None:
    """The best shares for each state and option."""
    greedy, rows = sweep.greedy, x
    effort = request.effort if greedy.refines else Effort.SCAN
    effort = Effort.GLOBAL if effort is Effort.LOCAL and not len(start[0]) else effort
    search = _Search(sweep, outlook, t, request, effort)
    if len(sweep.options):
        rows = np.vstack([x.repeat(greedy.options, 1), np.tile(sweep.options, x.shape[1])])
    if sweep.allowed is None:
        return search(rows, start)
    count, kept = rows.shape[1], np.flatnonzero(sweep.allowed(rows, search.data)[0])
    blank = np.zeros((count, greedy.dimension)), np.full(count, -math.inf), np.full(count, 0.01)
    part = tuple(own[kept] if len(own) else own for own in start)
    return _merged(blank, search(rows.take(kept, 1), part), kept)


def _merged(whole: Peaks, part: Peaks | None, rows: np.ndarray) -> Peaks | None:
    if part is None:
        return None
    for target, source in zip(whole, part, strict=True):
        target[rows] = source
    return whole
