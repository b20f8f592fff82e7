"""Programs, and their layouts, which outlive the numbers that they were first made with.

A layout follows from a graph's structure alone. Constants, tables and sizes are its arguments, and
are read from the nodes each time, so new parameters or node positions assemble nothing.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from torchfvi.compiled.assembler import Layout, laid_out, picks
from torchfvi.compiled.loading import kernels
from torchfvi.compiled.pool import in_parts
from torchfvi.tracing.graph import SHAPED, STATE, Graph, Node, Untraceable, ordered

NO_DATA = np.zeros(1)
_MOST_LAYOUTS, _LARGEST_KEPT = 256, 5000
_BUCKETS, _MOST_BUCKETS, _PADDING = 12, 2**17, 8
_LAYOUTS: dict[Any, Layout] = {}


@dataclass
class Program:
    """`inputs` in, and `outputs` out. `cost` is that of one lane, in additions."""

    words: np.ndarray
    numbers: np.ndarray
    outputs: int
    cost: float
    graph: Graph
    """It holds the tables, whose addresses are among the words."""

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
    graph = outputs[0].graph
    places, structure = _structure([*row, *rest, *outputs])
    key = structure, len(row), len(rest), careful, *graph.draws.items()
    if (layout := _LAYOUTS.get(key)) is None:
        layout = laid_out(outputs, row, rest, careful, places)
        if len(_LAYOUTS) >= _MOST_LAYOUTS:
            _LAYOUTS.clear()
        if len(places) <= _LARGEST_KEPT:
            _LAYOUTS[key] = layout
    nodes, words, numbers = list(places), layout.words.copy(), layout.numbers.copy()
    for place, k, sign, axes in layout.scalars:
        if axes is None:
            numbers[place] = sign * nodes[k].data
        else:
            drawn = graph.cached(_at_draws, nodes[k], axes)
            numbers[place : place + len(drawn)] = sign * drawn
    for place, k in layout.operands:
        own = _operands(nodes[k])
        words[place : place + len(own)] = own
    return Program(words, numbers, len(outputs), layout.cost, graph)


def _structure(ends: list[Node]) -> tuple[dict[Node, int], tuple[Any, ...]]:
    """A place for each node on the way to the `ends`, and all that the assembler sees of them."""
    nodes = list(dict.fromkeys(ends))
    places = {node: k for k, node in enumerate(nodes)}
    seen: list[Any] = [places[node] for node in ends]
    for node in nodes:
        name = node.op
        if name == "const":
            seen.append("number" if node.data == node.data else "nan")
            continue
        seen += name, node.reads, node.whole
        if name == "draw" or name in SHAPED:
            seen.append(node.data[0 if name == "draw" else -1])
        for arg in node.args:
            if arg not in places:
                places[arg] = len(nodes)
                nodes.append(arg)
            seen.append(places[arg])
    return places, tuple(seen)


def _operands(node: Node) -> Sequence[int]:
    """The words that a node's numbers decide."""
    if node.op == "const":
        return (int(node.data),)
    if node.op == "gather":
        table = node.graph.tables[node.data]
        return table.ctypes.data, len(table)
    if node.op in ("rank", "place"):
        table, *layout = node.graph.cached(_guided, node.graph, node.data)
        return table.ctypes.data, *layout
    return node.data[:3]


def _at_draws(node: Node, axes: tuple[int, ...]) -> np.ndarray:
    """A node that reads shocks alone, at each draw of a loop over the `axes`."""
    graph = node.graph
    if node.op == "draw":
        return graph.tables[node.data[1]][picks(graph, axes, node.data[0])]
    inputs = {own: graph.input(STATE) for own in ordered([node]) if own.op == "draw"}
    program = assemble(graph.substituted([node], inputs), list(inputs.values()))
    return program(np.stack([graph.cached(_at_draws, own, axes) for own in inputs]))[0]


def _guided(graph: Graph, number: int) -> tuple[np.ndarray, int, int, int]:
    """An increasing table with the guide that `machine._rank` reads: and count, guide, shift.

    A point's bucket is the leading bits of its distance from a `gap` before the first entry. A
    small gap suits entries that crowd at the start, and a large one all others.
    """
    table = graph.tables[number]
    if not np.isfinite(table).all() or (table[1:] < table[:-1]).any():
        raise Untraceable("the edges of a search are not finite and in order")
    span, tried = table[-1] - table[0], []
    for gap in (span, max(table[1] - table[0], span * 2.0**-30)) if span else (1.0,):
        marks = (table - table[0] + gap).view(np.int64) - np.float64(gap).view(np.int64)
        most = min(_BUCKETS * len(table), _MOST_BUCKETS)
        shift = int(marks[-1] // most).bit_length()
        counts = np.bincount((marks >> shift) + 1)
        tried.append((crowding := counts @ counts, gap, shift, counts))
        if crowding == len(table):
            break
    _, gap, shift, counts = min(tried, key=lambda own: own[0])
    parts = table, [math.inf] * _PADDING, [gap], counts.cumsum(dtype=np.int64).view(np.float64)
    return np.concatenate(parts), len(table), len(table) + _PADDING + 1, shift
