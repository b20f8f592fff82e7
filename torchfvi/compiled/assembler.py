"""From a graph to a program for the machine.

Each node is computed in the outermost place that can hold it: once per program, per row, per
candidate action or per draw.
"""

import ctypes
import math
import operator
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import cache, reduce
from typing import Any

import numpy as np

from torchfvi.compiled import instructions as op
from torchfvi.compiled.loading import kernels
from torchfvi.compiled.pool import in_parts
from torchfvi.tracing.graph import DRAW, LOOPS, OPTION, SHARE, STATE, Node, Untraceable, ordered

NO_DATA = np.zeros(1)
_LARGEST_JOINT = 2**20
_SAME = -0.0, 1.0, -0.0, -math.inf, math.inf
_COSTS = dict.fromkeys((op.READ, op.GATHER, op.DIV, op.SQRT), 5) | {
    op.LOOK: 9,
    op.LERP: 9,
    op.RANK: 25,
}
_COSTS |= dict.fromkeys((op.EXP, op.EXP2, op.LOG), 12)
_COSTS |= dict.fromkeys((op.LIBRARY, op.CALL, op.POW, op.FMOD), 120)
"""In additions, each of which takes about 0.15 ns."""


@dataclass
class Program:
    """`inputs` in, and `outputs` out. `cost` is that of one lane, in additions."""

    words: np.ndarray
    numbers: np.ndarray
    outputs: int
    cost: float

    def __call__(self, inputs: np.ndarray, data: np.ndarray = NO_DATA, out: Any = None) -> Any:
        """The outputs [outputs, n] at the `inputs` [inputs, n]."""
        count = inputs.shape[1]
        out = np.empty((self.outputs, count)) if out is None else out
        if count == 1:
            kernels().apply(self.words, self.numbers, data, inputs, out, 0, 1)
        else:
            in_parts(
                kernels().apply, (self.words, self.numbers, data, inputs, out), count, self.cost
            )
        return out


def assemble(
    outputs: Sequence[Node], row: Sequence[Node], rest: Sequence[Node] = (), careful: bool = True
) -> Program:
    """What follows from the `row`'s inputs alone is kept while the `rest` of them vary.

    Unless `careful`, what is seldom needed is left out, and to need it is a fault.
    """
    return _Assembler(outputs, row, rest, careful).program()


@dataclass
class _Instruction:
    """Its registers are still numbered as if there were no end of them."""

    code: int
    target: int
    sources: Sequence[int] = ()
    words: list[int] = field(default_factory=list)


def _is_scalar(node: Node) -> bool:
    """Whether a node is the same in every lane, and known before any sweep."""
    return node.op == "const" or (node.reads >= DRAW and not node.reads & (DRAW - 1))


