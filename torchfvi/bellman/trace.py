"""One step of a model under its fixed sample, as nodes of a graph.

It is the library's own torch code that is recorded around the model's, so the rules for bounds and
shocks exist once. Where torch would raise an error, a node here is NaN.
"""

import contextlib
import math
from functools import reduce
from typing import Any

import torch
from torch import Tensor

from torchfvi.bellman.expectation.sample import Sample
from torchfvi.bellman.expectation.structure import Structure
from torchfvi.bellman.search.objective import at_an_end
from torchfvi.errors import ModelError
from torchfvi.model.bounds import along, inactions, overshot, place, share_of
from torchfvi.model.checks import probe_points
from torchfvi.model.problem import Problem, Step
from torchfvi.model.screening import validity
from torchfvi.model.space import Space
from torchfvi.model.tensors import Named
from torchfvi.tracing.graph import DRAW, OPTION, SHARE, STATE, Graph, Node, Untraceable
from torchfvi.tracing.recorder import Recorder

_PROBES = 64


def inputs_for(graph: Graph, space: Space, discrete: int, continuous: int) -> list[Node]:
    """An input for each column of a space."""
    return [
        graph.input(discrete, (v.low, v.high) if v.integer else None)
        if (v := space.discretes.get(i))
        else graph.input(continuous)
        for i in range(len(space.columns))
    ]


class Screened:
    """What a `Step` stands for, with the conditions that `Screen` puts on it."""

    def __init__(self, recorder: Recorder, problem: Problem, step: Step) -> None:
        graph, node = recorder.graph, recorder.node
        self.examples, self.reward = step.state, node(step.reward)
        self.state, self.sound = list(map(node, step.state)), recorder.sound()
        valid = recorder.trace(validity, problem.states, step)
        recorder.sound()
        self.valid = list(map(node, valid.state))

        def checked(given: Tensor | None, inside: Any, default: float) -> Node:
            return graph.constant(default) if given is None else node(given).provided(node(inside))

        self.discount = checked(step.discount, valid.discount, problem.discount)
        self.survival = checked(step.survival, valid.survival, 1)
        self.terminated = graph.constant(0) if step.terminated is None else node(step.terminated)
        if valid.terminated is not None and not self.terminated.is_truth:
            self.sound &= node(valid.terminated)

    def carry(self, discounted: bool = True) -> Node:
        """The weight of the next state's value."""
        return self.terminated.pick(0, self.survival * (self.discount if discounted else 1))


def _reach_far(sample: Sample) -> None:
    """Let the problem see how far its count shocks reach."""
    problem = sample.problem
    x, wanted = probe_points(problem, _PROBES)
    with contextlib.suppress(ModelError):
        a = problem.actions.group(place(problem, x, wanted, along).columns)
        (sample.at if problem.dependences else problem.laws)(x, a)


