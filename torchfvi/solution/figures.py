"""Panels as Matplotlib figures. Nothing goes through pyplot, so no window or backend is touched."""

import io
import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from torchfvi.extras import require
from torchfvi.files import atomic
from torchfvi.model.variables import Variable, text_of
from torchfvi.solution.interface import name_of
from torchfvi.solution.panels import Panel, Scale, solution_panels
from torchfvi.solution.view import is_downward
from torchfvi.solvers.record import Record

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_INCHES = (4.4, 3.4)
_FEW = 12
"""Up to so many discrete values each get a tick, and a colour of their own."""


def solution_figure(
    record: Record, path: str | os.PathLike[str] | None, t: Any, axes: Any, at: Any
) -> "Figure":
    """The value and each action, with a row for each slice. On a grid, actions are arrows."""
    require("matplotlib", "plot", "Solution.plot")
    quantities = solution_panels(record, t, axes, at)
    if quantities[0][0].arrows is not None:
        quantities = quantities[:1]
    panels = [panel for row in zip(*quantities, strict=True) for panel in row]
    across = len(quantities) if len(panels) > len(quantities) > 1 else 3
    figure = _figure(panels, across, _inches(panels[0]), "constrained")
    figure.suptitle(name_of(record.problem), parse_math=False)
    return saved(figure, path)


def _inches(panel: Panel) -> tuple[float, float]:
    """A grid's cells are square, and large enough for an arrow."""
    if panel.arrows is None:
        return _INCHES
    rows, columns = panel.values.shape
    cell = min(max(2.8 / rows, 0.22), 7.5 / columns)
    return max(cell * columns + 1.7, 3.5), max(cell * rows + 1.1, 2.2)


def saved(figure: "Figure", path: str | os.PathLike[str] | None) -> "Figure":
    if path is not None:
        with atomic(path) as temporary:
            figure.savefig(temporary, format=Path(path).suffix[1:] or "png", dpi=130)
    return figure


def draw(panels: Sequence[Panel]) -> bytes:
    """A PNG of the panels, two to a row, whatever style the user has set."""
    import matplotlib.style

    with matplotlib.style.context("default"), io.BytesIO() as file:
        figure = _figure(panels, 2, (4.1, 2.5) if len(panels) == 1 else (3.7, 2.3))
        # Fixed margins, since a layout engine draws everything twice.
        if len(panels) == 1:
            figure.subplots_adjust(0.2, 0.19, 0.96 if panels[0].y is None else 0.88, 0.9)
        else:
            figure.subplots_adjust(0.11, 0.2 if len(panels) == 2 else 0.11, 0.92, 0.89, 0.55, 0.6)
        figure.savefig(file, format="png", dpi=170 if len(panels) == 1 else 130)
        return file.getvalue()


