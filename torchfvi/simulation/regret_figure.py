"""Where and when a policy loses, and what its critic believes."""

import os
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from torchfvi.extras import require
from torchfvi.solution.figures import add_panel, new_figure, saved
from torchfvi.solution.interface import name_of
from torchfvi.solution.panels import Panel, Scale, ranked, solution_panels
from torchfvi.solution.view import View
from torchfvi.solvers.record import Record

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_BINS, _MOST_VALUES, _MOST_DOTS = 24, 50, 4000


def regret_figure(
    found: Any, record: Record, states: np.ndarray, path: str | os.PathLike[str] | None, axes: Any
) -> "Figure":
    """The figure of a `Regret` whose steps began in the `states` [N, d]."""
    require("matplotlib", "plot", "Regret.plot")
    view = View(record.problem, record.basis)
    shown = tuple(ranked(view)[:2]) if axes is None else view.columns(axes)
    places, losses = view.places(states), found.losses / len(found.differences)
    panels = [_where(view, shown, places, losses)]
    steps = np.arange(len(found.by_step), dtype=float)
    if set(shown) == set(view.grid or ()) and places.shape[1] == 2:
        best = solution_panels(record, 0, [view.space.labels[i] for i in shown])[0][0]
        arrows = _usual_arrows(view, shown, best, places, found)
        own = replace(panels[0], arrows=arrows, title="The policy, and where it loses")
        panels = [replace(best, title="The best policy"), own]
    elif len(steps) > 1:
        across = Scale("step", steps, discrete=True)
        panels.append(Panel("regret", found.by_step[None], across, title="When it loses"))
    count = len(panels) + (found.critic is not None)
    figure = new_figure(count, 3)
    for k, panel in enumerate(panels):
        add_panel(figure.add_subplot(1, count, k + 1), panel)
    if found.critic is not None:
        _critic(figure.add_subplot(1, count, count), found.values, found.critic)
    infeasible = (found.by_episode == np.inf).sum()
    summary = f"regret {found.mean:.3g} ± {found.standard_error:.2g}"
    summary = f"{infeasible:,} episodes met an infeasible action" if infeasible else summary
    figure.suptitle(f"{name_of(record.problem)}: {summary}", parse_math=False)
    return saved(figure, path)


def _where(view: View, shown: tuple[int, ...], places: np.ndarray, losses: np.ndarray) -> Panel:
    """The regret that falls in each cell, over all else. A cell never met is blank."""
    scales, samples = zip(*(_cells(view, i, places[:, i]) for i in shown), strict=True)
    edges = [scale.edges for scale in scales]
    inside = [own.clip(*ends[[0, -1]]) for own, ends in zip(samples, edges, strict=True)]
    totals = np.histogramdd(inside, edges, weights=np.where(np.isfinite(losses), losses, 0))[0]
    values = np.atleast_2d(totals.T)
    if len(shown) == 1:
        return Panel("regret", values, scales[0], title="Where it loses")
    values[np.histogramdd(inside, edges)[0].T == 0] = np.nan
    span = 0.0, float(np.nanmax(values)) or 1.0
    x, y = scales
    return Panel("regret", values, x, y, title="Where it loses", span=span, colours="OrRd")


def _cells(view: View, column: int, met: np.ndarray) -> tuple[Scale, np.ndarray]:
    own: Any = view.space.columns[column]
    if column in view.space.discretes and own.variable.n <= _MOST_VALUES:
        points = np.sort(own.variable.values.numpy()) * 1.0
        return Scale(own.label, points, discrete=True, variable=own.variable), met
    if getattr(own.variable, "periodic", False):
        met = own.variable.low + (met - own.variable.low) % (own.variable.high - own.variable.low)
    low, high = met.min(), met.max()
    if (column in view.space.discretes and len(np.unique(met)) <= _MOST_VALUES) or low == high:
        return Scale(own.label, np.unique(met), discrete=True), met
    log = bool(getattr(own.variable, "log", False) and low > 0)
    return Scale(own.label, (np.geomspace if log else np.linspace)(low, high, _BINS), log), met


def _usual_arrows(
    view: View, shown: tuple[int, ...], best: Panel, places: np.ndarray, found: Any
) -> np.ndarray:
    """The action that the policy took most often in each cell of the panel `best`."""
    assert best.y is not None
    cells = np.zeros((best.values.size, 2))
    cells[:, shown] = np.stack(
        [grid.ravel() for grid in np.meshgrid(best.x.points, best.y.points)], 1
    )
    taken = np.column_stack([places, *found.actions.values()])
    pairs, counts = np.unique(taken, axis=0, return_counts=True)
    usual = {tuple(pair[:2]): pair[2:] for pair in pairs[np.argsort(counts)]}
    actions = np.stack([usual.get(tuple(cell), pairs[0, 2:]) for cell in cells])
    arrows = view.arrows(cells, actions, shown)
    arrows[[tuple(cell) not in usual for cell in cells]] = np.nan
    return arrows.reshape(*best.values.shape, 2)


def _critic(axes: Any, values: np.ndarray, critic: np.ndarray) -> None:
    pairs = np.unique(np.c_[values, critic], axis=0)
    pairs = pairs[:: len(pairs) // _MOST_DOTS + 1]
    many = len(pairs) > 200
    axes.scatter(*pairs.T, s=4 if many else 16, alpha=0.3 if many else 1, rasterized=many)
    middle = np.median(np.nan_to_num(values, neginf=0))
    axes.axline((middle, middle), slope=1, color="0.5", linewidth=1)
    axes.set(xlabel="optimal value", ylabel="the critic's value")
    axes.set_title("Its critic", fontsize="medium")
    axes.grid(alpha=0.3)
