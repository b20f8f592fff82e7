"""A graph of operations on single numbers, in which equal expressions are one node.

Every number is a float64: a truth is 0 or 1, and a whole number is exact up to 2⁵³. Nothing here
reorders arithmetic, so a comparison at a threshold comes out as it does in torch.
"""

import contextlib
import math
import operator
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

STATE, OPTION, SHARE, SWEEP, DRAW = 1, 2, 4, 8, 16
"""What a node can depend on: the state, a discrete action, a continuous action, what changes from
sweep to sweep (the values and the period), and a shock. Each shock axis has a higher bit too."""

_MOST_NODES = 50_000
MEANS = ("exponential", "tail")
"""Of pairs of a value and a weight over the draws, with a last argument as their parameter."""
LOOPS = ("sum", "list", "row", *MEANS)
"""Over the draws: the sum of a term times a weight; all the values of pairs of a node and a weight;
and those weights added up by node, in a row as long as the last argument says."""
_READS = ("datum", "read", "look", "lerp", "window")
SHAPED = ("lerp", "window")
"""The reads whose last number is a part of their structure."""
_TRUTHS = frozenset({"lt", "le", "eq"})
_FOLDED: dict[str, Callable[..., Any]] = {
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "lt", "le", "eq")},
    "min": np.minimum,
    "max": np.maximum,
    "abs": abs,
}


class Untraceable(BaseException):
    """The reason why there is no graph. It passes through a model's `except Exception`."""


@contextlib.contextmanager
def or_untraceable() -> Iterator[None]:
    """A model that torch can run must not fail for what goes wrong in recording it."""
    try:
        yield
    except (Warning, MemoryError):
        raise
    except Exception as error:
        raise Untraceable(f"recording it raised {type(error).__name__}: {error}") from error


class Node:
    """One number. Unless it is NaN, it lies in [`low`, `high`], and is `whole` if that is set."""

    __slots__ = ("args", "data", "graph", "high", "low", "number", "op", "reads", "whole")

    def __init__(self, graph: "Graph", op: str, args: tuple["Node", ...], data: Any) -> None:
        self.graph, self.op, self.args, self.data = graph, op, args, data
        self.number, self.reads = len(graph.nodes), 0
        for arg in args:
            self.reads |= arg.reads
        if op == "draw":
            self.reads |= DRAW | 2 * DRAW << data[0]
        elif op in _READS:
            self.reads |= SWEEP
        elif op in LOOPS:
            self.reads &= DRAW - 1
        self.low, self.high, self.whole = _extent(op, args)

    @property
    def value(self) -> float | None:
        """The number, if this is a constant."""
        return self.data if self.op == "const" else None

    @property
    def is_truth(self) -> bool:
        return self.whole and self.low >= 0 and self.high <= 1

    def __add__(self, other: Any) -> "Node":
        return self.graph.apply("add", self, other)

    def __sub__(self, other: Any) -> "Node":
        return self.graph.apply("sub", self, other)

    def __rsub__(self, other: Any) -> "Node":
        return self.graph.apply("sub", other, self)

    def __mul__(self, other: Any) -> "Node":
        return self.graph.apply("mul", self, other)

    def __truediv__(self, other: Any) -> "Node":
        return self.graph.apply("div", self, other)

    def __rtruediv__(self, other: Any) -> "Node":
        return self.graph.apply("div", other, self)

    def __neg__(self) -> "Node":
        return self * -1.0

    def __abs__(self) -> "Node":
        return self.graph.apply("abs", self)

    def __lt__(self, other: Any) -> "Node":
        return self.graph.apply("lt", self, other)

    def __le__(self, other: Any) -> "Node":
        return self.graph.apply("le", self, other)

    def __gt__(self, other: Any) -> "Node":
        return self.graph.apply("lt", other, self)

    def __ge__(self, other: Any) -> "Node":
        return self.graph.apply("le", other, self)

    def __or__(self, other: Any) -> "Node":
        return self.graph.apply("max", self, other)

    def __and__(self, other: Any) -> "Node":
        return self.graph.apply("min", self, other)

    def __invert__(self) -> "Node":
        if self.op == "sub" and self.args[0].value == 1 and self.args[1].is_truth:
            return self.args[1]
        return 1.0 - self

    __radd__, __rmul__ = __add__, __mul__

    def equals(self, other: Any) -> "Node":
        return self.graph.apply("eq", self, other)

    def map(self, op: str, *others: Any) -> "Node":
        return self.graph.apply(op, self, *others)

    def pick(self, if_so: Any, if_not: Any) -> "Node":
        """`torch.where`, with this node as the condition."""
        return self.graph.apply("where", self, if_so, if_not)

    def provided(self, truth: "Node") -> "Node":
        """NaN, which marks a fault, unless `truth` holds."""
        return self.graph.apply("provided", self, truth)

    def unless(self, truth: "Node", seldom: "Node") -> "Node":
        """`seldom` where `truth` fails. It is worked out only then."""
        return self.graph.apply("usually", truth, self, seldom)

    def clamp(self, low: Any, high: Any) -> "Node":
        return self.map("max", low).map("min", high)


