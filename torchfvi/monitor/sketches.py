"""Pictures that need only Pillow, which TensorBoard itself depends on."""

import io
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from torchfvi.model.variables import Variable, text_of
from torchfvi.solution.panels import Panel, Scale

_SIZE = (560, 420)
_LEFT, _TOP, _BOTTOM = 105, 34, 360
_RAMP = np.array([(60, 15, 95), (45, 100, 145), (40, 175, 130), (250, 230, 50)])
_DEAD = 217
_STROKE = 0.4
"""TensorBoard shrinks a picture by dropping pixels, and a thin minus sign would go with them."""

_LINES = ("royalblue", "darkorange", "green", "crimson", "purple", "sienna", "gray")


def draw(panels: Sequence[Panel]) -> bytes:
    """A PNG of the panels, two to a row: plainer than Matplotlib's, and as fully labelled."""
    size = (_SIZE[0] * min(len(panels), 2), _SIZE[1] * ((len(panels) + 1) // 2))
    sheet = Image.new("RGB", size, "white")
    for k, panel in enumerate(panels):
        sheet.paste(_Sketch(panel).image, (_SIZE[0] * (k % 2), _SIZE[1] * (k // 2)))
    return _png(sheet)


def card(title: str, rows: Sequence[tuple[str, str]]) -> bytes:
    """A PNG of a short table, since TensorBoard's first page shows pictures and no text."""
    lines = [
        (label * (k == 0), line)
        for label, text in rows
        for k, line in enumerate(textwrap.wrap(text, 42))
    ]
    image = Image.new("RGB", (700, max(420, 66 + 33 * len(lines))), "white")
    pen, font = ImageDraw.Draw(image), ImageFont.load_default(25)
    pen.text((8, 8), title, "black", ImageFont.load_default(34), stroke_width=_STROKE)
    for k, (label, line) in enumerate(lines):
        pen.text((8, 62 + 33 * k), label, "dimgray", font, stroke_width=_STROKE)
        pen.text((184, 62 + 33 * k), line, "black", font, stroke_width=_STROKE)
    return _png(image)


def _png(image: Image.Image) -> bytes:
    with io.BytesIO() as file:
        image.save(file, "PNG")
        return file.getvalue()


@dataclass(frozen=True)
class _Ruler:
    """Takes the numbers from `low` to `high` to the pixels from `start` to `stop`."""

    low: float
    high: float
    log: bool
    start: int
    stop: int
    marks: np.ndarray | None = None
    variable: Variable | None = None

    @classmethod
    def along(cls, scale: Scale, start: int, stop: int) -> "_Ruler":
        marks = scale.points if scale.discrete else None
        return cls(scale.edges[0], scale.edges[-1], scale.log, start, stop, marks, scale.variable)

    def pixels(self, numbers: np.ndarray) -> np.ndarray:
        ends = np.array([self.low, self.high])
        if self.log:
            numbers, ends = np.log(numbers), np.log(ends)
        return self.start + (self.stop - self.start) * ((numbers - ends[0]) / np.ptp(ends))

    def cells(self, edges: np.ndarray) -> np.ndarray:
        """The cell that each pixel is in, from `start` to `stop`."""
        inner = np.abs(self.pixels(edges[1:-1]) - self.start)
        return np.searchsorted(inner, np.arange(abs(self.stop - self.start)) + 0.5)

    def ticks(self) -> list[tuple[float, str]]:
        if self.marks is not None:
            at = self.marks[(self.low <= self.marks) & (self.marks <= self.high)]
            at = at[:: max(-(-len(at) // 6), 1)]
        elif self.log and self.high > 100 * self.low:
            powers = np.arange(np.ceil(np.log10(self.low)), np.floor(np.log10(self.high)) + 1)
            at = 10 ** powers[:: -(-len(powers) // 6)]
        else:
            rough = (self.high - self.low) / 8
            steps = np.array([1, 2, 5, 10]) * 10 ** np.floor(np.log10(rough))
            step = steps[steps >= rough][0]
            at = step * np.arange(np.ceil(self.low / step), np.floor(self.high / step) + 1)
        return [
            (p, text_of(self.variable, n + 0, ".6g"))
            for p, n in zip(self.pixels(at), at, strict=True)
        ]


class _Sketch:
    """One panel, in `image`."""

    def __init__(self, panel: Panel) -> None:
        self.panel, self.image = panel, Image.new("RGB", _SIZE, "white")
        self.pen, self.font = ImageDraw.Draw(self.image), ImageFont.load_default(17)
        self.right = _SIZE[0] - (25 if panel.y is None else 135)
        self.x = _Ruler.along(panel.x, _LEFT, self.right)
        y = self._lines() if panel.y is None else self._heat_map(panel.y)
        self.pen.rectangle((_LEFT, _TOP, self.right, _BOTTOM), outline="black")
        for at, text in self.x.ticks():
            self.pen.line((at, _BOTTOM, at, _BOTTOM + 5), "black")
            self._text(at, _BOTTOM + 7, text, "ma")
        for at, text in y.ticks():
            self.pen.line((_LEFT - 5, at, _LEFT, at), "black")
            self._text(_LEFT - 8, at, text, "rm")
        self._text((_LEFT + self.right) / 2, _BOTTOM + 32, panel.x.label, "ma")
        self._text(_SIZE[0] / 2, 6, panel.title, "ma")
        self._upright(0, panel.quantity if panel.y is None else panel.y.label)

    def _text(self, x: float, y: float, text: str, anchor: str, colour: str = "black") -> None:
        self.pen.text((x, y), text, colour, self.font, anchor, stroke_width=_STROKE)

    def _upright(self, x: int, text: str) -> None:
        strip = Image.new("RGB", (_BOTTOM - _TOP, 24), "white")
        ImageDraw.Draw(strip).text(
            (strip.width / 2, 12), text, "black", self.font, "mm", stroke_width=_STROKE
        )
        self.image.paste(strip.rotate(90, expand=True), (x, _TOP))

    def _lines(self) -> _Ruler:
        panel = self.panel
        y = _Ruler(*panel.limits, panel.log, _BOTTOM - 12, _TOP + 12, panel.levels, panel.variable)
        across = self.x.pixels(panel.x.points)
        for row, colour in zip(panel.values, _LINES, strict=False):
            points = np.stack([across, y.pixels(row).clip(_TOP, _BOTTOM)], 1)
            for run in np.split(points, np.flatnonzero(np.isnan(row))):
                known = run[~np.isnan(run[:, 1])].tolist()
                self.pen.line([tuple(point) for point in known], colour, 2)
                for point in known if len(row) <= 60 else []:
                    self.pen.circle(point, 3, colour)
        # The legend takes the upper corner that the lines leave freer.
        halves = np.array_split(np.nan_to_num(y.pixels(panel.values), nan=_BOTTOM), 2, 1)
        left, right = (half.min(initial=_BOTTOM) for half in halves)
        x, anchor = (_LEFT + 8, "la") if left > right else (self.right - 8, "ra")
        for k, name in enumerate(panel.legend):
            self._text(x, _TOP + 6 + 20 * k, name, anchor, _LINES[k])
        return y

    def _heat_map(self, scale: Scale) -> _Ruler:
        panel, y = self.panel, _Ruler.along(scale, _BOTTOM, _TOP)
        low, high = panel.limits
        cells = panel.values[y.cells(scale.edges)[::-1]][:, self.x.cells(panel.x.edges)]
        self.image.paste(_coloured((cells - low) / (high - low)), (_LEFT, _TOP))
        bar = np.linspace(1, 0, _BOTTOM - _TOP)[:, None].repeat(16, 1)
        self.image.paste(_coloured(bar), (self.right + 12, _TOP))
        for at, text in _Ruler(
            low, high, False, _BOTTOM, _TOP, panel.levels, panel.variable
        ).ticks():
            self._text(self.right + 33, at, text, "lm")
        self._upright(_SIZE[0] - 26, panel.quantity)
        return y


def _coloured(shares: np.ndarray) -> Image.Image:
    stops = np.linspace(0, 1, len(_RAMP))
    channels = np.stack([np.interp(shares, stops, channel) for channel in _RAMP.T], -1)
    return Image.fromarray(np.nan_to_num(channels, nan=_DEAD).astype(np.uint8))
