"""The post-decision state as torch works it out: from the plan, or failing that from the shapes."""

import contextlib
from collections.abc import Callable
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from torchfvi.bellman.backup import Backup
from torchfvi.bellman.expectation.sample import Sample
from torchfvi.bellman.expectation.structure import Structure, probe_point
from torchfvi.bellman.search.objective import pairs_at
from torchfvi.bellman.trace import Trace
from torchfvi.model.checks import agree, probe_points
from torchfvi.model.devices import HOST
from torchfvi.model.problem import Problem
from torchfvi.model.tensors import Named
from torchfvi.tracing.evaluation import evaluated
from torchfvi.tracing.graph import DRAW, SHARE, STATE, Node, Untraceable, or_untraceable, ordered
from torchfvi.tracing.plan import post_decision_state

Cut = Callable[[Problem, Named, list[Tensor]], list[Tensor]]
"""From states [1, R] and the `wanted` columns to the numbers that decide the expectation.

The first moves with a continuous action. Each of the others takes few values in a scan.
"""

_FOUND: WeakKeyDictionary[Structure, dict[frozenset[int], Cut | None]] = WeakKeyDictionary()


def cut_of(backup: Backup) -> Cut | None:
    """That of a model with continuous actions, if it has one that is of use."""
    structure, found = backup.structure, _FOUND.setdefault(backup.structure, {})
    if backup.held not in found:
        found[backup.held] = None if structure.successor.state else _actions
        with contextlib.suppress(Untraceable), or_untraceable(), torch.no_grad():
            found[backup.held] = _planned(_on_host(structure), backup.held)
    return found[backup.held]


def _actions(problem: Problem, x: Named, wanted: list[Tensor]) -> list[Tensor]:
    columns = problem.actions.split(pairs_at(problem, x, wanted).a)
    return [columns[i] for i in (*problem.actions.intervals, *problem.actions.discretes)]


def _on_host(structure: Structure) -> Structure:
    """A recording is in float64 on the host."""
    problem = structure.sample.problem
    if problem.device == HOST and problem.dtype == torch.float64:
        return structure
    twin = problem.sibling(problem.model, False, (HOST, torch.float64))
    twin = twin.with_ranges(problem.states.variables, problem.actions.variables)
    point = probe_point(twin)
    twin.laws(*point)
    return Structure(Sample(twin, structure.sample.every_axis), point)


def _planned(structure: Structure, held: frozenset[int]) -> Cut | None:
    trace = Trace(structure)
    _check(trace, structure.sample)
    terms, carry = [node for _, node, _ in trace.successor(held)], trace.step.carry()
    terms += [carry] if carry.reads & DRAW else []
    cut = post_decision_state([*terms, trace.chance(*terms)[1]])[1]
    moving = [node for node in cut if node.reads & SHARE and not node.whole]
    leading = [node for node in moving if node.reads & STATE] or moving[:1]
    if len(leading) != 1:
        return None
    first = leading[0]
    cut = [first, *(node for node in cut if node is not first)]
    if set(ordered(cut[1:])) >= set(trace.states):
        return None  # No two states would share anything.
    return lambda problem, x, wanted: _at(trace, cut, problem, x, wanted)


def _at(
    trace: Trace, nodes: list[Node], problem: Problem, x: Named, wanted: list[Tensor]
) -> list[Tensor]:
    given = dict(zip(trace.states + trace.wanted, problem.states.split(x) + wanted, strict=True))
    given |= {trace.period: x["t"]} if "t" in x else {}
    return evaluated(nodes, given, wanted[next(iter(problem.actions.intervals))])


def _check(trace: Trace, sample: Sample) -> None:
    """Refuse a graph whose next state is not the model's."""
    problem = trace.problem
    x, wanted = probe_points(problem)
    pairs, ours = pairs_at(problem, x, wanted), _at(trace, trace.step.state, problem, x, wanted)
    theirs = problem.step(x, pairs.a, sample.at(x, pairs.a, pairs.allowed).u).state
    for one, other in zip(ours, theirs, strict=True):
        first = other.flatten(0, -2)[:1].double()
        if not agree(one if pairs.allowed is None else one.where(pairs.allowed, first), first):
            raise Untraceable("its trace gives other values than its code does")