class Trace:
    """A step from any state by any options and shares. The period is the data's first number."""

    def __init__(self, structure: Structure, lock: Any = None) -> None:
        self.problem = problem = structure.sample.problem
        self.graph = graph = Graph()
        self.lock = lock
        """Held while the graph grows."""
        states, actions, recorder = problem.states, problem.actions, Recorder(graph)
        self.states = inputs_for(graph, states, STATE, STATE)
        self.wanted = inputs_for(graph, actions, OPTION, SHARE)
        self.options = [self.wanted[i] for i in actions.discretes]
        self.shares = [self.wanted[i] for i in actions.intervals]
        self.period = graph.datum(0)
        self.period.low, self.period.high, self.period.whole = 0, (problem.horizon or 1) - 1, True
        point, a = structure.point
        self.examples = states.split(point)
        x = recorder.trace(states.group, list(map(recorder.symbol, self.examples, self.states)))
        if "t" in point:
            x["t"] = recorder.symbol(point["t"], self.period)
        examples = [
            column if i in actions.discretes else torch.full_like(column, 0.5)
            for i, column in enumerate(actions.split(a))
        ]
        wanted = list(map(recorder.symbol, examples, self.wanted))
        a = self._place(recorder, x, wanted)
        self.chances: dict[int, Node] = {}
        """For each shock axis, the probability of its present draw."""
        u = self._draw(recorder, structure, x, a)
        self.step = Screened(recorder, problem, recorder.trace(problem.step, x, a, u))

    def _place(self, recorder: Recorder, x: Named, wanted: list[Tensor]) -> Named:
        problem, actions, graph = self.problem, self.problem.actions, self.graph
        placed = recorder.trace(place, problem, x, wanted, along)
        self.actions = [recorder.node(column) for column in placed.columns]
        self.allowed = (
            graph.constant(1) if placed.allowed is None else recorder.node(placed.allowed)
        )
        self.bounds_are_sound = recorder.sound()
        # An option beyond its bounds is worth -inf whatever follows, so it need not be moved.
        columns = [
            recorder.symbol(column, self.wanted[i]) if i in actions.discretes else column
            for i, column in enumerate(placed.columns)
        ]
        a = recorder.trace(actions.group, columns)
        beyond = map(recorder.node, recorder.trace(overshot, problem, x, a))
        self.overshot = reduce(Node.__or__, beyond, graph.constant(0))
        self.on_bound, self.zeros = graph.constant(0), []
        if actions.intervals:
            shares, ranges = [wanted[i] for i in actions.intervals], list(placed.ranges.values())
            self.on_bound = recorder.node(recorder.trace(at_an_end, shares, ranges))
        if found := inactions(actions):
            self.zeros = [graph.constant(math.nan)] * (max(found) + 1)
            for j, i in found.items():
                zero = recorder.trace(share_of, actions.intervals[i], 0.0, *placed.ranges[i])
                self.zeros[j] = recorder.node(zero)
        return a

    def _draw(self, recorder: Recorder, structure: Structure, x: Named, a: Named) -> Named:
        """Symbols for one draw of the shocks."""
        problem, sample, graph = self.problem, structure.sample, self.graph
        laws: dict[str, Any] = {}
        u: Named = {}

        def drawn(j: int, values: Tensor) -> Tensor:
            """From [S, 1, 1] or [S, 1, 1, n]."""
            flat = recorder.nodes(values) if recorder.stands_in(values) else values.detach().numpy()
            columns = flat.reshape(len(values), -1).T
            nodes = [graph.draw(j, list(c) if c.dtype == object else c) for c in columns]
            return recorder.symbol(values[0], nodes)

        for j, axis in enumerate(sample.axes):
            if (fixed := sample.fixed(j)) is None and not laws.keys() >= set(axis.names):
                if not (only_chains := problem.chains.keys() >= set(axis.names)):
                    _reach_far(sample)
                laws |= recorder.trace(
                    *((problem.chain_laws, x) if only_chains else (problem.laws, x, a))
                )
            try:
                if fixed is not None or axis.weights is None or len(axis.scores) < len(axis.names):
                    raise Untraceable("there are no scores")
                for name in axis.names:
                    law = laws.get(name) or recorder.trace(problem.law_given, name, x, a, u)
                    one = drawn(j, axis.scores[name][:, None, None, None])
                    u[name] = recorder.trace(problem.call, name, law.from_scores, one)[0]
                mass = axis.weights
            except Untraceable:  # Then each draw is listed, which may leave SciPy only constants.
                own, mass = fixed or recorder.trace(sample.draw, axis, laws, x, a, None)
                u |= {name: drawn(j, values) for name, values in own.items()}
            self.chances[j] = recorder.node(drawn(j, mass))
        return u

    def successor(self, held: frozenset[int]) -> list[tuple[Tensor, Node, Node]]:
        """For each column of the next state: an example, its node, and whether that is valid.

        Those that are `held` are today's.
        """
        step, one = self.step, self.graph.constant(1)
        moved = zip(step.examples, step.state, step.valid, strict=True)
        return [
            (self.examples[i], self.states[i], one) if i in held else own
            for i, own in enumerate(moved)
        ]

    def chance(self, *nodes: Node) -> tuple[Node, Node]:
        """That of the draw which the `nodes` read, as a fixed factor and one that varies."""
        chances = [self.chances[j] for j in self.graph.axes_of(*nodes)]
        one, varies = self.graph.constant(1), DRAW - 1
        return (
            math.prod((p for p in chances if not p.reads & varies), start=one),
            math.prod((p for p in chances if p.reads & varies), start=one),
        )

    def expect(self, term: Node) -> Node:
        """The expectation, in which zero times anything is zero."""
        if not term.reads & DRAW:
            return term
        fixed, varying = self.chance(term)
        return self.graph.apply("sum", varying.equals(0).pick(0, term * varying), fixed)
