"""What the pictures of a solution show, as plain arrays that any plotter can draw."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

from torchfvi.model.queries import parse_query
from torchfvi.model.space import Space
from torchfvi.model.variables import Discrete, Interval, Variable, text_of
from torchfvi.solution import queries
from torchfvi.solution.view import View
from torchfvi.solvers.record import Record

MOST_SLICES = 4
_MOST_ASKED = 24
_MOST_LINES = 7
_MOST_POINTS = {1: 400, 2: 96}
_FEWEST_POINTS = 12
_LINES = 2**14
_BUDGET = 2**24
"""Look-ups of the value for all the pictures of one solution: about a tenth of a second."""


@dataclass(frozen=True)
class Scale:
    """One axis of a picture, and the ascending points along it."""

    label: str
    points: np.ndarray
    log: bool = False
    discrete: bool = False
    variable: Variable | None = None
    """Whose values the points are, for their names."""

    @property
    def edges(self) -> np.ndarray:
        """The borders of a heat map's cells."""
        at = np.log(self.points) if self.log else self.points
        rim = np.diff(at)[[0, -1]] / 2 * self.discrete if len(at) > 1 else (0.5, 0.5)
        edges = np.r_[at[0] - rim[0], (at[1:] + at[:-1]) / 2, at[-1] + rim[1]]
        return np.exp(edges) if self.log else edges


@dataclass(frozen=True)
class Panel:
    """`values` [rows, len(x)], NaN where there are none: a heat map over `y`, or else lines."""

    quantity: str
    values: np.ndarray
    x: Scale
    y: Scale | None = None
    legend: Sequence[str] = ()
    title: str = ""
    levels: np.ndarray | None = None
    """The ascending values of a discrete quantity."""
    log: bool = False
    span: tuple[float, float] | None = None
    """The `limits`, where other panels share them."""
    arrows: np.ndarray | None = None
    """[rows, len(x), 2]: on a grid, where the action in each cell leads."""
    colours: str = "viridis"
    variable: Variable | None = None
    """Whose values the `levels` are."""

    @property
    def limits(self) -> tuple[float, float]:
        """The range to show. A few vast values, as CRRA utility has, must not flatten the rest."""
        if self.span is not None:
            return self.span
        finite = self.values[np.isfinite(self.values)]
        if self.levels is not None and len(self.levels) <= _MOST_LINES:
            finite = self.levels
        if not finite.size:
            return (0.1, 1.0) if self.log else (0.0, 1.0)
        low, inner_low, inner_high, high = np.quantile(finite, [0, 0.03, 0.97, 1]).tolist()
        if self.quantity == "value" and high - low > 100 * (inner_high - inner_low) > 0:
            low, high = inner_low, inner_high
        if high - low > 1e-9 * abs(high):
            return low, high
        return (low / 2, high * 2) if self.log else (low - (pad := abs(low) / 20 or 1), high + pad)


@dataclass(frozen=True)
class _Slice:
    shown: tuple[int, ...]
    """The one or two columns that vary."""
    t: int
    held: tuple[float, ...]
    """The value at which each other column is held."""


