"""The action value under recursive preferences: their own code, with its means as loops."""

import math
from dataclasses import dataclass, field

import torch
from torch import Tensor

from torchfvi.bellman.trace import Trace
from torchfvi.model.preferences import Prospect
from torchfvi.tracing.graph import Node
from torchfvi.tracing.plan import addends
from torchfvi.tracing.recorder import Recorder


@dataclass
class _Recorded(Prospect):
    """Its first axis has the outcomes of the present draw alone."""

    recorder: Recorder = field(kw_only=True)

    def total(self, chances: Tensor) -> Tensor:
        with torch._C.DisableTorchFunction():
            term = self.recorder.node(chances)
            return self.recorder.symbol(chances[0], term.map("sum", 1))

    def exponential_mean(self, values: Tensor, chances: Tensor, rate: float) -> Tensor:
        return self._mean("exponential", values, chances, rate)

    def tail_mean(self, values: Tensor, chances: Tensor, level: float) -> Tensor:
        return self._mean("tail", values, chances, level)

    def _mean(self, kind: str, values: Tensor, chances: Tensor, parameter: float) -> Tensor:
        """What all the outcomes share stays outside, which leaves the post-decision state."""
        with torch._C.DisableTorchFunction():
            recorder, terms = self.recorder, list(self.recorder.nodes(values).flat)
            shared, rests = zip(*map(addends, terms), strict=True)
            now, *others = set(shared)
            now, own = (recorder.graph.constant(0), terms) if others else (now, list(rests))
            pairs = zip(own, recorder.nodes(chances).flat, strict=True)
            mean = recorder.graph.apply(kind, *(node for pair in pairs for node in pair), parameter)
            return recorder.symbol(values[0], now + mean)


def preferred(trace: Trace, reward: Node, later: Node, may_be_dead: bool) -> Node:
    """As `Backup._preferred`, from the expected `reward` and the value after each draw."""
    problem, step, recorder = trace.problem, trace.step, Recorder(trace.graph)
    assert problem.recursive is not None
    alive, barred = step.carry(discounted=False), reward.equals(-math.inf)
    later = (alive > 0).pick(later, alive)
    if may_be_dead:
        barred |= trace.expect((step.carry() > 0).pick(later, 0)).equals(-math.inf)
        later = later.equals(-math.inf).pick(0, later)

    def symbol(node: Node) -> Tensor:
        return recorder.symbol(torch.ones(1, 1, 1, dtype=torch.float64, device="cpu"), [node])

    fixed, varying = trace.chance(step.reward, later, step.carry())
    prospect = _Recorded(
        symbol(fixed * varying),
        symbol(step.reward),
        symbol(step.discount),
        None if alive.value == 1 else symbol(alive),
        symbol(later),
        recorder=recorder,
    )
    recorder.trace(problem.recursive.check_reward, problem.name, symbol(reward))
    q = recorder.node(recorder.trace(problem.recursive, prospect))
    return barred.pick(-math.inf, q).provided(recorder.sound())
