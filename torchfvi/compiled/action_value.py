"""The action value as a node, and the transition weights, for one kind of future."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, reduce

import numpy as np
import torch
from torch import Tensor

from torchfvi.approximation.basis import Basis, Weights
from torchfvi.approximation.fitted import Fitted, Geometric
from torchfvi.approximation.trend import Detrended, Trend
from torchfvi.bellman.discretisation import Outlook
from torchfvi.bellman.trace import Trace
from torchfvi.compiled.instructions import SPAN
from torchfvi.compiled.preferences import preferred
from torchfvi.model.screening import towering
from torchfvi.tracing.graph import DRAW, LOOPS, Node, ordered
from torchfvi.tracing.plan import addends, extreme_terms
from torchfvi.tracing.recorder import Recorder

_COPIES = 3
"""Where some nodes are dead: the values with NaN there, with zero there, and which are live."""


def has_holes(future: object) -> bool:
    """Whether there are dead nodes that change the weights of their neighbours."""
    return isinstance(future, Fitted) and future.may_be_dead and bool(future.basis.space.intervals)


def node_tables(future: Fitted) -> list[Tensor]:
    """All that a fit with dead nodes looks up."""
    return [
        own
        for name, own in sorted(vars(future).items())
        if isinstance(own, Tensor) and name[0] != "_"
    ]


@dataclass
class _Factor:
    """A point's weights in one factor of the basis, and where their nodes are in the table."""

    offsets: list[Node]
    weights: list[Node]
    step: int | None
    """From each node to the next, if that is always the same."""

    def position(self) -> Node | None:
        """The point's place among the cells, if the weights are Bernstein's polynomials of that."""
        degree, share = len(self.weights) - 1, self.weights[-1]
        share = share.args[0] if degree == 2 and share.op == "mul" else share
        if degree not in (1, 2) or self.step is None or share.op != "sub":
            return None
        (place, cell), rest = share.args, 1 - share
        weights = [rest, share] if degree == 1 else [rest * rest, 2 * share * rest, share * share]
        # The end of the last cell is the start of one more, whose other entries have no weight.
        is_cell = cell in (place.map("floor"), place.map("floor").map("min", place.high - 1))
        is_start = self.offsets[0] is cell * degree * self.step
        return place if is_cell and is_start and self.weights == weights else None

    def unscaled(self) -> tuple["_Factor", Node]:
        """Without a factor that all the weights share, as they do if they were normalised."""
        last = self.weights[-1]
        scale, one = last.args[-1] if last.op == "mul" else None, last.graph.constant(1)
        if all(w is scale or (w.op == "mul" and w.args[1] is scale) for w in self.weights):
            weights = [one if w is scale else w.args[0] for w in self.weights]
            return _Factor(self.offsets, weights, self.step), last.args[1]
        return self, one


def _suit_a_window(rows: _Factor, columns: _Factor) -> bool:
    return len(rows.weights) >= 3 and 2 * len(columns.weights) >= SPAN


