"""Small figures for the manual, and Markdown tables."""

import contextlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

IMAGES = Path(__file__).parents[2] / "docs" / "images"


@contextlib.contextmanager
def figure(name: str, panels: int = 1) -> Iterator[Any]:
    """Axes side by side, saved with their legends as docs/images/`name`.png."""
    drawn = Figure(figsize=(5 * panels, 3.6), layout="constrained")
    yield drawn.subplots(1, panels)
    for axes in drawn.axes:
        axes.legend(fontsize="small")
        axes.grid(alpha=0.3)
    drawn.savefig(IMAGES / f"{name}.png", dpi=90)


def print_table(header: Iterable[Any], rows: Iterable[Iterable[Any]]) -> None:
    names = list(header)
    for row in (names, ["---"] * len(names), *rows):
        print("|", " | ".join(map(str, row)), "|")
    print(flush=True)
