"""The coordinates in which a solution's states are drawn, and whether two of them form a grid.

They are the states themselves, except for a finite model of an environment, which is drawn by its
observations, and a single index that moves as a grid's would, which is drawn by row and column.
"""

import math
from functools import cached_property
from typing import Any

import numpy as np
import torch

from torchfvi.approximation.basis import Basis
from torchfvi.errors import suggestion
from torchfvi.model.encoding import Encoding
from torchfvi.model.open_ends import Box
from torchfvi.model.problem import Problem
from torchfvi.model.sdp import defines, interface_of
from torchfvi.model.simulator import advance, initial_states
from torchfvi.model.space import Space
from torchfvi.model.tensors import lattice
from torchfvi.model.variables import Discrete
from torchfvi.solution.interface import keys_of

_MOST_ACTIONS, _LONGEST_SIDE, _MOST_ENTRIES, _MOST_LISTED = 9, 50, 8, 2**18
_PROBES, _DRAWS = 256, 8


def _crowded_box(problem: Problem, basis: Basis) -> Box:
    box = {}
    for i, axis in (basis.axes or {}).items():
        if (own := problem.open.get(name := problem.states.columns[i].name)) and axis.count > 4:
            low, high = axis.exact[[axis.count // 8, -1 - axis.count // 8]].tolist()
            ends = (own.low, low), (own.high, high)
            low, high = (end if math.isfinite(end) else node for end, node in ends)
            box[name] = low, high
    return box


class View:
    """Converts between states [N, d] and places [N, k], both NumPy matrices.

    Attributes:
        space: The k coordinates.
        grid: The two of them, across and up or down, along which the actions walk; or None.
    """

    def __init__(self, problem: Problem, basis: Basis | None = None) -> None:
        """With a `basis`, a side that the model leaves open ends where its nodes grow sparse."""
        self.problem, self.space = problem, problem.states
        if basis is not None and basis.axes and problem.open:
            self.space = problem.with_box(_crowded_box(problem, basis)).states
        self.grid: tuple[int, int] | None = None
        self._listed: tuple[np.ndarray, np.ndarray] | None = None
        states, actions, interface = problem.states, problem.actions, interface_of(problem.model)
        if states.iid:
            usual = self.space.variables | {name: own.usual for name, own in problem.iid.items()}
            self.space = Space("state", usual, states.device, states.dtype)
        if states.intervals or states.iid or states.combinations > _MOST_LISTED:
            return
        x = states.group(list(lattice(list(states.values.values()))))
        places = every = _matrix(states, x)
        if interface is not None and defines(problem.model, "observe"):
            shown = Encoding(problem).observation(x).double().cpu().numpy()
            if shown.shape[1] <= _MOST_ENTRIES:
                places = shown
                self._use(every, places, interface.labels)
        if actions.intervals or not 2 < actions.combinations <= _MOST_ACTIONS:
            return
        random = np.random.default_rng(0)
        probes = every[random.permutation(len(every))[:_PROBES]]
        before, after = self.places(probes), self._next(probes)[0]
        if places.shape[1] > 1:
            self.grid = _walked(before, after, self.space)
        elif (cells := _unfolded(places[:, 0], before, after)) is not None:
            own = self.space, self._listed
            self._use(every, cells, ["column", "row", "rest"][: cells.shape[1]])
            self.grid = _walked(self.places(probes), self._next(probes)[0], self.space)
            if self.grid is None:
                self.space, self._listed = own

    def _use(self, states: np.ndarray, places: np.ndarray, labels: list[str]) -> None:
        values = (np.unique(column) for column in places.T)
        variables = (Discrete(v.astype(int) if (v % 1 == 0).all() else v) for v in values)
        named = dict(zip(labels, variables, strict=True))
        self.space = Space("state", named, torch.device("cpu"), torch.float64)
        self._listed = states, places

    def places(self, states: np.ndarray) -> np.ndarray:
        if self._listed is None:
            return states
        return self._listed[1][_looked_up(self._listed[0], states)[0]]

    def states(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """With whether [N] each place has a state. Any state stands in where it has none."""
        if self._listed is None:
            return places, np.ones(len(places), dtype=bool)
        rows, found = _looked_up(self._listed[1], places)
        return self._listed[0][rows], found

    def columns(self, axes: Any) -> tuple[int, ...]:
        """The one or two coordinates that a user names."""
        names = [axes] if isinstance(axes, str) else list(axes)
        if not 1 <= len(set(names)) == len(names) <= 2:
            raise ValueError(f"axes must be the name of a state, or of two, not {axes!r}.")
        return tuple(map(self.column, names))

    def column(self, name: str) -> int:
        labels = self.space.labels
        if name not in labels:
            raise ValueError(f"There is no state {name!r} to draw. {suggestion(name, labels)}")
        return labels.index(name)

    @cached_property
    def starts(self) -> np.ndarray:
        """Some places at which episodes start."""
        x = initial_states(self.problem, _PROBES, np.random.default_rng(0))
        return self.places(_matrix(self.problem.states, x))

    @property
    def has_gaps(self) -> bool:
        """Whether the middle of the coordinates may be no state."""
        return self._listed is not None

    def arrows(self, places: np.ndarray, actions: np.ndarray, axes: Any) -> np.ndarray:
        """Where [N, 2] each of the `actions` [N, m] leads along `axes`, by all these `places`.

        It is zero for one that does not walk, and NaN in a cell where no choice is made.
        """
        states, found = self.states(places)
        after, ended = self._next(states[found])
        moved = (after != places[found]).any(-1)
        entered = np.concatenate([after[moved & ~ended], self.starts])
        live = _looked_up(entered, places)[1] & found
        live[found] &= (moved | ~ended).any((0, 1))
        headings = _headings(places[found][:, axes], after[..., axes])
        arrows = headings[_looked_up(self._options, actions)[0]]
        return np.where(live[:, None], arrows, np.nan)

    @cached_property
    def _options(self) -> np.ndarray:
        return (
            torch.stack(list(lattice(list(self.problem.actions.values.values()))), 1)
            .cpu()
            .double()
            .numpy()
        )

    def _next(self, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The next places [actions, draws, N, k], and whether each step terminated."""
        problem, shape = self.problem, (len(self._options), _DRAWS, len(states))
        x = problem.with_period(problem.states.parse(np.tile(states, (shape[0] * _DRAWS, 1))), 0)
        a = problem.actions.parse(self._options.repeat(_DRAWS * len(states), 0))
        move = advance(problem, x, a, np.random.default_rng(0))
        after = self.places(_matrix(problem.states, move.state))
        return after.reshape(*shape, -1), move.terminated.cpu().numpy().reshape(shape)


def _matrix(space: Space, batch: Any) -> np.ndarray:
    return np.stack([column.double().cpu().numpy() for column in space.split(batch)], 1)


def _looked_up(listed: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first place [N] of each row among those `listed`, and whether it is there at all."""
    keys, first = np.unique(keys_of(listed), return_index=True)
    places = np.searchsorted(keys, keys_of(rows)).clip(max=len(keys) - 1)
    return first[places], keys[places] == keys_of(rows)


def _unfolded(index: np.ndarray, before: np.ndarray, after: np.ndarray) -> np.ndarray | None:
    """Column, row and any rest of each `index`, if its two usual steps could be a grid's."""
    steps = np.abs(after - before)
    sizes, counts = np.unique(steps[steps > 0], return_counts=True)
    if len(sizes) < 2 or (index % 1).any():
        return None
    across, down = np.sort(sizes[np.argsort(-counts)[:2]])
    if down % across:
        return None
    cells = np.stack([index % down // across, index // down, index % across], 1)
    return cells[:, : 2 + (across > 1)]


def _walked(before: np.ndarray, after: np.ndarray, space: Space) -> tuple[int, int] | None:
    """The two coordinates that move most, if mostly to a neighbour and as the actions choose."""
    moves = np.abs(after - before).reshape(-1, before.shape[1])
    axes = sorted(np.argsort(-(moves == 1).sum(0), kind="stable")[:2].tolist())
    variables = [space.discretes[i] for i in axes]
    if not all(variable.integer and 1 < variable.n <= _LONGEST_SIDE for variable in variables):
        return None
    lengths = moves[:, axes].max(1)
    headings = _headings(before[:, axes], after[..., axes])
    if np.linalg.matrix_rank(headings) < 2 or (lengths == 1).sum() < 0.6 * (lengths > 0).sum():
        return None
    if not (np.ptp(np.sign(headings), 0) == 2).all():
        return None
    return (axes[1], axes[0]) if is_downward(space.labels[axes[0]]) else (axes[0], axes[1])


def _headings(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """The step [actions, 2] that each action aims at, once slips and any wind are averaged out."""
    steps = after - before
    mean = np.where((np.abs(steps) <= 3).all(-1, keepdims=True), steps, 0).mean((1, 2))
    mean -= (mean.max(0) + mean.min(0)) / 2
    return np.sign(mean) * (np.abs(mean) > np.maximum(0.5 * np.abs(mean).max(0), 0.05))


def is_downward(label: str) -> bool:
    """Rows are counted from the top."""
    return "row" in label.lower().split("_")
