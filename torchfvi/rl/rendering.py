"""The picture of an episode: the model's own, or else a chart of its recent states."""

from collections import deque

import numpy as np
import torch

from torchfvi.errors import ModelError, require_choice
from torchfvi.model.iid import IID
from torchfvi.model.problem import Problem
from torchfvi.model.tensors import Named
from torchfvi.model.variables import Interval, Variable
from torchfvi.rl.canvas import BLUE, GREY, ORANGE, Canvas

METADATA = {"render_modes": ["rgb_array"], "render_fps": 30}
_REMEMBERED = 50
_MOST_BANDS = 16


class Renderer:
    """Follows the episode in one `row` of a batch."""

    def __init__(self, problem: Problem, render_mode: str, row: int = 0) -> None:
        require_choice("render_mode", render_mode, ["rgb_array"])
        self._problem, self._row = problem, row
        self._states: deque[Named] = deque(maxlen=_REMEMBERED)

    def record(self, x: Named, fresh: bool) -> None:
        """Note the newest state, which starts an episode if it is `fresh`."""
        if fresh:
            self._states.clear()
        self._states.append({name: tensor[self._row] for name, tensor in x.items()})

    @torch.no_grad()
    def picture(self) -> np.ndarray:
        """An RGB array [height, width, 3] of uint8."""
        problem = self._problem
        draw = getattr(problem.model, "draw", None)
        if not callable(draw):
            return self._chart()
        what = f"{problem.name}.draw"
        picture = np.asarray(problem.call(what, draw, problem.view("state", self._states[-1])))
        if picture.dtype != np.uint8 or picture.ndim != 3 or picture.shape[2] != 3:
            raise ModelError(f"{what} must return an array [height, width, 3] of uint8.")
        return picture

    def _chart(self) -> np.ndarray:
        """One band for each state, from the top down, between the two ends of its range."""
        states = self._problem.states
        paths = torch.stack([states.matrix(x) for x in self._states]).cpu().numpy()
        bands = min(len(states.columns), _MOST_BANDS)
        canvas = Canvas((-1, _REMEMBERED), (-bands, 0))
        for i, column in enumerate(states.columns[:bands]):
            for end in (-i - 0.85, -i - 0.15):
                canvas.line([(0, end), (_REMEMBERED - 1, end)], 1, GREY)
            heights = 0.7 * _shares(column.variable, paths[:, i]).clip(-0.15, 1.15) - i - 0.85
            points = list(enumerate(heights))
            canvas.line(points, 2, BLUE)
            canvas.disc(points[-1], 9, ORANGE)
        return canvas.pixels


def _shares(variable: Variable, values: np.ndarray) -> np.ndarray:
    variable = variable.usual if isinstance(variable, IID) else variable
    low, high = variable.low, variable.high
    if isinstance(variable, Interval) and variable.log:
        values, (low, high) = np.log(values.clip(1e-300)), variable.span
    return (values - low) / ((high - low) or 1)
