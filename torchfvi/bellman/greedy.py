"""The best action at any batch of states."""

import math
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Any, Self

import torch
from torch import Tensor

from torchfvi.bellman import cube
from torchfvi.bellman.backup import Pairs
from torchfvi.bellman.discretisation import Discretisation, Outlook, chunk
from torchfvi.bellman.line import Peak, Precision
from torchfvi.bellman.objective import Objective, pairs_at
from torchfvi.bellman.search import Search
from torchfvi.model.tensors import Named, count_of, joined, lattice, lifted, rows_of, slices, take

_MOST_OPTIONS = 2**24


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
        parts: list[Any] = [getattr(self, field.name) for field in fields(self)]
        return type(self)(*(part if part is None else function(part) for part in parts))

    def rows(self, rows: slice) -> Self:
        return self if rows == slice(0, len(self.value)) else self.mapped(lambda part: part[rows])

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
        return torch.take_along_dim(self.shares, self.option[:, None, None], 1)[:, 0]


class Greedy:
    """Enumerates the discrete actions, and searches over the continuous ones for each."""

    def __init__(self, discretisation: Discretisation, search: Search, zoom: int = 4) -> None:
        self.problem = problem = discretisation.problem
        actions = problem.actions
        self.dimension, self.options = len(actions.intervals), actions.combinations
        scan = search._points(self.dimension)
        self.candidates = self.options * scan**self.dimension
        """The options, times the points of the scan."""
        if self.candidates > _MOST_OPTIONS:
            raise ValueError(
                f"{problem.name} has {self.candidates:,} actions to try at each state, too many."
            )
        tolerance = max(search.tolerance, 64 * torch.finfo(problem.dtype).eps)
        smooth = discretisation.basis.continuous or discretisation.density
        self.precision = Precision(
            scan, tolerance, 0.0, smooth, zoom, problem.device, problem.dtype
        )
        self.refines = bool(self.dimension) and self.precision.spacing > tolerance
        self.discrete = dict(
            zip(actions.values, lattice(list(actions.values.values())), strict=True)
        )
        """The value [D] of each discrete column in each option."""
        self._moves_into_bounds = discretisation.structure.successor.state or bool(self.dimension)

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
        points = torch.stack(cube.scan_points(self.dimension, self.precision), -1)
        return option, points.repeat(self.options, 1, 1)

    def pairs(self, x: Named, wanted: list[Tensor]) -> Pairs:
        """The pairs of a batch of states [B] with the `wanted` columns."""
        pairs = pairs_at(self.problem, lifted(x), wanted)
        if not self._moves_into_bounds:
            # An action that is the same for every state needs its successors only once.
            pairs.a = self.problem.actions.group(wanted)
        return pairs

    def actions(self, x: Named, option: Tensor, shares: Tensor | None) -> Named:
        """The batch of actions for an option [B] and shares [B, m] at each state."""
        wanted = self.wanted(option[None], None if shares is None else shares[None])
        a, count = pairs_at(self.problem, lifted(x), wanted).a, count_of(x)
        return {name: tensor[0].expand(count, *tensor.shape[2:]) for name, tensor in a.items()}

    def q(self, outlook: Outlook, x: Named, option: Tensor, shares: Tensor | None) -> Tensor:
        """The values [B, K] of options [K, B] or [K, 1], with shares [K, B, m] or [K, 1, m]."""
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
        slack: float = 0.0,
        warm: Choice | None = None,
        local: bool = False,
        scanned: Tensor | None = None,
    ) -> Choice:
        """The best actions at the states `x`, to within `slack` of the best value.

        The result is no worse than the `warm` one, and if `local` it is only sought near that.
        `scanned` [B, K] holds the values of `all_candidates`, if they are known.
        """
        size = 16 * chunk(self.problem.device) // self.candidates
        choices = []
        for rows in slices(count_of(x), size):
            own, known = rows_of(x, rows), None if scanned is None else scanned[rows]
            if self.dimension:
                precision = replace(self.precision, slack=slack)
                choices.append(
                    self._search(outlook, own, precision, warm and warm.rows(rows), local, known)
                )
            else:
                choices.append(
                    self.pick(
                        self.q(outlook, own, *self.all_candidates()) if known is None else known
                    )
                )
        return Choice.stacked(choices)

    def evaluate(self, outlook: Outlook, x: Named) -> Choice:
        """`choose`, with the value of every option kept in `q`."""
        if self.dimension:
            return self.choose(outlook, x)
        q = self.q(outlook, x, *self.all_candidates())
        return replace(self.pick(q), q=q)

    def q_at_best(
        self, outlook: Outlook, x: Named, choice: Choice | None, taken: bool = False
    ) -> Tensor:
        """The values [B, D] of the options at their best shares, fit to be differentiated.

        With `taken`, only the best option's [B, 1]. By the envelope theorem the shares can be held
        fixed, so an action on a bound moves with that bound. At a kink the optimum moves with the
        kink: mixing the two sides in the proportions that make the slope zero accounts for that.
        """
        if choice is None:
            return self.q(outlook, x, *self.all_candidates())
        option, shares = self.every_option(choice)
        if taken:
            best = choice.best_shares()
            option, shares = choice.option[None], None if best is None else best[None]
        q = self.q(outlook, x, option, shares)
        if shares is None or self.dimension > 1 or not self.refines:
            return q
        step = torch.finfo(shares.dtype).eps ** 0.35
        left, right = ((shares + sign * step).clamp(0, 1) for sign in (-1, 1))
        before, after = self.q(outlook, x, option, left), self.q(outlook, x, option, right)
        with torch.no_grad():
            rise = before - self.q(outlook, x, option, (left - step).clamp(min=0))
            fall = after - self.q(outlook, x, option, (right + step).clamp(max=1))
            inside = (shares[..., 0].T - 0.5).abs() < 0.5 - 2 * step
            kinked = inside & (rise > 0) & (fall > 0) & (rise + fall).isfinite()
            weight = torch.where(kinked, fall / (rise + fall), 0)
        mixed = weight * before.masked_fill(~kinked, 0) + (1 - weight) * after.masked_fill(
            ~kinked, 0
        )
        return torch.where(kinked, q.detach() + (mixed - mixed.detach()), q)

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
        best, at = q.reshape(len(q), self.options, -1).max(2)
        points = torch.cat(cube.scan_points(self.dimension, self.precision), 1)
        radius = torch.full_like(best, self.precision.spacing)
        return replace(self.pick(best), q=best, shares=take(points, at), radius=radius)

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

    def objective(self, outlook: Outlook, x: Named) -> tuple[Objective, Tensor | None]:
        """One function for each state and allowed option, and their numbers if some are not."""
        count = count_of(x)
        if self.options > 1:
            x = {name: tensor.repeat_interleave(self.options, 0) for name, tensor in x.items()}
        discrete = {i: values.repeat(count)[None] for i, values in self.discrete.items()}
        f, allowed = Objective(outlook, x, discrete).settled()
        if allowed is None:
            return f, None
        rows = allowed.nonzero()[:, 0]
        return f.select(rows), rows

    def _search(
        self,
        outlook: Outlook,
        x: Named,
        precision: Precision,
        warm: Choice | None,
        local: bool,
        scanned: Tensor | None,
    ) -> Choice:
        f, rows = self.objective(outlook, x)
        count = count_of(x) * self.options

        def own(tensor: Tensor) -> Tensor:
            """From [B, D, ...] to the objective's rows."""
            flat = tensor.flatten(0, 1)
            return flat if rows is None else flat[rows]

        blank = torch.zeros(count, dtype=precision.dtype, device=precision.device)
        peak = Peak(
            blank[:, None].expand(-1, self.dimension), blank - math.inf, blank + precision.spacing
        )
        if len(f):
            known = (
                None
                if scanned is None
                else own(scanned.view(count_of(x), self.options, -1)).T.contiguous()
            )
            if warm is None or warm.shares is None or warm.radius is None:
                found = cube.search(f, self.dimension, precision, known)
            else:
                found = _from_warm(f, own(warm.shares), own(warm.radius), precision, local, known)
            peak = found if rows is None else peak.improved(found, rows)
        shape = (-1, self.options)
        q, shares = peak.value.view(shape), peak.point.reshape(*shape, self.dimension)
        return replace(self.pick(q), q=q, shares=shares, radius=peak.radius.view(shape))


def _from_warm(
    f: Objective,
    start: Tensor,
    radius: Tensor,
    precision: Precision,
    local: bool,
    scanned: Tensor | None,
) -> Peak:
    if local:
        peak = cube.climb(f, start, radius, precision)
    else:
        peak = cube.search(f, start.shape[1], precision, scanned).improved(
            cube.value_at(f, start, radius)
        )
    moved = (peak.point - start).abs().amax(1)
    return peak._replace(radius=torch.maximum(moved, peak.radius).clamp_(max=precision.spacing))
