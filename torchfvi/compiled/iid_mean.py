"""The mean of the best option's value over the IID states, as one program.

The draws are its innermost loop, so what they do not touch, such as each option's future, is worked
out once for a state and not once for each draw.
"""

import math
from functools import reduce

from torchfvi.bellman.expectation.iid_sample import IIDSample
from torchfvi.compiled.program import Program, assemble
from torchfvi.compiled.sweep import Sweep
from torchfvi.model.tensors import packed
from torchfvi.tracing.graph import DRAW, LOOPS, Node, Untraceable, ordered

_MOST_OPTIONS = 128
"""Each option has its own copy of the model's operations."""

_LARGEST_POWER = 300.0


def mean_program(sweep: Sweep, iid: IIDSample, careful: bool) -> Program:
    """From the states to `mean_value`. Raises `Untraceable` where each case needs its own row."""
    trace, graph, problem = sweep.trace, sweep.trace.graph, sweep.trace.problem
    if trace.shares or problem.preferences is not None or sweep.greedy.options > _MOST_OPTIONS:
        raise Untraceable("the best action is not the best of a few")
    changes = {table.total: table.stand_in(trace.allowed) for table in sweep.tables}
    (q,) = graph.substituted([sweep.value.q], changes)
    inputs = [trace.states[i] for i in problem.states.iid]
    if not set(inputs).isdisjoint(ordered(own for own in ordered([q]) if own.op in LOOPS)):
        raise Untraceable("an expectation over the shocks reads an IID state")
    (drawn, weights), axis = iid.draws(), max(graph.draws, default=-1) + 1
    columns = packed([drawn[name] for name in problem.iid])
    draws = {node: graph.draw(axis, own) for node, own in zip(inputs, columns, strict=True)}
    options = (zip(trace.options, map(graph.constant, own), strict=True) for own in sweep.options.T)
    values = [graph.substituted([q], draws | dict(option))[0] for option in options]
    best = _maximum(_with_exponentials_apart(values), problem.temperature)
    mean = graph.apply("sum", best, graph.draw(axis, weights.numpy()))
    return assemble([mean], trace.states, careful=careful)


def _with_exponentials_apart(outputs: list[Node]) -> list[Node]:
    """With exp(x + e) as exp(x) · exp(e), for a log wage: then neither is in the loop."""
    changes = {}
    for node in ordered(outputs):
        if node.op == "exp" and node.args[0].op == "add":
            fixed, drawn = sorted(node.args[0].args, key=lambda own: own.reads)
            if fixed.reads < DRAW <= drawn.reads and not drawn.reads & (DRAW - 1):
                factor = drawn.map("exp").provided(abs(drawn) < _LARGEST_POWER)
                changes[node] = fixed.map("exp") * factor
    return outputs[0].graph.substituted(outputs, changes)


def _maximum(values: list[Node], temperature: float) -> Node:
    top = reduce(lambda first, second: first.map("max", second), values)
    if not temperature:
        return top
    total = reduce(Node.__add__, (((own - top) / temperature).map("exp") for own in values))
    return top.equals(-math.inf).pick(top, top + total.map("log") * temperature)
