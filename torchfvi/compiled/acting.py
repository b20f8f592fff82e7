"""From observations to an environment's actions with no call into torch."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchfvi.bellman.backup import Pairs
from torchfvi.bellman.decision_rule import DecisionRule, first_best
from torchfvi.bellman.discretisation import Outlook
from torchfvi.bellman.reachable import Reached
from torchfvi.bellman.search.discontinuities import off_cliffs
from torchfvi.bellman.search.greedy import Greedy, Request
from torchfvi.bellman.search.objective import pairs_at
from torchfvi.compiled import search
from torchfvi.compiled.function import Function
from torchfvi.compiled.sweep import Sweep
from torchfvi.model.bounds import clipped, place, share_of
from torchfvi.model.modes import in_plain_mode
from torchfvi.model.tensors import lifted, passes
from torchfvi.tracing.graph import Untraceable, or_untraceable
from torchfvi.tracing.recorder import Recorder

_REQUEST = Request(keeps_q=True)


class Actor:
    """`DecisionRule.encoded`, as a program before the search and one after it."""

    def __init__(
        self, rule: DecisionRule, plan: Callable[[Greedy, Outlook], Sweep], lock: Any
    ) -> None:
        if rule.stored is not None:
            raise Untraceable("the policy interpolates")
        if isinstance(rule.outlooks.known, Reached):
            raise Untraceable("a state may have to be solved first")
        self.rule, self.plan, self.lock, self.problem = rule, plan, lock, rule.problem
        self._finishers: dict[Sweep, Function] = {}
        self._latest: tuple[int, Any, Any] = -1, None, None
        point = rule.greedy.discretisation.structure.point[0]
        self._x = {name: own[0] for name, own in point.items()}
        actions, greedy = rule.problem.actions, rule.greedy
        if not greedy.dimension:
            self._indices = rule.encoding.encode(
                actions.group(list(greedy.discrete.values()))
            ).numpy()
        self._decode = Function(self._states, [rule.encoding.observation(self._x).double()])

    def _states(self, observation: Tensor) -> list[Tensor]:
        passes(observation.isfinite)
        x = self.rule.encoding.state(observation)
        return self.problem.states.split(x) + ([x["t"]] if "t" in x else [])

    @in_plain_mode
    @torch.no_grad()
    def _prepare(self, t: int) -> tuple[int, Outlook, Sweep]:
        outlook = self.rule.outlooks.at(t)
        self._latest = latest = t, outlook, self.plan(self.rule.greedy, outlook)
        return latest

    @in_plain_mode
    def _finisher(self, sweep: Sweep) -> Function:
        """From the states, options and shares to the encoded actions."""
        problem, trace, encoding = self.problem, sweep.trace, self.rule.encoding
        states, actions, recorder = problem.states, problem.actions, Recorder(sweep.trace.graph)
        order = [*actions.discretes, *actions.intervals]

        def q(pairs: Pairs) -> Tensor:
            columns = actions.split(pairs.a)
            for i, ends in place(problem, pairs.x, columns, clipped).ranges.items():
                columns[i] = share_of(actions.intervals[i], columns[i], *ends)
            tried = torch.stack(torch.broadcast_tensors(*states.split(pairs.x), *columns), -1)
            with torch._C.DisableTorchFunction():
                inputs = trace.states + trace.wanted
                rows = (dict(zip(inputs, row, strict=True)) for row in recorder.nodes(tried)[:, 0])
                values = [trace.graph.substituted([sweep.value.q], row)[0] for row in rows]
                return recorder.symbol(tried[..., 0].double(), values)

        def finished(*given: Tensor) -> list[Tensor]:
            x = states.group(list(given[: len(states.columns)]))
            x |= {"t": period} if "t" in self._x else {}
            wanted = [given[len(states.columns) + order.index(i)][None] for i in range(len(order))]
            columns = actions.split(pairs_at(problem, lifted(x), wanted).a)
            return [encoding.encode_inside(x, off_cliffs(problem, x, columns, q))]

        period = recorder.symbol(torch.zeros(1, dtype=torch.int64, device="cpu"), trace.period)
        halves = torch.full((1,), 0.5, dtype=problem.dtype, device="cpu")
        examples = [actions.values.get(i, halves) for i in order]
        return Function(finished, states.split(self._x) + examples, recorder)

    def __call__(self, observations: np.ndarray) -> np.ndarray | None:
        """The actions for a batch [B, width], or None if torch has to look."""
        x, t = self._decode(np.ascontiguousarray(observations.T, np.float64)), 0
        if x is None:
            return None
        if self.problem.horizon is not None:
            x, t = x[:-1], int(x[-1, 0]) if x[-1].min() == x[-1].max() else -1
            if not 0 <= t < self.problem.horizon:
                return None
        _, outlook, sweep = latest if (latest := self._latest)[0] == t else self._prepare(t)
        found = search.choose(sweep, outlook, x, t, _REQUEST)
        if found is None:
            return None
        q, shares, count = found.q, found.shares, x.shape[1]
        option = first_best(q) if q.shape[1] > 1 else found.option
        if found.value.min() == -math.inf:
            return None
        if shares is None:
            return self._indices[option]
        if sweep not in self._finishers:
            with self.lock, or_untraceable():
                self._finishers[sweep] = self._finisher(sweep)
        if len(sweep.options):
            x, shares = np.vstack([x, sweep.options[:, option]]), shares[np.arange(count), option]
        inputs = np.ascontiguousarray(np.concatenate([x, shares.reshape(count, -1).T]))
        encoded = self._finishers[sweep](inputs, sweep.data(outlook, t, []))
        return None if encoded is None else encoded.T.astype(np.float32, order="C")