class _Assembler:
    def __init__(
        self, outputs: Sequence[Node], row: Sequence[Node], rest: Sequence[Node], careful: bool
    ) -> None:
        self.careful = careful
        self.graph, self.outputs, self.rows = outputs[0].graph, outputs, len(row)
        self.numbers: list[np.ndarray] = []
        self.size, self.cost, self.repeats = 0, 0.0, 1
        self.places: dict[Any, Any] = {}
        self.inputs = self.count = len(row) + len(rest)
        self.constants: dict[Node, int] = {}
        self.code: list[_Instruction] = []
        self.loops: list[tuple[int, int]] = []
        self.axes: list[int] = []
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
        self.axes, start, before = self.graph.axes_of(*node.args), len(self.code), self.repeats
        draws = math.prod(self.graph.draws[j] for j in self.axes)
        if draws > _LARGEST_JOINT:
            raise Untraceable(f"one expectation has {draws:,} terms")
        self.repeats *= draws
        inner = dict(known)
        if node.op == "sum":
            term = self.block(node.args[:1], inner)
            self.emit(op.ACCUMULATE, [*term, lost], [self.scalar(node.args[1])], total)
        elif node.op == "row":
            for pair in zip(node.args[:-1:2], node.args[1::2], strict=True):
                self.emit(op.SCATTER, self.block(pair, inner), [0, int(node.args[-1].data)], total)
        else:
            for k, arg in enumerate(node.args):
                self.emit(op.STORE, self.block([arg], inner), [k, len(node.args)], total)
        self.loops.append((start, len(self.code)))
        self.emit(op.REPEAT, [lost], [draws, start], total)
        self.repeats = before
        return total

    def exception(self, node: Node, known: dict[Node, int]) -> int:
        sources = [self.register(arg, known) for arg in node.args[:2]]
        words, before = [0, 0], self.repeats
        target, self.repeats = self.emit(op.SKIP, sources, words), 0
        self.emit(op.WHERE, sources + self.block(node.args[2:], dict(known)), [], target)
        words[1], self.repeats = len(self.code), before
        return target

    def words(self, node: Node, code: int, details: Any) -> list[int]:
        if code == op.LINE:
            return [*map(self.scalar, details[:3]), *(self.scalar(d) // 2 for d in details[3:])]
        if code == op.FILL:
            return [self.scalar(node)]
        if code == op.GATHER:
            table = self.graph.tables[node.data]
            return [self.stored((code, node.data), lambda: table), len(table), *details]
        if code == op.RANK:
            table, *layout = self.graph.cached(_bucketed, node.data)
            return [self.stored((code, node.data), lambda: table), *layout]
        if code == op.PICK:
            return self.picks(node.data[0]).tolist()
        return list(details)

    def picks(self, axis: int) -> np.ndarray:
        """For each draw of the present loop, its place on one axis."""
        return np.indices([self.graph.draws[j] for j in self.axes])[self.axes.index(axis)].ravel()

    def stored(self, key: Any, numbers: Any) -> int:
        """Where the result of `numbers()` begins among the program's."""
        if key not in self.places:
            self.numbers.append(numbers())
            self.places[key], self.size = self.size, self.size + len(self.numbers[-1])
        return self.places[key]

    def scalar(self, given: Node | float) -> int:
        if isinstance(given, Node) and given.op != "const":
            return 2 * self.stored((given, *self.axes), lambda: self.at_draws(given)) + 1
        value = given.data if isinstance(given, Node) else given
        return 2 * self.stored(repr(value), lambda: (value,))

    def at_draws(self, node: Node) -> np.ndarray:
        """A node that reads shocks alone, at each draw of the present loop."""
        graph = self.graph
        if node.op == "draw":
            return graph.tables[node.data[1]][self.picks(node.data[0])]
        inputs = {own: graph.input(1) for own in ordered([node]) if own.op == "draw"}
        program = assemble(graph.substituted([node], inputs), list(inputs.values()))
        return program(np.stack([self.at_draws(own) for own in inputs]))[0]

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

    def program(self) -> Program:
        real, header = self.allocated(), op.FIRST_OUTPUT + len(self.outputs)
        fills = [_Instruction(op.FILL, r, (), [self.scalar(n)]) for n, r in self.constants.items()]
        begin = header + op.WIDTH * len(fills)
        stages = [header, *(begin + op.WIDTH * k for k in (0, self.candidate, len(self.code)))]
        words = [kernels().machine.address, max(real.values()) + op.STRIDE, *stages]
        words += [self.rows, self.inputs, len(self.outputs), *(real[r] for r in self.results)]
        tail: list[int] = []
        for instruction in fills + self.code:
            sources, plain = [real[r] for r in instruction.sources], instruction.words
            if instruction.code == op.PICK:
                listed = [sources[k] for k in plain]
                sources, plain, tail = [], [stages[-1] + len(tail)], tail + listed
            elif instruction.code in (op.REPEAT, op.SKIP):
                plain = [plain[0], begin + op.WIDTH * plain[1]]
            words += [instruction.code, real[instruction.target], *[*sources, 0, 0, 0][:3]]
            words += [*plain, 0, 0, 0, 0, 0][:5]
        numbers = np.concatenate([*self.numbers, (0.0,)])
        return Program(
            np.array(words + tail, np.int64), numbers, len(self.outputs), self.cost + self.inputs
        )


def _form(node: Node, given: set[Node]) -> tuple[int, Sequence[Node], Any]:
    """Neighbouring operations are fused, but none that made one of the `given` nodes."""
    name, args = node.op, node.args
    if name == "input":
        raise Untraceable("a result depends on what is not among its inputs")
    if _is_scalar(node):
        return op.FILL, (), ()
    if name in LOOPS or name == "usually":
        return op.SKIP, args[: {"sum": 1, "usually": 2}.get(name)], ()
    base, line = _as_line(node, given)
    if base is not node:
        return op.LINE, (base,), line
    if name == "add":
        for product, other in (args, args[::-1]):
            alike = product.op == "mul" and product.reads == node.reads and product not in given
            if alike and not any(map(_is_scalar, product.args)):
                return op.MULADD, (*product.args, other), ()
    if (
        name == "provided"
        and args[1].op == "lt"
        and args[1].args[0] is args[0]
        and args[1] not in given
    ):
        return op.BELOW, args[1].args, ()
    if name in ("read", "gather"):
        index, shift = args[0], 0
        if index.op == "add" and index.whole and index not in given and index.args[1].op == "const":
            index, shift = index.args[0], int(index.args[1].data)
        details = shift, int(not index.reads & (STATE | OPTION | SHARE))
        if name == "read":
            return op.READ, (index,), (*node.data, *details)
        return op.GATHER, (index,), details
    if name in op.PLAIN:
        return op.PLAIN[name], args, ()
    if name in op.MATH:
        return op.LIBRARY, args, (op.MATH.index(name),)
    codes = {"look": op.LOOK, "lerp": op.LERP, "rank": op.RANK, "draw": op.PICK}
    return (codes[name], args, node.data) if name in codes else (op.CALL, args, (_address(name),))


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
                node, line[slot] = first, -second
            elif _is_scalar(first) and slot:
                line[1:3] = -1.0, first
                return second, line
        elif node.op == name:
            for base, scalar in (node.args, node.args[::-1]):
                if scalar.low == scalar.high == scalar.data if slot > 2 else _is_scalar(scalar):
                    node, line[slot] = base, scalar
                    break
    return node, line


def _bucketed(table: np.ndarray) -> tuple[np.ndarray, int, int, int]:
    """An increasing table with the index that `machine._rank` reads: and count, buckets, shift."""
    if not np.isfinite(table).all() or (np.diff(table) < 0).any():
        raise Untraceable("the edges of a search are not finite and in order")
    span = table[-1] - table[0] if len(table) else 0.0
    if not span:
        return np.concatenate([table, [0.0]]), len(table), 1, 0
    gap = max(table[1] - table[0], span * 2.0**-30)
    marks = (table - table[0] + gap).view(np.int64) - np.float64(gap).view(np.int64)
    shift = int(marks[-1] // min(8 * len(table), 2**17)).bit_length()
    starts = np.bincount((marks >> shift) + 1).cumsum()
    return np.concatenate([table, [gap], starts]), len(table), len(starts) - 1, shift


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
