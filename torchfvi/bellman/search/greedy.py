"""The best action at any batch of states."""

import math
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Self

import numpy as np
import torch
from torch import Tensor

from torchfvi.bellman.backup import Pairs
from torchfvi.bellman.discretisation import Discretisation, Outlook, chunk
from torchfvi.bellman.search import direction_set
from torchfvi.bellman.search.bracket import Peak, Precision
from torchfvi.bellman.search.continuous import Searcher
from torchfvi.bellman.search.objective import pairs_at
from torchfvi.bellman.search.settings import Effort, Search, scan_size
from torchfvi.errors import in_digits
from torchfvi.model.tensors import (
    Named,
    count_of,
    joined,
    lattice,
    lifted,
    packed,
    rows_of,
    slices,
    take,
)
from torchfvi.pacing import advanced

_MOST_OPTIONS = 2**24
_WORTH_A_PLAN = 200_000
"""The look-ups that take torch as long as an engine's plan for a new outlook."""


@dataclass
class Choice:
    """The outcome of maximising at B states. An option is a combination of the discrete actions."""

    value: Tensor
    """[B]"""
    option: Tensor
    """[B], the best one."""
    q: Tensor | None = None
    """[B, D]"""
    shares: Tensor | None = None
    """[B, D, m]: for each option, the best continuous actions as shares of their ranges."""
    radius: Tensor | None = None
    """[B, D]: how far from those the next search should look first."""

    def mapped(self, function: Callable[[Tensor], Tensor]) -> Self:
        parts = {field.name: getattr(self, field.name) for field in fields(self)}
        return replace(self, **{n: function(part) for n, part in parts.items() if part is not None})

    def rows(self, rows: slice | Tensor) -> Self:
        is_whole = isinstance(rows, slice) and rows == slice(0, len(self.value))
        return self if is_whole else self.mapped(lambda part: part[rows])

    @classmethod
    def stacked(cls, choices: list[Self]) -> Self:
        if len(choices) == 1:
            return choices[0]
        parts = ([getattr(choice, field.name) for choice in choices] for field in fields(cls))
        return cls(*(None if part[0] is None else joined(part) for part in parts))  # type: ignore[arg-type]

    def best_shares(self) -> Tensor | None:
        """[B, m]"""
        if self.shares is None:
            return None
        if self.shares.shape[1] == 1:
            return self.shares[:, 0]
        return torch.take_along_dim(self.shares, self.option[:, None, None], 1)[:, 0]


@dataclass
class Request:
    """What is asked of an engine's search."""

    effort: Effort = Effort.GLOBAL
    slack: float = 0.0
    warm: Choice | None = None
    keeps_q: bool = False


