"""From a graph to the layout of a program for the machine.

Each node is computed in the outermost place that can hold it: once per program, per row, per
candidate action or per draw. Nothing here may look at a table, or at a constant but for NaN.
"""

import ctypes
import math
import operator
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import cache, reduce
from typing import Any, NamedTuple, cast

import numpy as np

from torchfvi.compiled import instructions as op
from torchfvi.compiled.loading import kernels
from torchfvi.tracing.graph import (
    DRAW,
    LOOPS,
    MEANS,
    OPTION,
    SHAPED,
    SHARE,
    STATE,
    Graph,
    Node,
    Untraceable,
    ordered,
)

_LARGEST_JOINT, _MOST_KEPT = 2**20, 2**14
_FEW = 12
"""Without a loop, an exception repays moving its lanes to the front if one in so many needs it."""
_SAME = -0.0, 1.0, -0.0, -math.inf, math.inf
_COSTS = dict.fromkeys((op.READ, op.GATHER, op.DIV, op.SQRT), 4) | {op.WINDOW: 100}
_COSTS |= dict.fromkeys((op.LOOK, op.LERP), 7) | dict.fromkeys((op.RANK, op.PLACE, op.KEEP), 16)
_COSTS |= dict.fromkeys((op.EXP, op.EXP2, op.LOG), 12)
_COSTS |= dict.fromkeys((op.LIBRARY, op.CALL, op.POW, op.FMOD), 120)
"""In additions, each of which takes about 0.15 ns."""
_READERS = {"look": op.LOOK, "lerp": op.LERP, "window": op.WINDOW}
_READERS |= {"rank": op.RANK, "place": op.PLACE}


class Layout(NamedTuple):
    """A program with gaps. A node is given by its place among those of the graph's structure."""

    words: np.ndarray
    numbers: np.ndarray
    cost: float
    scalars: list[tuple[int, int, float, tuple[int, ...] | None]]
    """A place among the numbers, the node, its sign, and the axes of its draws if it has any."""
    operands: list[tuple[int, int]]
    """A place among the words, and the node that decides those from there on."""


def laid_out(
    outputs: Sequence[Node],
    row: Sequence[Node],
    rest: Sequence[Node],
    careful: bool,
    places: dict[Node, int],
) -> Layout:
    """The layout for `assemble`, whose nodes have these `places`."""
    return _Assembler(outputs, row, rest, careful, places).layout()


def picks(graph: Graph, axes: tuple[int, ...], axis: int) -> np.ndarray:
    """For each draw of a loop over the `axes`, its place on one of them."""
    return np.indices([graph.draws[j] for j in axes])[axes.index(axis)].ravel()


@dataclass
class _Instruction:
    """Its registers are still numbered as if there were no end of them."""

    code: int
    target: int
    sources: Sequence[int] = ()
    words: list[Any] = field(default_factory=list)
    """Numbers, or else a node that stands for the word and any that it decides after it."""


class _Negated(NamedTuple):
    node: Node


def _is_scalar(node: Node) -> bool:
    """Whether a node is the same in every lane, and known before any sweep."""
    return node.op == "const" or (node.reads >= DRAW and not node.reads & (DRAW - 1))