def new_figure(
    count: int, across: int, inches: tuple[float, float] = _INCHES, layout: Any = "constrained"
) -> "Figure":
    """With room for so many panels."""
    from matplotlib.figure import Figure

    across = min(across, count)
    # A colour bar is placed by the layout that the figure has when it is added.
    return Figure((across * inches[0], -(-count // across) * inches[1]), layout=layout)


def _figure(
    panels: Sequence[Panel], across: int, inches: tuple[float, float], layout: Any = None
) -> "Figure":
    figure, across = new_figure(len(panels), across, inches, layout), min(across, len(panels))
    for k, panel in enumerate(panels):
        add_panel(figure.add_subplot(-(-len(panels) // across), across, k + 1), panel)
    return figure


def add_panel(axes: Any, panel: Panel) -> None:
    (_lines if panel.y is None else _heat_map)(axes, panel)
    _label(axes, "x", panel.x)
    axes.set_title(panel.title, fontsize="medium", parse_math=False)


def _label(axes: Any, side: str, scale: Scale) -> None:
    axes.set(**{f"{side}label": scale.label, f"{side}scale": "log" if scale.log else "linear"})
    if scale.log:
        _log_ticks(getattr(axes, f"{side}axis"), scale.points[-1] / scale.points[0])
    elif scale.discrete and (len(scale.points) <= _FEW or getattr(scale.variable, "names", None)):
        _ticks(getattr(axes, f"{side}axis"), scale.points, scale.variable)
    elif scale.discrete and (scale.points % 1 == 0).all():
        axes.locator_params(side, integer=True)


def _ticks(axis: Any, points: np.ndarray, variable: Variable | None) -> None:
    """One at each of the `points`, or at some of many. Names that would collide are slanted."""
    points = points[:: -(-len(points) // (2 * _FEW))]
    texts = [text_of(variable, at, ".3g") for at in points]
    is_long = getattr(variable, "names", None) and len(texts) * max(map(len, texts)) > 36
    slant = {"rotation": 45, "ha": "right"} if is_long and axis.axis_name == "x" else {}
    axis.set_ticks(points, texts, parse_math=False, **slant)


def _log_ticks(axis: Any, ratio: float) -> None:
    """On a short log axis, Matplotlib's own labels run into each other."""
    from matplotlib import ticker

    if ratio < 300:
        steps = ticker.LogLocator(subs=(1, 2, 5)) if ratio > 8 else ticker.MaxNLocator(5)
        axis.set(major_locator=steps, major_formatter="{x:g}")
    axis.set_minor_formatter(ticker.NullFormatter())


def _lines(axes: Any, panel: Panel) -> None:
    points = panel.x.points
    style = {
        "marker": "." if panel.x.discrete and len(points) <= 60 else "",
        "drawstyle": "default" if panel.levels is None else "steps-mid",
    }
    lines = axes.plot(points, panel.values.T, **style)
    if panel.legend:
        for text in axes.legend(lines, panel.legend, fontsize="small").get_texts():
            text.set_parse_math(False)
    low, high = panel.limits
    if panel.log:
        axes.set(yscale="log", ylim=(low / 2, high * 2))
    else:
        axes.set_ylim(low - (high - low) / 20, high + (high - low) / 20)
    if panel.levels is not None and getattr(panel.variable, "names", None):
        _ticks(axes.yaxis, panel.levels, panel.variable)
    elif panel.levels is not None and len(panel.levels) <= _FEW:
        axes.set_yticks(panel.levels)
    edges = panel.x.edges
    axes.set(ylabel=panel.quantity, xlim=edges[[0, -1]])
    axes.grid(alpha=0.3)


def _heat_map(axes: Any, panel: Panel) -> None:
    import matplotlib
    from matplotlib.colors import BoundaryNorm, Normalize

    assert panel.y is not None
    colours = matplotlib.colormaps[panel.colours].with_extremes(bad="0.85")
    norm, ticks = Normalize(*panel.limits), None
    if panel.levels is not None and 1 < len(panel.levels) <= _FEW:
        ticks = panel.levels
        norm = BoundaryNorm(Scale("", ticks, discrete=True).edges, colours.N)
    values = np.ma.masked_invalid(panel.values)
    lines = {} if panel.arrows is None else {"edgecolors": "white", "linewidth": 0.5}
    mesh = axes.pcolormesh(
        panel.x.edges, panel.y.edges, values, cmap=colours, norm=norm, rasterized=True, **lines
    )
    bar = axes.figure.colorbar(mesh, ax=axes, label=panel.quantity, ticks=ticks)
    bar.minorticks_off()
    if panel.levels is not None and getattr(panel.variable, "names", None):
        _ticks(bar.ax.yaxis, panel.levels, panel.variable)
    _label(axes, "y", panel.y)
    if is_downward(panel.y.label):
        axes.invert_yaxis()
    if panel.arrows is not None:
        _arrows(axes, panel, mesh.to_rgba(values))


def _arrows(axes: Any, panel: Panel, colours: np.ndarray) -> None:
    """In white on a dark cell. An action that does not walk is a dot."""
    assert panel.y is not None and panel.arrows is not None
    x, y = np.meshgrid(panel.x.points, panel.y.points)
    lengths = np.linalg.norm(panel.arrows, axis=-1)
    inks = np.where(colours[..., :3] @ [0.3, 0.6, 0.1] < 0.5, "white", "black")
    walks, stays = lengths > 0, lengths == 0
    if walks.any():
        steps = 0.6 * panel.arrows[walks] / lengths[walks, None]
        style = {"angles": "xy", "units": "x", "scale_units": "xy", "scale": 1, "width": 0.05}
        axes.quiver(x[walks], y[walks], *steps.T, color=list(inks[walks]), pivot="mid", **style)
    axes.scatter(x[stays], y[stays], color=list(inks[stays]), s=20)
    axes.set_aspect("equal")
