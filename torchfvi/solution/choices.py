"""The best continuous actions, and their value, for each discrete choice."""

from typing import Any

import torch
from torch import Tensor

from torchfvi.model.queries import by_period, in_order, parse_query
from torchfvi.model.tensors import Named, count_of, rows_of
from torchfvi.solution.flows import Behaviour
from torchfvi.solution.frames import frame
from torchfvi.solution.readable import readable
from torchfvi.solvers.record import Record


class Choices:
    """D choices at each of N states, in the order of `q_values`, as `Solution.choices` gives them.

    Attributes:
        actions: [N, D, m], each combination of the discrete actions, with the continuous ones at
            their best for it. Where the choice is infeasible, those are NaN.
        values: [N, D], or -inf where it is infeasible.
    """

    def __init__(self, record: Record, states: Any, t: Any) -> None:
        self._problem = problem = record.problem
        self._x = x = parse_query(problem, states, t, last=-1)
        shape = 0, record.greedy.options, len(problem.actions.columns) + 1
        both = torch.zeros(shape, dtype=problem.dtype, device=problem.device)
        if count_of(x):
            behaviour, periods = Behaviour(record), list(by_period(x))
            with torch.set_grad_enabled(behaviour.linked is not None):
                parts = [_each(behaviour, rows_of(x, rows), t) for t, rows in periods]
                both = in_order(parts, [rows for _, rows in periods])
        both = both.to(problem.delivery)
        self.actions, self.values = readable(both[..., :-1]), both[..., -1]

    def to_frame(self) -> Any:
        """A pandas table with a row for each state and choice, and its "value"."""
        problem, (count, options) = self._problem, self.values.shape
        x = rows_of(self._x, torch.arange(count, device=problem.device).repeat_interleave(options))
        columns = self.actions.detach().to(problem.device).flatten(0, 1).unbind(1)
        a = problem.actions.group(problem.actions.typed(list(columns)))
        before = {"t": x.pop("t")} if "t" in x else {}
        return frame(before, x | a, {"value": self.values.flatten()}, problem.coded)

    def __repr__(self) -> str:
        count, options = self.values.shape
        return f"<Choices of {self._problem.name}: {options:,} at each of {count:,} states>"


def _each(behaviour: Behaviour, x: Named, t: int) -> Tensor:
    """[B, D, m + 1]: the actions, and then the value."""
    actions, greedy = behaviour.problem.actions, behaviour.greedy
    choice = behaviour.choice(x, t)
    q = behaviour.q(x, t, choice)
    matrix = q.new_full((*q.shape, len(actions.columns)), torch.nan)
    for i, values in greedy.discrete.items():
        matrix[..., i] = values
    rows, option = (q > -torch.inf).nonzero().T
    if choice.shares is not None and len(rows):
        best = behaviour.actions(rows_of(x, rows), t, option, choice.shares[rows, option])
        matrix = matrix.index_put((rows, option), actions.matrix(best))
    return torch.cat([matrix, q[..., None]], -1)
