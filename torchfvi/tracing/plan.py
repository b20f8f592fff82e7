"""The post-decision state: the few numbers through which states and actions reach the shocks.

For a saver it is `cash − c`, and for an inventory `stock + order`. The expectation depends on
nothing else, so one table of it serves every state and action.
"""

import math
from collections import Counter
from collections.abc import Sequence
from functools import reduce

from torchfvi.tracing.graph import DRAW, OPTION, SHARE, STATE, SWEEP, Node, ordered

_CHOSEN = STATE | OPTION | SHARE


def post_decision_state(terms: Sequence[Node]) -> tuple[Sequence[Node], list[Node]]:
    """The forms of the `terms` that have the narrowest cut found above them all, and that cut.

    A form may group its sums and products otherwise, so it is the same only up to rounding.
    """
    forms = [(own, _narrowed(_frontier(own))) for own in (terms, _regrouped(terms))]
    return min(forms, key=lambda form: _width(form[1]))


def _width(cut: list[Node]) -> tuple[int, int]:
    return sum(bool(node.reads & (STATE | SHARE)) and not node.whole for node in cut), len(cut)


def _frontier(terms: Sequence[Node]) -> list[Node]:
    """The last nodes that vary with states and actions, and not yet with a shock."""
    needed = (arg for node in ordered(terms) if node.reads & DRAW for arg in node.args)
    free = {node for node in (*terms, *needed) if not node.reads & DRAW}
    return sorted((node for node in free if node.reads & _CHOSEN), key=lambda node: node.number)


def _narrowed(cut: list[Node]) -> list[Node]:
    """Replace each group of nodes by one that they all follow from, and drop those that follow."""
    dominators: dict[Node, frozenset[Node]] = {}
    for node in ordered(cut):
        own = [dominators[arg] for arg in node.args if arg.reads & _CHOSEN]
        dominators[node] = (frozenset.intersection(*own) if own else frozenset()) | {node}
    while True:
        shared = Counter(above for node in cut for above in dominators[node])
        best = max(shared, key=lambda node: (shared[node], node.number), default=None)
        if best is None or shared[best] < 2:
            break
        cut = [best, *(node for node in cut if best not in dominators[node])]
    for node in sorted(cut, key=lambda node: -node.number):
        others = [other for other in cut if other is not node]
        if not any(own.op == "input" and own.reads & _CHOSEN for own in ordered([node], others)):
            cut = others
    return sorted(cut, key=lambda node: node.number)


def _regrouped(terms: Sequence[Node]) -> list[Node]:
    """The `terms` with the shock-free parts of each sum and each product taken together first.

    Each node is kept as a sum of cores, which read a shock or are one, times factors that do not.
    """
    graph = terms[0].graph
    one = graph.constant(1)
    forms: dict[Node, dict[Node, Node]] = {}

    def whole(node: Node) -> Node:
        return reduce(Node.__add__, (core * factor for core, factor in forms[node].items()))

    def product(node: Node) -> tuple[Node, Node]:
        return next(iter(forms[node].items())) if len(forms[node]) == 1 else (whole(node), one)

    for node in ordered(terms):
        if not node.reads & DRAW:
            forms[node] = {one: node}
        elif node.op in ("add", "sub"):
            forms[node] = form = dict(forms[node.args[0]])
            for core, factor in forms[node.args[1]].items():
                form[core] = form.get(core, graph.constant(0)).map(node.op, factor)
        elif node.op in ("mul", "div") and math.isfinite(node.args[1].value or math.inf):
            first, second = node.args
            forms[node] = {core: own.map(node.op, second) for core, own in forms[first].items()}
        elif node.op in ("mul", "div"):
            (u, f), (v, g) = map(product, node.args)
            forms[node] = {u.map(node.op, v): f.map(node.op, g)}
        else:
            forms[node] = {graph.rebuilt(node, map(whole, node.args)): one}
    return list(map(whole, terms))


def lasting_nodes(output: Node, with_exceptions: bool) -> list[Node]:
    """The last nodes on the way to `output` that are the same in each sweep and for each draw."""
    found, seen, stack = [], {output}, [output]
    while stack:
        node = stack.pop()
        if not node.reads & (SWEEP | DRAW):
            found += [node] if node.reads else []
            continue
        args = node.args[: None if with_exceptions or node.op != "usually" else 2]
        stack += [arg for arg in dict.fromkeys(args) if arg not in seen]
        seen.update(args)
    return found


def addends(node: Node) -> tuple[Node, Node]:
    """`node` as the sum of a part that reads no shock, and the rest."""
    zero = node.graph.constant(0)
    parts: dict[Node, tuple[Node, Node]] = {}
    for own in ordered([node]):
        parts[own] = (zero, own) if own.reads & DRAW else (own, zero)
        if own.reads & DRAW and own.op in ("add", "sub"):
            (p, u), (q, v) = (parts[arg] for arg in own.args)
            parts[own] = p.map(own.op, q), u.map(own.op, v)
        elif own.reads & DRAW and own.op == "mul" and math.isfinite(own.args[1].value or math.inf):
            p, u = parts[own.args[0]]
            parts[own] = p * own.args[1], u * own.args[1]
    return parts[node]


def extreme_terms(total: Node) -> list[Node]:
    """The terms of a sum at the draws where one of its first two shocks is least or most."""
    graph, (term, chance) = total.graph, total.args
    draws = [node for node in ordered([term, chance]) if node.op == "draw"]
    if any(arg.reads & DRAW for node in draws for arg in node.args):
        return []

    def at(node: Node, k: int) -> Node:
        return node.args[k] if node.args else graph.constant(graph.tables[node.data[1]][k])

    found = []
    for shock in [node for node in draws if node is not chance][:2]:
        table = None if shock.args else graph.tables[shock.data[1]]
        for k in (0, -1) if table is None else (int(table.argmin()), int(table.argmax())):
            changes = {own: at(own, k if own.data[0] == shock.data[0] else 0) for own in draws}
            found += graph.substituted([term * chance], changes)
    return found
