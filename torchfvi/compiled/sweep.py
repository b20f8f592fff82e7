"""The plan of a sweep for one kind of future: its programs, and the tables that they read."""

import math
from functools import cache, cached_property
from typing import Any

import numpy as np
import torch

from torchfvi.approximation.fitted import Fitted
from torchfvi.bellman.discretisation import Outlook
from torchfvi.bellman.search.direction_set import scan_points
from torchfvi.bellman.search.greedy import Greedy
from torchfvi.bellman.search.line_search import rescue_points
from torchfvi.compiled.action_value import ActionValue
from torchfvi.compiled.post_decision import Table
from torchfvi.compiled.program import Program, assemble
from torchfvi.model.tensors import packed, rows_of
from torchfvi.tracing.graph import LOOPS, SHARE, STATE, Node
from torchfvi.tracing.plan import lasting_nodes, post_decision_state

_SAMPLES = 2048
_FEWEST_DRAWS = 4
_ACROSS = 4
"""A guiding table has about so many points for each of a scan's."""
_SLIGHT = 8
"""With more entries than this for each search, half as many points have to do."""


@cache
def _sample() -> np.ndarray:
    """Points [4, n] of the unit cube and its corners, in pairs that differ in the third alone."""
    random, top = np.random.default_rng(0), 1 - 1e-12
    picks = [random.permutation(np.linspace(0, top, _SAMPLES)) for _ in range(4)]
    points = np.concatenate([picks, top * np.indices([2] * 4).reshape(4, -1)], 1).repeat(2, 1)
    points[2, 1 : 2 * _SAMPLES : 2] = np.roll(picks[2], 1)
    return points


class Sweep:
    """A row is a state, with its option if there are continuous actions to search over."""

    def __init__(self, value: ActionValue, greedy: Greedy, careful: bool) -> None:
        self.value, self.trace, self.greedy = value, value.trace, greedy
        self.options, self.points = greedy.option_columns, np.empty((0, 1))
        if greedy.dimension:
            self.points = packed(scan_points(greedy.dimension, greedy.precision))
        self.size, self.careful = value.size, careful
        self.tables = self._tabulated()
        self.exact_tables = [table for table in self.tables if table.is_exact]
        self.allowed = self._allowed()
        self._programs: dict[Any, Program] = {}
        self._periodic: dict[bool, tuple[Program, np.ndarray]] = {}

    @cached_property
    def rescue(self) -> list[np.ndarray]:
        return [own.numpy() for own in rescue_points(self.greedy.precision)]

    def program(self, tables: list[Table]) -> Program:
        """The action value, with these tables in place of their expectations."""
        trace, key = self.trace, (self.careful, *tables)
        with trace.lock:
            if key not in self._programs:
                changes = {table.total: table.stand_in(trace.allowed) for table in tables}
                q = trace.graph.substituted([self.value.q], changes) if tables else [self.value.q]
                row = trace.states + trace.options if trace.shares else trace.states
                rest = trace.shares or trace.options
                self._programs[key] = assemble(q + trace.zeros, row, rest, self.careful)
            return self._programs[key]

    def _tabulated(self) -> list[Table]:
        """A table for each expectation for which one pays."""
        basis, graph, tables = self.greedy.discretisation.basis, self.trace.graph, []
        if basis.axes is None and basis.space.intervals:
            return []
        longest = max((axis.count for axis in (basis.axes or {}).values()), default=0)
        cases = basis.size * self.greedy.discretisation.structure.iid.count
        most = cases * self.greedy.candidates / 4
        limits = min(most, cases * self.greedy.options * _SLIGHT), most
        resolution = _ACROSS * self.greedy.precision.scan, max(2 * longest, 64)
        for total in dict.fromkeys(own for own in self.value.sums if own.op in LOOPS):
            if math.prod(graph.draws[j] for j in graph.axes_of(*total.args)) < _FEWEST_DRAWS:
                continue
            forms, cut = post_decision_state(total.args[:-1])
            table = Table.of(total, forms, self._seen(cut), resolution, limits, self.size)
            if table is not None and (table.is_exact or self.trace.shares):
                tables.append(table)
                self.size += table.size
        return tables

    def _seen(self, cut: list[Node]) -> dict[Node, np.ndarray]:
        """The `cut` at a fixed sample of nodes, options and periods, each with two scan points."""
        if not cut:
            return {}
        trace, basis = self.trace, self.greedy.discretisation.basis
        period = trace.graph.input(STATE)
        sizes = basis.size, self.options.shape[1], self.points.shape[1], trace.problem.horizon or 1
        node, option, point, t = (_sample() * np.array(sizes)[:, None]).astype(int)
        x = rows_of(basis.nodes, torch.from_numpy(node[::2]))
        at = packed(basis.space.split(self.greedy.discretisation.structure.iid.some(x)))
        inputs = np.vstack([at.repeat(2, 1), self.options[:, option], self.points[:, point], t])
        outputs = trace.graph.substituted(cut, {trace.period: period})
        program = assemble(outputs, [*trace.states, *trace.options, *trace.shares, period])
        return dict(zip(cut, program(inputs), strict=True))

    def by_period(self, nodes: np.ndarray) -> tuple[Program, np.ndarray]:
        """What changes with the period, and its inputs: all else, at each option and node."""
        trace, key = self.trace, self.careful
        if key not in self._periodic:
            q, given = self.value.q, trace.states + trace.options
            lasting = lasting_nodes(q, self.careful)
            pairs = np.vstack(
                [np.tile(nodes, self.options.shape[1]), self.options.repeat(nodes.shape[1], 1)]
            )
            inputs = assemble(lasting, given, careful=self.careful)(pairs) if lasting else pairs[:0]
            self._periodic[key] = assemble([q], lasting, careful=self.careful), inputs
        return self._periodic[key]

    def _allowed(self) -> Program | None:
        """Which rows are within their bounds, if that leaves some out and no share matters."""
        trace = self.trace
        if not (trace.shares and trace.options) or trace.allowed.op == "const":
            return None
        node = trace.allowed | ~trace.bounds_are_sound
        return None if node.reads & SHARE else assemble([node], trace.states + trace.options)

    def data(self, outlook: Outlook, t: int, tables: list[Table]) -> np.ndarray:
        """What the programs read, with these tables filled in."""
        key = self, t, tuple(tables)
        if key not in outlook.kept:
            size = max((own.start + own.size for own in tables), default=self.value.size)
            data = self.value.data(outlook.future, size)
            data[0] = t
            for table in tables:
                table.fill(data)
            outlook.kept[key] = data
        return outlook.kept[key]

    def entries(self, future: Fitted, carried: bool | None) -> tuple[Program, int]:
        """The program that stores a choice's successors, and their count, or 0 for a dense row."""
        trace, graph = self.trace, self.trace.graph
        listed = self.value.entries(future, carried)
        draws = math.prod(graph.draws[j] for j in graph.axes_of(*listed.args))
        entries, size = draws * len(listed.args) // 2, future.basis.size
        if size <= 2 * entries:
            listed, entries = graph.apply("row", *listed.args, size), 0
        return assemble([listed], trace.states + trace.options + trace.shares), entries
