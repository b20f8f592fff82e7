"""Lines and discs on an RGB array: enough to render with NumPy alone."""

import itertools
from collections.abc import Iterable

import numpy as np

Point = tuple[float, float]
Colour = tuple[int, int, int]

INK, GREY, BLUE, ORANGE = (40, 44, 52), (205, 209, 216), (31, 119, 180), (230, 126, 34)


class Canvas:
    """A white picture of the rectangle `across` × `up`. Thicknesses are in pixels."""

    def __init__(self, across: Point, up: Point, width: int = 480, height: int = 320) -> None:
        self.pixels = np.full((height, width, 3), 255, dtype=np.uint8)
        self._origin = np.array([across[0], up[1]])
        self._scale = np.array([width / (across[1] - across[0]), height / (up[0] - up[1])])

    def line(self, points: Iterable[Point], thickness: float = 2, colour: Colour = INK) -> None:
        """Join `points` by strokes with round ends."""
        places = (np.array(list(points), dtype=float) - self._origin) * self._scale
        for start, stop in itertools.pairwise(np.nan_to_num(places).clip(-1e6, 1e6)):
            self._stroke(start, stop, thickness / 2, colour)

    def disc(self, centre: Point, diameter: float, colour: Colour = INK) -> None:
        self.line([centre, centre], diameter, colour)

    def _stroke(self, start: np.ndarray, stop: np.ndarray, radius: float, colour: Colour) -> None:
        size = self.pixels.shape[1::-1]
        left, top = np.clip(np.minimum(start, stop) - radius - 1, 0, size).astype(int)
        right, bottom = np.clip(np.maximum(start, stop) + radius + 2, 0, size).astype(int)
        x = np.arange(left, right) + 0.5 - start[0]
        y = np.arange(top, bottom)[:, None] + 0.5 - start[1]
        dx, dy = stop - start
        share = ((x * dx + y * dy) / max(dx * dx + dy * dy, 1e-12)).clip(0, 1)
        cover = (radius + 0.5 - np.hypot(x - share * dx, y - share * dy)).clip(0, 1)[..., None]
        patch = self.pixels[top:bottom, left:right]
        patch[:] = (patch + cover * (np.array(colour) - patch)).round()