class _Assembler:
    def __init__(
        self,
        outputs: Sequence[Node],
        row: Sequence[Node],
        rest: Sequence[Node],
        careful: bool,
        places: dict[Node, int],
    ) -> None:
        self.careful, self.places = careful, places
        self.graph, self.outputs, self.rows = outputs[0].graph, outputs, len(row)
        self.numbers: list[float] = []
        self.scalars: list[Any] = []
        self.stored: dict[Any, int] = {}
        self.kept, self.cost, self.repeats = 0, 0.0, 1
        self.inputs = self.count = len(row) + len(rest)
        self.constants: dict[Node, int] = {}
        self.code: list[_Instruction] = []
        self.loops: list[tuple[int, int]] = []
        self.axes: tuple[int, ...] = ()
        self.forms: dict[Node, tuple[int, Sequence[Node], Any]] = {}
        known = {node: j for j, node in enumerate([*row, *rest])}
        self.given = set(known)
        varying = reduce(operator.or_, (node.reads for node in rest), 0)
        self.block([n for n in self.schedule(outputs, known) if not n.reads & varying], known)
        self.candidate = len(self.code)
        self.results = self.block(outputs, known)

    def form(self, node: Node) -> tuple[int, Sequence[Node], Any]:
        """The instruction that gives a node, the nodes that it needs first, and its details."""
        if node not in self.forms:
            hasty = node.op == "usually" and not self.careful
            self.forms[node] = _hasty(*node.args[:2]) if hasty else _form(node, self.given)
        return self.forms[node]

    def schedule(self, outputs: Iterable[Node], known: dict[Node, int]) -> list[Node]:
        """The nodes that need an instruction, each soon after those that it reads."""

        def needs(node: Node) -> Sequence[Node]:
            own = () if node.op == "const" else self.form(node)[1]
            return (
                [n for n in self.schedule(own, known) if n.reads < DRAW]
                if node.op in LOOPS
                else own
            )

        return [node for node in ordered(outputs, known, needs) if node.op != "const"]

    def block(self, outputs: Sequence[Node], known: dict[Node, int]) -> list[int]:
        """Write the instructions for the `outputs`, and give their registers."""
        for node in self.schedule(outputs, known):
            code, needs, details = self.form(node)
            if node.op in LOOPS:
                known[node] = self.loop(node, known)
            elif details is _SAME:
                known[node] = self.register(needs[0], known)
            elif code == op.SKIP:
                known[node] = self.exception(node, known)
            else:
                sources = [self.register(need, known) for need in needs]
                known[node] = self.emit(code, sources, self.words(node, code, details))
        return [self.register(node, known) for node in outputs]

    def register(self, node: Node, known: dict[Node, int]) -> int:
        if node.op == "const" and node not in self.constants:
            self.constants[node], self.count = self.count, self.count + 1
        return self.constants[node] if node.op == "const" else known[node]

    def emit(self, code: int, sources: Sequence[int], words: list[int], target: int = -1) -> int:
        if target < 0:
            target, self.count = self.count, self.count + 1
        self.code.append(_Instruction(code, target, sources, words))
        self.cost += self.repeats * _COSTS.get(code, 1)
        return target

    def loop(self, node: Node, known: dict[Node, int]) -> int:
        total, lost = (self.emit(op.FILL, (), [self.scalar(0.0)]) for _ in range(2))
        self.axes = tuple(self.graph.axes_of(*node.args))
        start, before = len(self.code), self.repeats
        draws = math.prod(self.graph.draws[j] for j in self.axes)
        kept = draws * (len(node.args) - 1) if node.op in MEANS else 0
        if draws > _LARGEST_JOINT or kept > _MOST_KEPT:
            raise Untraceable(f"one expectation has {draws:,} terms")
        self.repeats, self.kept = before * draws, max(self.kept, kept)
        inner, (*terms, last) = dict(known), node.args
        if node.op == "sum":
            self.emit(op.ACCUMULATE, [*self.block(terms, inner), lost], [self.scalar(last)], total)
        elif node.op == "row":
            for pair in zip(terms[::2], terms[1::2], strict=True):
                self.emit(op.SCATTER, self.block(pair, inner), [0, cast(int, last)], total)
        elif node.op in MEANS:
            for k, pair in enumerate(zip(terms[::2], terms[1::2], strict=True)):
                self.emit(op.KEEP, self.block(pair, inner), [k * draws, kept // 2], total)
        else:
            for k, arg in enumerate(node.args):
                self.emit(op.STORE, self.block([arg], inner), [k, len(node.args)], total)
        self.loops.append((start, len(self.code)))
        self.emit(op.REPEAT, [lost], [draws, start], total)
        self.repeats = before
        if node.op in MEANS:
            self.emit(op.MEAN, (), [self.scalar(last), kept // 2, MEANS.index(node.op)], total)
        return total

    def exception(self, node: Node, known: dict[Node, int]) -> int:
        sources = [self.register(arg, known) for arg in node.args[:2]]
        words, before, loops = [0, 0], self.repeats, len(self.loops)
        lanes = self.emit(op.SKIP, sources[:1], words)
        self.repeats *= node.args[1].op == "const"  # That is a short cut, and the rest is usual.
        sources += self.block(node.args[2:], dict(known))
        words[:], self.repeats = (1 if len(self.loops) > loops else _FEW, len(self.code)), before
        self.emit(op.RESUME, [lanes], [])
        return self.emit(op.WHERE, sources, [])

    def words(self, node: Node, code: int, details: Any) -> list[Any]:
        if code == op.LINE:
            return [*map(self.scalar, details[:3]), *(self.scalar(d) // 2 for d in details[3:])]
        if code in (op.FILL, op.SCALED):
            return [details, 1] if details.op == "datum" else [self.scalar(details)]
        if code == op.PICK:
            return picks(self.graph, self.axes, node.data[0]).tolist()
        return list(details)

    def scalar(self, given: Node | _Negated | float) -> int:
        node, sign = (given.node, -1.0) if isinstance(given, _Negated) else (given, 1.0)
        axes = self.axes if isinstance(node, Node) and node.op != "const" else None
        key = (node, sign, axes) if isinstance(node, Node) else repr(node)
        if key not in self.stored:
            self.stored[key] = len(self.numbers)
            if isinstance(node, Node):
                self.scalars.append((len(self.numbers), self.places[node], sign, axes))
                self.numbers += [0.0] * math.prod(self.graph.draws[j] for j in axes or ())
            else:
                self.numbers.append(node)
        return 2 * self.stored[key] + (axes is not None)

    def allocated(self) -> dict[int, int]:
        """A real register for each, reused once it is dead. A target is never its own source."""
        first, last = dict.fromkeys([*range(self.inputs), *self.constants.values()], -1), {}
        for k, instruction in enumerate(self.code):
            for register in (instruction.target, *instruction.sources):
                first.setdefault(register, k)
                last[register] = k
        end = len(self.code)
        for start, stop in [*self.loops, (self.candidate, end)]:
            last |= {r: stop for r, k in last.items() if first[r] < start <= k < stop}
        real = {register: j for j, register in enumerate(r for r in first if first[r] < 0)}
        free: list[int] = []
        count, lasting = len(real), {*real, *self.results}
        dying: dict[int, list[int]] = {}
        for register in last.keys() - lasting:
            dying.setdefault(last[register], []).append(register)
        for k, instruction in enumerate(self.code):
            if instruction.target not in real:
                real[instruction.target], count = (
                    (free.pop(), count) if free else (count, count + 1)
                )
            free += [real[register] for register in dying.get(k, ())]
        return {register: own * op.STRIDE for register, own in real.items()}

    def layout(self) -> Layout:
        real, header = self.allocated(), op.FIRST_OUTPUT + len(self.outputs)
        fills = [_Instruction(op.FILL, r, (), [self.scalar(n)]) for n, r in self.constants.items()]
        begin, spare = header + op.WIDTH * len(fills), max(real.values()) + op.STRIDE
        stages = [header, *(begin + op.WIDTH * k for k in (0, self.candidate, len(self.code)))]
        words: list[Any] = [kernels().machine.address, spare + op.SPARE + self.kept * op.LANES]
        words += [*stages, self.rows, self.inputs, len(self.outputs), spare]
        words += [real[r] for r in self.results]
        tail: list[int] = []
        for instruction in fills + self.code:
            sources, plain = [real[r] for r in instruction.sources], instruction.words
            if instruction.code == op.PICK:
                listed = [sources[k] for k in plain]
                sources, plain, tail = [], [stages[-1] + len(tail)], tail + listed
            elif instruction.code == op.WINDOW:
                rows, columns = plain[-1], len(sources) - 1 - plain[-1]
                plain = [*plain[:3], stages[-1] + len(tail)]
                tail += [rows, columns, *sources[1:]]
            elif instruction.code in (op.REPEAT, op.SKIP):
                plain = [plain[0], begin + op.WIDTH * plain[1]]
            words += [instruction.code, real[instruction.target], *[*sources, 0, 0, 0][:3]]
            words += [*plain, 0, 0, 0, 0, 0][:5]
        operands = [(k, self.places[word]) for k, word in enumerate(words) if type(word) is Node]
        words = [0 if type(word) is Node else word for word in words]
        arrays = np.array(words + tail, np.int64), np.array([*self.numbers, 0.0])
        return Layout(*arrays, self.cost + self.inputs, self.scalars, operands)


def _form(node: Node, given: set[Node]) -> tuple[int, Sequence[Node], Any]:
    """Neighbouring operations are fused, but none that made one of the `given` nodes."""
    name, args = node.op, node.args
    if name == "input":
        raise Untraceable("a result depends on what is not among its inputs")
    if _is_scalar(node) or name == "datum":
        return op.FILL, (), node
    if name in LOOPS or name == "usually":
        return op.SKIP, args[: {"sum": 1, "usually": 2}.get(name)], ()
    base, line = _as_line(node, given)
    if base is not node:
        return op.LINE, (base,), line
    if name == "add":
        for product, other in (args, args[::-1]):
            alike = product.op == "mul" and product.reads == node.reads and product not in given
            for term, factor in (product.args, product.args[::-1]) if alike else ():
                if _is_scalar(factor) or (factor.op == "datum" and factor not in given):
                    return op.SCALED, (term, other), factor
            if alike:
                return op.MULADD, (*product.args, other), ()
    if (
        name == "provided"
        and args[1].op == "lt"
        and args[1].args[0] is args[0]
        and args[1] not in given
    ):
        return op.BELOW, args[1].args, ()
    if name in ("read", "gather"):
        index, shift = args[0], cast(Any, 0)
        if index.op == "add" and index.whole and index not in given and index.args[1].op == "const":
            index, shift = index.args
        alike = not index.reads & (STATE | OPTION | SHARE)
        return op.READ if name == "read" else op.GATHER, (index,), (node, 0, shift, int(alike))
    if name in _READERS:
        return _READERS[name], args, (node, 0, 0, node.data[-1] if name in SHAPED else 0)
    if name in op.PLAIN:
        return op.PLAIN[name], args, ()
    if name in op.MATH:
        return op.LIBRARY, args, (op.MATH.index(name),)
    return (op.PICK, args, ()) if name == "draw" else (op.CALL, args, (_address(name),))


def _hasty(truth: Node, value: Node) -> tuple[int, Sequence[Node], Any]:
    if truth.op == "eq" and truth.args[0] is truth.args[1] is value:
        return op.LINE, (value,), _SAME
    return op.PROVIDED, (value, truth), ()


def _as_line(node: Node, given: set[Node]) -> tuple[Node, list[Any]]:
    """The node as clamp((base + p) · q + r, s, t), which rounds just as its operations do."""
    line: list[Any] = list(_SAME)
    for name, slot in (("min", 4), ("max", 3), ("add", 2), ("mul", 1), ("add", 0)):
        if node in given:
            break
        if node.op == "sub" and name == "add":
            first, second = node.args
            if _is_scalar(second):
                node, line[slot] = first, _Negated(second)
            elif _is_scalar(first) and slot:
                line[1:3] = -1.0, first
                return second, line
        elif node.op == name:
            for base, scalar in (node.args, node.args[::-1]):
                is_number = scalar.op == "const" and scalar.data == scalar.data
                if is_number if slot > 2 else _is_scalar(scalar):
                    node, line[slot] = base, scalar
                    break
    return node, line


@cache
def _address(name: str) -> int:
    """That of one of SciPy's special functions, for real numbers."""
    from scipy.special import cython_special

    label = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)
    pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    name = {"digamma": "psi"}.get(name, name)
    for own, capsule in cython_special.__pyx_capi__.items():
        signature = label(("PyCapsule_GetName", ctypes.pythonapi))(capsule)
        if own.removeprefix("__pyx_fuse_").lstrip("01") == name and b"e (double," in signature:
            return pointer(("PyCapsule_GetPointer", ctypes.pythonapi))(capsule, signature)
    raise Untraceable(f"there is no rule for {name}")