class Greedy:
    """Enumerates the discrete actions, and searches over the continuous ones for each."""

    def __init__(
        self, discretisation: Discretisation, search: Search, sweeping: bool = False
    ) -> None:
        """A `sweeping` one is for the solver's large batches, and not for queries."""
        self.problem = problem = discretisation.problem
        self.discretisation, self.engine = discretisation, discretisation.engine
        actions = problem.actions
        self.dimension, self.options = len(actions.intervals), actions.combinations
        scan = scan_size(search, self.dimension)
        self.candidates = self.options * scan**self.dimension
        """The options, times the points of the scan."""
        if self.candidates > _MOST_OPTIONS:
            raise ValueError(
                f"{problem.name} has {in_digits(self.candidates)} actions to try at each state, "
                f"too many: the limit is {_MOST_OPTIONS:,}."
            )
        tolerance = max(search.tolerance, 64 * torch.finfo(problem.dtype).eps)
        smooth = discretisation.basis.continuous or discretisation.density
        self.precision = Precision(
            scan, tolerance, 0.0, smooth, sweeping, problem.device, problem.dtype
        )
        self.refines = bool(self.dimension) and self.precision.spacing > tolerance
        self.discrete = dict(
            zip(actions.values, lattice(list(actions.values.values())), strict=True)
        )
        """The value [D] of each discrete column in each option."""
        self._moves_into_bounds = discretisation.structure.successor.state or bool(self.dimension)

    @cached_property
    def option_columns(self) -> np.ndarray:
        """The values [discrete columns, D] of the options, as an engine takes them."""
        return packed(list(self.discrete.values())) if self.discrete else np.empty((0, 1))

    def is_compiled(self, outlook: Outlook) -> bool:
        return self.engine is not None and self.engine.reason(self, outlook) is None

    def wanted(self, option: Tensor, shares: Tensor | None) -> list[Tensor]:
        """The columns [K, B] for `place`, from options [K, B] and shares [K, B, m]."""
        columns = {i: take(values, option) for i, values in self.discrete.items()}
        if shares is not None:
            columns |= dict(zip(self.problem.actions.intervals, shares.unbind(-1), strict=True))
        return [columns[i] for i in sorted(columns)]

    def taken(self, choice: Choice) -> list[Tensor]:
        """The columns of the actions that a policy takes: every option's, under a temperature."""
        if self.problem.temperature > 0:
            return self.wanted(*self.every_option(choice))
        shares = choice.best_shares()
        return self.wanted(choice.option[None], None if shares is None else shares[None])

    def every_option(self, choice: Choice) -> tuple[Tensor, Tensor | None]:
        """The options [D, 1], and the best shares [D, B, m] of each."""
        option = torch.arange(self.options, device=self.problem.device)[:, None]
        return option, None if choice.shares is None else choice.shares.transpose(0, 1)

    def all_candidates(self) -> tuple[Tensor, Tensor | None]:
        """The option [K, 1] and the shares [K, 1, m] of each candidate, by option."""
        each = self.candidates // self.options
        option = torch.arange(self.options, device=self.problem.device).repeat_interleave(each)[
            :, None
        ]
        if not self.dimension:
            return option, None
        points = torch.stack(direction_set.scan_points(self.dimension, self.precision), -1)
        return option, points.repeat(self.options, 1, 1)

    def candidate(self, choice: Choice) -> Tensor:
        """Which of `all_candidates` [B] a choice takes, if it was made by the scan alone."""
        number, shares, scan = choice.option, choice.best_shares(), self.precision.scan
        for share in () if shares is None else shares.unbind(1):
            number = number * scan + (share * (scan - 1)).round_().long()
        return number

    def pairs(self, x: Named, wanted: list[Tensor]) -> Pairs:
        """The pairs of a batch of states [B] with the `wanted` columns."""
        pairs = pairs_at(self.problem, lifted(x), wanted)
        if not self._moves_into_bounds:
            # An action that is the same for every state needs its successors only once.
            pairs.inside = None if pairs.allowed is None else pairs.a
            pairs.a = self.problem.actions.group(wanted)
        return pairs

    def actions(self, x: Named, option: Tensor, shares: Tensor | None) -> Named:
        """The batch of actions for an option [B] and shares [B, m] at each state."""
        if self.engine and (found := self.engine.actions(self, x, option, shares)):
            return found
        wanted = self.wanted(option[None], None if shares is None else shares[None])
        a, count = pairs_at(self.problem, lifted(x), wanted).a, count_of(x)
        return {name: tensor[0].expand(count, *tensor.shape[2:]) for name, tensor in a.items()}

    def q(self, outlook: Outlook, x: Named, option: Tensor, shares: Tensor | None) -> Tensor:
        """The values [B, K] of options [K, B] or [K, 1], with shares [K, B, m] or [K, 1, m]."""
        work = count_of(x) * len(option) * outlook.backup.entries
        if self.engine and work >= _WORTH_A_PLAN and not torch.is_grad_enabled():
            found = self.engine.q(self, outlook, x, self.wanted(option, shares))
            if found is not None:
                return found
        return self._q(outlook, x, option, shares)

    def _q(self, outlook: Outlook, x: Named, option: Tensor, shares: Tensor | None) -> Tensor:
        wanted, parts = self.wanted(option, shares), []
        for rows in slices(count_of(x), outlook.states_at_once(len(option))):
            own = rows_of(x, rows)
            columns = [column if column.shape[1] == 1 else column[:, rows] for column in wanted]
            parts.append(outlook.q(self.pairs(own, columns)).expand(len(option), count_of(own)).T)
        return joined(parts)

    def choose(
        self,
        outlook: Outlook,
        x: Named,
        effort: Effort = Effort.GLOBAL,
        slack: float = 0.0,
        warm: Choice | None = None,
        scanned: Tensor | None = None,
        kept: dict[int, Searcher] | None = None,
    ) -> Choice:
        """The best actions at the states `x`, to within `slack` of the best value.

        `warm` is an earlier choice to start from. `scanned` [B, K] holds the values of
        `all_candidates`, if they are known, and `kept` serves later calls with the same states.
        """
        request = Request(effort, slack, warm)
        if self.engine and (found := self.engine.choose(self, outlook, x, request)):
            return found
        return self._searched(outlook, x, request, scanned, kept)

    def _searched(
        self,
        outlook: Outlook,
        x: Named,
        request: Request,
        scanned: Tensor | None = None,
        kept: dict[int, Searcher] | None = None,
    ) -> Choice:
        """`choose`, in torch."""
        choices, precision, warm = [], replace(self.precision, slack=request.slack), request.warm
        for rows in slices(count_of(x), 8 * chunk(self.problem.device) // self.candidates):
            if self.precision.sweeping and rows.start:
                advanced(rows.start / count_of(x))
            own = rows_of(x, rows)
            if not self.dimension:
                choices.append(self.pick(self._q(outlook, own, *self.all_candidates())))
                continue
            searcher = (kept or {}).get(rows.start) or Searcher(outlook, own, self.discrete)
            if kept is not None:
                kept[rows.start] = searcher
            start = None
            if warm is not None and warm.shares is not None and warm.radius is not None:
                start = warm.shares[rows].flatten(0, 1), warm.radius[rows].flatten()
            known = None if scanned is None else scanned[rows].reshape(searcher.count, -1)
            peak = searcher.search(outlook, precision, request.effort, start, known)
            choices.append(self._from_peak(peak))
        return Choice.stacked(choices)

    def _from_peak(self, peak: Peak) -> Choice:
        q, radius = peak.value.view(-1, self.options), peak.radius.view(-1, self.options)
        choice = self.pick(q)
        return Choice(choice.value, choice.option, q, peak.point.reshape(*q.shape, -1), radius)

    def evaluate(self, outlook: Outlook, x: Named) -> Choice:
        """`choose`, with the value of every option kept in `q`."""
        request = Request(keeps_q=True)
        if self.engine and (found := self.engine.choose(self, outlook, x, request)):
            return found
        if self.dimension:
            return self._searched(outlook, x, request)
        q = self._q(outlook, x, *self.all_candidates())
        return replace(self.pick(q), q=q)

    def pick(self, q: Tensor) -> Choice:
        """The maximum of the options' values [B, D], which is a soft one under a temperature."""
        value, option = q.max(1)
        if self.problem.temperature > 0:
            return Choice(self.soft_maximum(q), option, q)
        return Choice(value, option)

    def pick_scanned(self, q: Tensor) -> Choice:
        """The best of `all_candidates`, from their values [B, K]."""
        if not self.dimension:
            return self.pick(q)
        values = q.reshape(len(q) * self.options, -1).T
        return self._from_peak(direction_set.best_scanned(values, self.dimension, self.precision))

    def soft_maximum(self, q: Tensor) -> Tensor:
        """τ log Σ exp(Q / τ) over the last axis."""
        temperature = self.problem.model.temperature
        top = q.detach().amax(-1, keepdim=True)
        dead = top == -math.inf
        total = self._odds(q, top).sum(-1, keepdim=True)
        return torch.where(dead, -math.inf, top + temperature * total.masked_fill(dead, 1).log())[
            ..., 0
        ]

    def probabilities(self, q: Tensor) -> Tensor:
        """softmax(Q / τ) over the last axis; all zero where nothing is feasible."""
        odds = self._odds(q, q.detach().amax(-1, keepdim=True))
        return odds / odds.sum(-1, keepdim=True).clamp(min=0.5)

    def _odds(self, q: Tensor, top: Tensor) -> Tensor:
        barred = q == -math.inf
        gap = torch.where(barred, 0, q - top.nan_to_num(neginf=0.0))
        return (gap / self.problem.model.temperature).exp() * ~barred
