"""The best actions at a batch of states, from the kernels. None means that there was a fault."""

import math
from typing import Any, NamedTuple

import numpy as np

from torchfvi.bellman.discretisation import Outlook
from torchfvi.bellman.search.greedy import Request
from torchfvi.bellman.search.line_search import rescue_points
from torchfvi.bellman.search.settings import Effort
from torchfvi.compiled import instructions as op
from torchfvi.compiled.assembler import Program
from torchfvi.compiled.loading import kernels
from torchfvi.compiled.pool import LONGEST_PART, in_parts
from torchfvi.compiled.sweep import Sweep

Peaks = tuple[np.ndarray, np.ndarray, np.ndarray]
"""The shares [R, m], their values, and how far from them the next search should look first."""

_EFFORTS = {Effort.SCAN: op.SCAN, Effort.LOCAL: op.LOCAL, Effort.GLOBAL: op.GLOBAL}
_NO_MATRIX, _NO_VECTOR = np.empty((0, 0)), np.empty(0)
_SMALL_PERIOD = 2e6
_ROUGH_TOLERANCE = 3e-4
"""In shares of the range: about the spacing of a fine table."""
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
    start = _NO_MATRIX, _NO_VECTOR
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
    program = sweep.program([])
    work = program.cost * nodes.shape[1] * sweep.greedy.options
    if sweep.tables or work > _SMALL_PERIOD or values[t + 1].min() == -math.inf:
        return 0
    data, count = np.zeros(sweep.value.size), min(t + 1, int(LONGEST_PART / work))
    given = nodes, sweep.options, values, actions.reshape(len(actions), -1)
    return kernels().induct(program.words, program.numbers, data, *given, t, count)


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


def continuous(
    sweep: Sweep,
    outlook: Outlook,
    x: np.ndarray,
    t: int,
    request: Request,
    start: tuple[np.ndarray, np.ndarray] = (_NO_MATRIX, _NO_VECTOR),
) -> Peaks | None:
    """The best shares for each state and option."""
    greedy, rows = sweep.greedy, x
    effort = request.effort if greedy.refines else Effort.SCAN
    effort = Effort.GLOBAL if effort is Effort.LOCAL and not len(start[0]) else effort
    final, tables, tolerance = sweep.exact_tables, sweep.tables, greedy.precision.tolerance
    if request.rough and sweep.fine_tables():
        final = tables = sweep.fine_tables()
        tolerance = max(tolerance, _ROUGH_TOLERANCE)
    elif effort is Effort.LOCAL or not greedy.refines:
        tables = final
    exact, guide = sweep.program(final), sweep.program(tables)
    data = sweep.data(outlook, t, tables)

    def searched(rows: np.ndarray, effort: Effort, start: tuple[np.ndarray, ...]) -> Peaks | None:
        count, precision, m = rows.shape[1], greedy.precision, greedy.dimension
        peaks = np.empty((count, m)), np.empty(count), np.empty(count)
        programs = exact.words, exact.numbers, guide.words, guide.numbers, data
        settings = precision.scan, _EFFORTS[effort], guide is not exact, tolerance
        arguments = *programs, rows, sweep.points, *settings, request.slack, *start, *peaks
        cost = 0.0 if effort is Effort.LOCAL else sweep.points.shape[1] * (guide.cost + 10)
        cost += (1 if effort is Effort.SCAN else _TRIALS**m) * (exact.cost + _STEP)
        return peaks if all(in_parts(kernels().search, arguments, count, cost)) else None

    def rescued(rows: np.ndarray, start: tuple[np.ndarray, ...]) -> Peaks | None:
        """With a look for a feasible stretch that the scan stepped over."""
        peaks = searched(rows, effort, start)
        if peaks is None or effort is not Effort.GLOBAL or greedy.dimension > 1:
            return peaks
        if peaks[1].min(initial=0.0) > -math.inf:
            return peaks
        lost = np.flatnonzero(peaks[1] == -math.inf)
        points, radii = (own.numpy() for own in rescue_points(greedy.precision))
        own = np.ascontiguousarray(rows[:, lost])
        if (best := best_of(exact, data, own, points.reshape(1, -1), _NO_MATRIX)) is None:
            return None
        found = best[0] > -math.inf
        start = points[best[1][found]], radii[best[1][found], 0] / 8
        return _merged(peaks, searched(own[:, found].copy(), Effort.LOCAL, start), lost[found])

    if len(sweep.options):
        rows = np.vstack([x.repeat(greedy.options, 1), np.tile(sweep.options, x.shape[1])])
    if sweep.allowed is None:
        return rescued(rows, start)
    count, kept = rows.shape[1], np.flatnonzero(sweep.allowed(rows, data)[0])
    blank = np.zeros((count, greedy.dimension)), np.full(count, -math.inf), np.full(count, 0.01)
    part = tuple(own[kept] if len(own) else own for own in start)
    return _merged(blank, rescued(np.ascontiguousarray(rows[:, kept]), part), kept)


def _merged(whole: Peaks, part: Peaks | None, rows: np.ndarray) -> Peaks | None:
    if part is None:
        return None
    for target, source in zip(whole, part, strict=True):
        target[rows] = source
    return whole