class Graph:
    """The nodes, in the order in which they were made, and the fixed tables that they read."""

    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self.tables: list[np.ndarray] = []
        self.draws: dict[int, int] = {}
        """The number of draws on each shock axis."""
        self._known: dict[Any, Any] = {}
        self.constant(0.0)  # Node 0, so that torch's padding with zeros means zero.

    def input(self, reads: int, span: tuple[float, float] | None = None) -> Node:
        """A new input. With a `span`, it is a whole number between those two."""
        node = self._node("input", (), len(self.nodes))
        node.reads = reads
        if span is not None:
            (node.low, node.high), node.whole = span, True
        return node

    def constant(self, value: float) -> Node:
        value = float(value)
        key = value if value and value == value else repr(value)  # Tells 0 from -0; NaN is itself.
        node = self._known.get(key)
        if node is None:
            node = self._known[key] = self._node("const", (), value)
            node.whole = value.is_integer()
            if value == value:
                node.low = node.high = value
        return node

    def table(self, entries: np.ndarray) -> int:
        """The number of a new table."""
        self.tables.append(np.array(entries, np.float64).reshape(-1))
        return len(self.tables) - 1

    def gather(self, table: int, index: Node) -> Node:
        """An entry of a table, or NaN if it has none at `index`."""
        entries = self.tables[table]
        if index.value is not None:
            inside = 0 <= index.value < len(entries)
            return self.constant(entries[int(index.value)] if inside else math.nan)
        return self._spanned(self._unique("gather", (index,), table), table)

    def _spanned(self, node: Node, table: int) -> Node:
        """A node is told that it is one of a table's entries."""
        node.low, node.high, node.whole = self.cached(Graph._span, self, table)
        return node

    def _span(self, table: int) -> tuple[float, float, bool]:
        entries = self.tables[table]
        if not len(entries) or math.isnan(low := float(entries.min())):
            return -math.inf, math.inf, False
        return low, float(entries.max()), low % 1 == 0 and bool((entries == entries.round()).all())

    def rank(self, table: int, value: Node) -> Node:
        """How many entries of an increasing table are at most `value`; all, if that is NaN."""
        if not len(self.tables[table]):
            return self.constant(0)
        node = self._unique("rank", (value,), table)
        node.low, node.high, node.whole = 0.0, float(len(self.tables[table])), True
        return node

    def place(self, table: int, value: Node) -> Node:
        """The position of `value` among a table's increasing entries, linear between two."""
        node = self._unique("place", (value,), table)
        node.low, node.high = 0.0, len(self.tables[table]) - 1.0
        return node

    def datum(self, place: int) -> Node:
        """One entry of the data that each sweep brings."""
        return self._unique("datum", (), (place,))

    def read(self, start: int, count: int, index: Node) -> Node:
        """Like `gather`, from `count` entries of that data."""
        return self._unique("read", (index,), (start, count))

    def look(self, start: int, count: int, step: int, index: Node, *weights: Node) -> Node:
        """The weighted sum of what `read` gives at `index` and `step` further on."""
        return self._unique("look", (index, *weights), (start, count, step))

    def lerp(
        self, start: int, count: int, step: int, index: Node, position: Node, degree: int
    ) -> Node:
        """Bézier curves of a `degree` on the entries that are `step` apart from `index` on."""
        return self._unique("lerp", (index, position), (start, count, step, degree))

    def window(
        self, start: int, count: int, step: int, index: Node, rows: list[Node], columns: list[Node]
    ) -> Node:
        """A block of what `read` gives, whose rows are `step` apart, weighted along both sides."""
        return self._unique("window", (index, *rows, *columns), (start, count, step, len(rows)))

    def draw(self, axis: int, values: np.ndarray | list[Node]) -> Node:
        """The present draw's entry of `values`, which are numbers or else vary themselves."""
        self.draws[axis] = len(values)
        if len(values) == 1:
            return values[0] if isinstance(values[0], Node) else self.constant(values[0])
        if isinstance(values, list):
            if any(node.op != "const" for node in values):
                return self._unique("draw", tuple(values), (axis, None))
            values = np.array([node.data for node in values])
        table = self.table(values)
        return self._spanned(self._unique("draw", (), (axis, table)), table)

    def cached(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """A function of some of the graph's parts, worked out once."""
        if (function, arguments) not in self._known:
            self._known[function, arguments] = function(*arguments)
        return self._known[function, arguments]

    def axes_of(self, *nodes: Node) -> list[int]:
        return [j for j in sorted(self.draws) if any(n.reads & 2 * DRAW << j for n in nodes)]

    def apply(self, op: str, *given: Any) -> Node:
        """The operation `op` on nodes and numbers."""
        args = tuple([a if type(a) is Node else self.constant(a) for a in given])
        if op in _FOLDED and all(arg.op == "const" for arg in args):
            return self.constant(_FOLDED[op](*(arg.data for arg in args)))
        if op in ("add", "mul", "min", "max", "eq") and args[0].op == "const":
            args = args[::-1]
        return _simplified(op, args) or self._unique(op, args, None)

    def rebuilt(self, node: Node, args: Iterable[Node]) -> Node:
        """`node`'s operation on other arguments."""
        args = tuple(args)
        if all(map(operator.is_, args, node.args)):
            return node
        if node.op in _READS or node.op == "draw":
            return self._unique(node.op, args, node.data)
        if node.op in ("gather", "rank", "place"):
            return getattr(self, node.op)(node.data, args[0])
        return self.apply(node.op, *args)

    def substituted(self, outputs: list[Node], changes: Mapping[Node, Node]) -> list[Node]:
        """The `outputs`, with some nodes on the way to them replaced."""
        new = dict(changes)
        for node in ordered(outputs, changes):
            new[node] = self.rebuilt(node, [new[arg] for arg in node.args])
        return [new[node] for node in outputs]

    def _unique(self, op: str, args: tuple[Node, ...], data: Any) -> Node:
        node = self._known.get((op, args, data))
        if node is None:
            node = self._known[op, args, data] = self._node(op, args, data)
        return node

    def _node(self, op: str, args: tuple[Node, ...], data: Any) -> Node:
        if len(self.nodes) >= _MOST_NODES:
            raise Untraceable(f"one step takes more than {_MOST_NODES:,} operations")
        self.nodes.append(Node(self, op, args, data))
        return self.nodes[-1]


def ordered(
    outputs: Iterable[Node],
    known: Iterable[Node] = (),
    needs: Callable[[Node], Sequence[Node]] = operator.attrgetter("args"),
) -> list[Node]:
    """All that the `outputs` need beyond the `known` nodes, each soon after what it `needs`."""
    seen, order = set(known), []
    path: list[tuple[Any, Iterator[Node]]] = [(None, iter(outputs))]
    while path:
        for node in path[-1][1]:
            if node not in seen:
                seen.add(node)
                path.append((node, iter(needs(node))))
                break
        else:
            order.append(path.pop()[0])
    return order[:-1]


def _simplified(op: str, args: tuple[Node, ...]) -> Node | None:
    """An existing node with the same result, NaN included."""
    a, b = args[0], args[-1]
    if op in ("where", "usually"):
        if a.op == "const":
            return args[1] if a.data else b
        return b if args[1] is b else None
    if op in ("floor", "round", "trunc"):
        return a if a.whole else None
    if op == "abs":
        return a if a.low >= 0 else None
    if op in ("min", "max") and a is b:
        return a
    if op == "eq" and a is b and a.op == "input" and a.whole:
        return a.graph.constant(1)
    if op in ("lt", "le") and (a.low > b.high or (op == "lt" and a.low == b.high)):
        return a.graph.constant(0)
    if b.op != "const":
        return None
    if op == "provided":
        return a if b.data else a.graph.constant(math.nan)
    if (op in ("add", "sub") and b.data == 0) or (op in ("mul", "div") and b.data == 1):
        return a
    if (op == "min" and a.high <= b.data) or (op == "max" and a.low >= b.data):
        return a
    return None


def _extent(op: str, args: tuple[Node, ...]) -> tuple[float, float, bool]:
    """Rounding is monotone, so the same operation on the ends bounds the result."""
    if op in _TRUTHS:
        return 0.0, 1.0, True
    if not args:
        return -math.inf, math.inf, False
    if op == "provided":
        return args[0].low, args[0].high, args[0].whole
    a, b = args[-2:] if op == "where" else (args[0], args[-1])
    low, high, whole = -math.inf, math.inf, a.whole and b.whole
    if op == "add":
        low, high = a.low + b.low, a.high + b.high
    elif op == "sub":
        low, high = a.low - b.high, a.high - b.low
    elif op == "mul":
        ends = a.low * b.low, a.low * b.high, a.high * b.low, a.high * b.high
        if all(end == end for end in ends):
            low, high = min(ends), max(ends)
    elif op in ("min", "max"):
        extreme = min if op == "min" else max
        low, high = extreme(a.low, b.low), extreme(a.high, b.high)
    elif op == "where":
        low, high = min(a.low, b.low), max(a.high, b.high)
    elif op == "abs":
        low, high = 0.0, max(-a.low, a.high)
    elif op in ("floor", "round", "trunc"):
        low, whole = a.low // 1, True
        high = a.high // 1 if op == "floor" else -(-a.high // 1)
    else:
        whole = False
    return (low if low == low else -math.inf), (high if high == high else math.inf), whole