class ActionValue:
    """`q` reads the data: the period, the future's values, and `size` numbers in all."""

    def __init__(self, trace: Trace, outlook: Outlook) -> None:
        self.trace, self.graph, future, step = trace, trace.graph, outlook.future, trace.step
        self.recorder = Recorder(self.graph)
        successor = trace.successor(outlook.backup.held)
        valid = [ok for _, _, ok in successor]
        self.valid = reduce(Node.__and__, valid)
        self.columns = [self.recorder.symbol(x, node.provided(ok)) for x, node, ok in successor]
        self.size = self._padded = 1
        if isinstance(future, Geometric):
            logs = self._fitted(future.logs, valid)
            later = logs.equals(-math.inf).pick(logs, logs.map("exp"))
        elif isinstance(future, Fitted):
            later = self._fitted(future, valid)
            if isinstance(future, Detrended):
                later += self._trend(future.trend)
        else:
            later = self.recorder.node(self.recorder.trace(future.at, self.columns))
            later = later.provided(self.valid & self.recorder.sound())
        now, risky = addends(
            step.reward.provided(step.sound) if step.sound.reads & DRAW else step.reward
        )
        self.sums = [trace.expect(risky)]
        """The loops over the draws."""
        self.reward = now + self.sums[0]
        if not step.sound.reads & DRAW:
            self.reward = self.reward.provided(step.sound)
        if trace.problem.recursive is not None:
            q = preferred(trace, self.reward, later, future.may_be_dead)
            self.sums = [node for node in ordered([q]) if node.op in LOOPS]
            self.q = self._screened(lambda reward: q.provided(reward.equals(reward)))
            return
        carry = step.carry() * trace.problem.bias
        if carry.reads & DRAW:
            later, carry = (carry > 0).pick(carry * later, carry), self.graph.constant(1)
        self.sums.append(trace.expect(later))
        later = self.sums[1]
        if later.op == "sum" and isinstance(future, Fitted) and future.frontier is not None:
            # Many actions end in death there, which an extreme draw shows at once.
            signs = (own.equals(-math.inf) for own in [self.reward, *extreme_terms(later)])
            later = self.graph.constant(-math.inf).unless(reduce(Node.__or__, signs), later)
        later = (carry > 0).pick(carry * later, carry)
        self.q = self._screened(lambda reward: reward + later)

    def _screened(self, total: Callable[[Node], Node]) -> Node:
        """The `total` for the reward. As in `Screen`, a pole on a bound is infeasible."""
        trace, reward, huge = self.trace, self.reward, towering(torch.float64)
        middle = dict.fromkeys(trace.shares, self.graph.constant(0.5))
        inner = abs(self.graph.substituted([reward], middle)[0])
        large = (reward >= huge) & (reward < math.inf)
        pole = ~reward.equals(reward) & (trace.on_bound | trace.overshot)
        pole |= large & trace.on_bound & (reward > inner * huge) & (inner > 0)
        unclear = large & (trace.overshot | (trace.on_bound & ~((inner > 0) & (inner < math.inf))))
        ruled_out = pole | reward.equals(-math.inf)
        careful = ruled_out.pick(-math.inf, total(reward).provided(~unclear))
        quick = trace.allowed.pick(total(reward.provided(reward < huge)), -math.inf)
        return quick.unless(quick.equals(quick), careful).provided(trace.bounds_are_sound)

    def _fitted(self, future: Fitted, valid: list[Node]) -> Node:
        basis, graph = future.basis, self.graph
        self.factors = [self._factor(basis, k) for k in range(len(basis.factors))]
        for own, factor in zip(self.factors, basis.factors, strict=True):
            if factor.columns[0] in basis.space.discretes:  # The search for an index loses a NaN.
                own.offsets = [own.offsets[0].provided(valid[factor.columns[0]])]
        # The last node of an axis has neighbours of no weight, which may lie beyond the table.
        self.size = self._padded = 1 + basis.size + 2 * sum(basis.strides) + SPAN
        blended = [own.unscaled() for own in self.factors if own.weights]
        position = blended[-1][0].position() if blended else None
        placed = [
            own
            for own in self.factors
            if own.step is not None and not (position and own.offsets is blended[-1][0].offsets)
        ]
        base = sum(
            sorted((own.offsets[0] for own in placed), key=lambda node: node.reads),
            graph.constant(0),
        )
        room = self.size - 1

        def fit(table: int) -> Node:
            total = self._blend([own for own, _ in blended], base, table * room, basis.size)
            return math.prod((scale for _, scale in blended), start=total)

        value = fit(0)
        if not has_holes(future):
            return value
        self.size = self._padded = 1 + _COPIES * room
        for table in node_tables(future):
            self.recorder.bind(table, partial(graph.read, self.size, len(table)))
            self.size += len(table)
        careful = self.recorder.node(self.recorder.trace(future.at, self.columns))
        self.recorder.sound()
        careful = careful.provided(self.valid)
        if future.frontier is None and basis.is_local:
            # The fit over the live nodes is a ratio, but for points within rounding of a dead one.
            least = 1e-6 + 8 * sum(axis.rounding for axis in (basis.axes or {}).values())
            is_dead = (live := fit(2)).equals(0)
            ratio = is_dead.pick(-math.inf, fit(1) / live)
            careful = ratio.unless(is_dead | (live > least), careful)
        # Only a continuous fit has weight on every node around a point.
        return value.unless(value.equals(value), careful) if basis.continuous else careful

    def _trend(self, trend: Trend) -> Node:
        """Its numbers end the data, so that one program serves all periods and rounds."""
        symbols = []
        for part in trend.parts:
            start, self.size = self.size, self.size + part.numel()
            nodes = [self.graph.datum(place) for place in range(start, self.size)]
            symbols.append(self.recorder.symbol(part, nodes) if nodes else part)
        found = self.recorder.trace(Trend(*symbols).at, self.trace.problem.states, self.columns)
        return self.recorder.node(found).provided(self.valid & self.recorder.sound())

    def _factor(self, basis: Basis, k: int) -> _Factor:
        factor, stride = basis.factors[k], basis.strides[k]
        index, weights = self._listed(self.recorder.trace(factor.weights, self.columns))
        periodic = any(
            basis.space.intervals[i].periodic for i in factor.columns if i in basis.space.intervals
        )
        even = len(index) == 1 or (factor.consecutive and not periodic)
        return _Factor([node * stride for node in index], weights, stride if even else None)

    def _listed(self, weights: Weights) -> tuple[list[Node], list[Node]]:
        self.recorder.sound()  # The library's own indices are within their tables.
        index, weight = ([] if t is None else list(self.recorder.nodes(t).flat) for t in weights)
        return index, weight

    def _blend(self, factors: list[_Factor], base: Node, shift: int, count: int) -> Node:
        """The weighted sum of the values, one factor at a time, from the node `base` + `shift`."""
        if not factors:
            return self.graph.read(1 + shift, count, base)
        own, *rest = factors
        weights, terms = own.weights, []
        if not rest and own.step and (position := own.position()):
            return self.graph.lerp(1 + shift, count, own.step, base, position, len(weights) - 1)
        if own.step and len(rest) == 1 and rest[0].step == 1 and _suit_a_window(own, rest[0]):
            start, columns = 1 + shift, rest[0].weights
            for k in range(0, len(columns), SPAN):
                part = columns[k : k + SPAN]
                terms.append(self.graph.window(start + k, count, own.step, base, weights, part))
            return reduce(Node.__add__, terms)
        if own.step is not None and not rest:
            for j in range(0, len(weights) - 1, 2):
                start = 1 + shift + j * own.step
                terms.append(self.graph.look(start, count, own.step, base, *weights[j : j + 2]))
        for j in range(2 * len(terms), len(weights)):
            at = (
                (base + own.offsets[j], shift) if own.step is None else (base, shift + j * own.step)
            )
            terms.append(weights[j] * self._blend(rest, *at, count))
        return reduce(Node.__add__, terms)

    def data(self, future: object, size: int) -> np.ndarray:
        """The data for a future of this kind, with room for `size` numbers."""
        data, future = np.zeros(size), future.logs if isinstance(future, Geometric) else future
        if isinstance(future, Fitted):
            values = future.values.detach().numpy()
            data[1 : 1 + len(values)] = values
            if has_holes(future):  # NaN picks out the few points that touch a dead node.
                dead, copies = values == -math.inf, data[1 : self._padded].reshape(_COPIES, -1)
                marked = np.where(dead, math.nan, values), np.where(dead, 0, values), ~dead
                copies[:, : len(values)] = marked
                tables = [table.detach().numpy() for table in node_tables(future)]
                data[self._padded : self.size] = np.concatenate(tables)
        if isinstance(future, Detrended):
            parts = [own.numpy(force=True).ravel() for own in future.trend.parts]
            data[self._padded : self.size] = np.concatenate(parts)
        return data

    def entries(self, future: Fitted, carried: bool | None) -> Node:
        """Each draw's nodes and weights, which hold the carry unless `carried` is None."""
        trace, step, recorder = self.trace, self.trace.step, self.recorder
        if has_holes(future):
            for table, start in zip(node_tables(future), self._starts(future), strict=True):
                recorder.bind(table, partial(self.graph.read, start, len(table)))
            pairs = list(
                zip(
                    *self._listed(recorder.trace(future.basis.weights, self.columns, future.dead)),
                    strict=True,
                )
            )
        else:
            pairs = [(self.graph.constant(0), self.graph.constant(1))]
            for own in sorted(self.factors, key=lambda own: len(own.weights)):
                weights = own.weights or [self.graph.constant(1)]
                pairs = [
                    (i + j, v * w)
                    for i, v in pairs
                    for j, w in zip(own.offsets, weights, strict=True)
                ]
        scale = self.graph.constant(1) if carried is None else step.carry(carried)
        read = [scale, *(node for pair in pairs for node in pair)]
        scale *= math.prod(trace.chance(*read))
        # Only a choice that is worth -inf has an invalid next state, and its row is unused.
        # A shock that moves no weight must not get a loop for that check alone.
        is_drawn = self.graph.axes_of(self.valid, *read) == self.graph.axes_of(*read)
        counts = (scale > 0) & (self.valid if is_drawn else 1)
        listed = [node for i, w in pairs for node in (i, counts.pick(w * scale, 0))]
        return self.graph.apply("list", *listed)

    def _starts(self, future: Fitted) -> list[int]:
        lengths = [len(table) for table in node_tables(future)]
        return [self._padded + sum(lengths[:k]) for k in range(len(lengths))]