def query_work(record: Record) -> int:
    """Roughly the look-ups of the value that the policy makes at one state."""
    greedy = record.greedy
    # The search over several continuous actions refines along many lines.
    lines = _LINES * greedy.options if greedy.refines and greedy.dimension > 1 else 0
    one_step = (greedy.candidates + lines) * max(record.discretisation.backup.entries, 1)
    if record.settings.lookahead == 1 or not record.problem.states.intervals:
        return one_step
    branches = max(one_step // record.basis.width, 1)
    return one_step * branches ** (record.settings.lookahead - 1)


@torch.no_grad()
def solution_panels(
    record: Record, t: Any = None, axes: Any = None, at: Mapping[str, Any] | None = None
) -> list[list[Panel]]:
    """For the value and then each action, a panel for each slice. No `t` spans the periods."""
    view = View(record.problem, record.basis)
    slices = _slices(record, view, t, axes, at or {})
    points = _BUDGET / query_work(record) / len(slices)
    rows = [_panels(record, view, cut, points) for cut in slices]
    overlay = len(slices[0].shown) == 1 < len(slices)
    return [[_overlaid(c)] if overlay else _on_one_scale(c) for c in zip(*rows, strict=True)]


def _overlaid(slices: Sequence[Panel]) -> Panel:
    """Along one state, the slices are lines of one picture."""
    values = np.concatenate([panel.values for panel in slices])
    return replace(slices[0], values=values, legend=[p.title for p in slices], title="")


def _on_one_scale(slices: Sequence[Panel]) -> list[Panel]:
    together = replace(slices[0], values=np.concatenate([p.values.ravel() for p in slices]))
    return [replace(panel, span=together.limits) for panel in slices]


def ranked(view: View) -> list[int]:
    """The columns that have more than one value, those first that are most worth an axis."""
    space = view.space
    order = [*space.intervals, *sorted(space.discretes, key=lambda i: -space.discretes[i].n)]
    varied = [i for i in order if i in space.intervals or space.discretes[i].n > 1] or order[:1]
    return list(dict.fromkeys([*(view.grid or ()), *varied]))


def _slices(record: Record, view: View, t: Any, axes: Any, at: Mapping[str, Any]) -> list[_Slice]:
    space, horizon = view.space, record.problem.horizon
    if not isinstance(at, Mapping):
        raise ValueError(f"at must be a dict of values by the states' names, not {at!r}.")
    given = {}
    for name, own in at.items():
        variable = space.columns[column := view.column(name)].variable
        numbers = variable.read(own) if isinstance(variable, Discrete) else own
        given[column] = _listed(f"The value of {name}", numbers)
    varied = [i for i in ranked(view) if i not in given]
    pairs = [tuple(varied[:2]) if axes is None else view.columns(axes)]
    if not pairs[0] or given.keys() & set(pairs[0]):
        raise ValueError("A state cannot both be on an axis and be held at a value.")
    periods = _listed("t", 0 if t is None else t)
    if t is None and horizon is not None:
        periods = _spread(np.arange(horizon - record.iterations, horizon), MOST_SLICES).tolist()
    elif len(periods) == 1 and axes is None and not given and not view.grid:
        if len(varied) == 3:
            given = {varied[2]: _across(space, varied[2])}
        elif len(varied) > 3:
            ranks = [(0, 1), (2, 3), (4, 5), (6, 7), (len(varied) - 1, 0), (0, 2), (1, 3)]
            pairs = [tuple(varied[k] for k in sorted(p)) for p in ranks if max(p) < len(varied)]
            pairs = list(dict.fromkeys(pairs))[:MOST_SLICES]
    usual = [_held(space, i, 0.5) for i in range(len(space.columns))]
    usual = view.starts[0].tolist() if view.has_gaps or view.grid else usual
    held = list(itertools.product(*(given.get(i, [own]) for i, own in enumerate(usual))))
    space.parse(np.array(held, dtype=float))
    if len(periods) * len(held) > _MOST_ASKED:
        raise ValueError(f"t and at make more than {_MOST_ASKED} slices, too many for one figure.")
    return [_Slice(*cut) for cut in itertools.product(pairs, periods, held)]


def _listed(what: str, given: Any) -> list[Any]:
    values = np.ravel(given)
    if not values.size or values.dtype.kind not in "biuf":
        raise ValueError(f"{what} must be a number or a list of them, not {given!r}.")
    return values.tolist()


def _across(space: Space, column: int) -> list[float]:
    """A few values, spread over the column's range."""
    shares = np.linspace(1, 7, MOST_SLICES) / 8
    if column in space.discretes:
        count = space.discretes[column].n
        shares = (_spread(np.arange(count), MOST_SLICES) + 0.5) / count
    return [_held(space, column, share) for share in shares]


def _spread(entries: np.ndarray, most: int) -> np.ndarray:
    """Up to `most` of the entries, evenly, with both ends."""
    return entries[np.linspace(0, len(entries) - 1, min(most, len(entries))).round().astype(int)]


def _scale(space: Space, column: int, count: int) -> Scale:
    own = space.columns[column]
    if isinstance(own.variable, Interval):
        unit = torch.linspace(0, 1, count, dtype=torch.float64, device="cpu")
        return Scale(own.label, own.variable.from_unit(unit).numpy(), own.variable.log)
    values = np.sort(own.variable.values.numpy()).astype(float)
    return Scale(own.label, _spread(values, count), discrete=True, variable=own.variable)


def _held(space: Space, column: int, share: float) -> float:
    variable = space.columns[column].variable
    if isinstance(variable, Interval):
        return variable.from_unit(torch.tensor(share, dtype=torch.float64, device="cpu")).item()
    return variable.values.sort().values[int(share * variable.n)].item()


def _scales(view: View, shown: tuple[int, ...], points: float) -> tuple[list[Scale], bool]:
    """The axes of a slice, and whether it is a heat map. A few discrete values get a line each."""
    discretes = view.space.discretes
    if set(shown) == set(view.grid or ()):
        return [_scale(view.space, column, discretes[column].n) for column in shown], True
    counts = [discretes[i].n if i in discretes else math.inf for i in shown]
    heat = len(shown) == 2 and (counts[1] > _MOST_LINES or counts[0] <= _MOST_LINES)
    affordable = math.sqrt(points) if heat else points / math.prod(counts[1:])
    count = int(np.clip(affordable, _FEWEST_POINTS, _MOST_POINTS[1 + heat]))
    return [_scale(view.space, column, count) for column in shown], heat


def _panels(record: Record, view: View, cut: _Slice, points: float) -> list[Panel]:
    problem = record.problem
    scales, heat = _scales(view, cut.shown, points)
    grids = np.meshgrid(*(scale.points for scale in scales))
    places = np.tile(np.array(cut.held, dtype=float), (grids[0].size, 1))
    places[:, cut.shown] = np.stack([grid.ravel() for grid in grids], 1)
    states, found = view.states(places)
    if not found.any():
        raise ValueError(f"No state lies in the slice through {view.space.describe([*cut.held])}.")
    parts = [f"t={cut.t}"] * (problem.horizon is not None)
    parts += [
        f"{own.label}={text_of(own.variable, at, '.3g')}"
        for i, (own, at) in enumerate(zip(view.space.columns, cut.held, strict=True))
        if i not in cut.shown
    ]
    title = ", ".join(parts if len(parts) <= 5 else [*parts[:4], "..."])
    legend = [
        f"{s.label}={text_of(s.variable, at, '.4g')}"
        for s in scales[1:]
        for at in s.points
        if not heat
    ]
    y, actions = scales[1] if heat else None, problem.actions
    levels = {i + 1: np.sort(v.values.numpy()).astype(float) for i, v in actions.discretes.items()}
    shape = np.atleast_2d(grids[0]).shape
    answers = {n: np.where(found, a, np.nan) for n, a in _answers(record, states, cut.t).items()}
    panels = [
        Panel(
            name,
            answer.reshape(shape),
            scales[0],
            y,
            legend,
            title,
            levels.get(k),
            variable=actions.discretes.get(k - 1),
        )
        for k, (name, answer) in enumerate(answers.items())
    ]
    if set(cut.shown) == set(view.grid or ()):
        taken = np.stack([answers[f"policy: {label}"] for label in actions.labels], 1)
        arrows = view.arrows(places, np.nan_to_num(taken), cut.shown)
        arrows[np.isnan(answers["value"])] = np.nan
        # Where no choice is made, a value means nothing.
        values = np.where(np.isnan(arrows[:, 0]), np.nan, answers["value"]).reshape(shape)
        panels[0] = replace(panels[0], values=values, arrows=arrows.reshape(*shape, 2))
    return panels


def _answers(record: Record, states: np.ndarray, t: int) -> dict[str, np.ndarray]:
    """The value, each action and the chances of a logit choice, [B]. A dead state has none."""
    problem, actions = record.problem, record.problem.actions
    taken = actions.split(record.rule.act(parse_query(problem, states, t, last=-1)))
    answers = {"value": queries.value(record, states, t)}
    answers |= {f"policy: {label}": a for label, a in zip(actions.labels, taken, strict=True)}
    if problem.temperature > 0 and len(actions.discretes) == 1 and actions.combinations <= 3:
        ((column, values),) = actions.values.items()
        chances = queries.choice_probabilities(record, states, t).T
        for value, chance in zip(values[1:].tolist(), chances[1:], strict=True):
            shown = text_of(actions.discretes[column], value)
            answers[f"chance of {actions.labels[column]}={shown}"] = chance
    live = answers["value"].isfinite()
    return {
        name: a.cpu().double().where(live.cpu(), math.nan).numpy() for name, a in answers.items()
    }
